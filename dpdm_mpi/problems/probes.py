"""Recognises a user's gradient or prox by its values, since the data and penalties behind it cannot be seen.

A stored run keeps the values at two points: beside the start, and at its last iterate. The start itself
would not do, because at x0 = 0 the gradient of most penalties vanishes. Values are compared up to their
rounding error, so that a run can move to a host whose libraries round differently.

The points and the sums below are part of the stored formats.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.numerics.terms import Given
from dpdm_mpi.problems.custom import Custom
from dpdm_mpi.problems.problem import Problem

# A function's entries are added into at most this many sums, so that the record does not grow with p.
_MAX_SUMS = 16
# The first point's distance from x0, relative to each entry. It is short, to stay within the domain.
_START_OFFSET = 1e-3
# A prox is given each of these steps, so that a penalty of any strength neither vanishes nor zeroes all.
_PROX_STEPS = (1e-8, 1e-4, 1.0)
# Rounding is measured by fourth differences over points this far apart, relative to their size. The step is
# long enough to change a float32, and short enough that a smooth function's own differences vanish.
_NOISE_STEP = 1e-5
_NOISE_POINTS = 8
# Values may differ by this multiple of the measured rounding, which is a rough estimate from few points,
_NOISE_MARGIN = 100.0
# and by this share of their size. A change as small as that is below the default tolerance.
_RELATIVE_ALLOWANCE = 1e-11


@dataclass(frozen=True)
class Probe:
    """Weighted sums of a function's values over all ranks, and how far rounding may move each sum."""

    values: list[Any]  # In JSON, None stands for an overflow.
    allowances: list[Any]

    def differs_from(self, other: "Probe") -> bool:
        if len(self.values) != len(other.values):
            return True
        gaps = np.abs(np.array(self.values, float) - np.array(other.values, float))
        return bool((gaps > np.array(self.allowances, float) + np.array(other.allowances, float)).any())


Probes = dict[str, Probe]  # By the function's name, "gradient" or "prox".


def differing(first: Probes, second: Probes) -> str | None:
    """The name of a function that is not the same in both, if there is one."""
    for name in first | second:
        if name not in first or name not in second or first[name].differs_from(second[name]):
            return name
    return None


def has_user_functions(problem: Problem) -> bool:
    return isinstance(problem.objective, Custom) or isinstance(problem.term, Given)


def beside_start(problem: Problem) -> Vector:
    x0 = problem.x0
    return x0 + _START_OFFSET * np.where(x0, x0, 1.0) * _factors(len(x0))


def probe(problem: Problem, x: Vector, world: Collectives, with_allowances: bool = True) -> Pending[Probes]:
    """Queue the probes of the user's functions at this rank's x. The allowances take seven more calls."""
    own = {}
    weights = _factors(len(x), world.rank + 1)  # Each rank has others, so that changes do not cancel.
    for name, function in _user_functions(problem, x).items():
        if with_allowances:
            parts = np.array(value_and_allowance(function, x))
        else:
            parts = np.array([_finite_value(function, x)] * 2)
            parts[1] = 0.0
        with np.errstate(all="ignore"):
            sums = [(parts * weights)[..., k::_MAX_SUMS].sum(axis=-1) for k in range(min(len(x), _MAX_SUMS))]
        own[name] = np.stack(sums, axis=-1).reshape(2, -1)

    def join(first: dict[str, Matrix], second: dict[str, Matrix]) -> dict[str, Matrix]:
        return {name: first[name] + second[name] for name in first}

    return world.later(own, join, lambda sums: {name: Probe(*sums[name].tolist()) for name in sums})


def value_and_allowance(function: Callable[[Vector], Any], x: Vector) -> tuple[Any, Any]:
    """The function's value at x, and for each entry the difference that rounding can explain."""
    step = _NOISE_STEP * np.copysign(np.abs(x) + 0.1, x) * _factors(len(x))
    with np.errstate(all="ignore"):
        value = _finite_value(function, x)
        later = [_attempt(function, x + k * step) for k in range(1, _NOISE_POINTS)]
        values = np.array(np.broadcast_arrays(value, *later))
        # The fourth difference of independent errors has 70 times their variance.
        noise = np.sqrt(np.mean(np.diff(values, 4, axis=0) ** 2, axis=0) / 70)
        change = np.abs(values[1] - values[0]) / _NOISE_STEP  # The size of terms that cancel in the value.
        allowance = _RELATIVE_ALLOWANCE * (np.abs(value) + _finite(change)) + _NOISE_MARGIN * _finite(noise)
    return values[0], allowance


def _user_functions(problem: Problem, x: Vector) -> dict[str, Callable[[Vector], Any]]:
    functions: dict[str, Callable[[Vector], Any]] = {}
    if isinstance(problem.objective, Custom):
        functions["gradient"] = lambda point: _attempt(problem.objective.probe, point)
    if isinstance(term := problem.term, Given):
        # These moves go far enough to either side of x to meet the constraints that hold it.
        move = (np.abs(x).max() + 1) * _factors(len(x))
        calls = [(side * move, step) for side in (-1, 1) for step in _PROX_STEPS]
        functions["prox"] = lambda point: np.array(
            [_attempt(term.prox, point + offset, step) for offset, step in calls]
        )
    return functions


def _attempt(function: Callable[..., Any], x: Vector, *more: float) -> Any:
    """The function's value, or NaN. It need not be defined at a point that no method chose."""
    try:
        with np.errstate(all="ignore"):
            return function(x, *more)
    except Exception:
        return np.full(len(x), np.nan)


def _finite_value(function: Callable[[Vector], Any], x: Vector) -> Any:
    return _finite(_attempt(function, x))


def _finite(values: Any) -> Any:
    return np.where(np.isfinite(values), values, 0.0)


def _factors(count: int, seed: int = 0) -> Vector:
    # RandomState, because numpy promises to keep its stream from one release to the next.
    return np.random.RandomState(seed).uniform(0.5, 1.0, count)
