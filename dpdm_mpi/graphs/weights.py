"""The mixing matrix W: two rules that make it from a graph, and the checks of a user's own matrix.

W is stored as one weight w_ij for each edge. The diagonal is whatever makes each row sum to 1.
"""

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import spell
from dpdm_mpi.graphs.graph import Graph
from dpdm_mpi.graphs.io.labels import canonical
from dpdm_mpi.graphs.io.matrix import Square, first_entry
from dpdm_mpi.textio import counted, some

# The error allowed in W's symmetry and row sums. It accepts float32 and the six digits of %g, but not 0.333.
TOLERANCE = 1e-5
_ROUNDING_ERROR = 1e-12


def metropolis(graph: Graph) -> Vector:
    """Return w_ij = 1/(1 + max(deg i, deg j)) for each edge."""
    return 1.0 / (1 + graph.degrees[graph.edges].max(axis=1))


def laplacian(graph: Graph) -> Vector:
    """Return the weights of W = I − L/(1 + largest degree), where L is the graph's Laplacian.

    Without the 1, W would have the eigenvalue −1 on a ring of even length.
    """
    return np.full(len(graph.edges), 1.0 / (1 + graph.degrees.max()))


RULES = {"metropolis": metropolis, "laplacian": laplacian}


def apply_matrix(graph: Graph, square: Square) -> tuple[Graph, Vector]:
    """Check a user's W. Return the graph without its edges of weight 0, and the other edges' weights."""
    square = _in_rank_order(graph, square)
    _check(graph, square)
    W = square.values
    i, j = graph.edges.T
    weights = np.asarray((W + W.T)[i, j]).ravel() / 2 if len(i) else np.zeros(0)
    used = weights > _ROUNDING_ERROR
    notes = [*graph.notes, *square.notes]
    if not used.all():
        notes.append(f"dropped {counted(int((~used).sum()), 'edge')} of weight 0")
    if (error := max(abs(W - W.T).max(), abs(W.sum(axis=1) - 1).max())) > _ROUNDING_ERROR:
        repair = "made them symmetric with rows that sum to 1"
        notes.append(f"the weights were off by up to {error:.1e}; {repair}")
    edges, weights = graph.edges[used], weights[used]
    # w_ii is 1 minus the rest of its row. Entries that the user rounded up must not make it negative.
    largest_row_sum = np.bincount(edges.ravel(), np.repeat(weights, 2), minlength=1).max()
    if largest_row_sum > 1 + _ROUNDING_ERROR:
        weights /= largest_row_sum
    kept = Graph(graph.size, edges, graph.labels, tuple(notes))
    if cut_off := kept.unreachable():
        raise square.fault(
            f"the zero weights disconnect the graph: they cut off {some(graph.named(cut_off))}"
        )
    return kept, weights


def _in_rank_order(graph: Graph, square: Square) -> Square:
    """Reorder a matrix that names its rows and columns, so that row k belongs to rank k."""
    n = square.size
    if n != graph.size:
        raise square.fault(f"the matrix is {n} by {n}, but the graph has {counted(graph.size, 'node')}")
    if not square.labels:
        return square
    for names in (list(graph.names), list(map(canonical, graph.names))):
        if set(names) == set(square.labels):
            return square.ordered(names)
    if square.labels == tuple(map(str, range(n))):  # These are ranks, or pandas's default labels.
        return square
    known = set(graph.names)
    strangers = some([label for label in square.labels if label not in known])
    raise square.fault(f"names {strangers}, but the graph's nodes are {some(graph.names)}")


def _check(graph: Graph, square: Square) -> None:
    from scipy.sparse import identity

    W = square.values
    if bad := first_entry(W < -_ROUNDING_ERROR):
        i, j = bad
        raise square.fault(f"{square.entry(i, j)}, but weights cannot be negative", i)
    if bad := first_entry(abs(W - W.T) > TOLERANCE):
        i, j = bad
        raise square.fault(f"W must be symmetric, but {square.entry(i, j)} and {square.entry(j, i)}", i)
    sums = np.asarray(W.sum(axis=1)).ravel()
    if len(rows := np.flatnonzero(abs(sums - 1) > TOLERANCE)):
        i = rows[0]
        hint = "; write more digits, or fractions such as 1/3" if abs(sums[i] - 1) < 0.05 else ""
        raise square.fault(f"the row of node {graph.names[i]} sums to {sums[i]:.8g}, not 1{hint}", i)
    if bad := first_entry((W > _ROUNDING_ERROR) > (graph.adjacency() + identity(graph.size))):
        i, j = bad
        pair = f"{graph.names[i]} and {graph.names[j]}"
        own = f"; to use the matrix's own graph, give the same file as {spell('topology')}"
        fix = own if square.lines else ""
        raise square.fault(f"{square.entry(i, j)}, but the graph has no edge between {pair}{fix}", i)
