"""Inverse BFGS matrices, dense and limited-memory, behind the same two calls."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2, dtrsv

from dpdm_mpi.arrays import Matrix, Vector

DENSE = 0  # The `memory` setting that asks for a full matrix.


def safe_curvature(s: Vector, y: Vector) -> float:
    """sᵀy if it is safely positive, else 0: the skip rule. NaN and overflow give 0 too."""
    sy = float(s.dot(y))
    # The lower limit keeps 1/sᵀy, and its products, finite.
    return sy if sy > max(1e-8 * math.sqrt(s.dot(s)) * math.sqrt(y.dot(y)), 1e-250) else 0.0


@dataclass
class DenseInverse:
    """H in the upper triangle of a Fortran-ordered array, the layout that BLAS updates without a copy."""

    upper: Matrix

    def apply(self, q: Vector) -> Vector:
        return dsymv(1.0, self.upper, q)

    def update(self, s: Vector, y: Vector) -> None:
        sy = safe_curvature(s, y)
        if sy:
            h = dsymv(1.0, self.upper, y)
            w = ((1.0 + y.dot(h) / sy) / 2 * s - h) / sy
            dsyr2(1.0, w, s, a=self.upper, overwrite_a=True)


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


Inverse = DenseInverse | LimitedInverse


def scaled_identity(dim: int, scale: float = 1.0, memory: int = DENSE, rescale: bool = False) -> Inverse:
    """H = scale·I, dense or with room for `memory` pairs."""
    if memory == DENSE:
        upper = np.zeros((dim, dim), order="F")
        np.fill_diagonal(upper, scale)
        return DenseInverse(upper)
    return LimitedInverse.identity(dim, memory, scale, rescale)
