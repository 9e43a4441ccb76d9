"""A spanning tree of least diameter.

Such a tree is a breadth-first tree from the graph's absolute centre: the node, or the midpoint of an edge,
whose greatest distance to any node is least. networkx has no function for it.
"""

from functools import lru_cache

import numpy as np

from dpdm_mpi.graphs.graph import Graph, from_pairs

# The centre is usually found in a few tries. On graphs such as rings, where every node is as good, only the
# proof would take more.
_MOST_TRIES = 32


@lru_cache(1)
def spanning_tree(graph: Graph) -> Graph:
    """Return the tree. Every rank finds the same, since only integers are compared."""
    if graph.size < 3:
        return graph
    centre, level = _centre(graph)
    pairs = np.vstack([graph.edges, graph.edges[:, ::-1]])
    pairs = pairs[level[pairs[:, 0]] + 1 == level[pairs[:, 1]]]
    pairs = pairs[np.argsort(pairs[:, 1], kind="stable")]
    children, chosen = np.zeros(graph.size, np.int64), [centre]
    # A node's work grows with its number of children, so each node takes the parent that has fewest so far.
    for options in np.split(pairs, np.flatnonzero(np.diff(pairs[:, 1])) + 1):
        chosen.append(options[children[options[:, 0]].argmin()])
        children[chosen[-1][0]] += 1
    return from_pairs(graph.size, chosen)


def _centre(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre as a pair of nodes, which are equal or adjacent, and each node's distance from them.

    Each try takes the candidate that is closest to all the remote nodes found so far, and adds the node that
    is furthest from it. It is the centre if that node is no further than those were.
    """
    candidates = np.vstack([np.arange(graph.size).repeat(2).reshape(-1, 2), graph.edges])
    on_edge = candidates[:, 0] != candidates[:, 1]
    at_least = on_edge.astype(np.int64)  # Of the diameter of the tree from each candidate.
    tried = []
    for _ in range(_MOST_TRIES):
        best = at_least.argmin()
        level = graph.distances(candidates[best]).min(axis=0)
        tried.append((2 * level.max() + on_edge[best], candidates[best], level))
        if min(diameter for diameter, _, _ in tried) <= at_least[best]:
            break
        remote = graph.distances(int(level.argmax()))
        at_least = np.maximum(at_least, 2 * remote[candidates].min(axis=1) + on_edge)
    return min(tried, key=lambda found: found[0])[1:]
