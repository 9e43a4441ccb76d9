"""Emulated links, so that one machine can stand in for a slow network."""

import math
import time
from dataclasses import dataclass

_SLEEP_OVERSHOOT = 1e-4


@dataclass(frozen=True)
class Link:
    """What each direction of each edge adds to a message: seconds, and bytes per second."""

    latency: float = 0.0
    bandwidth: float = math.inf

    def seconds(self, nbytes: float, hops: float = 1) -> float:
        """For so many messages one after another, with `nbytes` in all."""
        return hops * self.latency + nbytes / self.bandwidth


def hold(seconds: float) -> None:
    """Wait as long as a link would take, more exactly than a sleep does."""
    deadline = time.perf_counter() + seconds
    if seconds > _SLEEP_OVERSHOOT:
        time.sleep(seconds - _SLEEP_OVERSHOOT)
    while time.perf_counter() < deadline:
        pass


def allreduce_hops(size: int, diameter: int) -> int:
    """The fewest messages in a row that can sum over `size` nodes which are `diameter` links apart."""
    return max(math.ceil(math.log2(size)), diameter)
