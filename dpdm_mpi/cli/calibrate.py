"""Measure the latency and bandwidth between neighbours, and predict a run's
time on other networks and on more nodes.

Examples:
  mpiexec -n 4 dpdm calibrate
  # Predict the time of a stored run on a slow network.
  mpiexec -n 4 dpdm calibrate --run fit --latency 40ms --bandwidth 50Mbit
"""

from argparse import ArgumentParser
from typing import Any

from dpdm_mpi.cli import display
from dpdm_mpi.cli.display import line, link_text, seconds_text, size_text
from dpdm_mpi.cli.flags import add_options
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.job.session import Session
from dpdm_mpi.studies.calibrate import NOT_FOR_CALIBRATE, CalibrateRequest, calibrate
from dpdm_mpi.system.watchdog import StallLimit


def add_arguments(parser: ArgumentParser) -> None:
    add_options(parser, CalibrateRequest, GraphSpec, Network, StallLimit, without=NOT_FOR_CALIBRATE)


def run(given: dict[str, Any], session: Session, printer: display.Printer) -> int:
    request = session.request(CalibrateRequest.parse, given)
    topology = session.topology
    printer.say(f"{display.graph_line(topology)}\n{display.placement_line(session.placement)}")
    printer.on_network(request.network)
    if session.placement.oversubscribed:
        printer.on_note("note", display.OVERSUBSCRIBED)
    printer.say(_report_text(calibrate(request, topology, session)))
    if request.write_links:
        printer.on_note("links", request.write_links)
    return 0


def _report_text(record: dict[str, Any]) -> str:
    """Format the calibration's record: the fitted link, the model's check on a run, and the predictions."""
    larger = record["larger"]
    lines = [f"\n{'message':>10}{'a round':>12}{'fitted':>12}"]
    for row in record["rounds"]:
        measured, fitted = seconds_text(row["seconds"]), seconds_text(row["fitted"])
        lines.append(f"{size_text(row['bytes']):>10}{measured:>12}{fitted:>12}")
    lines += ["", line("fit", link_text(Link(record["latency"], record["bandwidth"])) + " a link")]
    checked = record["run"]
    lines.append(line("run", f"{checked['title']}, {checked['iterations']} iterations"))
    spent = f"{checked['vector_rounds']} vector and {checked['scalar_rounds']} scalar rounds"
    if job := checked["total"]:
        estimated = "an estimated " if job["hops_estimated"] else ""
        spent += f", {job['method']['gradients']:.0f} gradients; the whole job {estimated}{job['hops']} hops"
        spent += f", {job['gradients']:.0f} gradients"
    lines.append(line("spent", spent))
    for part, label in (("method", "compute and communication"), ("communication", "communication alone")):
        both = ", ".join(f"{key} {seconds_text(checked[key][part])}" for key in ("predicted", "measured"))
        lines.append(line("model", f"{label}: {both}, error {checked['error'][part]:+.1%}"))
    if not checked["same_graph"]:
        lines.append(line("note", "the run was made on another graph, so this is not the model's own error"))
    elif abs(checked["error"]["method"]) > 0.25:
        lines.append(line("note", "the model fits badly, so distrust what follows; are the hosts busy?"))
    low, high = (factor * checked["iterations"] for factor in larger["iteration_factor"])
    scaled = f"on {larger['nodes']} nodes: an iteration; in all"
    lines.append(f"\n{'network':<14}{'links':<36}{'this run':>10}{'whole job':>11}   {scaled}")
    for name, row in record["predictions"].items():
        links = link_text(Link(row["latency"], row["bandwidth"]))
        each = row["larger_seconds_per_iteration"]
        total = f"{seconds_text(each)}; {seconds_text(each * low)} to {seconds_text(each * high)}"
        whole = "-" if row["job_seconds"] is None else seconds_text(row["job_seconds"])
        lines.append(f"{name:<14}{links:<36}{seconds_text(row['seconds']):>10}{whole:>11}   {total}")
    for name, row in record["unequal"].items():
        pace = "the link {}-{} sets the pace".format(*row["slowest_edge"]) if row["slowest_edge"] else ""
        whole = "-" if row["job_seconds"] is None else seconds_text(row["job_seconds"])
        lines.append(f"{name:<13} {pace:<36}{seconds_text(row['seconds']):>10}{whole:>11}")
    lines.append(
        f"\nThe {larger['nodes']} nodes form the graph {larger['name']} (kappa_g {larger['kappa_g']:.3g}), "
        f"each with the same work as now; expect {low:.0f} to {high:.0f} iterations."
    )
    return "\n".join(lines)
