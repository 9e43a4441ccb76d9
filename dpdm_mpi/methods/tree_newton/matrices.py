"""Sending a positive definite matrix in few bytes, as a correction to the copy that the receiver holds.

The copy is RᵀR, with R upper triangular. If C is the new matrix's Cholesky factor, the message is the
triangle S = C·R⁻¹ in a few bits a number, and the new copy has the factor S·R. So a copy is always positive
definite, and its error is small beside the matrix in every direction, flat or stiff.
"""

import numpy as np
from scipy.linalg.blas import dtrmm, dtrsm

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.compression import WIDTHS, pack, unpack
from dpdm_mpi.numerics.cholesky import Cholesky, cholesky

# A message has the fewest bits that leave at most this share of the copy's error. So a copy is never below
# three quarters of the matrix that it was last corrected to.
_ERROR_LEFT = 0.25
_POWER_STEPS = 8


def correction(A: Matrix, R: Matrix | None, accuracy: float) -> bytes:
    """The message that takes the copy RᵀR towards A. It is empty if the copy has this `accuracy` already."""
    S, error = cholesky(A).R, 1.0
    if R is not None:
        S = dtrsm(1.0, R, S, side=1, overwrite_b=True)
        error = min(_deviation(S), 1.0)
    if not error > accuracy:
        return b""
    exponents = np.frexp(np.linalg.norm(S, axis=0))[1]
    unit = np.ldexp(S, -exponents)
    head = exponents.astype("<i2").tobytes() + unit.diagonal().astype("<f4").tobytes()
    for bits in sorted(WIDTHS):
        message = bytes([bits]) + head + pack(unit[_above_diagonal(len(S))], bits)
        if _deviation(S, _triangle(message, len(S))) <= _ERROR_LEFT * error:
            break
    return message


def corrected(R: Matrix | None, message: bytes, dim: int) -> Matrix:
    """The factor of the copy, after a message that is not empty."""
    S = _triangle(message, dim)
    return S if R is None else dtrmm(1.0, R, S, side=1, overwrite_b=True)


def _triangle(message: bytes, dim: int) -> Matrix:
    """A message holds its number of bits, each column's scale as a power of 2, the diagonal, and the rest."""
    S = np.zeros((dim, dim), order="F")
    S[_above_diagonal(dim)] = unpack(message, dim * (dim - 1) // 2, message[0], 1 + 6 * dim)
    np.fill_diagonal(S, np.frombuffer(message, "<f4", dim, 1 + 2 * dim))
    S *= np.exp2(np.frombuffer(message, "<i2", dim, 1).astype(float))
    return S


def _above_diagonal(dim: int) -> np.ndarray:
    return ~np.tri(dim, dtype=bool)


def _deviation(S: Matrix, T: Matrix | None = None) -> float:
    """The greatest share by which SᵀS differs from TᵀT, or from I, in any direction. By power iteration."""
    exact, v = Cholesky(S), np.random.default_rng(0).standard_normal(len(S))

    def ratio_times(v: Vector) -> Vector:
        if T is None:
            return exact.transposed(exact.times(v))
        return Cholesky(T).solve_transposed(exact.transposed(exact.times(Cholesky(T).solve(v))))

    for _ in range(_POWER_STEPS):
        v /= np.linalg.norm(v) or 1.0
        v = ratio_times(v) - v
    return float(np.linalg.norm(v))
