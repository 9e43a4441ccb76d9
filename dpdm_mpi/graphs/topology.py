"""A connected graph with its mixing weights, in a form that is cheap to broadcast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.graphs.graph import Graph


@dataclass(frozen=True, eq=False, kw_only=True)
class Topology(Graph):
    """`sigma` and `rho` are the smallest positive and largest eigenvalue of I − W.

    A single node has no positive eigenvalue; both are then 1, so that formulas need no special case.
    """

    name: str
    edge_weights: Vector  # (m,), w_ij
    weighting: str
    sigma: float
    rho: float
    diameter: int
    levels: tuple[int, ...]  # Each node's distance from node 0.

    @property
    def kappa(self) -> float:
        return self.rho / self.sigma

    @property
    def self_weights(self) -> Vector:
        """w_ii for every node."""
        given = np.bincount(self.edges.ravel(), np.repeat(self.edge_weights, 2), minlength=self.size)
        return 1.0 - given.astype(np.float64)

    def edges_of(self, rank: int) -> NDArray[np.intp]:
        """Their numbers, by rising neighbour."""
        edges = np.flatnonzero((self.edges == rank).any(axis=1))
        return edges[np.argsort(self.edges[edges].sum(axis=1))]

    def neighbors(self, rank: int) -> tuple[list[int], Vector]:
        """A node's neighbours in ascending order, and w_ij for each."""
        edges = self.edges_of(rank)
        return (self.edges[edges].sum(axis=1) - rank).tolist(), self.edge_weights[edges]

    def matrix(self) -> Matrix:
        """W, dense."""
        W = np.diag(self.self_weights)
        i, j = self.edges.T
        W[i, j] = W[j, i] = self.edge_weights
        return W

    def record(self) -> dict[str, Any]:
        """All that is needed to rebuild it, as JSON values."""
        return {
            "name": self.name,
            "nodes": self.size,
            "edges": self.edges.tolist(),
            "weighting": self.weighting,
            "edge_weights": self.edge_weights.tolist(),
            "labels": list(self.labels),
            "sigma": self.sigma,
            "rho": self.rho,
            "kappa_g": self.kappa,
            "diameter": self.diameter,
        }
