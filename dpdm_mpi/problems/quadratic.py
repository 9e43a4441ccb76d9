"""The paper's random quadratic."""

import numpy as np
from scipy.linalg.blas import dsymv, dsyrk
from scipy.linalg.lapack import dgeqrf, dorgqr

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.problems.objective import Objective, counted


class Quadratic(Objective):
    """f_i = ½zᵀAz + bᵀz, with A = Q·diag(1, U(1, 2)..., cond)·Qᵀ and b standard normal.

    Each rank draws its own Q from (seed, rank): with one shared Q the paper's parameters do not converge.
    """

    convexity = 1.0
    has_hessian = True

    def __init__(self, dim: int, cond: float, seed: int, rank: int) -> None:
        rng = np.random.default_rng([seed, rank])
        self.dim = dim
        spectrum = np.minimum(rng.uniform(1, 2, dim), cond)
        spectrum[0], spectrum[-1] = 1.0, cond
        self.b = rng.standard_normal(dim)
        # LAPACK in place keeps the peak at two p×p arrays; numpy's qr would hold four.
        work = 64 * dim
        reflectors, tau, _, _ = dgeqrf(rng.standard_normal((dim, dim)).T, lwork=work, overwrite_a=True)
        Q, _, _ = dorgqr(reflectors, tau, lwork=work, overwrite_a=True)
        Q *= np.sqrt(spectrum)
        self.upper: Matrix = dsyrk(1.0, Q)  # A's upper triangle, in Fortran order

    def gradient(self, x: Vector) -> Vector:
        ACTIVITY.gradients += 1
        return dsymv(1.0, self.upper, x, 1.0, self.b)

    def hessian_operator(self, x: Vector) -> Operator:
        return counted(lambda d: dsymv(1.0, self.upper, d))

    def hessian(self, x: Vector) -> Matrix:
        ACTIVITY.hessians += 1
        A = self.upper + self.upper.T
        np.fill_diagonal(A, self.upper.diagonal())
        return A

    def curvature_rate(self) -> float:
        return 0.0
