"""tree-newton beside dpdm-edge, with nothing tuned, to a relative error of 1e-10.

    python benchmarks/tree_newton.py DATA_FOLDER [SECTION...]

Only `large` needs an idle machine. The other sections count messages or CPU seconds.
"""

import bz2
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from time import perf_counter, process_time
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from launching import PAPER_SETS, run_sections, solve, solves, table
from one_process import run
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.graphs.spanning import spanning_tree
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.methods.registry import make_method
from dpdm_mpi.problems.custom import Custom
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.problems.objective import Objective
from dpdm_mpi.problems.regression import linear_model

METHODS = ("tree-newton", "dpdm-edge")
PARTITIONS = ("round-robin", "by-label")
MOST_ROUNDS = 1000


def _megabytes(spending: dict[str, Any]) -> str:
    return f"{spending['bytes_sent'] / 1e6:.3g}"


def rounds(data: Path) -> None:
    rows = []
    for partition in PARTITIONS:
        for name in PAPER_SETS:
            flags = ("--data", data / f"{name}.bz2", "--topology", "paper-d036", "--partition", partition)
            watched, alone = solve(10, *flags), solve(10, *flags, "--neighbors-only")
            assert watched["method"] == "tree-newton" and watched["status"] == alone["status"] == "converged"
            total = alone["total"]
            counts = watched["iterations"], alone["iterations"], total["hops"]
            rows.append([name, partition, *counts, _megabytes(total["method"]), _megabytes(total)])
    header = ["data", "rows", "rounds with z*", "rounds", "job's hops", "method's MB", "job's MB"]
    table("The command on paper-d036: with z*, and then with --neighbors-only", header, rows)


def harder(data: Path) -> None:
    variants: dict[str, dict[str, Any]] = {f"l1 {tau}": {"l1": tau} for tau in (1, 10, 100)}
    variants |= {"reg 1e-3": {"reg": 1e-3}, "30% of links down": {"link_loss": 0.3}}
    variants["central-newton"] = {"method": "central-newton"}
    variants["with a local start"] = {"method": "central-newton", "local_start": True}
    common = {"topology": "paper-d036", "reference": "none"}
    cases = [
        common | {"data": data / f"{name}.bz2"} | more for more in variants.values() for name in PAPER_SETS
    ]
    runs = iter(solves(10, cases))
    rows = []
    for name in variants:
        totals = [next(runs) for _ in PAPER_SETS]
        assert all(run["status"] == "converged" for run in totals)
        rows.append([name, *(f"{run['total']['method']['hops']} / {run['total']['hops']}" for run in totals)])
    table("Hops of the method / of the whole job, without z*", ["", *PAPER_SETS], rows)


def graphs(data: Path) -> None:
    rows = []
    for name, ranks in (("ring", 32), ("grid:8x8", 64), ("exponential", 128)):
        case = {"data": data / "ijcnn1.bz2", "topology": name, "reference": "none"}
        runs = solves(ranks, [case | {"method": method} for method in METHODS])
        assert all(run["status"] == "converged" for run in runs)
        cells = [cell for run in runs for cell in (run["iterations"], _megabytes(run["total"]["method"]))]
        rows.append([f"{name}, {ranks} ranks", _tree_diameter(build_topology(name, ranks)), *cells])
    table("ijcnn1 over MPI", ["graph", "tree's diameter", *_columns("rounds", "MB")], rows)


def _tree_diameter(graph: Topology) -> int:
    return nx.diameter(nx.Graph(spanning_tree(graph).edges.tolist()), usebounds=True)


def _columns(*names: str) -> list[str]:
    return [f"{method}: {name}" for method in METHODS for name in names]


def _logistic(X: Any, y: np.ndarray, nodes: int) -> tuple[list[Objective], np.ndarray]:
    """The nodes' objectives for rows dealt round-robin, and z* by scikit-learn and two more Newton steps."""
    family = FAMILIES["logistic"]
    parts = [linear_model(family, Design(X[k::nodes]), y[k::nodes], reg=1 / nodes) for k in range(nodes)]
    whole = linear_model(family, Design(X), y, reg=1.0)
    z = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-9).fit(X, y).coef_[0]
    for _ in range(2):
        z = z - np.linalg.solve(whole.hessian(z), whole.gradient(z))
    return list(parts), z


def _in_one_process(method: str, nodes: Sequence[Objective], graph: Topology, z: np.ndarray) -> list[object]:
    """Rounds, megabytes, and CPU seconds a node."""
    errors: list[float] = []

    def done(states: list[Any]) -> bool:
        errors.append(
            np.linalg.norm([state.x - z for state in states], axis=1).mean() / (np.linalg.norm(z) + 1)
        )
        return errors[-1] <= 1e-10 or len(errors) == MOST_ROUNDS

    began = process_time()
    nbytes = run(make_method(method, {}), nodes, graph, done)
    count = len(errors) if errors[-1] <= 1e-10 else f"over {MOST_ROUNDS}"
    found = [count, nbytes / 1e6, (process_time() - began) / graph.size]
    print(method, graph.name, f"p = {len(z)}", *found, file=sys.stderr)
    return found


def thousand(data: Path) -> None:
    X, y = load_svmlight_file(data / "ijcnn1.bz2")
    nodes, z = _logistic(sp.csr_array(X), y, 1024)
    graph = build_topology("exponential", 1024)
    cells = [cell for method in METHODS for cell in _in_one_process(method, nodes, graph, z)]
    rows = [["exponential", _tree_diameter(graph), *cells]]
    table("ijcnn1 on 1,024 nodes", ["graph", "tree's diameter", *_columns("rounds", "MB", "s")], rows)


def _random_rows(p: int, kind: str) -> tuple[Any, np.ndarray]:
    """4,000 rows, which are dense and correlated, or have 20 entries in columns of uneven frequency."""
    rng, count = np.random.default_rng(p), 4000
    if kind == "sparse":
        frequency = 1 / np.arange(5, p + 5)
        columns = rng.choice(p, 20 * count, p=frequency / frequency.sum())
        X = sp.csr_array((np.ones(len(columns)), (np.arange(count).repeat(20), columns)), (count, p))
    else:
        X = (
            rng.standard_normal((count, p))
            + rng.standard_normal((count, 5)) @ rng.standard_normal((5, p)) / 2
        )
    signal = X @ rng.standard_normal(p)
    return X, np.sign(2 * (signal - signal.mean()) / signal.std() + rng.logistic(size=count))


def sweep(data: Path) -> None:
    graph, rows = build_topology("ring", 4), []
    for kind in ("sparse", "dense", "dense, gradient only"):
        for p in (30, 100, 300) if "gradient" in kind else (100, 300, 1000, 2000):
            nodes, z = _logistic(*_random_rows(p, kind), graph.size)
            nodes = [Custom(f.gradient, p) for f in nodes] if "gradient" in kind else nodes
            rows.append([kind, p, *(cell for m in METHODS for cell in _in_one_process(m, nodes, graph, z))])
    table(
        "Logistic regression on a ring of 4", ["rows", "p", *_columns("rounds", "MB", "CPU s a node")], rows
    )


def large(data: Path) -> None:
    text, rows = bz2.decompress((data / "a9a.bz2").read_bytes()), []
    for times, repeats in ((10, 3), (100, 1)):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "a9a")
            file.write_bytes(text * times)
            runs = [solve(2, "--data", file, "--reference", "none", "--method", m) for m in METHODS * repeats]
        assert all(run["status"] == "converged" for run in runs)
        seconds = [median(run["seconds"]["solve"] for run in runs[k::2]) for k in range(2)]
        peak = runs[0]["memory"]["peak_bytes"] // 10**6
        rows.append([times, *seconds, seconds[0] / seconds[1], _newton_cholesky(data, times), peak])
    header = [
        "a9a times",
        "tree-newton, s",
        "dpdm-edge, s",
        "ratio",
        "newton-cholesky, s",
        "tree-newton, MB a rank",
    ]
    table("The solve with its stopping test on 2 ranks, and scikit-learn's fit on one core", header, rows)


def _newton_cholesky(data: Path, times: int) -> float:
    X, y = load_svmlight_file(data / "a9a.bz2")
    X, y = sp.vstack([X] * times, "csr"), np.tile(y, times)
    began = perf_counter()
    LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-10).fit(X, y)
    return perf_counter() - began


if __name__ == "__main__":
    with threadpool_limits(1):
        run_sections(__doc__, rounds, harder, graphs, thousand, sweep, large)
