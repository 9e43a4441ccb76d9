"""Lays out a graph in the plane, and draws it for `dpdm topology --draw`."""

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
_MAX_LABELLED_NODES = 100
# On larger graphs networkx's layouts take time in proportion to N², or stall in an eigensolver.
_MAX_NETWORKX_LAYOUT_NODES = 1000
_MDS_PIVOTS = 50  # The number of nodes whose distances `_mds_layout` uses.


def require_matplotlib(what_needs: str) -> None:
    """Raise InputError if matplotlib cannot be imported. The message begins with `what_needs`."""
    try:
        import matplotlib.collections  # noqa: F401
    except ImportError:
        raise InputError(f"{what_needs} matplotlib: pip install 'dpdm-mpi[plot]'") from None


def draw(topology: Topology, path: Path) -> bytes:
    """Return a picture in the format of the path's extension. An edge's width shows its mixing weight."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"cannot draw to {path}: end the name in .png, .svg or .pdf")
    require_matplotlib("drawing needs")
    from matplotlib import rc_context
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    n, weights = topology.size, topology.edge_weights
    points = layout(topology)
    figure = Figure(figsize=(7, 7), dpi=150, layout="constrained")
    axes = figure.add_subplot(aspect="equal", xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
    axes.set_axis_off()
    if len(weights):
        widths = min(2.5, 25 / math.sqrt(len(weights))) * (0.15 + 0.85 * weights / weights.max())
        axes.add_collection(LineCollection(list(points[topology.edges]), linewidths=widths, colors="#7b8794"))
    diameter = min(26, 150 / math.sqrt(n))
    # A rim would hide the tiny nodes of a large graph.
    rim = "white" if n <= _MAX_NETWORKX_LAYOUT_NODES else "none"
    axes.scatter(points[:, 0], points[:, 1], s=diameter**2, color="#1f5f99", edgecolors=rim, zorder=2)
    if n <= _MAX_LABELLED_NODES:
        _label_nodes(axes, topology, points, diameter)
    name = topology.name if len(topology.name) <= 60 else f"...{topology.name[-57:]}"
    facts = f"N = {n}, edges {len(weights)}, diameter {topology.diameter}, κ_g = {topology.kappa:.4g}"
    axes.set_title(f"{name}\n{facts}", parse_math=False)
    data = io.BytesIO()
    # With a fixed salt and no date, the same graph always gives the same bytes.
    with rc_context({"svg.hashsalt": "dpdm"}), without_glyph_warnings():
        figure.savefig(data, format=kind, metadata={"CreationDate" if kind == "pdf" else "Date": None})
    return data.getvalue()


def _label_nodes(axes: Any, topology: Topology, points: Matrix, diameter: float) -> None:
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
    """Whether the font has every letter of the text. A missing letter would be drawn as a box."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    return all(font.get_char_index(ord(letter)) for letter in text)


@contextmanager
def without_glyph_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _aligned_with_axes(points: Matrix, edges: np.ndarray) -> Matrix:
    """Rotate a layout so that its edges are as nearly horizontal or vertical as possible, as in a grid."""
    z = points @ [1, 1j]
    along = z[edges[:, 0]] - z[edges[:, 1]]
    z = z * np.exp(-1j * np.angle(np.sum(along**4 / (abs(along) ** 4 + 1e-300))) / 4)
    z = z * 1j if np.ptp(z.imag) > 1.01 * np.ptp(z.real) else z
    turned = np.column_stack([z.real, z.imag])
    return turned / abs(turned).max()


def layout(topology: Topology) -> Matrix:
    """Return the nodes' positions, of shape (N, 2), with coordinates between −1 and 1."""
    import networkx as nx

    n = topology.size
    if n > _MAX_NETWORKX_LAYOUT_NODES:
        if topology.diameter > 40:
            return _aligned_with_axes(_mds_layout(topology), topology.edges)
        return _shell_layout(topology)
    G = nx.empty_graph(n)
    G.add_edges_from(topology.edges.tolist())
    # In a dense graph all distances are alike, and a circle keeps edges from passing through nodes.
    if n <= 3 or len(topology.edges) > n * (n - 1) / 4:
        return np.array(list(nx.circular_layout(G).values()), np.float64)
    if n <= 300:
        # Started from a circle, the spring layout can leave a grid twisted. So it starts from the MDS layout,
        # with a small circle added to separate nodes that coincide there.
        start = _mds_layout(topology) + 0.05 * np.array(list(nx.circular_layout(G).values()))
        places = nx.kamada_kawai_layout(G, pos=dict(enumerate(start)))
    elif topology.diameter > 15:
        places = nx.spectral_layout(G)
    else:
        places = nx.spring_layout(G, seed=0)
    return _aligned_with_axes(np.array([places[rank] for rank in range(n)], np.float64), topology.edges)


def _mds_layout(topology: Topology) -> Matrix:
    """Place the nodes by multidimensional scaling (MDS) of their distances from a few far-apart pivots."""
    adjacency = topology.adjacency()
    nearest = np.array(topology.levels)  # Each node's distance from the nearest pivot so far.
    rows = []
    for _ in range(_MDS_PIVOTS):
        rows.append(distances(adjacency, nearest.argmax()))
        nearest = np.minimum(nearest, rows[-1])
    squares = np.square(rows, dtype=np.float64).T
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes, lengths, _ = np.linalg.svd(squares, full_matrices=False)
    points = axes[:, :2] * np.sqrt(lengths[:2])
    return points / abs(points).max()


def _shell_layout(topology: Topology) -> Matrix:
    """Place the nodes on one circle for each distance from rank 0.

    This suits graphs of small diameter, whose nodes MDS would put on top of each other.
    """
    levels = np.array(topology.levels)
    turns = np.zeros(topology.size)
    for level, count in enumerate(np.bincount(levels)):
        turns[levels == level] = np.arange(count) / count
    places = levels / levels.max() * np.exp(2j * np.pi * turns)
    return np.column_stack([places.real, places.imag])
