"""Upper bounds on a point's distance from the minimiser, whatever method found it; see docs/stopping.md.

A bound is the length of the Newton step of the whole objective, plus three errors of that step: the remainder
of an unfinished solve, the change of curvature along the step, and rounding. Where one of these cannot be
bounded, the bound is infinite. All of this runs on rank 0, in the scaled variables.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.summed_hessian import DenseHessian, SummedHessian
from dpdm_mpi.central.summed_objective import SummedObjective
from dpdm_mpi.numerics.differences import SAFE_STEP
from dpdm_mpi.problems.scaling import ROUNDING, Scaling

# The change of curvature along the step, on a log scale, up to which the Hessian is trusted without a test.
_TRUSTED_CHANGE = 0.1
_ALLOWED_MISMATCH = 0.25  # The share by which a tested Hessian may mispredict the gradient.
# A bound by splitting that is this many times the tolerance is too loose, and is refined by CG.
_TOO_LOOSE = 1e4
_NOISE_MARGIN = 3  # Standard deviations of rounding that are allowed for.


class Bound(NamedTuple):
    distance: float = math.inf  # ‖x − z*‖, in the problem's variables.
    hessian: float = math.inf  # ‖x − z*‖_H / ‖z*‖_H
    step: float = math.inf  # ‖x − z*‖_H
    reach: float = math.inf  # The greatest length, in the problem's variables, of a vector with H-norm 1.
    singular: bool = False
    at_zero: bool = False  # z* is 0, so `hessian` is relative to the size that z* was expected to have.


class _NewtonStep(NamedTuple):
    d: Vector
    solved: bool  # Whether d is the Newton step, or only a guess at it.
    # Upper bounds, as in `Bound`.
    step: float
    distance: float
    reach: float


def error_bound(
    objective: SummedObjective,
    hessian: SummedHessian,
    x: Vector,
    g: Vector,
    tol: float,
    floor: Vector | None = None,
    spread: float = 0.0,
) -> Bound:
    """The bound at x, where the gradient is g, from a Hessian taken at x or close by.

    `floor` is a diagonal that the Hessian is above, in the problem's variables. With it, a looser bound that
    takes fewer reductions is tried first. If g and the Hessian were pieced together from points within the
    distance `spread` of x, the bound allows for that.
    """
    scaling = hessian.scaling
    size = math.sqrt(max(hessian.energy(x), 0))
    solution = scaling.to_problem(x)
    allowed = tol * (float(norm(solution)) + 1)
    if hessian.singular:
        return Bound(singular=True)
    found = None if floor is None else _by_splitting(objective, hessian, g, floor)
    if found is None or found.distance > _TOO_LOOSE * allowed:
        found = _by_solving(hessian, g, 0.02 * min(tol * size, allowed / hessian.problem_reach))
    step, distance, reach = found.step, found.distance, found.reach
    if not step < math.inf:
        return Bound()

    step_noise, distance_noise = (_NOISE_MARGIN * noise for noise in hessian.noise_in_step())
    if step + step_noise >= size / 2 and _zero_is_minimiser(objective, hessian):
        # No error is small beside a solution of 0, so the distance that was to be expected stands in for it.
        expected = scaling.length * math.sqrt(hessian.model.diagonal.mean())
        return Bound(float(norm(solution)), size / expected, size, reach, at_zero=True)

    if spread:
        extrapolation = (
            np.expm1(hessian.curvature_rate * spread) * spread * hessian.model.diagonal.sum() ** 0.5
        )
        distance, step = distance + reach * extrapolation, step + extrapolation
    moved = (
        2 * (reach if scaling.identity else hessian.reach) * step + float(norm(x - hessian.point)) + spread
    )
    change = hessian.curvature_rate * moved
    if change <= _TRUSTED_CHANGE:
        missed = 2 * (change + hessian.error) * step
        distance, step = distance + reach * missed, step + missed
    elif not spread and (mismatch := _mismatch(objective, hessian, x, g, found)) is not None:
        distance = 1.1 * distance + 2 * float(norm(scaling.to_problem(mismatch)))
        step *= 1 + 2 * _ALLOWED_MISMATCH
    else:
        return Bound()
    distance += distance_noise + scaling.norm(4 * ROUNDING * np.abs(x))
    step += step_noise + math.sqrt(hessian.model.diagonal.dot(scaling.rounding(solution) ** 2))
    return Bound(distance, relative_error(step, size), step, reach)


def bound_by_penalty(objective: SummedObjective, x: Vector, scaling: Scaling) -> Bound:
    """A bound that needs no Hessian, if a penalty gives every variable a least curvature.

    It is looser than `error_bound` by up to the condition number.
    """
    g, noise, floor, rate = objective.gradient_and_floor(x)
    if not floor.all():
        return Bound()
    weights = floor**-0.5
    # This bounds the error in the norm of the mean Hessian between x and z*, which is above the floor.
    step = float(norm(weights * g) + _NOISE_MARGIN * norm(weights * np.sqrt(noise)))
    distance = scaling.norm(weights) * step + scaling.norm(4 * ROUNDING * np.abs(x))
    in_hessian = step * float(np.exp(rate * weights.max() * step))
    return Bound(distance, relative_error(in_hessian, float(norm(x / weights))))


def relative_error(error: float, size: float) -> float:
    """A bound on ‖x − z*‖/‖z*‖, from one on ‖x − z*‖ and from ‖x‖."""
    return error / (size - error) if size > error else math.inf


def _by_splitting(
    objective: SummedObjective, hessian: SummedHessian, g: Vector, floor: Vector
) -> _NewtonStep | None:
    """In one reduction, where a penalty bounds the curvature of every variable but the intercepts."""
    free = np.flatnonzero(floor == 0)
    if isinstance(hessian, DenseHessian) or len(free) > hessian.scaling.copies:
        return None
    units = hessian.scaling.transposed(1.0 * (free[:, None] == np.arange(len(g))))
    terms, guess = objective.split(np.vstack([g, units]), hessian.model.diagonal)
    step = math.sqrt(terms[0])
    reach = math.sqrt(1 / floor[floor > 0].min() + terms[1:].sum())
    return _NewtonStep(guess, False, step, reach * step, reach) if reach * step < math.inf else None


def _by_solving(hessian: SummedHessian, g: Vector, enough: float) -> _NewtonStep:
    d, remainder = hessian.solve(g, 0.05, enough)
    distance = float(norm(hessian.scaling.to_problem(d))) + hessian.problem_reach * remainder
    return _NewtonStep(d, True, math.sqrt(abs(g.dot(d))) + remainder, distance, hessian.problem_reach)


def _mismatch(
    objective: SummedObjective, hessian: SummedHessian, x: Vector, g: Vector, step: _NewtonStep
) -> Vector | None:
    """The error of the Newton step, from the gradient at twice that step or more. None if it is large."""
    if not step.d.any():
        return step.d
    t = max(2.0, SAFE_STEP * (float(norm(x)) or hessian.scaling.length) / float(norm(step.d)))
    predicted = g if step.solved else objective.product(step.d)
    miss = (objective.gradient(x - t * step.d) - g) / t + predicted
    error, expected = hessian.rough_solve(miss), hessian.rough_solve(predicted)
    fits_in_hessian = miss.dot(error) <= _ALLOWED_MISMATCH**2 * predicted.dot(expected)
    # A direction with next to no curvature shows only in the length.
    fits_in_length = norm(error) <= _ALLOWED_MISMATCH * norm(expected)
    return error if fits_in_hessian and fits_in_length else None


def _zero_is_minimiser(objective: SummedObjective, hessian: SummedHessian) -> bool:
    """Whether the gradient at 0 is nothing but rounding."""
    g, noise = objective.noisy_gradient(np.zeros_like(hessian.point))
    diagonal = hessian.model.diagonal
    return bool(g.dot(g / diagonal) <= 16 * noise.dot(1 / diagonal))
