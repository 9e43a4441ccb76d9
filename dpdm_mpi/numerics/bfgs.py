"""Inverse BFGS matrices, whole and limited-memory, behind the same three calls."""

import math
from dataclasses import InitVar, dataclass, field

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2, dsyr2k, dtrsv

from dpdm_mpi.arrays import Matrix, Vector

DENSE = 0  # The `memory` setting that asks for a full matrix.

# Up to this p the matrix stays in the cache, and deferring its updates costs more calls than it saves.
_LARGEST_UPDATED_AT_ONCE = 400
_BLOCK_UPDATES = 16  # Updates that are stored, applied and folded in together.
# Updates on top of the identity are quicker to apply than a matrix until they number about this share of p.
_FIRST_FOLD_SHARE = 1 / 6
_PARTNER = np.arange(2 * _BLOCK_UPDATES) ^ 1  # In a block, the row of s for that of w, and the reverse.


def safe_curvature(s: Vector, y: Vector) -> float:
    """sᵀy if it is safely positive, else 0: the skip rule. NaN and overflow give 0 too."""
    sy = float(s.dot(y))
    # The lower limit keeps 1/sᵀy, and its products, finite.
    return sy if sy > max(1e-8 * math.sqrt(s.dot(s)) * math.sqrt(y.dot(y)), 1e-250) else 0.0


def _partner_of(s: Vector, y: Vector, h: Vector, sy: float) -> Vector:
    """The w for which the BFGS update is H + wsᵀ + swᵀ, given h = Hy."""
    return ((1.0 + y.dot(h) / sy) / 2 * s - h) / sy


def _diagonal_matrix(dim: int, value: float) -> Matrix:
    upper = np.zeros((dim, dim), order="F")
    np.fill_diagonal(upper, value)
    return upper


@dataclass
class DenseInverse:
    """H in the upper triangle of a Fortran-ordered array, the layout that BLAS updates without a copy."""

    upper: Matrix

    def apply(self, q: Vector) -> Vector:
        return dsymv(1.0, self.upper, q)

    def energy(self, q: Vector) -> float:
        """qᵀHq."""
        return q.dot(dsymv(1.0, self.upper, q))

    def update(self, s: Vector, y: Vector) -> None:
        sy = safe_curvature(s, y)
        if sy:
            w = _partner_of(s, y, dsymv(1.0, self.upper, y), sy)
            dsyr2(1.0, w, s, a=self.upper, overwrite_a=True)


@dataclass
class DeferredInverse:
    """The same matrix as `DenseInverse`, to rounding, held as a base plus the latest updates wsᵀ + swᵀ.

    Rewriting a large matrix in every iteration is bound by memory traffic. Here a whole block of updates is
    folded into the base by one matrix product. The base starts as scale·I, and is not allocated until the
    first fold. If it would take more than `room` bytes it never is, and the blocks go on growing: see
    `updates_that_fit`.

    A checkpoint of a `DenseInverse` restores into this class as it is: a base, and no deferred updates.
    """

    scale: float
    room: InitVar[float]  # Not stored, since a run may be resumed on another machine.
    upper: Matrix | None = None  # The base, laid out as in `DenseInverse`.
    blocks: list[Matrix] = field(default_factory=list)  # Their rows are w, s, w, s and so on, oldest first.
    deferred: int = 0  # The updates in `blocks`. Only the last block can have unused rows.

    def __post_init__(self, room: float) -> None:
        self._room = room

    def _used_blocks(self) -> list[Matrix]:
        last_rows = 2 * (self.deferred % _BLOCK_UPDATES)
        return [*self.blocks[:-1], self.blocks[-1][:last_rows]] if last_rows else self.blocks

    def _base_times(self, q: Vector) -> Vector:
        return self.scale * q if self.upper is None else dsymv(1.0, self.upper, q)

    def apply(self, q: Vector) -> Vector:
        product = self._base_times(q)
        for block in self._used_blocks():  # The second pass over a block finds it in the cache.
            product += block.dot(q)[_PARTNER[: len(block)]].dot(block)
        return product

    def energy(self, q: Vector) -> float:
        """qᵀHq, in one pass over the blocks."""
        total = q.dot(self._base_times(q))
        for block in self._used_blocks():
            products = block.dot(q)
            total += 2 * products[::2].dot(products[1::2])
        return total

    def update(self, s: Vector, y: Vector) -> None:
        sy = safe_curvature(s, y)
        if not sy:
            return
        w, row = _partner_of(s, y, self.apply(y), sy), 2 * (self.deferred % _BLOCK_UPDATES)
        if row == 0:
            self.blocks.append(np.zeros((2 * _BLOCK_UPDATES, len(s))))
        self.blocks[-1][row], self.blocks[-1][row + 1] = w, s
        self.deferred += 1
        if self.deferred % _BLOCK_UPDATES == 0 and (self.upper is not None or self._base_is_due(len(s))):
            self._fold(len(s))

    def _base_is_due(self, dim: int) -> bool:
        """Whether a matrix has become quicker than the blocks, or would not fit beside one more of them."""
        spare_updates = (self._room - 8 * dim**2) / (16 * dim)
        latest = min(_FIRST_FOLD_SHARE * dim, spare_updates - _BLOCK_UPDATES)
        return spare_updates >= 0 and self.deferred >= latest

    def _fold(self, dim: int) -> None:
        if self.upper is None:
            self.upper = _diagonal_matrix(dim, self.scale)
        for block in self.blocks:
            dsyr2k(1.0, block[::2].T, block[1::2].T, beta=1.0, c=self.upper, overwrite_c=True)
        self.blocks, self.deferred = [], 0


def updates_that_fit(dim: int, room: float) -> float:
    """How many updates a whole H can take on a rank that has `room` bytes.

    There is no limit if the matrix fits. Otherwise the blocks may fill half of the room, which leaves the
    other half for the data.
    """
    if 8 * dim**2 <= room:
        return math.inf
    return room / 2 // (16 * dim * _BLOCK_UPDATES) * _BLOCK_UPDATES


@dataclass
class LimitedInverse:
    """The BFGS matrix of the last m pairs on top of scale·I.

    The compact form of Byrd, Nocedal and Schnabel takes two passes over the pairs, where the two-loop
    recursion takes 4m calls from Python.
    """

    pairs: Matrix  # (2m, p): a ring of s above a ring of y
    sy: Matrix  # (m, m): s_aᵀy_b, oldest first; only the upper triangle is used
    yy: Matrix
    scale: float
    rescale: bool  # Follow sᵀy/yᵀy of the newest pair, as L-BFGS does.
    seen: int = 0

    @classmethod
    def identity(
        cls, dim: int, m: int, scale: float = 1.0, rescale: bool = False, **rest: float
    ) -> "LimitedInverse":
        return cls(np.zeros((2 * m, dim)), np.zeros((m, m)), np.zeros((m, m)), scale, rescale, 0, **rest)

    def _slots(self) -> np.ndarray:
        m = len(self.sy)
        return np.arange(max(0, self.seen - m), self.seen) % m

    def apply(self, q: Vector) -> Vector:
        if not self.seen:
            return self.scale * q
        slots, m = self._slots(), len(self.sy)
        R, yy = self.sy[: len(slots), : len(slots)], self.yy[: len(slots), : len(slots)]
        products = self.pairs.dot(q)
        a = dtrsv(R, products[slots])
        b = dtrsv(R, R.diagonal() * a + self.scale * (yy.dot(a) - products[m + slots]), trans=1)
        weights = np.zeros(2 * m)
        weights[slots], weights[m + slots] = b, -self.scale * a
        return self.scale * q + weights.dot(self.pairs)

    def energy(self, q: Vector) -> float:
        """qᵀHq."""
        return q.dot(self.apply(q))

    def update(self, s: Vector, y: Vector) -> None:
        sy, m = safe_curvature(s, y), len(self.sy)
        if not sy:
            return
        if self.seen >= m:
            self.sy[:-1, :-1], self.yy[:-1, :-1] = self.sy[1:, 1:], self.yy[1:, 1:]
        self.pairs[self.seen % m], self.pairs[m + self.seen % m] = s, y
        self.seen += 1
        slots, products = self._slots(), self.pairs.dot(y)
        k = len(slots)
        self.sy[:k, k - 1] = products[slots]
        self.yy[:k, k - 1] = self.yy[k - 1, :k] = products[m + slots]
        if self.rescale:
            self.scale = sy / float(y.dot(y))


Inverse = DenseInverse | DeferredInverse | LimitedInverse


def scaled_identity(
    dim: int, scale: float = 1.0, memory: int = DENSE, rescale: bool = False, room: float = math.inf
) -> Inverse:
    """H = scale·I, whole or of the last `memory` pairs. A whole H stays within `room` bytes."""
    if memory != DENSE:
        return LimitedInverse.identity(dim, memory, scale, rescale)
    if dim <= _LARGEST_UPDATED_AT_ONCE:
        return DenseInverse(_diagonal_matrix(dim, scale))
    return DeferredInverse(scale, room)
