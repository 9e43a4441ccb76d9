"""A line search that needs only slopes.

SciPy's line searches compare function values. A user need not supply those, and near a minimum they stop
changing at an error of about 1e-8.
"""

import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# A step is accepted when the slope at its end, over the slope at its start, lies between minus the overshoot
# and this. The upper limit is Wolfe's curvature condition, with its usual constant.
_CURVATURE_CONDITION = 0.9
# With no function values to show descent, overshooting is limited more tightly than Wolfe's conditions do.
QUASI_NEWTON_OVERSHOOT = 0.5
# Where a loss is flat, a full Newton step can end far uphill on a gentle slope. Near the minimum it ends at a
# slope of 0, so a tight limit costs nothing there.
NEWTON_OVERSHOOT = 0.05
_MOST_TRIALS = 60


def line_search(
    trial: Callable[[float], tuple[float, T] | None], overshoot: float, extrapolate: bool = True
) -> T | None:
    """Find a step length t by safeguarded secant steps, starting from t = 1.

    `trial(t)` returns the slope at t over the slope at 0, and whatever the caller wants back from that step;
    or None, to abandon the search. The result is that of the accepted step, or None if every step overshot.
    Unless the search may `extrapolate`, t stays at most 1.
    """
    t, found = 1.0, None
    low, low_ratio = 0.0, 1.0
    high, high_ratio = math.inf, math.nan
    for _ in range(_MOST_TRIALS):
        if (outcome := trial(t)) is None:
            return None
        ratio = outcome[0]
        if -overshoot <= ratio < math.inf:
            low, low_ratio, found = t, ratio, outcome[1]
            if ratio <= _CURVATURE_CONDITION or (t == 1 and not extrapolate):
                break
        else:
            high, high_ratio = t, ratio
        if high == math.inf:
            t /= max(1 - ratio, 0.01)
        else:
            # After an overflow the ratio is infinite or NaN, and the step is cut as far as is allowed.
            share = low_ratio / (low_ratio - high_ratio) if math.isfinite(high_ratio) else 0.0
            t = low + max(share, 0.1 if low else 0.01) * (high - low)
    return found
