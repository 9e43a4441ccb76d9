"""The minimiser of Σf_i, by Newton's method on rank 0. Points are in the scaled variables."""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.summed_hessian import SummedHessian, hessian_at
from dpdm_mpi.central.summed_objective import SummedObjective
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.numerics.conjugate_gradients import conjugate_gradients
from dpdm_mpi.numerics.line_search import QUASI_NEWTON_OVERSHOOT
from dpdm_mpi.numerics.newton import Newton, Point
from dpdm_mpi.numerics.quadratic_models import QuadraticModel
from dpdm_mpi.numerics.terms import Term
from dpdm_mpi.problems.objective import ROUGH_HESSIAN_ABOVE
from dpdm_mpi.problems.scaling import ROUNDING, Scaling

# Lengths of a step, as shares of ‖x‖.
_NEW_HESSIAN_ABOVE = 1e-3  # Over a shorter distance the last Hessian serves, unless convergence is slow.
_SMOOTH_NOISE = 1e-6  # Below these, Newton's steps shrink quickly unless they are rounding.
_NONSMOOTH_NOISE = 1e-9


class Minimiser(NamedTuple):
    x: Vector
    gradient: Vector
    hessian: SummedHessian  # At x or close by.
    converged: bool


def minimise(
    objective: SummedObjective,
    x: Vector,
    scaling: Scaling,
    term: Term | None = None,
    dense: bool = False,
    most_steps: int = 100,
) -> Minimiser:
    """Start from x. A step usually takes one reduction, since a new Hessian comes with its gradient."""
    derivatives = _Derivatives(objective, x, scaling, dense, rough=term is None)
    newton = Newton(
        derivatives.gradient,
        term=term,
        most_steps=most_steps,
        overshoot=QUASI_NEWTON_OVERSHOOT,
        noise=_NONSMOOTH_NOISE if term else _SMOOTH_NOISE,
    )
    g = derivatives.hessian.gradient
    found = newton.minimise(Point(x, g, g), derivatives.hessian.model, derivatives.revise)
    if derivatives.rough:
        derivatives.hessian = hessian_at(objective, found.x, scaling, dense)
    return Minimiser(found.x, found.g, derivatives.hessian, found.converged)


def minimise_clustered(objective: SummedObjective, scaling: Scaling) -> Minimiser:
    """For a strongly convex quadratic with most of its eigenvalues close together, as the paper's is.

    One run of conjugate gradients then reaches the last digit in a few dozen products, and no matrix is sent
    or stored. The Hessian's diagonal would scatter the eigenvalues, so its floor is the preconditioner.
    """
    at_zero = objective.linearize(np.zeros_like(scaling.scale), dense=False, rough=True)
    b, floor = -at_zero.gradient, at_zero.floor
    x, remainder = conjugate_gradients(
        objective.product, b, floor, floor, lambda x: 8 * ROUNDING * abs(x.dot(b)) ** 0.5
    )
    hessian = hessian_at(objective, x, scaling)
    return Minimiser(x, hessian.gradient, hessian, remainder < math.inf)


class _Derivatives:
    """The gradient for Newton's method, and the Hessian with it wherever the last one will not do."""

    def __init__(self, objective: SummedObjective, x: Vector, scaling: Scaling, dense: bool, rough: bool):
        self._objective, self._scaling, self._dense = objective, scaling, dense
        self.rough = rough and len(x) <= dense_limits.STOPPING_HESSIAN
        self.hessian = hessian_at(objective, x, scaling, dense, self.rough)
        self._last_length, self._slow = math.inf, False

    def _distance(self, x: Vector, other: Vector) -> float:
        return float(norm(x - other) / (norm(x) or self._scaling.length))

    def gradient(self, x: Vector) -> Vector:
        distance, varies = self._distance(x, self.hessian.point), self.hessian.curvature_rate > 0
        if not (self.rough or (varies and (self._slow or distance > _NEW_HESSIAN_ABOVE))):
            return self._objective.gradient(x)
        self.rough = self.rough and varies and distance > ROUGH_HESSIAN_ABOVE
        self.hessian = hessian_at(self._objective, x, self._scaling, self._dense, self.rough)
        return self.hessian.gradient

    def revise(self, before: Point, after: Point) -> QuadraticModel | None:
        length = self._distance(after.x, before.x)
        self._slow = length > self._last_length / 10 > _SMOOTH_NOISE / 10
        self._last_length = length
        at_zero = norm(after.x) < 1e-15 * self._scaling.length  # There no step is short beside ‖x‖.
        return None if at_zero and not self.rough else self.hessian.model
