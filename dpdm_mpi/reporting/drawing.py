"""A picture of a graph."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.graph import distances
from dpdm_mpi.graphs.topology import Topology

_FORMATS = ("png", "svg", "pdf")
_MOST_LABELLED = 100
_MOST_SPRUNG = 1000  # networkx's layouts take time as N², or stall in an eigensolver.
_PIVOTS = 50


def draw(topology: Topology, path: Path) -> bytes:
    """In the format of the path's extension. Nodes show their ranks; an edge is as wide as its weight."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"cannot draw to {path}: end the name in .png, .svg or .pdf")
    try:
        from matplotlib import rc_context
        from matplotlib.collections import LineCollection
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("drawing needs matplotlib: pip install 'dpdm-mpi[plot]'") from None

    n, weights, points = topology.size, topology.edge_weights, layout(topology)
    figure = Figure(figsize=(7, 7), dpi=150, layout="constrained")
    axes = figure.add_subplot(aspect="equal", xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
    axes.set_axis_off()
    if len(weights):
        widths = min(2.5, 25 / math.sqrt(len(weights))) * (0.15 + 0.85 * weights / weights.max())
        axes.add_collection(LineCollection(list(points[topology.edges]), linewidths=widths, colors="#7b8794"))
    diameter = min(26, 150 / math.sqrt(n))
    rim = "white" if n <= _MOST_SPRUNG else "none"  # It would hide the smallest nodes.
    axes.scatter(points[:, 0], points[:, 1], s=diameter**2, color="#1f5f99", edgecolors=rim, zorder=2)
    if n <= _MOST_LABELLED:
        _label(axes, topology, points, diameter)
    name = topology.name if len(topology.name) <= 60 else f"...{topology.name[-57:]}"
    facts = f"N = {n}, edges {len(weights)}, diameter {topology.diameter}, κ_g = {topology.kappa:.4g}"
    axes.set_title(f"{name}\n{facts}", parse_math=False)
    data = io.BytesIO()
    # With that salt and no date, the same graph gives the same bytes.
    with rc_context({"svg.hashsalt": "dpdm"}), without_glyph_warnings():
        figure.savefig(data, format=kind, metadata={"CreationDate" if kind == "pdf" else "Date": None})
    return data.getvalue()


def _label(axes: Any, topology: Topology, points: Matrix, diameter: float) -> None:
    for rank, (x, y) in enumerate(points):
        axes.text(x, y, str(rank), color="white", size=0.45 * diameter, ha="center", va="center_baseline")
        if topology.labels and _has_glyphs(topology.labels[rank]):
            axes.annotate(
                topology.labels[rank],
                (x, y),
                xytext=(0, -0.5 * diameter - 3),
                textcoords="offset points",
                ha="center",
                va="top",
                size=0.38 * diameter,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
                parse_math=False,
            )


def _has_glyphs(text: str) -> bool:
    """A name that the font cannot spell would be a row of boxes. The node still shows its rank."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    return all(font.get_char_index(ord(letter)) for letter in text)


@contextmanager
def without_glyph_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _upright(points: Matrix, edges: np.ndarray) -> Matrix:
    """Turned so that as many edges as may be are level or upright, as a grid's then are."""
    z = points @ [1, 1j]
    along = z[edges[:, 0]] - z[edges[:, 1]]
    z = z * np.exp(-1j * np.angle(np.sum(along**4 / (abs(along) ** 4 + 1e-300))) / 4)
    z = z * 1j if np.ptp(z.imag) > 1.01 * np.ptp(z.real) else z
    turned = np.column_stack([z.real, z.imag])
    return turned / abs(turned).max()


def layout(topology: Topology) -> Matrix:
    """(N, 2), within the square from −1 to 1."""
    import networkx as nx

    n = topology.size
    if n > _MOST_SPRUNG:
        return (
            _upright(_by_distances(topology), topology.edges)
            if topology.diameter > 40
            else _by_levels(topology)
        )
    G = nx.empty_graph(n)
    G.add_edges_from(topology.edges.tolist())
    # In a dense graph all distances are alike, and a circle keeps edges from passing through nodes.
    if n <= 3 or len(topology.edges) > n * (n - 1) / 4:
        return np.array(list(nx.circular_layout(G).values()), np.float64)
    if n <= 300:
        # From a circle alone, the springs can leave a grid twisted. It only parts nodes that are alike.
        start = _by_distances(topology) + 0.05 * np.array(list(nx.circular_layout(G).values()))
        places = nx.kamada_kawai_layout(G, pos=dict(enumerate(start)))
    elif topology.diameter > 15:
        places = nx.spectral_layout(G)
    else:
        places = nx.spring_layout(G, seed=0)
    return _upright(np.array([places[rank] for rank in range(n)], np.float64), topology.edges)


def _by_distances(topology: Topology) -> Matrix:
    """Multidimensional scaling of the distances from a few nodes, each as far as can be from the others."""
    adjacency = topology.adjacency()
    nearest = np.array(topology.levels)  # Each node's distance from the nearest pivot so far.
    rows = []
    for _ in range(_PIVOTS):
        rows.append(distances(adjacency, nearest.argmax()))
        nearest = np.minimum(nearest, rows[-1])
    squares = np.square(rows, dtype=np.float64).T
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes, lengths, _ = np.linalg.svd(squares, full_matrices=False)
    points = axes[:, :2] * np.sqrt(lengths[:2])
    return points / abs(points).max()


def _by_levels(topology: Topology) -> Matrix:
    """A circle for each distance from rank 0. Scaling would stack nodes that are all close."""
    levels, turns = np.array(topology.levels), np.zeros(topology.size)
    for level, count in enumerate(np.bincount(levels)):
        turns[levels == level] = np.arange(count) / count
    places = levels / levels.max() * np.exp(2j * np.pi * turns)
    return np.column_stack([places.real, places.imag])
