"""One pass of Python objects up a tree and down again, in stages that can run between a method's rounds."""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.activity import sleep_until
from dpdm_mpi.comm.cost import Cost
from dpdm_mpi.comm.tree import Tree

METHOD_TAG, TREE_TAG, TIMING_TAG = range(3)  # So that a profiler can tell the method's messages apart.
_EAGER_BYTES = 1 << 16  # MPI may move a longer message only while its sender is inside the library.


def receive(comm: Comm, rank: int, tag: int, sleeping: bool, unlimited: bool = False) -> bytearray:
    """The next message from this rank, whatever its length."""
    from mpi4py.MPI import Status

    status = Status()
    if sleeping:
        sleep_until(partial(comm.Iprobe, rank, tag, status), unlimited)
    else:
        comm.Probe(rank, tag, status)
    message = bytearray(status.Get_count())
    comm.Recv(message, rank, tag)
    return message


class Crossings(NamedTuple):
    """What one reduction takes, over the whole tree."""

    hops_up: int
    hops_down: int
    messages_down: int


class TreeTransport:
    """Moves and counts the messages between one rank and its parent and children."""

    def __init__(self, comm: Any, tree: Tree, tag: int = TREE_TAG) -> None:
        self.comm, self.tree, self.tag = comm, tree, tag
        self.bytes_sent = self.bytes_received = 0  # In the current reduction.
        self._requests: list[Any] = []

    def begin(self) -> None:
        """Called at the start of each reduction."""
        self.bytes_sent = self.bytes_received = 0

    def send(self, message: bytes | bytearray, rank: int) -> None:
        self._requests.append(self.comm.Isend(message, rank, self.tag))
        self.bytes_sent += len(message)

    def receive(self, rank: int, sleeping: bool) -> bytearray:
        message = receive(self.comm, rank, self.tag, sleeping)
        self.bytes_received += len(message)
        return message

    def next_stage(self) -> None:
        """Called before each stage. A subclass that holds messages back must let them go now."""

    def wait_for_sends(self) -> None:
        while self._requests:
            self._requests.pop().Wait()

    def crossings(self) -> Crossings:
        return Crossings(self.tree.depth, self.tree.depth, self.comm.Get_size() - 1)


class Reduction:
    """Each rank joins its children's values to its own, in a fixed order.

    Rank 0 applies `finish` to the joined value, and the result goes down to become every rank's `value`.
    A message that is sent at one stage is received at the next. If a round of the method lies between the
    two stages, the message has crossed its link during that round, so no rank waits for it.
    """

    def __init__(
        self,
        transport: TreeTransport,
        value: Any,
        join: Callable[[Any, Any], Any],
        finish: Callable[[Any], Any] = lambda value: value,
    ) -> None:
        self._transport, self._tree = transport, transport.tree
        self.value, self._join, self.finish = value, join, finish
        self._stage = -1
        self._ascended = False
        self._overlapped = 0  # The hops that the method's rounds have made meanwhile.
        self._bytes_below = 0  # Of all upward messages in this rank's subtree.
        self.longest_up = self.length_down = 0
        transport.begin()

    def overlap(self, hops: int) -> None:
        """Go on by one stage for each hop that the method has just made."""
        self._overlapped += hops
        self.advance(self._overlapped)

    def advance(self, stage: int, sleeping: bool = False) -> None:
        """Do what is due up to this stage. The last stage is twice the tree's height."""
        tree = self._tree
        while self._stage < min(stage, 2 * tree.height):
            self._stage += 1
            self._transport.next_stage()
            if self._stage == tree.height - tree.level:
                self.ascend(sleeping)
            if self._stage == tree.height + tree.level:
                self._descend(sleeping)

    def complete(self, sleeping: bool = False) -> None:
        self.advance(2 * self._tree.height, sleeping)
        self._transport.wait_for_sends()

    def ascend(self, sleeping: bool) -> None:
        """This rank's part of the upward pass, unless that is done."""
        if self._ascended:
            return
        self._ascended, transport = True, self._transport
        for child in self._tree.children:
            message = transport.receive(child, sleeping)
            value, bytes_below = pickle.loads(message)
            self.value = self._join(self.value, value)
            self._bytes_below += bytes_below
            self.longest_up = max(self.longest_up, len(message))
        self._bytes_below += transport.bytes_received
        if self._tree.parent is not None:
            transport.send(_encode((self.value, self._bytes_below)), self._tree.parent)

    def _descend(self, sleeping: bool) -> None:
        tree, transport = self._tree, self._transport
        message: bytes | bytearray
        if tree.parent is None:
            self.value = self.finish(self.value)
            message = _encode(self.value) if tree.children else b""
        else:
            if transport.bytes_sent > _EAGER_BYTES:
                transport.wait_for_sends()
            message = transport.receive(tree.parent, sleeping)
            self.value = pickle.loads(message)
        self.length_down = len(message)
        for child in tree.children:
            transport.send(message, child)

    def cost(self) -> Cost:
        """This rank's cost, once the reduction is complete."""
        return self._cost(self.length_down, self._transport.bytes_sent)

    def cost_to_all(self, result: Any) -> Cost:
        """On rank 0, between the passes: the cost to all ranks together if `result` goes down."""
        if not self._tree.children:
            return Cost()
        length = len(_encode(result))
        return self._cost(length, self._bytes_below + length * self._transport.crossings().messages_down)

    def _cost(self, length_down: int, bytes_sent: int) -> Cost:
        tree = self._tree
        if not tree.height:
            return Cost()
        cost = Cost(bytes_sent=bytes_sent, collectives=1)
        if tree.on_edges:
            up, down, _ = self._transport.crossings()
            cost.hops = max(0, up + down - self._overlapped)
            cost.path_bytes = up * self.longest_up + down * length_down
        else:
            cost.passes = max(0, 2 - self._overlapped / tree.depth)
            cost.pass_bytes = self.longest_up + length_down
        return cost


def _encode(value: Any) -> bytes:
    return pickle.dumps(value, 5)
