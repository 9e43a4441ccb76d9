"""Turns signals into a request to stop in good order.

The handler only records the signal. The ranks agree on the iteration at which to stop in the monitor's next
reduction.
"""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import current_thread, main_thread


class StopRequest:
    """Holds in `signal` the number of the first signal that arrived, or 0."""

    def __init__(self) -> None:
        self.signal = 0
        self._received_at = 0.0

    @contextmanager
    def listening_after(self) -> Iterator[None]:
        """Catch SIGUSR1, a scheduler's warning, after the block that starts MPI. Until then it is blocked.

        MPICH installs its own handler, which reads the signal as news of a dead process; its ch3 device then
        aborts or hangs. Replacing that handler loses nothing, since the launcher ends a job that loses a
        rank.
        """
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
        try:
            yield
        finally:
            signal.signal(signal.SIGUSR1, self._record)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])

    @contextmanager
    def while_solving(self) -> Iterator[None]:
        """Catch SIGTERM and Ctrl-C too, while there is work to save. Only the main thread can do this."""
        caught = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT) if current_thread() is main_thread() else ()
        previous = {number: signal.signal(number, self._record) for number in caught}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _record(self, number: int, _: object) -> None:
        if not self.signal:
            self.signal, self._received_at = number, time.monotonic()
        # One Ctrl-C may arrive twice, from the terminal and from the launcher. A second Ctrl-C more than a
        # second later exits at once.
        elif number == signal.SIGINT and time.monotonic() - self._received_at > 1:
            os._exit(130)
