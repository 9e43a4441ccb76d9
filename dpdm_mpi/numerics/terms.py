"""A non-smooth term of the objective: an L1 penalty with bounds, or whatever a user's prox stands for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dpdm_mpi.arrays import Mask, Vector
from dpdm_mpi.errors import InputError


class Piece(NamedTuple):
    """For each variable, an interval on which the term is linear. For a held variable it is one point."""

    slope: Vector  # Where it is held, the subgradient that cancels the gradient.
    low: Vector
    high: Vector
    room: Vector  # Where it is held, by how much the gradient must change to free it.

    @property
    def free(self) -> Mask:
        return self.low < self.high


@dataclass(frozen=True)
class Separable:
    """Σ weights·|x|, within the bounds."""

    weights: Vector
    low: Vector
    high: Vector

    def times(self, factor: float) -> Separable:
        return replace(self, weights=factor * self.weights)

    def scaled(self, scale: Vector) -> Separable:
        """In u, where x = scale·u."""
        return Separable(self.weights * scale, self.low / scale, self.high / scale)

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.low), self.high)

    def prox(self, v: Vector, step: float | Vector) -> Vector:
        reach = step * self.weights
        return self.clip(v - np.minimum(np.maximum(v, -reach), reach))

    def piece(self, x: Vector, g: Vector) -> Piece:
        """The piece that x lies on or, if x is at a kink, the piece that the gradient g drives it into."""
        w = self.weights
        right, left = np.where(x >= 0, w, -w), np.where(x > 0, w, -w)
        rising = np.where(x < self.high, g + right, np.inf)
        falling = np.where(x > self.low, -g - left, np.inf)
        room = np.minimum(rising, falling)
        held = (room >= 0) & ((x == self.low) | (x == self.high) | (right != left))
        slope = np.where(rising < 0, right, left)
        low = np.where(slope > 0, np.maximum(self.low, 0), self.low)
        high = np.where(slope < 0, np.minimum(self.high, 0), self.high)
        return Piece(np.where(held, -g, slope), np.where(held, x, low), np.where(held, x, high), room)

    def snap(self, x: Vector, g: Vector, diagonal: Vector) -> Vector:
        """x, with each variable moved onto a kink if a Newton step in that variable alone ends there."""
        step = self.prox(x - g / diagonal, 1 / diagonal)
        on_kink = (step == self.low) | (step == self.high) | ((step == 0) & (self.weights > 0))
        return np.where(on_kink, step, self.clip(x)) + 0.0  # The sum turns −0 into 0.


@dataclass(frozen=True)
class Given:
    """`function(v, t)` is argmin g(y) + ‖y − v‖²/2t for a convex g. The term is `factor` times g."""

    function: Callable[[Vector, float], Any]
    factor: float = 1.0

    def times(self, factor: float) -> Given:
        return replace(self, factor=factor * self.factor)

    def prox(self, v: Vector, step: float) -> Vector:
        y = np.array(self.function(v.copy(), step * self.factor), np.float64)
        if y.shape != v.shape:
            raise InputError(f"must return an array of shape {v.shape}, not {y.shape}", setting="prox")
        return y


Term = Separable | Given
