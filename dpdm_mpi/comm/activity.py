"""How far this process has come and what it has computed. This module must not import numpy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter, sleep
from typing import TypeVar

T = TypeVar("T")


@dataclass(slots=True)
class Activity:
    completed: int = 0  # Rounds, collectives and iterations. The stall watchdog reads it from its own thread.
    waiting_in: str | None = None  # The communication call that the rank is inside.
    gradients: int = 0  # Hessian-vector products count as gradients.
    hessians: int = 0  # Whole Hessians that were computed from a formula.
    on_long_wait: Callable[[], None] | None = None  # Called at each poll, after the first second.

    @contextmanager
    def waiting(self, call: str | None) -> Iterator[None]:
        """Name the communication call that the block is in, for the watchdog. None means that it computes."""
        outer, self.waiting_in = self.waiting_in, call
        try:
            yield
        finally:
            self.waiting_in = outer


ACTIVITY = Activity()


def sleep_until(ready: Callable[[], T | None], unlimited: bool = False) -> T:
    """Poll `ready`. MPI's own waits spin, which takes the core from a rank that still has work."""
    began = perf_counter()
    while not (found := ready()):
        sleep(min(1e-3, (perf_counter() - began) / 16))
        ACTIVITY.completed += unlimited  # The watchdog then takes the wait for progress.
        if ACTIVITY.on_long_wait and perf_counter() - began > 1:
            ACTIVITY.on_long_wait()
    return found
