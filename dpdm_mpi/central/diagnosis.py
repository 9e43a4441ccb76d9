"""Finding out that a problem has no minimiser, long before a run would give up on it."""

from enum import Enum

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.minimiser import minimise
from dpdm_mpi.central.summed_hessian import hessian_at
from dpdm_mpi.central.summed_objective import SummedObjective
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.problems.scaling import Scaling

_NEWTON_STEPS = 30
_NEGLIGIBLE = 1e-9  # Of a gradient beside a typical one, or of the rows' losses beside their gains.


class Diagnosis(Enum):
    SOUND = "there is one minimiser"
    UNKNOWN = "nothing could be shown"
    SEPARABLE = "the loss falls for ever along some direction"
    FLAT = "the minimiser is not unique"


def diagnose(objective: SummedObjective, x: Vector, scaling: Scaling) -> Diagnosis:
    """On rank 0, from the point that a run has reached, in the scaled variables."""
    if _separates(objective, x):
        return Diagnosis.SEPARABLE
    if len(x) > dense_limits.STOPPING_HESSIAN:  # Newton's method could cost more than the run.
        return Diagnosis.UNKNOWN
    found = minimise(objective, x, scaling, most_steps=_NEWTON_STEPS)
    if found.converged and not found.hessian.singular:
        return Diagnosis.SOUND
    # Inverse iteration picks out the part of x along which there is no curvature left.
    hessian, flat = hessian_at(objective, found.x, scaling), found.x
    for _ in range(2):
        flat = hessian.rough_solve(hessian.model.diagonal * flat / norm(flat))
    if _separates(objective, found.x) or _separates(objective, flat):
        return Diagnosis.SEPARABLE
    # Far from the data a sound objective can be flat too, but there its gradient is not small.
    typical = objective.gradient(x + scaling.length / np.sqrt(len(x)))
    stationary = norm(hessian.gradient) <= _NEGLIGIBLE * norm(typical)
    return Diagnosis.FLAT if hessian.singular and stationary else Diagnosis.UNKNOWN


def _separates(objective: SummedObjective, direction: Vector) -> bool:
    """Whether some rows' losses fall for ever along it, or along a single variable, and none rises."""
    gains, losses = objective.separation(direction)
    return bool(((gains > 0) & (losses <= _NEGLIGIBLE * gains)).any())
