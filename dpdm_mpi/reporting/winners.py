"""Draws the map of `dpdm choose`: the quickest method for each latency and bandwidth. Needs matplotlib."""

import textwrap
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import EngFormatter

from dpdm_mpi.reporting import plots, styles
from dpdm_mpi.studies.choose import STEM, Cell, Choice


def _caption(cell: Cell) -> str:
    lines = [textwrap.fill(cell.winner, 20, max_lines=2), f"{cell.predicted:.3g} s"]
    if len(cell.seconds) > 1:
        lines[-1] += f", next ×{list(cell.seconds.values())[1] / cell.predicted:.2f}"
    if cell.measured is not None:
        lines.append(f"measured {cell.measured:.3g} s")
    return "\n".join(lines)


def winners_map(choice: Choice) -> Figure:
    latencies = sorted({cell.link.latency for cell in choice.cells})
    bandwidths = sorted({cell.link.bandwidth for cell in choice.cells})
    styled = styles.by_label((row.label, row.method) for row in choice.entrants)
    size = max(7.0, 1 + 1.2 * len(latencies)), 1.3 + 0.6 * len(bandwidths)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot(xlim=(-0.5, len(latencies) - 0.5), ylim=(-0.5, len(bandwidths) - 0.5))
    for cell in choice.cells:
        x, y = latencies.index(cell.link.latency), bandwidths.index(cell.link.bandwidth)
        color = styled[cell.winner].color, 0.3
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, facecolor=color, edgecolor="white"))
        axes.text(x, y, _caption(cell), ha="center", va="center", size=7, parse_math=False)
    axes.set_xticks(range(len(latencies)), [EngFormatter("s")(value) for value in latencies])
    axes.set_yticks(range(len(bandwidths)), [EngFormatter("bit/s")(8 * value) for value in bandwidths])
    axes.set(xlabel="latency of a link", ylabel="bandwidth of a link")
    heading = f"The quickest method, and its whole job's predicted time\n{textwrap.fill(choice.title, 110)}"
    axes.set_title(heading, parse_math=False)
    return figure


def write_map(choice: Choice, folder: Path) -> None:
    with plots.look():
        plots.save(winners_map(choice), folder / STEM, dpi=200)
