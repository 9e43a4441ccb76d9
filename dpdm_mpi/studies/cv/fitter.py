"""Many fits to one set of rows, each started near its solution and with as little set-up as possible."""

import operator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.variables import Variables
from dpdm_mpi.comm.collectives import Pending
from dpdm_mpi.comm.cost import Phase
from dpdm_mpi.errors import spell
from dpdm_mpi.job.job import Job
from dpdm_mpi.job.message import message
from dpdm_mpi.loop.driver import Hooks, LoopResult
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.loop.stopping import Reason
from dpdm_mpi.methods.base import Method
from dpdm_mpi.numerics.terms import Separable
from dpdm_mpi.problems.from_data import DataProblem
from dpdm_mpi.problems.kept_design import KeptDesign
from dpdm_mpi.problems.regression import LinearModel
from dpdm_mpi.problems.scaling import Scaling
from dpdm_mpi.problems.subsets import penalised, with_penalty_times
from dpdm_mpi.problems.term_spec import TermSpec

# A scaling is found anew once the L2 penalty has changed by this factor, which bounds how much worse the
# condition number can have become.
_PENALTY_RANGE_OF_A_SCALING = 1e4
# From a warm start, a Newton method needs news to cross the graph about three times. After this many
# crossings it is stuck, and a cold start is the quicker way.
_WARM_NEWTON_CROSSINGS = 20


class Interrupted(Exception):
    """A signal has asked the job to stop. All ranks raise this together."""


class Fit(NamedTuple):
    coefficients: Vector  # In the user's units.
    failure: str  # Why it did not converge, if so.
    iterations: int


@dataclass(frozen=True)
class _Scaled:
    """What fits with similar penalties share."""

    reg: float
    smooth: bool
    scaling: Scaling
    objective: LinearModel  # In the scaled variables.

    def suits(self, problem: DataProblem) -> bool:
        low, high = sorted([self.reg, problem.spec.reg])
        return self.smooth == (problem.term is None) and high <= _PENALTY_RANGE_OF_A_SCALING * low


def job_for(job: Job, problem: DataProblem, start: Vector | None) -> Job:
    """The job with another problem, started from these coefficients in the user's units if there are any."""
    if start is not None:
        x0 = problem.from_original(start)
        x0 = problem.term.clip(x0) if isinstance(problem.term, Separable) else x0
        problem = replace(problem, x0=x0, warm=True)
    variables = Variables(problem, job.topology, job.world, job.variables.memory, job.variables.precondition)
    return replace(job, problem=problem, variables=variables)


class Fitter:
    """Fits the rows of `problem`. The fits have no z*, and share their scaling and their Hessians."""

    def __init__(self, job: Job, problem: DataProblem, method: Method, settings: RunSettings) -> None:
        self._job, self._problem, self._method, self._settings = job, problem, method, settings
        self._scaled: _Scaled | None = None

    def fit(self, reg: float, term: TermSpec, start: Vector | None) -> Fit:
        """Collective. The result is the same on every rank.

        A warm fit that fails is repeated as an ordinary one, from a cold start and with exact Hessians.
        """
        settings = self._settings
        if start is not None and self._method.whole_newton:
            enough = _WARM_NEWTON_CROSSINGS * (self._job.topology.diameter + 1)
            settings = replace(settings, max_iter=min(settings.max_iter, enough))
        first = self._attempt(self._job_at(penalised(self._problem, reg, term), start), settings)
        if start is None or not first.failure:
            return first
        second = self._attempt(job_for(self._job, penalised(self._problem, reg, term), None), self._settings)
        return second._replace(iterations=first.iterations + second.iterations)

    def _attempt(self, job: Job, settings: RunSettings) -> Fit:
        # A short fit may end before its monitor looks for signals.
        signalled: Pending[int] = job.world.later(job.session.stop_request.signal, operator.or_)
        method = job.prepare(self._method)
        # The method now has its warm start. The monitor must not see that, or it would first test whether the
        # start is the solution, which costs a third of a short fit.
        job.variables.problem = replace(job.problem, warm=False)
        outcome = job.drive(method, settings, Hooks())
        _keep_cost(job, outcome)
        if signalled.result() or outcome.reason.status == "interrupted":
            raise Interrupted
        iterations, tol, failure = outcome.progress.iteration, self._settings.tol, ""
        if outcome.reason is not Reason.TOLERANCE:
            reached = f"short of {spell('fold_tol', tol)}"
            failure = message(job, method, outcome.reason, iterations, tol, reached)
        with np.errstate(all="ignore"):
            return Fit(job.problem.within_bounds(job.problem.to_original(outcome.x)), failure, iterations)

    def _job_at(self, problem: DataProblem, start: Vector | None) -> Job:
        if not (self._scaled and self._scaled.suits(problem)):
            self._scaled = None  # Its copy of the rows must not be alive beside the next one.
            self._scaled = self._find_scaling(problem)
        scaled = self._scaled
        objective = with_penalty_times(scaled.objective, problem.spec.reg / scaled.reg if scaled.reg else 1.0)
        if scaled.scaling.identity:
            problem = replace(problem, objective=objective)
        job = job_for(self._job, problem, start)
        job.variables.scaling, job.variables.objective = scaled.scaling, objective
        return job

    def _find_scaling(self, problem: DataProblem) -> _Scaled:
        scaling = problem.find_scaling(self._job.world)
        objective = problem.objective if scaling.identity else problem.rescaled(scaling)
        if objective.copies == 1:  # With several classes, each has other curvatures.
            objective.design = KeptDesign(objective.design)
        return _Scaled(problem.spec.reg, problem.term is None, scaling, objective)


def _keep_cost(job: Job, outcome: LoopResult) -> None:
    """Move a fit's cost to an account that the next fit does not empty, so that the job's total has it."""
    ledger = job.world.ledger
    ledger.switch(Phase.PREPARATION)
    spent = sum((cost for phase, cost in ledger.accounts.items() if phase >= Phase.START), outcome.rounds)
    ledger.charge(spent)
    ledger.begin(Phase.START)
    ledger.switch(Phase.PREPARATION)
