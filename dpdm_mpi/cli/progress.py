"""Shows how far long work has come: as a bar on a terminal, and as plain lines in a log.

It uses only the rows of the history that rank 0 gets in any case, so it costs no communication. tqdm and rich
would not do, since they redraw with a carriage return, and a launcher may hold back an unfinished line.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import cached_property
from time import perf_counter

from dpdm_mpi.results.history import Row
from dpdm_mpi.system.terminal import terminal_width

# Work that ends sooner than this many seconds shows no progress.
_SECONDS_BEFORE_BAR = 0.5
_SECONDS_BEFORE_LINE = 2.0
_SECONDS_BETWEEN_BARS = 0.2
_MOST_SECONDS_BETWEEN_LINES = 60.0
_USUAL_WIDTH = 80  # Of a terminal that cannot be asked.
_BAR_CELLS = range(5, 31)  # With less room, only the words are shown.
# Each drawing is a whole line that ends with "cursor up", so the newline returns to the bar's first column.
# What another process prints meanwhile overwrites the bar, and is never erased by it.
_ERASE, _UP = "\x1b[2K", "\x1b[A"
_WRAP_OFF, _WRAP_ON = "\x1b[?7l", "\x1b[?7h"  # In case the window has become narrower.


def time_text(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Forecast:
    """Predicts the rest of one run, assuming that its error goes on falling by a fixed factor a second."""

    def __init__(self, tol: float, max_iter: int) -> None:
        self._tol, self._max_iter = tol, max_iter
        self._forget()

    def _forget(self) -> None:
        self._first_error = 0.0
        self._least_error = math.inf
        # The time, the iteration and the least error so far, over the later half of the run.
        self._recent: deque[tuple[float, int, float]] = deque()
        self._began = math.inf

    def observe(self, now: float, row: Row) -> None:
        if self._recent and row.iteration < self._recent[-1][1]:
            self._forget()  # The last rows of the run before can arrive after this run has begun.
        error = _error(row)
        if 0 < error < math.inf:
            self._first_error = self._first_error or error
            self._least_error = min(self._least_error, error)
        self._began = min(self._began, now)
        self._recent.append((now, row.iteration, self._least_error))
        while len(self._recent) > 2 and self._recent[1][0] < (self._began + now) / 2:
            self._recent.popleft()

    def share_done(self) -> float:
        """The share of the digits gained, or of the iterations allowed, whichever is larger."""
        share = self._recent[-1][1] / max(self._max_iter, 1) if self._recent else 0.0
        if 0 < self._tol < self._first_error:
            gained = math.log(self._first_error / self._least_error)
            share = max(share, gained / math.log(self._first_error / self._tol))
        return min(share, 1.0)

    def seconds_left(self) -> float | None:
        (then, old_iteration, old_error), (now, iteration, error) = self._recent[0], self._recent[-1]
        if iteration == old_iteration:
            return None
        spans_left = (self._max_iter - iteration) / (iteration - old_iteration)
        if error <= self._tol:
            return 0.0
        if self._tol and error < old_error < math.inf:
            spans_left = min(spans_left, math.log(error / self._tol) / math.log(old_error / error))
        return max(spans_left, 0.0) * (now - then)


class ProgressDisplay:
    """The progress of one command, which may consist of many runs. `note` prints a plain line."""

    def __init__(self, style: str, note: Callable[[str], None]) -> None:
        self.style, self._note = style, note
        self._runs_expected = self._runs_begun = 0
        self._method = ""
        self._forecast = Forecast(0.0, 0)
        self._began = self._run_began = self._shown_at = 0.0
        self._bar_is_visible = False

    def expect_runs(self, count: int) -> None:
        """Show the progress of this many runs together. Otherwise each run is shown by itself."""
        self._runs_expected, self._runs_begun = count, 0

    def begin_run(self, method: str, tol: float, max_iter: int) -> None:
        self._method, self._forecast, self._run_began = method, Forecast(tol, max_iter), perf_counter()
        self._runs_begun += 1
        if self._runs_begun == 1 or self._runs_expected <= 1:
            self._began = self._shown_at = self._run_began

    def update(self, row: Row) -> None:
        if self.style == "none":
            return
        now = perf_counter()
        self._forecast.observe(now, row)
        if now - self._began < _SECONDS_BEFORE_BAR:
            return
        if self._width:
            if not self._bar_is_visible or now - self._shown_at >= _SECONDS_BETWEEN_BARS:
                self._draw(now, row, self._width)
            return
        # Lines come ever less often, so that a long run leaves a short log.
        pause = min(_MOST_SECONDS_BETWEEN_LINES, max(_SECONDS_BEFORE_LINE, (now - self._run_began) / 4))
        if now - max(self._shown_at, self._run_began) >= pause:
            self._shown_at = now
            measure = "last change" if row.relative_error is None else "relative error"
            parts = [f"iteration {row.iteration}", f"{measure} {_error(row):.2e}"]
            self._note(", ".join([*parts, f"{time_text(now - self._began)} so far", *self._time_left(now)]))

    def clear(self) -> None:
        """Remove the bar. This must come before anything else is printed."""
        if self._bar_is_visible:
            self._bar_is_visible = False
            print(f"{_ERASE}{_UP}", flush=True)

    @cached_property
    def _width(self) -> int | None:
        """The width of the bar's line, or None for plain lines."""
        if self.style == "lines":
            return None
        return terminal_width() or (_USUAL_WIDTH if self.style == "bar" else None)

    def _share_done(self) -> float:
        share = self._forecast.share_done()
        if self._runs_expected <= 1:
            return share
        return (self._runs_begun - 1 + share) / max(self._runs_expected, self._runs_begun)

    def _time_left(self, now: float) -> list[str]:
        left = self._forecast.seconds_left()
        if self._runs_expected > 1 and (share := self._share_done()):
            left = (now - self._began) * (1 - share) / share
        return [] if left is None else [f"about {time_text(left)} left"]

    def _draw(self, now: float, row: Row, width: int) -> None:
        where = f"iteration {row.iteration}"
        if self._runs_expected > 1:
            where = f"run {self._runs_begun} of {max(self._runs_expected, self._runs_begun)}"
        measure = "change" if row.relative_error is None else "error"
        words = ", ".join([f"{measure} {_error(row):.1e}", *self._time_left(now), where])
        cells = min(width - 1 - len(f"{self._method:<10} [] {words}"), _BAR_CELLS[-1])
        if cells in _BAR_CELLS:
            filled = "#" * int(cells * self._share_done())
            words = f"{self._method:<10} [{filled:-<{cells}}] {words}"
        self._shown_at, self._bar_is_visible = now, True
        print(f"{_ERASE}{_WRAP_OFF}{words[: width - 1]}{_WRAP_ON}{_UP}", flush=True)


def _error(row: Row) -> float:
    """Without z* the error is unknown, and the change in the last iteration stands in for it."""
    return row.change if row.relative_error is None else row.relative_error
