"""The text that the command prints about a run: the job, then what the run found, then its cost."""

import dataclasses
import math
import shlex
import sys
from collections.abc import Sequence
from typing import Any

from dpdm_mpi.cli.progress import ProgressDisplay
from dpdm_mpi.comm.compression import EXACT
from dpdm_mpi.data.schema import Caution
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.job.run import Solution
from dpdm_mpi.job.session import Listener
from dpdm_mpi.loop.settings import RunSettings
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


def method_line(asked: Method, method: Method, verbose: bool) -> str:
    """List the settings in use that are not defaults, and if `verbose` those that were derived."""
    given: list[str] = []
    derived: list[str] = []
    for field in dataclasses.fields(method):
        value, before = getattr(method, field.name), getattr(asked, field.name)
        shown_by_form = (field.name, value) in (("rescale", 1), ("inner_steps", 1)) or field.name == "memory"
        if (value != field.default or not field.metadata) and not (shown_by_form and method.form()):
            text = f"{field.name} {value:g}" if type(value) is float else f"{field.name} {value}"
            (derived if before is None else given).append(text)
    parts = [", ".join(filter(None, [method.name, method.form()])), ", ".join(given)]
    if derived and verbose:
        parts.append(f"derived: {', '.join(derived)}")
    return line("method", "; ".join(filter(None, parts)))


def graph_line(graph: Topology, verbose: bool = True) -> str:
    sizes = f"{counted(graph.size, 'node')}, {counted(len(graph.edges), 'edge')}"
    mixing = f", {graph.weighting} weights, kappa_g {graph.kappa:.3g}" if verbose else ""
    return line("graph", f"{graph.name}, {sizes}{mixing}")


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
        self.verbose = False
        self.progress = ProgressDisplay("auto", lambda text: self.on_note("progress", text))

    def close(self) -> None:
        self.progress.clear()

    def say(self, text: str) -> None:
        if not self._silent:
            self.progress.clear()
            print(text, flush=True)

    def on_warning(self, text: str) -> None:
        if not self._silent:
            self.progress.clear()
            print(f"dpdm: warning: {text}", file=sys.stderr, flush=True)

    def on_note(self, label: str, text: str) -> None:
        if label != "progress" or self.progress.style != "none":
            self.say(line(label, text))

    def on_detail(self, label: str, text: str) -> None:
        if self.verbose:
            self.on_note(label, text)

    def on_job(self, problem: Problem, graph: Topology, placement: Placement, network: Network) -> None:
        self.on_note("objective", problem.title)
        self.say(graph_line(graph, self.verbose))
        if self.verbose:
            self.say(placement_line(placement))
        self.on_network(network)
        for note in (*problem.notes, *graph.notes):
            if isinstance(note, Caution):
                self.on_warning(note)
            else:
                self.on_note("note", note)

    def on_network(self, network: Network) -> None:
        if network.wire_bits < EXACT:
            self.on_note("wire", f"messages are compressed to {network.wire_bits} bits a number")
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
        self.say(method_line(asked, prepared, self.verbose))

    def on_run(self, method: Method, settings: RunSettings) -> None:
        self.progress.begin_run(method.name, settings.tol, settings.max_iter)

    def on_rows(self, rows: Sequence[Row]) -> None:
        self.progress.update(rows[-1])

    def on_result(self, done: Solution) -> None:
        if not self._silent:  # Other ranks may not see the folder.
            self.say("\n".join(["", *_finding_lines(done), "", *_cost_lines(done.summary, self.verbose)]))


def _labelled(label: str, texts: Sequence[str]) -> list[str]:
    return [line("" if k else label, text) for k, text in enumerate(texts)]


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align the first column to the left, and the others to the right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, others)]).rstrip() for name, *cells in rows]


def _finding_lines(done: Solution) -> list[str]:
    summary = done.summary
    lines = [line("status", summary.message)]
    if done.folder and (table := shown(done.folder, summary, _MOST_COEFFICIENTS)):
        lines += _labelled("fit", [*_table(table.rows), *table.notes])
    if summary.status != "diverged":
        for name, scores in summary.scores.items():
            lines += score_lines(name, scores)
    return lines + _intercept_notes(summary)


def _cost_lines(summary: Summary, verbose: bool) -> list[str]:
    lines = [
        *_labelled("cost", _cost_table(summary)),
        *_labelled("traffic", _traffic_texts(summary, verbose)),
        *_labelled("time", _time_texts(summary, verbose)),
    ]
    if repeats := summary.timing.repeats:
        medians = []
        for part in ("solve", "communication"):
            median, low, high = (seconds_text(repeats[part][key]) for key in ("median", "min", "max"))
            medians.append(f"{part} {median} ({low} to {high})")
        lines.append(line("repeats", f"medians of {repeats['count']}: {', '.join(medians)}"))
    if summary.total and summary.total.hops_estimated:
        lines.append(line("note", "hops are an estimate, as if all messages kept to the graph's edges"))
    if summary.timing.oversubscribed:
        lines.append(line("note", OVERSUBSCRIBED))
    if summary.timing.emulated_link:
        lines.append(line("note", "communication times are those of emulated links"))
    return lines


def _cost_table(summary: Summary) -> list[str]:
    if not (total := summary.total):  # The first release did not record it.
        return []

    def cells(spent: Spending) -> list[str]:
        work = [str(round(spent.gradients)), str(round(spent.hessians))]
        return [str(spent.hops), size_text(spent.bytes_sent), *work, seconds_text(spent.seconds)]

    rows = [
        ["", "hops", "sent", "gradients", "Hessians", "time"],
        ["method", *cells(total.method)],
        ["whole job", *cells(total)],
    ]
    return [*_table(rows), "(bytes sent by all ranks; gradients and Hessians for each rank)"]


def _traffic_texts(summary: Summary, verbose: bool) -> list[str]:
    traffic, total = summary.communication, summary.total
    if traffic.global_rounds:
        made = f"{counted(traffic.global_rounds, 'reduction')} over all ranks (Allreduce)"
        sent = f"{size_text(traffic.global_bytes)} contributed in all"
    else:
        made = f"{counted(traffic.vector_rounds + traffic.scalar_rounds, 'round')} between neighbours"
        kinds = f"{traffic.vector_rounds} vector and {traffic.scalar_rounds} scalar rounds"
        sent = f"{kinds}, {size_text(traffic.bytes_sent)} sent in all"
    texts = [f"the method made {made}: {sent}" if verbose or not total else f"the method made {made}"]
    if total:
        on_edges = summary.settings.run.get("neighbors_only") or (
            total.collectives and total.hops_estimated is False
        )
        where = "along the edges" if on_edges else "over all ranks"
        texts.append(f"the rest of the job made {counted(total.collectives, 'reduction')} {where}")
    return texts


def _time_texts(summary: Summary, verbose: bool) -> list[str]:
    seconds, timing = summary.seconds, summary.timing

    def share(part: str) -> str:
        return f"{part} {getattr(seconds, part) / (seconds.solve or 1):.0%}"

    setup = seconds_text(seconds.setup or 0.0)
    texts = [
        f"{setup} for start-up and set-up, then {seconds_text(seconds.solve)} for the iterations:",
        f"{share('compute')}, {share('communication')} ({share('waiting')}), {share('monitor')}",
    ]
    if timing.checkpoints:
        texts.append(
            f"{counted(timing.checkpoints, 'checkpoint')} took {seconds_text(seconds.checkpoint)} more"
        )
    if verbose:
        parts = ("compute", "communication", "waiting", "monitor")
        texts.append(", ".join(f"{part} {seconds_text(getattr(seconds, part))}" for part in parts))
    if verbose and len(summary.ranks) > 1:
        low, high = (seconds_text(timing.over_ranks["compute"][end]) for end in ("min", "max"))
        texts.append(f"compute took {low} to {high} over the ranks; rank {timing.slowest_rank} was slowest")
    return texts


def score_lines(label: str, scores: dict[str, Any]) -> list[str]:
    return _labelled(label, score_texts(scores))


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
