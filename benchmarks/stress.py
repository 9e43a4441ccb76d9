"""Our own methods on seeded convex problems that are built to be hard, with no help from a change of units.

    python benchmarks/stress.py [--seed S] [--cases FIRST:END:STEP] [--far FACTOR] [FORM...]

The forms are dpdm-edge's `dense` and `limited`, and `tree-newton` and `tree-newton-hessians`. Only the last
is given Hessians. With --far, the start is about that many times the solution's size away from it.

A case is solved if its relative error reaches 1e-8 within 1200 iterations. It has diverged if it ends further
from the solution than it began, in the Euclidean norm or in the Hessian's. Else it is slow.
"""

import argparse
from collections import Counter
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from one_process import run
from scipy.optimize import minimize
from scipy.special import expit

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.methods.edge.method import DPDMEdge
from dpdm_mpi.methods.tree_newton.method import TreeNewton
from dpdm_mpi.problems.custom import Custom

# Each loss, its slope and its curvature, at the margin m and the target y.
LOSSES: dict[str, Any] = {
    "squares": (lambda m, y: (m - y) ** 2 / 2, lambda m, y: m - y, lambda m, y: np.ones_like(m)),
    "logistic": (
        lambda m, y: np.logaddexp(0, -y * m),
        lambda m, y: -y * expit(-y * m),
        lambda m, y: expit(m) * expit(-m),
    ),
    "poisson": (lambda m, y: np.exp(m) - y * m, lambda m, y: np.exp(m) - y, lambda m, y: np.exp(m)),
    "huber": (
        lambda m, y: np.hypot(1, m - y),
        lambda m, y: (m - y) / np.hypot(1, m - y),
        lambda m, y: np.hypot(1, m - y) ** -3,
    ),
}
FORMS = ("dense", "limited", "tree-newton", "tree-newton-hessians")
SHAPES = ("rotated", "columns", "sparse")
CONDITIONS = (1.0, 1e2, 1e4, 1e6, 1e6)


class Outcome(NamedTuple):
    verdict: str
    iterations: int
    error: float
    peak: float  # The largest error on the way, over that of the start.


class Case:
    """A regression whose rows are dealt unevenly. Every 60 cases have each loss, shape and condition."""

    def __init__(self, seed: int, number: int, far: float = 0.0) -> None:
        rng = np.random.default_rng([seed, number])
        self.loss, self.shape, self.cond = (
            list(LOSSES)[number % 4],
            SHAPES[number % 3],
            CONDITIONS[number % 5],
        )
        self.p, self.memory = p, _ = int(rng.choice([3, 8, 20, 50])), int(rng.choice([3, 5, 10]))
        size, self.scale = int(rng.choice([2, 3, 4, 6, 10, 16])), 10.0 ** rng.choice([-6, 0, 6])
        self.layout = str(rng.choice(["random", "ring", "path"]))
        graph = nx.cycle_graph(size) if self.layout == "ring" else nx.path_graph(size)
        if self.layout == "random":
            graph = nx.Graph([(k, int(rng.integers(k))) for k in range(1, size)])
            graph.add_edges_from(nx.gnp_random_graph(size, 0.15, number).edges)
        self.graph = build_topology(graph, size)

        units = np.diag(np.geomspace(1, self.cond, p) ** 0.5)
        if self.shape == "rotated":
            units = units @ np.linalg.qr(rng.standard_normal((p, p)))[0]
        truth = np.linalg.solve(units, rng.standard_normal(p)) / (p**0.5 if self.loss == "poisson" else 1)
        counts = rng.choice([0, 2, p // 2, 5 * p, 5 * p], size)
        counts[rng.integers(size)] = 10 * p
        self.shards = [self._shard(rng, count, rank, units, truth) for rank, count in enumerate(counts)]
        # In a third of the cases one node has all of the penalty, so that others' Hessians are singular.
        self.penalties = np.full(size, 0.1) if rng.random() < 2 / 3 else 0.1 * size * np.eye(size)[0]
        self.z, self.hessian = self._solution(units)
        # The method starts at 0, so the problem is shifted. An exponential would overflow as far out.
        self.start = far / (10 if self.loss == "poisson" else 1) * self.z * rng.standard_normal(p)
        self.z = self.z - self.start

    def _shard(self, rng: Any, count: int, rank: int, units: Matrix, truth: Vector) -> tuple[Matrix, Vector]:
        A = rng.standard_normal((count, self.p))
        if self.shape == "sparse":  # A node lacks half of the features, and a row most of the others.
            A = np.abs(A) * (rng.random(self.p) < 0.5) * (rng.random(A.shape) < 0.3)
        A = A @ units
        if self.loss == "poisson":
            return A, rng.poisson(np.exp(1 + A @ truth))
        y = A @ truth + (rng.standard_t(2, count) if self.loss == "huber" else rng.standard_normal(count))
        if self.loss != "logistic":
            return A, y
        kept = y > 0 if rank % 2 else slice(None)  # Odd nodes see one class.
        return A[kept], np.sign(y[kept])

    def _solution(self, units: Matrix) -> tuple[Vector, Matrix]:
        A, y = (np.concatenate(parts) for parts in zip(*self.shards, strict=True))
        (loss, slope, curvature), back = LOSSES[self.loss], np.linalg.inv(units)
        A, R = A @ back, self.penalties.sum() * back.T @ back

        def gradient(w: Vector) -> Vector:
            return A.T @ slope(A @ w, y) + R @ w

        def hessian(w: Vector) -> Matrix:
            return (A.T * curvature(A @ w, y)) @ A + R

        w = minimize(
            lambda w: loss(A @ w, y).sum() + w @ R @ w / 2,
            np.zeros(self.p),
            method="trust-exact",
            jac=gradient,
            hess=hessian,
        ).x
        for _ in range(10):  # Function values cannot give the last digits.
            w -= np.linalg.solve(hessian(w), gradient(w))
        return back @ w, units.T @ hessian(w) @ units

    def objective(self, rank: int, with_hessian: bool) -> Custom:
        (A, y), penalty = self.shards[rank], self.penalties[rank]
        _, slope, curvature = LOSSES[self.loss]

        def gradient(x: Vector) -> Vector:
            return self.scale * (slope(A.dot(x + self.start), y).dot(A) + penalty * (x + self.start))

        def hessian(x: Vector) -> Matrix:
            return self.scale * ((A.T * curvature(A.dot(x + self.start), y)) @ A + penalty * np.eye(self.p))

        return Custom(gradient, self.p, hessian if with_hessian else None)

    def solve(self, form: str, most: int = 1200) -> Outcome:
        errors: list[float] = []
        size, gaps = float(np.linalg.norm(self.z)), np.zeros((self.graph.size, self.p))

        def done(states: list[Any]) -> bool:
            gaps[:] = [state.x - self.z for state in states]
            errors.append(np.linalg.norm(gaps, axis=1).mean() / (size + 1))
            return len(errors) == most or not 1e-8 < errors[-1] < 1e40

        method = {"dense": DPDMEdge(memory=0), "limited": DPDMEdge(memory=self.memory)}.get(
            form, TreeNewton()
        )
        run(
            method, [self.objective(k, form.endswith("hessians")) for k in range(len(gaps))], self.graph, done
        )
        start = size / (size + 1)
        closer = (
            errors[-1] < start and (gaps @ self.hessian * gaps).sum(1).mean() < self.z @ self.hessian @ self.z
        )
        verdict = "solved" if errors[-1] <= 1e-8 else "slow" if closer else "diverged"
        return Outcome(verdict, len(errors), errors[-1], max(errors) / (start or 1))

    def __str__(self) -> str:
        return (
            f"{self.loss}, {self.shape} {self.cond:.0e}, p = {self.p}, {self.memory} pairs, "
            f"{self.layout} of {self.graph.size}{'' if self.penalties.all() else ', one penalty'}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("forms", nargs="*", default=FORMS)
    parser.add_argument("--far", type=float, default=0.0)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--cases", default="0:140")
    options = parser.parse_args()
    if unknown := set(options.forms) - set(FORMS):
        parser.error(f"unknown form {unknown.pop()}")
    for form in options.forms:
        outcomes = []
        for number in range(*map(int, options.cases.split(":"))):
            case = Case(options.seed, number, options.far)
            outcomes.append(last := case.solve(form))
            print(
                f"{number:3} {last.verdict:8} {last.iterations:4} {last.error:7.0e} {last.peak:7.0e} {case}"
            )
        counts = Counter(outcome.verdict for outcome in outcomes)
        print(
            f"{form}: {counts['solved']} solved, {counts['slow']} slow, {counts['diverged']} diverged; "
            f"median {np.median([outcome.iterations for outcome in outcomes]):.0f} iterations; "
            f"the error rose at most {max(outcome.peak for outcome in outcomes):.2g}-fold"
        )


if __name__ == "__main__":
    main()
