"""The solver's DPDM iteration against a bare loop with the same gradient and rounds, and textbook BLAS.

    mpiexec -n 2 python benchmarks/floor.py [A9A_FILE]

The bare loop holds H as a matrix, multiplies by it with `dsymv`, and updates it with `dsyr2` in every
iteration. The two alternate within one job, and a figure is the median of the ratios of neighbouring runs.
"""

import json
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dsymv, dsyr2

import dpdm_mpi
from dpdm_mpi.graphs.build import build_topology

ALPHA, THETA = 2.8, 0.2
QUICK_BETA = 0.3  # It gives a short solve, which gathers its errors often in order to stop on time.
SLOW_BETA = 0.04  # It gives a run that is still converging after 365 iterations, so no update is skipped.


@dataclass(frozen=True)
class Case:
    name: str
    target: float | None  # The most that the solver should take, over the bare loop.
    beta: float = QUICK_BETA
    iterations: int | None = None  # Without this, the solve runs to 1e-10.
    reference: str | None = "compute"
    exchange: str = "blocking"
    pairs: int = 11


def bare_round(
    comm, transport: str, neighbors: list[int], send: np.ndarray, received: np.ndarray, requests: list
):
    """The plainest call that sends this buffer in the transport's way."""
    if transport == "blocking":
        return partial(comm.Neighbor_allgather, [send, MPI.DOUBLE], [received, MPI.DOUBLE])
    if transport == "persistent":
        own = [comm.Neighbor_allgather_init(send, received)]
    else:
        own = [
            comm.Recv_init(row, j)
            for row, j in zip(received.reshape(len(neighbors), -1), neighbors, strict=True)
        ]
        own += [comm.Send_init(send, j) for j in neighbors]
    requests += own
    return lambda: (MPI.Prequest.Startall(own), MPI.Request.Waitall(own))


def bare(
    gradient: Callable, p: int, beta: float, iterations: int, transport: str
) -> tuple[float, np.ndarray]:
    """Seconds and the last x, with no monitor, counters, timers, safeguards or classes."""
    neighbors, w = build_topology("ring", MPI.COMM_WORLD.size).neighbors(MPI.COMM_WORLD.rank)
    comm = MPI.COMM_WORLD.Create_dist_graph_adjacent(neighbors, neighbors, reorder=False)
    own = w.sum()
    x, v, u, dv, nu, d = np.zeros((6, p))
    H, g, theirs = np.eye(p, order="F"), gradient(x), np.zeros((len(w), p))
    a, b, scalars = np.ones(1), np.ones(1), np.zeros(len(w))
    a_old = b_old = 1.0
    P, gamma = 0.5, beta / QUICK_BETA
    requests: list = []
    buffers = ((a, scalars), (b, scalars), (d, theirs), (x, theirs), (nu, theirs))
    send_a, send_b, send_d, send_x, send_nu = (
        bare_round(comm, transport, neighbors, *pair, requests) for pair in buffers
    )
    comm.Barrier()
    began = perf_counter()
    for t in range(iterations):
        if t:
            a_new, b_new = gamma * dv.dot(nu), dv.dot(dsymv(1.0, H, dv))
            send_a()
            a[0] = (1 - own) * a[0] + w.dot(scalars) + a_new - a_old
            send_b()
            b[0] = (1 - own) * b[0] + w.dot(scalars) + b_new - b_old
            a_old, b_old = a_new, b_new
            P = 1 / (min(max(b[0] / a[0], 0.3), 1e3) + 0.95**t)
        d[:] = dsymv(1.0, H, g + v + ALPHA * u)
        send_d()
        s = -beta * (d - THETA * ALPHA * dsymv(1.0, H, own * d - w.dot(theirs)))
        x += s
        y = gradient(x) - g
        g += y
        sy, h = s.dot(y), dsymv(1.0, H, y)
        dsyr2(1.0, ((1 + y.dot(h) / sy) / 2 * s - h) / sy, s, a=H, overwrite_a=True)
        send_x()
        u = own * x - w.dot(theirs)
        np.add(ALPHA * x, P / own * u, out=nu)
        send_nu()
        dv = gamma * (own * nu - w.dot(theirs))
        v += dv
    seconds = perf_counter() - began
    for handle in (*requests, comm):
        handle.Free()
    return comm_mean(seconds), x


def comm_mean(value: float) -> float:
    return MPI.COMM_WORLD.allreduce(value) / MPI.COMM_WORLD.size


def measure(case: Case, solve: Callable, gradient: Callable, p: int) -> dict[str, Any]:
    """Whole solves, which write their history as a user's do."""
    options = {"alpha": ALPHA, "beta": case.beta, "gamma": case.beta / QUICK_BETA, "theta": THETA}
    options |= {"memory": "dense", "topology": "ring", "reference": case.reference, "exchange": case.exchange}
    if case.iterations:
        options |= {"tol": 0, "max_iter": case.iterations}
    samples = []
    for _ in range(case.pairs):
        with tempfile.TemporaryDirectory() as path:
            done = solve(method="dpdm", out=path, **options)
        k, seconds = done.summary["iterations"], done.summary["seconds"]
        floor, x = bare(gradient, p, case.beta, k, case.exchange)
        assert done.success, done.message
        # Rounding parts the two runs, but by far less than the distance that either still has to go.
        allowed = 0.01 * np.linalg.norm(x) if case.iterations else 1e-7
        assert np.linalg.norm(x - done.local_x) <= allowed, f"the two loops differ on {case.name}"
        parts = seconds["compute"] + seconds["communication"] + seconds["monitor"]
        whole = seconds["solve"]
        samples.append((k, 1e6 * floor / k, whole / floor, seconds["monitor"] / whole, 1 - parts / whole))
    names = ("iterations", "bare_us", "ratio", "monitor", "unaccounted")
    medians = map(median, zip(*samples, strict=True))
    return {"name": case.name, "target": case.target, **dict(zip(names, medians, strict=True))}


def measure_loaded(problem: Any, *cases: Case) -> list[dict[str, Any]]:
    solve, gradient = partial(dpdm_mpi.solve, problem), problem._problem.objective.gradient
    return [measure(case, solve, gradient, problem.dim) for case in cases]


def measure_large(p: int, iterations: int, target: float) -> dict[str, Any]:
    """On a quadratic like the paper's in spectrum and in cost, whose random Q would take minutes to draw."""
    rng = np.random.default_rng(MPI.COMM_WORLD.rank)
    A = np.zeros((p, p), order="F")
    np.fill_diagonal(A, rng.uniform(1, 2, p))
    b, steep = rng.standard_normal((2, p))
    dsyr2(50 / steep.dot(steep), steep, steep, a=A, overwrite_a=True)  # One eigenvalue is then about 100.

    def gradient(x: np.ndarray) -> np.ndarray:
        return dsymv(1.0, A, x, 1.0, b)

    case = Case(f"quadratic, p = {p}", target, SLOW_BETA, iterations, reference=None, pairs=2)
    return measure(case, partial(dpdm_mpi.solve, gradient, np.zeros(p)), gradient, p)


if __name__ == "__main__":
    found = measure_loaded(
        dpdm_mpi.load(),
        Case("quadratic, p = 1000", 0.8),
        Case("quadratic, p = 1000", 0.8, SLOW_BETA, 365, pairs=7),
        Case("quadratic, p = 1000", 0.8, SLOW_BETA, pairs=5),
    )
    found += [measure_large(4000, 365, 0.35), measure_large(10_000, 100, 0.25)]
    if len(sys.argv) > 1:
        found += measure_loaded(
            dpdm_mpi.load(sys.argv[1], loss_scale="node-mean"),
            Case("a9a, with z*", 1.15, pairs=21),
            Case("a9a, with the error bound", 1.3, reference=None, pairs=21),
            Case("a9a, with z*, persistent", None, exchange="persistent"),
            Case("a9a, with z*, p2p", None, exchange="p2p"),
            Case("a9a, with z*", None, SLOW_BETA, pairs=5),
        )
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found, indent=1))
