"""The network that a job is to emulate, on its graph."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpdm_mpi.comm.emulation import Link
from dpdm_mpi.comm.outages import Outages
from dpdm_mpi.comm.rounding import EXACT
from dpdm_mpi.comm.tree import Route, slowest_path
from dpdm_mpi.graphs.graph import Graph, levels
from dpdm_mpi.graphs.topology import Topology


@dataclass(frozen=True)
class Conditions:
    graph: Topology
    bits: int = EXACT
    link: Link | None = None  # Of every edge, unless there are `links`.
    links: list[Link] | None = None
    jitter: float = 0.0  # The mean of a further, exponential delay of each message.
    seed: int = 0
    outages: Outages | None = None

    @property
    def alike(self) -> bool:
        """Every neighbour gets the same message at the same time, so a collective can send it."""
        return self.bits == EXACT and not (self.links or self.jitter or self.outages)

    @cached_property
    def route(self) -> Route:
        graph, link, tries = self.graph, self.link, 1.0
        if self.outages and len(graph.edges):
            used = self.outages.share > 0
            edges, tries = graph.edges[used], float(np.mean(1 / self.outages.share[used]))
            graph = dataclasses.replace(graph, edges=edges, levels=levels(Graph(graph.size, edges)))
        if self.links:
            costs = dict(zip(map(tuple, self.graph.edges.tolist()), self.links, strict=True))
            latency = slowest_path(graph, {edge: cost.latency for edge, cost in costs.items()})[0]
            slowness = slowest_path(graph, {edge: 1 / cost.bandwidth for edge, cost in costs.items()})[0]
            depth = max(graph.levels)
            link = Link(latency / depth, depth / slowness if slowness else math.inf)
        if self.jitter:
            link = Link(self.jitter + (link or Link()).latency, (link or Link()).bandwidth)
        return Route(link, graph, tries)
