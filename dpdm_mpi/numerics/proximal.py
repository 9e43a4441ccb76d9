"""The minimiser of a quadratic model plus a non-smooth term, which is a proximal Newton step.

No library has a solver that starts warm, takes both kinds of term, and needs no function values.
"""

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.numerics.quadratic_models import QuadraticModel
from dpdm_mpi.numerics.terms import Given, Piece, Separable, Term

_MOST_ACTIVE_SETS = 50
_MOST_PROXES = 2000
# A slope along a flat direction counts as none below this share of the gradient's terms. That covers their
# rounding over a million rows, and the pull of the floor under tree-newton's matrices.
_NO_SLOPE = 1e-11


def model_minimum(model: QuadraticModel, term: Term, x: Vector, g: Vector, accuracy: float) -> Vector:
    """The y that minimises gᵀs + ½sᵀKs + term(y), with s = y − x.

    The search ends when the residual has fallen to the share `accuracy` of the first.
    """
    if isinstance(term, Given):
        return _by_fista(model, term, x, g, accuracy)
    return _by_active_sets(model, term, x, g, accuracy)


def _by_active_sets(model: QuadraticModel, term: Separable, x: Vector, g: Vector, accuracy: float) -> Vector:
    """Newton steps on the pieces where the term is linear. A variable that would leave its piece is held."""
    y, enough = term.clip(x), 0.0
    slope = g + model.times(y - x) if (y != x).any() else g  # The model's gradient at y.
    # Without this allowance, rounding would move y along a flat direction for ever.
    noise = _NO_SLOPE * (np.sqrt(model.diagonal * model.diagonal.dot(x * x)) + np.abs(g))
    for _ in range(_MOST_ACTIVE_SETS):
        piece = term.piece(y, slope)
        residual = slope + piece.slope
        size = float(residual.dot(residual / model.diagonal))
        if not size > enough:
            break
        enough = enough or accuracy**2 * size
        for singly in (False, True):
            goal = _within_piece(model, piece, y, residual, noise, singly)
            Ks = model.times(goal - y)
            if (goal - y).dot(residual + Ks / 2) < 0:
                break
        else:
            break
        y, slope = goal, slope + Ks
    return y


def _within_piece(
    model: QuadraticModel, piece: Piece, y: Vector, residual: Vector, noise: Vector, singly: bool
) -> Vector:
    """Minimise over the free variables, holding those that reach the end of their piece.

    To hold at once all that a Newton step takes outside is quick, but may lead uphill. To stop at the first,
    and so hold them `singly`, always descends.
    """
    point, free, remaining = y, piece.free, residual
    while free.any():
        d = np.zeros_like(y)
        d[free] = -model.restricted(free).solve_singular(remaining[free], noise[free])
        end = np.where(d > 0, piece.high, piece.low)
        room = np.divide(end - point, d, out=np.full_like(y, np.inf), where=d != 0)
        if not room.min() < 1:
            return np.clip(point + d, piece.low, piece.high)
        held = room <= room.min() if singly else room < 1
        moved = np.clip(point + room.min() * d, piece.low, piece.high) if singly else point
        point, free = np.where(held, end, moved), free & ~held
        remaining = residual + model.times(point - y)
    return point


def _by_fista(model: QuadraticModel, term: Given, x: Vector, g: Vector, accuracy: float) -> Vector:
    """FISTA with restarts. L is doubled until it bounds the curvature along the steps."""
    L, age, enough = float(model.diagonal.max()), 0, 0.0
    y = ahead = x  # The iterate, and the extrapolated point.
    slope = slope_ahead = g  # The model's gradients there.
    for _ in range(_MOST_PROXES):
        new = term.prox(ahead - slope_ahead / L, 1 / L)
        d = new - ahead
        Kd, size = model.times(d), float(d.dot(d))
        if d.dot(Kd) > L * size:
            L *= 2
            continue
        age = 0 if d.dot(new - y) < 0 else age + 1
        new_slope, momentum = slope_ahead + Kd, age / (age + 3)
        ahead, slope_ahead = new + momentum * (new - y), new_slope + momentum * (new_slope - slope)
        y, slope = new, new_slope
        enough = enough or (accuracy / 30) ** 2 * size  # A small residual can hide a long way still to go.
        if not size > max(enough, 1e-32 * float(y.dot(y))):
            break
    return y
