"""The diameter of a connected graph, in time and memory proportional to its number of edges.

A node's eccentricity is its greatest distance from any other node, and the diameter is the greatest
eccentricity. Searches from a few nodes bound all eccentricities by the triangle inequality. Nodes whose upper
bound is no more than the longest distance found so far need no search of their own.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.graphs.graph import MOST_TABULATED_NODES, Graph, from_pairs

# No known algorithm finds every graph's diameter in linear time, so the search is limited to this many
# batches of up to 16 sources.
_MAX_BATCHES = 64
# The work of one batch, measured in passes of `_greatest_distance` over the edges.
_PASSES_PER_BATCH = 640
# `_greatest_distance` gives each source one bit of a uint64.
_SOURCES_PER_WORD = 64


def diameter_bounds(graph: Graph) -> tuple[int, int]:
    """Return a lower and an upper bound on the diameter.

    The bounds are equal unless the graph is large and long, and most nodes have about the same eccentricity.
    """
    if graph.size <= MOST_TABULATED_NODES:
        longest = int(graph.distances(slice(None)).max())
        return longest, longest
    adjacency = graph.adjacency()
    if _is_vertex_transitive(graph):
        longest = int(graph.distances(0).max())
        return longest, longest
    # `lower` and `upper` bound each node's eccentricity. A search from a central node lowers the upper
    # bounds, and a search from a remote node raises `longest`.
    lower = np.zeros(graph.size, np.int64)
    upper = np.full(graph.size, graph.size)
    longest = 0
    candidates = np.arange(graph.size)
    for done in range(1, _MAX_BATCHES + 1):
        central = candidates[np.argsort(lower[candidates])[:4]]
        remote = candidates[np.argsort(upper[candidates])[-4:]]
        found = graph.distances(np.unique([*central, *remote, *candidates[:: len(candidates) // 8 + 1]]))
        eccentricity = found.max(axis=1, keepdims=True)
        longest = max(longest, int(eccentricity.max()))
        lower = np.maximum(lower, np.maximum(found, eccentricity - found).max(axis=0))
        upper = np.minimum(upper, (found + eccentricity).min(axis=0))
        candidates = np.flatnonzero(upper > longest)
        # Search from all remaining candidates once that takes no more work than has been done so far.
        if len(candidates) * longest <= _SOURCES_PER_WORD * _PASSES_PER_BATCH * done:
            for k in range(0, len(candidates), _SOURCES_PER_WORD):
                longest = max(longest, _greatest_distance(adjacency, candidates[k : k + _SOURCES_PER_WORD]))
            return longest, longest
    return longest, int(upper.max())


def _greatest_distance(adjacency: Any, sources: NDArray[np.intp]) -> int:
    """Return the greatest distance from any of the sources to any node.

    This runs the breadth-first searches of all sources at once. Every node holds a word, whose bit k says
    that the search from source k has reached it.
    """
    seen = np.zeros(adjacency.shape[0], np.uint64)
    seen[sources] = np.uint64(1) << np.arange(len(sources), dtype=np.uint64)
    all_sources = np.bitwise_or.reduce(seen)
    neighbors = adjacency.indices.astype(np.intp)
    distance = 0
    while (seen != all_sources).any():
        seen |= np.bitwise_or.reduceat(seen[neighbors], adjacency.indptr[:-1])
        distance += 1
    return distance


def _is_vertex_transitive(graph: Graph) -> bool:
    """Whether the graph is known to look the same from every node, so that one search gives its diameter.

    This recognises rings, complete graphs, and lattices of ranks that a cyclic shift along any axis maps onto
    themselves. It can miss other such graphs.
    """
    n, degrees = graph.size, graph.degrees
    if degrees.min() != degrees.max():
        return False
    if degrees[0] in (2, n - 1):
        return True
    stride = 1
    for block in (k for k in range(2, n + 1) if n % k == 0):
        if block % stride == 0:
            rolled = np.roll(np.arange(n).reshape(-1, block), stride, axis=1).ravel()
            if np.array_equal(from_pairs(n, rolled[graph.edges]).edges, graph.edges):
                stride = block
    return stride == n
