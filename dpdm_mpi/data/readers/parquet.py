"""Parquet, through pyarrow. Only the columns in use are read and, for a span, only its row groups."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.readers import column_types as types
from dpdm_mpi.data.readers import columns
from dpdm_mpi.data.readers.base import SPANS, Batch, Indices, Span, block_starts
from dpdm_mpi.data.readers.causes import Cause
from dpdm_mpi.data.readers.cells import TRUTHS, clean
from dpdm_mpi.data.readers.parquet_table import ParquetTable, type_of
from dpdm_mpi.data.readers.tabular import TabularReader
from dpdm_mpi.data.readers.totals import END_ROWS, MAX_SEARCHED_COLUMNS, Totals, find_totals
from dpdm_mpi.data.roles import LABEL, Role
from dpdm_mpi.data.schema import Caution, Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import counted, quoted, some

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_NO_FRACTION = re.compile(r"\.0+(?!\d)")  # Of a second.


class _Cells(NamedTuple):
    numbers: Matrix  # NaN for an empty cell.
    texts: dict[int, list[str]]  # The text features and the roles, by position; "" for an empty cell.
    piece: Any  # The record batch that they came from.


class ParquetReader(TabularReader):
    format = "parquet"
    unit = "row"
    marks_empty_cells = True

    def __init__(self, path: str, spec: DataSpec, like: Schema | None) -> None:
        self._textual = [column.name for column in like.columns if column.categories] if like else []
        self._table = table = ParquetTable(path, self._textual)
        self._count = int(table.starts[-1])
        header = columns.Header(path, list(map(clean, table.names)), -1)
        header.index = {k for k, name in enumerate(table.names) if name in table.index}
        super().__init__(header, spec, like)
        self.files = table.files

    def _look(self) -> columns.Survey:
        table, header, choice = self._table, self._header, self._choice
        used = {table.names[k]: k for k in (*choice.roles.values(), *choice.features)}
        self._places = {header.names[k]: k for k in choice.features}
        declared = [(part.path, part.types(used)) for part in table.parts]
        if causes := list(self._unreadable(used, declared)):
            raise self.refusal(causes)
        converted = [table.names[k] for k in choice.categorical | choice.dates]
        header.types = {clean(name): own for name, own in types.agreed(declared, converted).items()}
        empty = {clean(name) for name in used if not any(name in own for _, own in declared)}
        for name, k in self._places.items():
            if self.like is None:
                if table.names[k] in table.categorical and header.types.get(name) in types.NUMERIC:
                    choice.categorical.add(k)
            elif name in self._textual and name in table.parts[0].constants:
                header.types.pop(name, None)  # A folder's name declares no type.
        if not self.like and not self.spec.date_format:  # Without a format, numbers are seconds already.
            numeric = types.NUMERIC | {types.DURATION}
            choice.dates.difference_update(
                k for k in used.values() if header.types.get(header.names[k]) in numeric
            )
        return columns.survey(header, choice, [])._replace(empty=empty)

    def _unreadable(self, used: dict[str, int], declared: list[tuple[str, types.Types]]) -> Iterator[Cause]:
        """A cause for each column in use that some file lacks, or stores as a list or the like."""
        found = {}
        for part, (path, own) in zip(self._table.parts, declared, strict=True):
            for name in sorted(used.keys() - {*part.schema.names, *part.constants}):
                found[name] = path, "is in other files of the table, but not in this one"
            for name in (name for name in own if own[name] not in types.READABLE):
                found[name] = path, f"is of the type {own[name]}, which is neither a number, a time nor text"
        for name, (path, why) in found.items():
            droppable = used[name] in self._choice.features and self.like is None
            fix = (("drop_columns", clean(name)),) if droppable else ()
            yield Cause(path, 0, f"column {quoted(name)} {why}", fix)

    def settle(self, surveys: list[columns.Survey]) -> None:
        super().settle(surveys)
        names, declared = self._header.names, self._header.types
        summable = [k for k in self._summable() if declared.get(names[k]) in types.NUMERIC]
        summable = summable[:MAX_SEARCHED_COLUMNS]
        named = [self._places[column.name] for column in self._texts][:MAX_SEARCHED_COLUMNS]
        self._summed = list(range(len(summable)))  # Positions in _searched.
        self._searched = summable + named if summable else []  # The columns that the search for totals sees.
        self._ends: dict[int, list[str]] = {}  # The file's first and last rows, as far as this rank met them.

    def spans(self, rank: int, size: int) -> list[Span]:
        start, stop = block_starts(size, self._count)[rank : rank + 2].tolist()
        inner = [cut for cut in self._table.starts.tolist() if start < cut < stop]
        return list(pairwise([start, *inner[:: len(inner) // SPANS + 1], stop]))

    def batches(self, span: Span | None = None) -> Iterator[Batch]:
        if span is None:
            self._restart()
        for piece, lines in self._pieces(span):
            if self._searched and (near := (lines <= END_ROWS) | (lines > self._count - END_ROWS)).any():
                self._ends.update(zip(lines[near].tolist(), self._as_rows(piece.filter(near)), strict=True))
            yield self._complete(piece, lines)

    def _as_rows(self, piece: Any) -> list[list[str]]:
        return [*map(list, zip(*(self._as_texts(piece, k) for k in self._searched), strict=True))]

    def _totals(self) -> Totals:
        ends = sorted(self._ends.items())
        first = [row for line, row in ends if line <= END_ROWS]
        last = [row for line, row in ends if line > self._count - END_ROWS]
        return find_totals(self.path, self._summed, ".", (first, last), self._searched_batches)

    def _searched_batches(self) -> Iterator[Batch]:
        return (Batch(lines.tolist(), self._as_rows(piece)) for piece, lines in self._pieces(None))

    def _pieces(self, span: Span | None) -> Iterator[tuple[Any, Indices]]:
        """The rows that are not to be skipped, and their numbers."""
        used = sorted({*self.roles.values(), *self._places.values(), *self.copied})
        for first, piece in self._table.read(span or (0, self._count), [self._table.names[k] for k in used]):
            lines = np.arange(len(piece)) + first + 1
            skipped = np.any([(lines >= own.start) & (lines < own.stop) for own in self._skipped], axis=0)
            self._events["skipped"] += int(skipped.sum())
            yield (piece.filter(~skipped), lines[~skipped]) if skipped.any() else (piece, lines)

    def _complete(self, piece: Any, lines: Indices) -> Batch:
        """The rows to use, as positions in the piece's cells. Those are converted a column at a time."""
        places = self._places
        numbers = np.empty((len(piece), len(self._numbers.names)))
        for at, name in enumerate(self._numbers.names):
            column = piece.column(self._table.names[places[name]])
            stored = type_of(column.type)
            if stored == types.TEXT or (name in self._dated and stored not in types.MOMENTS):
                texts = self._as_texts(piece, places[name])
                numbers[:, at] = self._numbers.column(name, lines.tolist(), texts)
            else:
                numbers[:, at] = _as_numbers(column)
        as_text = {places[column.name]: column.name for column in self._texts}
        as_text |= {k: self._header.names[k] for k in reversed([*self.roles.values()])}
        cells = {k: self._as_texts(piece, k) for k in as_text}
        holes = np.column_stack([np.isnan(numbers), *([not text for text in own] for own in cells.values())])
        names, keep = [*self._numbers.names, *as_text.values()], np.ones(len(piece), bool)
        for at in np.flatnonzero(holes.any(axis=1)).tolist():
            label = clean(cells[self.roles[LABEL]][at]) if LABEL in self.roles else ""
            keep[at] = self._gaps.admit(
                int(lines[at]), label, {names[k]: "" for k in np.flatnonzero(holes[at])}
            )
        rows = np.flatnonzero(keep)
        return Batch(lines[rows].tolist(), rows.tolist(), _Cells(numbers, cells, piece))

    def _as_texts(self, piece: Any, k: int) -> list[str]:
        """A column as the cells that a text file would have."""
        column = piece.column(self._table.names[k])
        stored = type_of(column.type)
        if stored in (types.TEXT, *types.MOMENTS) or (
            stored == types.DURATION and k in self._choice.categorical
        ):
            try:
                return [text.strip() for text in _as_strings(column)]
            except pa.ArrowInvalid:
                cause = f"column {quoted(self._header.names[k])} holds bytes that are not UTF-8 text"
                raise self.fault(0, f"{cause}; leave it out with {spell('drop_columns')}") from None
        exact = stored == types.BOOLEAN or pa.types.is_integer(column.type)
        values = column.to_pylist() if exact else _as_numbers(column).tolist()
        return ["" if value is None or value != value else repr(value) for value in values]

    def cells(self, batch: Batch, role: Role) -> list[str]:
        texts = batch.source.texts[self.roles[role]]
        return [clean(texts[at]) for at in batch.rows]

    def copies(self, batch: Batch, column: int) -> list[Any]:
        cells = batch.source.piece.column(self._table.names[column]).take(batch.rows)
        if type_of(cells.type) in types.MOMENTS:  # Python's own types would lose nanoseconds.
            return [_NO_FRACTION.sub("", text) for text in _as_strings(cells)]
        with_own_text = cells.type == pa.float32() or pa.types.is_binary(cells.type)
        with suppress(pa.ArrowInvalid):  # Bytes that are not UTF-8.
            cells = cells.cast(pa.string()) if with_own_text else cells
        return [value.hex() if isinstance(value, bytes) else value for value in cells.to_pylist()]

    def number(self, text: str) -> float | None:
        if self._header.types.get(self._survey.label) == types.BOOLEAN:
            text = TRUTHS.get(text.lower(), text)
        return super().number(text)

    def keep(self, batch: Batch) -> None:
        numbers = batch.source.numbers[batch.rows]
        for at, k in np.argwhere(np.isinf(numbers)).tolist():
            name = self._numbers.names[k]
            self._flaws.add(
                "cell", name, batch.lines[at], f"in column {quoted(name)}, {numbers[at, k]} is not finite"
            )
            numbers[at, k] = 0.0
        self._numbers.extend(numbers)
        for column in self._texts:
            texts = batch.source.texts[self._places[column.name]]
            column.keep(batch.lines, [texts[at] for at in batch.rows])

    def _describe(self) -> tuple[dict[str, Any], list[str]]:
        notes = []
        if self.files != [self.path]:
            notes.append(f"read {counted(len(self.files), 'Parquet file')} as one table")
        if left_out := self._table.left_out:
            notes.append(Caution(f"left out of {self.path} for not being Parquet: {some(left_out)}"))
        return {}, notes


def _as_strings(column: Any) -> list[str]:
    """Text, or times in ISO 8601, and "" for an empty cell."""
    try:
        strings = column.cast(pa.large_string())
    except pa.ArrowInvalid:
        if not pa.types.is_timestamp(column.type):
            raise
        # Older versions of pyarrow know no zone such as +01:00.
        strings = column.cast(pa.timestamp(column.type.unit, "UTC")).cast(pa.large_string())
    return [text or "" for text in strings.to_pylist()]


def _as_numbers(column: Any) -> Vector:
    """Times as seconds, and NaN for an empty cell."""
    per_second = 1.0
    if column.null_count == len(column):
        return np.full(len(column), np.nan)
    if pa.types.is_temporal(column.type):
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("ms"))
        per_second = _PER_SECOND[column.type.unit]
        column = column.view(pa.int64() if column.type.bit_width == 64 else pa.int32())
    elif pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # The direct cast is not correctly rounded.
    elif pa.types.is_float16(column.type):
        return column.to_numpy(zero_copy_only=False).astype(np.float64)
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) / per_second
