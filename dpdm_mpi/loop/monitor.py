"""Watching a run: each iteration's figures go to rank 0 in batches, and its decisions come back.

Most of these reductions travel between the method's rounds while it goes on, and their answer is read `lag`
iterations later. The method pauses only where the rule expects to stop, and for checkpoints and callbacks.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.own_points import AtOwnPoints
from dpdm_mpi.central.reference import Reference
from dpdm_mpi.central.summed_objective import SummedObjective
from dpdm_mpi.central.variables import Start, Variables, View
from dpdm_mpi.comm.collectives import Pending
from dpdm_mpi.loop.batches import Batch, Recorder, history_rows
from dpdm_mpi.loop.examiner import Examiner, Observed
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.loop.stopping import Errors, Reason, StoppingRule
from dpdm_mpi.methods.base import Method
from dpdm_mpi.problems.scaling import Scaling
from dpdm_mpi.results.history import Row

_BATCH_ROWS = 32
_BATCH_ENTRIES = 1 << 15  # Small enough to stay in the cache that the method is using.
_BATCH_SECONDS = 0.5  # A batch is cut short after about this long, so that signals and time limits are seen.


class Plan(NamedTuple):
    at: int  # The iteration of the next reduction.
    pause: bool  # Whether the method is to wait for its answer.
    horizon: int  # A reduction that could not be answered by this iteration is waited for in any case.
    stop: Reason | None = None
    checkpoint: bool = False
    result: Vector | None = None  # In the problem's variables, where it is not the mean of the iterates.
    linearize: bool = False  # The run should end at this pause, so each node sends its derivatives at once.


@dataclass
class MonitorState:
    """What the monitor carries from batch to batch. Part of the checkpoint."""

    rule: StoppingRule
    observed: Observed


class Monitor:
    def __init__(
        self,
        variables: Variables,
        start: Start,
        reference: Reference,
        settings: RunSettings,
        on_rows: Callable[[Sequence[Row]], None],
        lockstep: bool,
        started: float,
        method: Method,
    ) -> None:
        """With `lockstep` every iteration is followed by a pause."""
        world, problem = variables.world, variables.problem
        self._world, self._settings, self._on_rows, self._lockstep = world, settings, on_rows, lockstep
        dim, f, term = start.f.dim, start.f, start.term
        scaling = Scaling(np.ones(dim), float(norm(start.x0)) + 1)
        if settings.tol or start.scaled:
            scaling, f, term = variables.scaling, variables.objective, variables.term
        self.view, self._summed, z = View(scaling, start.scaled), SummedObjective(f, world), reference.z
        if z is not None and start.scaled:
            z = scaling.from_problem(z) if reference.scaled is None else reference.scaled
        self.recorder = Recorder(self.view, z, keep_iterates=not world.along_edges)
        floor = world.size * problem.objective.curvature_floor()
        self._examiner = Examiner(self._summed, scaling, reference, settings.tol, floor, term, method)
        self._f, self._whole_newton = f, method.whole_newton
        self._linearizes = method.whole_newton and z is None and term is None and AtOwnPoints.possible(f)
        self._expected = scaling.length + float(norm(self.view.in_scaled(start.x0)))
        self._longest = max(8, min(_BATCH_ROWS, _BATCH_ENTRIES // dim))
        self._started, self._warm = started, problem.warm
        self._gathered_at = self._saved_at = perf_counter()
        self._fresh, self._pause_seconds = True, math.inf
        # With a non-smooth term, only a run that has stalled is asked whether it has a minimiser.
        diagnose_at = sys.maxsize if term else problem.diagnose_at
        rule = StoppingRule(diagnose_at=diagnose_at if reference.scaled is None else math.inf)
        self.state = MonitorState(rule, Observed(np.zeros(dim)))

    @property
    def bounds(self) -> Errors | None:
        """On rank 0, if the rule has asked for them at the last iteration."""
        return self._examiner.found

    def begin(self, k: int) -> Plan:
        """Collective. Along the edges a reduction is dear, so a cold start is not examined."""
        if k or self._warm or not self._settings.max_iter or not self._world.along_edges:
            return self.pause(k, None, 0)
        self.state.rule.next_check, self.state.rule.pause, self._fresh = 1, False, False
        return Plan(1, self._lockstep or self._settings.checkpoints, self._horizon(1))

    def launch(self, k: int, request: Reason | None, lag: int) -> Pending[tuple[Matrix | None, Plan]]:
        """Start a reduction that runs between the method's rounds. `request` is this rank's wish to stop."""

        def decide(batch: Batch) -> tuple[Matrix | None, Plan]:
            return self._take_in(k, batch), self._decide(k, lag, paused=False)

        pending = self._world.later(self.recorder.batch(request, with_last=False), Batch.join, decide)
        self._world.launch()
        self._world.tick(0)
        return pending

    def collect(self, pending: Pending[tuple[Matrix | None, Plan]]) -> Plan:
        means, plan = pending.result()
        self._queue_consensus(means)
        return plan

    def pause(self, k: int, request: Reason | None, lag: int, linearize: bool = False) -> Plan:
        """Collective. A reduction that is waited for, and one more for each question that the rule has."""
        began = perf_counter()
        means = self._world.later(
            self.recorder.batch(request, with_last=True), Batch.join, partial(self._take_in, k)
        )
        if linearize:
            own = AtOwnPoints.of_node(self._f, self.recorder.last)
            self._world.later(own, partial(AtOwnPoints.join, scaling=self.view.scaling), self._examiner.offer)

        def after_batch() -> None:
            self._pause_seconds = min(self._pause_seconds, perf_counter() - began)
            self._queue_consensus(means.result())

        plan = self._summed.direct(partial(self._decide, k, lag, paused=True), after_batch)
        self._fresh = False
        return plan

    def _take_in(self, k: int, batch: Batch) -> Matrix | None:
        """On rank 0. Returns the means of the batch's iterates, if it has any."""
        self._batch = batch
        if not len(batch.figures):
            return None
        rule, seen, size = self.state.rule, self.state.observed, self._world.size
        rows = history_rows(k, batch.figures, size, self._examiner.exact)
        move, length = batch.last_move / (batch.last_length or 1.0), batch.last_length / size
        for row in rows:
            indicator = row.change if row.relative_error is None else row.relative_error
            if row.iteration or self._warm or self._examiner.exact:
                rule.observe(row.iteration, indicator, move, length / self._expected)
        seen.error, means = rows[-1].relative_error, batch.iterates / size
        self._unwritten = rows
        if len(means):
            seen.mean = means[-1].copy()
        else:
            self._on_rows(rows)
        return means if len(means) else None

    def _queue_consensus(self, means: Matrix | None) -> None:
        """The distances from the mean travel with the next reduction, and complete the rows."""
        if means is None:
            return
        self.state.observed.mean = means[-1].copy()
        rows, seen = self._unwritten if self._world.rank == 0 else [], self.state.observed

        def write(distances: Vector) -> None:
            found = (distances / self._world.size / (norm(self.view.in_problem(means), axis=1) + 1)).tolist()
            errors = [None] * (len(rows) - len(found)) + found
            seen.consensus = found[-1]
            self._on_rows([row._replace(consensus_error=e) for row, e in zip(rows, errors, strict=True)])

        self._world.later(self.recorder.distances(means), np.add, write)

    def _decide(self, k: int, lag: int, paused: bool) -> Plan:
        """On rank 0, once it has taken in the batch that ends at iteration k."""
        settings, rule, examiner = self._settings, self.state.rule, self._examiner
        stop, requested, count = None, self._batch.request, len(self._batch.figures)
        if paused:
            examiner.look_at(self.state.observed, self.view.in_scaled(self.state.observed.mean))
        if k >= rule.next_check:
            stop = rule.check(k, settings.tol, lag, self._longest, examiner, self._whole_newton)
        examiner.offer(None)
        if stop is None and k >= settings.max_iter:
            # On copies, so that a run resumed with more iterations goes on as if it had never stopped.
            last = replace(
                rule, next_bound=0, bound_ratio=1.0, diagnose_at=math.inf, pause=True, recent=[*rule.recent]
            )
            examiner.look_at(replace(self.state.observed), examiner.x, self.state.observed)
            stop = last.check(k, settings.tol, lag, self._longest, examiner, self._whole_newton)
            stop = stop or Reason.ITERATIONS
        if stop in (Reason.ITERATIONS, Reason.STALLED) and rule.diverged(ended=True):
            stop = Reason.DIVERGED
        if stop is Reason.TOLERANCE and self.view.scaling.ambiguous:
            stop = Reason.NOT_UNIQUE
        now, every, interval = perf_counter(), settings.checkpoint_every, settings.checkpoint_interval
        # Never before the first iteration, or a job whose set-up outlasts its time would requeue for ever.
        if settings.max_seconds and now - self._started >= settings.max_seconds:
            requested = requested or Reason.TIME
        due = bool((every and k % every == 0) or (interval and now - self._saved_at >= interval))
        requested, due = (None, False) if self._fresh else (requested, due)
        if stop is None and requested and paused:
            stop = Reason.DIVERGED if rule.diverged() else requested
        if stop:
            keep = stop.status == "interrupted" or (stop is Reason.ITERATIONS and settings.checkpoints)
            result = None if stop is Reason.DIVERGED else examiner.result()
            return Plan(k, True, k, stop, keep, result)
        seconds, self._gathered_at = (now - self._gathered_at) / max(count, 1), now
        self._saved_at = now if due and paused else self._saved_at
        earliest = k + (1 if paused else lag)
        if not paused and (requested or due):
            plan = Plan(earliest, True, earliest)
        else:
            plan = self._next(k, earliest, lag, seconds)._replace(checkpoint=due)
        return plan._replace(linearize=self._linearizes and rule.pause and plan.at >= rule.next_check)

    def _next(self, k: int, earliest: int, lag: int, seconds: float) -> Plan:
        """Reductions between the rule's checks change no decision, so they may depend on the clock."""
        rule, soon = self.state.rule, max(earliest, k + int(_BATCH_SECONDS / seconds))
        if self._settings.max_seconds:  # Iterations can slow down at any time, so look as often as is free.
            soon = min(soon, earliest if lag else earliest + 2 * self._world.tree.height)
        # A job that has to stop on time cannot wait for an answer through many slow iterations.
        slow = (
            self._settings.checkpoints
            and lag * seconds > _BATCH_SECONDS
            and self._pause_seconds < seconds / 20
        )
        if self._lockstep or slow or (self._fresh and self._settings.checkpoints):
            return Plan(earliest, True, earliest)
        due = min(rule.next_check, self._horizon(k + 1))
        if not self._fresh and soon + lag <= due - 1:
            return Plan(soon, False, due)
        return Plan(due, rule.pause or due < rule.next_check, self._horizon(due))

    def _horizon(self, k: int) -> int:
        """The first iteration from k on at which the settings call for a pause."""
        every = self._settings.checkpoint_every
        return min(self._settings.max_iter, k + -k % every if every else self._settings.max_iter)
