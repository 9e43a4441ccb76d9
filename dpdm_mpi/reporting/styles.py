"""The colours, markers and dashes of curves.

A method has the same style in every figure, and the styles also differ in black and white.
"""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import Any


@dataclass(frozen=True)
class Style:
    color: str
    marker: str
    linestyle: Any = "-"


PLAIN = Style("#000000", "")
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
    "admm": Style("#5e3c99", "8", "-."),
    "sonata": Style("#6699cc", "X", "-."),
    "opapc": Style("#997700", ">", "--"),
    "central-lbfgs": Style("#000000", "*", ":"),
    "central-newton": Style("#004488", "d", ":"),
}
_SPARE_COLORS = ("#332288", "#ee3377", "#117733", "#b8860b", "#33bbbb", "#661100", "#9467bd", "#555555")
_SPARE_MARKERS = "^vXph<>d8"
_GRAPH_MARKERS = "os^DvXP*"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def by_label(entries: Iterable[tuple[str, str | None]]) -> dict[str, Style]:
    """Return a style for each (label, method).

    A method's own style goes to the label that is its name, or else to its first label. Further labels keep
    its dashes, with another colour and marker.
    """
    styles: dict[str, Style] = {}
    for label, method in sorted(entries, key=lambda entry: entry[0] != entry[1]):
        if label not in styles:
            own = _METHOD_STYLES.get(method or "")
            if own is None or own in styles.values():
                own = _spare(label, own.linestyle if own else "-", styles)
            styles[label] = own
    return styles


def _spare(label: str, linestyle: Any, taken: Mapping[str, Style]) -> Style:
    """The label's text picks the colour, so other reports give it the same one unless that is taken."""
    count = len(_SPARE_COLORS)
    first = zlib.crc32(label.encode(errors="replace")) % count
    colors = [style.color for style in taken.values()]
    k = min(((first + step) % count for step in range(count)), key=lambda k: colors.count(_SPARE_COLORS[k]))
    marker = _SPARE_MARKERS[(k + colors.count(_SPARE_COLORS[k])) % len(_SPARE_MARKERS)]
    return Style(_SPARE_COLORS[k], marker, linestyle)


def by_graph(graphs: Iterable[str]) -> dict[str, Style]:
    """Return black styles whose dashes and markers tell graphs apart, which leaves colours to the methods."""
    patterns = zip(dict.fromkeys(graphs), cycle(_GRAPH_MARKERS), cycle(_DASHES))
    return {graph: Style("#000000", marker, dashes) for graph, marker, dashes in patterns}
