"""The problem in its own variables and in well-scaled ones, and which of the two a method works in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.curvature import checked, measure_curvature, measure_near_solution
from dpdm_mpi.central.local_minimiser import local_minimiser
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.errors import spell
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.methods.base import Curvature, JobInfo
from dpdm_mpi.numerics.cholesky import Cholesky
from dpdm_mpi.numerics.terms import Separable, Term
from dpdm_mpi.problems.objective import Objective
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.problems.scaling import Scaling

if TYPE_CHECKING:
    from dpdm_mpi.central.preconditioner import Whitened


@dataclass(frozen=True)
class Start:
    """What a method is given."""

    f: Objective
    x0: Vector
    v0: Vector
    info: JobInfo
    scaled: bool
    term: Term | None  # The whole of it.
    whitened: Whitened | None = None  # With a preconditioner, the method works on this in place of f.


class Variables:
    """Each part is worked out on first use, which is collective."""

    def __init__(
        self,
        problem: Problem,
        topology: Topology,
        world: Collectives,
        memory: int,
        precondition: bool = False,
    ) -> None:
        self.problem, self._topology, self.world, self.memory = problem, topology, world, memory
        self.precondition = precondition
        self.saved_factor: Cholesky | None = None  # The preconditioner of the run that is being resumed.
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
            info = self._info(f, x0, lambda: local_minimiser(f, x0), early)
            start = Start(f, x0, v0, info, scaled, self.term if scaled else self.problem.term)
            self._starts[scaled] = self._preconditioned(start) if self.precondition else start
        return self._starts[scaled]

    def _info(
        self,
        f: Objective,
        x0: Vector,
        minimiser: Callable[[], Vector],
        early: Pending[Curvature | None] | None = None,
    ) -> JobInfo:
        def at_start() -> Curvature:
            return checked((early or measure_curvature(f, x0, self.world)).result())

        def near_solution() -> Curvature:
            return measure_near_solution(f, x0, minimiser(), self.world)

        return JobInfo(f.dim, self._topology, self.memory, at_start, near_solution)

    def _preconditioned(self, start: Start) -> Start:
        from dpdm_mpi.central.preconditioner import PEAK_MATRICES, Whitened, whiten

        flag = spell("precondition", True)
        start.info.require(PEAK_MATRICES * 8 * start.f.dim**2, f"the p×p matrices of {flag}", "leave it out")
        if self.saved_factor:  # A resumed run has its steps and its iterate already.
            return replace(start, whitened=Whitened(start.f, self.saved_factor, start.x0))
        own = local_minimiser(start.f, start.x0)
        whitened = Whitened(start.f, *whiten(start.f, own, start.x0, self.problem.warm, self.world))
        info = self._info(whitened, whitened.w0, lambda: whitened.factor.times(own))
        return replace(start, info=replace(info, preconditioned=True), whitened=whitened)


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
