"""Taking a dense B towards a target matrix in few rank-one updates, each of which fits in one packet."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eigh
from scipy.linalg.blas import dsymv

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.methods.edge.metric import Kind, Update

_TOLERATED_RATIO = 1.5  # A direction in which B is within this factor of its target is left alone.
_LEAST_RATIO = 1e-6  # Shrinking a direction by more than this at once could leave B indefinite.


class _Comparison(NamedTuple):
    """The generalised eigenvalues of the target relative to a matrix `start`."""

    start: Matrix
    scale: float  # Their median.
    distance: float  # The sum of their squared logarithms, after division by the median.
    ratios: Vector  # The eigenvalues that are furthest from the median, divided by it.
    directions: Matrix  # The eigenvectors of those, as columns.


def rank_one_corrections(B: Matrix, target: Matrix, most: int) -> list[Update]:
    """At most `most` updates that take B towards the target, worst direction first.

    Both matrices are given by their upper triangles. Each update sets one generalised eigenvalue right. The
    eigenvectors are B-orthogonal, so no update undoes another. The first update replaces B by the target's
    diagonal if that is closer to the target.
    """
    comparisons = [_compare(start, target, most) for start in (B, np.diag(target.diagonal()))]
    best = min(filter(None, comparisons), key=lambda comparison: comparison.distance, default=None)
    if best is None:
        return []
    updates = [] if best.start is B else [Update(Kind.DIAGONAL, best.scale * target.diagonal())]
    for ratio, direction in zip(best.ratios, best.directions.T, strict=True):
        w = dsymv(math.sqrt(best.scale * abs(ratio - 1)), best.start, direction)
        updates.append(Update(Kind.ADD if ratio > 1 else Kind.SUBTRACT, w, 1.0 if updates else best.scale))
    return updates[:most] or [Update(Kind.ADD, np.zeros(len(B)), best.scale)]


def _compare(start: Matrix, target: Matrix, most: int) -> _Comparison | None:
    """None if rounding has left either matrix indefinite."""
    try:
        values, vectors = eigh(target, start, lower=False, check_finite=False)
    except LinAlgError:
        return None
    scale = float(np.median(values))
    if not scale > 0:
        return None
    ratios = np.maximum(values / scale, _LEAST_RATIO)
    errors = np.abs(np.log(ratios))
    worst = np.argsort(-errors)[: min(most, np.count_nonzero(errors > math.log(_TOLERATED_RATIO)))]
    return _Comparison(start, scale, float(errors.dot(errors)), ratios[worst], vectors[:, worst])
