"""Conjugate gradients that also bound the error of their answer, which SciPy's do not."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Operator, Vector

_BASIS_ENTRIES = 1 << 21  # 16 MB of old residuals, against which new ones are orthogonalised.
_MOST_PRODUCTS = 5000


class Solution(NamedTuple):
    """d ≈ H⁻¹b."""

    d: Vector
    remainder: float  # A bound on ‖d − H⁻¹b‖ in the norm of H. It is infinite if H is singular.


def conjugate_gradients(
    product: Operator, b: Vector, diagonal: Vector, floor: Vector, allowed: Callable[[Vector], float]
) -> Solution:
    """Solve H·d = b until the remainder is below `allowed(d)`.

    `product` applies H, `diagonal` is the preconditioner, and H − diag(floor) must be semi-definite. The
    residuals are kept orthogonal where memory allows, so that the solve ends within p products.
    """
    p, scale = len(b), diagonal**-0.5
    weights = np.sqrt(diagonal / floor)
    basis = np.empty((min(p, _BASIS_ENTRIES // p), p))
    d, r = np.zeros(p), scale * b
    direction, rr = r.copy(), float(r.dot(r))
    for k in range(_MOST_PRODUCTS):
        remainder = 0.0 if k == len(basis) == p else float(np.linalg.norm(weights * r))
        if remainder <= allowed(d):
            return Solution(d, remainder)
        s = scale * direction
        Hs = product(s)
        curvature = float(s.dot(Hs))
        if not s.dot(floor * s) / 2 < curvature < math.inf:
            break
        if k < len(basis):
            basis[k] = r / math.sqrt(rr)
        d += rr / curvature * s
        r -= rr / curvature * scale * Hs
        if k < len(basis):
            r -= basis[: k + 1].dot(r).dot(basis[: k + 1])
        rr, previous = float(r.dot(r)), rr
        direction = r + rr / previous * direction
    return Solution(d, math.inf)
