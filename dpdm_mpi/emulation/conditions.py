"""The network that a job is to emulate on its graph, and the transports that do so."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.compression import EXACT
from dpdm_mpi.comm.exchange import Connect, Exchange
from dpdm_mpi.comm.per_link import PerLinkExchange
from dpdm_mpi.comm.reduction import METHOD_TAG, TREE_TAG, TreeTransport
from dpdm_mpi.comm.transports import Transport
from dpdm_mpi.comm.tree import binomial_tree, parents, spanning_tree
from dpdm_mpi.emulation.delays import Delay, DelayedTransport, EmulatedTreeTransport
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.link_files import EdgeNumbers
from dpdm_mpi.emulation.outages import Outages
from dpdm_mpi.graphs.graph import Graph, levels
from dpdm_mpi.graphs.topology import Topology


@dataclass(frozen=True)
class Conditions:
    graph: Topology
    bits: int = EXACT
    link: Link | None = None  # Of every edge, unless there are `links`. None if nothing is delayed.
    links: list[Link] | None = None
    jitter: float = 0.0  # The mean of a further, exponential delay of each message.
    seed: int = 0
    uptime: Vector | None = None  # Each edge's share of the time up, if links fail.
    outages: Outages | None = None  # When they fail. Only the method's rounds need this.

    @cached_property
    def usable(self) -> Topology:
        """The graph without the links that are never up. Its spectrum and diameter stay the whole graph's."""
        if self.uptime is None:
            return self.graph
        graph, used = self.graph, self.uptime > 0
        edges, weights = graph.edges[used], graph.edge_weights[used]
        return replace(graph, edges=edges, edge_weights=weights, levels=levels(Graph(graph.size, edges)))

    def tree_transport(self, world: Collectives, tag: int = TREE_TAG) -> TreeTransport:
        """For reductions. Where links are emulated they keep to the edges, so that the emulation applies."""
        comm, rank, graph = world.comm, world.rank, self.usable
        if comm is None or not (self.link or self.uptime is not None):
            tree = spanning_tree(rank, graph) if world.along_edges else binomial_tree(rank, world.size, graph)
            return TreeTransport(comm, tree, tag)
        uptime = np.ones(graph.size)
        if self.uptime is not None:
            numbers, above = EdgeNumbers(self.graph), parents(graph)
            uptime[1:] = [self.uptime[numbers[node, above[node]]] for node in range(1, graph.size)]
        return EmulatedTreeTransport(comm, graph, tag, self._delay(rank, tag), uptime, self.seed)

    def exchange(self, world: Collectives, transport: str, centralized: bool = False) -> Exchange:
        """Collective. For a method's rounds."""
        assert world.comm is not None
        connect: Connect = partial(Transport, borrowed=world.along_edges)
        if self.link:
            delay = self._delay(world.rank, METHOD_TAG)
            connect = partial(DelayedTransport, borrowed=world.along_edges, delay=delay)
        if self.bits == EXACT and not (self.links or self.jitter or self.outages):
            net = Exchange(world.comm, self.graph, transport, centralized, connect)
        else:
            net = self.per_link_exchange(world.comm, centralized, connect)
        if centralized and self.link:
            net.sum_along = self.tree_transport(world, METHOD_TAG)
        return net

    def per_link_exchange(self, comm: Comm, centralized: bool, connect: Connect) -> PerLinkExchange:
        net = PerLinkExchange(comm, self.graph, "p2p", centralized, connect)
        net.bits, net.graph = self.bits, self.usable
        if self.outages:
            edges = self.graph.edges_of(comm.Get_rank())
            net.reliable, net.up_in = False, self.outages.among(edges)
            net.up = self.outages.uptime[edges] > 0
        return net

    def _delay(self, rank: int, stream: int) -> Delay:
        """Of this rank's messages. Each `stream` draws its own jitter."""
        neighbors, edges = self.graph.neighbors(rank)[0], self.graph.edges_of(rank)
        costs = [self.links[edge] if self.links else self.link or Link() for edge in edges]
        links = dict(zip(neighbors, costs, strict=True))
        random = np.random.default_rng([self.seed, rank, stream])
        return lambda neighbor, nbytes: links[neighbor].seconds(nbytes) + random.exponential(self.jitter)
