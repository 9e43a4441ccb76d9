"""When to stop, and when to check next. The rule sees only numbers, and asks for a bound when it needs one.

Decisions fall only on check iterations, which follow from the errors alone. So a run ends at the same
iteration however its time, its checkpoints or its interruptions fall.
"""

import math
import statistics
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, Protocol

from dpdm_mpi.central.diagnosis import Diagnosis

GUARANTEE = 100  # A converged run has both errors within this factor of the tolerance.
# Without z*, the run stops when the error bound is below this times the tolerance. Checking again for one
# more digit would cost more communication than it is worth.
BOUND_SLACK = 10
# Limits on the iterate's size, over the size that is expected. It can be vast while H is still the identity,
# and then fall. So only the first limit cuts a run off, and the second judges a run that has ended.
_DIVERGING, _DIVERGED = 1e40, 1e12
_PATIENCE = 200  # Iterations with no progress before a run may count as stalled.
_PROGRESS = math.log(1.5)  # The fall of the smoothed error that counts as progress.
_RATE_WINDOW = 24  # Iterations over which the rate of convergence is fitted.
_QUICK_WINDOW = 4  # The same for a quick method, unless the time of a reduction sets the scale.
# A quick method aims this far below the tolerance, since a round costs less than a pause that comes too soon.
_QUICK_MARGIN = 4


class Reason(str, Enum):
    TOLERANCE = "tolerance"
    ITERATIONS = "iterations"
    STALLED = "stalled"
    SEPARABLE = "separable"
    NOT_UNIQUE = "not_unique"
    DIVERGED = "diverged"
    SIGNAL = "signal"
    TIME = "time"
    CALLBACK = "callback"

    @property
    def status(self) -> str:
        if self.value in ("signal", "time", "callback"):
            return "interrupted"
        return {"tolerance": "converged", "diverged": "diverged"}.get(self.value, "max_iter")


_NO_MINIMISER = {Diagnosis.SEPARABLE: Reason.SEPARABLE, Diagnosis.FLAT: Reason.NOT_UNIQUE}


class Errors(NamedTuple):
    """Upper bounds."""

    relative: float  # The paper's: the mean over nodes of ‖x_i − z*‖/(‖z*‖ + 1).
    hessian: float  # ‖x − z*‖_H/‖z*‖_H, for the result x.
    unique: bool = True  # If not, z* is the minimiser that is nearest to x.


class Evidence(Protocol):
    """What the rule may ask about the iterate that it is deciding on."""

    exact: bool  # z* is known, so the indicator is the paper's error itself.

    def errors(self, tight: bool) -> Errors: ...

    def diagnosis(self) -> Diagnosis: ...


class _Trend(NamedTuple):
    level: float  # log(indicator) now.
    rate: float  # How much that will fall in the next iteration.
    speedup: float = 1.0  # The factor by which the rate grows from one iteration to the next.

    def error_per_move(self) -> float:
        """A run that loses the share r of its error in an iteration moves by r times that error."""
        return 1 / max(-math.expm1(-self.rate), 1e-3) if self.rate else 10.0

    def iterations_for(self, fall: float) -> float:
        if fall <= 0 or not self.rate:
            return 0 if fall <= 0 else math.inf
        if self.speedup == 1:
            return fall / self.rate
        return math.log1p(fall / self.rate * (1 - 1 / self.speedup)) / math.log(self.speedup)


@dataclass
class StoppingRule:
    """Rank 0's view of the run. Part of the checkpoint.

    The error `indicator` is the relative error or, without z*, the mean length of the nodes' last moves. It
    costs nothing, and tells when an error bound is worth its communication.
    """

    indicator: float = 1.0
    move: float = math.inf  # The last move of the mean iterate, as a share of its length.
    growth: float = 0.0  # The iterate's size, over the size that is expected.
    # Progress is judged on a running mean of log(indicator), since rounding keeps setting single records.
    smoothed: float = 0.0
    best: float = math.inf
    best_at: int = 0
    falling: int = 0  # Iterations in a row that lowered the indicator, however little.
    recent: list[float] = field(default_factory=list)  # log(indicator)
    next_check: int = 0
    pause: bool = True  # The method waits at the next check, so the run can end there.
    vain_pauses: int = 0  # Pauses in a row at which the run did not end.
    bound_ratio: float = 1.0  # The last bound, over the error that the indicator had suggested.
    next_bound: int = 0  # No new bound is asked for before this iteration.
    stall_bound: float = math.inf  # The bound when the run last seemed to have stalled.
    next_stall_test: int = 0
    diagnose_at: float = math.inf  # The iteration at which to ask whether there is a minimiser.

    def observe(self, k: int, indicator: float, move: float, growth: float) -> None:
        self.falling = self.falling + 1 if indicator < self.indicator * (1 - 1e-6) else 0
        self.indicator, self.move, self.growth = indicator, move, growth
        if not k:
            return
        self.recent = [*self.recent[1 - _RATE_WINDOW :], math.log(indicator + 1e-30)]
        self.smoothed += (self.recent[-1] - self.smoothed) / 16
        if self.smoothed < self.best - _PROGRESS:
            self.best, self.best_at = self.smoothed, k

    def _stuck(self, k: int) -> bool:
        """No progress for long, at a level where rounding or an inexact method is the likely cause."""
        patience = _PATIENCE if self.best < math.log(1e-13) else max(_PATIENCE, self.best_at)
        settled = self.move < 1e-9 or self.best < math.log(1e-7)
        return settled and k >= max(self.best_at + patience, self.next_stall_test) and self.falling < 50

    def diverged(self, ended: bool = False) -> bool:
        return not (self.growth < (_DIVERGED if ended else _DIVERGING) and self.indicator < math.inf)

    def check(
        self, k: int, tol: float, lag: int, longest: int, evidence: Evidence, quick: bool = False
    ) -> Reason | None:
        """Decide at a check iteration, and set the next one at most `longest` iterations ahead.

        The answer to a check at which the method does not pause reaches the nodes `lag` iterations later.
        A `quick` method is one that speeds up as it converges.
        """
        trend = self._quick_trend(lag or _QUICK_WINDOW) if quick else self._trend(_RATE_WINDOW)
        factor = 1.0 if evidence.exact else trend.error_per_move() * math.exp(-trend.rate if quick else 0)
        slack = 1 if evidence.exact else BOUND_SLACK
        close = self.indicator * factor * self.bound_ratio <= tol * (1 + slack) / 2 and k >= self.next_bound
        due = self.diverged() or bool(tol and (close or self._stuck(k) or k >= self.diagnose_at))
        paused = self.pause or not lag
        if paused and due and (reason := self._examine(k, tol, slack, factor, close, evidence)):
            return reason

        self.vain_pauses = self.vain_pauses + 1 if self.pause and k else 0
        earliest = min(2 ** max(self.vain_pauses - 2, 0), 1 + k // 20) if paused else lag
        aim = tol / _QUICK_MARGIN if quick and not evidence.exact else tol
        excess = trend.level + math.log(factor * self.bound_ratio / aim) if tol else math.inf
        remaining = 0 if due and not paused else max(trend.iterations_for(excess), self.next_bound - k)
        # Another check can travel between the rounds only if its answer comes before the expected end.
        self.pause = remaining <= (2 * lag - 1 if quick and lag else 2 * lag + 1)
        if self.pause:  # With z* a check is cheap, and the count of iterations is what is published.
            ahead = math.floor(remaining) if evidence.exact else math.ceil(remaining)
        else:
            # Half of the predicted way, or more if the rate is steady and two answers would still be in time.
            steady = 0 if quick else min(self._steady_share() * remaining, remaining - 2 * lag)
            ahead = int(min(longest, 2 + 2 * k // 3, max(remaining / 2, steady, lag)))
            ahead = lag if quick and lag else ahead  # A check that travels between the rounds costs no hop.
        self.next_check = k + max(earliest, ahead)
        return None

    def _examine(
        self, k: int, tol: float, slack: float, factor: float, close: bool, evidence: Evidence
    ) -> Reason | None:
        if self.diverged():
            return Reason.DIVERGED
        if (stuck := self._stuck(k)) or close:
            relative, hessian, _ = evidence.errors(tight=stuck)
            worst = max(relative, hessian)
            error = max(self.indicator if evidence.exact else relative, worst * slack / GUARANTEE)
            # Where rounding keeps the tolerance out of reach, the guarantee is enough.
            guaranteed = stuck and worst <= GUARANTEE * tol and not (evidence.exact and hessian > tol)
            if error <= slack * tol or guaranteed:
                return Reason.TOLERANCE
            if stuck and (not worst < 0.9 * self.stall_bound or worst < 1e-14):
                found = evidence.diagnosis() if self.diagnose_at < math.inf else Diagnosis.SOUND
                return _NO_MINIMISER.get(found, Reason.STALLED)
            if stuck:
                self.stall_bound, self.next_stall_test = worst, k + max(_PATIENCE, k // 4)
            if k and self.indicator:
                ratio = 1.5 * error / (slack**0.5 * self.indicator * factor)
                self.bound_ratio = min(ratio, 1e3 * self.bound_ratio)
            self.next_bound = k + 1 + k // 20
        if k >= self.diagnose_at:
            found = evidence.diagnosis()
            self.diagnose_at = math.inf if found is Diagnosis.SOUND else 2 * k
            return _NO_MINIMISER.get(found)
        return None

    def _trend(self, window: int) -> _Trend:
        """From a line through the last values."""
        recent = self.recent[-window:]
        if len(recent) < 2 or not math.isfinite(sum(recent)):
            return _Trend(math.inf, 0.0)
        slope, level = statistics.linear_regression(range(1 - len(recent), 1), recent)
        return _Trend(min(level, recent[-1]), max(-slope, 0.0))

    def _steady_share(self) -> float:
        """The share of a prediction that can be relied on: up to 0.9, if the rate has held for a window."""
        late, whole = self._trend(_RATE_WINDOW // 2).rate, self._trend(_RATE_WINDOW).rate
        return 0.9 - 2 * abs(late / whole - 1) if whole and len(self.recent) == _RATE_WINDOW else 0.0

    def _quick_trend(self, span: int) -> _Trend:
        """From the last `span` iterations. As in Newton's method, the rate can double over that many."""
        late, whole = self._trend(span + 1), self._trend(_RATE_WINDOW)
        speedup = min(max(late.rate / (whole.rate or math.inf), 1), 2) ** (1 / span)
        return _Trend(late.level, late.rate * speedup ** ((span + 1) / 2), speedup)
