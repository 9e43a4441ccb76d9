"""A node's own minimiser: a point that is like the solution in curvature, and takes no communication."""

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Vector
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.numerics.newton import Newton, Point
from dpdm_mpi.numerics.quadratic_models import Dense, Implicit, QuadraticModel
from dpdm_mpi.problems.objective import Objective

# The search ends at a step of this share of ‖x‖. Where a loss falls for ever, as on separable classes,
# Newton's k-th step is about 1/k of ‖x‖, so the steps run out first.
_SHORT_STEP = 1e-2
_MOST_STEPS = 30
_STEP_ACCURACY = 0.3  # Of conjugate gradients. Each Newton step then still gains half a digit.


def local_minimiser(f: Objective, start: Vector) -> Vector:
    """The minimiser of f to about two digits. It is `start` itself if f has none, or a constant Hessian."""
    if f.curvature_rate() == 0:
        return start

    def revise(before: Point, after: Point) -> QuadraticModel | None:
        arrived = norm(after.x - before.x) <= _SHORT_STEP * norm(after.x)
        return None if arrived else _model(f, after.x)

    with np.errstate(all="ignore"):
        g = f.probe(start)
        found = Newton(f.probe, most_steps=_MOST_STEPS).minimise(Point(start, g, g), _model(f, start), revise)
    return found.x if found.converged else start


def _model(f: Objective, x: Vector) -> QuadraticModel:
    if f.has_hessian and f.dim <= dense_limits.LOCAL_HESSIAN:
        return Dense(f.rough_hessian(x))
    known = f.hessian_diagonal(x)
    diagonal = np.ones(f.dim) if known is None else known
    return Implicit(f.hessian_operator(x), diagonal, f.curvature_floor(), _STEP_ACCURACY)
