"""Newton's method, for z*, for the local steps of the methods, and for all else that is minimised.

It minimises f(x) + q(x) + r(x), where f is known by its gradient, q is an optional quadratic, and r is an
optional non-smooth term. Each step

1. minimises a quadratic model of f + q, plus r;
2. ends the search if the Newton decrement has fallen far enough;
3. runs a line search towards that minimiser;
4. lets the caller revise the model, or end the search.

The caller's model makes it exact Newton, a chord method or a quasi-Newton method. SciPy's minimisers would
need function values, which stop changing at an error of about 1e-8.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.blas import dnrm2

from dpdm_mpi.arrays import Operator, Vector
from dpdm_mpi.numerics.line_search import NEWTON_OVERSHOOT, line_search
from dpdm_mpi.numerics.proximal import model_minimum
from dpdm_mpi.numerics.quadratic_models import QuadraticModel
from dpdm_mpi.numerics.terms import Term

_LAST_DIGITS = 1e-14  # A step of this share of ‖x‖ changes only the last two digits.


class Solver(Protocol):
    """All that a smooth problem needs of its model. With a non-smooth term it must be a QuadraticModel."""

    def solve(self, b: Vector) -> Vector: ...


class Point(NamedTuple):
    x: Vector
    g: Vector  # ∇f(x)
    total: Vector  # ∇f(x) + ∇q(x)


class Minimum(NamedTuple):
    x: Vector
    g: Vector  # ∇f(x)
    steps: int
    converged: bool  # False if the steps ran out, or if no step led downhill.


def newton_step(
    model: Solver, term: Term | None, x: Vector, g: Vector, accuracy: float
) -> tuple[Vector, Vector, float]:
    """The minimiser of the model plus the term, the step s to it, and the squared Newton decrement sᵀKs.

    g is the model's gradient at x. With a term, the share `accuracy` of the residual may be left.
    """
    if term is None:
        s = -model.solve(g)
        return x + s, s, -float(s.dot(g))
    assert isinstance(model, QuadraticModel)
    goal = model_minimum(model, term, x, g, accuracy)
    s = goal - x
    return goal, s, float(s.dot(model.times(s)))


@dataclass(frozen=True)
class Newton:
    """The problem and the settings of one search. `minimise` runs it."""

    gradient: Operator  # ∇f
    stiffness: Operator = np.zeros_like  # The Hessian of q, as its product.
    term: Term | None = None
    accuracy: float = 0.0  # The share of the first Newton decrement that may be left.
    most_steps: int = 100
    overshoot: float = NEWTON_OVERSHOOT
    # Over a step shorter than this share of ‖x‖, slopes are rounding noise. Such a step is taken with no line
    # search, and the search ends when such steps stop shrinking.
    noise: float = _LAST_DIGITS

    def minimise(
        self, point: Point, model: Solver, revise: Callable[[Point, Point], Solver | None] | None = None
    ) -> Minimum:
        """After each step, `revise(before, after)` returns the next model, or None to end the search."""
        enough, last_length = 0.0, math.inf
        model_accuracy = self.accuracy / 10 or 1e-3  # More than three digits would not save a step.
        for steps in range(self.most_steps):
            goal, s, squared_decrement = newton_step(model, self.term, point.x, point.total, model_accuracy)
            if not squared_decrement > enough:
                return Minimum(point.x, point.g, steps, squared_decrement >= 0)
            length = dnrm2(s) / max(dnrm2(point.x), dnrm2(goal))
            trial = partial(self._trial, point, goal, s, self.stiffness(s), squared_decrement)
            if length < self.noise:
                found: Point | None = trial(1.0)[1]
            else:
                found = line_search(trial, self.overshoot, extrapolate=self.term is None)
            if found is None or not np.isfinite(found.g).all():
                return Minimum(point.x, point.g, steps, False)
            if steps == 0:
                # If the step was cut short, the model overstated its decrement. With a term, allowing for
                # that costs dpdm-edge up to a fifth more rounds.
                taken = 1.0 if self.term else min(1.0, dnrm2(found.x - point.x) / dnrm2(s))
                enough = self.accuracy**2 * squared_decrement * taken
            stagnant = length < _LAST_DIGITS or last_length / 2 < length < self.noise
            revised = None if stagnant else revise(point, found) if revise else model
            if revised is None:
                return Minimum(found.x, found.g, steps + 1, True)
            point, model, last_length = found, revised, length
        return Minimum(point.x, point.g, self.most_steps, False)

    def _trial(
        self, start: Point, goal: Vector, s: Vector, qs: Vector, squared_decrement: float, t: float
    ) -> tuple[float, Point]:
        """The slope at x + t·s over that at x, and that point. `qs` is the Hessian of q times s."""
        x = goal if t == 1 else start.x + t * s  # The goal lies exactly on its zeros and bounds.
        g = self.gradient(x)
        total = g + (start.total - start.g + t * qs)
        return 1 - float(s.dot(total - start.total)) / squared_decrement, Point(x, g, total)
