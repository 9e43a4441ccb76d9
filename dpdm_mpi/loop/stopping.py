"""When to stop, and when to look next. It sees only numbers, and asks for a bound when it needs one.

Decisions fall only on check iterations, which follow from the errors alone. So a run ends at the same
iteration however its time, its checkpoints or its interruptions fall.
"""

import math
import statistics
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, Protocol

from dpdm_mpi.central.diagnosis import FLAT, SEPARABLE, SOUND
from dpdm_mpi.central.global_objective import Inquiry

PROMISE = 100  # A converged run has both errors within this factor of the tolerance.
# Growth of the iterate over what is to be expected. It can be vast while H is still the identity, and then
# fall; so a run is cut off only at the first, and the second tells what a run that has ended was.
_DIVERGING, _DIVERGED = 1e40, 1e12
_PATIENCE = 200
_WINDOW = 24  # Iterations over which the rate is fitted.
# Without z* a bound is accepted this far above the tolerance that the run aimed at: to try again would cost
# more hops than the last digit is worth.
_ACCEPTED = 10
_PROGRESS = math.log(1.5)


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


class Errors(NamedTuple):
    """Upper bounds."""

    relative: float  # The paper's: the mean over nodes of ‖x_i − z*‖/(‖z*‖ + 1).
    hessian: float  # ‖x − z*‖_H/‖z*‖_H, for the result x.


class Evidence(Protocol):
    """What the rule may ask about the iterate that it is deciding on."""

    exact: bool  # The gauge is the paper's error itself.

    def errors(self, tight: bool) -> Inquiry[Errors]: ...

    def diagnosis(self) -> Inquiry[str]: ...


@dataclass
class StoppingRule:
    """Rank 0's view of the run. Part of the checkpoint.

    `gauge` is the relative error or, without z*, the mean length of the nodes' last moves.
    """

    gauge: float = 1.0
    move: float = math.inf  # The mean's last, as a share of its length.
    growth: float = 0.0
    # Progress is judged on a running mean of log(gauge): rounding noise keeps setting single records.
    level: float = 0.0
    best: float = math.inf
    best_at: int = 0
    falling: int = 0  # Iterations in a row that lowered the gauge, however little.
    next_check: int = 0
    examine: bool = True  # The method waits at the next check, so the run can end there.
    misses: int = 0  # Such checks in a row at which it did not.
    recent: list[float] = field(default_factory=list)  # log(gauge)
    gain: float = 1.0  # What the last bound was, over what the gauge had suggested.
    estimate_from: int = 0  # No new bounds before this iteration.
    stall_estimate: float = math.inf
    stall_from: int = 0
    diagnose_at: float = math.inf

    def observe(self, k: int, gauge: float, move: float, growth: float) -> None:
        self.falling = self.falling + 1 if gauge < self.gauge * (1 - 1e-6) else 0
        self.gauge, self.move, self.growth = gauge, move, growth
        if not k:
            return
        self.recent = [*self.recent[1 - _WINDOW :], math.log(gauge + 1e-30)]
        self.level += (self.recent[-1] - self.level) / 16
        if self.level < self.best - _PROGRESS:
            self.best, self.best_at = self.level, k

    def _stuck(self, k: int) -> bool:
        """No progress for long, at a level where rounding or an inexact method is the likely cause."""
        patience = _PATIENCE if self.best < math.log(1e-13) else max(_PATIENCE, self.best_at)
        settled = self.move < 1e-9 or self.best < math.log(1e-7)
        return settled and k >= max(self.best_at + patience, self.stall_from) and self.falling < 50

    def diverged(self, ended: bool = False) -> bool:
        return not (self.growth < (_DIVERGED if ended else _DIVERGING) and self.gauge < math.inf)

    def check(self, k: int, tol: float, lag: int, longest: int, evidence: Evidence) -> Inquiry[Reason | None]:
        """Decide at a check iteration, and set the next one.

        The answer to a check at which the method does not wait reaches the nodes `lag` iterations later.
        """
        level, rate = self._trend()
        # A run that loses the share r of its error in an iteration moves by r times that error.
        unit = 1.0 if evidence.exact else 1 / min(max(-math.expm1(-rate), 1e-3), 1.0) if rate > 0 else 10.0
        slack, waited = 1 if evidence.exact else _ACCEPTED, self.examine or not lag
        close = self.gauge * unit * self.gain <= tol * (1 + slack) / 2 and k >= self.estimate_from
        due = self.diverged() or bool(tol and (close or self._stuck(k) or k >= self.diagnose_at))
        if (
            waited
            and due
            and (reason := (yield from self._examine(k, tol * slack, tol, unit, close, evidence)))
        ):
            return reason
        self.misses = self.misses + 1 if self.examine and k else 0
        earliest = min(2 ** max(self.misses - 2, 0), 1 + k // 20) if waited else lag
        excess = level + math.log(unit * self.gain / tol) if tol else math.inf
        remaining = max(0 if excess <= 0 else excess / rate if rate > 0 else math.inf, self.estimate_from - k)
        remaining = 0 if due and not waited else remaining
        self.examine = remaining <= 2 * lag + 1
        if self.examine:  # With z* a look is cheap, and the count of iterations is what is published.
            self.next_check = k + max(earliest, (math.floor if evidence.exact else math.ceil)(remaining))
        else:  # Half of the way that the rate predicts, so that few iterations are run in vain.
            self.next_check = k + max(earliest, int(min(longest, 2 + 2 * k // 3, max(remaining / 2, lag))))
        return None

    def _examine(
        self, k: int, accepted: float, tol: float, unit: float, close: bool, evidence: Evidence
    ) -> Inquiry[Reason | None]:
        if self.diverged():
            return Reason.DIVERGED
        if (stuck := self._stuck(k)) or close:
            relative, hessian = yield from evidence.errors(tight=stuck)
            worst = max(relative, hessian)
            aimed_at = max(self.gauge if evidence.exact else relative, worst * accepted / (PROMISE * tol))
            # Where rounding keeps the tolerance out of reach, the promise is enough.
            promised = stuck and worst <= PROMISE * tol and not (evidence.exact and hessian > tol)
            if aimed_at <= accepted or promised:
                return Reason.TOLERANCE
            if stuck and (not worst < 0.9 * self.stall_estimate or worst < 1e-14):
                found = (yield from evidence.diagnosis()) if self.diagnose_at < math.inf else SOUND
                return _NO_MINIMISER.get(found, Reason.STALLED)
            if stuck:
                self.stall_estimate, self.stall_from = worst, k + max(_PATIENCE, k // 4)
            if k and self.gauge:
                self.gain = min(
                    1.5 * aimed_at * (tol / accepted) ** 0.5 / (self.gauge * unit), 1e3 * self.gain
                )
            self.estimate_from = k + 1 + k // 20
        if k >= self.diagnose_at:
            found = yield from evidence.diagnosis()
            self.diagnose_at = math.inf if found == SOUND else 2 * k
            return _NO_MINIMISER.get(found)
        return None

    def _trend(self) -> tuple[float, float]:
        """log(gauge) now, and how much it falls in an iteration, from a line through the latest values."""
        if len(self.recent) < 2 or not math.isfinite(sum(self.recent)):
            return math.inf, 0.0
        slope, level = statistics.linear_regression(range(1 - len(self.recent), 1), self.recent)
        return min(level, self.recent[-1]), -slope


_NO_MINIMISER = {SEPARABLE: Reason.SEPARABLE, FLAT: Reason.NOT_UNIQUE}
