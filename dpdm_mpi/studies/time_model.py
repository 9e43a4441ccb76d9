"""A run's time from its counted rounds, and the timing of bare rounds that this needs.

T = the slowest rank's compute + Σ rounds × seconds(message).
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.results.summary import Summary, Total

_BLOCKS, _BLOCK_SECONDS = 5, 0.03
# Round figures for kinds of network, per link.
NETWORKS = {
    "InfiniBand": Link(2e-6, 100e9 / 8),
    "10G Ethernet": Link(30e-6, 10e9 / 8),
    "WAN": Link(20e-3, 100e6 / 8),
}


@dataclass(frozen=True)
class Rounds:
    """Measured seconds a round, by message bytes."""

    sizes: tuple[int, ...]
    seconds: tuple[float, ...]

    @property
    def bandwidth(self) -> float:
        """From the two longest messages, between which the protocol is least likely to change."""
        more_seconds = self.seconds[-1] - self.seconds[-2]
        return (self.sizes[-1] - self.sizes[-2]) / more_seconds if more_seconds > 0 else math.inf

    def time(self, nbytes: float) -> float:
        """Interpolated, since libraries change protocol with size and no one line fits all."""
        if nbytes > self.sizes[-1]:
            return self.seconds[-1] * nbytes / self.sizes[-1]
        return float(np.interp(nbytes, self.sizes, self.seconds))


@dataclass(frozen=True)
class Prediction:
    method: float  # Compute and communication.
    communication: float  # As a run reports it: the mean over ranks, waiting included.


def predict(summary: Summary, time: Callable[[float], float], graph: Topology | None = None) -> Prediction:
    """The same iterations where a round of n bytes takes time(n), and on another graph if one is given.

    On another graph each rank keeps the work that it had, and a node's links share its bandwidth.
    """
    own = summary.graph
    hops, load = allreduce_hops(own.nodes, own.diameter), 1.0
    if graph is not None:
        hops = allreduce_hops(graph.size, graph.diameter)
        load = graph.degrees.max() / np.bincount(np.ravel(own.edges)).max()
    rounds = 0.0
    for kind in summary.communication.by_kind.values():
        nbytes = kind.longest_bytes
        rounds += kind.rounds * (hops * time(nbytes) if kind.category == "global" else time(load * nbytes))
    total = summary.timing.over_ranks["compute"]["max"] + rounds
    return Prediction(total, total - summary.seconds.compute)


def predict_job(summary: Summary, measured_on: Link | Rounds, network: Link | Rounds) -> float | None:
    """The whole job's seconds on other links. Only the cost of its hops and bytes changes."""
    if not (total := summary.total):
        return None
    then, now = (_seconds_on_links(summary, total, some) for some in (measured_on, network))
    return max(total.seconds - then, summary.timing.over_ranks["compute"]["max"]) + now


def _seconds_on_links(summary: Summary, total: Total, network: Link | Rounds) -> float:
    """On a measured network a round takes what one of its size took, and another hop what the least did.

    The two can differ by more than their bytes explain. A round ends only when its sends are complete, for
    which a library may await the receiver's acknowledgement, while a reduction does not wait for its sends.
    """
    if isinstance(network, Link):
        return network.seconds(total.path_bytes, total.hops)
    kinds = [kind for kind in summary.communication.by_kind.values() if kind.category != "global"]
    hops = total.hops - sum(kind.rounds for kind in kinds)
    nbytes = total.path_bytes - sum(kind.rounds * kind.longest_bytes for kind in kinds)
    in_rounds = sum(kind.rounds * network.time(kind.longest_bytes) for kind in kinds)
    return in_rounds + Link(min(network.seconds), network.bandwidth).seconds(max(nbytes, 0), hops)


def iteration_range(summary: Summary, graph: Topology) -> tuple[float, float]:
    """How many times more iterations another graph needs: between the root of the ratio of κ_g, and that."""
    ratio = 1.0 if summary.communication.global_rounds else graph.kappa / summary.graph.kappa_g
    return min(ratio, ratio**0.5), max(ratio, ratio**0.5)


def allreduce_hops(size: int, diameter: int) -> int:
    """The fewest messages in a row with which an MPI library can sum over `size` nodes, `diameter` apart."""
    return max(math.ceil(math.log2(size)), diameter)


def time_links(world: Collectives, topology: Topology, network: Network, largest: int) -> list[Link]:
    """Each edge's latency and bandwidth, timed while its ends use no other. Collective."""
    net = network.on(topology).exchange(world, network.exchange)
    edges, times = topology.edges_of(world.rank), {}
    turns, sizes = _edge_colours(topology), (8, largest // 8 * 8)
    for k in np.argsort(turns[edges]):
        alone, medians = np.arange(net.degree) == k, []
        for size in sizes:
            net.log.clear()
            for _ in range(1 + _BLOCKS):  # The first waits for the neighbour to come.
                net.gather_some(f"{size} bytes", np.ones(size // 8), alone, alone)
            medians.append(np.median(np.subtract(net.log[5::3], net.log[4::3])))
        times[world.rank, int(edges[k])] = medians
    net.free()

    def fitted(found: dict[tuple[int, int], list[float]]) -> list[Link]:
        pairs = enumerate(topology.edges.tolist())
        return [fit(Rounds(sizes, tuple(np.add(found[i, e], found[j, e]) / 2))) for e, (i, j) in pairs]

    return world.combine(times, operator.or_, fitted)


def _edge_colours(graph: Topology) -> NDArray[np.int64]:
    """A greedy edge colouring: edges that share a node get different numbers, and take turns by them."""
    taken: list[set[int]] = [set() for _ in range(graph.size)]
    turns = []
    for i, j in graph.edges.tolist():
        turns.append(next(turn for turn in count() if turn not in taken[i] and turn not in taken[j]))
        taken[i].add(turns[-1])
        taken[j].add(turns[-1])
    return np.array(turns)


def time_rounds(world: Collectives, topology: Topology, network: Network, largest: int) -> Rounds:
    """Seconds a round, for messages from 8 to `largest` bytes. Collective.

    The rounds go through the solver's own exchange and are read off its own clock.
    """
    net = network.on(topology).exchange(world, network.exchange)
    sizes = [8 * 4**k for k in range(20) if 8 * 4**k < largest] + [largest // 8 * 8]

    def mean_seconds(nbytes: int, repeats: int, blocks: int) -> Vector:
        """For each block of rounds, the mean over its rounds and over the ranks."""
        kind, message, readings = f"{nbytes} bytes", np.ones(nbytes // 8), []
        # A reduction lets the ranks go at different times, and each round spreads that lag by one link.
        for rounds in (topology.diameter, *[repeats] * blocks):
            for _ in range(rounds):
                net.gather(kind, message)
            net.log.clear()
            readings.append(net.tallies[kind].seconds)
        return world.sum(np.diff(readings)) / world.size / repeats

    seconds = []
    for size in sizes:
        repeats = int(np.clip(_BLOCK_SECONDS / mean_seconds(size, 2, 1)[0], 3, 5000))
        seconds.append(float(np.median(mean_seconds(size, repeats, _BLOCKS))))
    net.free()
    return Rounds(tuple(sizes), tuple(seconds))


def fit(rounds: Rounds) -> Link:
    """The latency and bandwidth that fit the measured times with the least relative error."""
    from scipy.optimize import nnls

    sizes, seconds = np.array(rounds.sizes), np.array(rounds.seconds)
    columns = np.column_stack([np.ones(len(sizes)), sizes / sizes[-1]]) / seconds[:, None]
    (latency, slope), _ = nnls(columns, np.ones(len(sizes)))
    return Link(float(latency), float(sizes[-1] / slope) if slope else np.inf)
