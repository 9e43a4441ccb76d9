"""A simple undirected graph on the ranks 0..N−1, before it has weights."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpdm_mpi.errors import InputError

# The size is limited because every rank holds the whole graph, and a summary with an entry for each rank.
MAX_NODES = 16_384
# Up to this size a table of all distances takes a millisecond, and importing SciPy's graph routines takes 40.
MOST_TABULATED_NODES = 64


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph without self-loops or repeated edges. Node k runs on rank k."""

    size: int
    edges: NDArray[np.int64]  # Shape (m, 2). Each row is a pair i < j, and the rows are sorted.
    labels: tuple[str, ...] = ()  # The nodes' names in the user's source; empty if they are 0..N−1.
    notes: tuple[str, ...] = ()  # Remarks for the user on what was changed or ignored in reading.

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels or tuple(map(str, range(self.size)))

    def named(self, nodes: Iterable[int]) -> list[str]:
        return list(map(self.names.__getitem__, nodes))

    @property
    def degrees(self) -> NDArray[np.int64]:
        return np.bincount(self.edges.ravel(), minlength=self.size)

    def unreachable(self) -> list[int]:
        """Return the nodes outside the largest connected component, so none if the graph is connected."""
        if self.size <= MOST_TABULATED_NODES and np.isfinite(self._distance_table).all():
            return []
        from scipy.sparse.csgraph import connected_components

        _, component = connected_components(self.upper_triangle(), directed=False)
        return np.flatnonzero(component != np.bincount(component).argmax()).tolist()

    def upper_triangle(self, values: ArrayLike = 1.0) -> Any:
        """Return the upper triangle of `adjacency(values)`."""
        from scipy.sparse import csr_matrix

        entries = np.full(len(self.edges), values, dtype=np.float64)
        return csr_matrix((entries, tuple(self.edges.T)), (self.size, self.size))

    def adjacency(self, values: ArrayLike = 1.0) -> Any:
        """Return the sparse symmetric matrix that has `values` on the edges, in the order of `edges`."""
        upper = self.upper_triangle(values)
        return upper + upper.T

    def dense_adjacency(self, values: ArrayLike = 1.0) -> NDArray[np.float64]:
        matrix = np.zeros((self.size, self.size))
        i, j = self.edges.T
        matrix[i, j] = matrix[j, i] = values
        return matrix

    def distances(self, sources: Any) -> NDArray[np.int64]:
        """Return the number of hops from each source to every node of a connected graph."""
        if self.size <= MOST_TABULATED_NODES:
            return self._distance_table[sources].astype(np.int64)
        from scipy.sparse.csgraph import dijkstra

        return dijkstra(self.adjacency(), indices=sources).astype(np.int64)

    @property
    def _distance_table(self) -> NDArray[np.float64]:
        """By Floyd and Warshall's method."""
        table = np.where(self.dense_adjacency(), 1.0, np.inf)
        np.fill_diagonal(table, 0)
        for through in table:
            np.minimum(table, through[:, None] + through, out=table)
        return table


def levels(graph: Graph) -> tuple[int, ...]:
    """Return each node's distance from node 0, in a connected graph."""
    return tuple(graph.distances(0).tolist())


def from_pairs(size: int, pairs: ArrayLike, labels: Sequence[str] = (), notes: Iterable[str] = ()) -> Graph:
    """Build a graph from pairs of ranks in any order, dropping self-loops and repeated edges."""
    check_size(size)
    i, j = np.sort(np.asarray(pairs, dtype=np.int64).reshape(-1, 2), axis=1).T
    codes = np.sort((i * size + j)[i != j])
    edges = np.column_stack(np.divmod(codes[np.diff(codes, prepend=-1) > 0], size))
    plain = all(label == str(rank) for rank, label in enumerate(labels))
    return Graph(size, edges, () if plain else tuple(labels), tuple(notes))


def check_size(size: int) -> None:
    if not 1 <= size <= MAX_NODES:
        raise InputError(f"a graph has from 1 to {MAX_NODES} nodes, not {size}")
