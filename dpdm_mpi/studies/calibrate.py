"""A network's measured latency and bandwidth, and what they predict for a run there and elsewhere."""

import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.link_files import LinkFile, costs_text
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.job.job import build_job
from dpdm_mpi.job.request import JobSpec
from dpdm_mpi.job.run import run
from dpdm_mpi.job.session import Listener, Needs, Session
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.dpdm import DPDM
from dpdm_mpi.options import Options, duration, number, option, rate, text
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.results.files import write_json, write_named_file
from dpdm_mpi.results.folder import read_summary
from dpdm_mpi.results.summary import Summary
from dpdm_mpi.studies.critical_path import critical_path, graph_of
from dpdm_mpi.studies.time_model import (
    NETWORKS,
    Rounds,
    fit,
    iteration_range,
    predict,
    predict_job,
    time_links,
    time_rounds,
)

FORMAT_VERSION = 1
_FILE = "calibration.json"
NOT_FOR_CALIBRATE = ("wire_bits", "link_loss", "link_schedule", "slow_node")
_PROBE = ProblemSpec(dim=300, cond=10)


@dataclass(frozen=True)
class CalibrateRequest(Options):
    """Model"""

    graph: GraphSpec
    network: Network
    run: str | None = option(None, text, "DIR", "the run to predict (default: a short DPDM run, made now)")
    latency: float | None = option(None, duration, "TIME", "predict for a network with this latency")
    bandwidth: float | None = option(
        None, rate, "RATE", "predict for a network whose links have this bandwidth"
    )
    nodes: int = option(1000, number(int, 2), "N", "predict for this many nodes")
    nodes_topology: str = option("exponential", text, "NAME", "the graph that those nodes form")
    max_bytes: int = option(1 << 19, number(int, 32), "B", "the size of the longest message to time")
    out: str | None = option(None, text, "DIR", f"write {_FILE} there")
    write_links: str | None = option(None, text, "FILE", "time each edge alone, and write a file for --links")
    predict_links: Any = option(
        None, LinkFile.read, "FILE", "predict for the links in this file (default: --links)"
    )

    @classmethod
    def parse(cls, given: dict[str, Any], size: int) -> "CalibrateRequest":
        if size < 2:
            raise InputError("calibrate needs links to measure: start it with mpiexec on 2 or more ranks")
        return cls.take(given, graph=GraphSpec.take(given), network=Network.take(given, NOT_FOR_CALIBRATE))

    def needs(self) -> Needs:
        return Needs({"the settings": self}, self.graph, self.network, self.out or None)


def calibrate(request: CalibrateRequest, topology: Topology, session: Session) -> dict[str, Any]:
    """Collective. The content of calibration.json."""
    summary, larger = session.world.from_root(lambda: _inputs(request, topology))
    with session.folder() as folder:
        rounds = time_rounds(session.world, topology, request.network, request.max_bytes)
        summary = summary or _probe(request, session, rounds)
        record = _record(request, topology, rounds, summary, larger)
        record["unequal"] = _unequal(request, topology, session, summary, fit(rounds))
        record["oversubscribed"] = session.placement.oversubscribed
        if folder and session.world.rank == 0:
            write_json(folder.path / _FILE, record)
    return record


def _inputs(request: CalibrateRequest, topology: Topology) -> tuple[Summary | None, Topology]:
    summary = read_summary(Path(request.run)) if request.run else None
    if summary and not summary.communication.by_kind:
        raise InputError(f"the run in {request.run} sent no messages, so there is nothing to predict")
    if request.out and Path(request.out, _FILE).exists():
        raise InputError(f"{request.out} already holds a {_FILE}; choose another {spell('out')}")
    if request.write_links and Path(request.write_links).exists():
        raise InputError(f"{request.write_links} exists; choose another {spell('write_links')}")
    if request.predict_links:  # For its faults, before the long measurement.
        request.predict_links.costs(graph_of(summary) if summary else topology, Link())
    return summary, GraphSpec(request.nodes_topology).build(request.nodes)


def _unequal(
    request: CalibrateRequest, topology: Topology, session: Session, summary: Summary, here: Link
) -> dict[str, Any]:
    """Collective. The predictions for each file of links, by its name."""
    graph, tables, name = graph_of(summary), dict[str, list[Link]](), request.write_links
    same_graph = np.array_equal(graph.edges, topology.edges)
    if name:
        measured = time_links(session.world, topology, request.network, request.max_bytes)
        session.world.from_root(lambda: write_named_file(Path(name), costs_text(topology, measured).encode()))
        tables |= {name: measured} if same_graph else {}
    if file := request.predict_links or (request.network.links if same_graph else None):
        tables[file.path] = file.costs(graph, request.network.link or here)
    paths = {name: critical_path(summary, links, here) for name, links in tables.items()}
    return {
        name: {
            "seconds": path.method_seconds,
            "job_seconds": path.job_seconds,
            "slowest_edge": None if path.edge is None else graph.edges[path.edge].tolist(),
        }
        for name, path in paths.items()
    }


def _probe(request: CalibrateRequest, session: Session, rounds: Rounds) -> Summary:
    """A real run of about a second, against which the model's error is measured."""
    quiet = replace(session, listener=Listener())
    job = build_job(JobSpec(_PROBE, request.graph), quiet).with_reference("compute")
    iterations = int(min(2000, max(20, 0.2 / rounds.time(8 * _PROBE.dim))))
    return run(job, job.prepare(DPDM()), RunSettings(0, iterations, network=request.network)).summary


def _record(
    request: CalibrateRequest, topology: Topology, rounds: Rounds, summary: Summary, larger: Topology
) -> dict[str, Any]:
    link, seconds = fit(rounds), summary.seconds
    measured = {"method": seconds.compute + seconds.communication, "communication": seconds.communication}
    here = asdict(predict(summary, rounds.time))
    networks = dict(NETWORKS)
    if request.latency is not None or request.bandwidth:
        networks["yours"] = Link(request.latency or 0.0, request.bandwidth or math.inf)
    times = {"this network": (link, rounds.time)} | {name: (n, n.seconds) for name, n in networks.items()}
    emulated = request.network.link
    return {
        "format_version": FORMAT_VERSION,
        "graph": topology.record(),
        "exchange": request.network.exchange,
        "emulated_link": emulated and asdict(emulated),
        "latency": link.latency,
        "bandwidth": link.bandwidth,
        "rounds": [
            {"bytes": size, "seconds": time, "fitted": link.seconds(size)}
            for size, time in zip(rounds.sizes, rounds.seconds, strict=True)
        ],
        "run": {
            "title": f"{summary.method} on {summary.settings.problem['title']}",
            "iterations": summary.iterations,
            "vector_rounds": summary.communication.vector_rounds + summary.communication.global_rounds,
            "scalar_rounds": summary.communication.scalar_rounds,
            "total": summary.total and asdict(summary.total),
            "same_graph": summary.graph.edges == topology.edges.tolist(),
            "measured": measured,
            "predicted": here,
            "error": {part: here[part] / measured[part] - 1 for part in measured},
        },
        "larger": {
            "name": larger.name,
            "nodes": larger.size,
            "kappa_g": larger.kappa,
            "iteration_factor": iteration_range(summary, larger),
        },
        "predictions": {
            name: {
                **asdict(network),
                "seconds": predict(summary, time).method,
                "job_seconds": predict_job(summary, rounds, rounds if network is link else network),
                "larger_seconds_per_iteration": predict(summary, time, larger).method / summary.iterations,
            }
            for name, (network, time) in times.items()
        },
    }
