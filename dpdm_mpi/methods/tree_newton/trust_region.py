"""A limit on a node's moves, which binds only once the node has gone back and forth without converging."""

import math
from dataclasses import dataclass

from numpy.linalg import norm

from dpdm_mpi.arrays import Vector

_STRAIGHT = 0.8  # A path is straight if its ends are this share of its length apart.


@dataclass
class TrustRegion:
    """No node can test the whole objective for descent, so the radius is set from the node's own path.

    Under a small radius the nodes follow Newton's flow, along which the summed gradient only falls.
    """

    start: Vector  # Where the node was when the current window of rounds began.
    path: float = 0.0  # The length of its moves since then.
    last_path: float = math.inf  # The same for the window before.
    radius: float = math.inf

    def end_window(self, x: Vector, rounds: int) -> None:
        """Widen the radius after a straight path, and narrow it after a crooked one that is not shrinking."""
        if norm(x - self.start) > _STRAIGHT * self.path:
            self.radius *= 2
        elif self.path > self.last_path / 4:
            self.radius = self.path / rounds / 2
        self.start, self.path, self.last_path = x, 0.0, self.path
