"""What a run spent to reach its tolerance: one row of a comparison, and tables of such rows."""

import math
import statistics
from collections.abc import Mapping, Sequence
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
TUNING_HEADINGS = ("method", "settings found", "trials", "untuned", "tuned", "search seconds")
# The fields of `Costs` that are medians in a row for several seeds.
_MEDIAN_COUNTS = ("iterations", "bytes_sent", "total_hops", "total_bytes_sent", "trials")
_MEDIAN_AMOUNTS = (
    "rounds",
    "volume",
    "seconds",
    "compute_seconds",
    "relative_error",
    "scalar_rounds",
    "gradients",
    "total_gradients",
    "total_seconds",
    "untuned_cost",
    "tuning_seconds",
)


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
    # A row for several seeds holds medians, and these fields say how far the seeds differ.
    seeds: int = 1
    seeds_converged: int | None = None
    iterations_min: int | None = None
    iterations_max: int | None = None
    # The search that chose the run's settings, if the comparison was tuned. No other field counts its costs.
    tuning_goal: str | None = None  # "rounds" or "seconds"
    tuning_budget: int | None = None
    trials: int | None = None  # 0 if the entry had no setting to tune.
    tuned: dict[str, Any] | None = None  # Each setting's value, or [lowest, highest] if the seeds differ.
    untuned_cost: float | None = None  # In the goal's unit. None if the first trial did not converge.
    tuning_seconds: float | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def outcome(self) -> str:
        """The status, but `stalled` and its like in place of `max_iter`."""
        named = self.status == "max_iter" and self.reason != "iterations"
        return (self.reason if named else None) or self.status

    def record(self) -> dict[str, Any]:
        """The row's columns. Those newer than release 0.2.0 come last, so the others keep their places."""
        columns = list(asdict(self).items())
        first_new = [name for name, _ in columns].index("hops_estimated")
        derived = [("outcome", self.outcome), ("reconstructed", self.method in RECONSTRUCTED)]
        return dict([*columns[:first_new], *derived, *columns[first_new:]])


def timings_of(record: Record) -> list[float]:
    """The seconds that each repeat took to reach the tolerance. The last repeat is the one in the history."""
    summary = record.summary
    ending = (summary.tol, summary.status) if summary else (0.0, "unfinished")
    repeats = (summary and summary.timing.repeats) or {}
    earlier = record.study.get("earlier_seconds") or repeats.get("earlier_seconds", ())
    return [*earlier, deciding_row(record.history, *ending).seconds]


def costs_of(record: Record, label: str) -> Costs:
    summary = record.summary
    ending = (summary.tol, summary.status) if summary else (0.0, "unfinished")
    row = deciding_row(record.history, *ending)
    timings = timings_of(record)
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
        **{name: value for name, value in record.study.get("tuning", {}).items() if hasattr(Costs, name)},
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


def over_seeds(rows: Sequence[Costs]) -> Costs:
    """Sum up one entry's runs on several seeds. The row counts as converged only if every run did."""
    if len(rows) == 1:
        return rows[0]

    def known(name: str) -> list[Any]:
        return [value for row in rows if (value := getattr(row, name)) is not None]

    medians: dict[str, Any] = {}
    for name in (*_MEDIAN_COUNTS, *_MEDIAN_AMOUNTS):
        if values := known(name):
            median = statistics.median(values)
            medians[name] = math.ceil(median) if name in _MEDIAN_COUNTS else median
    if len(known("untuned_cost")) < len(rows):  # A median of the seeds that converged would flatter it.
        medians["untuned_cost"] = None
    worst = min(rows, key=lambda row: (row.status != "interrupted", row.converged))
    converged = sum(row.converged for row in rows)
    message = f"converged on {converged} of {len(rows)} seeds"
    return replace(
        rows[0],
        **medians,
        status=worst.status,
        reason=worst.reason,
        message=worst.message if worst.status == "refused" else message,
        seeds=len(rows),
        seeds_converged=converged,
        iterations_min=min(known("iterations"), default=None),
        iterations_max=max(known("iterations"), default=None),
        seconds_min=min(known("seconds_min"), default=None),
        seconds_max=max(known("seconds_max"), default=None),
        tuned=_ranges(known("tuned")),
    )


def _ranges(settings: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    ranges = {}
    for name in settings[0] if settings else ():
        values = sorted(some[name] for some in settings if some.get(name) is not None) or [None]
        ranges[name] = values[0] if values[0] == values[-1] else [values[0], values[-1]]
    return ranges or None


def settings_text(settings: Mapping[str, Any], form: str = "") -> str:
    """Write settings as in `alpha=0.01, beta=0.2 to 0.4`, with floats in the format `form`."""
    parts = []
    for name, value in settings.items():
        ends = value if isinstance(value, list) else [value]
        texts = [format(end, form) if isinstance(end, float) else str(end) for end in ends]
        parts.append(f"{name.replace('_', '-')}={' to '.join(texts)}")
    return ", ".join(parts)


def _known(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def cells(row: Costs) -> list[str]:
    mark = "*" if row.centralized else ""
    seconds = figure(row.seconds, ".3g")
    if row.seconds is not None and (row.repeats > 1 or row.seeds > 1):
        seconds += f" ({row.seconds_min:.3g} to {row.seconds_max:.3g})"
    iterations = figure(row.iterations, "d")
    if row.iterations_min != row.iterations_max:
        iterations += f" ({row.iterations_min} to {row.iterations_max})"
    return [
        row.label,
        row.outcome,
        iterations,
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


def tuning_cells(row: Costs) -> list[str]:
    """A tuned entry's row under TUNING_HEADINGS."""
    if not row.tuned:
        return [row.label, "nothing to tune", "0", "-", "-", "-"]

    def cost(value: float | None) -> str:
        if value is None:
            return "not converged"
        return f"{value:.0f} rounds" if row.tuning_goal == "rounds" else f"{value:.3g} s"

    reached = row.rounds if row.tuning_goal == "rounds" else row.seconds
    return [
        row.label,
        settings_text(row.tuned, ".3g"),
        f"{row.trials} of {row.tuning_budget}",
        cost(row.untuned_cost),
        cost(reached if row.converged else None),
        figure(row.tuning_seconds, ".3g"),
    ]


def timing_caveats(rows: Sequence[Costs]) -> list[str]:
    caveats = []
    if any(row.oversubscribed for row in rows):
        caveats.append("oversubscribed: ranks outnumber cores, so seconds are mostly scheduling")
    if any(row.emulated for row in rows):
        caveats.append("seconds are those of emulated links")
    return caveats


def notes(rows: Sequence[Costs], with_job: bool = True) -> list[str]:
    """What a reader must know so as not to misread these rows, with or without the whole job's columns."""
    found = [f"{row.label}: {row.message}" for row in rows if row.status == "refused"]
    found += [f"{row.label}: {row.message}" for row in rows if 0 < (row.seeds_converged or 0) < row.seeds]
    if any(row.centralized for row in rows):
        found.append("* centralized: Allreduce rounds and the bytes put into them, not traffic on the graph")
    if any(row.scalar_rounds for row in rows):
        found.append("the column of rounds counts vector rounds only; scalar rounds come on top")
    if rebuilt := dict.fromkeys(row.method for row in rows if row.method in RECONSTRUCTED):
        found.append(f"reconstructed, and not checked against their papers: {', '.join(map(str, rebuilt))}")
    if with_job and any(row.total_hops for row in rows):
        found.append(
            "job hops and job seconds include set-up and stopping; the other columns end at the tolerance"
        )
    if with_job and any(row.hops_estimated for row in rows):
        found.append("job hops are estimates: they are what the job would take if it kept to the edges")
    if any(row.status not in ("converged", "refused") for row in rows):
        found.append("a run that did not converge shows what it had spent when it stopped")
    if len(tolerances := sorted({row.tol for row in rows if row.converged and row.tol})) > 1:
        found.append(f"the runs have different tolerances: {', '.join(f'{tol:g}' for tol in tolerances)}")
    if (repeats := max((row.repeats for row in rows), default=1)) > 1:
        found.append(f"seconds are medians of {repeats} runs")
    if (seeds := max((row.seeds for row in rows), default=1)) > 1:
        found.append(f"costs are medians over {seeds} seeds, with the least and the most in brackets")
    if any(row.trials for row in rows):
        found.append("the costs are those of the tuned settings, and leave out the search for them")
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
    if tuned := [tuning_cells(row) for row in rows if row.tuning_budget]:
        lines += ["", *("  ".join(row) for row in aligned([TUNING_HEADINGS, *tuned], 2))]
    return "\n".join([*lines, "", *notes(rows)]).rstrip()
