"""Random regressions in raw units, each judged against an independent solve in extended precision.

    python benchmarks/raw_units.py [CASES [FIRST_SEED [METHOD]]]

Column scales run from 1e-9 to 1e15, and offsets up to 1e6 times the spread. The tests run a few of these
cases. METHOD is tree-newton or dpdm-edge, which is dense in half of the cases.
"""

import contextlib
import io
import json
import sys
import tempfile
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

RANKS = (1, 2, 3, 5)
LONG = np.longdouble


class Case:
    def __init__(self, seed: int, method: str = "tree-newton") -> None:
        rng = np.random.default_rng(seed)
        self.seed, self.logistic, self.intercept = seed, bool(rng.integers(2)), bool(rng.random() < 0.8)
        self.tol, self.front = (
            10.0 ** -int(rng.integers(3, 11)),
            str(rng.choice(["command", "load", "gradient"])),
        )
        self.dense, rare = int(rng.integers(1, 9)), int(rng.choice([0, 0, 0, 30, 450]))
        self.reg = float(rng.choice([1.0, 0.01] if rare else [1.0, 0.01, 0.0]))
        memory = int(rng.choice([0, 10]))
        self.options = {"method": method, "topology": str(rng.choice(["ring", "path", "star"]))}
        self.options |= {"memory": memory} if method == "dpdm-edge" else {}
        self.reference, self.sorted = str(rng.choice(["auto", "none"])), bool(rng.random() < 0.25)
        n = int(rng.integers(150, 400))
        Z = rng.standard_normal((n, self.dense)) + rng.random() * rng.standard_normal((n, 1))
        Z = np.where(rng.random(self.dense) < 0.25, np.exp(Z / 2), Z)  # Amounts are skewed.
        S = (rng.random((n, rare)) < 3 / max(rare, 1)) * 1.0
        signal = Z @ rng.standard_normal(self.dense) / self.dense**0.5 + S @ rng.standard_normal(rare) / 2
        self.y = np.sign(signal + rng.logistic(size=n)) if self.logistic else signal + rng.standard_normal(n)
        self.y *= 1 if self.logistic else 10.0 ** rng.integers(-6, 10)
        offsets = 10 ** rng.uniform(0, 6, self.dense) * (rng.random(self.dense) < 0.5)
        self.X = np.hstack([(Z + offsets) * 10 ** rng.uniform(-9, 15, self.dense), S])
        self.A = np.hstack([self.X, np.ones((n, int(self.intercept)))])
        self.penalty = np.append(np.full(self.X.shape[1], self.reg), [0.0] * self.intercept)

    def slopes(self, margins: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -y * expit(-y * margins) if self.logistic else margins - y

    def minimiser(self) -> tuple[np.ndarray, np.ndarray]:
        """By Newton's method on orthonormal columns; and each row's curvature there."""
        stacked, T = (
            np.vstack([self.A, np.diag(np.sqrt(self.penalty))]),
            np.eye(len(self.penalty), dtype=LONG),
        )
        block = [*range(self.dense), *[-1] * self.intercept]
        whitening = np.linalg.inv(np.linalg.qr(stacked[:, block], mode="r"))
        exact = np.vectorize(Fraction)(stacked[:, block]) @ np.vectorize(Fraction)(whitening)
        Q, leading = stacked.astype(LONG), exact.astype(float)
        Q[:, block] = leading.astype(LONG) + (exact - np.vectorize(Fraction)(leading)).astype(float)
        T[np.ix_(block, block)] = whitening
        (Q, P), u = np.split(Q, [len(self.y)]), np.zeros(len(T), LONG)
        rows, penalty = Q.astype(float), P.astype(float).T @ P.astype(float)
        for _ in range(40):
            margins = Q @ u
            weights = (expit(margins) * expit(-margins)).astype(float) if self.logistic else np.ones(len(Q))
            g = self.slopes(margins, self.y) @ Q + (P @ u) @ P
            step = np.linalg.solve((rows.T * weights) @ rows + penalty, g.astype(float))
            u -= step
            if np.linalg.norm(step) <= 1e-15 * np.linalg.norm(u):
                return T @ u, weights
        raise ArithmeticError(f"case {self.seed} has no minimiser")

    def errors(self, x: np.ndarray) -> tuple[float, float]:
        """The paper's, and that of the predictions, weighted as the Hessian weights them."""
        z, weights = self.minimiser()

        def size(q: np.ndarray) -> float:
            return float(np.sqrt(weights @ (self.A.astype(LONG) @ q) ** 2 + self.penalty @ q**2))

        return float(np.linalg.norm(x - z) / (np.linalg.norm(z) + 1)), size(x - z) / size(z)

    def solved(self, comm: Any, folder: Path) -> tuple[np.ndarray, dict[str, Any]]:
        """The solution and the summary. Collective."""
        import dpdm_mpi
        from dpdm_mpi.cli.main import main

        options = self.options | {"tol": self.tol, "max_iter": 3000}
        if self.front == "gradient":
            own = np.array_split(np.argsort(self.y) if self.sorted else np.arange(len(self.y)), comm.size)[
                comm.rank
            ]
            A, y, penalty = self.A[own], self.y[own], self.penalty / comm.size
            done = dpdm_mpi.solve(lambda x: self.slopes(A @ x, y) @ A + penalty * x, 0 * penalty, **options)
            return done.x, done.summary
        path, out = folder / f"{self.seed}.svm", folder / str(self.seed)
        if comm.rank == 0:
            rows = [" ".join(f"{j}:{v!r}" for j, v in enumerate(row, 1) if v) for row in self.X.tolist()]
            path.write_text("".join(f"{y!r} {row}\n" for y, row in zip(self.y.tolist(), rows, strict=True)))
        data = {
            "problem": "logistic" if self.logistic else "ridge",
            "reg": self.reg,
            "width": self.X.shape[1],
        }
        data["partition"], options["reference"] = "by-label" if self.sorted else "round-robin", self.reference
        if self.front == "load":
            done = dpdm_mpi.solve(dpdm_mpi.load(path, intercept=self.intercept, **data), **options)
            return done.x, done.summary
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in (data | options).items()]
        with contextlib.redirect_stdout(io.StringIO()):
            main(["--data", str(path), "--out", str(out), *flags, *["--intercept"] * self.intercept])
        return np.load(out / "solution.npy"), json.loads((out / "summary.json").read_text())

    def judged(self, comm: Any, folder: Path) -> dict[str, Any]:
        x, summary = self.solved(comm, folder)
        converged = summary["status"] == "converged"
        paper, predictions = comm.bcast(self.errors(x) if comm.rank == 0 else None)
        return {
            "seed": self.seed,
            "front": self.front,
            "message": summary["message"],
            "iterations": summary["iterations"],
            "solved": converged,
            "false": converged and not max(paper, predictions) <= 100 * self.tol,
            "understated": paper > (summary["estimated_error"] or np.inf),
            "errors": (paper, predictions, self.tol),
        }


def on_ranks(method: str, seeds: range) -> None:
    from mpi4py.MPI import COMM_WORLD as comm

    with tempfile.TemporaryDirectory() as own:
        folder = Path(comm.bcast(own))
        found = [Case(seed, method).judged(comm, folder) for seed in seeds]
    if comm.rank == 0:
        print(json.dumps(found))


def all_cases(count: int = 1000, first: int = 0, method: str = "tree-newton") -> None:
    from launching import python, table

    found = []
    for k, ranks in enumerate(RANKS):
        found += json.loads(
            python(ranks, __file__, "--seeds", method, first + k, first + count, len(RANKS), timeout=7200)[0]
        )
    rows = []
    for front in (*sorted({case["front"] for case in found}), "all"):
        some = [case for case in found if front in (case["front"], "all")]
        counts = [sum(case[key] for case in some) for key in ("solved", "false", "understated")]
        rows.append([front, len(some), *counts, int(np.median([case["iterations"] for case in some]))])
    header = ["through", "cases", "solved", "falsely converged", "error understated", "median iterations"]
    table(f"Raw units, {method}, seeds {first} to {first + count - 1}", header, rows)
    for case in found:
        if case["false"] or case["understated"] or not case["solved"]:
            print(case)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--seeds"]:
        on_ranks(sys.argv[2], range(*map(int, sys.argv[3:])))
    else:
        all_cases(*map(int, sys.argv[1:3]), *sys.argv[3:])
