"""The loss of the best intercept for two classes with offsets, from a summary that ranks can add up.

Unlike a mean, that intercept has no formula. So each row's weight is spread over the nearest points of a
fixed grid of offsets, by the coefficients of polynomial interpolation. Any smooth function of the offset then
has nearly the same weighted sum over the grid as over the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector

# With six points at this spacing, the logistic loss of a row is interpolated to within 1e-8.
_SPACING = 0.125
_STENCIL = np.arange(-2.0, 4.0)
_LOG_ODDS_OF_CERTAINTY = 40.0  # Beyond this, a probability rounds to 0 or 1.


class OffsetGrid(NamedTuple):
    points: Vector  # The offsets that have any weight, in order.
    weights: Matrix  # (2, points), for the classes −1 and +1. Some are negative.

    @classmethod
    def of(cls, offset: Vector, y: Vector, w: Vector) -> "OffsetGrid":
        below, fraction = np.divmod(offset / _SPACING, 1.0)
        by_class, grid = w * np.array([y < 0, y > 0]), cls(np.zeros(0), np.zeros((2, 0)))
        for node in _STENCIL:
            others = _STENCIL[node != _STENCIL]
            shares = ((fraction[:, None] - others) / (node - others)).prod(axis=1)
            grid = grid.join(cls((below + node) * _SPACING, by_class * shares))
        return grid

    def join(self, other: "OffsetGrid") -> "OffsetGrid":
        points, places = np.unique(np.append(self.points, other.points), return_inverse=True)
        both = np.hstack([self.weights, other.weights])
        return OffsetGrid(points, np.array([np.bincount(places, own, len(points)) for own in both], float))

    def total(self, function: Callable[[Vector, Vector], Vector], intercept: float) -> float:
        """Σ w·function(offset + intercept, y) over the rows."""
        y = np.repeat([-1.0, 1.0], len(self.points))
        return float(self.weights.ravel().dot(function(np.tile(self.points + intercept, 2), y)))

    def best_intercept(self, slopes: Callable[[Vector, Vector], Vector]) -> float:
        """Where the summed slope is 0. It is NaN if only one class has any weight."""
        from scipy.optimize import brentq

        if not self.weights.any(axis=1).all():
            return np.nan
        low, high = -self.points[-1] - _LOG_ODDS_OF_CERTAINTY, -self.points[0] + _LOG_ODDS_OF_CERTAINTY
        if not self.total(slopes, low) < 0 < self.total(slopes, high):
            return np.nan
        return float(brentq(lambda intercept: self.total(slopes, intercept), low, high, disp=False))
