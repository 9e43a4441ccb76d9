"""Finding out that a problem has no minimiser, long before a run would give up on it."""

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.global_objective import Inquiry
from dpdm_mpi.central.newton import LARGEST_DENSE, linearize, minimise
from dpdm_mpi.problems.scaling import Scaling

SOUND, UNKNOWN, SEPARABLE, FLAT = "sound", "unknown", "separable", "flat"
_STEPS = 30


def diagnose(x: Vector, scaling: Scaling) -> Inquiry[str]:
    """From the point that a run has reached, in the scaled variables."""
    if (yield from _separates(x)):
        return SEPARABLE
    if len(x) > LARGEST_DENSE:  # Newton's method could cost more than the run.
        return UNKNOWN
    found = yield from minimise(x, scaling, _STEPS)
    if found.model:
        return SOUND
    # Inverse iteration picks out the part of x along which there is no curvature left.
    end, flat = (yield from linearize(found.x, scaling)), found.x
    for _ in range(2):
        flat = end.rough_solve(end.diagonal * flat / np.linalg.norm(flat))
    if (yield from _separates(found.x)) or (yield from _separates(flat)):
        return SEPARABLE
    # Far from the data a sound objective can be flat too, but there its gradient is not small.
    start = yield "gradient", x + scaling.length / len(x) ** 0.5
    stationary = np.linalg.norm(end.found.gradient) <= 1e-9 * np.linalg.norm(start)
    return FLAT if end.singular and stationary else UNKNOWN


def _separates(direction: Vector) -> Inquiry[bool]:
    """Whether some rows' losses fall for ever along it, or along a single variable, and none rises."""
    gains, losses = yield "separation", direction
    return bool(((gains > 0) & (losses <= 1e-9 * gains)).any())
