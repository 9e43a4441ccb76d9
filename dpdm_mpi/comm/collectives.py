"""Calls that involve every rank: for set-up, the monitor, checkpoints and the result, and never for a method.

    rows = world.later(len(own_rows), operator.add)  # Nothing is sent yet.
    mean = world.sum(own_sums) / rows.value  # One reduction brings both.

A reduction is expensive on a slow network. So a value that can wait is queued by `later`, and travels with
the next reduction. So do errors, and the check that all ranks were given the same settings.
"""

import hashlib
import operator
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.activity import ACTIVITY, sleep_until
from dpdm_mpi.comm.cost import Cost, Ledger
from dpdm_mpi.comm.reduction import TREE_TAG, Reduction, TreeTransport
from dpdm_mpi.comm.transports import graph_communicator
from dpdm_mpi.comm.tree import Tree, binomial_tree, spanning_tree
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.topology import Topology

T = TypeVar("T")


@dataclass(eq=False)
class Pending(Generic[T]):
    """A value that a reduction will bring."""

    world: "Collectives"
    join: Callable[[Any, Any], Any]
    finish: Callable[[Any], Any]
    own: Any  # This rank's contribution, and then the result.
    done: bool = False

    def result(self) -> T:
        """Collective, since it makes a reduction unless one has brought the value."""
        if not self.done:
            self.world.complete()
        if not self.done:
            if self not in self.world._queue:  # The reduction that carried it brought an error.
                self.world._queue.append(self)
            self.world.flush()
        return self.value

    @property
    def value(self) -> T:
        assert self.done, "no reduction has brought it yet"
        return self.own


class _Failure(NamedTuple):
    """An InputError on its way to the other ranks."""

    rank: int
    message: str
    setting: str | None = None


class _Upward(NamedTuple):
    """What a subtree sends to its parent."""

    rank: int
    failure: _Failure | None  # The lowest rank's.
    settings: dict[str, bytes]  # Digests of what all ranks must agree on.
    values: list[Any]  # One for each item of the queue.


class Collectives(AbstractContextManager["Collectives"]):
    """All ranks of a job, on a communicator of their own. To create it and to leave it are collective.

    With `along_edges` every message crosses an edge of the graph, and the communicator is the method's too.
    `Collectives()` is a single rank that needs no MPI.
    """

    def __init__(
        self, comm: Comm | None = None, graph: Topology | None = None, along_edges: bool = False
    ) -> None:
        self.rank, self.size = (0, 1) if comm is None else (comm.Get_rank(), comm.Get_size())
        self.along_edges, self.comm = along_edges, comm
        tree = binomial_tree(self.rank, self.size, graph)
        if comm is not None and graph and along_edges and self.size > 1:
            self.comm = graph_communicator(comm, graph.neighbors(self.rank)[0])
            tree = spanning_tree(self.rank, graph)
        elif comm is not None:
            self.comm = comm.Dup()
            self.comm.Set_name("dpdm-collectives")
        self.transport = TreeTransport(self.comm, tree)  # All ranks may replace it between two reductions.
        self.ledger = Ledger()
        self.sleeping = True  # Wait by sleeping, which suits waits that follow long, uneven work.
        self.hidden_seconds = 0.0  # Spent on reductions between a method's rounds.
        self._queue: list[Pending[Any]] = []
        self._reduction: Reduction | None = None  # The one that is under way.
        self._carried: list[Pending[Any]] = []  # The items that it carries.
        self._awaiting_reply = False
        self._settings: dict[str, bytes] = {}
        self._unconfirmed = False
        self._last_shared: InputError | None = None  # The last error that a reduction raised on all ranks.

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Freeing is collective, and only an InputError is known to be on every rank.
        if kind is None or issubclass(kind, InputError):
            self.close()

    def close(self) -> None:
        if self.comm is not None:
            self.comm.Free()

    @property
    def tree(self) -> Tree:
        return self.transport.tree

    @property
    def calls(self) -> int:
        """The reductions in the ledger."""
        return self.ledger.total().collectives

    # The queue, and the reductions that carry it.

    def later(
        self, value: Any, join: Callable[[Any, Any], Any], finish: Callable[[Any], T] = lambda v: v
    ) -> Pending[T]:
        """`finish`, on rank 0, of all ranks' values joined. All ranks must queue the same things in order."""
        self._queue.append(pending := Pending[T](self, join, finish, value))
        return pending

    def later_from_root(self, work: Callable[[], T]) -> Pending[T]:
        """What `work` returns on rank 0, which calls it during the next reduction."""
        return self.later(None, lambda own, theirs: None, lambda _: work())

    def flush(self, error: InputError | None = None) -> None:
        """Make a reduction now. If any rank passes an error, all raise the lowest rank's."""
        self.launch(error)
        self.complete()

    def launch(self, error: InputError | None = None) -> Reduction:
        """Start a reduction, which `tick` takes further and `complete` ends."""
        self.complete()
        self._carried, self._queue = self._queue, []
        values = [] if error else [item.own for item in self._carried]
        message = _Upward(self.rank, self._failure(error), self._settings, values)
        self._settings, self._unconfirmed = {}, False
        self._reduction = Reduction(self.transport, message, partial(_join, self._carried), self._finish)
        return self._reduction

    def tick(self, stages: int = 1) -> None:
        """Take the reduction that is under way further, by a stage for each hop that the method has made."""
        if self._reduction:
            began = perf_counter()
            with ACTIVITY.waiting("a reduction"):
                self._reduction.overlap(stages)
            self.hidden_seconds += perf_counter() - began

    def complete(self) -> None:
        """Wait for the reduction that is under way, if there is one."""
        if not self._reduction:
            return
        reduction, self._reduction, self._awaiting_reply = self._reduction, None, False
        with ACTIVITY.waiting("a collective call"):
            reduction.complete(self.sleeping)
        ACTIVITY.completed += 1
        self.ledger.charge(reduction.cost())
        failure, results = reduction.value
        for item, result in zip(self._carried, results, strict=False):  # A failure may come with no results.
            item.own, item.done = result, True
        self._carried = []
        if failure:
            error = self._last_shared = InputError(failure.message)
            error.setting = failure.setting
            raise error

    def _finish(self, joined: _Upward) -> tuple[_Failure | None, list[Any]]:
        """On rank 0: what goes down. Each `finish` may read the results of the items before it."""
        if joined.failure:
            return joined.failure, []
        carried, given = self._carried, [item.own for item in self._carried]
        try:
            with ACTIVITY.waiting(None):
                for item, value in zip(carried, joined.values, strict=True):
                    item.own, item.done = item.finish(value), True
        except InputError as error:
            for item, own in zip(carried, given, strict=True):
                item.own, item.done = own, False
            return self._failure(error), []
        return None, [item.own for item in carried]

    def _failure(self, error: InputError | None) -> _Failure | None:
        return _Failure(self.rank, str(error), error.setting) if error else None

    # The two halves of a reduction, for code on rank 0 that decides between them.

    def reduce(self, value: Any, join: Callable[[Any, Any], Any]) -> Any:
        """The upward half: all ranks' values joined on rank 0, and None elsewhere. `reply` must follow.

        It carries the queue, whose `finish` functions have run when it returns on rank 0.
        """
        joined: Pending[Any] = self.later(value, join)
        reduction = self.launch()
        with ACTIVITY.waiting("a collective call"):
            reduction.ascend(self.sleeping)
        self._awaiting_reply = True
        if self.rank:
            return None
        failure, _ = self._finish(reduction.value)
        if failure:
            reduction.finish = lambda _: (failure, [])
            self.complete()
        return joined.value

    def reply(self, value: T | None = None, error: InputError | None = None) -> T:
        """The downward half: rank 0's value on every rank, or its error raised there."""
        assert self._reduction and self._awaiting_reply, "`reduce` comes first"
        answer = self._carried[-1]
        self._reduction.finish = lambda _: self._downward(value, error)
        self.complete()
        return answer.value

    def cost_with_reply(self, value: Any) -> Cost:
        """On rank 0, between the halves: this reduction's cost to all ranks, if `value` is the reply."""
        assert self._reduction and self._awaiting_reply, "`reduce` comes first"
        return self._reduction.cost_to_all(self._downward(value))

    def _downward(self, value: Any, error: InputError | None = None) -> tuple[_Failure | None, list[Any]]:
        return self._failure(error), [*(item.own for item in self._carried[:-1]), value]

    # Calls that return their result at once.

    def combine(
        self, value: Any, join: Callable[[Any, Any], Any], finish: Callable[[Any], T] = lambda v: v
    ) -> T:
        return self.later(value, join, finish).result()

    def sum(self, values: ArrayLike) -> Vector:
        """The sum over all ranks, with the same bits on every rank."""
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
        return self.later_from_root(work).result()

    def bcast(self, value: T | None) -> T:
        """Rank 0's object."""
        result: Any = self.from_root(lambda: value)
        return result

    def release(self) -> None:
        """Wait without a time limit until rank 0 has called this. The messages are empty, and not counted."""
        assert self.comm is not None
        if self.tree.parent is not None:
            sleep_until(self.comm.Irecv(bytearray(), self.tree.parent, TREE_TAG).Test, unlimited=True)
        for child in self.tree.children:
            self.comm.Send(b"", child, TREE_TAG)

    # Agreement on errors, which costs no reduction of its own while all goes well.

    def fail(self, error: InputError) -> NoReturn:
        """Raise this rank's error, or a lower rank's. The others raise it at their next reduction.

        Between `reduce` and `reply`, rank 0 sends the error down in place of the reply.
        """
        if self._awaiting_reply:
            self.reply(error=error)
        self.flush(error)
        raise AssertionError("an error was lost")

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        """For a block that may raise InputError on some ranks only, and makes no collective call."""
        self._unconfirmed = True
        try:
            yield
        except InputError as error:
            self.fail(error)

    def agreed(self, work: Callable[[], T]) -> T:
        """What `work` returns, or an InputError on all ranks if any has one. This costs a reduction.

        Unlike a block under `shared_errors`, `work` may make reductions.
        """
        try:
            result = work()
        except InputError as error:
            if error is not self._last_shared:
                with suppress(InputError):  # This rank keeps its own error, which may be of a user's class.
                    self.flush(error)
            raise
        self.flush()
        return result

    def require_alike(self, values: dict[str, object]) -> None:
        """The next reduction fails unless every rank has the same value under each description."""
        self._settings |= {what: hashlib.sha256(repr(v).encode()).digest()[:6] for what, v in values.items()}
        self._unconfirmed = True

    def confirm(self, error: InputError | None = None) -> None:
        """Learn of any rank's error now: before something is changed for good, or a method begins."""
        if self._unconfirmed:
            self.flush(error)


def _join(queue: list[Pending[Any]], own: _Upward, theirs: _Upward) -> _Upward:
    failures = [failure for failure in (own.failure, theirs.failure) if failure]
    differing = [what for what, digest in own.settings.items() if theirs.settings.get(what, digest) != digest]
    if differing and not failures:
        failures = [_Failure(theirs.rank, f"ranks {own.rank} and {theirs.rank} disagree on {differing[0]}")]
    if failures:
        return own._replace(failure=min(failures, key=lambda failure: failure.rank), values=[])
    pairs = zip(queue, own.values, theirs.values, strict=True)
    return own._replace(values=[item.join(first, second) for item, first, second in pairs])
