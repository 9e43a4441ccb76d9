"""Draws a run's graph, with the time that its messages take on each link and its critical path."""

import math
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from dpdm_mpi.emulation.link import Link
from dpdm_mpi.reporting.drawing import graph_figure, layout
from dpdm_mpi.studies.critical_path import CriticalPath

_MAX_LABELLED_EDGES = 40
_SLOWEST_LINK_STYLE: dict[str, Any] = {"color": "#d55e00", "linewidth": 8, "alpha": 0.55}
_SLOWEST_BRANCH_STYLE: dict[str, Any] = {
    "color": "#222222",
    "gapcolor": "white",
    "linewidth": 1.2,
    "linestyle": (0, (2, 2)),
}


def _link_label(link: Link) -> str:
    label = EngFormatter("s")(float(f"{link.latency:.2g}"))
    if link.bandwidth < math.inf:
        label += "\n" + EngFormatter("bit/s")(float(f"{8 * link.bandwidth:.2g}"))
    return label


def link_map(path: CriticalPath, title: str) -> Figure:
    graph, points = path.graph, layout(path.graph)
    shading = {"array": path.edge_seconds, "cmap": "cividis_r", "clim": (0, None)}
    figure = graph_figure(graph, points, title, linewidths=3, **shading)
    (axes,) = figure.axes
    ends = points[graph.edges]
    legend = {}
    if path.edge is not None:
        axes.add_line(Line2D(*ends[path.edge].T, zorder=0, **_SLOWEST_LINK_STYLE))
        legend["sets the pace of the method's rounds"] = Line2D([], [], **_SLOWEST_LINK_STYLE)
    if path.edge_seconds.any():
        figure.colorbar(
            axes.collections[0], shrink=0.7, label="seconds that the method's messages take on the link"
        )
    (branch,) = axes.plot(*points[path.branch].T, **_SLOWEST_BRANCH_STYLE)
    legend["the slowest way to rank 0, for set-up and stopping"] = branch
    if len(ends) <= _MAX_LABELLED_EDGES:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
        for (x, y), link in zip(ends.mean(axis=1), path.links, strict=True):
            axes.text(x, y, _link_label(link), size=6.5, ha="center", va="center", bbox=box, zorder=4)
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=2)
    return figure
