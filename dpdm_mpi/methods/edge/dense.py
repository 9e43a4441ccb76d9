"""dpdm-edge's matrices in full: each node's B_j, each edge's M_ij, and the node's own Hessian estimate H.

At first B_i follows BFGS pairs. Once H has had to be measured, or the neighbours' curvature has come to
count, B_i follows rank-one corrections towards a mean of H and the neighbours' B.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import dsymv, dsyr, dsyr2

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.methods.edge import schedule
from dpdm_mpi.methods.edge.corrections import rank_one_corrections
from dpdm_mpi.methods.edge.edges import Edges
from dpdm_mpi.methods.edge.metric import Kind, Move, Update
from dpdm_mpi.numerics.bfgs import safe_curvature
from dpdm_mpi.numerics.cholesky import Cholesky, cholesky
from dpdm_mpi.numerics.differences import gradient_change, measure_hessian, probe_length
from dpdm_mpi.numerics.quadratic_models import Dense
from dpdm_mpi.problems.objective import Objective

_PROBES_PER_ITERATION = 10  # The most gradients that measuring H may cost an iteration, on average.
_REFRESH_COST_DIVISOR = 40  # A refresh takes about as long as p/40 iterations, and so waits that many.
_CACHED_COLUMNS = 32  # A refresh works on blocks of this many columns, which stay in the cache.
# A BFGS pair costs every neighbour p² operations, so it is skipped if H predicts its y with a relative error
# below p times this.
_SECANT_SKIP_TOLERANCE = 3e-4
# H is measured anew if it predicts a random probe with a larger relative error than this.
_REMEASURE_TOLERANCE = 0.25
_NEGLIGIBLE_CURVATURE = 0.02  # That error is relative to at least this share of the curvature of H + E.
_SHRINK_BELOW = 0.7  # B is scaled down if a pair shows less than this share of the curvature that B predicts.
# A larger B takes more packets to describe. At this p, the neighbours' weight grows at half its usual pace.
_BLEND_DELAY_DIMENSION = 1000
_LEAST_BLEND = 0.25  # From this weight of the neighbours on, B follows corrections even if H is accurate.


@dataclass
class DenseMetric:
    """A `Metric` whose matrices are the upper triangles of Fortran-ordered arrays."""

    weights: Vector
    B: list[Matrix]
    M: list[Matrix]
    E: Matrix
    H: Matrix  # Known to this node alone, and so free to learn faster than B.
    R: Matrix  # The Cholesky factor of H + E, as of the last refresh or measurement.
    due: Mask  # The edges whose M_ij is to be refreshed as soon as their ends are in sync.
    probe_at: int  # The iteration in which H is next tested.
    refresh_at: int = 0
    correcting: bool = False  # B follows rank-one corrections, which a BFGS pair would spoil.
    queue: list[tuple[int, Vector, float]] = field(default_factory=list)  # The updates still to send.

    def __post_init__(self) -> None:
        self._roots: dict[int, Cholesky] = {}

    @staticmethod
    def nbytes(dim: int, degree: int) -> int:
        """The fields hold 2·degree + 4 matrices, and finding corrections takes up to 7 more."""
        return 8 * (2 * degree + 11) * dim**2

    @classmethod
    def start(cls, dim: int, weights: Vector, scale: float) -> DenseMetric:
        H, *B = (np.eye(dim, order="F") * scale for _ in range(len(weights) + 2))
        E, R, *M = (np.zeros_like(H) for _ in range(len(weights) + 2))
        return cls(weights, B, M, E, H, R, np.zeros(len(weights), bool), dim // _PROBES_PER_ITERATION)

    def refresh(self, alpha: float, t: int, edges: Edges) -> bool:
        period = max(schedule.SHORTEST_WAIT, len(self.E) // _REFRESH_COST_DIVISOR)
        if t >= self.refresh_at:
            self.refresh_at = t + max(schedule.wait(t), min(t, period))
            self.due[:] = True
        elif not (self.due.any() and edges.in_sync[self.due].any()):
            return False
        ready = np.flatnonzero(self.due & edges.in_sync).tolist()
        self.due[ready] = False
        age = t * schedule.SHORTEST_WAIT / period  # If changes are rarer, each may be larger.
        fresh = schedule.fresh_share(age) * alpha * self.weights / 2
        kept = {k: schedule.kept_share(age, edges.own_x_bar[k], edges.x_bar[k + 1]) for k in ready}
        for first in range(0, len(self.E), _CACHED_COLUMNS):
            block = np.s_[: first + _CACHED_COLUMNS, first : first + _CACHED_COLUMNS]
            self.E[block] = 0
            for k, (M, B) in enumerate(zip(self.M, self.B[1:], strict=True)):
                if k in kept:
                    M[block] = kept[k] * M[block] + fresh[k] * (self.B[0][block] + B[block])
                self.E[block] += 2 * M[block]
        self._factorise()
        return True

    def _factorise(self) -> None:
        # The old factor's array takes the sum, so that only one more matrix is needed.
        self.R = cholesky(np.add(self.H, self.E, out=self.R)).R

    def root(self, j: int) -> Cholesky:
        if j not in self._roots:
            self._roots[j] = cholesky(self.B[j])
        return self._roots[j]

    def edge_sum(self, gaps: Matrix) -> Vector:
        total = np.zeros(len(self.E))
        for M, gap in zip(self.M, gaps, strict=True):
            total += dsymv(1.0, M, gap)
        return total

    def E_times(self, s: Vector) -> Vector:
        return dsymv(1.0, self.E, s)

    def solve(self, b: Vector) -> Vector:
        return Cholesky(self.R).inverse_times(b)

    def model(self, diagonal: Vector) -> Dense:
        K = self.H + self.E
        np.fill_diagonal(K, K.diagonal() + diagonal)
        return Dense(K)

    def next_update(self, f: Objective, move: Move, edges: Edges, t: int) -> Update | None:
        size, error = self._secant_error(move.s, move.y)
        informative = error > _SECANT_SKIP_TOLERANCE * len(move.s) * size and safe_curvature(move.s, move.y)
        if informative:
            _bfgs(self.H, move.s, move.y, shrink=not self.correcting)
        if t >= self.probe_at:
            self._queue_corrections(self.remeasure(f, move.x, move.g, seed=t), t)
        if self.queue:
            return Update(*self.queue.pop(0))
        if self.correcting or not informative:
            return None
        # The neighbours pair y with the move that they decode, so y is adjusted to belong to that move.
        shift = move.decoded_s - move.s
        return Update(Kind.PAIR, move.y + dsymv(1.0, self.H, shift) if shift.any() else move.y)

    def _secant_error(self, s: Vector, y: Vector) -> tuple[float, float]:
        """The lengths of y and of y − H·s, in the norm of (H + E)⁻¹."""
        whiten = Cholesky(self.R).solve_transposed
        return float(np.linalg.norm(whiten(y))), float(np.linalg.norm(whiten(y - dsymv(1.0, self.H, s))))

    def remeasure(self, f: Objective, x: Vector, g: Vector, seed: int) -> bool:
        """Test H along a random direction, and measure it anew if it fails. Return whether H has changed."""
        frame, direction = Cholesky(self.R), np.random.default_rng(seed).standard_normal(len(x))
        length = probe_length(frame, x, g)
        s = frame.solve(length / np.linalg.norm(direction) * direction)
        size, error = self._secant_error(s, gradient_change(f.probe, x, s, g))
        outdated = error > _REMEASURE_TOLERANCE * max(size, _NEGLIGIBLE_CURVATURE * length)
        H = measure_hessian(f.probe, x, g, frame) if outdated else None
        if H is not None:
            self.H = H
            self._factorise()
        return H is not None

    def _queue_corrections(self, measured: bool, t: int) -> None:
        """Set the time of the next probe, and queue the corrections to send until then, if B follows any."""
        p = len(self.H)
        period = max(schedule.SHORTEST_WAIT, p // _PROBES_PER_ITERATION)
        blend = schedule.neighbor_weight(t / (1 + p / _BLEND_DELAY_DIMENSION))
        self.correcting = self.correcting or measured or blend > _LEAST_BLEND
        self.probe_at = t + (period if self.correcting else schedule.SHORTEST_WAIT)
        if self.M and self.correcting:
            target = self.H.copy(order="F")
            for B, weight in zip(self.B[1:], self.weights, strict=True):
                target += blend * weight * B
            target /= 1 + blend * self.weights.sum()
            # A checkpoint can hold plain tuples, but not named ones.
            self.queue = [update[:] for update in rank_one_corrections(self.B[0], target, period)]

    def apply(self, j: int, s: Vector, update: Update, t: int) -> None:
        B, (kind, w, scale) = self.B[j], update
        self._roots.pop(j, None)
        if kind == Kind.PAIR:
            _bfgs(B, s, w, shrink=True)
        elif kind == Kind.DIAGONAL:
            B[:] = 0
            np.fill_diagonal(B, w)
        else:
            if scale != 1:
                B *= scale
            dsyr(1.0 if kind == Kind.ADD else -1.0, w, a=B, overwrite_a=True)


def _bfgs(B: Matrix, s: Vector, y: Vector, shrink: bool) -> None:
    """Update B in place. BFGS is slow to correct a B that is too large, so `shrink` first scales it down."""
    Bs, sy = dsymv(1.0, B, s), float(s.dot(y))
    sBs = float(s.dot(Bs))
    if sBs > 1e-250 and sy > 0:
        scale = math.sqrt(sy / sBs) if shrink and sy < _SHRINK_BELOW * sBs else 1.0
        if scale != 1:
            B *= scale
        gained, lost = y / math.sqrt(sy), Bs * math.sqrt(scale / sBs)
        dsyr2(0.5, gained + lost, gained - lost, a=B, overwrite_a=True)
