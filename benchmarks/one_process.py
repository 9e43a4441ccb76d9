"""All nodes of a method in one process, without MPI, for studies of iteration counts and bytes."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.curvature import checked, local_spectrum, summed_up
from dpdm_mpi.comm.cost import Cost
from dpdm_mpi.comm.per_link import PerLinkExchange
from dpdm_mpi.emulation.conditions import Conditions
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.methods.base import Curvature, JobInfo, Method, Node
from dpdm_mpi.numerics.terms import Term
from dpdm_mpi.problems.objective import Objective


class _Turns:
    """Each node is a thread, since a round falls in the middle of `step`. Only one runs at a time."""

    def __init__(self, size: int) -> None:
        self.locks = [threading.Lock() for _ in range(size)]
        for lock in self.locks[1:]:
            lock.acquire()
        self.posted: dict[tuple[int, int], deque[bytes]] = defaultdict(deque)
        self.failure: BaseException | None = None

    def wait(self, rank: int) -> None:
        self.locks[rank].acquire()
        if self.failure:
            raise self.failure

    def hand_on(self, rank: int) -> None:
        self.locks[(rank + 1) % len(self.locks)].release()


class _Wires:
    """Stands in for the communicator and the transport of the solver's own exchange."""

    def __init__(self, turns: _Turns, rank: int) -> None:
        self.turns, self.rank = turns, rank

    def Get_rank(self) -> int:
        return self.rank

    def swap(self, outgoing: dict[int, bytes], incoming: Sequence[int], tag: int = 0) -> list[bytes]:
        for neighbor, message in outgoing.items():
            self.turns.posted[self.rank, neighbor].append(message)
        self.turns.hand_on(self.rank)
        self.turns.wait(self.rank)
        return [self.turns.posted[neighbor, self.rank].popleft() for neighbor in incoming]


def _exchange(wires: _Wires, conditions: Conditions) -> PerLinkExchange:
    net = conditions.per_link_exchange(wires, True, lambda comm, neighbors, name: comm)
    net.global_sum = partial(_global_sum, net, wires, conditions.graph)
    return net


def _global_sum(net: PerLinkExchange, wires: _Wires, graph: Topology, kind: str, q: Vector) -> Vector:
    """Counted as the solver counts an Allreduce."""
    parts = wires.swap(dict.fromkeys(range(graph.size), q.tobytes()), range(graph.size))
    net.hops += 2 * max(graph.levels)
    net.bytes_sent += q.nbytes
    return np.sum([np.frombuffer(part) for part in parts], axis=0)


def run(
    method: Method,
    objectives: Sequence[Objective],
    graph: Topology,
    done: Callable[[list[Any]], bool],
    term: Term | None = None,
    cost: Cost | None = None,
    **network: Any,
) -> int:
    """Iterate from x = 0 until `done`, which sees all states after each iteration. Returns the bytes sent.

    `cost` is kept up to date for `done`, with the hops and bytes of `init` too.
    """
    turns, zeros, conditions = _Turns(graph.size), np.zeros(objectives[0].dim), Network(**network).on(graph)

    def curvature() -> Curvature:
        return checked(summed_up([local_spectrum(f, zeros) for f in objectives]))

    ready = method.prepare(JobInfo(len(zeros), graph, 1 << 31, curvature))
    nets = [_exchange(_Wires(turns, rank), conditions) for rank in range(graph.size)]
    states: list[Any] = [None] * graph.size
    finished, spent, started = False, cost or Cost(), [0] * graph.size

    def node(rank: int) -> None:
        nonlocal finished
        net, k = nets[rank], 0
        try:
            turns.wait(rank)
            me = Node(objectives[rank], net, rank, zeros, zeros, term.times(1 / graph.size) if term else None)
            with np.errstate(all="ignore"):
                states[rank] = ready.init(me)
                started[rank] = net.bytes_sent
                net.restart_accounts({})
                while not finished:
                    net.begin(k)
                    ready.step(me, states[rank])
                    k += 1
                    if rank == graph.size - 1:
                        spent.hops = net.hops
                        spent.bytes_sent = sum(started) + sum(each.bytes_sent for each in nets)
                        finished = done(states)
                    turns.hand_on(rank)
                    turns.wait(rank)
        except BaseException as error:
            turns.failure = error
        turns.hand_on(rank)

    threads = [threading.Thread(target=node, args=(rank,), daemon=True) for rank in range(graph.size)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    if turns.failure:
        raise turns.failure
    return sum(net.bytes_sent for net in nets)
