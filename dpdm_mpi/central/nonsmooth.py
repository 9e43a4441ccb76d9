"""The result and its error bound where Σf_i has a non-smooth term beside it; see docs/stopping.md.

All of this runs on rank 0, in the scaled variables.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrttp

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.central.error_bound import Bound, error_bound, relative_error
from dpdm_mpi.central.summed_hessian import DenseHessian, SummedHessian
from dpdm_mpi.central.summed_objective import Linearization, SummedObjective
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.numerics.cholesky import positive
from dpdm_mpi.numerics.quadratic_models import Dense
from dpdm_mpi.numerics.terms import Given, Separable, Term
from dpdm_mpi.problems.scaling import Scaling

_MOST_ACTIVE_SETS = 3
# A column depends on others if they explain all but this share of its curvature. The rest is rounding.
_DEPENDENCE_TOLERANCE = 1e-12
# A dependent variable counts as optimal within this many times the likely rounding of its gradient. Over n
# equal rows, as one-hot data has them, rounding errors do not cancel, and can be √n times the likely ones.
_TIE_MARGIN = 1000


class Snapped(NamedTuple):
    """A point that keeps its bounds and has exact zeros, which a mean of such points need not."""

    x: Vector
    diagonal: Vector  # The Hessian's.
    floor: Vector  # A diagonal that the Hessian is above.
    subgradient: Vector | None = None  # Of a user's term.


def snap(objective: SummedObjective, term: Term, x: Vector) -> Snapped:
    """Move x onto the kinks of the term that lie within one proximal gradient step of it."""
    found = objective.linearize(x, dense=False, rough=True)
    g, diagonal = found.gradient, positive(found.hessian)
    if isinstance(term, Separable):
        return Snapped(term.snap(x, g, diagonal), diagonal, found.floor)
    L = 4 * float(diagonal.max())
    y = term.prox(x - g / L, 1 / L)
    return Snapped(y, diagonal, found.floor, L * (x - y) - g)


def nonsmooth_bound(
    objective: SummedObjective, term: Term, point: Snapped, scaling: Scaling, tol: float, dense: bool = False
) -> Bound:
    """A finite bound that is also `singular` is one on the distance from the nearest of many minimisers."""
    x = point.x
    # A prox needs the least curvature of all, and a fit with no L2 penalty may have dependent columns.
    needs_matrix = isinstance(term, Given) or not point.floor.any()
    dense = dense or len(x) <= (
        dense_limits.SUMMED_HESSIAN if needs_matrix else dense_limits.STOPPING_HESSIAN
    )
    at = _Linearized(objective, x, objective.linearize(x, dense), scaling, dense)
    if isinstance(term, Separable):
        found = _on_active_set(at, term, tol)
    else:
        found = _by_subgradient(at, term, point, tol)
    if found.step == 0 or found.at_zero:
        return found
    if not found.step < math.inf:
        return Bound(singular=found.singular)
    return found._replace(hessian=relative_error(found.step, math.sqrt(abs(at.hessian.energy(x)))))


class _Linearized:
    """The smooth part at x, from which the bound on any set of free variables follows."""

    def __init__(
        self, whole: SummedObjective, x: Vector, found: Linearization, scaling: Scaling, dense: bool
    ):
        self._whole, self.x, self.found, self.scaling = whole, x, found, scaling
        self._kind = DenseHessian if dense else SummedHessian
        self.hessian = self._kind(whole, x, found, scaling)

    def bound(self, free: Mask, slope: Vector, tol: float) -> Bound:
        """For the smooth part plus slopeᵀx, as a function of the free variables."""
        smooth = _Restricted(self._whole, free, slope, self.hessian.model.diagonal)
        scaling = replace(self.scaling, scale=self.scaling.scale * free)
        hessian = self._kind(smooth, self.x, smooth.restrict(self.found, self._kind is DenseHessian), scaling)
        return error_bound(smooth, hessian, self.x, hessian.gradient, tol)


def _on_active_set(at: _Linearized, term: Separable, tol: float) -> Bound:
    """The smooth bound on the free variables, once it shows that no held variable would come free."""
    x, noise = at.x, 3 * np.sqrt(at.found.noise)
    piece = term.piece(x, at.found.gradient)
    to_kink = np.minimum(x - piece.low, piece.high - x)
    active = piece.free | (piece.room <= noise)
    # Otherwise a singular Hessian may as well mean that the loss flattens out, and has no minimiser.
    has_minimiser = term.weights.any() or at.found.curvature_rate == 0
    for _ in range(_MOST_ACTIVE_SETS):
        if not active.any():
            return Bound(0.0, 0.0, 0.0)
        free, found = active, at.bound(active, piece.slope, tol)
        if found.singular and has_minimiser and isinstance(model := at.hessian.model, Dense):
            free = _independent(model.upper, active, to_kink)
            if free.any() and _rest_is_optimal(at, term, free, active & ~free):
                found = at.bound(free, piece.slope, tol)._replace(singular=True)
        doubtful = ~active & (piece.room <= 2 * np.sqrt(at.hessian.model.diagonal) * found.step + noise)
        if not (found.step < math.inf and doubtful.any()):
            clear = (at.scaling.scale * to_kink)[free] > found.distance
            return found if clear.all() else _in_any_direction(found)
        active = active | doubtful
    return Bound()


def _independent(upper: Matrix, among: Mask, to_kink: Vector) -> Mask:
    """A largest subset of these variables on which the Hessian is not singular, by pivoted Cholesky."""
    # An intercept, which has no kink, is taken first. Variables that are on a kink come last.
    priority = np.select([np.isinf(to_kink), to_kink > 0], [2.0, 1.0], 0.1)
    weights = (priority / np.sqrt(positive(upper.diagonal())))[among]
    _, order, rank, _ = dpstrf(
        weights[:, None] * upper[np.ix_(among, among)] * weights, _DEPENDENCE_TOLERANCE
    )
    chosen = np.zeros_like(among)
    chosen[np.flatnonzero(among)[order[:rank] - 1]] = True
    return chosen


def _rest_is_optimal(at: _Linearized, term: Separable, free: Mask, dependent: Mask) -> bool:
    """Whether the dependent variables can stay where they are, once the free ones have been minimised over.

    A dependent column is a combination of free ones, and its gradient is the same combination of theirs. So
    its gradient at that minimum is known already, to within the rounding of those gradients.
    """
    model, g, noise = at.hessian.model, at.found.gradient, at.found.noise
    among_free, step = model.restricted(free), np.zeros_like(g)
    step[free] = among_free.solve((g + term.piece(at.x, g).slope)[free])
    final = g - model.times(step)
    violation = np.abs(final + term.piece(at.x, final).slope)
    for j in np.flatnonzero(dependent & (violation > 0)):
        combination = among_free.solve(model.times(1.0 * (np.arange(len(g)) == j))[free])
        if not violation[j] <= _TIE_MARGIN * math.sqrt(noise[j] + noise[free].dot(combination**2)):
            return False
    return True


def _by_subgradient(at: _Linearized, term: Given, point: Snapped, tol: float) -> Bound:
    """A prox does not tell which variables are held, so this bound needs the least curvature of all."""
    step = 1 / float(point.diagonal.max())
    if not at.x.any() and not term.prox(-step * at.found.gradient, step).any():  # The solution is exactly 0.
        return Bound(0.0, 0.0, 0.0)
    assert point.subgradient is not None
    return _in_any_direction(at.bound(np.ones(len(at.x), bool), point.subgradient, tol))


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

    def restrict(self, found: Linearization, dense: bool) -> Linearization:
        """This function's linearization, from that of the whole objective."""
        kept, added = 1.0 * self._free, self._held_diagonal
        if dense:
            kept, added = np.outer(kept, kept), np.diag(added)
        if dense and found.hessian.ndim == 1:
            kept, added = dtrttp(kept)[0], dtrttp(added)[0]
        return found._replace(
            gradient=(found.gradient + self._slope) * self._free,
            noise=found.noise * self._free,
            hessian=found.hessian * kept + added,
            floor=found.floor * self._free + self._held_diagonal,
        )
