"""dpdm-edge's matrices in full: each node's B_j, each edge's M_ij, and the node's own Hessian H."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsymv, dsyr, dsyr2

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.methods.edge import schedule
from dpdm_mpi.methods.edge.metric import Kind, Move, Update
from dpdm_mpi.methods.edge.probing import misfit, mispredicts, plan
from dpdm_mpi.numerics.bfgs import safe_curvature
from dpdm_mpi.numerics.cholesky import Cholesky, cholesky
from dpdm_mpi.numerics.differences import measure_hessian
from dpdm_mpi.numerics.quadratic_models import Dense
from dpdm_mpi.problems.objective import Objective

_PROBES = 10  # Gradients an iteration that measuring H may cost, on average.
_COLUMNS_PER_WAIT = 40  # A refresh costs about as much as p/this iterations.
_BLOCK = 32  # Columns that stay in the cache through a refresh.
# Every neighbour pays p² for a pair, so a pair that H predicts to within p times this is left out.
_NEWS = 3e-4
_TOO_LARGE = 0.7  # A pair with less than this share of the curvature that B predicts shows B to be too large.
_SLOW_TO_TELL = 1000  # With this many columns, the neighbours' B take twice as long to be worth copying.
_BLEND_SHOWS = 0.25  # From this weight on, the neighbours' curvature is worth a plan of its own.


@dataclass
class DenseMetric:
    """Upper triangles of Fortran-ordered arrays."""

    weights: Vector
    B: list[Matrix]
    M: list[Matrix]
    E: Matrix
    H: Matrix  # Known to this node alone, and so free to learn faster than B.
    factor: Matrix  # Of H + E.
    queue: Matrix  # Updates still to send, one a row: the vector, the kind, the scale.
    review_at: int
    due: Mask  # The edges whose M_ij is to be refreshed as soon as both ends know the same.
    refresh_at: int = 0
    planned: bool = False  # B now follows plans, which a secant pair would blur.
    unfinished: bool = False  # B needs more updates than the queue holds.

    def __post_init__(self) -> None:
        self._roots: dict[int, Cholesky] = {}

    @staticmethod
    def nbytes(dim: int, degree: int) -> int:
        return 8 * (2 * degree + 11) * dim**2  # With the work arrays of a review.

    @classmethod
    def start(cls, dim: int, weights: Vector, scale: float) -> DenseMetric:
        H, *B = (np.eye(dim, order="F") * scale for _ in range(len(weights) + 2))
        E, factor, *M = (np.zeros_like(H) for _ in range(len(weights) + 2))
        return cls(weights, B, M, E, H, factor, np.zeros((0, dim + 2)), dim // _PROBES, weights < 0)

    def refresh(self, alpha: float, t: int, mine: Matrix, theirs: Matrix, in_step: Mask) -> bool:
        period, timely = max(schedule.SHORTEST_WAIT, len(self.E) // _COLUMNS_PER_WAIT), t >= self.refresh_at
        if timely:
            self.refresh_at, self.due[:] = t + max(schedule.wait(t), min(t, period)), True
        edges = (self.due & in_step).nonzero()[0].tolist()
        if not (timely or len(edges)):
            return False
        self.due[edges] = False
        age = t * schedule.SHORTEST_WAIT / period  # Fewer changes may each be larger.
        fresh = schedule.fresh_share(age) * alpha * self.weights / 2
        kept = {k: schedule.kept_share(age, mine[k % len(mine)], theirs[k]) for k in edges}
        for first in range(0, len(self.E), _BLOCK):
            part = np.s_[: first + _BLOCK, first : first + _BLOCK]
            self.E[part] = 0
            for k, (M, B) in enumerate(zip(self.M, self.B[1:], strict=True)):
                if k in kept:
                    M[part] = kept[k] * M[part] + fresh[k] * (self.B[0][part] + B[part])
                self.E[part] += 2 * M[part]
        self.factor = cholesky(self.H + self.E).R
        return True

    def root(self, j: int) -> Cholesky:
        if j not in self._roots:
            self._roots[j] = cholesky(self.B[j])
        return self._roots[j]

    def pull(self, gaps: Matrix) -> Vector:
        u = np.zeros(len(self.E))
        for M, gap in zip(self.M, gaps, strict=True):
            u += dsymv(1.0, M, gap)
        return u

    def stiffness(self, s: Vector) -> Vector:
        return dsymv(1.0, self.E, s)

    def solve(self, G: Vector) -> Vector:
        return Cholesky(self.factor).inverse_times(G)

    def model(self, diagonal: Vector) -> Dense:
        return Dense(self.H + self.E + np.diag(diagonal))

    def next_update(self, f: Objective, move: Move, t: int) -> Update | None:
        size, miss = misfit(self.H, self.factor, move.s, move.y)
        news = miss > _NEWS * len(move.s) * size and safe_curvature(move.s, move.y)
        if news:
            _bfgs(self.H, move.s, move.y, shrink=not self.planned)
        if t >= self.review_at:
            self._review(f, move, t)
        if len(self.queue):
            row, self.queue = self.queue[0], self.queue[1:]
            return Update(Kind(int(row[-2])), row[:-2], row[-1])
        if self.planned or not news:
            return None
        rounding = move.told - move.s
        return Update(Kind.PAIR, move.y + dsymv(1.0, self.H, rounding) if rounding.any() else move.y)

    def _review(self, f: Objective, move: Move, t: int) -> None:
        """Measure H if it is out of date, and queue the updates that take B towards it."""
        p, H = len(move.x), None
        period = max(schedule.SHORTEST_WAIT, p // _PROBES)
        if mispredicts(self.H, self.factor, f, move.x, move.g, seed=t):
            H = measure_hessian(f.probe, move.x, move.g, Cholesky(self.factor))
        if H is not None:
            self.H = H
            self.factor = cholesky(self.H + self.E).R
            self.unfinished = True
        blend = schedule.blend(t / (1 + p / _SLOW_TO_TELL))
        self.planned = self.planned or self.unfinished or blend > _BLEND_SHOWS
        self.review_at = t + (period if self.planned else schedule.SHORTEST_WAIT)
        if self.M and self.planned:
            target = self.H.copy(order="F")
            for B, weight in zip(self.B[1:], self.weights, strict=True):
                target += blend * weight * B
            target /= 1 + blend * self.weights.sum()
            self.queue = plan(self.B[0], target, period)
            self.unfinished = len(self.queue) == period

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
    """BFGS corrects a B that is too large only slowly; with `shrink`, a sign of that scales it all down."""
    Bs, sy = dsymv(1.0, B, s), float(s.dot(y))
    sBs = float(s.dot(Bs))
    if sBs > 1e-250 and sy > 0:
        scale = math.sqrt(sy / sBs) if shrink and sy < _TOO_LARGE * sBs else 1.0
        if scale != 1:
            B *= scale
        gained, lost = y / math.sqrt(sy), Bs * math.sqrt(scale / sBs)
        dsyr2(0.5, gained + lost, gained - lost, a=B, overwrite_a=True)
