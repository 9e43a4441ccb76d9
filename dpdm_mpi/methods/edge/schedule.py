"""How dpdm-edge turns, as a run goes on, into ADMM with fixed metrics and exact local steps.

That ADMM converges on every convex problem, whatever the metrics. Everything here depends only on the
iteration t and on points that both ends of an edge hold, so the two ends agree. docs/dpdm-edge.md gives the
reason for each rule.
"""

import numpy as np

from dpdm_mpi.arrays import Vector

SHORTEST_WAIT = 5  # Iterations between two changes of a metric, early in a run.
_WAIT_DIVISOR = 20  # Later the wait is t over this.
_HALF_KEPT_AT = 150  # The iteration at which a change keeps half of the old metric.
_FAR_APART = 0.3  # An edge's ends are far apart if their gap exceeds this share of ‖x‖.
_SETTLING_TIME = 200  # Iterations before the neighbours' curvature counts fully, and local steps tighten.
_MOST_NEIGHBOR_WEIGHT = 20
_FIRST_LOCAL_ACCURACY = 0.2
_FIRST_LOCAL_STEPS = 4
_MOST_LOCAL_STEPS = 50


def wait(t: int) -> int:
    """Iterations until a metric changes again. The waits grow geometrically."""
    return max(SHORTEST_WAIT, t // _WAIT_DIVISOR)


def fresh_share(t: float) -> float:
    """The weight of new curvature in a change of metric. Over geometric waits these have a finite sum."""
    return _HALF_KEPT_AT / (t + _HALF_KEPT_AT)


def kept_share(t: float, x: Vector, other: Vector) -> float:
    """The least share of its old metric that an edge keeps, if its ends are at these points.

    A metric that is k times smaller moves x k times further for the same error in the duals. Far from the
    data most losses are flat, which would shrink the metric again, without end. So a metric may shrink only
    when the ends are close.
    """
    gap, apart = float(np.linalg.norm(x - other)), _FAR_APART / 2 * float(np.linalg.norm(x + other))
    return max(1 - fresh_share(t), (gap / apart) ** 2 if gap < apart else float(gap > 0))


def neighbor_weight(t: float) -> float:
    """The neighbours' weight in a node's B, against 1 for its own Hessian.

    Without the neighbours' curvature, an edge between two nodes that lack some feature would be too soft
    to pass that feature on.
    """
    return min(_MOST_NEIGHBOR_WEIGHT, (t / _SETTLING_TIME) ** 2)


def local_accuracy(t: int) -> float:
    """The share of its residual that a local step may leave. These have a finite sum."""
    return _FIRST_LOCAL_ACCURACY * min(1.0, _SETTLING_TIME / (t + 1)) ** 2


def local_steps(t: int) -> int:
    """The most L-BFGS steps that a local step may take to reach its accuracy."""
    return min(_MOST_LOCAL_STEPS, int(_FIRST_LOCAL_STEPS * (1 + (t / _SETTLING_TIME) ** 2)))
