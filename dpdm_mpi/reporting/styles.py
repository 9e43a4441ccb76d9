"""The colours, markers and dashes of curves.

A method has the same style in every figure, and the styles also differ in black and white.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from dpdm_mpi.reporting.grouping import Curve


@dataclass(frozen=True)
class Style:
    color: str
    marker: str
    linestyle: Any = "-"


# Solid for DPDM and our own, dashed for first-order methods, dash-dotted for other baselines.
_METHOD_STYLES = {
    "dpdm": Style("#0072b2", "o"),
    "gdpdm": Style("#56b4e9", "s"),
    "gdpdm+": Style("#009e73", "D"),
    "dpdm-edge": Style("#d55e00", "P"),
    "tree-newton": Style("#e7298a", "s"),
    "gt": Style("#e69f00", "v", "--"),
    "extra": Style("#cc79a7", "^", "--"),
    "nids": Style("#999933", "<", "--"),
    "esom": Style("#882255", "X", "-."),
    "nt": Style("#777777", "p", "-."),
    "dbfgs": Style("#8c564b", "h", "-."),
    "pdqn": Style("#44aa99", "d", "-."),
    "dr-lm-dfp": Style("#aa4499", ">", "-."),
    "d-lm-bfgs": Style("#225522", "H", "-."),
    "admm": Style("#cc3311", "8", "-."),
    "sonata": Style("#6699cc", "X", "-."),
    "opapc": Style("#997700", ">", "--"),
    "central-lbfgs": Style("#000000", "*", ":"),
    "central-newton": Style("#004488", "d", ":"),
}
_SPARE_COLORS = ("#332288", "#ee3377", "#117733", "#b8860b", "#33bbbb", "#661100", "#9467bd", "#555555")
_SPARE_MARKERS = "^vXph<>d8"
_GRAPH_COLORS = ("#332288", "#0077bb", "#009988", "#999933", "#ee7733", "#cc3311", "#aa4499", "#555555")
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def by_name(curves: Sequence[Curve]) -> dict[str, Style]:
    return by_label((curve.name, curve.costs.method) for curve in curves)


def by_label(entries: Iterable[tuple[str, str | None]]) -> dict[str, Style]:
    """Return a style for each (label, method).

    A method's first label gets the method's own style. Further labels keep its dashes, with another colour
    and marker.
    """
    styles: dict[str, Style] = {}
    spare = zip(cycle(_SPARE_COLORS), cycle(_SPARE_MARKERS))
    for label, method in entries:
        if label not in styles:
            own = _METHOD_STYLES.get(method or "")
            if own is None or own in styles.values():
                own = Style(*next(spare), own.linestyle if own else "-")
            styles[label] = own
    return styles


def by_curve(curves: Sequence[Curve]) -> tuple[dict[Curve, Style], dict[str, Style]]:
    """Return each curve's style, and the legend.

    If the curves are on several graphs, the colour shows the graph and the dashes show the method.
    """
    named = by_name(curves)
    colors = dict(zip(dict.fromkeys(curve.graph for curve in curves), cycle(_GRAPH_COLORS)))
    if len(colors) == 1:
        return {curve: named[curve.name] for curve in curves}, named
    legend = {
        name: Style("#000000", style.marker, dashes)
        for (name, style), dashes in zip(named.items(), cycle(_DASHES))
    }
    styles = {c: Style(colors[c.graph], legend[c.name].marker, legend[c.name].linestyle) for c in curves}
    for curve in curves:
        if curve.record.centralized:  # It makes no use of the graph.
            styles[curve] = legend[curve.name]
        kappa = curve.record.summary and curve.record.summary.graph.kappa_g
        legend[f"{curve.graph}, κ_g = {kappa:.3g}"] = Style(colors[curve.graph], "")
    return styles, legend
