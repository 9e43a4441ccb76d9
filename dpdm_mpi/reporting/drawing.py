"""Lays out a graph in the plane, and draws it for `dpdm topology --draw`."""

import io
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dpdm_mpi.arrays import Matrix
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.topology import Topology

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf")
_MAX_LABELLED_NODES = 100
_MAX_RIMMED_NODES = 1000  # A rim would hide the tiny nodes of a larger graph.
_MAX_SPRING_LAYOUT_NODES = 300  # Each step of that layout takes time in proportion to N².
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
    name = topology.name if len(topology.name) <= 60 else f"...{topology.name[-57:]}"
    weights = topology.edge_weights
    facts = (
        f"N = {topology.size}, edges {len(weights)}, diameter {topology.diameter}, κ_g = {topology.kappa:.4g}"
    )
    shares = weights / weights.max(initial=0)
    widths = min(2.5, 25 / math.sqrt(len(weights) or 1)) * (0.15 + 0.85 * shares)
    figure = graph_figure(topology, layout(topology), f"{name}\n{facts}", linewidths=widths, colors="#7b8794")
    return encode(figure, kind, dpi=150)


def graph_figure(topology: Topology, points: Matrix, title: str, **edge_style: Any) -> "Figure":
    """Draw the nodes at these points, and the edges as the axes' first collection, in matplotlib's style."""
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.add_subplot(aspect="equal", xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
    axes.set_axis_off()
    axes.set_title(title, parse_math=False)
    axes.add_collection(LineCollection(list(points[topology.edges]), **edge_style))
    diameter = min(26, 150 / math.sqrt(topology.size))
    rim = "white" if topology.size <= _MAX_RIMMED_NODES else "none"
    axes.scatter(points[:, 0], points[:, 1], s=diameter**2, color="#1f5f99", edgecolors=rim, zorder=2.5)
    if topology.size <= _MAX_LABELLED_NODES:
        _label_nodes(axes, topology, points, diameter)
    return figure


def encode(figure: "Figure", kind: str, dpi: int) -> bytes:
    """Return the figure in a file format. With a fixed salt and no date, it always gives the same bytes."""
    from matplotlib import rc_context

    data, no_date = io.BytesIO(), {"CreationDate" if kind == "pdf" else "Date": None}
    with rc_context({"svg.hashsalt": "dpdm"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(data, format=kind, dpi=dpi, metadata=no_date)
    figure.set_layout_engine("none")  # Layout is half of the work, and the next format can reuse it.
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
    circle = np.array(list(nx.circular_layout(range(n)).values()), np.float64)
    # In a dense graph all distances are alike, and a circle keeps edges from passing through nodes.
    if n <= 3 or len(topology.edges) > n * (n - 1) / 4:
        return circle
    if n > _MAX_SPRING_LAYOUT_NODES and topology.diameter <= 2 * math.log2(n):  # As short as a binary tree.
        return _shell_layout(topology)
    points = _mds_layout(topology)
    if n <= _MAX_SPRING_LAYOUT_NODES:
        # Started from a circle, the spring layout can leave a grid twisted. So it starts from the MDS layout,
        # with a small circle added to separate nodes that coincide there.
        G = nx.from_scipy_sparse_array(topology.adjacency())
        places = nx.kamada_kawai_layout(G, pos=dict(enumerate(points + 0.05 * circle)))
        points = np.array([places[rank] for rank in range(n)], np.float64)
    return _aligned_with_axes(points, topology.edges)


def _mds_layout(topology: Topology) -> Matrix:
    """Place the nodes by multidimensional scaling (MDS) of their distances from a few far-apart pivots."""
    nearest = np.array(topology.levels)  # Each node's distance from the nearest pivot so far.
    rows = []
    for _ in range(_MDS_PIVOTS):
        rows.append(topology.distances(nearest.argmax()))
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
