"""The cost model of one link."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Link:
    """What each direction of each edge adds to a message: seconds, and bytes per second."""

    latency: float = 0.0
    bandwidth: float = math.inf

    def seconds(self, nbytes: float, hops: float = 1) -> float:
        """The time of `hops` messages, one after another, with `nbytes` in all."""
        return hops * self.latency + nbytes / self.bandwidth
