"""The figures of a report, sized for the text width of a journal page. Needs matplotlib."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from dpdm_mpi.reporting import styles
from dpdm_mpi.reporting.drawing import encode
from dpdm_mpi.reporting.framing import PANELS, Framing
from dpdm_mpi.reporting.grouping import Curve, Group, ParameterSweep
from dpdm_mpi.reporting.series import OFF_THE_CHART, series
from dpdm_mpi.reporting.styles import Style
from dpdm_mpi.results.files import atomically
from dpdm_mpi.results.history import CHANGE, CONSENSUS, ERROR
from dpdm_mpi.results.records import TIME_PARTS

_PAGE_WIDTH_INCHES = 7.0
_RC_PARAMS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "text.usetex": False,
}
_AXIS_NAMES = {
    "iterations": "iterations",
    "rounds": "rounds, vector and scalar",
    "volume": "communication volume",
    "gradients": "gradients on each node",
    "seconds": "seconds",
}
_SWEEP_COSTS = ("iterations", "volume", "seconds")
_ERROR_AXIS_NAMES = {
    ERROR: "relative error",
    CONSENSUS: "consensus error (no reference)",
    CHANGE: "relative change of x (no reference)",
}
_PART_COLORS = dict(zip(TIME_PARTS, ("#0072b2", "#e69f00", "#f5dca6", "#999999"), strict=True))
_SWEEP_AXIS_NAMES = {
    "kappa_f": r"condition number $\kappa_f$",
    "kappa_g": r"graph condition number $\kappa_g$",
}
# The error axis ends at this multiple of the initial error (or of 1, if that is larger), so that a diverging
# run does not flatten the other curves.
_MAX_ERROR_GROWTH = 1e4
_MAX_LABEL_LENGTH = 40
_PANEL_INCHES_HIGH = {1: 3.0, 2: 2.4, 3: 2.1}  # By the number of panels in a row.
_LONG_WORD_LETTERS = 12
_BAND_OPACITY = 0.18


def look() -> AbstractContextManager[None]:
    """Return a context with the report's matplotlib settings. Make and encode figures inside it."""
    return matplotlib.rc_context(_RC_PARAMS)


def save(figure: Figure, stem: Path, dpi: int) -> bytes:
    """Write the figure to STEM.png and STEM.pdf, and return the PNG data."""
    encoded = {kind: encode(figure, kind, dpi) for kind in ("png", "pdf")}
    for kind, data in encoded.items():
        with atomically(Path(f"{stem}.{kind}"), "wb", shared=True) as file:
            file.write(data)
    return encoded["png"]


def _escaped(text: str, longest: int = _MAX_LABEL_LENGTH) -> str:
    """Shorten a user's text to fit in a plot, and keep matplotlib from reading it as mathematics."""
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$").replace("κ_g", r"$\kappa_g$")


def _new_figure(
    title: str, panels: int, columns: int, height: float, extra: float
) -> tuple[Figure, list[Axes]]:
    """Make a figure with a grid of panels. Each row is `height` inches high, and `extra` inches are added."""
    rows = math.ceil(panels / columns)
    width = _PAGE_WIDTH_INCHES if columns > 1 else 0.6 * _PAGE_WIDTH_INCHES
    line_length = int(15 * width)
    text = _escaped(title, 300)
    lines = textwrap.wrap(text, line_length)
    if len(lines) > 1:  # Lines of about equal length leave no word alone on the last.
        lines = textwrap.wrap(text, min(line_length, len(text) // len(lines) + _LONG_WORD_LETTERS))
    figure = Figure((width, rows * height + extra + 0.15 * len(lines)), layout="constrained")
    if lines:
        figure.suptitle("\n".join(lines))
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]


def _add_legend(figure: Figure, entries: Mapping[str, Style]) -> None:
    labels = [_escaped(label) for label in entries]
    longest = min(_MAX_LABEL_LENGTH, max(map(len, entries)))
    columns = max(1, min(len(labels), int(figure.get_figwidth() / (0.6 + 0.06 * longest))))
    handles = [Line2D([], [], **dataclasses.asdict(style)) for style in entries.values()]
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.2)
    figure.set_figheight(figure.get_figheight() + 0.17 * math.ceil(len(labels) / columns))


def _axis_name(quantity: str, curves: Sequence[Curve]) -> str:
    caveats = {
        "oversubscribed": any(curve.costs.oversubscribed for curve in curves),
        "emulated links": any(curve.costs.emulated for curve in curves),
    }
    marks = [mark for mark, applies in caveats.items() if applies and quantity == "seconds"]
    name = _AXIS_NAMES[quantity]
    joint = " " if len(marks) == 1 else "\n"  # Two caveats are wider than a panel.
    return f"{name}{joint}({', '.join(marks)})" if marks else name


def _remark(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="right", color="#666666", size=6.5)


def _log_ticks(axis: Any) -> None:
    """Choose a log axis's ticks. On a short range, matplotlib's own labels would overlap."""
    low, high = axis.get_view_interval()
    subs = (1.0,) if high > 100 * low else (1.0, 2.0, 5.0) if high > 4 * low else tuple(np.arange(1.0, 10))
    axis.set_major_locator(LogLocator(subs=subs))
    short = EngFormatter(sep="")
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: short(value) if high >= 1e4 and value >= 1 else f"{value:g}")
    )
    axis.set_minor_formatter(NullFormatter())


def _styles_and_legend(curves: Sequence[Curve]) -> tuple[dict[Curve, Style], dict[str, Style]]:
    """The colour always shows the method. On several graphs, the dashes and markers show the graph."""
    graphs = styles.by_graph(curve.graph for curve in curves)
    if len(graphs) == 1:
        return {c: c.style for c in curves}, {_with_outcome(c): c.style for c in curves}
    # A centralized method runs the same on every graph, so it is drawn only once.
    last = {curve.name: curve for curve in curves}
    drawn, methods, patterns = {}, {}, {}
    for curve in curves:
        if not curve.record.centralized:
            drawn[curve] = dataclasses.replace(graphs[curve.graph], color=curve.style.color)
            methods[curve.name] = Style(curve.style.color, "")
            kappa = curve.record.summary and curve.record.summary.graph.kappa_g
            patterns[f"{curve.graph}, κ_g = {kappa:.3g}"] = graphs[curve.graph]
        elif last[curve.name] is curve:
            drawn[curve] = methods[curve.name] = curve.style
    return drawn, methods | patterns


def _has_content(panel: str, curves: Sequence[Curve]) -> bool:
    if panel == "tradeoff":
        return any(curve.costs.converged and curve.costs.volume for curve in curves)
    # The first release did not count gradients.
    return panel != "gradients" or any(curve.costs.gradients is not None for curve in curves)


def convergence(group: Group, framing: Framing) -> Figure:
    """Plot each run's error against its costs, with one panel for each kind of cost."""
    curve_styles, legend = _styles_and_legend(group.curves)
    title = "" if framing.no_headings else group.title
    panels = [panel for panel in framing.panels if _has_content(panel, group.curves)] or framing.panels[:1]
    if framing.panels == PANELS and len(group.curves) == 1:  # One point shows no trade-off.
        panels = [panel for panel in panels if panel != "tradeoff"]
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    figure, all_axes = _new_figure(title, len(panels), columns, _PANEL_INCHES_HIGH[columns], 0.1)
    logarithmic = any(_needs_log_axis(group.curves, panel) for panel in panels if panel != "tradeoff")
    logarithmic = logarithmic if framing.x_scale == "auto" else framing.x_scale == "log"
    for axes, panel in zip(all_axes, panels, strict=True):
        if panel == "tradeoff":
            _draw_tradeoff(axes, curve_styles)
        else:
            limits = (framing.x_range or {}).get(panel)
            _draw_errors(axes, panel, curve_styles, logarithmic and not (limits and limits[0] == 0), limits)
            if framing.y_scale == "linear":
                axes.set(yscale="linear", ylim=(0, axes.get_ylim()[1] / 2.8))
            axes.set_ylim(framing.y_range or axes.get_ylim())
        axes.grid(True)
    _say_each_thing_once(all_axes, columns)
    if framing.size:
        figure.set_figwidth(framing.size[0])
    _add_legend(figure, legend)
    if framing.size:
        figure.set_figheight(framing.size[1])
    return figure


def _say_each_thing_once(all_axes: Sequence[Axes], columns: int) -> None:
    """Drop an axis label that the panel to the left has too, and a remark that an earlier panel has made."""
    labels = [axes.get_ylabel() for axes in all_axes]
    remarks = [axes.get_title("right") for axes in all_axes]
    for k, axes in enumerate(all_axes):
        if k % columns and labels[k] == labels[k - 1]:
            axes.set_ylabel("")
        if remarks[k] in remarks[:k]:
            _remark(axes, "")


def _with_outcome(curve: Curve) -> str:
    status = curve.costs.status
    return curve.name if status in ("converged", "max_iter") else f"{curve.name} ({status})"


def _error_range(curves: Sequence[Curve]) -> tuple[float, float]:
    """Return the limits of the error axis, which all panels share."""
    errors = {curve: series(curve, "iterations").errors for curve in curves}
    seen = np.concatenate([y[np.isfinite(y)] for y in errors.values()])
    if not len(seen):
        return 1e-10, 1.0
    converged = [np.nanmax(y, initial=0) for curve, y in errors.items() if curve.costs.converged]
    starts = [y[0] for y in errors.values() if np.isfinite(y[0])]
    top = max(min(seen.max(), max([_MAX_ERROR_GROWTH * max([1.0, *starts]), *converged])), 1e-18)
    # A last step far past the tolerance would leave the foot of the frame empty.
    floor = max(min(curve.costs.tol or 0.0 for curve in curves) / 3, 1e-18)
    return min(max(seen.min(), floor), top / 10) / 3, top * 3


def _needs_log_axis(curves: Sequence[Curve], panel: str) -> bool:
    """Whether the decentralized runs' costs differ so much that a linear axis would hide the fastest run."""
    compared = [c for c in curves if c.costs.status != "diverged" and not c.record.centralized]
    ends = [end for curve in compared if (end := series(curve, panel).costs[-1]) > 0]
    return bool(ends) and max(ends) > 50 * min(ends)


def _draw_errors(
    axes: Axes, panel: str, curve_styles: Mapping[Curve, Style], logarithmic: bool, limits: Any
) -> None:
    curves = list(curve_styles)
    drawn = {c: series(c, panel) for c in curves if not (panel == "volume" and c.record.centralized)}
    drawn = {curve: points for curve, points in drawn.items() if np.isfinite(points.costs[-1])}
    axes.set(yscale="log", ylim=_error_range(curves))
    axes.yaxis.set_minor_locator(NullLocator())
    for k, (curve, (x, y, band)) in enumerate(drawn.items()):
        marks = (0.03 + 0.15 * k / len(drawn), 0.2) if len(x) > 10 and y[-1] < OFF_THE_CHART / 2 else None
        axes.plot(x, y, markevery=marks, **dataclasses.asdict(curve_styles[curve]))
        if band:
            axes.fill_between(*band, color=curve_styles[curve].color, alpha=_BAND_OPACITY, linewidth=0)
    moved = {curve: band[0] if band else x for curve, (x, _, band) in drawn.items() if x[-1] > 0}
    ends = [x[-1] for curve, x in moved.items() if curve.costs.status != "diverged"]
    diverged = [x[x > 0][0] for curve, x in moved.items() if curve.costs.status == "diverged"]
    axes.set_xlabel(_axis_name(panel, curves))
    axes.set_ylabel(_ERROR_AXIS_NAMES[curves[0].record.gauge])
    if ends and logarithmic:
        axes.set_xscale("log", nonpositive="mask")
        left = min([min(ends) / 10, *diverged])  # A run that blows up at once must still be in view.
        axes.set_xlim(
            limits or (max(left, 1.0 if panel in ("iterations", "rounds") else 0.0), 1.2 * max(ends))
        )
        _log_ticks(axes.xaxis)
    else:
        # The flat tail of a stalled run is not worth squeezing the others for.
        progressing = [x[-1] for c, x in moved.items() if c.costs.outcome not in ("stalled", "diverged")]
        right = max((x[-1] for x in moved.values()), default=1)
        axes.set_xlim(limits or (0, 1.03 * min(right, 2 * max(progressing, default=right))))
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=panel != "seconds"))
        if panel == "volume":
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    if len(drawn) < len(curves):
        _remark(
            axes, "centralized runs have no volume" if panel == "volume" else "some runs did not count these"
        )
    elif any(points.band for points in drawn.values()):
        _remark(axes, "medians, with bands from least to most")


def _draw_tradeoff(axes: Axes, curve_styles: Mapping[Curve, Style]) -> None:
    """Plot each converged run's seconds against its communication volume."""
    finished = [curve for curve in curve_styles if curve.costs.converged and curve.costs.seconds]
    placed = [curve for curve in finished if curve.costs.volume]
    axes.set_xlabel("volume to the tolerance")
    axes.set_ylabel(_axis_name("seconds", list(curve_styles)))
    if not placed:
        _remark(axes, "no run over the graph converged")
        return
    for curve in finished:
        style = curve_styles[curve]
        volume, seconds = curve.costs.volume, curve.costs.seconds or 0.0
        if volume:
            axes.plot(volume, seconds, color=style.color, marker=style.marker, ms=7, mec="white", mew=0.4)
        elif curve.costs.centralized:
            axes.axhline(seconds, color=style.color, linestyle=style.linestyle, linewidth=1)
    axes.set(xscale="log", yscale="log")
    for limit, axis, values in (
        (axes.set_xlim, axes.xaxis, [curve.costs.volume or 0.0 for curve in placed]),
        (axes.set_ylim, axes.yaxis, [curve.costs.seconds or 0.0 for curve in finished]),
    ):
        margin = max(1.5, 2.4 * math.sqrt(min(values) / max(values)))  # Room for two ticks.
        limit(min(values) / margin, max(values) * margin)
        _log_ticks(axis)
    if len({curve.costs.tol for curve in finished}) > 1:
        _remark(axes, "the tolerances differ")
    elif len(finished) < len(curve_styles):
        _remark(axes, "only the runs that converged")


def sweep(runs: ParameterSweep, heading: bool = True) -> Figure:
    """Plot the costs of reaching the tolerance against the condition number that varies."""
    curves = [curve for _, curve in runs.points]
    legend = {curve.name: curve.style for curve in curves}
    title = f"{runs.title}: the cost of reaching an error of {curves[0].costs.tol:g}"
    figure, all_axes = _new_figure(title if heading else "", 3, 3, 2.3, 0.1)
    for axes, quantity in zip(all_axes, _SWEEP_COSTS, strict=True):
        for name, style in legend.items():
            points = [(x, c.costs) for x, c in runs.points if c.name == name and c.costs.status != "diverged"]
            points.sort(key=lambda point: point[0])
            x, y = [x for x, _ in points], np.array([getattr(s, quantity) or np.nan for _, s in points])
            reached = np.array([costs.converged for _, costs in points], dtype=bool)
            axes.plot(x, np.where(reached, y, np.nan), **dataclasses.asdict(style))
            short = np.where(reached, np.nan, y)
            axes.plot(x, short, color=style.color, marker=style.marker, linestyle="", markerfacecolor="none")
        axes.set(xscale="log", xlabel=_SWEEP_AXIS_NAMES[runs.quantity], ylabel=_axis_name(quantity, curves))
        if any(getattr(curve.costs, quantity) for curve in curves if curve.costs.status != "diverged"):
            axes.set_yscale("log")
            _log_ticks(axes.yaxis)
        _log_ticks(axes.xaxis)
        axes.grid(True)
    if any(curve.costs.status not in ("converged", "diverged") for curve in curves):
        _remark(all_axes[0], "hollow: not converged")
    _add_legend(figure, legend)
    return figure


def breakdown(group: Group, heading: bool = True) -> Figure | None:
    """Plot where each run's time went: the mean over ranks on the left, and every rank on the right."""
    timed = {c: c.record.summary for c in group.curves if c.record.summary and c.record.summary.seconds.solve}
    curves = list(timed)
    if not curves:
        return None
    if heading and any(curve.other_seeds for curve in curves):
        group = dataclasses.replace(group, title=f"{group.title}; the first seed's runs")
    height = min(0.42 * len(curves), max(6.0, 0.2 * len(curves)))
    figure, (whole, ranked) = _new_figure(group.title if heading else "", 2, 2, height, 0.95)
    for row, summary in enumerate(timed.values()):
        times = np.array([[getattr(rank.seconds, part) for part in TIME_PARTS] for rank in summary.ranks])
        mean = [getattr(summary.seconds, part) for part in TIME_PARTS]
        whole.barh(row, mean, 0.6, np.cumsum(mean) - mean, color=list(_PART_COLORS.values()))
        whole.annotate(f"{sum(mean):.3g}", (sum(mean), row), (3, 0), textcoords="offset points", va="center")
        shares = 100 * np.cumsum(times, axis=1) / np.maximum(times.sum(axis=1, keepdims=True), 1e-300)
        edges = row + np.linspace(-0.42, 0.42, len(times) + 1)
        # There may be thousands of ranks, so each part is one outline rather than a bar for each rank. The
        # outlines are cumulative, and the longest is drawn first.
        for part, ends in reversed(list(zip(TIME_PARTS, shares.T, strict=True))):
            ranked.stairs(ends, edges, orientation="horizontal", fill=True, color=_PART_COLORS[part], lw=0)
    whole.set_yticks(range(len(curves)), [_escaped(curve.costs.label) for curve in curves])
    whole.set(xlabel=f"{_axis_name('seconds', curves)}, mean over ranks", ylim=(len(curves) - 0.5, -0.5))
    whole.set_xlim(0, 1.15 * max(summary.seconds.solve for summary in timed.values()))
    whole.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ranked.set(xlabel="% of each rank's time, rank 0 on top", xlim=(0, 100), ylim=whole.get_ylim(), yticks=[])
    handles = [Patch(color=color, label=part) for part, color in _PART_COLORS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), handlelength=1.5)
    return figure
