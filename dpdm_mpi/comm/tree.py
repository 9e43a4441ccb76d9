"""The tree along which a reduction travels, up to rank 0 and down again."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpdm_mpi.graphs.topology import Topology

# On a binomial tree, a reduction that overlaps the method's rounds takes at most this many rounds each way.
# More would hide it on deeper graphs too, but would delay every decision of the monitor.
_MOST_STAGES = 16


@dataclass(frozen=True)
class Tree:
    """One rank's place in a tree over all ranks."""

    parent: int | None = None
    children: tuple[int, ...] = ()
    level: int = 0  # The number of this rank's ancestors.
    height: int = 0  # The stages that a reduction takes each way.
    depth: int = 0  # The links from rank 0 to the graph's farthest node.
    on_edges: bool = False  # Every parent and child are neighbours in the graph.


def binomial_tree(rank: int, size: int, graph: Topology | None) -> Tree:
    """Its shape does not depend on the graph or the MPI library, and so neither do the bits of a sum."""
    lowest = rank & -rank or 2 * size
    children = tuple(rank + (1 << k) for k in range(size.bit_length()) if 1 << k < min(lowest, size - rank))
    height = size.bit_length() - 1
    depth = height if graph is None else max(graph.levels)
    stages = max(height, min(depth, _MOST_STAGES))
    return Tree(rank - lowest if rank else None, children, rank.bit_count(), stages, depth)


def spanning_tree(rank: int, graph: Topology) -> Tree:
    """The tree of shortest paths to rank 0."""
    above, depth = parents(graph), max(graph.levels)
    children = tuple(node for node, parent in enumerate(above) if parent == rank)
    return Tree(above[rank] if rank else None, children, graph.levels[rank], depth, depth, on_edges=True)


def parents(graph: Topology) -> list[int]:
    """Each node's parent in the spanning tree. The entry of rank 0 is the number of nodes."""
    level, pairs = np.array(graph.levels), np.vstack([graph.edges, graph.edges[:, ::-1]])
    above, below = pairs[level[pairs[:, 0]] + 1 == level[pairs[:, 1]]].T
    found = np.full(graph.size, graph.size)
    np.minimum.at(found, below, above)
    return found.tolist()


def slowest_branch(graph: Topology, cost: Callable[[int, int], float]) -> tuple[float, list[int]]:
    """The spanning tree's path to rank 0 with the greatest sum of `cost(child, parent)`: sum and nodes."""
    above, total = parents(graph), np.zeros(graph.size)
    for node in np.argsort(graph.levels)[1:].tolist():
        total[node] = total[above[node]] + cost(node, above[node])
    path = [int(total.argmax())]
    while path[-1]:
        path.append(above[path[-1]])
    return float(total.max()), path
