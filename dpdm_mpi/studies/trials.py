"""Tunes a method by trial runs. Rank 0 proposes settings and broadcasts them, and all ranks run them."""

import math
import statistics
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import InputError, as_flag, spell
from dpdm_mpi.job.job import Job
from dpdm_mpi.loop.driver import Hooks
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.loop.stopping import Reason
from dpdm_mpi.methods.base import Method, type_name
from dpdm_mpi.methods.registry import MethodChoice
from dpdm_mpi.options import Options, number, one_of, option, split_names, texts
from dpdm_mpi.results.history import CONSENSUS, ERROR, ROUNDS, SECONDS, Row, deciding_row
from dpdm_mpi.studies.search import Axis, propose
from dpdm_mpi.system.signals import StopRequest

GOALS = {"rounds": ROUNDS, "seconds": SECONDS}
# A relative gain in seconds that is smaller than this is treated as noise.
_TIMING_NOISE = 0.03
_RETIMINGS = 3  # How often `_retime` runs each of its two trials.
# Trials are ordered first by status, the lowest number being best. Other statuses never win.
_STATUS_ORDER = {"converged": 0, "max_iter": 1, "diverged": 2}


@dataclass(frozen=True)
class Plan(Options):
    """Search"""

    choice: MethodChoice
    goal: str = one_of("rounds", GOALS, "what to minimise")
    budget: int = option(60, number(int, 1), "N", "the most settings to try, the start included")
    search: tuple[str, ...] = option((), texts, "SETTING...", "search these (default: the steps left open)")

    @property
    def axes(self) -> tuple[Axis, ...]:
        return _axes(self.choice, split_names(self.search))


@dataclass(frozen=True)
class Trial:
    choice: MethodChoice  # With every setting spelled out.
    status: str  # A run's status, or "cut" if it was stopped because it could no longer win.
    iterations: int
    cost: float  # In the goal's unit.
    # How far from converging the trial ended. Comparing this lets a search leave a start that fails.
    distance: float = math.inf
    scalar_rounds: float = 0.0
    gradients: float = 0.0

    def beats(self, other: "Trial", margin: float = 0.0) -> bool:
        if self.status != other.status:
            return _STATUS_ORDER.get(self.status, 3) < _STATUS_ORDER.get(other.status, 3)
        if self.status == "converged":
            return self.cost < (1 - margin) * other.cost
        return self.distance < other.distance


@dataclass(frozen=True)
class Tuned:
    """The outcome of a search: the first trial, the best one, all trials, and why the search ended."""

    start: Trial
    best: Trial
    trials: list[Trial]
    ending: str  # "budget", "settled", "time" or "interrupted"

    @property
    def success(self) -> bool:
        return self.best.status == "converged"

    @property
    def method(self) -> Method:
        """The method with the best settings, ready for `solve` or `compare`."""
        return self.best.choice.build()

    def record(self, goal: str) -> dict[str, Any]:
        """What the summary of a run with the best settings says about the search."""
        trials = [{"settings": dict(t.choice.given), "status": t.status, goal: t.cost} for t in self.trials]
        return {"flags": flags_of(self.best.choice), "trials": trials}


def open_settings(choice: MethodChoice) -> list[str]:
    """Return the settings that a search varies by default: the tunable ones that the user has not fixed."""
    tunable = [field.name for field in fields(choice.build()) if field.metadata.get("tune")]
    return [name for name in tunable if name not in dict(choice.given)]


def require_searchable(settings: RunSettings, goal: str, ranks: int) -> None:
    """Refuse a search whose trials could not be told apart."""
    if not (settings.tol and settings.max_iter):
        raise InputError(f"and {spell('max_iter')} must be above 0 for tune", setting="tol")
    if ranks == 1 and goal == "rounds":
        fix = f"start more with mpiexec, or use {spell('goal', 'seconds')}"
        raise InputError(f"one rank sends no rounds; {fix}")


def _axes(choice: MethodChoice, named: Sequence[str]) -> tuple[Axis, ...]:
    """Return the settings to search: those named, or else the tunable ones that the user has not fixed."""
    method = choice.build()
    numeric = {f.name: f for f in fields(method) if type_name(f) in ("float", "int", "bool")}
    takes = ", ".join(numeric).replace("_", "-") or "none"
    names = list(dict.fromkeys(name.replace("-", "_") for name in named))
    for name in names:
        if name not in numeric:
            cause = f"names {name}, but {method.name} has no setting {name}; it has {takes}"
            raise InputError(cause, setting="search")
    offered = [name for name, field in numeric.items() if field.metadata.get("tune")]
    names = names or [name for name in open_settings(choice) if name in numeric]
    if not names:
        cause = "the settings given fix all that it would search" if offered else "it has no step sizes"
        fix = f"name settings with {spell('search')}, from {takes}"
        raise InputError(f"nothing to tune in {method.name}: {cause}; {fix}")
    chosen = [numeric[name] for name in names]
    return tuple(Axis(field.name, type_name(field), field.metadata.get("at_least") == 0) for field in chosen)


def flags_of(choice: MethodChoice) -> list[str]:
    words = [as_flag("method"), choice.name]
    for name, value in choice.given:
        if value is not False:
            words += [as_flag(name)] if value is True else [as_flag(name), str(value)]
    return words


def _spelled_out(choice: MethodChoice, method: Method, changes: dict[str, Any]) -> MethodChoice:
    """Return a choice that gives every setting of `method` explicitly, with these changes.

    Derived values must be given too, because giving one setting can change how the others are derived.
    """
    values = {f: changes.get(f.name, getattr(method, f.name)) for f in fields(method)}
    given = tuple((field.name, value) for field, value in values.items() if value != field.default)
    name = choice.automatic() if choice.name == "auto" else choice.name
    return replace(choice, name=name, given=given)


def search_settings(
    job: Job, plan: Plan, settings: RunSettings, on_trial: Callable[[Trial, bool], None]
) -> Tuned:
    """Run the search, calling `on_trial` with each trial and whether it is the best so far. Collective."""
    world = job.world
    timed = plan.goal == "seconds"
    method = job.prepare(plan.choice.build())
    first = _spelled_out(plan.choice, method, {})
    for _ in range(max(1, settings.warmup) if timed else 0):  # Cold caches would slow the first trial.
        _run_once(job, first, replace(settings, max_iter=min(20, settings.max_iter)), plan.goal)
    start = best = _run_trial(job, first, settings, plan.goal)
    trials = [start]
    on_trial(start, True)
    points = propose(plan.axes, tuple(getattr(method, axis.name) or 0 for axis in plan.axes))
    won: Any = None  # A generator must be sent None first.
    while len(trials) < plan.budget and trials[-1].status not in ("time", "interrupted"):
        point = None
        with suppress(StopIteration):
            point = None if world.rank else points.send(won)
        if not (point := world.bcast(point)):
            break
        changes = {axis.name: value for axis, value in zip(plan.axes, point, strict=True)}
        limit = best.cost if best.status == "converged" else math.inf
        try:
            trial = _run_trial(job, _spelled_out(plan.choice, method, changes), settings, plan.goal, limit)
        except InputError:  # A setting is out of range, or needs too much memory. The trial never ran.
            won = False
            continue
        trials.append(trial)
        if won := trial.beats(best, _TIMING_NOISE if timed else 0.0):
            best = trial
        on_trial(trial, won)
    ending = "budget" if len(trials) == plan.budget else "settled"
    if trials[-1].status in ("time", "interrupted"):
        ending = trials[-1].status
    elif timed and best is not start and start.status == "converged":
        start, best = _retime(job, start, best, settings)
    return Tuned(start, best, trials, ending)


def _retime(job: Job, start: Trial, best: Trial, settings: RunSettings) -> tuple[Trial, Trial]:
    """Time the start and the best trial again, alternately.

    The least of many noisy timings is partly luck.
    """
    pairs = [
        [_run_once(job, t.choice, settings, "seconds") for t in (start, best)] for _ in range(_RETIMINGS)
    ]
    if any(trial.status != "converged" for pair in pairs for trial in pair):
        return start, best
    start, best = map(_median, zip(*pairs, strict=True))
    return start, best if best.beats(start) else start


def _divergence_rate(errors: Vector) -> float:
    """Return the growth of the error in decades per iteration. A slower divergence is nearer to stability."""
    finite = np.flatnonzero(np.isfinite(errors))[1:]
    if not len(finite):
        return math.inf
    k = next((k for k in finite if errors[k] > 1e30), finite[-1])
    return math.log10(max(errors[k], 10.0)) / int(k)


def _median(trials: Sequence[Trial]) -> Trial:
    return replace(trials[0], cost=statistics.median(trial.cost for trial in trials))


def _run_trial(
    job: Job, choice: MethodChoice, settings: RunSettings, goal: str, limit: float = math.inf
) -> Trial:
    """Run a trial. If the goal is seconds and the trial could win, repeat it and take the median."""
    trial = _run_once(job, choice, settings, goal, limit)
    if goal != "seconds" or trial.status != "converged" or trial.cost >= limit:
        return trial
    repeats = [trial, *(_run_once(job, choice, settings, goal) for _ in range(settings.repeat - 1))]
    return _median(repeats) if repeats[-1].status == "converged" else repeats[-1]


def _run_once(
    job: Job, choice: MethodChoice, settings: RunSettings, goal: str, limit: float = math.inf
) -> Trial:
    """Run as the command would with these settings, but stop once the run's cost exceeds `limit`."""
    method = job.prepare(choice.build())
    column = GOALS[goal]
    rows: list[Row] = []
    stop = StopRequest()
    reached = False

    def watch(batch: Sequence[Row]) -> None:
        nonlocal reached
        rows.extend(batch)
        reached |= any(row.relative_error is not None and row.relative_error <= settings.tol for row in batch)
        # Stop through a signal. Lowering max_iter would move the stopping checks, and so change the result.
        stop.signal = job.session.stop_request.signal or int(not reached and (batch[-1][column] or 0) > limit)

    outcome = job.with_session(stop_request=stop).drive(method, settings, Hooks(watch))
    monitor, reason = outcome.progress.monitor.observed, outcome.reason
    with np.errstate(all="ignore"):
        # Without z*, the total gradient stands in for the error. Consensus alone would favour tiny steps.
        residual = float(np.linalg.norm(job.world.sum(job.start(method).f.gradient(monitor.mean))))
    signalled = any(job.world.allgather(job.session.stop_request.signal))
    trial = None
    if job.world.rank == 0:
        status = {Reason.SIGNAL: "cut", Reason.TIME: "time"}.get(reason, reason.status)
        history = np.array(rows, float)
        row = deciding_row(history, settings.tol, status)
        distance = residual if monitor.error is None else monitor.error
        if status == "diverged":
            errors = np.fmax(history[:, ERROR], history[:, CONSENSUS])
            distance = _divergence_rate(errors) if np.isfinite(errors[1:-1]).any() else 1 / row.iteration
        status = "interrupted" if signalled else status
        costs = row[column] or 0.0, distance, row.scalar_rounds, row.gradients
        trial = Trial(choice, status, int(row.iteration), *costs)
    return job.world.bcast(trial)
