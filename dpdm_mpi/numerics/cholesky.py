"""A Cholesky factorisation that never fails."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmv, dtrsv
from scipy.linalg.lapack import dpotrf

from dpdm_mpi.arrays import Matrix, Vector

# The shares of its own diagonal that are added to a matrix in turn, until it can be factorised.
_SHIFTS = (0.0, *np.logspace(-10, 4, 8).tolist())
# A singular matrix can pass on a pivot that is only rounding. Its square is then below this share of the
# diagonal entry.
_LEAST_PIVOT = 1e-14


class Cholesky(NamedTuple):
    """The upper triangle R of RᵀR = H + shift·diag(H), in Fortran order."""

    R: Matrix
    shift: float = 0.0

    @property
    def diagonal(self) -> Vector:
        """The diagonal of RᵀR."""
        return np.einsum("ij,ij->j", self.R, self.R)

    def times(self, s: Vector) -> Vector:
        return dtrmv(self.R, s)

    def transposed(self, z: Vector) -> Vector:
        return dtrmv(self.R, z, trans=1)

    def solve(self, z: Vector) -> Vector:
        return dtrsv(self.R, z)

    def solve_transposed(self, w: Vector) -> Vector:
        return dtrsv(self.R, w, trans=1)

    def inverse_times(self, b: Vector) -> Vector:
        """(RᵀR)⁻¹b."""
        return self.solve(self.solve_transposed(b))


def cholesky(H: Matrix) -> Cholesky:
    """Factorise the symmetric matrix whose upper triangle H holds, raising its diagonal if it must."""
    diagonal = positive(np.abs(H.diagonal()))
    R = np.empty(H.shape, order="F")
    for shift in _SHIFTS:
        R[:] = H
        np.fill_diagonal(R, H.diagonal() + shift * diagonal)
        failed = dpotrf(R, overwrite_a=True)[1]
        if not failed and (R.diagonal() ** 2 > _LEAST_PIVOT * diagonal).all():
            return Cholesky(R, shift)
    return Cholesky(np.asfortranarray(np.diag(np.sqrt(diagonal))), np.inf)


def positive(diagonal: Vector) -> Vector:
    """A diagonal that can be divided by: the largest entry stands in for those that are not positive."""
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
