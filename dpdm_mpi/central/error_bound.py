"""Upper bounds on a point's distance from the minimiser, whatever method found it; see docs/stopping.md.

A bound is the Newton step of the whole objective, plus what that step may lack: the rest of an unfinished
solve, the change of curvature along it, and rounding. Where one of these cannot be bounded, the bound is
infinite.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.global_objective import Inquiry
from dpdm_mpi.central.newton import Model, linearize
from dpdm_mpi.problems.scaling import ROUNDING, Scaling

_NEAR = 0.1  # The change of curvature, on a log scale, up to which the model is trusted without a test.
_MISMATCH = 0.25  # The share by which a tested model may mispredict the gradient.
_HOPELESS = 1e4  # A quick bound this far above the tolerance says more about itself than about the point.
_TEST_STEP = 1e-4  # Of the point's length: clear of rounding, even in single precision.


class Bound(NamedTuple):
    distance: float = math.inf  # ‖x − z*‖, in the problem's variables.
    hessian: float = math.inf  # ‖x − z*‖_H / ‖z*‖_H
    step: float = math.inf  # ‖x − z*‖_H
    reach: float = math.inf  # The longest that a vector of H-norm 1 can be.
    singular: bool = False


class _Step(NamedTuple):
    """Bounds on the Newton step."""

    d: Vector
    solved: bool  # Whether d is that step, or only a guess at it.
    in_hessian: float
    distance: float
    reach: float  # The longest that a vector of H-norm 1 can be in the problem's variables.


class ErrorBounds:
    """Rank 0's side. Points are in the scaled variables."""

    def __init__(self, scaling: Scaling, model: Model | None = None, floor: Vector | None = None) -> None:
        """`floor` is a diagonal that the Hessian is above, in the problem's variables."""
        self._scaling, self._model, self._floor = scaling, model, floor

    def expansion_point(self, x: Vector, earlier: Vector | None) -> Vector:
        """Where to take the Hessian for a bound at x. It is dear, so an earlier one serves if it is close."""
        return earlier if earlier is not None and norm(x - earlier) <= 1e-6 * norm(x) else x

    def at(self, x: Vector, point: Vector, tol: float, tight: bool = True) -> Inquiry[Bound]:
        """With the Hessian at `point`. Unless it is to be `tight`, a bound in fewer sweeps is tried first."""
        scaling, model = self._scaling, self._model
        fresh = model is None or not np.array_equal(model.point, point)
        if model is None or fresh:
            model = self._model = yield from linearize(point, scaling)
        g = model.found.gradient if fresh and point is x else (yield "gradient", x)
        size, solution = math.sqrt(max(model.energy(x), 0)), scaling.to_problem(x)
        allowed = tol * (float(norm(solution)) + 1)
        found = None if tight or model.dense else (yield from self._by_splitting(model, g))
        if found is None or found.distance > _HOPELESS * allowed:
            found = yield from _by_solving(
                model, g, scaling, 0.02 * min(tol * size, allowed / model.problem_reach)
            )
        in_hessian, distance, reach = found.in_hessian, found.distance, found.reach
        if not in_hessian < math.inf:
            return Bound(singular=model.singular)

        noise = np.sqrt(model.found.noise)
        spread = model.rough_solve(np.diag(noise) if model.dense else noise)
        rounding = 3 * math.sqrt(abs(noise.dot(spread.diagonal() if model.dense else spread)))
        if in_hessian + rounding > size / 2 and (yield from _is_minimiser(0 * x, model)):
            # No error is small beside a solution of 0, so the distance that was to be expected stands in.
            return Bound(float(norm(solution)), size / (scaling.length * math.sqrt(model.diagonal.mean())))

        change = model.found.curvature_rate * (
            2 * (reach if scaling.identity else model.reach) * in_hessian + float(norm(x - point))
        )
        if change <= _NEAR:
            missed = (2 * change + 2 * model.error) * in_hessian
            distance, in_hessian = distance + reach * missed, in_hessian + missed
        elif (mismatch := (yield from _mismatch(model, x, g, found, scaling))) is not None:
            distance = 1.1 * distance + 2 * float(norm(scaling.to_problem(mismatch)))
            in_hessian *= 1 + 2 * _MISMATCH
        else:
            return Bound()
        distance += 3 * float(norm(scaling.to_problem(spread))) + scaling.norm(4 * ROUNDING * np.abs(x))
        in_hessian += rounding + math.sqrt(model.diagonal.dot(scaling.rounding(solution) ** 2))
        relative = in_hessian / (size - in_hessian) if size > in_hessian else math.inf
        return Bound(distance, relative, in_hessian, reach)

    def _by_splitting(self, model: Model, g: Vector) -> Inquiry[_Step | None]:
        """In one sweep, where a penalty bounds the curvature of every variable but the intercepts."""
        floor = self._floor
        if floor is None or len(free := np.flatnonzero(floor == 0)) > self._scaling.copies or model.singular:
            return None
        vectors = np.vstack([g, self._scaling.transposed(1.0 * (free[:, None] == np.arange(len(g))))])
        terms, guess = yield "split", vectors, model.diagonal
        in_hessian, reach = math.sqrt(terms[0]), math.sqrt(1 / floor[floor > 0].min() + terms[1:].sum())
        return (
            _Step(guess, False, in_hessian, reach * in_hessian, reach)
            if reach * in_hessian < math.inf
            else None
        )


def _by_solving(model: Model, g: Vector, scaling: Scaling, enough: float) -> Inquiry[_Step]:
    d, remainder = yield from model.solve(g, 0.05, enough)
    distance = float(norm(scaling.to_problem(d))) + model.problem_reach * remainder
    return _Step(d, True, math.sqrt(abs(g.dot(d))) + remainder, distance, model.problem_reach)


def _mismatch(model: Model, x: Vector, g: Vector, step: _Step, scaling: Scaling) -> Inquiry[Vector | None]:
    """How far off the model is over the step, by the gradient at twice that or more. None if too far."""
    if not step.d.any():
        return step.d
    t = max(2.0, _TEST_STEP * (float(norm(x)) or scaling.length) / float(norm(step.d)))
    predicted = g if step.solved else (yield "product", step.d)
    miss = ((yield "gradient", x - t * step.d) - g) / t + predicted
    off, expected = model.rough_solve(miss), model.rough_solve(predicted)
    # In the H-norm, and in length too: that is where a direction with next to no curvature shows.
    fits = miss.dot(off) <= _MISMATCH**2 * predicted.dot(expected) and norm(off) <= _MISMATCH * norm(expected)
    return off if fits else None


def _is_minimiser(x: Vector, model: Model) -> Inquiry[bool]:
    """Whether the gradient there is nothing but rounding."""
    g, noise = yield "noisy_gradient", x
    return bool(g.dot(g / model.diagonal) <= 16 * noise.dot(1 / model.diagonal))
