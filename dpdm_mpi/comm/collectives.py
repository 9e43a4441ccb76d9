"""Calls that involve every rank: for set-up, the monitor, checkpoints and the result, and never for a method.

Each is a sweep of a tree. Over a slow network a sweep is dear, so whatever can wait is queued by `later` and
travels with the next one, and so do errors and the check that the ranks were told the same.
"""

import hashlib
import math
import operator
import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.activity import ACTIVITY, sleep_until
from dpdm_mpi.comm.bill import Bill
from dpdm_mpi.comm.emulation import hold
from dpdm_mpi.comm.sweep import TAG, Sweep
from dpdm_mpi.comm.transports import graph_communicator
from dpdm_mpi.comm.tree import Route, Tree, binomial_tree, spanning_tree
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.topology import Topology

T = TypeVar("T")


@dataclass(eq=False)
class Pending(Generic[T]):
    """A value that a sweep will bring."""

    world: "Collectives"
    join: Callable[[Any, Any], Any]
    finish: Callable[[Any], Any]
    own: Any
    done: bool = False

    def result(self) -> T:
        """Collective, since it makes a sweep unless there has been one."""
        if not self.done:
            self.world.complete()
        if not self.done:
            self.renew()
            self.world.flush()
        return self.value

    def renew(self) -> None:
        """Queue it again, if the sweep that was to bring it brought an error."""
        if not self.done and self not in self.world._queue:
            self.world._queue.append(self)

    @property
    def value(self) -> T:
        assert self.done, "no sweep has brought it yet"
        return self.own


class _Envelope(NamedTuple):
    rank: int
    error: tuple[int, str, str | None] | None  # The lowest rank's, with its message and setting.
    settings: dict[str, bytes]
    values: list[Any]


class Collectives(AbstractContextManager["Collectives"]):
    """All ranks of a job, on a communicator of their own. Creating and leaving it are collective.

    With `along_edges` every message crosses an edge of the graph, and the communicator is the method's too.
    `Collectives()` is a single rank that needs no MPI.
    """

    def __init__(
        self,
        comm: Comm | None = None,
        graph: Topology | None = None,
        along_edges: bool = False,
        route: Route = Route(),
    ) -> None:
        self.rank, self.size = (0, 1) if comm is None else (comm.Get_rank(), comm.Get_size())
        self.along_edges, self.link, self.comm = along_edges, route.link, comm
        self.tree = spanning_tree(self.rank, route.graph or graph) if graph and along_edges else Tree()
        if not along_edges:
            self.bill_along(route.graph or graph)
        self.tree = replace(self.tree, depth=math.ceil(self.tree.depth * route.tries))
        if comm is not None and graph and along_edges and self.size > 1:
            self.comm = graph_communicator(comm, graph.neighbors(self.rank)[0])
        elif comm is not None:
            self.comm = comm.Dup()
            self.comm.Set_name("dpdm-collectives")
        self.spent = Bill(gradients=-ACTIVITY.gradients, hessians=-ACTIVITY.hessians, seconds=-perf_counter())
        self.sleeping = True  # For waits that follow long, uneven work.
        self.hidden_seconds = 0.0  # Spent on sweeps between a method's rounds.
        self._queue: list[Pending[Any]] = []
        self._travelling: tuple[Sweep, list[Pending[Any]]] | None = None
        self._settings: dict[str, bytes] = {}
        self._unconfirmed = False
        self._half: Pending[Any] | None = None  # From `reduce` until `reply`.

    def bill_along(self, graph: Topology | None) -> None:
        """From now on a sweep counts what it would take along this graph's edges."""
        self.tree = binomial_tree(self.rank, self.size, graph)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Freeing is collective, and only an InputError is known to be on every rank.
        if kind is None or issubclass(kind, InputError):
            self.close()

    def close(self) -> None:
        if self.comm is not None:
            self.comm.Free()

    @property
    def calls(self) -> int:
        return self.spent.collectives

    def bill(self) -> Bill:
        """All since the communicator was made, but for a method's rounds."""
        return self.spent + Bill(
            gradients=ACTIVITY.gradients, hessians=ACTIVITY.hessians, seconds=perf_counter()
        )

    # Queueing, and sweeps.

    def later(
        self, value: Any, join: Callable[[Any, Any], Any], finish: Callable[[Any], T] = lambda v: v
    ) -> Pending[T]:
        """`finish`, on rank 0, of all ranks' values joined. All ranks queue the same things in order."""
        self._queue.append(pending := Pending[T](self, join, finish, value))
        return pending

    def flush(self) -> None:
        """Make a sweep now."""
        self.launch()
        self.complete()

    def launch(self, error: InputError | None = None) -> None:
        """Start a sweep, which `tick` takes further, a stage for each round of the method."""
        self.complete()
        queue, self._queue, self._unconfirmed = self._queue, [], False
        failure = (self.rank, str(error), error.setting) if error else None
        envelope = _Envelope(
            self.rank, failure, self._settings, [] if error else [item.own for item in queue]
        )
        self._settings = {}
        join, finish = partial(_joined, queue=queue), partial(self._finished, queue=queue)
        sweep = Sweep(cast(Comm, self.comm), self.tree, envelope, join, finish)
        sweep.on_send = lambda nbytes: self._transfer(sweep.longest + nbytes)
        self._travelling = sweep, queue

    def tick(self, stages: int = 1) -> None:
        if self._travelling:
            sweep, began = self._travelling[0], perf_counter()
            ACTIVITY.waiting_in = "a sweep"
            sweep.advance(max(sweep.stage, 0) + stages if stages else 0)
            ACTIVITY.waiting_in = None
            self.hidden_seconds += perf_counter() - began

    def complete(self) -> None:
        """Wait for the sweep that is under way, if one is."""
        if not self._travelling:
            return
        (sweep, queue), self._travelling = self._travelling, None
        owed = max(0, 2 * self.tree.depth - max(sweep.stage, 0))
        ACTIVITY.waiting_in = "a collective call"
        sweep.advance(max(sweep.stage, 2 * self.tree.height), self.sleeping)
        if self.link:
            hold(owed * self.link.latency)
        ACTIVITY.waiting_in = None
        ACTIVITY.completed += 1
        self.spent.hops += owed
        self.spent.bytes_sent += sweep.bytes_sent
        self.spent.collectives += self.size > 1
        error, values = sweep.value
        for item, value in zip(queue, values, strict=False):  # An error may come with none of them.
            item.own, item.done = value, True
        if error:
            shared = InputError(error[1])
            shared.setting = error[2]
            raise shared

    def _finished(self, sweep: Sweep, queue: list[Pending[Any]]) -> tuple[Any, list[Any]]:
        if sweep.value.error:
            return sweep.value.error, []
        self._finishing, waiting_in, ACTIVITY.waiting_in = (sweep, queue), ACTIVITY.waiting_in, None
        given = [item.own for item in queue]
        try:
            for item, value in zip(queue, sweep.value.values, strict=True):
                item.own, item.done = item.finish(value), True
        except InputError as error:
            for item, own in zip(queue, given, strict=True):
                item.own, item.done = own, False
            return (0, str(error), error.setting), []
        ACTIVITY.waiting_in = waiting_in
        return None, [item.own for item in queue]

    def bill_of_this_sweep(self, result: Any) -> Bill:
        """For a sweep's last `finish`: what all ranks will have spent on it, if `result` goes down."""
        if self.size == 1:
            return Bill()
        (sweep, queue), depth = self._finishing, self.tree.depth
        down = len(pickle.dumps((None, [*(item.own for item in queue[:-1]), result]), 5))
        seconds = depth * (self.link.seconds(sweep.longest) + self.link.seconds(down)) if self.link else 0.0
        nbytes = sweep.bytes_below + (self.size - 1) * down
        return Bill(2 * depth, depth * (sweep.longest + down), nbytes, 1, seconds=seconds)

    def _transfer(self, nbytes: int) -> None:
        self.spent.path_bytes += self.tree.depth * nbytes
        if self.link:
            hold(self.tree.depth * nbytes / self.link.bandwidth)

    # The two halves of a reduction, for code on rank 0 that decides between them.

    def reduce(self, value: Any, join: Callable[[Any, Any], Any]) -> Any:
        """The upward half: all ranks' values joined on rank 0, and None elsewhere. `reply` must follow.

        It carries the queue, whose `finish` functions have run when it returns on rank 0.
        """
        self.complete()
        self._half = self.later(value, join)
        self.launch()
        assert self._travelling
        sweep, queue = self._travelling
        ACTIVITY.waiting_in = "a collective call"
        sweep.ascend(self.sleeping)
        if self.rank:
            return None
        ACTIVITY.waiting_in = None
        error, _ = self._finished(sweep, queue)
        if error:
            sweep.finish = lambda _: (error, [])
            self._half = None
            self.complete()
        return queue[-1].own

    def reply(self, value: T | None = None, error: InputError | None = None) -> T:
        """The downward half: rank 0's value on every rank, or its error raised there."""
        assert self._half and self._travelling, "`reduce` comes first"
        (sweep, queue), half, self._half = self._travelling, self._half, None
        failure = (0, str(error), error.setting) if error else None
        sweep.finish = lambda _: (failure, [*(item.own for item in queue[:-1]), value])
        self.complete()
        return half.own

    # Calls that return at once.

    def combine(
        self, value: Any, join: Callable[[Any, Any], Any], finish: Callable[[Any], T] = lambda v: v
    ) -> T:
        return self.later(value, join, finish).result()

    def sum(self, values: ArrayLike) -> Vector:
        """With the same bits on every rank."""
        return self.combine(np.array(values, dtype=np.float64), np.add)

    def collect(self, value: Any, finish: Callable[[list[Any]], T]) -> Pending[T]:
        """`finish`, on rank 0, of every rank's small object in rank order."""
        return self.later(
            {self.rank: value}, operator.ior, lambda found: finish([*map(found.get, sorted(found))])
        )

    def allgather(self, value: T) -> list[T]:
        return self.collect(value, list).result()

    def from_root(self, work: Callable[[], T]) -> T:
        """What `work` returns on rank 0, or the InputError that it raises there."""
        return self.combine(None, lambda own, theirs: None, lambda _: work())

    def bcast(self, value: T | None) -> T:
        """Rank 0's object."""
        result: Any = self.from_root(lambda: value)
        return result

    def release(self) -> None:
        """Return once rank 0 has called this. Its messages are empty, and come after the result."""
        assert self.comm is not None
        if self.tree.parent is not None:
            sleep_until(self.comm.Irecv(bytearray(), self.tree.parent, TAG).Test)
        for child in self.tree.children:
            self.comm.Send(b"", child, TAG)

    # Agreement on errors, which costs no sweep of its own while all goes well.

    def fail(self, error: InputError) -> NoReturn:
        """Raise this rank's error, or a lower rank's. The others raise it at their next sweep."""
        if self._half:  # Rank 0 is between the halves of a reduction.
            self.reply(error=error)
        self.launch(error)
        self.complete()
        raise AssertionError("an error was lost")

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        """For a block that may raise InputError on some ranks only, and makes no collective call."""
        self._unconfirmed = True
        try:
            yield
        except InputError as error:
            self.fail(error)

    def require_alike(self, values: dict[str, object]) -> None:
        """The next sweep fails unless every rank has the same under each description."""
        self._settings |= {what: hashlib.sha256(repr(v).encode()).digest()[:6] for what, v in values.items()}
        self._unconfirmed = True

    def confirm(self, error: InputError | None = None) -> None:
        """Learn of any rank's error now: before something is changed for good, or a method begins."""
        if self._unconfirmed:
            self.launch(error)
            self.complete()


def _joined(own: _Envelope, theirs: _Envelope, queue: list[Pending[Any]]) -> _Envelope:
    errors = [error for error in (own.error, theirs.error) if error]
    differing = [what for what, digest in own.settings.items() if theirs.settings.get(what, digest) != digest]
    if differing and not errors:
        errors.append((theirs.rank, f"ranks {own.rank} and {theirs.rank} disagree on {differing[0]}", None))
    if errors:
        return own._replace(error=min(errors, key=lambda error: error[0]), values=[])
    pairs = zip(queue, own.values, theirs.values, strict=True)
    return own._replace(values=[item.join(first, second) for item, first, second in pairs])
