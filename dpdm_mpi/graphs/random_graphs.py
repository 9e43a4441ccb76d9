"""Seeded random graphs, which are always connected.

networkx is slow to import, so each function imports it when called.
"""

import random
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.graph import Graph, from_pairs

_MAX_DRAWS = 100
_SHUFFLE_BLOCK = 1 << 17  # The steps of a shuffle that are drawn at once. It has no effect on the result.


def with_density(n: int, density: float, seed: int) -> Graph:
    """Draw a uniform spanning tree, and add uniformly chosen edges until the density is reached.

    Drawing whole graphs until one is connected would hardly ever end at a low density.
    """
    import networkx as nx

    possible = n * (n - 1) // 2
    wanted = round(density * possible)
    if density > 1:
        raise InputError(f"density is the share of all pairs that are linked, at most 1, not {density:g}")
    if wanted < n - 1:
        cause = f"density {density:g} gives {wanted} edges, and {n} nodes need {n - 1} to be connected"
        raise InputError(f"{cause}; use at least {2 / n:.6g}")
    graph = from_pairs(n, list(nx.random_labeled_tree(n, seed=seed).edges))
    # RandomState, because numpy promises to keep its stream from one release to the next.
    rng = np.random.RandomState(seed)
    return from_pairs(n, np.concatenate([graph.edges, _shuffled_pairs(graph, wanted - (n - 1), rng)]))


def _shuffled_pairs(tree: Graph, count: int, rng: np.random.RandomState) -> NDArray[np.int64]:
    """Choose `count` pairs at random from those that are not edges of the tree.

    The pairs i < j are numbered row by row, and only their numbers are shuffled.
    """
    rows = np.arange(tree.size)
    i, j = tree.edges.T
    starts = rows * (2 * tree.size - rows - 1) // 2
    taken = np.sort(starts[i] + j - i - 1)
    chosen = _first_of_shuffle(int(starts[-1]) - len(taken), count, rng)
    chosen += np.searchsorted(taken - np.arange(len(taken)), chosen, side="right")
    i = np.searchsorted(starts, chosen, side="right") - 1
    return np.column_stack([i, chosen - starts[i] + i + 1])


def _first_of_shuffle(length: int, count: int, rng: np.random.RandomState) -> NDArray[np.int64]:
    """Return `sorted(rng.permutation(length)[:count])`, in one bit of memory for each of `length` numbers.

    The shuffle swaps place i with a random place j ≤ i, for i from the last down. To find where the first
    `count` entries came from, the swaps are undone from i = `count` up: a marked place j hands its mark to i.
    The draws are made twice, first to learn the generator's state at the start of each block.
    """

    def draws(start: int) -> NDArray[np.int64]:
        places = np.arange(start, min(start + _SHUFFLE_BLOCK, length))
        return rng.randint(places[::-1] + 1, dtype=np.int64)[::-1]

    def flip(places: NDArray[np.int64]) -> None:
        np.bitwise_xor.at(marks, places >> 3, (1 << (places & 7)).astype(np.uint8))

    states = {}
    for start in reversed(range(count, length, _SHUFFLE_BLOCK)):
        states[start] = rng.get_state()
        draws(start)
    marks = np.zeros(length // 8 + 1, np.uint8)
    marks[: count // 8] = 0xFF
    flip(np.arange(count - count % 8, count))
    for start in sorted(states):
        rng.set_state(states[start])
        j = draws(start)
        i = start + np.arange(len(j))
        # A mark that is handed on can be met again later in the block.
        while (hits := np.flatnonzero(marks[j >> 3] >> (j & 7) & 1)).size:
            given, first = np.unique(j[hits], return_index=True)
            flip(np.concatenate([given, i[hits[first]]]))
            again = (j >= start) & (j < i)
            i, j = i[again], j[again]
    occupied = np.flatnonzero(marks)
    which, bit = np.nonzero(np.unpackbits(marks[occupied, None], axis=1, bitorder="little"))
    return 8 * occupied[which] + bit


def regular(n: int, degree: int, seed: int) -> Graph:
    import networkx as nx

    if not min(2, n - 1) <= degree < n:
        raise InputError(f"on {n} nodes, degree must be from {min(2, n - 1)} to {n - 1}, not {degree}")
    if n * degree % 2:
        raise InputError(f"on an odd number of nodes, degree must be even, not {degree}")
    if degree == 2:  # Only a single cycle is connected, and few draws are one.
        return _connected(n, seed, lambda rng: nx.cycle_graph(rng.sample(range(n), n)))
    if 2 * degree > n:  # networkx's pairing keeps failing when few pairs are left free.
        return _connected(n, seed, lambda rng: nx.complement(nx.random_regular_graph(n - 1 - degree, n, rng)))
    return _connected(n, seed, lambda rng: nx.random_regular_graph(degree, n, rng))


def small_world(n: int, degree: int, rewire: float, seed: int) -> Graph:
    """Draw a Watts–Strogatz graph: a ring lattice whose edges are each moved with probability `rewire`."""
    import networkx as nx

    if degree % 2 or not 2 <= degree <= max(n - 1, 2):
        raise InputError(f"on {n} nodes, degree must be even and from 2 to {max(n - 1, 2)}, not {degree}")
    if rewire > 1:
        raise InputError(f"rewire is a probability, at most 1, not {rewire:g}")
    return _connected(n, seed, lambda rng: nx.watts_strogatz_graph(n, min(degree, n), rewire, rng))


def geometric(n: int, radius: float, seed: int) -> Graph:
    """Draw points in the unit square, and link those that are within `radius` of each other."""
    import networkx as nx

    return _connected(n, seed, lambda rng: nx.random_geometric_graph(n, radius, seed=rng), "radius")


def _connected(n: int, seed: int, draw: Callable[[random.Random], Any], remedy: str = "degree") -> Graph:
    """Repeat `draw` until the graph is connected. If none is, advise raising the parameter `remedy`."""
    rng = random.Random(seed)
    for _ in range(_MAX_DRAWS):
        graph = from_pairs(n, list(draw(rng).edges))
        if not graph.unreachable():
            return graph
    raise InputError(f"none of {_MAX_DRAWS} draws on {n} nodes was connected; raise {remedy}")
