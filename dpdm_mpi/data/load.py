"""From a data file to the rows that this rank owns, in few reductions.

Every rank passes over the file and parses its own rows, and one reduction then shares what they found. A
table takes a reduction before that, to agree on its columns. A large file that is partitioned in contiguous
blocks is read in spans instead (see spans.py), which takes one more.
"""

import dataclasses
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data import partition, sites, spans
from dpdm_mpi.data.classes import decide
from dpdm_mpi.data.expansion import host_copy
from dpdm_mpi.data.labels import LabelsSeen, RoleColumns, summed_totals
from dpdm_mpi.data.readers.base import Batch, Reader, Span, run_all
from dpdm_mpi.data.readers.causes import Refused
from dpdm_mpi.data.readers.formats import open_reader
from dpdm_mpi.data.readers.stream import checksum, stamp
from dpdm_mpi.data.roles import LABEL, WEIGHT, Target
from dpdm_mpi.data.schema import LabelMap, Schema, Shard
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError
from dpdm_mpi.textio import FileError

T = TypeVar("T")


class _Pass(NamedTuple):
    """What a rank tells the others after a pass over its file, or over its spans of it."""

    rows: int
    labels_seen: LabelsSeen
    report: Any
    checksum: int | None = None
    spans: list[tuple[Span, int]] | None = None  # Each with its count of rows.
    fault: str | None = None  # Met while partitioning. Faults in the rank's own rows are reported first.
    unread: tuple[str, ...] = ()  # With a file for each rank: the files that have no rank.
    scales: sites.Scales | None = None  # With a file for each rank.


class _Message(NamedTuple):
    file: tuple[str, str, object] | None  # Its path, format and stamp, if it could be opened.
    result: Any
    fault: tuple[int, str] | None


def load(spec: DataSpec, world: Collectives, target: Target) -> Shard:
    """This rank's share of a file. Collective; any fault is the same InputError on every rank."""
    if spec.positive is not None and not target.classify:
        raise InputError("chooses a class, and a regression has none", setting="positive")
    if spec.positive is not None and target.several:
        raise InputError(
            "sets one class against the rest, and a multinomial fit takes all", setting="positive"
        )
    return _load(spec, world, target, None)


def load_like(path: str, spec: DataSpec, schema: Schema, world: Collectives, target: Target) -> Shard:
    """A test file, in the columns and with the label mapping of the training file. Collective.

    Its rows go round-robin, since a score does not depend on who holds them.
    """
    spec = dataclasses.replace(spec, path=path, partition="round-robin")
    shard = _load(spec, world, target, schema)
    notes = tuple(type(note)(f"{path}: {note}") for note in shard.notes)  # A Caution stays one.
    return dataclasses.replace(shard, schema=schema, notes=notes)


def _load(spec: DataSpec, world: Collectives, target: Target, like: Schema | None) -> Shard:
    expand = spec.path.endswith((".bz2", ".xz")) and "{rank}" not in spec.path and not world.along_edges
    with host_copy(spec.path, world) if expand else nullcontext() as copy:
        path = spec.path.replace("{rank}", str(world.rank))
        return _Loading(spec, world, target, partial(open_reader, path, spec, like, copy)).shard()


class _Loading:
    """One load. Each step depends only on the results of reductions, so all ranks take the same steps."""

    def __init__(
        self, spec: DataSpec, world: Collectives, target: Target, opener: Callable[[], Reader]
    ) -> None:
        self._spec, self._world, self._target, self._opener = spec, world, target, opener
        self._shared = "{rank}" not in spec.path
        self._file: tuple[str, str, object] | None = None
        self._copies = False  # Whether the ranks may be seeing several files under the one name.

    def shard(self) -> Shard:
        passes = surveys = self._agree(self._start)
        if self._reader.surveyed:
            self._reader.settle(surveys)
            passes = self._agree(self._first_pass)
        if any(one is None or one.spans for one in passes):
            if shard := self._from_spans(passes):
                return shard
            passes = self._agree(partial(self._start_again, surveys))
        return self._from_whole(passes)

    def _agree(self, work: Callable[[], T]) -> list[T]:
        """Every rank's small result of `work`, in one reduction. The earliest fault is raised on all ranks.

        `Collectives.shared_errors` would report the lowest rank's fault, which depends on the rank count.
        """
        result, fault = None, None
        try:
            result = work()
        except InputError as error:
            fault = getattr(error, "line", 0), str(error)
        messages = self._world.allgather(_Message(self._file, result, fault))
        files = [message.file for message in messages if message.file]
        for path, kind, _ in files:
            if kind != files[0][1]:
                raise FileError(path, 0, f"a {kind} file, but {files[0][0]} is {files[0][1]}")
        if faults := [message.fault for message in messages if message.fault]:
            raise InputError(min(faults, key=lambda found: found[0])[1])
        self._copies = self._shared and len({file[2] for file in files}) > 1
        return [message.result for message in messages]

    def _open(self) -> None:
        self._reader = reader = self._opener()
        self._columns = RoleColumns(reader, self._target)
        self._file = reader.path, reader.format, stamp(reader.files)
        # Round-robin would have every rank read every file of a folder.
        joined = self._shared and reader.files != [reader.path] and self._spec.partition == "round-robin"
        self._partition = "contiguous" if joined else self._spec.partition

    def _start(self) -> Any:
        self._open()
        return self._reader.survey() if self._reader.surveyed else self._first_pass()

    def _start_again(self, surveys: list[Any]) -> _Pass:
        self._open()
        if self._reader.surveyed:
            self._reader.survey()
            self._reader.settle(surveys)
        return self._whole_pass()

    def _keep(self, batches: Iterable[Batch], wanted: partition.Rows = partition.EVERY_ROW) -> int:
        """Parse and store the rows wanted, and count all."""
        rows = 0
        for batch in batches:
            if own := batch.take(partition.within(wanted, rows, rows + len(batch)) - rows):
                run_all(partial(keep, own) for keep in (self._columns.keep, self._reader.keep))
            rows += len(batch)
        return rows

    def _first_pass(self) -> _Pass | None:
        """Read this rank's spans, or else the whole file. None if reading spans met a fault."""
        world, reader = self._world, self._reader
        try:
            split = self._partition == "contiguous" and world.size > 1
            if split and (own := reader.spans(world.rank, world.size)):
                counts = [(span, self._keep(reader.batches(span))) for span in own]
                rows = sum(count for _, count in counts)
                return _Pass(rows, self._columns.summary(), reader.report(), spans=counts)
        except FileError:
            return None
        return self._whole_pass()

    def _whole_pass(self) -> _Pass:
        world, reader, fault = self._world, self._reader, None
        self._own: partition.Rows = partition.EVERY_ROW
        if self._shared:
            try:
                self._own = partition.own_rows(self._partition, world.rank, world.size, reader, self._target)
            except InputError as error:
                fault, self._own = str(error), self._own[world.rank :: world.size]
        rows = self._keep(reader.batches(), self._own)
        found = _Pass(rows, self._columns.summary(), reader.report(), self._checksum(True), fault=fault)
        if self._shared:
            return found
        amounts = self._columns.columns(None)
        if self._target.classify:
            del amounts[LABEL]
        unread = sites.unread_files(self._spec.path, world.size)
        return found._replace(unread=tuple(unread), scales=sites.scales(*reader.numeric(), amounts))

    def _checksum(self, streamed: bool) -> int | None:
        """The file's checksum, if a whole pass gave it for free or the ranks may hold different copies."""
        if streamed and self._reader.file:
            return self._reader.file.checksum
        return checksum(self._reader.files) if self._copies else None

    def _refuse_other_content(self, checksums: list[int | None]) -> None:
        for rank, found in enumerate(checksums if self._shared else ()):
            if found != checksums[0]:
                cause = f"ranks 0 and {rank} see different content under this name"
                fix = "or put {rank} in the name if each rank has data of its own"
                raise FileError(self._spec.path, 0, f"{cause}; copy one version to every host, {fix}")

    def _conclude(self, passes: list[_Pass], disjoint: bool) -> Shard:
        """The shard without its rows. `disjoint` says that each rank passed over other rows."""
        spec, reader = self._spec, self._reader
        total = sum(one.rows for one in passes) if disjoint else passes[0].rows
        reports, mapping, label_notes = [one.report for one in passes], None, list[str]()
        causes, labels = reader.causes(reports, disjoint), [one.labels_seen for one in passes]
        if self._target.classify and any(seen.lowest for seen in labels):
            strays = {(line, cause.path) for cause in causes for line in cause.skip}
            try:
                mapping, label_notes = decide(reader, spec.path, labels, self._target, strays)
            except Refused as fault:
                causes.append(fault.cause)
        if causes:
            raise reader.refusal(causes)
        if not total:
            which = " without an empty cell" if spec.missing == "drop" else ""
            raise FileError(spec.path, 0, f"no data rows{which}")
        schema, notes = reader.conclude(reports, disjoint)
        if isinstance(mapping, LabelMap):
            schema = dataclasses.replace(schema, labels=mapping)
        elif mapping:
            schema = dataclasses.replace(schema, classes=mapping)
        if reader.like and spec.sample_weight and WEIGHT not in reader.roles:
            notes.append("it has no weights, so all its rows count alike")
        if self._partition != spec.partition:
            notes.append("the ranks share out the files, so each takes a contiguous block of the rows")
        totals = summed_totals(spec, mapping, labels)
        dealt = self._partition if self._shared else "a file a rank"
        return Shard(None, {}, total, schema, (*notes, *label_notes), totals, partition=dealt)

    def _filled(self, shard: Shard) -> Shard:
        """With the rows that this rank has kept."""
        features, columns = self._reader.matrix(shard.schema), self._columns.columns(shard.schema.mapping)
        return dataclasses.replace(shard, features=features, columns=columns)

    def _from_whole(self, passes: list[_Pass]) -> Shard:
        self._refuse_other_content([one.checksum for one in passes])
        shard = self._conclude(passes, disjoint=not self._shared)
        for fault in filter(None, (one.fault for one in passes)):
            raise InputError(fault)
        if self._shared:
            own = self._own
            positions = (
                range(shard.total_rows)[own.start : own.stop : own.step] if isinstance(own, range) else own
            )
            shard = dataclasses.replace(self._filled(shard), positions=positions)
        else:
            first = sum(one.rows for one in passes[: self._world.rank])
            positions = range(first, first + passes[self._world.rank].rows)
            notes = (*shard.notes, *self._about_sites(passes))
            shard = dataclasses.replace(self._filled(shard), positions=positions, notes=notes)
        if self._spec.partition == "by-label" and (np.diff(shard.targets) < 0).any():
            return shard.map_rows(itemgetter(np.argsort(shard.targets, kind="stable")))
        return shard

    def _about_sites(self, passes: list[_Pass]) -> list[str]:
        """Notes on the ranks' own files."""
        path = self._spec.path
        notes = sites.about_unread({file for one in passes for file in one.unread}, path, len(passes))
        scales = {path.replace("{rank}", str(rank)): one.scales or {} for rank, one in enumerate(passes)}
        if idle := [str(rank) for rank, one in enumerate(passes) if not one.rows]:
            notes.append(f"no data rows in the file of rank {', '.join(idle)}")
        return notes + sites.about_units(scales)

    def _from_spans(self, passes: list[Any]) -> Shard | None:
        """The shard, or None if there is a fault, since only a pass over the whole file knows its line."""
        if not all(one and one.spans for one in passes):
            return None
        try:
            shard = self._conclude(passes, disjoint=True)
        except InputError:
            return None
        block = spans.Block([one.spans for one in passes], self._world.rank)

        def complete() -> tuple[int | None, str | None]:
            try:
                for span, rows, wanted in block.lacking():
                    if self._keep(self._reader.batches(span), wanted) != rows:
                        raise FileError(self._spec.path, 0, "the file changed while it was being read")
            except FileError as error:  # Probably the ranks' copies differ, which is then reported first.
                return self._checksum(False), str(error)
            return self._checksum(False), None

        results = self._agree(complete)
        self._refuse_other_content([found for found, _ in results])
        for fault in filter(None, (fault for _, fault in results)):
            raise InputError(fault)
        shard = self._filled(shard)
        columns = {role: block.cut(values) for role, values in shard.columns.items()}
        return dataclasses.replace(
            shard, features=block.cut(shard.features), columns=columns, positions=block.positions
        )
