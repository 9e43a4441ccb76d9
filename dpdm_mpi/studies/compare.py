"""Several methods on one problem, each into an ordinary run folder, for the command and for Python."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from dpdm_mpi.comm.cost import Phase
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.job.automatic import resolve
from dpdm_mpi.job.job import Job, build_job
from dpdm_mpi.job.request import Request
from dpdm_mpi.job.run import run
from dpdm_mpi.job.session import Session
from dpdm_mpi.loop.settings import CHECKPOINTING, RunSettings
from dpdm_mpi.methods.base import Method
from dpdm_mpi.results.checkpoint import Checkpoints
from dpdm_mpi.results.folder import PROCESSES, RESULT_FILES, RunFolder, holds_a_run
from dpdm_mpi.results.history import Row
from dpdm_mpi.results.records import Record
from dpdm_mpi.studies.costs import Costs, costs_of, over_seeds
from dpdm_mpi.studies.entries import Entry, distinct, file_name, parse_entries
from dpdm_mpi.studies.protocol import Protocol, tune_entry, with_seeds
from dpdm_mpi.studies.tables import SEEDS_CSV, TABLE_CSV, TABLE_JSON, read_comparison, write_comparison

USUAL_METHODS = "dpdm,dpdm-edge,tree-newton,gt,extra,nids,central-lbfgs"
NOT_FOR_COMPARE = (*CHECKPOINTING, "resume")


@dataclass(frozen=True)
class CompareRequest(Request):
    entries: Sequence[Entry] = ()
    protocol: Protocol = field(default_factory=Protocol)

    def common(self) -> dict[str, object]:
        labels = [entry.label for entry in self.entries]
        return super().common() | {"the methods' labels": labels, "tune, goal or seeds": self.protocol}


def parse(given: dict[str, Any], size: int) -> CompareRequest:
    methods = given.pop("methods", USUAL_METHODS)
    protocol = Protocol.take(given)
    base = Request.parse(given, NOT_FOR_COMPARE)
    if given or base.methods[0].name != "auto":
        raise InputError("does not apply to compare", setting=next(iter(given), "method"))
    entries = parse_entries([methods] if isinstance(methods, str | Method) else methods, base.job.preset)
    protocol.check(base, size)
    choices = tuple(entry.choice for entry in entries)
    return CompareRequest(base.job, base.settings, base.output, choices, entries, protocol)


def compare(request: CompareRequest, session: Session) -> tuple[list[Costs], Path | None]:
    """Collective. The rows, up to that of a run which a signal stopped, and their folder."""
    with session.folder() as folder:
        path = folder.path if folder else None
        return compare_into(path, request, session), path


def compare_into(path: Path | None, request: CompareRequest, session: Session) -> list[Costs]:
    """Collective. The caller has claimed the folder. With several seeds, each row holds medians."""
    names = _folder_names(request)
    if path:
        with session.world.shared_errors():
            if session.world.rank == 0:
                check_room(path, list(names.values()), request.output.overwrite)
    protocol, entries = request.protocol, request.entries
    by_seed: dict[int, list[Costs]] = {}
    by_entry: dict[int, list[Costs]] = {}
    rows: list[Costs] = []
    for seed, comparison in _comparisons(request, session):
        if path and session.world.rank == 0 and not rows:  # Only now that the input has proved sound.
            _clear(path, list(names.values()))
        for place, entry in enumerate(entries):
            noted: dict[str, Any] = {"place": place}
            if protocol.seeds > 1:
                noted["seeds"] = list(protocol.seed_range(request.job))
            row = comparison.enter(entry, path / names[seed, place] if path else None, **noted)
            session.listener.on_note("status", f"{row.label}: {row.message}")
            by_seed.setdefault(seed, []).append(row)
            by_entry.setdefault(place, []).append(row)
            rows = [over_seeds(runs) for runs in by_entry.values()]
            interrupted = row.status == "interrupted"
            if path:
                complete = sum(map(len, by_seed.values())) == len(names) and not interrupted
                comparison.write_table(path, rows, complete, by_seed if protocol.seeds > 1 else None)
            if interrupted:
                return rows
    return rows


def _folder_names(request: CompareRequest) -> dict[tuple[int, int], str]:
    """The name of each run's folder, by its seed and by its entry's place in the list."""
    tables = [TABLE_JSON, TABLE_CSV, SEEDS_CSV]
    stems = distinct([*tables, *(file_name(entry.label) for entry in request.entries)])[len(tables) :]
    seeds = request.protocol.seed_range(request.job)
    return {
        (seed, place): f"{stem}-seed-{seed}" if len(seeds) > 1 else stem
        for seed in seeds
        for place, stem in enumerate(stems)
    }


def _comparisons(request: CompareRequest, session: Session) -> Iterator[tuple[int, "Comparison"]]:
    """Collective. Set up the problem of each seed in turn."""
    spec, ledger = request.job, session.world.ledger
    ledger.switch(Phase.SETUP)
    before_any_seed = ledger.accounts[Phase.SETUP]
    for seed in request.protocol.seed_range(spec):
        if seed != request.job.problem.seed:
            # A run is charged what it would cost alone, so not for the set-up of another seed.
            ledger.begin(Phase.LOADING)
            ledger.switch(Phase.SETUP)
            ledger.charge(before_any_seed)
            session.world.require_alike({"the seed": seed})
            spec = replace(spec, source=None, problem=replace(spec.problem, seed=seed))
        job = build_job(spec, session).announce(request.settings).with_reference(spec.reference)
        yield seed, Comparison.of(job, request.settings, request.protocol)


def check_room(path: Path, names: list[str], overwrite: bool) -> None:
    """Refuse a folder that has no room for a comparison of these runs or, given none, for a single run."""
    single, table = holds_a_run(path), (path / TABLE_JSON).exists()
    advice = f"choose another {spell('out')}"
    if names and single:
        raise InputError(f"{path} holds a single run, not a comparison; {advice}")
    if table and not names:
        raise InputError(f"{path} holds a comparison; {advice}")
    if not overwrite and (single or table or any(holds_a_run(path / name) for name in names)):
        raise InputError(f"{path} already holds results; {advice}, or pass {spell('overwrite', True)}")


def _clear(path: Path, names: list[str]) -> None:
    """Runs of the comparison before must go, or a report would mix them in. Other files stay."""
    by_seed = read_comparison(path, "runs")
    listed = [*names, *(row.folder for row in (*read_comparison(path), *by_seed))]
    for table in (TABLE_JSON, TABLE_CSV, SEEDS_CSV) if by_seed else (TABLE_JSON, TABLE_CSV):
        (path / table).unlink(missing_ok=True)
    for run_folder in path.iterdir():
        if run_folder.name in listed and run_folder.is_dir():
            for name in (*RESULT_FILES, PROCESSES):
                (run_folder / name).unlink(missing_ok=True)


def _row(record: Record, label: str) -> Costs:
    """The run's costs, with a message that speaks of the same iteration as they do.

    A row ends where the tolerance is first met, and the run a little later, when the monitor has seen that.
    """
    row = costs_of(record, label)
    if not record.summary or row.iterations == record.summary.iterations:
        return row
    reached = f"relative error {row.relative_error:.2e}"
    return replace(row, message=f"converged in {row.iterations} iterations, {reached}")


@dataclass(frozen=True)
class Comparison:
    """What the entries share. Each entry's total includes their common set-up. All methods are collective."""

    job: Job
    settings: RunSettings
    protocol: Protocol

    @classmethod
    def of(cls, job: Job, settings: RunSettings, protocol: Protocol | None = None) -> "Comparison":
        if settings.tol:  # The stopping rule needs the scaling, so every entry is charged for finding it.
            job.variables.scaling  # noqa: B018
        job.world.ledger.begin(Phase.PREPARATION)
        return cls(job, settings, protocol or Protocol())

    def enter(self, entry: Entry, path: Path | None, **noted: Any) -> Costs:
        """Replaces any run in `path`. A method that cannot start, say for want of memory, is a row too."""
        choice = resolve(entry.choice, self.job)
        asked = choice.build()
        try:
            if self.protocol.tune:
                tuning = tune_entry(self.job, replace(entry, choice=choice), self.settings, self.protocol)
                if tuning is None:
                    return Costs(entry.label, "interrupted", "stopped by a signal while tuning", asked.name)
                asked = tuning.method
                noted |= tuning.noted
            self.job.world.ledger.begin(Phase.PREPARATION)  # The run is not charged for a search.
            self.job.variables.forget_starts()
            method = self.job.prepare(asked)
        except InputError as error:
            return Costs(entry.label, "refused", str(error), asked.name)
        with RunFolder(path, self.job.world, reuse=True) if path else nullcontext() as folder:
            return self.store(entry.label, asked, method, folder, **noted)

    def store(
        self, label: str, asked: Method, method: Method, folder: RunFolder | None, **noted: Any
    ) -> Costs:
        # The clock starts again, or the earlier entries' runs would count as this one's set-up.
        job = self.job.with_session(started=perf_counter())
        rows: list[Row] = []

        def take(batch: Sequence[Row]) -> None:
            rows.extend(batch)
            job.session.listener.on_rows(batch)

        job.session.listener.on_method(asked, method)
        store = Checkpoints(folder, job.world, partial(job.identity, asked)) if folder else None
        with job.session.stop_request.while_solving():
            done = run(job, method, self.settings, store, take, study={"label": label, **noted})
        record = Record(done.folder or Path(), done.summary, np.array(rows, float))
        return job.world.from_root(lambda: _row(record, label))

    def write_table(
        self,
        folder: Path,
        rows: Sequence[Costs],
        complete: bool,
        by_seed: Mapping[int, Sequence[Costs]] | None = None,
    ) -> None:
        if self.job.world.rank:
            return
        heading = {
            "complete": complete,
            "command": self.job.session.command,
            "problem": with_seeds(self.job.problem.title, list(by_seed or ())),
            "graph": self.job.topology.name,
            "tol": self.settings.tol,
        }
        folder.mkdir(parents=True, exist_ok=True)
        write_comparison(folder, rows, heading, by_seed)
