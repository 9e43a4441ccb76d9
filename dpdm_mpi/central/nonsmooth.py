"""The result, its bound and the minimiser where Σf_i has a non-smooth term beside it; see docs/stopping.md.

All is in the scaled variables, on rank 0.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.linalg.lapack import dtrttp

from dpdm_mpi.arrays import Mask, Vector
from dpdm_mpi.central.error_bound import Bound, ErrorBounds
from dpdm_mpi.central.global_objective import Inquiry, Linearization, T, advance
from dpdm_mpi.central.newton import Model, linearize
from dpdm_mpi.numerics.line_search import shortening
from dpdm_mpi.numerics.proximal import Search, model_minimum
from dpdm_mpi.numerics.quadratic_models import Dense, positive
from dpdm_mpi.numerics.terms import Given, Separable, Term
from dpdm_mpi.problems.scaling import Scaling

# A prox tells nothing of which variables are held, so the bound needs the least curvature of all.
_LARGEST_DENSE = 2000


class Settled(NamedTuple):
    """A point that keeps its bounds and has exact zeros, which a mean of such points need not."""

    x: Vector
    diagonal: Vector  # The Hessian's.
    subgradient: Vector | None = None  # Of a user's term.


def settle(term: Term, x: Vector) -> Inquiry[Settled]:
    found = Linearization(*(yield "linearize", x, False, True))
    g, diagonal = found.gradient, positive(found.hessian)
    if isinstance(term, Separable):
        return Settled(term.settle(x, g, diagonal), diagonal)
    L = 4 * float(diagonal.max())
    y = term.prox(x - g / L, 1 / L)
    return Settled(y, diagonal, L * (x - y) - g)


def bound_at(term: Term, point: Settled, scaling: Scaling, tol: float) -> Inquiry[Bound]:
    x = point.x
    g, noise = yield "noisy_gradient", x
    if isinstance(term, Separable):
        found = yield from _on_pieces(term, point, g, 3 * np.sqrt(noise), scaling, tol)
    else:
        found = yield from _by_monotony(term, point, g, scaling, tol)
    if not 0 < found.step < math.inf:
        return found if found.step == 0 else Bound(singular=found.singular)
    size = math.sqrt(abs((yield "energies", x, 0 * x)[1]))
    return found._replace(hessian=found.step / (size - found.step) if size > found.step else math.inf)


def _on_pieces(
    term: Separable, point: Settled, g: Vector, noise: Vector, scaling: Scaling, tol: float
) -> Inquiry[Bound]:
    """The smooth bound on the free variables, once it shows that no other would come free."""
    x, piece = point.x, term.piece(point.x, g)
    free = piece.free | (piece.room <= noise)
    for _ in range(3):
        if not free.any():
            return Bound(0.0, 0.0, 0.0)
        bounds = ErrorBounds(replace(scaling, scale=scaling.scale * free))
        found = yield from _restricted(bounds.at(x, x, tol), free, piece.slope, point.diagonal)
        doubtful = ~free & (piece.room <= 2 * np.sqrt(point.diagonal) * found.step + noise)
        if not (found.step < math.inf and doubtful.any()):
            to_kink = scaling.scale * np.minimum(x - piece.low, piece.high - x)
            return found if (to_kink[free] > found.distance).all() else _in_any_direction(found)
        free |= doubtful
    return Bound()


def _by_monotony(term: Given, point: Settled, g: Vector, scaling: Scaling, tol: float) -> Inquiry[Bound]:
    x, step, everything = point.x, 1 / float(point.diagonal.max()), np.ones(len(g), bool)
    if not x.any() and not term.prox(-step * g, step).any():  # No error is small beside a solution of 0.
        return Bound(0.0, 0.0, 0.0)

    def smooth() -> Inquiry[Bound]:
        model = yield from linearize(x, scaling, len(x) <= _LARGEST_DENSE)
        return (yield from ErrorBounds(scaling, model).at(x, x, tol))

    assert point.subgradient is not None
    return _in_any_direction(
        (yield from _restricted(smooth(), everything, point.subgradient, point.diagonal))
    )


def _in_any_direction(found: Bound) -> Bound:
    """Past a kink the error is no longer the Newton step, but it is no longer than that in the H-norm."""
    return found._replace(distance=max(found.distance, found.reach * found.step))


def _restricted(inquiry: Inquiry[T], free: Mask, slope: Vector, diagonal: Vector) -> Inquiry[T]:
    """As if the function had this slope added, and each variable that is not free were at rest by itself."""
    alone = np.where(free, 0.0, diagonal)

    def hessian(H: np.ndarray, dense: bool) -> np.ndarray:
        if not dense:
            return H * free + alone
        kept, added = 1.0 * np.outer(free, free), np.diag(alone)
        return H * kept + added if H.ndim == 2 else H * dtrttp(kept)[0] + dtrttp(added)[0]

    question, result = advance(inquiry, None)
    while question:
        name, argument, *rest = question
        answer: Any = yield (name, argument * free) if name == "product" else question
        if name == "product":
            answer = answer * free + alone * argument
        elif name == "gradient":
            answer = (answer + slope) * free
        else:  # It starts with the gradient and its noise.
            g, noise, *others = answer
            if name == "linearize":
                others[:2] = hessian(others[0], rest[0]), others[1] * free + alone
            answer = (g + slope) * free, noise * free, *others
        question, result = advance(inquiry, answer)
    return result


def minimise_with(term: Term, x: Vector, scaling: Scaling, dense: bool) -> Inquiry[Vector]:
    """By proximal Newton steps. Only a bound can tell whether they got there."""
    model, last = (yield from linearize(x, scaling, dense)), math.inf
    g = model.found.gradient
    for _ in range(100):
        y = yield from _on_model(
            model, model_minimum(term, x, g, model.diagonal, 1e-3 if model.dense else 0.1)
        )
        s = y - x
        length = float(norm(s) / (norm(y) or scaling.length))
        if not length > 1e-14 or last / 2 < length < 1e-9:
            return y
        predicted = float(s.dot(model.matrix.dot(s) if model.matrix is not None else (yield "product", s)))
        for _ in range(40):
            new = yield "gradient", y
            if length < 1e-8 or (cut := shortening(predicted, float(s.dot(new - g)))) == 1:
                break
            s, predicted = cut * s, cut * predicted
            y = x + s
        x, g, last = y, new, length
        if model.found.curvature_rate > 0 and length > 1e-4:
            model = yield from linearize(x, scaling, dense)
    return x


def _on_model(model: Model, search: Search) -> Inquiry[Vector]:
    dense = None if model.matrix is None else Dense(model.matrix)
    question, result = advance(search, None)
    while question:
        name, *arguments = question
        if dense:
            answer = getattr(dense, name)(*arguments)
        elif name == "times":
            answer = yield "product", arguments[0]
        else:
            free, b = arguments[0], np.zeros(len(model.diagonal))
            b[free] = arguments[1]
            answer = (yield from _restricted(model.solve(b, 0.3), free, 0 * b, model.diagonal)).d[free]
        question, result = advance(search, answer)
    return result
