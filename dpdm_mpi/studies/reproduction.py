"""Selects and runs the paper's experiments, reusing the runs that an earlier command finished."""

import hashlib
import importlib
import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any

from dpdm_mpi.comm.cost import Phase
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.job.job import build_job
from dpdm_mpi.job.request import JobSpec
from dpdm_mpi.job.session import Needs, Session
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.options import Options, number, option, split_names, switch, text, texts
from dpdm_mpi.results.files import to_json
from dpdm_mpi.results.records import read_record
from dpdm_mpi.studies import paper
from dpdm_mpi.studies.compare import Comparison
from dpdm_mpi.studies.costs import Costs, costs_of
from dpdm_mpi.studies.entries import Entry, file_name
from dpdm_mpi.studies.tables import Columns, cell, read_comparison
from dpdm_mpi.version import __version__

# The folder to which outdated runs are moved. It is hidden, so that reports skip it.
SUPERSEDED = ".superseded"
_LISTED = "; ".join(f"{name}: {title}" for name, title in paper.EXPERIMENTS.items())


@dataclass(frozen=True)
class PaperRequest(Options):
    """Experiments"""

    network: Network
    experiments: tuple[str, ...] = option((), texts, "NAME...", f"default: all. {_LISTED}")
    data_sets: tuple[str, ...] = option(
        (), texts, "NAME...", f"some of {', '.join(paper.DATA_SETS)} (default: all)"
    )
    data: str = option("data", text, "DIR", "the folder that holds the data sets")
    quick: bool = switch("use small sizes and short runs, and store them in the subfolder quick of --out")
    seed: int = option(0, number(int, 0), "S", "the quadratics' seed (default: 0)")
    repeat: int = option(1, number(int, 1), "R", "give the median seconds of R runs")
    out: str = option("runs/paper", text, "DIR", "where results go")
    overwrite: bool = switch("redo and replace finished runs too")
    no_figures: bool = switch("leave the figures to `dpdm report`")

    @property
    def folder(self) -> Path:
        return Path(self.out, "quick" if self.quick else "")

    def needs(self) -> Needs:
        return Needs({"the experiments": self}, None, self.network, str(self.folder))


@dataclass(frozen=True)
class Selection:
    experiments: dict[str, list[paper.Case]]  # The cases whose data is there.
    missing: list[str]  # A message for each data set that was not found.
    scale: paper.Scale


def _chosen(words: Sequence[str] | None, known: Iterable[str], setting: str) -> list[str]:
    names = split_names(words or known)
    for name in names or [""]:
        if name not in known:
            raise InputError(f"unknown {spell(setting)} {name!r}; choose from {', '.join(known)}")
    return list(dict.fromkeys(names))


def select(request: PaperRequest, size: int) -> Selection:
    names = _chosen(request.experiments, paper.EXPERIMENTS, "experiments")
    data_sets = _chosen(request.data_sets, paper.DATA_SETS, "data_sets")
    folder = Path(request.data)
    if size != paper.NODES:
        fix = f"start it as `mpiexec -n {paper.NODES} dpdm reproduce`"
        raise InputError(f"the paper's experiments have {paper.NODES} nodes, and this job has {size}; {fix}")
    if folder.is_file():
        raise InputError(f"{folder} is a file; name the folder that holds the data sets", setting="data")
    files = {name: paper.find_data(folder, name) for name in data_sets}
    if request.quick and not request.data_sets:
        # Use one data set. a9a and ijcnn1 are preferred, since every logistic experiment includes them.
        data_sets = [next(filter(files.get, ("a9a", "ijcnn1", "mushrooms", "w8a")), "a9a")]
    scale = paper.Scale(request.quick, request.seed, data_sets)
    experiments: dict[str, list[paper.Case]] = {}
    missing = {}
    for name in names:
        for case in paper.cases(name, scale):
            if case.data_set and not files[case.data_set]:
                address = paper.data_address(case.data_set)
                missing[case.data_set] = f"{case.data_set} is not in {folder}; get it from {address}"
                continue
            data = DataSpec(str(files[case.data_set])) if case.data_set else None
            problem = replace(case.problem, data=data)
            experiments.setdefault(name, []).append(replace(case, problem=problem))
    if not experiments:
        causes = missing.values() or ["these experiments use none of these data sets"]
        raise InputError("nothing to run: " + "\n".join(causes))
    return Selection(experiments, [*missing.values()], scale)


@dataclass(frozen=True)
class Archive:
    """The folder that holds EXPERIMENT/CASE/METHOD. Only rank 0 looks into it."""

    path: Path
    redo: bool
    warn: Callable[[str], None]

    def folder(self, experiment: str, case: paper.Case) -> Path:
        return self.path / experiment / file_name(case.name)

    def results(self, scale: paper.Scale) -> dict[str, Columns]:
        """Read the costs of all stored runs, so that the tables keep the experiments of earlier commands."""
        whole = replace(scale, data_sets=tuple(paper.DATA_SETS))
        found: dict[str, dict[str, list[Costs]]] = {}
        for name in paper.EXPERIMENTS:
            for case in paper.cases(name, whole):
                if rows := read_comparison(self.folder(name, case)):
                    found.setdefault(name, {})[case.name] = rows
        return dict(found)

    def finished(self, path: Path, recipe: dict[str, Any], label: str) -> Costs | None:
        """Return the costs of the run in `path` if it can be reused, and otherwise None.

        A finished run that was made with another recipe (see `_recipe`) is moved aside, so that it is not
        lost.
        """
        if self.redo:
            return None
        try:
            record = read_record(path)
        except InputError:
            return None
        summary = record.summary
        if not summary or len(record.history) != summary.iterations + 1 or summary.status == "interrupted":
            return None
        stored = record.study.get("recipe", {})
        if stored == recipe:
            return costs_of(record, label)
        keys = [key for key in recipe | stored if stored.get(key) != recipe.get(key)]
        changed = ", ".join(keys) if stored else "its origin"
        places = (self.path / SUPERSEDED / str(k) / path.relative_to(self.path) for k in count(1))
        kept = next(place for place in places if not place.exists())
        kept.parent.mkdir(parents=True, exist_ok=True)
        path.rename(kept)
        self.warn(f"{path} differs in {changed}; it is redone, and kept as {kept}")
        return None


def run_cases(
    experiments: dict[str, list[paper.Case]], settings: RunSettings, archive: Archive, session: Session
) -> bool:
    """Run all cases, and return False if a signal interrupted them. Collective."""
    todo = [(name, case) for name, cases in experiments.items() for case in cases]
    total = sum(len(case.entries) for _, case in todo)
    done = 0
    tell = session.listener.on_note
    for name, case in todo:
        if any(session.world.allgather(session.stop_request.signal)):
            return False
        graph = GraphSpec(case.graph)
        session.world.ledger.begin(Phase.SETUP)
        topology = session.world.from_root(partial(graph.build, session.world.size))
        session.use(session.network.on(topology))
        job = build_job(JobSpec(case.problem, graph), session, topology)
        session.world.flush()  # Brings the data's fingerprint, by which earlier runs are recognised.
        tell("case", f"{name}, {case.name}: {job.problem.title}, on {case.graph}")
        for row, kept in _run_case(Comparison.of(job, settings), name, case, archive):
            done += 1
            remark = " (finished earlier, skipped)" if kept else ""
            if not row.folder:
                remark += f": {row.message}"
            tell(f"{done}/{total}", f"{row.label}: {cell(row)}{remark}")
            if row.status == "interrupted":
                return False
    return True


def _run_case(
    comparison: Comparison, experiment: str, case: paper.Case, archive: Archive
) -> Iterator[tuple[Costs, bool]]:
    """Yield each run's costs, and whether it was reused. Stops after an interrupted run. Collective."""
    world = comparison.job.world
    folder = archive.folder(experiment, case)
    rows: list[Costs] = []
    for place, entry in enumerate(case.entries):
        settings = replace(comparison.settings, max_iter=case.cap(entry))
        comparison = replace(comparison, settings=settings)
        path = folder / file_name(entry.label)
        recipe = _recipe(comparison, entry)
        kept: Costs | None = world.bcast(None if world.rank else archive.finished(path, recipe, entry.label))
        if not kept and comparison.job.reference.z is None:
            comparison = replace(comparison, job=comparison.job.with_reference("compute"))
        noted = {"experiment": experiment, "case": case.name, "place": place, "recipe": recipe}
        row = kept or comparison.enter(entry, path, **noted)
        rows.append(row)
        stopped = row.status == "interrupted"
        comparison.write_table(folder, rows, len(rows) == len(case.entries) and not stopped)
        yield row, kept is not None
        if stopped:
            return


def _recipe(comparison: Comparison, entry: Entry) -> dict[str, Any]:
    """Return all that determines a run's results, except the hosts: a requeued job gets other hosts."""
    method = entry.choice.build()
    code = {"version": __version__, "code": _code_digest(type(method).__module__)}
    return to_json(comparison.job.identity(method) | comparison.settings.record() | code)


@cache
def _code_digest(module: str) -> str:
    """Hash the source of a method's module, and of the method modules that it imports.

    The version number alone would miss edits in a checkout.
    """
    used, sources = [module], []
    for name in used:
        sources.append(inspect.getsource(importlib.import_module(name)))
        used += sorted(set(re.findall(r"from (dpdm_mpi\.methods\.[\w.]+) import", sources[-1])) - set(used))
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:16]
