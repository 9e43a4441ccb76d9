"""A connected graph with its mixing weights, in a form that is cheap to broadcast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.graph import Graph


class UnknownWeights(InputError):
    """The word given for the mixing weights names neither a rule nor a file."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Topology(Graph):
    """A connected graph with its mixing matrix W.

    `sigma` and `rho` are the smallest positive and the largest eigenvalue of I − W. A single node has no
    positive eigenvalue; both are then 1, so that formulas need no special case.
    """

    name: str
    edge_weights: Vector  # w_ij for each row of `edges`.
    weighting: str  # The name of the rule or file that the weights came from.
    sigma: float
    rho: float
    diameter: int
    levels: tuple[int, ...]  # Each node's distance from node 0.

    @property
    def kappa(self) -> float:
        """The graph's condition number, κ_g = ρ/σ."""
        return self.rho / self.sigma

    @property
    def self_weights(self) -> Vector:
        """The diagonal of W."""
        off_diagonal = np.bincount(self.edges.ravel(), np.repeat(self.edge_weights, 2), minlength=self.size)
        return 1.0 - off_diagonal.astype(np.float64)

    def edges_of(self, rank: int) -> NDArray[np.intp]:
        """Return the indices of a node's edges, in ascending order of the neighbour at the other end."""
        edges = np.flatnonzero((self.edges == rank).any(axis=1))
        return edges[np.argsort(self.edges[edges].sum(axis=1))]

    def neighbors(self, rank: int) -> tuple[list[int], Vector]:
        """Return a node's neighbours in ascending order, and w_ij for each."""
        edges = self.edges_of(rank)
        return (self.edges[edges].sum(axis=1) - rank).tolist(), self.edge_weights[edges]

    def matrix(self) -> Matrix:
        """Return W as a dense matrix."""
        return self.dense_adjacency(self.edge_weights) + np.diag(self.self_weights)

    def record(self) -> dict[str, Any]:
        """Return everything that is needed to rebuild the topology, as JSON values."""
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
