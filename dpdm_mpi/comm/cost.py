"""What a rank spends, and the ledger in which each phase of a job has an account."""

from dataclasses import dataclass, replace
from enum import IntEnum, auto
from time import perf_counter

from dpdm_mpi.comm.activity import ACTIVITY


@dataclass
class Cost:
    """Checkpoints store these fields by name."""

    hops: int = 0  # Link crossings that were waited for, one after another.
    path_bytes: int = 0  # The bytes of the messages that made those crossings, as rank 0 knows them.
    bytes_sent: int = 0
    collectives: int = 0  # Reductions.
    gradients: int = 0
    hessians: int = 0
    seconds: float = 0.0
    # Messages that ignore the graph cross no known number of its links. They are counted in passes between
    # rank 0 and all other ranks, and `on_graph` turns those into an estimate. A reduction makes two passes.
    passes: float = 0.0
    pass_bytes: int = 0  # The sum, over the passes, of each one's longest message.
    opening_passes: int = 0  # Those made before the job had a communicator and a clock.

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(**{name: own + getattr(other, name) for name, own in vars(self).items()})

    def on_graph(self, depth: int) -> "Cost":
        """With each pass sent along the shortest paths to rank 0, the longest of which has `depth` links."""
        hops, path_bytes = self.hops + round(depth * self.passes), self.path_bytes + depth * self.pass_bytes
        return replace(self, hops=hops, path_bytes=path_bytes, passes=0.0, pass_bytes=0)


class Phase(IntEnum):
    """The phases of a job, in order."""

    OPENING = auto()  # The host survey and the opening broadcast.
    LOADING = auto()  # An earlier call of `load`, from Python.
    SETUP = auto()  # What all runs on one problem share, such as the data and z*.
    PREPARATION = auto()  # The settings of one method.
    START = auto()  # The method's `init`.
    ITERATIONS = auto()  # All but the method's rounds, which have counters of their own.
    CHECKPOINTS = auto()
    RESULT = auto()


class Ledger:
    """One rank's costs by phase. Messages are charged to the current phase, as are seconds and gradients.

    To begin a phase again empties its account and all later ones. So when several runs follow one set-up,
    `total` is always the cost of that set-up and of the latest run.
    """

    def __init__(self) -> None:
        self.accounts = {phase: Cost() for phase in Phase}
        self._phase = Phase.SETUP
        self._readings = self._read_meters()

    @staticmethod
    def _read_meters() -> tuple[int, int, float]:
        return ACTIVITY.gradients, ACTIVITY.hessians, perf_counter()

    def charge(self, cost: Cost) -> None:
        self.accounts[self._phase] += cost

    def switch(self, phase: Phase) -> None:
        """Charge the work done so far to the current phase, and what follows to this one."""
        before, self._readings = self._readings, self._read_meters()
        gradients, hessians, seconds = (now - then for now, then in zip(self._readings, before, strict=True))
        self.charge(Cost(gradients=int(gradients), hessians=int(hessians), seconds=seconds))
        self._phase = phase

    def begin(self, phase: Phase) -> None:
        self.switch(phase)
        self.accounts |= {later: Cost() for later in Phase if later >= phase}

    def total(self, last: Phase = Phase.RESULT) -> Cost:
        """The sum of the accounts up to and including `last`."""
        self.switch(self._phase)
        return sum((cost for phase, cost in self.accounts.items() if phase <= last), Cost())
