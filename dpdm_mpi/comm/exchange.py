"""The neighbourhood over MPI. Every round is counted and timed here, where it is sent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.comm.cost import Cost
from dpdm_mpi.comm.neighborhood import Neighborhood
from dpdm_mpi.comm.reduction import METHOD_TAG, TIMING_TAG, Reduction, TreeTransport
from dpdm_mpi.comm.transports import Round, Transport
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.topology import Topology

Connect = Callable[[Comm, Sequence[int], str], Transport]  # From a communicator, neighbours and a name.


@dataclass
class RoundCounter:
    """The counts for one kind of round."""

    category: str  # "vector", "scalar", or "global" for a centralized method's sum over all ranks
    message_bytes: int  # The mean, where lengths differ.
    rounds: int = 0
    messages: int = 0
    seconds: float = 0.0
    waiting: float = 0.0  # The part of `seconds` before the last neighbour had arrived.
    bytes_sent: int = 0
    path_bytes: int = 0  # The sum, over the rounds, of the longest message to or from this rank.

    @property
    def longest_bytes(self) -> float:
        """What a round waits for, on average. Older summaries have no `path_bytes`."""
        return self.path_bytes / self.rounds if self.path_bytes else self.message_bytes


@dataclass(slots=True)
class _Channel:
    """The buffers and counts of one kind of round."""

    kind: str
    number: int
    send: Vector
    received: Matrix
    run: Round
    counter: RoundCounter


class Exchange(Neighborhood):
    """Collective to create and to free. Buffers are allocated at the first round of each kind."""

    def __init__(
        self,
        comm: Comm,
        topology: Topology,
        transport: str = "blocking",
        centralized: bool = False,
        connect: Connect = Transport,
    ) -> None:
        super().__init__(*topology.neighbors(comm.Get_rank()))
        self.graph = topology
        # One rank has nothing to exchange, and zero degrees are a known source of library bugs.
        self._transport = connect(comm, self.neighbors, transport) if self.degree else None
        self._asked = transport
        self._centralized = centralized
        self._sum_hops = 2 * max(topology.levels)  # Of a global sum, up the spanning tree and down again.
        self.sum_along: TreeTransport | None = None  # Global sums go along this tree, or else by Allreduce.
        self._channels: dict[str, _Channel] = {}
        self.tallies: dict[str, RoundCounter] = {}
        # Running totals, which the monitor reads after every iteration.
        self.vector_rounds = self.scalar_rounds = self.bytes_sent = self.hops = 0
        self.after_round: Callable[[int], None] | None = None  # Called with the hops that the round took.
        # (channel number, entry time, exit time) of each neighbour round, flat; the monitor drains it.
        self.log: list[float] = []
        # For each logged round that left out some links: the links on which it sent, and received.
        self.partial: dict[int, tuple[Mask, Mask]] = {}
        self.memory: dict[str, list[Matrix]] = {}  # State between rounds, which checkpoints must hold.

    @property
    def transport(self) -> str:
        """The transport in force, which is not the one asked for after a fall-back."""
        return self._transport.name if self._transport else self._asked

    @property
    def kinds(self) -> list[str]:
        """The kinds of round, by channel number."""
        return list(self._channels)

    def free(self) -> None:
        if self._transport:
            self._transport.free()

    def restart_accounts(self, tallies: dict[str, RoundCounter]) -> dict[str, RoundCounter]:
        """Go on counting from `tallies`, and return the counters so far."""
        closed, self.tallies = self.tallies, dict(tallies)
        for kind, channel in self._channels.items():
            fresh = RoundCounter(channel.counter.category, channel.counter.message_bytes)
            channel.counter = self.tallies.setdefault(kind, fresh)
        self.vector_rounds = sum(t.rounds for t in self.tallies.values() if t.category != "scalar")
        self.scalar_rounds = sum(t.rounds for t in self.tallies.values() if t.category == "scalar")
        self.bytes_sent = sum(t.bytes_sent for t in self.tallies.values())
        self.log.clear()
        self.partial.clear()
        return closed

    def cost(self, counters: dict[str, RoundCounter]) -> Cost:
        total = Cost()
        for counter in counters.values():
            if counter.category == "global" and not self.sum_along:
                total += Cost(passes=2 * counter.rounds, pass_bytes=2 * counter.path_bytes)
            else:
                hops = self._sum_hops if counter.category == "global" else 1
                total += Cost(hops * counter.rounds, hops * counter.path_bytes)
            total.bytes_sent += counter.bytes_sent
        return total

    def _open(
        self, kind: str, shape: tuple[int, ...], category: str = "vector", bind: bool = True
    ) -> _Channel:
        send = np.zeros(shape)
        run: Round = tuple
        if category == "global":
            received = np.zeros((1, shape[-1]))
            if self._transport:
                run = partial(self._transport.comm.Allreduce, send, received)
        else:
            received = np.zeros((self.degree, shape[-1]))
            if self._transport and bind:
                run = self._transport.bind(send, received)
        counter = self.tallies.setdefault(kind, RoundCounter(category, 8 * shape[-1]))
        self._channels[kind] = _Channel(kind, len(self._channels), send, received, run, counter)
        return self._channels[kind]

    def begin(self, iteration: int) -> None:
        """Called before each iteration, unless the network is `reliable`."""

    def _round(self, channel: _Channel, messages: int, hops: int = 1) -> Matrix:
        if self._transport is None:
            return channel.received
        nbytes, ACTIVITY.waiting_in, began = channel.send.shape[-1] * 8, channel.kind, perf_counter()
        channel.run()
        self._count(channel, began, messages, messages * nbytes, nbytes, hops)
        if self.after_round:
            self.after_round(hops)
        return channel.received

    def _count(
        self,
        channel: _Channel,
        began: float,
        messages: int,
        nbytes: int,
        longest: int,
        hops: int,
        rounds: int = 1,
    ) -> None:
        ended, counter = perf_counter(), channel.counter
        ACTIVITY.waiting_in = None
        ACTIVITY.completed += 1
        counter.rounds += rounds
        counter.messages += messages
        counter.seconds += ended - began
        counter.bytes_sent += nbytes
        counter.path_bytes += longest
        self.bytes_sent += nbytes
        if counter.category != "scalar":
            self.vector_rounds += rounds
        else:
            self.scalar_rounds += rounds
        self.hops += hops
        self.log += (channel.number, began, ended)

    def _pairs(
        self,
        channel: _Channel,
        messages: Sequence[bytes],
        send_to: Mask,
        receive_from: Mask,
        idle: bool = False,
    ) -> list[Any]:
        """A round on the marked links, with None for the others. It is not counted if the node is `idle`."""
        if self._transport is None:
            return []
        ACTIVITY.waiting_in, began = channel.kind, perf_counter()
        targets, sources = (mask.nonzero()[0].tolist() for mask in (send_to, receive_from))
        outgoing = {self.neighbors[k]: messages[k] for k in targets}
        received = self._transport.swap(outgoing, [self.neighbors[k] for k in sources], METHOD_TAG)
        if len(targets) + len(sources) < 2 * self.degree:
            self.partial[len(self.log) // 3] = send_to, receive_from
        sizes, counter = [len(messages[k]) for k in targets], channel.counter
        longest = max([0, *sizes, *map(len, received)])
        self._count(channel, began, len(sizes), sum(sizes), longest, 1, int(not idle))
        if counter.messages:
            counter.message_bytes = round(counter.bytes_sent / counter.messages)
        if self.after_round:
            self.after_round(1)
        return [*map(dict(zip(sources, received, strict=True)).get, range(self.degree))]

    def swap_timings(self, message: bytes, links: Mask) -> list[Any]:
        """Exchange a message on the marked links, for the monitor. It is not one of the method's rounds."""
        assert self._transport is not None
        ranks = [self.neighbors[k] for k in np.flatnonzero(links)]
        return self._transport.swap(dict.fromkeys(ranks, message), ranks, TIMING_TAG)

    def post(self, kind: str, messages: Sequence[bytes | None]) -> list[Any]:
        channel = self._channels.get(kind) or self._open(kind, (0,), bind=False)
        links = self.up & np.array([message is not None for message in messages], bool)
        return self._pairs(channel, [message or b"" for message in messages], links, links)

    def gather(self, kind: str, q: Vector, exact: int = 0) -> Matrix:
        channel = self._channels.get(kind) or self._open(kind, q.shape)
        channel.send[:] = q
        return self._round(channel, self.degree)

    def gather_scalar(self, kind: str, value: float) -> Vector:
        channel = self._channels.get(kind) or self._open(kind, (1,), "scalar")
        channel.send[0] = value
        return self._round(channel, self.degree)[:, 0]

    def gather_some(self, kind: str, q: Vector, send_to: Mask, receive_from: Mask, exact: int = 0) -> Matrix:
        channel = self._channels.get(kind) or self._open(kind, q.shape)
        idle = not (send_to.any() or receive_from.any())
        received = self._pairs(channel, [q.tobytes()] * self.degree, send_to, receive_from, idle)
        for k, message in enumerate(received):
            if message is not None:
                channel.received[k] = np.frombuffer(message)
        return channel.received

    def scatter(self, kind: str, blocks: Matrix) -> Matrix:
        channel = self._channels.get(kind) or self._open(kind, blocks.shape)
        channel.send[:] = blocks
        return self._round(channel, self.degree)

    def global_sum(self, kind: str, q: Vector) -> Vector:
        if not self._centralized:
            raise InputError("a method that calls global_sum must set centralized = True")
        if self._transport is None:
            return q.copy()
        channel = self._channels.get(kind) or self._open(kind, q.shape, "global")
        if self.sum_along:
            return self._sum_on_tree(channel, q, self.sum_along)
        channel.send[:] = q
        return self._round(channel, 1, self._sum_hops)[0].copy()

    def _sum_on_tree(self, channel: _Channel, q: Vector, transport: TreeTransport) -> Vector:
        """Each stage is a hop, during which a reduction of the monitor can cross a link as well."""
        ACTIVITY.waiting_in, began = channel.kind, perf_counter()
        reduction = Reduction(transport, np.array(q, np.float64), np.add)
        for stage in range(1, self._sum_hops + 1):
            reduction.advance(stage)
            if self.after_round:
                paused = perf_counter()
                self.after_round(1)
                began += perf_counter() - paused  # That time is the monitor's.
        reduction.complete()
        messages = len(transport.tree.children) + (transport.tree.parent is not None)
        self._count(channel, began, messages, transport.bytes_sent, reduction.length_down, self._sum_hops)
        return reduction.value
