"""The minimiser of a quadratic model plus a non-smooth term, which is a proximal Newton step.

No library has a solver that starts warm, takes both kinds of term, and needs no function values.
"""

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.numerics.quadratic_models import QuadraticModel
from dpdm_mpi.numerics.terms import Given, Separable, Term

_MOST_ACTIVE_SETS = 50
_MOST_PROXES = 2000
_ROUNDING = 1e-13  # The relative error of a gradient that is summed over a million rows.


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
    # The size of the terms that make up the gradient. Rounding would move y along a flat direction for ever.
    noise = _ROUNDING * (np.sqrt(model.diagonal * model.diagonal.dot(x * x)) + np.abs(g))
    for _ in range(_MOST_ACTIVE_SETS):
        piece = term.piece(y, slope)
        residual, free = slope + piece.slope, piece.free
        size = float(residual.dot(residual / model.diagonal))
        if not size > enough:
            break
        enough = enough or accuracy**2 * size
        goal, remaining = y.copy(), residual
        while free.any():
            goal[free] = y[free] - model.restricted(free).solve_singular(remaining[free], noise[free])
            outside = (goal < piece.low) | (goal > piece.high)
            goal = np.clip(goal, piece.low, piece.high)
            if not outside.any():
                break
            free &= ~outside
            remaining = residual + model.times(np.where(free, 0.0, goal - y))
        Ks = model.times(goal - y)
        if not (goal - y).dot(residual + Ks / 2) < 0:
            # Holding so many variables has spoilt the step. A projected gradient step always descends.
            d = -residual / model.diagonal
            goal = np.clip(y + size / d.dot(model.times(d)) * d, piece.low, piece.high)
            Ks = model.times(goal - y)
            if (cut := -(goal - y).dot(residual) / (goal - y).dot(Ks)) < 1:
                goal, Ks = y + cut * (goal - y), cut * Ks
        if not np.isfinite(Ks).all() or np.array_equal(goal, y):
            break
        y, slope = goal, slope + Ks
    return y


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
