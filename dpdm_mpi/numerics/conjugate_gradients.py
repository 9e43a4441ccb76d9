"""Conjugate gradients that say how much their answer may lack."""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Vector

# Where no penalty bounds the curvature from below, it is taken to be at least this share of the diagonal.
LEAST_CURVATURE = 1e-13
_BASIS_ENTRIES = 1 << 21
_MOST_PRODUCTS = 5000


class Step(NamedTuple):
    """About H⁻¹g."""

    d: Vector
    remainder: float  # A bound on the H-norm of what d lacks; infinite if H is singular.


def conjugate_gradients(
    g: Vector, diagonal: Vector, floor: Vector, enough: Callable[[Vector], float]
) -> Generator[tuple[str, Vector], Vector, Step]:
    """Yields ("product", d) and is sent Hd, until the remainder is below `enough(step)`. H is above `floor`.

    The residuals are kept orthogonal where memory allows, so that it ends within p products, which scipy's
    does not. It approaches the step from below, so only the remainder makes the result a bound.
    """
    scale, p = diagonal**-0.5, len(g)
    basis = np.empty((min(p, _BASIS_ENTRIES // p), p))
    step, r, weights = np.zeros(p), scale * g, np.sqrt(diagonal / floor)
    direction, rr = r.copy(), float(r.dot(r))
    for k in range(_MOST_PRODUCTS):
        remainder = 0.0 if k == len(basis) == p else float(np.linalg.norm(weights * r))
        if remainder <= enough(step):
            return Step(step, remainder)
        d = scale * direction
        Hd = yield "product", d
        if not d.dot(floor * d) / 2 < (curvature := float(d.dot(Hd))) < math.inf:
            break
        if k < len(basis):
            basis[k] = r / math.sqrt(rr)
        step += rr / curvature * d
        r -= rr / curvature * scale * Hd
        if k < len(basis):
            r -= basis[: k + 1].dot(r).dot(basis[: k + 1])
        rr, previous = float(r.dot(r)), rr
        direction = r + rr / previous * direction
    return Step(step, math.inf)
