"""Sorts runs into the groups that share a plot, names their curves, and finds parameter sweeps."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np

from dpdm_mpi.problems.probes import differing
from dpdm_mpi.reporting.styles import PLAIN, Style, by_label
from dpdm_mpi.results.folder import SOLUTION
from dpdm_mpi.results.records import Record
from dpdm_mpi.results.summary import Summary
from dpdm_mpi.studies.costs import Costs, costs_of, over_seeds
from dpdm_mpi.studies.entries import distinct
from dpdm_mpi.studies.protocol import with_seeds
from dpdm_mpi.studies.tables import read_comparison
from dpdm_mpi.textio import counted

T = TypeVar("T")

# These keys of a problem's record do not make it another problem. They say where a file was and how it was
# read, while the key `data` is a fingerprint of the numbers themselves.
_INCIDENTAL_KEYS = ("title", "source", "schema", "test")
# Two solutions of one problem may differ by this multiple of their errors, which are partly estimates.
_ERROR_MARGIN = 10.0


@dataclass(frozen=True, eq=False)
class Curve:
    """One run, or one entry's runs on several seeds, as a plot shows it."""

    record: Record
    name: str  # Names the method and its settings, but not the graph.
    graph: str
    costs: Costs  # `costs.label` is unique within the curve's group.
    other_seeds: Sequence[Record] = ()
    style: Style = PLAIN  # `groups_of` gives a name the same style in all groups.

    @property
    def records(self) -> list[Record]:
        return [self.record, *self.other_seeds]


@dataclass(frozen=True)
class Group:
    """Runs of the same problem on the same number of ranks, whose errors can therefore be compared."""

    name: str
    title: str
    curves: list[Curve]
    refused: Sequence[Costs] = ()  # The entries that could not start.


@dataclass(frozen=True)
class ParameterSweep:
    """Runs with one tolerance that differ only in their method and in one condition number."""

    name: str
    title: str
    quantity: str  # "kappa_f" or "kappa_g"
    points: list[tuple[float, Curve]]


def _grouped_by(items: Iterable[T], key: Callable[[T], Any]) -> list[list[T]]:
    bins: dict[str, list[T]] = defaultdict(list)
    for item in items:
        bins[json.dumps(key(item), sort_keys=True)].append(item)
    return list(bins.values())


def _summary(record: Record) -> Summary:
    assert record.summary
    return record.summary


def _problem_key(record: Record, *ignored: str) -> Any:
    """Return a value that is equal for runs that may share a plot, disregarding the `ignored` settings."""
    if not record.summary:  # Its problem is unknown, so it shares a plot with no other.
        return str(record.path)
    problem = record.summary.settings.problem
    defining = {key: value for key, value in problem.items() if key not in (*_INCIDENTAL_KEYS, *ignored)}
    if "seeds" in record.study:  # The seeds of one comparison count as one problem.
        defining["seed"] = record.study["seeds"]
    return defining, len(record.summary.ranks), record.study.get("experiment"), record.gauge


def _graph_key(record: Record) -> Any:
    return record.summary and (record.summary.graph.edges, record.summary.graph.edge_weights)


def groups_of(records: Sequence[Record]) -> list[Group]:
    groups = [
        _group(members) for alike in _grouped_by(records, _problem_key) for members in _by_functions(alike)
    ]
    styles = by_label((curve.name, curve.costs.method) for group in groups for curve in group.curves)
    return [
        replace(group, curves=[replace(c, style=styles[c.name]) for c in group.curves]) for group in groups
    ]


def _by_functions(records: list[Record]) -> list[list[Record]]:
    """Split runs whose settings agree, where a user's gradient or prox was not the same in all."""
    problem = records[0].summary.settings.problem if records[0].summary else {}
    own_gradient = "data" in problem and "source" not in problem
    if not (own_gradient or ", a prox" in problem.get("title", "")):
        return [records]
    groups: list[list[Record]] = []
    # The runs of one comparison share their problem, so they stay together.
    for runs in _grouped_by(records, lambda run: str(run.path.parent if "place" in run.study else run.path)):
        for group in groups:
            if not any(_functions_differ(*pair) for pair in product(runs, group)):
                group += runs
                break
        else:
            groups.append(runs)
    return groups


def _functions_differ(*runs: Record) -> bool:
    """Whether two runs' functions differ beside their start, or have led them to different solutions."""
    first, second = map(_summary, runs)
    if first.probes and second.probes and differing(first.probes["start"], second.probes["start"]):
        return True
    if first.status == second.status == "converged":
        with suppress(OSError, ValueError, EOFError):  # A report can be made without the solutions.
            x, y = (np.load(run.path / SOLUTION) for run in runs)
            gap = np.linalg.norm(x - y) / (np.linalg.norm(x) + 1)
            return bool(gap > _ERROR_MARGIN * (first.error_limit + second.error_limit))
    return False


def _group(records: list[Record]) -> Group:
    first = records[0]
    if not first.summary:
        label = first.path.resolve().name
        curve = Curve(first, label, "", costs_of(first, label))
        return Group(f"unfinished {label}", f"{first.path}: no summary, so the problem is unknown", [curve])
    records.sort(key=lambda record: (-_summary(record).graph.kappa_g, record.study.get("place", 0)))
    by_graph = _grouped_by(records, _graph_key)
    graphs = distinct([_graph_name(some[0]) for some in by_graph], " #")
    curves = []
    for some, graph in zip(by_graph, graphs, strict=True):
        entries = [sorted(runs, key=_seed) for runs in _grouped_by(some, _entry_key)]
        for runs, name in zip(entries, _curve_names([runs[0] for runs in entries]), strict=True):
            label = f"{name}, {graph}" if len(graphs) > 1 else name
            costs = over_seeds([costs_of(run, label) for run in runs])
            curves.append(Curve(runs[0], name, graph, costs, runs[1:]))
    problem = first.summary.settings.problem
    title = with_seeds(problem["title"], list({_seed(record) for record in records}))
    name = str(problem.get("problem", "problem")).rpartition(":")[2]
    if path := problem.get("source", {}).get("path"):
        title = title.replace(path, PurePath(path).name)
        name = PurePath(path).name.split(".")[0]
        if target := problem.get("schema", {}).get("label") or problem["source"].get("label"):
            title += f", target {target}"
    elif "cond" in problem:
        name = f"quadratic p{problem['dim']} cond{problem['cond']:g}"
    where = counted(len(first.summary.ranks), "node")
    if len(graphs) == 1:
        where += f", {graphs[0]}"
    name = f"{first.study.get('experiment', '')} {name}".strip()
    return Group(name, f"{title}; {where}", curves, _refused(records))


def _seed(record: Record) -> int:
    return int(_summary(record).settings.problem.get("seed", 0))


def _entry_key(record: Record) -> Any:
    """Return a value that is equal for the runs of one entry of a comparison on several seeds."""
    path = record.path.resolve()
    return (str(path.parent), record.study["label"]) if "seeds" in record.study else str(path)


def _refused(records: list[Record]) -> list[Costs]:
    """Return the rows of methods that could not start. They have no folder, only a row in a comparison."""
    folders = dict.fromkeys(record.path.parent for record in records if record.study)
    return [row for folder in folders for row in read_comparison(folder) if row.status == "refused"]


def _graph_name(record: Record) -> str:
    graph = _summary(record).graph
    name = PurePath(graph.name).name
    return name if graph.weighting == "metropolis" else f"{name} ({PurePath(graph.weighting).name})"


def _curve_names(records: list[Record]) -> list[str]:
    """Name each run by its label in a study, or else by its method.

    Where runs share a name, add the settings in which they differ. If those are more than two, or do not tell
    the runs apart, add the runs' folders instead.
    """
    names = [record.study.get("label", _summary(record).method) for record in records]
    for name, uses in Counter(names).items():
        alike = [k for k in range(len(names)) if names[k] == name and uses > 1]
        settings = [_summary(records[k]).settings.method for k in alike]
        keys = dict.fromkeys(key for some in settings for key in some)
        keys = {key: None for key in keys if len({repr(some.get(key)) for some in settings}) > 1}
        details = [", ".join(f"{key} {some.get(key)}" for key in keys) for some in settings]
        if len(keys) > 2 or len(set(details)) < len(alike):
            details = _path_tails([records[k] for k in alike])
        for k, detail in zip(alike, details, strict=True):
            names[k] = f"{name} ({detail})"
    return names


def _path_tails(records: list[Record]) -> list[str]:
    """Return the shortest endings of the runs' paths that tell the runs apart."""
    paths = [record.path.resolve().parts for record in records]
    depth = 1
    while len({path[-depth:] for path in paths}) < len(paths):
        depth += 1
    return ["/".join(path[-depth:]) for path in paths]


def sweeps_of(groups: Sequence[Group]) -> list[ParameterSweep]:
    """Find runs of one problem on graphs of three or more κ_g, and of quadratics with two or more κ_f."""
    sweeps = []
    for group in groups:
        points = [(c.record.summary.graph.kappa_g, c) for c in group.curves if c.record.summary]
        if len({kappa for kappa, _ in points}) > 2 and len({curve.costs.tol for curve in group.curves}) == 1:
            sweeps.append(ParameterSweep(f"{group.name} by graph", group.title, "kappa_g", points))
    finished = [curve for group in groups for curve in group.curves if curve.record.summary]
    quadratics = [curve for curve in finished if "cond" in _summary(curve.record).settings.problem]
    alike = _grouped_by(
        quadratics, lambda c: (_problem_key(c.record, "cond"), _graph_key(c.record), c.costs.tol)
    )
    for curves in alike:
        points = [(_summary(curve.record).settings.problem["cond"], curve) for curve in curves]
        if len({cond for cond, _ in points}) > 1:
            record = curves[0].record
            dim = _summary(record).settings.problem["dim"]
            name = f"{record.study.get('experiment', '')} quadratic p{dim} by cond".strip()
            sweeps.append(ParameterSweep(name, f"quadratic, p = {dim}; {curves[0].graph}", "kappa_f", points))
    return [sweep for sweep in sweeps if any(curve.costs.converged for _, curve in sweep.points)]
