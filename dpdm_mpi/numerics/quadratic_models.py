"""Positive definite matrices that can be multiplied, and solved on some of the variables."""

from typing import Protocol

import numpy as np
from scipy.linalg.blas import dnrm2, dsymv
from scipy.linalg.lapack import dpotrf, dpotrs

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.problems.objective import Operator

_MOST_PRODUCTS = 1000


class QuadraticModel(Protocol):
    diagonal: Vector

    def times(self, d: Vector) -> Vector: ...

    def solve(self, free: Mask, b: Vector) -> Vector:
        """With the rows and columns that are `free`. b and the result have an entry for each of those."""


def positive_factor(H: Matrix) -> Matrix:
    """Cholesky's upper triangle, from H's, with the diagonal raised if H is not positive definite."""
    diagonal = positive(np.abs(H.diagonal()))
    for share in (0.0, *np.logspace(-10, 4, 8)):
        R, failed = dpotrf(H + np.diag(share * diagonal), overwrite_a=True)
        # A singular matrix can pass on a pivot that is only rounding.
        if not failed and (R.diagonal() ** 2 > 1e-14 * diagonal).all():
            return R
    return np.diag(np.sqrt(diagonal))


def positive(diagonal: Vector) -> Vector:
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)


class Dense:
    def __init__(self, upper: Matrix) -> None:
        self._upper, self.diagonal = np.asfortranarray(upper), positive(upper.diagonal())
        self._free, self._factor = np.zeros(0, bool), upper

    def times(self, d: Vector) -> Vector:
        return dsymv(1.0, self._upper, d)

    def solve(self, free: Mask, b: Vector) -> Vector:
        if not np.array_equal(free, self._free):
            self._free, self._factor = free.copy(), positive_factor(self._upper[np.ix_(free, free)])
        return dpotrs(self._factor, b)[0]


class LowRank:
    """diag(base) + rowsᵀ·rows."""

    def __init__(self, base: Vector, rows: Matrix) -> None:
        self._base, self._rows, self.diagonal = base, rows, base + np.einsum("ij,ij->j", rows, rows)

    def times(self, d: Vector) -> Vector:
        return self._base * d + self._rows.dot(d).dot(self._rows)

    def solve(self, free: Mask, b: Vector) -> Vector:
        root = np.sqrt(self._base[free])
        V, b = self._rows[:, free] / root, b / root
        return (b - np.linalg.solve(np.eye(len(V)) + V.dot(V.T), V.dot(b)).dot(V)) / root


class Implicit:
    """Known by its products."""

    def __init__(self, product: Operator, diagonal: Vector) -> None:
        self._product, self.diagonal = product, positive(diagonal)

    def times(self, d: Vector) -> Vector:
        return self._product(d)

    def solve(self, free: Mask, b: Vector) -> Vector:
        whole = np.zeros(len(free))

        def product(d: Vector) -> Vector:
            whole[free] = d
            return self.times(whole)[free]

        return conjugate_gradients(product, b, 1e-3)


def conjugate_gradients(product: Operator, b: Vector, share: float) -> Vector:
    """scipy also stops at 1e-5 of b, which is about all that differences of gradients can give."""
    from scipy.sparse.linalg import LinearOperator, cg

    matrix, size = LinearOperator((len(b), len(b)), product, dtype=float), dnrm2(b) or 1.0
    return size * cg(matrix, b / size, atol=share, maxiter=_MOST_PRODUCTS)[0]
