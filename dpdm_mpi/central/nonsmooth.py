"""The result and its error bound where Σf_i has a non-smooth term beside it; see docs/stopping.md.

All of this runs on rank 0, in the scaled variables.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrttp

from dpdm_mpi.arrays import Mask, Vector
from dpdm_mpi.central.error_bound import Bound, error_bound, relative_error
from dpdm_mpi.central.summed_hessian import hessian_at
from dpdm_mpi.central.summed_objective import Linearization, SummedObjective
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.numerics.cholesky import positive
from dpdm_mpi.numerics.terms import Given, Separable, Term
from dpdm_mpi.problems.scaling import Scaling

_MOST_ACTIVE_SETS = 3


class Snapped(NamedTuple):
    """A point that keeps its bounds and has exact zeros, which a mean of such points need not."""

    x: Vector
    diagonal: Vector  # The Hessian's.
    subgradient: Vector | None = None  # Of a user's term.


def snap(objective: SummedObjective, term: Term, x: Vector) -> Snapped:
    """Move x onto the kinks of the term that lie within one proximal gradient step of it."""
    found = objective.linearize(x, dense=False, rough=True)
    g, diagonal = found.gradient, positive(found.hessian)
    if isinstance(term, Separable):
        return Snapped(term.snap(x, g, diagonal), diagonal)
    L = 4 * float(diagonal.max())
    y = term.prox(x - g / L, 1 / L)
    return Snapped(y, diagonal, L * (x - y) - g)


def nonsmooth_bound(
    objective: SummedObjective, term: Term, point: Snapped, scaling: Scaling, tol: float
) -> Bound:
    g, noise = objective.noisy_gradient(point.x)
    if isinstance(term, Separable):
        found = _on_active_set(objective, term, point, g, 3 * np.sqrt(noise), scaling, tol)
    else:
        found = _by_subgradient(objective, term, point, g, scaling, tol)
    if not 0 < found.step < math.inf:
        return found if found.step == 0 else Bound(singular=found.singular)
    size = math.sqrt(abs(objective.energies(point.x, np.zeros_like(g))[1]))
    return found._replace(hessian=relative_error(found.step, size))


def _on_active_set(
    objective: SummedObjective,
    term: Separable,
    point: Snapped,
    g: Vector,
    noise: Vector,
    scaling: Scaling,
    tol: float,
) -> Bound:
    """The smooth bound on the free variables, once it shows that no held variable would come free."""
    x, piece = point.x, term.piece(point.x, g)
    free = piece.free | (piece.room <= noise)
    for _ in range(_MOST_ACTIVE_SETS):
        if not free.any():
            return Bound(0.0, 0.0, 0.0)
        smooth = _Restricted(objective, free, piece.slope, point.diagonal)
        hessian = hessian_at(smooth, x, replace(scaling, scale=scaling.scale * free))
        found = error_bound(smooth, hessian, x, hessian.gradient, tol)
        doubtful = ~free & (piece.room <= 2 * np.sqrt(point.diagonal) * found.step + noise)
        if not (found.step < math.inf and doubtful.any()):
            to_kink = scaling.scale * np.minimum(x - piece.low, piece.high - x)
            return found if (to_kink[free] > found.distance).all() else _in_any_direction(found)
        free |= doubtful
    return Bound()


def _by_subgradient(
    objective: SummedObjective, term: Given, point: Snapped, g: Vector, scaling: Scaling, tol: float
) -> Bound:
    """A prox does not tell which variables are held, so this bound needs the least curvature of all."""
    x, step = point.x, 1 / float(point.diagonal.max())
    if not x.any() and not term.prox(-step * g, step).any():  # The solution is exactly 0.
        return Bound(0.0, 0.0, 0.0)
    assert point.subgradient is not None
    smooth = _Restricted(objective, np.ones(len(x), bool), point.subgradient, point.diagonal)
    hessian = hessian_at(smooth, x, scaling, dense=len(x) <= dense_limits.SUMMED_HESSIAN)
    return _in_any_direction(error_bound(smooth, hessian, x, hessian.gradient, tol))


def _in_any_direction(found: Bound) -> Bound:
    """Past a kink the error need not be the Newton step, but in the Hessian's norm it is no longer."""
    return found._replace(distance=max(found.distance, found.reach * found.step))


class _Restricted(SummedObjective):
    """The objective plus slopeᵀx, as a function of the free variables.

    A held variable keeps its place in every vector. It has no gradient, and is coupled to no other.
    """

    def __init__(self, whole: SummedObjective, free: Mask, slope: Vector, diagonal: Vector) -> None:
        self._whole, self._free, self._slope = whole, free, slope
        self._held_diagonal = np.where(free, 0.0, diagonal)

    def gradient(self, x: Vector) -> Vector:
        return (self._whole.gradient(x) + self._slope) * self._free

    def noisy_gradient(self, x: Vector) -> tuple[Vector, Vector]:
        g, noise = self._whole.noisy_gradient(x)
        return (g + self._slope) * self._free, noise * self._free

    def product(self, d: Vector) -> Vector:
        return self._whole.product(d * self._free) * self._free + self._held_diagonal * d

    def linearize(self, x: Vector, dense: bool, rough: bool = False) -> Linearization:
        found, free = self._whole.linearize(x, dense, rough), self._free
        kept, added = 1.0 * free, self._held_diagonal
        if dense:
            kept, added = np.outer(kept, kept), np.diag(added)
        if dense and found.hessian.ndim == 1:
            kept, added = dtrttp(kept)[0], dtrttp(added)[0]
        return found._replace(
            gradient=(found.gradient + self._slope) * free,
            noise=found.noise * free,
            hessian=found.hessian * kept + added,
            floor=found.floor * free + self._held_diagonal,
        )
