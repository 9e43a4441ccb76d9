"""dpdm-edge's matrices in limited memory: each B_j is a diagonal plus at most 2m rank-one terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.methods.edge import schedule
from dpdm_mpi.methods.edge.metric import Kind, Move, Update
from dpdm_mpi.methods.edge.sketching import (
    RESOLVED,
    Sketch,
    SketchRoot,
    column_scales,
    nystrom,
    quotient,
    secants,
    uniform_below,
)
from dpdm_mpi.numerics.quadratic_models import LowRank
from dpdm_mpi.problems.objective import Objective

_FIRST_RANK = 2  # Then one more an iteration, so that the first sketches arrive soon.
_REVIEW_COST = 15  # Gradients, roughly. So it is also the least wait, after the first few reviews.
_STANDS_OUT = 2  # A direction is sent if its curvature is this many times the diagonal's.


@dataclass
class LimitedMetric:
    """M_ij = α·w_ij·(B_i + B_j)/2. A node sends a new B row by row, and its diagonal last."""

    weights: Vector
    rank: int
    diagonals: Matrix  # (degree + 1, p)
    rows: Matrix  # Those of every B_j, in order.
    counts: list[int]  # How many each has.
    arriving: list[list[Vector]]
    complete: list[bool]
    queue: list[Vector]  # What this node has still to send.
    scales: Vector  # The size of each column of this node's Hessian.
    shares: Vector  # E = Σ_j shares[j]·B_j
    inverse: Vector  # Of the diagonal part of B_i + E.
    core: Matrix  # The middle matrix of the Woodbury identity for B_i + E.
    refresh_at: int = 0
    review_at: int = 1  # Before the first round, nothing shows how far apart the nodes are.
    stale: bool = False  # A B has changed since `core` was made.

    def __post_init__(self) -> None:
        self._roots: dict[int, SketchRoot] = {}

    @staticmethod
    def nbytes(dim: int, degree: int, memory: int) -> int:
        rank = 2 * memory * (degree + 1)
        return 8 * ((3 * rank + 8 * memory + 8 * degree + 50) * dim + 5 * rank**2)

    @classmethod
    def start(cls, dim: int, weights: Vector, scale: float, memory: int) -> LimitedMetric:
        n, flat = len(weights) + 1, np.full(dim, scale)
        return cls(
            weights=weights,
            rank=min(2 * memory, dim - 1),
            diagonals=np.tile(flat, (n, 1)),
            rows=np.zeros((0, dim)),
            counts=[0] * n,
            arriving=[[flat] for _ in range(n)],
            complete=[True] * n,
            queue=[],
            scales=flat,
            shares=np.zeros(n),
            inverse=1 / flat,
            core=np.zeros((0, 0)),
        )

    def _blocks(self) -> list[Matrix]:
        return np.split(self.rows, np.cumsum(self.counts[:-1], dtype=int))

    def _mixed(self, shares: Vector) -> Sketch:
        """Σ_j shares[j]·B_j."""
        return Sketch(shares.dot(self.diagonals), self.rows, np.repeat(shares, self.counts))

    def _install(self, nodes: list[int]) -> None:
        blocks: list[Matrix | list[Vector]] = list(self._blocks())
        for j in nodes:
            *blocks[j], self.diagonals[j] = self.arriving[j]
            self.arriving[j], self.complete[j] = [], False
        self.counts, self.stale = [len(block) for block in blocks], True
        self.rows = np.array([row for block in blocks for row in block]).reshape(-1, len(self.scales))

    def root(self, j: int) -> SketchRoot:
        if j not in self._roots:
            *rows, diagonal = (
                self.arriving[j] if self.complete[j] else [*self._blocks()[j], self.diagonals[j]]
            )
            self._roots[j] = SketchRoot(diagonal.copy(), np.reshape(rows, (-1, len(diagonal))))
        return self._roots[j]

    def refresh(self, alpha: float, t: int, mine: Matrix, theirs: Matrix, in_step: Mask) -> bool:
        if t >= self.refresh_at:
            self.refresh_at = t + schedule.SHORTEST_WAIT
            if any(self.complete):
                self._install(np.flatnonzero(self.complete).tolist())
        if not self.stale:
            return False
        self.stale = False
        self.shares = alpha * np.append(self.weights.sum(), self.weights)
        whole = self._mixed(self.shares + np.eye(len(self.shares))[0])
        self.inverse = 1 / whole.diagonal
        scaled = self.rows * np.sqrt(self.inverse)
        self.core = np.linalg.inv(np.diag(1 / whole.weights) + scaled.dot(scaled.T))
        return True

    def pull(self, gaps: Matrix) -> Vector:
        halves = self.shares[1:] / 2
        total, (own, *theirs) = halves.dot(gaps), self._blocks()
        along = [own.dot(total), *(h * V.dot(gap) for h, V, gap in zip(halves, theirs, gaps, strict=True))]
        u = np.concatenate(along).dot(self.rows)
        u += self.diagonals[0] * total
        u += halves.dot(self.diagonals[1:] * gaps)
        return u

    def stiffness(self, s: Vector) -> Vector:
        return self._mixed(self.shares).times(s)

    def solve(self, G: Vector) -> Vector:
        along = self.core.dot(self.rows.dot(self.inverse * G))
        return self.inverse * (G - along.dot(self.rows))

    def model(self, diagonal: Vector) -> LowRank:
        whole = self._mixed(self.shares + np.eye(len(self.shares))[0])
        return LowRank(whole.diagonal + diagonal, whole.rows * np.sqrt(whole.weights)[:, None])

    def next_update(self, f: Objective, move: Move, t: int) -> Update | None:
        if t >= self.review_at and not self.arriving[0]:
            self.review_at = t + max(schedule.wait(t), min(t, _REVIEW_COST))
            self._review(f, move, t)
        if not self.queue:
            return None
        vector = self.queue.pop(0)
        return Update(Kind.ADD if self.queue else Kind.DIAGONAL, vector)

    def _review(self, f: Objective, move: Move, t: int) -> None:
        """Queue a sketch of a weighted sum of this node's Hessian, its old B, and its neighbours' B."""
        rng, blend, share = np.random.default_rng(t), schedule.blend(t), schedule.fresh_share(t)
        fresh = share / (1 + blend * self.weights.sum())
        known = self._mixed(np.append(1 - share, fresh * blend * self.weights))
        old = Sketch(self.diagonals[0], self.rows[: self.counts[0]], np.ones(self.counts[0]))
        hessian = secants(f, move, old)

        self.scales, images = column_scales(hessian, self.scales, rng)
        rank = min(self.rank, _FIRST_RANK + t)
        values, rows = nystrom(lambda S: fresh * hessian(S) + known.times(S), old, images, rank, rng)

        # The diagonal follows the curvature that the rows leave over, along the last moves. A node with few
        # data moves mostly where it alone is flat, which would soften its edges. Its neighbours do not.
        moves = np.array([move.s, self.weights.dot(move.seen[1:] - move.relaxed[1:])])
        moves -= (moves.dot(rows.T) / values).dot(rows) / old.diagonal
        shape = uniform_below(self.scales)
        diagonal = fresh * quotient(hessian, moves, shape) * shape + known.diagonal
        kept = [schedule.kept_share(t, move.relaxed[0], other) for other in move.relaxed[1:]]
        diagonal = np.maximum(diagonal, max([*kept, RESOLVED * values.max(initial=0)]) * old.diagonal)
        if np.isfinite(diagonal).all():
            covered = (rows**2).dot(diagonal / old.diagonal**2) / values**2
            sent = _STANDS_OUT * covered < 1
            self.queue = [*(rows[sent] * np.sqrt(1 - covered[sent])[:, None]), diagonal]

    def apply(self, j: int, s: Vector, update: Update, t: int) -> None:
        self.arriving[j].append(update.vector)
        self.complete[j] = update.kind == Kind.DIAGONAL
        if self.complete[j]:
            self._roots.pop(j, None)
            if t < self.refresh_at - schedule.SHORTEST_WAIT:  # It comes late, and its owner is using it.
                self._install([j])
