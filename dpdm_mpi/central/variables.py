"""The problem in its own variables and in well-scaled ones, and which of the two a method works in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.curvature import checked, measure_curvature
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.methods.base import Curvature, JobInfo
from dpdm_mpi.numerics.terms import Separable, Term
from dpdm_mpi.problems.objective import Objective
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.problems.scaling import Scaling


@dataclass(frozen=True)
class Start:
    """What a method is given."""

    f: Objective
    x0: Vector
    v0: Vector
    info: JobInfo
    scaled: bool
    term: Term | None  # The whole of it.


class Variables:
    """Each part is worked out on first use, which is collective."""

    def __init__(self, problem: Problem, topology: Topology, world: Collectives, memory: int) -> None:
        self.problem, self._topology, self.world, self.memory = problem, topology, world, memory
        self._starts: dict[bool, Start] = {}
        self._early: Pending[Curvature | None] | None = None

    @cached_property
    def scaling(self) -> Scaling:
        return self.problem.find_scaling(self.world)

    @cached_property
    def objective(self) -> Objective:
        """In the scaled variables."""
        return self.problem.objective if self.scaling.identity else self.problem.rescaled(self.scaling)

    @cached_property
    def term(self) -> Term | None:
        """In the scaled variables."""
        term = self.problem.term
        return term.scaled(self.scaling.scale) if isinstance(term, Separable) else term

    def forget_starts(self) -> None:
        """So that the next method is charged for all that it has measured, as if it ran alone."""
        self._starts.clear()
        self._early = None

    def start(self, scaled: bool, measure_early: bool = True) -> Start:
        if scaled and measure_early and "scaling" not in vars(self):
            # On the chance that no scaling is needed, so that both take one reduction.
            self._early = measure_curvature(self.problem.objective, self.problem.x0, self.world)
        scaled = scaled and not self.scaling.identity
        if scaled not in self._starts:
            world, f, x0 = self.world, self.problem.objective, self.problem.x0
            if scaled:
                f, x0 = self.objective, self.scaling.from_problem(x0)
                x0 = x0 if self.problem.warm or self.scaling.start is None else self.scaling.start
            v0 = np.zeros(f.dim)
            if self.problem.warm:
                v0 = -f.gradient(x0)
                # Any Σv0 shifts the limit for good, and one pass leaves ε‖g‖ of it. Hence two.
                for _ in range(2):
                    v0 -= world.sum(v0) / world.size
            early = None if scaled else self._early
            info = JobInfo(
                f.dim,
                self._topology,
                self.memory,
                lambda: checked((early or measure_curvature(f, x0, world)).result()),
            )
            self._starts[scaled] = Start(f, x0, v0, info, scaled, self.term if scaled else self.problem.term)
        return self._starts[scaled]


@dataclass(frozen=True)
class View:
    """Maps the variables in which a method runs to the problem's own, and to the scaled ones."""

    scaling: Scaling
    scaled: bool

    def in_scaled(self, x: Matrix) -> Matrix:
        return x if self.scaled or self.scaling.identity else self.scaling.from_problem(x)

    def in_problem(self, x: Matrix, accurately: bool = False) -> Matrix:
        if self.scaled or self.scaling.dependent:
            return self.scaling.to_problem(self.in_scaled(x), accurately)
        return x
