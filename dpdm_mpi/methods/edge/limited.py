"""dpdm-edge's matrices in limited memory: each B_j is a diagonal plus at most 2m rank-one terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.methods.edge import schedule
from dpdm_mpi.methods.edge.edges import Edges
from dpdm_mpi.methods.edge.metric import Kind, Move, Update
from dpdm_mpi.methods.edge.sketching import (
    NOISE_EIGENVALUE_SHARE,
    Sketch,
    SketchRoot,
    column_scales,
    hessian_by_rows,
    largest_rayleigh_quotient,
    level_small_scales,
    nystrom,
)
from dpdm_mpi.problems.objective import Objective

_FIRST_RANK = 2  # The rank allowed grows by one an iteration, so that the first sketches arrive soon.
_SKETCH_WAIT = 15  # The least wait between sketches after the first few: about the gradients that one costs.
_LEAST_SENT_RATIO = 2  # A direction is sent only if its curvature is this many times the diagonal's.


@dataclass
class LimitedMetric:
    """A `Metric` with M_ij = α·w_ij·(B_i + B_j)/2, in which B_i also stands for the node's Hessian.

    A node sends a new B row by row, and its diagonal last. The new B comes into use at the next refresh.
    """

    weights: Vector
    rank: int  # The most rows that one B may have.
    diagonals: Matrix  # (degree + 1, p): the diagonal part of each B_j.
    rows: Matrix  # The rows of all B_j, in the order of j.
    counts: list[int]  # The number of rows of each B_j.
    arriving: list[list[Vector]]  # What has been received of each node's next B.
    complete: list[bool]  # Whether all of that B has been received.
    queue: list[Vector]  # What this node has still to send of its own next B.
    scales: Vector  # The size of each column of this node's Hessian.
    shares: Vector  # E = Σ_j shares[j]·B_j
    refresh_at: int = 0
    sketch_at: int = 1  # Before the first round, nothing shows how far apart the nodes are.
    changed: bool = False  # A new B has come into use since the last refresh.

    def __post_init__(self) -> None:
        self._roots: dict[int, SketchRoot] = {}
        self._sums: dict[float, Sketch] = {}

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
        )

    def _blocks(self) -> list[Matrix]:
        """The rows of each B_j."""
        return np.split(self.rows, np.cumsum(self.counts[:-1], dtype=int))

    def _combination(self, shares: Vector) -> Sketch:
        """Σ_j shares[j]·B_j."""
        return Sketch(shares.dot(self.diagonals), self.rows, np.repeat(shares, self.counts))

    def _E_plus(self, own_share: float) -> Sketch:
        """E + own_share·B_i. It is kept, with its factorisation, until a B changes."""
        if own_share not in self._sums:
            self._sums[own_share] = self._combination(np.append(self.shares[0] + own_share, self.shares[1:]))
        return self._sums[own_share]

    def _install(self, nodes: list[int]) -> None:
        """Put the newly arrived B of these nodes into use."""
        self._sums.clear()
        blocks: list[Matrix | list[Vector]] = list(self._blocks())
        for j in nodes:
            *blocks[j], self.diagonals[j] = self.arriving[j]
            self.arriving[j], self.complete[j] = [], False
        self.counts = [len(block) for block in blocks]
        self.changed = True
        self.rows = np.array([row for block in blocks for row in block]).reshape(-1, len(self.scales))

    def root(self, j: int) -> SketchRoot:
        if j not in self._roots:
            *rows, diagonal = (
                self.arriving[j] if self.complete[j] else [*self._blocks()[j], self.diagonals[j]]
            )
            self._roots[j] = SketchRoot(diagonal.copy(), np.reshape(rows, (-1, len(diagonal))))
        return self._roots[j]

    def refresh(self, alpha: float, t: int, edges: Edges) -> bool:
        if t >= self.refresh_at:
            self.refresh_at = t + schedule.SHORTEST_WAIT
            if any(self.complete):
                self._install(np.flatnonzero(self.complete).tolist())
        changed, self.changed = self.changed, False
        if changed:
            self.shares = alpha * np.append(self.weights.sum(), self.weights)
        return changed

    def edge_sum(self, gaps: Matrix) -> Vector:
        halves = self.shares[1:] / 2
        summed_gap, (own, *theirs) = halves.dot(gaps), self._blocks()
        along = [half * V.dot(gap) for half, V, gap in zip(halves, theirs, gaps, strict=True)]
        total = np.concatenate([own.dot(summed_gap), *along]).dot(self.rows)
        total += self.diagonals[0] * summed_gap
        total += halves.dot(self.diagonals[1:] * gaps)
        return total

    def E_times(self, s: Vector) -> Vector:
        return self._E_plus(0).times(s)

    def solve(self, b: Vector) -> Vector:
        return self._E_plus(1).solve(b)

    def model(self, diagonal: Vector) -> Sketch:
        K = self._E_plus(1)
        return Sketch(K.base + diagonal, K.rows, K.weights)

    def next_update(self, f: Objective, move: Move, edges: Edges, t: int) -> Update | None:
        if t >= self.sketch_at and not self.arriving[0]:
            self.sketch_at = t + max(schedule.wait(t), min(t, _SKETCH_WAIT))
            self._queue_sketch(f, move, edges, t)
        if not self.queue:
            return None
        vector = self.queue.pop(0)
        return Update(Kind.ADD if self.queue else Kind.DIAGONAL, vector)

    def _queue_sketch(self, f: Objective, move: Move, edges: Edges, t: int) -> None:
        """Queue a sketch of a weighted sum of this node's Hessian, its old B, and its neighbours' B."""
        rng = np.random.default_rng(t)
        blend, share = schedule.neighbor_weight(t), schedule.fresh_share(t)
        fresh = share / (1 + blend * self.weights.sum())
        known = self._combination(np.append(1 - share, fresh * blend * self.weights))
        old = Sketch(self.diagonals[0], self.rows[: self.counts[0]], np.ones(self.counts[0]))
        hessian = hessian_by_rows(f, move, old)

        self.scales, images = column_scales(hessian, self.scales, rng)
        rank = min(self.rank, _FIRST_RANK + t)
        values, rows = nystrom(lambda S: fresh * hessian(S) + known.times(S), old, images, rank, rng)

        # The diagonal follows the curvature that the rows leave over, along the last moves. The neighbours'
        # moves count too: a node with few data moves mostly where its own loss is flat, and its own move
        # alone would give too small a diagonal.
        moves = np.array([move.s, self.weights.dot(edges.x[1:] - edges.x_bar[1:])])
        moves -= (moves.dot(rows.T) / values).dot(rows) / old.base
        shape = level_small_scales(self.scales)
        diagonal = fresh * largest_rayleigh_quotient(hessian, moves, shape) * shape + known.base
        kept = [schedule.kept_share(t, edges.x_bar[0], other) for other in edges.x_bar[1:]]
        least_share = max([*kept, NOISE_EIGENVALUE_SHARE * values.max(initial=0)])
        diagonal = np.maximum(diagonal, least_share * old.base)
        if np.isfinite(diagonal).all():
            # The diagonal already covers this share of the curvature along each row.
            covered = (rows**2).dot(diagonal / old.base**2) / values**2
            sent = _LEAST_SENT_RATIO * covered < 1
            self.queue = [*(rows[sent] * np.sqrt(1 - covered[sent])[:, None]), diagonal]

    def apply(self, j: int, s: Vector, update: Update, t: int) -> None:
        self.arriving[j].append(update.vector)
        self.complete[j] = update.kind == Kind.DIAGONAL
        if self.complete[j]:
            self._roots.pop(j, None)
            # If an outage has delayed this B past a refresh, its owner is already using it.
            if t < self.refresh_at - schedule.SHORTEST_WAIT:
                self._install([j])
