"""Where a run's time goes on a network whose links differ.

Neighbours wait for each other in every round, so the slowest edge sets the pace of all: a message goes to
and fro on it for the whole run. Sweeps go up a tree and down again, at the pace of its slowest branch.
"""

import math
from dataclasses import dataclass

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.conditions import Conditions
from dpdm_mpi.comm.emulation import Link
from dpdm_mpi.comm.tree import slowest_path
from dpdm_mpi.graphs.graph import Graph, levels
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.results.summary import Summary
from dpdm_mpi.studies.time_model import predict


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
    """For these links, one an edge. `measured_on` is what a sweep's hops cost when the run was made."""
    graph, kinds = graph_of(summary), summary.communication.by_kind.values()
    rounds = sum(kind.rounds for kind in kinds if kind.category != "global")
    nbytes = sum(kind.rounds * kind.longest_bytes for kind in kinds if kind.category != "global")
    seconds = np.array([link.seconds(nbytes, rounds) for link in links])
    compute = np.array([rank.seconds.compute for rank in summary.ranks])
    pace, sweep = seconds + compute[graph.edges].mean(axis=1), Conditions(graph, links=links).route.link
    assert sweep is not None
    method = max(pace.max(), compute.max()) if rounds else predict(summary, sweep.seconds).method
    job, hops, path_bytes = None, 0, 0.0
    if total := summary.total:
        summed = total.method.hops * np.mean([kind.longest_bytes for kind in kinds] or 0)
        hops, path_bytes = total.hops - total.method.hops, total.path_bytes - (nbytes if rounds else summed)
        then, now = (some.seconds(path_bytes, hops) for some in (measured_on, sweep))
        job = max(total.seconds - total.method.seconds - then, 0) + now + method
    message = path_bytes / hops if hops else 0.0
    costs = {
        tuple(edge): link.seconds(message) for edge, link in zip(graph.edges.tolist(), links, strict=True)
    }
    edge = int(pace.argmax()) if rounds else None
    return CriticalPath(graph, links, seconds, edge, slowest_path(graph, costs)[1], float(method), job)
