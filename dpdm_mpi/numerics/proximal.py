"""Proximal Newton steps: minimising a quadratic model plus a non-smooth term, and a function by such models.

The model is asked for by `yield`, so that it can be one node's or the sum over all. No library has a solver
that starts warm, takes both kinds of term, and needs no function values.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.numerics.line_search import shortening
from dpdm_mpi.numerics.quadratic_models import QuadraticModel
from dpdm_mpi.numerics.terms import Given, Separable, Term
from dpdm_mpi.problems.objective import Operator

# Yields a method of `QuadraticModel` and its arguments, and is sent the result.
Search = Generator[tuple[Any, ...], Vector, Vector]

_MOST_PIECES, _MOST_PROXES, _MOST_TRIALS = 50, 2000, 40


def model_minimum(term: Term, x: Vector, G: Vector, diagonal: Vector, accuracy: float) -> Search:
    """argmin Gᵀs + ½sᵀKs + term(x + s), as x + s, until the residual has fallen to the share `accuracy`."""
    if isinstance(term, Given):
        return _by_proxes(term, x, G, float(diagonal.max()), accuracy)
    return _by_pieces(term, x, G, diagonal, accuracy)


def _by_pieces(term: Separable, x: Vector, G: Vector, diagonal: Vector, accuracy: float) -> Search:
    """An active-set method. Variables that a Newton step takes off their piece are held at its end."""
    y, enough = term.clip(x), 0.0
    r = G + (yield "times", y - x) if (y != x).any() else G.copy()
    for _ in range(_MOST_PIECES):
        piece = term.piece(y, r)
        residual, free, goal = r + piece.slope, piece.free, y.copy()
        if not (size := float(residual.dot(residual / diagonal))) > enough:
            break
        enough, remaining = enough or accuracy**2 * size, residual
        while free.any():
            goal[free] = y[free] - (yield "solve", free, remaining[free])
            outside, goal = (goal < piece.low) | (goal > piece.high), np.clip(goal, piece.low, piece.high)
            if not outside.any():
                break
            free &= ~outside
            remaining = residual + (yield "times", np.where(free, 0.0, goal - y))
        Kd = yield "times", goal - y
        if not (goal - y).dot(residual + Kd / 2) < 0:  # Holding so many has spoilt it. This always descends.
            d = -residual / diagonal
            d *= size / d.dot((yield "times", d))
            goal = np.clip(y + d, piece.low, piece.high)
            Kd = yield "times", goal - y
            if (cut := -(goal - y).dot(residual) / (goal - y).dot(Kd)) < 1:
                goal, Kd = y + cut * (goal - y), cut * Kd
        if not np.isfinite(Kd).all() or np.array_equal(goal, y):
            break
        y, r = goal, r + Kd
    return y


def _by_proxes(term: Given, x: Vector, G: Vector, L: float, accuracy: float) -> Search:
    """FISTA with restarts. L is raised until it bounds the curvature along the steps."""
    y, ahead, r, r_ahead, age, enough = x, x, G, G, 0, 0.0
    for _ in range(_MOST_PROXES):
        new = term.prox(ahead - r_ahead / L, 1 / L)
        d = new - ahead
        Kd, size = (yield "times", d), float(d.dot(d))
        if d.dot(Kd) > L * size:
            L *= 2
            continue
        age = 0 if d.dot(new - y) < 0 else age + 1
        r_new, momentum = r_ahead + Kd, age / (age + 3)
        ahead, r_ahead, y, r = new + momentum * (new - y), r_new + momentum * (r_new - r), new, r_new
        enough = enough or (accuracy / 30) ** 2 * size  # A small residual can hide a long way still to go.
        if not size > max(enough, 1e-32 * float(y.dot(y))):
            break
    return y


def _answered(search: Search, model: QuadraticModel) -> Vector:
    try:
        name, *arguments = next(search)
        while True:
            name, *arguments = search.send(getattr(model, name)(*arguments))
    except StopIteration as end:
        return end.value


def proximal_descent(
    gradient: Operator,
    stiffness: Operator,
    term: Term,
    model: QuadraticModel,
    start: tuple[Vector, Vector, Vector],
    accuracy: float,
    most: int,
) -> tuple[Vector, Vector, int]:
    """Minimise f, a quadratic with the Hessian `stiffness`, and the term. `model` is about the first two's.

    `start` is x, ∇f there, and the gradient of those two. Returns the new x, ∇f there, and the steps taken.
    """
    (x, g, G), enough = start, 0.0
    for steps in range(most):
        y = _answered(model_minimum(term, x, G, model.diagonal, accuracy / 10), model)
        s = y - x
        predicted, Es = float(s.dot(model.times(s))), stiffness(s)
        if not predicted > enough:
            return x, g, steps
        enough = enough or accuracy**2 * predicted
        for _ in range(_MOST_TRIALS):
            new = gradient(y)
            if (cut := shortening(predicted, float(s.dot(new - g + Es)))) == 1:
                break
            s, Es, predicted = cut * s, cut * Es, cut * predicted
            y = x + s
        else:
            return x, g, most
        x, g, G = y, new, G + (new - g) + Es
        if np.linalg.norm(s) < 1e-15 * np.linalg.norm(x):
            return x, g, steps + 1
    return x, g, most
