"""The matrix K of a Newton step's quadratic model: held in full, or known by its products."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dsymv

from dpdm_mpi.arrays import Mask, Matrix, Operator, Vector
from dpdm_mpi.numerics.cholesky import Cholesky, cholesky, positive
from dpdm_mpi.numerics.conjugate_gradients import Solution, conjugate_gradients

# Where no penalty bounds the curvature from below, it is taken to be at least this share of the diagonal.
LEAST_CURVATURE = 1e-13
# A squared pivot below this share of its diagonal entry may be no more than the shift of `cholesky`.
_DEPENDENT_PIVOT = 1e-8


class QuadraticModel(ABC):
    """A positive definite matrix K."""

    diagonal: Vector

    @abstractmethod
    def times(self, d: Vector) -> Vector:
        """K·d."""

    @abstractmethod
    def solve(self, b: Vector) -> Vector:
        """K⁻¹b."""

    def solve_singular(self, b: Vector, noise: Vector) -> Vector:
        """As `solve`, where K may be singular and b has this much rounding, which must not be magnified."""
        return self.solve(b)

    @abstractmethod
    def restricted(self, free: Mask) -> "QuadraticModel":
        """The rows and columns of the variables that are `free`."""


class Dense(QuadraticModel):
    """K is given by its upper triangle, and is factorised on first use."""

    def __init__(self, upper: Matrix) -> None:
        self.upper = np.asfortranarray(upper)
        self.diagonal = positive(upper.diagonal())
        self._last_part: tuple[Mask, Dense] | None = None

    @cached_property
    def factor(self) -> Cholesky:
        return cholesky(self.upper)

    def times(self, d: Vector) -> Vector:
        return dsymv(1.0, self.upper, d)

    def solve(self, b: Vector) -> Vector:
        return self.factor.inverse_times(b)

    def solve_singular(self, b: Vector, noise: Vector) -> Vector:
        z, pivots = self.factor.solve_transposed(b), self.factor.R.diagonal()
        # For a dependent column, z times the pivot is the part of b that the earlier columns leave over.
        z[(pivots**2 < _DEPENDENT_PIVOT * self.diagonal) & (np.abs(z * pivots) < noise)] = 0
        return self.factor.solve(z)

    def restricted(self, free: Mask) -> "Dense":
        """The last one is kept with its factor, since an active set soon stops changing."""
        if self._last_part is None or not np.array_equal(free, self._last_part[0]):
            self._last_part = free.copy(), Dense(self.upper[np.ix_(free, free)])
        return self._last_part[1]


class Implicit(QuadraticModel):
    """K is known by its products and a guess at its diagonal, and K − diag(floor) is semi-definite.

    `solve` leaves an error of at most the share `accuracy` of its result.
    """

    def __init__(self, product: Operator, diagonal: Vector, floor: Vector, accuracy: float) -> None:
        self._product, self._accuracy = product, accuracy
        self.diagonal = positive(diagonal)
        self.floor = np.maximum(floor, LEAST_CURVATURE * self.diagonal)

    def times(self, d: Vector) -> Vector:
        return self._product(d)

    def solve(self, b: Vector) -> Vector:
        d = self.solve_with_bound(b, self._accuracy).d
        return d if d.any() else b / self.diagonal  # K showed no curvature along the first direction.

    def solve_with_bound(self, b: Vector, accuracy: float, enough: float = 0.0) -> Solution:
        """Until the error is the share `accuracy` of d, in length and in K's norm, or `enough` in K's."""
        least_root = self.floor.min() ** 0.5

        def allowed(d: Vector) -> float:
            return max(enough, accuracy * min(abs(d.dot(b)) ** 0.5, float(np.linalg.norm(d)) * least_root))

        return conjugate_gradients(self._product, b, self.diagonal, self.floor, allowed)

    def restricted(self, free: Mask) -> "Implicit":
        def product(d: Vector) -> Vector:
            whole = np.zeros(len(free))
            whole[free] = d
            return self._product(whole)[free]

        return Implicit(product, self.diagonal[free], self.floor[free], self._accuracy)
