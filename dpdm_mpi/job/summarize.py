"""From every rank's counts to the summary of a run."""

import dataclasses
import platform
import sys
import time
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from dpdm_mpi.comm.cost import Phase
from dpdm_mpi.data.schema import Caution
from dpdm_mpi.job.job import Job
from dpdm_mpi.job.message import message
from dpdm_mpi.loop.driver import Accounts, LoopResult
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import Method
from dpdm_mpi.methods.registry import RECONSTRUCTED
from dpdm_mpi.results import summary as records
from dpdm_mpi.results.files import to_json
from dpdm_mpi.results.summary import RankSummary, Seconds, Summary, Traffic
from dpdm_mpi.system.host import peak_memory
from dpdm_mpi.system.launcher import library
from dpdm_mpi.version import __version__

_PARTS = ("solve", "compute", "communication", "waiting", "transfer", "monitor", "checkpoint")


def rank_seconds(accounts: Accounts) -> Seconds:
    communication = sum(tally.seconds for tally in accounts.rounds.values())
    waiting = sum(tally.waiting for tally in accounts.rounds.values())
    compute, transfer = accounts.method - communication, communication - waiting
    return Seconds(
        accounts.wall, compute, communication, waiting, transfer, accounts.monitor, accounts.checkpoint
    )


def rank_summary(job: Job, outcome: LoopResult, scores: dict[str, Any]) -> RankSummary:
    accounts = outcome.progress.accounts
    startup_bytes = _sum(outcome.startup.values(), "bytes_sent")
    return RankSummary(
        job.world.rank,
        job.session.placement.host,
        rank_seconds(accounts),
        {kind: tally for kind, tally in accounts.rounds.items() if tally.rounds},
        bytes_sent=sum(tally.bytes_sent for tally in accounts.rounds.values()),
        startup_rounds=sum(tally.rounds for tally in outcome.startup.values()),
        startup_bytes=startup_bytes,
        setup_bytes=job.world.ledger.total(Phase.START).bytes_sent - startup_bytes,
        monitor_bytes=accounts.monitor_bytes,
        peak_memory_bytes=peak_memory(),
        scores=scores or None,
    )


def spread(values: Sequence[float]) -> dict[str, float]:
    low, q1, median, q3, high = np.percentile(values, [0, 25, 50, 75, 100]).tolist()
    return {"min": low, "q1": q1, "median": median, "q3": q3, "max": high}


def spreads(timings: Sequence[Seconds]) -> dict[str, dict[str, float]]:
    return {part: spread([getattr(seconds, part) for seconds in timings]) for part in _PARTS}


def mean_seconds(ranks: Sequence[Seconds]) -> Seconds:
    return Seconds(*(_sum(ranks, part) / len(ranks) for part in _PARTS))


def _sum(records: Iterable[Any], field: str) -> Any:
    return sum(getattr(record, field) for record in records)


def _traffic(job: Job, outcome: LoopResult, ranks: list[RankSummary]) -> Traffic:
    def per_rank(field: str, *categories: str) -> list[int]:
        return [_sum((t for t in rank.rounds.values() if t.category in categories), field) for rank in ranks]

    by_kind = {}
    for kind in dict.fromkeys(kind for rank in ranks for kind in rank.rounds):
        each = [rank.rounds[kind] for rank in ranks if kind in rank.rounds]
        sums = {field: _sum(each, field) for field in ("messages", "bytes_sent")}
        means = {field: _sum(each, field) / len(ranks) for field in ("seconds", "waiting")}
        most = {field: max(getattr(t, field) for t in each) for field in ("rounds", "path_bytes")}
        mean = round(sums["bytes_sent"] / max(sums["messages"], 1))
        by_kind[kind] = dataclasses.replace(each[0], message_bytes=mean, **most, **sums, **means)
    nbytes = sum(per_rank("bytes_sent", "vector", "scalar"))
    return Traffic(
        vector_rounds=max(per_rank("rounds", "vector")),
        scalar_rounds=max(per_rank("rounds", "scalar")),
        messages=sum(per_rank("messages", "vector", "scalar")),
        bytes_sent=nbytes,
        volume=nbytes / 16,  # The paper counts the numbers on an edge once, not once each way.
        global_rounds=max(per_rank("rounds", "global")),
        global_bytes=sum(per_rank("bytes_sent", "global")),
        by_kind=by_kind,
        setup={
            "rounds": max(rank.startup_rounds for rank in ranks),
            "bytes_sent": _sum(ranks, "startup_bytes"),
            "collectives": job.world.ledger.total(Phase.START).collectives,
            "collective_bytes": _sum(ranks, "setup_bytes"),
        },
        monitor={
            "collectives": outcome.progress.accounts.monitor_calls,
            "collective_bytes": _sum(ranks, "monitor_bytes"),
        },
    )


def _rounded_up(bound: float) -> str:
    return f"{float(Context(3, ROUND_CEILING).create_decimal(bound)):.2e}"


def summarize(
    job: Job,
    method: Method,
    settings: RunSettings,
    outcome: LoopResult,
    ranks: list[RankSummary],
    **rest: Any,
) -> Summary:
    """On rank 0. The summary has no `total` yet."""
    monitor, problem = outcome.progress.monitor.observed, job.problem
    bounds = outcome.bounds if outcome.bounds and max(outcome.bounds[:2]) < np.inf else None
    estimate = bounds.relative if bounds and monitor.error is None else None
    reached = f"with an unknown error (the nodes differ by {monitor.consensus:.2e})"
    if monitor.error is not None:
        reached = f"relative error {monitor.error:.2e}"
    elif estimate is not None:
        reached = f"error bound {_rounded_up(estimate)}"
    if bounds:
        reached += f" (in the Hessian's norm, at most {_rounded_up(bounds.hessian)})"
        if not bounds.unique:
            reached += ". Other coefficients fit equally well, but they make the same predictions"
    seconds, placement = [rank.seconds for rank in ranks], job.session.placement
    libraries = [name for name in ("numpy", "scipy", "mpi4py", "networkx") if name in sys.modules]
    return Summary(
        records.FORMAT_VERSION,
        outcome.reason.status,
        outcome.reason.value,
        message(job, method, outcome.reason, outcome.progress.iteration, settings.tol, reached),
        method.name,
        outcome.progress.iteration,
        monitor.error,
        estimate,
        monitor.consensus,
        _traffic(job, outcome, ranks),
        mean_seconds(seconds),
        records.Timing(
            placement.oversubscribed,
            settings.record()["link"],
            outcome.exchange,
            max(ranks, key=lambda rank: rank.seconds.compute).rank,
            spreads(seconds),
            outcome.progress.accounts.checkpoints,
            links=to_json(settings.network.on(job.topology).links),
        ),
        {"peak_bytes": max(rank.peak_memory_bytes for rank in ranks)},
        records.Settings(
            dataclasses.asdict(method),
            {"title": problem.title, **problem.identity, **problem.details},
            settings.record() | {"precondition": job.variables.precondition},
            {"source": job.reference.source, "accuracy": job.reference.accuracy},
        ),
        records.GraphSummary(**job.topology.record()),
        {"dpdm_mpi": __version__, "python": platform.python_version()}
        | {name: sys.modules[name].__version__ for name in libraries},
        library(),
        [dataclasses.asdict(host) for host in placement.hosts],
        placement.user_threads or placement.threads,
        time.strftime("%Y-%m-%dT%H:%M:%S%z"),
        ranks,
        **rest,
        hessian_error=bounds.hessian if bounds else None,
        reconstructed=method.name in RECONSTRUCTED,
        command=job.session.command,
        warnings=[str(note) for note in problem.notes if isinstance(note, Caution)] or None,
    )
