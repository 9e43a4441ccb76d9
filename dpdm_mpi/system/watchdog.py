"""Ends the whole job when a rank makes no progress for too long, and tries to name that rank."""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.options import Options, duration, option
from dpdm_mpi.system.abort import complain

STALL_FOLDER = ".stalled"


def _limit(value: object) -> float:
    return 0.0 if value == math.inf else duration(value)


@dataclass(frozen=True)
class StallLimit(Options):
    """Faults"""

    stall_timeout: float = option(
        1800.0, _limit, "TIME", "end the job if a rank is stuck for this long; 0 means never"
    )

    @classmethod
    def early(cls, value: object) -> float:
        """Return the time-out for the waits that precede the parsing of the settings.

        A bad value gives the default here. It is refused later, on all ranks together.
        """
        try:
            return cls.take({"stall_timeout": value}).stall_timeout
        except InputError:
            return cls().stall_timeout


class Watchdog(AbstractContextManager["Watchdog"]):
    """Ends the job when this rank has finished no round, collective or iteration for `seconds`.

    It runs in a thread, since MPI calls release the interpreter lock and signals cannot interrupt them.
    """

    def __init__(self, rank: int, size: int, enabled: bool = True) -> None:
        self._rank, self._size = rank, size
        # Callers disable it for a lone rank, which no one waits for and which may be in a debugger.
        self._enabled = enabled
        self._done = threading.Event()
        # Waiting ranks each leave a file in this folder. A rank that leaves none is the stalled one, and can
        # be named even if it cannot print.
        self.folder: Path | None = None

    def start(self, seconds: float) -> None:
        """Restart the watch with a limit of `seconds`, or stop it if that is 0."""
        self._done.set()
        self._done = threading.Event()
        if seconds and self._enabled:
            threading.Thread(target=self._watch, args=(seconds, self._done), daemon=True).start()

    @contextmanager
    def awaiting_all_ranks(self, seconds: float) -> Iterator[None]:
        """Watch over the first collective call, which would wait for ever for a rank that has exited."""
        self.start(seconds)
        ACTIVITY.waiting_in = "the first collective call"
        yield
        ACTIVITY.waiting_in = None
        self.start(0)

    def __exit__(self, *_: object) -> None:
        self._done.set()

    def _watch(self, seconds: float, done: threading.Event) -> None:
        tick = min(1.0, seconds / 5)
        seen = ACTIVITY.completed
        quiet = 0.0
        # Count ticks rather than read a clock, so that being suspended by the scheduler is no stall.
        while not done.wait(tick):
            quiet = quiet + tick if seen == ACTIVITY.completed else 0.0
            seen = ACTIVITY.completed
            if quiet >= seconds:
                limit = f"{spell('stall_timeout')} {seconds:g}"
                complain(f"dpdm: {self._diagnosis(seconds, 2 * tick + 0.5)} ({limit})")
                # MPI may not be called from this thread. Every launcher ends a job that loses a rank.
                os._exit(1)

    def _diagnosis(self, seconds: float, grace: float) -> str:
        """Say which rank has stalled. A waiting rank first gives the others `grace` seconds to report."""
        waiting_in = ACTIVITY.waiting_in
        if waiting_in is None:
            return f"rank {self._rank} has stalled: it has been computing for {seconds:g} s"
        marks = self.folder / STALL_FOLDER if self.folder else None
        waiting = list(range(self._size))
        with suppress(OSError):
            if marks:
                marks.mkdir(exist_ok=True)
                (marks / str(self._rank)).touch()
        time.sleep(grace)  # Lets a rank that is the cause report first.
        with suppress(OSError, ValueError):
            if marks:
                waiting = sorted({self._rank, *(int(mark.name) for mark in marks.iterdir())})
        time.sleep(min(3.0, waiting.index(self._rank)))  # One report is enough.
        silent = sorted(set(range(self._size)) - set(waiting))
        culprit = f"rank {', '.join(map(str, silent[:8]))}" if silent else "a rank"
        return f"{culprit} has stalled: rank {self._rank} waited {seconds:g} s in {waiting_in!r}"
