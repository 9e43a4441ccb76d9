"""Extra penalties on single coordinates, for edges whose two ends are held apart by bounds.

If one end rests on a lower bound and the other on an upper bound, the dual variable may have far to go before
either end is released, and it moves by only M_ij times the gap. So M_ij gains a diagonal, which is adapted by
residual balancing. Both ends compute the diagonal from points that both hold, so they agree on it.
"""

from __future__ import annotations

from dataclasses import InitVar, dataclass

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.methods.edge.edges import Edges
from dpdm_mpi.methods.edge.metric import Metric
from dpdm_mpi.numerics.quadratic_models import QuadraticModel

_HELD_MOVE_SHARE = 1e-6  # If the ends move by less than this share of their gap, both are held by bounds.
# The usual constants of residual balancing: a penalty changes by the factor if the gap and the moves differ
# by more than the ratio.
_IMBALANCE_RATIO = 10
_PENALTY_FACTOR = 2
_NOISE_GAP_SHARE = 1e-12  # A gap below this share of the coordinate's size is rounding error.


@dataclass
class CoordinatePenalties:
    """The metrics M_ij + diag(diagonals[j]). `refresh`, `edge_sum` and `E_times` are those of `Metric`."""

    metric: InitVar[Metric]  # Not a field, since the method's state already saves it.
    initial: Vector  # (degree,): the value at which a penalty starts when both ends are held.
    diagonals: Matrix  # (degree, p)
    last_ends: Matrix  # (degree, 2, p): the x of each edge's two ends when it was last adapted.
    adapted_at: int = 0

    def __post_init__(self, metric: Metric) -> None:
        self._metric = metric

    @classmethod
    def start(cls, metric: Metric, initial: Vector, dim: int) -> CoordinatePenalties:
        degree = len(initial)
        return cls(metric, initial, np.zeros((degree, dim)), np.full((degree, 2, dim), np.inf))

    def refresh(self, alpha: float, t: int, edges: Edges) -> bool:
        changed = t > self.adapted_at and self._balance(edges)
        self.adapted_at = t
        return self._metric.refresh(alpha, t, edges) or changed

    def _balance(self, edges: Edges) -> bool:
        """Weigh each gap against the ends' last moves. Return whether a penalty has changed."""
        live = edges.in_sync
        ends = np.stack(np.broadcast_arrays(edges.x[0], edges.x[1:][live]), axis=1)
        gap = np.abs(ends[:, 0] - ends[:, 1])
        gap[gap <= _NOISE_GAP_SHARE * np.abs(ends).sum(axis=1)] = 0
        moves = np.abs(ends - self.last_ends[live]).sum(axis=1)
        diagonals = self.diagonals[live]
        diagonals[_IMBALANCE_RATIO * moves < gap] *= _PENALTY_FACTOR
        diagonals[_IMBALANCE_RATIO * gap < moves] /= _PENALTY_FACTOR
        diagonals = np.maximum(diagonals, self.initial[live, None] * (moves < _HELD_MOVE_SHARE * gap))
        changed = not np.array_equal(diagonals, self.diagonals[live])
        self.diagonals[live], self.last_ends[live] = diagonals, ends
        return changed

    def edge_sum(self, gaps: Matrix) -> Vector:
        return self._metric.edge_sum(gaps) + np.einsum("jk,jk->k", self.diagonals, gaps)

    def E_times(self, s: Vector) -> Vector:
        return self._metric.E_times(s) + 2 * self.diagonals.sum(axis=0) * s

    def model(self) -> QuadraticModel:
        """∇²f_i + E, for proximal Newton steps."""
        return self._metric.model(2 * self.diagonals.sum(axis=0))
