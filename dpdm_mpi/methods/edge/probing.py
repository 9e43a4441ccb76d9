"""Measuring a node's Hessian by differences of gradients, and telling it in few vectors.

Matrices are upper triangles in Fortran order. `factor` is R in RᵀR = H + E. Probes run along the columns of
R⁻¹, which keeps their errors small beside the curvature in every direction, whatever the units of x.
"""

import math

import numpy as np
from scipy.linalg import LinAlgError, eigh
from scipy.linalg.blas import dsymv, dtrsv

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.methods.edge.metric import Kind
from dpdm_mpi.numerics.cholesky import Cholesky
from dpdm_mpi.numerics.differences import gradient_change, probe_length
from dpdm_mpi.problems.objective import Objective

_MISMATCH = 0.25
_CLOSE = math.log(1.5)  # A B within this factor of its target is good enough.
_LEAST_RATIO = 1e-6  # Subtracting more at once could leave B indefinite.


def misfit(H: Matrix, factor: Matrix, s: Vector, y: Vector) -> tuple[float, float]:
    """The lengths of y and of y − H·s, in the norm of (H + E)⁻¹."""
    size, miss = (float(np.linalg.norm(dtrsv(factor, q, trans=1))) for q in (y, y - dsymv(1.0, H, s)))
    return size, miss


def mispredicts(H: Matrix, factor: Matrix, f: Objective, x: Vector, g: Vector, seed: int) -> bool:
    """Whether H is far from the Hessian at x along one random direction. Costs one gradient."""
    reach, direction = probe_length(Cholesky(factor), x, g), np.random.default_rng(seed).standard_normal(len(x))
    s = dtrsv(factor, reach / np.linalg.norm(direction) * direction)
    y = gradient_change(f.probe, x, s, g)
    size, miss = misfit(H, factor, s, y)
    return miss > _MISMATCH * max(size, 0.02 * reach)


def plan(B: Matrix, target: Matrix, most: int) -> Matrix:
    """At most `most` updates that take B towards the target, worst direction first, as (vector, kind, scale).

    Each sets one generalised eigenvalue right. The eigenvectors are B-orthogonal, so none undoes another.
    The first may replace B by the target's diagonal, if that is closer.
    """
    p, rows = len(B), []
    starts = B, np.diag(target.diagonal())
    options = [option for start in starts if (option := _corrections(start, target, most))]
    if not options:
        return np.zeros((0, p + 2))
    _, start, scale, ratios, vectors = min(options, key=lambda option: option[0])
    if start is not B:
        rows.append(np.append(scale * target.diagonal(), [Kind.DIAGONAL, 1.0]))
    for ratio, vector in zip(ratios, vectors.T, strict=True):
        w = dsymv(math.sqrt(scale * abs(ratio - 1)), start, vector)
        rows.append(np.append(w, [Kind.ADD if ratio > 1 else Kind.SUBTRACT, 1.0 if rows else scale]))
    return np.array(rows[:most] or [np.append(np.zeros(p), [Kind.ADD, scale])])


def _corrections(B: Matrix, target: Matrix, most: int) -> tuple[float, Matrix, float, Vector, Matrix] | None:
    """The distance from B to the target, B, their median ratio, and the worst ratios with directions."""
    try:
        values, vectors = eigh(target, B, lower=False, check_finite=False)
    except LinAlgError:
        return None
    scale = float(np.median(values))
    if not scale > 0:
        return None
    ratios = np.maximum(values / scale, _LEAST_RATIO)
    errors = np.abs(np.log(ratios))
    worst = np.argsort(-errors)[: min(most, np.count_nonzero(errors > _CLOSE))]
    return float(errors.dot(errors)), B, scale, ratios[worst], vectors[:, worst]
