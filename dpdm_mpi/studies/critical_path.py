"""Where a run's time goes on a network whose links differ.

Neighbours wait for each other in every round, so the slowest edge sets the pace of all: a message goes to
and fro on it for the whole run. Reductions go up a tree and down, at the pace of its slowest branch.
"""

import math
from dataclasses import dataclass

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.tree import slowest_branch
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.link_files import EdgeNumbers
from dpdm_mpi.graphs.graph import Graph, levels
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.results.summary import Summary


@dataclass(frozen=True)
class CriticalPath:
    graph: Topology
    links: list[Link]
    edge_seconds: Vector  # What the method's messages take on each edge, one after another.
    edge: int | None  # The one that sets the pace, unless the method's rounds are all global.
    branch: list[int]  # The nodes of the slowest way to rank 0.
    method_seconds: float
    job_seconds: float | None


def graph_of(summary: Summary) -> Topology:
    stored = summary.graph
    edges = np.array(stored.edges, np.int64).reshape(-1, 2)
    same = {name: getattr(stored, name) for name in ("name", "weighting", "sigma", "rho", "diameter")}
    same |= {"edge_weights": np.array(stored.edge_weights), "levels": levels(Graph(stored.nodes, edges))}
    return Topology(stored.nodes, edges, tuple(stored.labels), **same)


def emulated_links(summary: Summary) -> list[Link]:
    return [Link(link["latency"], link["bandwidth"] or math.inf) for link in summary.timing.links or ()]


def critical_path(summary: Summary, links: list[Link], measured_on: Link) -> CriticalPath:
    """For these links, one for each edge. `measured_on` is what a reduction's hops cost in the run."""
    graph, kinds = graph_of(summary), summary.communication.by_kind.values()
    rounds = sum(kind.rounds for kind in kinds if kind.category != "global")
    nbytes = sum(kind.rounds * kind.longest_bytes for kind in kinds if kind.category != "global")
    seconds = np.array([link.seconds(nbytes, rounds) for link in links])
    compute = np.array([rank.seconds.compute for rank in summary.ranks])
    pace = seconds + compute[graph.edges].mean(axis=1)
    numbers, depth = EdgeNumbers(graph), max(graph.levels)

    def one_pass(message: float) -> tuple[float, list[int]]:
        """The seconds that a message of so many bytes takes up the tree, and the slowest branch."""
        return slowest_branch(graph, lambda child, parent: links[numbers[child, parent]].seconds(message))

    method = max(pace.max(), compute.max())
    for kind in kinds:
        if kind.category == "global":
            method += 2 * kind.rounds * one_pass(kind.longest_bytes)[0]
    job, message = None, 0.0
    if total := summary.total:
        if not rounds:
            nbytes = total.method.hops * np.mean([kind.longest_bytes for kind in kinds] or 0)
        hops, path_bytes = total.hops - total.method.hops, total.path_bytes - nbytes
        message = path_bytes / max(hops, 1)
        other_work = total.seconds - total.method.seconds - measured_on.seconds(path_bytes, hops)
        job = float(method + max(other_work, 0) + hops / depth * one_pass(message)[0])
    edge = int(pace.argmax()) if rounds else None
    return CriticalPath(graph, links, seconds, edge, one_pass(message)[1], float(method), job)
