"""The text that the command prints about a run: its set-up, its progress and its summary."""

import dataclasses
import math
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

from dpdm_mpi.comm.compression import EXACT
from dpdm_mpi.data.schema import Caution
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.job.run import Solution
from dpdm_mpi.job.session import Listener
from dpdm_mpi.methods.base import Method
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.results.coefficients import shown
from dpdm_mpi.results.history import Row
from dpdm_mpi.results.summary import Spending, Summary, score_texts
from dpdm_mpi.system.host import Placement
from dpdm_mpi.system.launcher import library
from dpdm_mpi.textio import counted

OVERSUBSCRIBED = "ranks outnumber cores, so these timings are mostly scheduling, not the network"
# 75 is EX_TEMPFAIL of sysexits.h, which asks the caller to try again.
_EXIT_INTERRUPTED = 75
_EXIT_NOT_CONVERGED = 3
_MOST_COEFFICIENTS = 20  # With the lines that follow them, these fill a small terminal.
# An intercept is suggested if it would remove this share of the loss, and more than chance would. On n rows,
# a needless one removes about χ²/n, and a χ² of one degree of freedom passes 10 once in 600 times.
_NOTABLE_GAIN = 0.05
_NOTABLE_CHI_SQUARED = 10
_EXACT_FIT = 1e-12  # Below this share of a constant's loss, a fit's loss is rounding.


def exit_code(success: bool, interrupted: bool) -> int:
    if interrupted:
        return _EXIT_INTERRUPTED
    return 0 if success else _EXIT_NOT_CONVERGED


def quoted(path: object) -> str:
    return shlex.quote(str(path))


def line(label: str, text: str) -> str:
    return f"{label:<10} {text}"


def size_text(nbytes: float) -> str:
    for unit, factor in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if nbytes >= 0.9995 * factor:
            return f"{nbytes / factor:.3g} {unit}"
    return f"{nbytes:.0f} B"


def seconds_text(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:.0f} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 0.9995e-3 else f"{seconds * 1e6:.3g} µs"


def link_text(link: Link) -> str:
    limit = f"{size_text(link.bandwidth)}/s" if link.bandwidth < float("inf") else "no bandwidth limit"
    return f"{seconds_text(link.latency)} latency, {limit}"


def method_line(asked: Method, method: Method) -> str:
    """List the settings in use that are not defaults, with those that `prepare` derived listed apart."""
    given: list[str] = []
    derived: list[str] = []
    for field in dataclasses.fields(method):
        value, before = getattr(method, field.name), getattr(asked, field.name)
        shown_by_form = (field.name, value) in (("rescale", 1), ("inner_steps", 1)) or field.name == "memory"
        if (value != field.default or not field.metadata) and not (shown_by_form and method.form()):
            text = f"{field.name} {value:g}" if type(value) is float else f"{field.name} {value}"
            (derived if before is None else given).append(text)
    parts = [", ".join(filter(None, [method.name, method.form()])), ", ".join(given)]
    if derived:
        parts.append(f"derived: {', '.join(derived)}")
    return line("method", "; ".join(filter(None, parts)))


def graph_line(graph: Topology) -> str:
    sizes = f"{counted(graph.size, 'node')}, {counted(len(graph.edges), 'edge')}"
    return line("graph", f"{graph.name}, {sizes}, {graph.weighting} weights, kappa_g {graph.kappa:.3g}")


def placement_line(placement: Placement) -> str:
    hosts = placement.hosts
    threads = placement.user_threads or f"{counted(placement.threads, 'BLAS thread')} a rank"
    ranks, cores = sum(host.ranks for host in hosts), sum(host.cores for host in hosts)
    where = f"{counted(len(hosts), 'host')}, {counted(cores, 'core')}"
    return line("ranks", f"{ranks} on {where}, {threads}, {library()}")


class Printer(Listener):
    """Prints on rank 0 only. It writes and flushes whole lines, since launchers hold back partial ones."""

    def __init__(self, rank: int = 0) -> None:
        self._silent = rank > 0
        self._began = 0.0
        self._due = 0.0  # The time at which the next progress line is printed.

    def say(self, text: str) -> None:
        if not self._silent:
            print(text, flush=True)

    def on_warning(self, text: str) -> None:
        if not self._silent:
            print(f"dpdm: warning: {text}", file=sys.stderr, flush=True)

    def on_note(self, label: str, text: str) -> None:
        self.say(line(label, text))

    def on_job(self, problem: Problem, graph: Topology, placement: Placement, network: Network) -> None:
        self.on_note("objective", problem.title)
        self.say(f"{graph_line(graph)}\n{placement_line(placement)}")
        self.on_network(network)
        for note in (*problem.notes, *graph.notes):
            if isinstance(note, Caution):
                self.on_warning(note)
            else:
                self.on_note("note", note)

    def on_network(self, network: Network) -> None:
        if network.wire_bits < EXACT:
            self.on_note("wire", f"differences, at {network.wire_bits} bits a number")
        parts = [f"the links of {network.links.path}"] if network.links else []
        if network.link and network.link != Link():
            parts.append(f"every {'other ' if parts else ''}link: {link_text(network.link)}")
        parts += [f"jitter of {seconds_text(network.jitter)}"] if network.jitter else []
        parts += ["rank {} is {:g} times as slow".format(*network.slow_node)] if network.slow_node else []
        parts += ["links follow a schedule"] if network.link_schedule else []
        parts += [f"links are down {network.link_loss:.0%} of the time"] if network.link_loss else []
        if parts:
            self.on_note("emulated", "; ".join(parts))

    def on_method(self, asked: Method, prepared: Method) -> None:
        self.say(method_line(asked, prepared))

    def on_result(self, done: Solution) -> None:
        if not self._silent:  # Other ranks may not see the folder.
            lines = _coefficient_lines(done.folder, done.summary) if done.folder else []
            self.say("\n".join([*lines, summary_lines(done.summary)]))

    def on_rows(self, rows: Sequence[Row]) -> None:
        """Print progress after two seconds, and then ever less often, down to one line a minute."""
        now = perf_counter()
        row = rows[-1]
        if not (self._began and rows[0].iteration):
            self._began, self._due = now, now + 2
        if now >= self._due:
            self._due = now + min(60.0, max(2.0, (now - self._began) / 4))
            error = "" if row.relative_error is None else f"relative error {row.relative_error:.2e}, "
            state = f"iteration {row.iteration}, {error}change {row.change:.2e}"
            self.on_note("progress", f"{state}, {seconds_text(row.seconds)}")


def _time_lines(summary: Summary) -> list[str]:
    seconds, timing = summary.seconds, summary.timing

    def share(part: str) -> str:
        spent = getattr(seconds, part)
        return f"{part} {seconds_text(spent)} ({spent / (seconds.solve or 1):.0%})"

    apart = f"start-up and set-up {seconds_text(seconds.setup or 0.0)}"
    if timing.checkpoints:
        apart += f", {counted(timing.checkpoints, 'checkpoint')} {seconds_text(seconds.checkpoint)}"
    parts = ", ".join(map(share, ("compute", "communication", "monitor")))
    lines = [line("time", f"{seconds_text(seconds.solve)}: {parts}; apart from that, {apart}")]
    if len(summary.ranks) > 1:
        low, high = (seconds_text(timing.over_ranks["compute"][end]) for end in ("min", "max"))
        split = f"{seconds_text(seconds.transfer)} transfer, {seconds_text(seconds.waiting)} waiting"
        slowest = f"compute {low} to {high} over ranks, slowest rank {timing.slowest_rank}"
        lines.append(line("", f"communication is {split} for neighbours; {slowest}"))
    if repeats := timing.repeats:
        medians = []
        for part in ("solve", "communication"):
            median, low, high = (seconds_text(repeats[part][key]) for key in ("median", "min", "max"))
            medians.append(f"{part} {median} ({low} to {high})")
        lines.append(line("repeats", f"medians of {repeats['count']}: {', '.join(medians)}"))
    if timing.oversubscribed:
        lines.append(line("note", OVERSUBSCRIBED))
    if timing.emulated_link:
        lines.append(line("note", "communication times are those of emulated links"))
    return lines


def _total_lines(summary: Summary) -> list[str]:
    if not (total := summary.total):
        return []

    def spent(some: Spending) -> str:
        work = counted(round(some.gradients), "gradient")
        work += f" and {counted(round(some.hessians), 'Hessian')}" if some.hessians else ""
        sent = f"{counted(some.hops, 'hop')}, {size_text(some.bytes_sent)}"
        return f"{sent}, {work} a rank, {seconds_text(some.seconds)}"

    on_edges = summary.settings.run.get("neighbors_only") or (
        total.collectives and total.hops_estimated is False
    )
    where = "along the edges" if on_edges else "over all ranks"
    calls = f"{counted(total.collectives, 'reduction')} {where}"
    lines = [
        line("total", f"{spent(total)}, with {calls}"),
        line("", f"of that the method: {spent(total.method)}"),
    ]
    if total.hops_estimated:
        lines.append(line("", "hops are an estimate: what the job would take if it kept to the edges"))
    return lines


def score_lines(label: str, scores: dict[str, Any]) -> list[str]:
    return [line("" if k else label, text) for k, text in enumerate(score_texts(scores))]


def _coefficient_lines(folder: Path, summary: Summary) -> list[str]:
    if not (table := shown(folder, summary, _MOST_COEFFICIENTS)):
        return []
    first, *others = (max(map(len, column)) for column in zip(*table.rows, strict=True))
    texts = ["  ".join([name.ljust(first), *map(str.rjust, cells, others)]) for name, *cells in table.rows]
    return [line("" if k else "fit", text.rstrip()) for k, text in enumerate([*texts, *table.notes])]


def _intercept_notes(summary: Summary) -> list[str]:
    train, gain = summary.scores.get("train"), summary.intercept_gain or 0.0
    if not train or summary.status != "converged" or summary.settings.problem["intercept"]:
        return []
    loss, constant = train["loss"] or 0.0, train.get("constant", {}).get("loss") or math.inf
    if loss > constant:
        return [line("note", "a constant would fit better than this; --intercept is missing")]
    if gain > max(_NOTABLE_GAIN, _NOTABLE_CHI_SQUARED / train["rows"]) and loss > _EXACT_FIT * constant:
        return [line("note", f"an intercept would lower the loss by about {gain:.0%}; add --intercept")]
    return []


def summary_lines(summary: Summary) -> str:
    traffic = summary.communication
    sent = f"{traffic.vector_rounds} vector and {traffic.scalar_rounds} scalar rounds a rank"
    sent += f", {size_text(traffic.bytes_sent)} sent in all"
    if traffic.global_rounds:
        sent = f"{traffic.global_rounds} global rounds (Allreduce)"
        sent += f", {size_text(traffic.global_bytes)} contributed in all"
    scored = {} if summary.status == "diverged" else summary.scores
    lines = [
        *(text for name, scores in scored.items() for text in score_lines(name, scores)),
        *_intercept_notes(summary),
        line("status", summary.message),
        line("traffic", sent),
        *_total_lines(summary),
        *_time_lines(summary),
    ]
    return "\n".join(lines)
