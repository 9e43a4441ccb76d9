"""The figure of a cross-validation: the coefficients and the held-out loss, against the penalty."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.job.session import Listener
from dpdm_mpi.results.cv_files import Curves, best_row
from dpdm_mpi.results.folder import CV_FIGURE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMED_COEFFICIENTS = 8  # The others are grey.
_LONGEST_NAME = 30
_INCHES = (7.0, 2.9)  # As wide as the report's other figures.
_DPI = 200
_AXIS_NAMES = {"l1": "L1 penalty", "reg": "L2 penalty"}


def draw_into(folder: Path, curves: Curves, listener: Listener) -> None:
    """Save the figure in the run's folder if matplotlib is installed. The results do not depend on it."""
    if not find_spec("matplotlib"):
        listener.on_note("note", "for a figure, pip install 'dpdm-mpi[plot]' and run dpdm report")
        return
    try:
        from dpdm_mpi.reporting import plots

        with plots.look():
            plots.save(cv_figure(curves), folder / CV_FIGURE, _DPI)
    except (ImportError, OSError) as error:
        listener.on_warning(f"cannot draw the figure: {error}")
    else:
        listener.on_note("figure", f"{folder / CV_FIGURE}.png, and .pdf")


def cv_figure(curves: Curves) -> "Figure":
    """A grid is drawn against its longer list, and its coefficients at the best value of the other list."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    table, best = curves.table, best_row(curves.table) or 0
    along, across = sorted(("l1", "reg"), key=lambda name: (-len(set(table[name])), not table[name].any()))
    figure = Figure(_INCHES, layout="constrained")
    left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    levels = np.unique(table[across])
    for level, color in zip(levels, colormaps["viridis"](np.linspace(0.2, 0.9, len(levels))), strict=True):
        rows = np.flatnonzero(table[across] == level)
        rows = rows[np.argsort(table[along][rows])]
        penalties, losses, errors = (table[name][rows] for name in (along, "loss", "loss_se"))
        right.plot(penalties, losses, ".-", color=color, label=f"{across} {level:g}")
        if best in rows:
            right.errorbar(penalties, losses, errors, fmt="none", color=color, linewidth=0.7)
            _draw_coefficients(left, penalties, curves.coefficients[rows], curves.names)
    if len(levels) > 1:
        right.legend(fontsize=6, handlelength=1.5)
    right.set_title(f"best: l1 {table['l1'][best]:g}, reg {table['reg'][best]:g}", loc="left")
    right.set_ylabel("mean held-out loss ± standard error")
    left.set_ylabel("coefficient, fitted to all rows")
    for axes in (left, right):
        _set_penalty_axis(axes, table[along], _AXIS_NAMES[along])
        axes.axvline(table[along][best], color="#555555", linestyle=":", linewidth=0.8)
    return figure


def _draw_coefficients(axes: "Axes", penalties: Vector, path: np.ndarray, names: list[str]) -> None:
    """The columns of `path` come in order of size."""
    marker = "." if len(penalties) == 1 else ""
    axes.plot(penalties, path[:, _NAMED_COEFFICIENTS:], color="#cccccc", linewidth=0.5, marker=marker)
    lines = axes.plot(penalties, path[:, :_NAMED_COEFFICIENTS], marker=marker)
    labels = [name[:_LONGEST_NAME] for name in names[:_NAMED_COEFFICIENTS]]
    legend = axes.legend(lines, labels, fontsize=6, handlelength=1.5, loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set_parse_math(False)


def _set_penalty_axis(axes: "Axes", penalties: Vector, name: str) -> None:
    positive = penalties[penalties > 0]
    if len(positive) == len(penalties):
        axes.set_xscale("log")
    elif len(positive):  # A short linear stretch makes room for 0.
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.5)
    axes.set_xlabel(name)
    axes.grid()
