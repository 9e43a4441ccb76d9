"""One run from start to stored result: repeats, checkpoints, resuming and the files."""

import dataclasses
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.collectives import Pending
from dpdm_mpi.comm.streaming import stream_to_root
from dpdm_mpi.errors import InputError
from dpdm_mpi.job.inference import QueuedErrors
from dpdm_mpi.job.job import Job
from dpdm_mpi.job.summarize import (
    mean_seconds,
    rank_seconds,
    rank_summary,
    spreads,
    summarize,
)
from dpdm_mpi.job.total import RankCosts, rank_costs, with_total
from dpdm_mpi.loop.driver import Hooks, Progress
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import Method
from dpdm_mpi.problems.probes import Probes, beside_start, has_user_functions, probe
from dpdm_mpi.results.checkpoint import Checkpoints
from dpdm_mpi.results.coefficients import write_errors
from dpdm_mpi.results.files import atomically, from_json, to_json, write_json
from dpdm_mpi.results.folder import HISTORY, SOLUTION, SUMMARY, TRACE, WEIGHTS, RunFolder
from dpdm_mpi.results.history import KeptRows, Row, deciding_row, read_history
from dpdm_mpi.results.summary import RankSummary, Seconds, Summary
from dpdm_mpi.results.trace import Timeline, earliest, write_trace

_Prober = Callable[[Vector], dict[str, Pending[Probes]]]


@dataclass(frozen=True)
class Solution:
    """The same on every rank, but for `local_x`."""

    summary: Summary
    x: Vector  # The mean of the x_i, in the original units.
    local_x: Vector
    folder: Path | None = None
    history: Matrix | None = None  # If the session `returns_history`.
    covariance: Matrix | None = None  # Of x, with standard errors. The command has it on rank 0 only.


def run(
    job: Job,
    method: Method,
    settings: RunSettings,
    store: Checkpoints | None = None,
    on_rows: Callable[[Sequence[Row]], None] = lambda rows: None,
    callback: Callable[[int, Vector], bool] | None = None,
    study: dict[str, Any] | None = None,
    standard_errors: str | None = None,
) -> Solution:
    """Collective. `method` has been prepared; rank 0 calls `on_rows` with each batch of the history."""
    world, setup_seconds = job.world, perf_counter() - job.session.started
    timings, to_tolerance = _earlier_repeats(job, method, settings)
    saved, kept = store.resumed if store else None, KeptRows()
    hooks = Hooks(on_rows, callback)
    if job.session.returns_history and not saved:
        hooks = _also_giving_rows(kept.extend, hooks)
    probes_at = _prober(job)
    if store:
        store.folder.begin(job.session.placement.processes, saved.history_bytes if saved else 0)
        hooks = _storing(hooks, store, method, job, probes_at)
    outcome = job.drive(method, settings, hooks)

    with np.errstate(all="ignore"):
        own = outcome.view.in_problem(outcome.progress.state.x, accurately=True)
        local_x = job.problem.to_original(own)
        x = job.problem.within_bounds(job.problem.to_original(outcome.x))
        scores = job.problem.scores(x, world)
        minimiser = outcome.x if outcome.reason.status == "converged" else None
        gain = None if minimiser is None else job.problem.intercept_gain(minimiser, world)
        errors = QueuedErrors(job, standard_errors, minimiser) if standard_errors else None
        probes = probes_at(job.problem.from_original(x)) if store else {}

    def conclude(reports: list[tuple[RankSummary, RankCosts]]) -> Summary:
        """On rank 0, between the halves of the job's last reduction."""
        known: dict[str, Any] = {
            "scores": {name: score.value for name, score in scores.overall.items()},
            "standard_errors": errors and errors.record,
            "left_out": outcome.view.scaling.left_out or None,
            "intercept_gain": gain and gain.value,
            "identity": store and store.identity(),
            "resumed_from": saved and saved.iteration,
            "study": study and study | {"earlier_seconds": to_tolerance},
        }
        summary = summarize(job, method, settings, outcome, [rank for rank, _ in reports], **known)
        summary.seconds.setup = setup_seconds
        if probes:
            summary = dataclasses.replace(summary, probes={place: probes[place].value for place in probes})
        if timings:
            spread = spreads([*timings, summary.seconds])
            counts = {"count": len(timings) + 1, "warmup": settings.warmup}
            summary.timing.repeats = {**counts, **spread, "earlier_seconds": to_tolerance}
        summary = from_json(
            Summary, to_json(summary)
        )  # So that a caller sees what a reader of the file does.
        summary = with_total(
            summary, world, [rank_costs(world, outcome), *(costs for _, costs in reports[1:])]
        )
        if store:
            _store(job, store.folder, x, summary, errors.covariance if errors else None)
        return summary

    host, origins = job.session.placement.host, dict[str, float]()
    if store and outcome.timeline:
        world.later(outcome.timeline.origin(host), earliest, origins.update)
    history = None
    if job.session.returns_history:  # It goes down with the summary, whose total therefore covers it.
        table = partial(read_history, store.folder.path / HISTORY) if store and saved else kept.table
        history = world.later_from_root(table)
    reports = world.reduce(
        {world.rank: (rank_summary(job, outcome, scores.own), rank_costs(world, outcome))}, operator.ior
    )
    try:
        concluded = conclude([reports[rank] for rank in range(world.size)]) if reports else None
    except InputError as error:
        world.fail(error)
    summary: Summary = world.reply(concluded)
    if store and outcome.timeline:
        store_trace = partial(_store_trace, store.folder, origins)
        stream_to_root(world, (world.rank, host, outcome.timeline), store_trace)
    covariance = errors.covariance if errors else None
    folder = store.folder.path if store else None
    return Solution(summary, x, local_x, folder, history.value if history else None, covariance)


def _earlier_repeats(job: Job, method: Method, settings: RunSettings) -> tuple[list[Seconds], list[float]]:
    """On rank 0, for each timed solve but the last: its seconds in all, and up to the tolerance."""
    timings, to_tolerance = [], []
    for _ in range(settings.warmup + settings.repeat - 1):
        rows: list[Row] = []
        outcome = job.drive(method, dataclasses.replace(settings, trace=False), Hooks(rows.extend))
        mean = job.world.collect(rank_seconds(outcome.progress.accounts), mean_seconds).result()
        if outcome.reason.status == "interrupted":
            break
        if rows:
            timings.append(mean)
            to_tolerance.append(deciding_row(rows, settings.tol, outcome.reason.status).seconds)
        del outcome  # Its matrices must not be alive beside the next run's.
    return timings[settings.warmup :], to_tolerance[settings.warmup :]


def _prober(job: Job) -> _Prober:
    """A function that queues the probes of the user's functions, which are stored with an iterate x."""

    @cache
    def at_start() -> Pending[Probes]:
        return probe(job.problem, beside_start(job.problem), job.world)

    def probes_at(x: Vector) -> dict[str, Pending[Probes]]:
        if not has_user_functions(job.problem):
            return {}
        return {"start": at_start(), "iterate": probe(job.problem, x, job.world, with_allowances=False)}

    return probes_at


def _also_giving_rows(take: Callable[[Sequence[Row]], None], hooks: Hooks) -> Hooks:
    def on_rows(rows: Sequence[Row]) -> None:
        take(rows)
        hooks.on_rows(rows)

    return dataclasses.replace(hooks, on_rows=on_rows)


def _storing(hooks: Hooks, store: Checkpoints, method: Method, job: Job, probes_at: _Prober) -> Hooks:
    """The same hooks, which also write the history, save checkpoints, and restore the one to resume from."""

    def save(progress: Progress) -> None:
        scaled = job.start(method).scaled
        parts = {"reference": job.reference, "scaled": scaled, "scaling": vars(job.variables).get("scaling")}
        x = job.variables.scaling.to_problem(progress.state.x) if scaled else progress.state.x
        if probes := probes_at(x):
            parts["probed_at"] = x
        if whitened := job.start(method).whitened:
            parts["preconditioner"] = whitened.factor.R
        store.save(progress.iteration, dataclasses.asdict(method), probes, progress=progress, **parts)

    restore = partial(store.resumed.load, "progress") if store.resumed else None
    return dataclasses.replace(_also_giving_rows(store.folder.append, hooks), save=save, restore=restore)


def _store(job: Job, folder: RunFolder, x: Vector, summary: Summary, covariance: Matrix | None) -> None:
    folder.sync_history()
    with atomically(folder.path / SOLUTION, "wb") as file:
        np.save(file, x)
    if job.problem.names:
        from dpdm_mpi.results.weights_file import write_weights

        write_weights(folder.path / WEIGHTS, job.problem.names, x)
    write_errors(folder.path, summary, job.problem.names, x, covariance)
    if job.problem.schema:
        from dpdm_mpi.results.model import write_model

        write_model(folder.path, job.problem.spec, job.problem.schema)
    write_json(folder.path / SUMMARY, summary)  # Last: it marks the folder as complete.


def _store_trace(
    folder: RunFolder, origins: dict[str, float], timelines: Iterator[tuple[int, str, Timeline]]
) -> None:
    with atomically(folder.path / TRACE) as file:
        write_trace(file, timelines, origins)
