"""Hops, bytes and gradients to the tolerance of our two methods, untuned, and of their tuned rivals.

    python benchmarks/rivals.py DATA_FOLDER [--data-sets NAME...] [--methods NAME...] [--l1 TAU...]

The problem is the summed logistic loss with λ = 1, on paper-d036. All ten nodes run in this process, so the
counts do not depend on the machine's load. Each trial is printed to stderr.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from launching import table
from one_process import run

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.reference import find_reference
from dpdm_mpi.central.variables import Variables
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.cost import Cost
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.methods.baselines.local_solver import LocalSolver
from dpdm_mpi.methods.registry import make_method
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.problems.from_data import data_problem
from dpdm_mpi.problems.objective import Objective
from dpdm_mpi.problems.regression import linear_model
from dpdm_mpi.problems.scaling import Scaling
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.problems.term_spec import TermSpec

DATA_SETS = ("mushrooms", "ijcnn1", "w8a", "a9a", "news20_10v10")
GRAPH, TOL = build_topology("paper-d036", 10), 1e-10
# For each method: the hops after which a trial ends, and each searched setting's first value and factor.
SEARCHES: dict[str, tuple[int, dict[str, tuple[float, float]]]] = {
    "tree-newton": (3000, {}),
    "dpdm-edge": (3000, {}),
    "extra": (1000, {}),
    "admm": (6000, {"penalty": (8, 2)}),
    "sonata": (3000, {"beta": (1, 2), "mixing_rounds": (4, 1.4)}),
    "opapc": (15_000, {"smoothness": (64, 4)}),
    "central-lbfgs": (3000, {}),
    "central-newton": (3000, {}),
}
L1_HOPS = 1000
# Past this p a trial takes minutes, so it has a looser tolerance and fewer hops.
WIDE, WIDE_TOL, WIDE_HOPS = 10_000, 1e-6, 600


@dataclass
class Trial:
    settings: dict[str, float]
    cost: Cost  # Gradients and Hessians are all nodes'.
    tol: float
    error: float = math.inf

    @property
    def score(self) -> tuple[float, float]:
        return (self.cost.hops, self.error) if self.error <= self.tol else (math.inf, self.error)

    def cells(self) -> list[object]:
        cost, settings = self.cost, ", ".join(f"{name} {value:.3g}" for name, value in self.settings.items())
        means = [round(count / GRAPH.size) for count in (cost.gradients, cost.hessians)]
        unfinished = f"{self.error:.0e}" if self.error > self.tol else ""
        return [settings, cost.hops, f"{cost.bytes_sent / 1e6:,.1f}", *means, unfinished]


class Case(NamedTuple):
    nodes: Sequence[Objective]
    scaling: Scaling  # For the methods that the solver gives one.
    z: Vector
    term: Any = None

    @property
    def wide(self) -> bool:
        return len(self.z) > WIDE


def with_l1(case: Case, whole: Any, tau: float) -> Case:
    whole = whole.with_term(TermSpec(l1=tau))
    variables = Variables(whole, GRAPH, Collectives(), sys.maxsize)
    z = find_reference("compute", whole, variables, Collectives()).z
    return Case(case.nodes, variables.scaling, z, whole.term)


def read(path: Path) -> tuple[Case, Any]:
    whole: Any = data_problem(ProblemSpec.parse({"data": path}), Collectives())
    X, y, n = whole.objective.design.X, whole.objective.targets, GRAPH.size
    logistic = FAMILIES["logistic"]
    nodes = [
        linear_model(logistic, Design(X[rank::n].copy()), y[rank::n].copy(), reg=1 / n) for rank in range(n)
    ]
    z = np.zeros(X.shape[1])
    z, g = LocalSolver().argmin(whole.objective, 0.0, z, z, whole.objective.gradient(z), 1e-16)
    if np.linalg.norm(g) > TOL / 20 * (np.linalg.norm(z) + 1):  # With λ = 1, ‖g‖ bounds the error.
        sys.exit(f"found no accurate minimiser for {path}")
    return Case(nodes, whole.find_scaling(Collectives()), z), whole


def trial(name: str, settings: dict[str, float], case: Case, most_hops: float) -> Trial:
    method, (nodes, scaling, z, term) = make_method(name, settings), case
    scaled = method.takes_scaling and not scaling.identity
    made, before = Trial(settings, Cost(), WIDE_TOL if case.wide else TOL), replace(ACTIVITY)

    def done(states: list[Any]) -> bool:
        X = np.array([state.x for state in states])
        error = np.linalg.norm((scaling.to_problem(X) if scaled else X) - z, axis=1).mean() / (
            np.linalg.norm(z) + 1
        )
        # The start has an error below 1. An unstable SONATA swings about above that, and never overflows.
        limit = 1 if name == "sonata" and made.cost.hops > 200 else 1e40
        made.error = float(error) if error < limit else math.inf
        return not made.tol < made.error < math.inf or made.cost.hops >= most_hops

    term = term.scaled(scaling.scale) if term and scaled else term
    run(method, [f.rescaled(scaling) if scaled else f for f in nodes], GRAPH, done, term, cost=made.cost)
    made.cost.gradients = ACTIVITY.gradients - before.gradients
    made.cost.hessians = ACTIVITY.hessians - before.hessians
    print(name, *made.cells(), file=sys.stderr, flush=True)
    return made


def tuned(name: str, case: Case) -> Trial:
    """Each setting in turn moves by its factor for as long as that helps, and then by the factor's root."""
    most_hops, axes = SEARCHES[name]
    most_hops = min(most_hops, L1_HOPS if case.term else math.inf, WIDE_HOPS if case.wide else math.inf)
    best = trial(name, {setting: first for setting, (first, _) in axes.items()}, case, most_hops)
    tried = {tuple(best.settings.values())}
    for power in (1, 0.5):
        for setting, (_, factor) in axes.items():
            for step in (factor**power, factor**-power):
                while True:
                    value = best.settings[setting] * step
                    settings = best.settings | {setting: round(value, None if "rounds" in setting else 9)}
                    if any(np.allclose(list(settings.values()), old, atol=0) for old in tried):
                        break
                    tried.add(tuple(settings.values()))
                    other = trial(name, settings, case, min(most_hops, best.score[0]))
                    unstable = step > 1 and best.error == math.inf  # Every setting is safer when larger.
                    if other.score >= best.score and not unstable:
                        break
                    best = other
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--data-sets", nargs="+", default=DATA_SETS)
    parser.add_argument("--methods", nargs="+", choices=list(SEARCHES))
    parser.add_argument("--l1", nargs="+", type=float, default=[0.0])
    args = parser.parse_args()
    usual = ["dpdm-edge", "extra", "admm"] if any(args.l1) else [name for name in SEARCHES if name != "extra"]
    for data_set in args.data_sets:
        smooth, whole = read(args.data / f"{data_set}.bz2")
        for tau in args.l1:
            case, rows = with_l1(smooth, whole, tau) if tau else smooth, []
            for name in args.methods or usual:
                try:
                    rows.append([name, *tuned(name, case).cells()])
                except InputError as error:
                    print(name, error, file=sys.stderr)
                    rows.append([name, "refused", *[""] * 5])
            header = ["method", "settings", "hops", "MB", "gradients", "Hessians", "error, if unfinished"]
            table(f"{data_set}, p = {len(case.z)}" + f", l1 {tau:g}" * bool(tau), header, rows)


if __name__ == "__main__":
    main()
