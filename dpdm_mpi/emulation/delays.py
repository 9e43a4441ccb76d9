"""Transports that hold each real message back for as long as its emulated link would take."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.exchange import Exchange
from dpdm_mpi.comm.reduction import Crossings, TreeTransport
from dpdm_mpi.comm.transports import Round, Transport
from dpdm_mpi.comm.tree import slowest_branch, spanning_tree
from dpdm_mpi.graphs.topology import Topology

Delay = Callable[[int, int], float]  # From a neighbour's rank and a message's bytes to seconds.
_SLEEP_OVERSHOOT_SECONDS = 1e-4  # About how late `time.sleep` returns on Linux.
_UP, _DOWN = range(2)


def wait_until(deadline: float) -> None:
    """Wait until `perf_counter` reads this, more exactly than a sleep does."""
    if (seconds := deadline - time.perf_counter()) > _SLEEP_OVERSHOOT_SECONDS:
        time.sleep(seconds - _SLEEP_OVERSHOOT_SECONDS)
    while time.perf_counter() < deadline:
        pass


class DelayedTransport(Transport):
    """The sender waits out each message's delay before it hands the message to MPI."""

    def __init__(self, comm: Comm, neighbors: Sequence[int], name: str, borrowed: bool, delay: Delay) -> None:
        super().__init__(comm, neighbors, name, borrowed)
        self._delay = delay

    def bind(self, send: Vector | Matrix, received: Matrix) -> Round:
        """Bound rounds are used only where all links are equal, so any neighbour's delay serves."""
        run, seconds = super().bind(send, received), self._delay(self.neighbors[0], 8 * send.shape[-1])

        def delayed() -> None:
            wait_until(time.perf_counter() + seconds)
            run()

        return delayed

    def send_all(self, outgoing: dict[int, bytes], tag: int) -> list[Any]:
        began, requests = time.perf_counter(), []
        for delay, rank in sorted((self._delay(rank, len(data)), rank) for rank, data in outgoing.items()):
            wait_until(began + delay)
            requests += super().send_all({rank: outgoing[rank]}, tag)
        return requests


class EmulatedTreeTransport(TreeTransport):
    """Reductions along the graph's spanning tree, whose messages are delayed, and resent if they are lost.

    A message is held back until the next stage, so its delay can pass during a round of the method.
    `uptime[i]` is the probability that a message between node i and its parent arrives. Every rank draws the
    same numbers of attempts from `seed`. All attempts are really sent, and the receiver drops the lost ones.
    """

    def __init__(
        self, comm: Comm, graph: Topology, tag: int, delay: Delay, uptime: Vector, seed: int
    ) -> None:
        self._rank = comm.Get_rank()
        super().__init__(comm, spanning_tree(self._rank, graph), tag)
        self._graph, self._delay, self._uptime = graph, delay, uptime
        self._random = np.random.default_rng(seed)
        self._held: list[tuple[float, int, bytes | bytearray]] = []  # When each is due, and for which rank.

    def begin(self) -> None:
        super().begin()
        self._attempts = self._random.geometric(self._uptime, (2, self._graph.size))

    def _attempts_between(self, sender: int, receiver: int) -> int:
        upward = self._graph.levels[sender] > self._graph.levels[receiver]
        return self._attempts[_UP, sender] if upward else self._attempts[_DOWN, receiver]

    def send(self, message: bytes | bytearray, rank: int) -> None:
        due = time.perf_counter()
        for _ in range(self._attempts_between(self._rank, rank)):
            due += self._delay(rank, len(message))
            self._held.append((due, rank, message))

    def next_stage(self) -> None:
        for due, rank, message in sorted(self._held):
            wait_until(due)
            super().send(message, rank)
        self._held.clear()

    def receive(self, rank: int, sleeping: bool) -> bytearray:
        for _ in range(self._attempts_between(rank, self._rank)):
            message = super().receive(rank, sleeping)
        return message

    def crossings(self) -> Crossings:
        if (self._attempts == 1).all():
            return super().crossings()
        up, down = self._attempts
        hops_up, _ = slowest_branch(self._graph, lambda child, parent: up[child])
        hops_down, _ = slowest_branch(self._graph, lambda child, parent: down[child])
        return Crossings(int(hops_up), int(hops_down), int(down[1:].sum()))


def slowed(step: Callable[[Any, Any], None], factor: float, net: Exchange) -> Callable[[Any, Any], None]:
    """A method's step, whose time outside its rounds is stretched by `factor`."""

    def slow_step(node: Any, state: Any) -> None:
        began, logged = time.perf_counter(), len(net.log)
        step(node, state)
        ended = time.perf_counter()
        in_rounds = sum(net.log[logged + 2 :: 3]) - sum(net.log[logged + 1 :: 3])
        wait_until(ended + (factor - 1) * (ended - began - in_rounds))

    return slow_step
