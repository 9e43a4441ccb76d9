"""The points that a node of dpdm-edge and its neighbours hold in common, also while links fail."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.comm.neighborhood import Neighborhood


@dataclass
class Edges:
    """In `x` and `x_bar`, row 0 is this node and row k + 1 is neighbour k.

    An edge whose link is down stands still, so each edge has its own copy of this node's x̄. On links that
    never fail, all the copies equal row 0 of `x_bar`.
    """

    x: Matrix  # (degree + 1, p): each node's last x, as decoded from its packets.
    x_bar: Matrix  # (degree + 1, p): each node's over-relaxed point x̄.
    own_x_bar: Matrix  # (degree, p): each edge's copy of this node's x̄.
    backlogs: list[list[bytes]]  # For each edge, this node's packets that have yet to cross it.
    interrupted: bool = True  # False if every edge took part in the last iteration.

    @classmethod
    def start(cls, x0: Vector, net: Neighborhood) -> Edges:
        """Exchange start points, in one round. The usual start, 0, is sent as an empty message."""
        messages = net.post("x", [x0.tobytes() if x0.any() else b""] * net.degree)
        x = np.vstack([x0, *(np.frombuffer(each) if each else np.zeros_like(x0) for each in messages)])
        return cls(x, x.copy(), np.tile(x0, (net.degree, 1)), [[] for _ in messages])

    @property
    def in_sync(self) -> Mask:
        """The edges whose two ends have read all of each other's packets."""
        return np.array([not backlog for backlog in self.backlogs], bool)

    def gaps(self, up: Mask) -> Matrix:
        """x_i − x_j for each neighbour j, or 0 where the link is down."""
        gaps = self.x[0] - self.x[1:]
        gaps[~up] = 0
        return gaps

    def relaxed_gaps(self) -> Matrix:
        """x̄_i − x̄_j for each neighbour j, plus the amount by which the edge's copy lags behind x̄_i."""
        return (self.x_bar[0] - self.x_bar[1:]) + (self.x_bar[0] - self.own_x_bar)

    def relax(self, gamma: float, up: Mask) -> None:
        """x̄ = x̄ + γ(x − x̄), for this node and on every edge whose link is up."""
        steps = gamma * up[:, None]
        self.x_bar[0] += gamma * (self.x[0] - self.x_bar[0])
        self.x_bar[1:] += steps * (self.x[1:] - self.x_bar[1:])
        self.own_x_bar += steps * (self.x[0] - self.own_x_bar)
        self.interrupted = not up.all()
