"""A line search on slopes alone. scipy's need function values, which are lost in rounding near a minimum."""

import math
from typing import Any

# A step is taken when the slope there, over the slope at its start, lies between these. With no function
# values to show descent, overshooting is held more tightly than Wolfe's conditions would hold it.
_OVERSHOOT, _UNDERSHOOT = -0.5, 0.9
# Where a loss is flat, a full Newton step can end far uphill on a gentle slope. Nearby it ends at a slope of
# 0.
NEWTON_OVERSHOOT = -0.05
_TRIALS = 60


class SlopeSearch:
    """Safeguarded secant steps. While it is `going`, the caller evaluates the step `t` and calls `take`."""

    def __init__(self, overshoot: float = _OVERSHOOT) -> None:
        self._overshoot = overshoot
        self.t, self.going, self._trials = 1.0, True, 0
        self.found: Any = None  # What came with the best step, if any will do.
        self._low, self._high = (0.0, 1.0), (math.inf, math.nan)  # Each a step and its ratio.

    def take(self, ratio: float, point: Any) -> None:
        """`ratio` is the slope at t over the slope at 0."""
        self._trials += 1
        self.going = self._trials < _TRIALS and not self._overshoot <= ratio <= _UNDERSHOOT
        if self._overshoot <= ratio < math.inf:
            self._low, self.found = (self.t, ratio), point
        else:
            self._high = self.t, ratio
        (low, low_ratio), (high, high_ratio) = self._low, self._high
        if high == math.inf:
            self.t /= max(1 - ratio, 0.01)
        else:
            # After an overflow the ratio is infinite or NaN, and the step is cut as far as is allowed.
            share = low_ratio / (low_ratio - high_ratio) if math.isfinite(high_ratio) else 0.0
            self.t = low + max(share, 0.1 if low else 0.01) * (high - low)


DEEPEST_CUT = 1e-3  # The secant of an exponential would shrink a step to nothing.


def shortening(predicted: float, curvature: float) -> float:
    """1 for a step that goes at most 1.5 times as far as the minimum along it; else the share to try next."""
    if -math.inf < curvature <= 1.5 * predicted:
        return 1.0
    return max(predicted / curvature, DEEPEST_CUT) if 0 < curvature < math.inf else DEEPEST_CUT
