"""What a run spent to reach its tolerance: one row of a comparison, and tables of such rows."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from dpdm_mpi.methods.registry import RECONSTRUCTED
from dpdm_mpi.results.history import deciding_row
from dpdm_mpi.results.records import Record

# The paper counts the numbers on an edge once a round, and an edge carries 8 bytes of each, each way.
BYTES_A_VOLUME = 16
HEADINGS: tuple[str, ...] = (
    "method",
    "status",
    "iterations",
    "rounds",
    "bytes",
    "volume",
    "seconds",
    "error",
)
HEADINGS += ("scalar rounds", "gradients", "job hops", "job seconds")
_TOTALS = ("hops", "bytes_sent", "gradients", "seconds")


@dataclass(frozen=True)
class Costs:
    """Costs up to the first iteration within tolerance, or of the whole run if it did not converge."""

    label: str
    status: str  # A summary's, or "refused" if it could not start, or "unfinished" if it left none.
    message: str
    method: str | None = None
    folder: str | None = None
    reason: str | None = None
    iterations: int | None = None
    rounds: float | None = None  # Vector rounds, the mean over ranks.
    bytes_sent: int | None = None
    volume: float | None = None  # None for a centralized method, which does not use the graph's edges.
    seconds: float | None = None  # Without the monitor's; the median if there were repeats.
    compute_seconds: float | None = None  # The part of those outside MPI, going by the whole run's share.
    relative_error: float | None = None
    tol: float | None = None
    repeats: int = 1
    seconds_min: float | None = None
    seconds_max: float | None = None
    centralized: bool = False
    oversubscribed: bool = False
    emulated: bool = False
    scalar_rounds: float | None = None
    gradients: float | None = None  # With Hessian products, the mean over ranks.
    # Of the whole job, to its end: set-up, method, stopping and monitor.
    total_hops: int | None = None
    total_bytes_sent: int | None = None
    total_gradients: float | None = None
    total_seconds: float | None = None
    hops_estimated: bool = False

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def outcome(self) -> str:
        """The status, but `stalled` and its like in place of `max_iter`."""
        named = self.status == "max_iter" and self.reason != "iterations"
        return (self.reason if named else None) or self.status

    def record(self) -> dict[str, Any]:
        return asdict(self) | {"outcome": self.outcome, "reconstructed": self.method in RECONSTRUCTED}


def costs_of(record: Record, label: str) -> Costs:
    summary = record.summary
    ending = (summary.tol, summary.status) if summary else (0.0, "unfinished")
    row = deciding_row(record.history, *ending)
    timings = [*record.study.get("earlier_seconds", ()), row.seconds]
    costs = Costs(
        label,
        "unfinished",
        "no summary: the job was killed, or is still running",
        folder=record.path.name or None,
        iterations=int(row.iteration),
        rounds=row.vector_rounds,
        bytes_sent=int(row.bytes_sent),
        volume=None if record.centralized else row.bytes_sent / BYTES_A_VOLUME,
        seconds=statistics.median(timings),
        relative_error=_known(row.relative_error),
        repeats=len(timings),
        seconds_min=min(timings),
        seconds_max=max(timings),
        centralized=record.centralized,
        scalar_rounds=_known(row.scalar_rounds),
        gradients=_known(row.gradients),
    )
    if not summary:
        return costs
    busy = summary.seconds.compute + summary.seconds.communication
    return replace(
        costs,
        **{name: getattr(summary, name) for name in ("status", "message", "method", "reason", "tol")},
        **{f"total_{name}": getattr(summary.total, name) for name in _TOTALS if summary.total},
        compute_seconds=statistics.median(timings) * summary.seconds.compute / busy if busy else None,
        oversubscribed=summary.timing.oversubscribed,
        hops_estimated=bool(summary.total and summary.total.hops_estimated),
        emulated=bool(summary.timing.emulated_link),
    )


def _known(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def cells(row: Costs) -> list[str]:
    mark = "*" if row.centralized else ""
    seconds = figure(row.seconds, ".3g")
    if row.repeats > 1:
        seconds += f" ({row.seconds_min:.3g} to {row.seconds_max:.3g})"
    return [
        row.label,
        row.outcome,
        figure(row.iterations, "d"),
        figure(row.rounds, ".0f") + mark,
        figure(row.bytes_sent, ",d") + mark,
        figure(row.volume, ",.0f"),
        seconds,
        figure(row.relative_error, ".1e"),
        figure(row.scalar_rounds, ".0f"),
        figure(row.gradients, ".0f"),
        figure(row.total_hops, "d"),
        figure(row.total_seconds, ".3g"),
    ]


def timing_caveats(rows: Sequence[Costs]) -> list[str]:
    caveats = []
    if any(row.oversubscribed for row in rows):
        caveats.append("oversubscribed: ranks outnumber cores, so seconds are mostly scheduling")
    if any(row.emulated for row in rows):
        caveats.append("seconds are those of emulated links")
    return caveats


def notes(rows: Sequence[Costs]) -> list[str]:
    """What a reader must know so as not to misread these rows."""
    found = [f"{row.label}: {row.message}" for row in rows if row.status == "refused"]
    if any(row.centralized for row in rows):
        found.append("* centralized: Allreduce rounds and the bytes put into them, not traffic on the graph")
    if rebuilt := dict.fromkeys(row.method for row in rows if row.method in RECONSTRUCTED):
        found.append(f"reconstructed, and not checked against their papers: {', '.join(map(str, rebuilt))}")
    if any(row.total_hops for row in rows):
        found.append(
            "job: all of it, with set-up and stopping; the rest ends where the tolerance is first met"
        )
    if any(row.hops_estimated for row in rows):
        found.append("job hops are estimates: they are what the job would take if it kept to the edges")
    if any(row.status not in ("converged", "refused") for row in rows):
        found.append("a run that did not converge shows what it had spent when it stopped")
    if len(tolerances := sorted({row.tol for row in rows if row.converged and row.tol})) > 1:
        found.append(f"the runs have different tolerances: {', '.join(f'{tol:g}' for tol in tolerances)}")
    if (repeats := max((row.repeats for row in rows), default=1)) > 1:
        found.append(f"seconds are medians of {repeats} runs")
    return found + timing_caveats(rows)


def aligned(rows: Sequence[Sequence[str]], text_columns: int) -> list[list[str]]:
    """Cells padded to their column's width: words to the left, and figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        [cell.ljust(widths[k]) if k < text_columns else cell.rjust(widths[k]) for k, cell in enumerate(row)]
        for row in rows
    ]


def text_table(rows: Sequence[Costs]) -> str:
    lines = ["  ".join(row) for row in aligned([HEADINGS, *map(cells, rows)], 2)]
    return "\n".join([*lines, "", *notes(rows)]).rstrip()
