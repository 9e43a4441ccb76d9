"""Parquet, through pyarrow. Only the columns in use are read and, for a span, only its row groups."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.readers import columns, dates
from dpdm_mpi.data.readers.base import SPANS, Batch, Indices, Span, block_starts
from dpdm_mpi.data.readers.categories import TextColumn
from dpdm_mpi.data.readers.causes import Cause
from dpdm_mpi.data.readers.cells import TRUTHS, clean
from dpdm_mpi.data.readers.tabular import TabularReader
from dpdm_mpi.data.readers.totals import END_ROWS, MAX_SEARCHED_COLUMNS, Totals, find_totals
from dpdm_mpi.data.roles import LABEL, Role
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import extra, listed, opened, plain_number, quoted

_BATCH_CELLS = 1 << 18
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_KINDS = {
    "number": ("integer", "floating", "decimal", "boolean", "null"),
    "time": ("date", "timestamp", "time", "duration"),
    "text": ("string", "large_string", "string_view", "binary", "large_binary"),
}


class _Cells(NamedTuple):
    numbers: Matrix  # NaN for an empty cell.
    texts: dict[int, list[str]]  # The text features and the roles, by position; "" for an empty cell.


class ParquetReader(TabularReader):
    format = "parquet"
    unit = "row"

    def __init__(self, path: str, spec: DataSpec, like: Schema | None) -> None:
        self.path = path
        self._parquet = extra("pyarrow.parquet", "parquet", path, "Parquet")
        self._arrow = extra("pyarrow", "parquet", path, "Parquet")
        self._footer: Any = None
        with self._open() as file:
            self._footer, schema = file.metadata, file.schema_arrow
        groups = (self._footer.row_group(k).num_rows for k in range(self._footer.num_row_groups))
        self._starts = np.cumsum([0, *groups])
        self._stored_names = schema.names
        self._leaves = {self._footer.schema.column(k).path: k for k in range(self._footer.num_columns)}
        self._types = [kind.value_type if self._is(kind, "dictionary") else kind for kind in schema.types]
        super().__init__(columns.Header(path, list(map(clean, schema.names)), -1), spec, like)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with opened(self.path) as file:
            try:
                # Without a buffer, a row group's columns are read whole, however few rows are wanted.
                yield self._parquet.ParquetFile(
                    file, metadata=self._footer, buffer_size=1 << 16, pre_buffer=False
                )
            except (self._arrow.ArrowException, OSError, UnicodeError) as error:
                raise self.fault(0, f"not a readable Parquet file ({clean(str(error))})") from None

    def _is(self, stored: Any, *types: str) -> bool:
        return any(getattr(self._arrow.types, f"is_{name}", lambda _: False)(stored) for name in types)

    def _kind(self, k: int) -> str | None:
        return next((kind for kind, types in _KINDS.items() if self._is(self._types[k], *types)), None)

    def survey(self) -> columns.Survey:
        names, choice = self._header.names, self._choice
        if odd := [k for k in (*choice.roles.values(), *choice.features) if self._kind(k) is None]:
            cause = "column {} is of the type {}, which is neither a number, a time nor text"
            self._places = {names[k]: k for k in choice.features}
            fixes = {k: (("drop_columns", names[k]),) if k in choice.features else () for k in odd}
            causes = [
                Cause(self.path, 0, cause.format(quoted(names[k]), self._types[k]), fixes[k]) for k in odd
            ]
            raise self.refusal(causes)
        choice.dates.intersection_update(k for k in range(len(names)) if self._kind(k) == "text")
        empty = {names[k] for k in choice.features if self._is_empty(k)}
        lead = {names[k]: -1 if self._kind(k) == "text" else 1 for k in choice.features}
        lead |= dict.fromkeys(empty, 0)
        self._survey = columns.Survey(
            self.path, choice.label_name(self._header), lead, Counter(), empty, set()
        )
        return self._survey

    def _is_empty(self, k: int) -> bool:
        """Whether the file's footer shows that a column has no value."""
        leaf = self._leaves[self._stored_names[k]]
        groups = (self._footer.row_group(group) for group in range(len(self._starts) - 1))
        counts = ((group.column(leaf).statistics, group.num_rows) for group in groups)
        return self._is(self._types[k], "null") or all(
            found and found.null_count == rows for found, rows in counts
        )

    def settle(self, surveys: list[columns.Survey]) -> None:
        super().settle(surveys)
        summable = [k for k in self._summable() if self._kind(k) == "number"][:MAX_SEARCHED_COLUMNS]
        named = [self._places[column.name] for column in self._texts][:MAX_SEARCHED_COLUMNS] * bool(summable)
        self._summed = list(range(len(summable)))  # Positions in _searched.
        self._searched = summable + named  # The columns that the search for totals sees.
        self._ends: dict[int, list[str]] = {}  # The file's first and last rows, as far as this rank met them.

    def spans(self, rank: int, size: int) -> list[Span]:
        start, stop = block_starts(size, int(self._starts[-1]))[rank : rank + 2].tolist()
        inner = [cut for cut in self._starts.tolist() if start < cut < stop]
        return list(pairwise([start, *inner[:: len(inner) // SPANS + 1], stop]))

    def batches(self, span: Span | None = None) -> Iterator[Batch]:
        if span is None:
            self._restart()
        for piece, lines in self._pieces(span):
            if self._searched and (near := (lines <= END_ROWS) | (lines > self._starts[-1] - END_ROWS)).any():
                self._ends.update(zip(lines[near].tolist(), self._as_rows(piece.filter(near)), strict=True))
            yield self._complete(piece, lines)

    def _as_rows(self, piece: Any) -> list[list[str]]:
        return [*map(list, zip(*(self._as_texts(piece, k) for k in self._searched), strict=True))]

    def _totals(self) -> Totals:
        ends = sorted(self._ends.items())
        first = [row for line, row in ends if line <= END_ROWS]
        last = [row for line, row in ends if line > self._starts[-1] - END_ROWS]
        return find_totals(self.path, self._summed, ".", (first, last), self._searched_batches)

    def _searched_batches(self) -> Iterator[Batch]:
        return (Batch(lines.tolist(), self._as_rows(piece)) for piece, lines in self._pieces(None))

    def _pieces(self, span: Span | None) -> Iterator[tuple[Any, Indices]]:
        """The rows that are not to be skipped, and their numbers."""
        start, stop = span or (0, int(self._starts[-1]))
        groups = np.flatnonzero((self._starts[1:] > start) & (self._starts[:-1] < stop)).tolist()
        used = [self._stored_names[k] for k in dict.fromkeys([*self.roles.values(), *self._places.values()])]
        with self._open() as file:
            for group in groups:
                first, size = int(self._starts[group]), max(256, _BATCH_CELLS // len(used))
                for piece in file.iter_batches(size, [group], used, use_threads=False):
                    low, high = max(start, first), min(stop, first + len(piece))
                    if low < high:
                        yield self._unskipped(piece[low - first : high - first], np.arange(low, high) + 1)
                    if (first := first + len(piece)) >= stop:
                        break

    def _unskipped(self, piece: Any, lines: Indices) -> tuple[Any, Indices]:
        skipped = np.any([(lines >= own.start) & (lines < own.stop) for own in self._skipped], axis=0)
        self._events["skipped"] += int(skipped.sum())
        return (piece.filter(~skipped), lines[~skipped]) if skipped.any() else (piece, lines)

    def _complete(self, piece: Any, lines: Indices) -> Batch:
        """The rows to use, as positions in the piece's cells. Those are converted a column at a time."""
        places = self._places
        numbers = np.empty((len(piece), len(self._numbers.names)))
        for k, name in enumerate(self._numbers.names):
            if name in self._dated:
                numbers[:, k] = self._numbers.column(
                    name, lines.tolist(), self._as_texts(piece, places[name])
                )
            else:
                numbers[:, k] = self._as_numbers(piece, places[name])
        as_text = {places[column.name]: column.name for column in self._texts}
        as_text |= {k: self._header.names[k] for k in reversed([*self.roles.values()])}
        texts = {k: self._as_texts(piece, k) for k in as_text}
        holes = np.column_stack([np.isnan(numbers), *([not text for text in own] for own in texts.values())])
        names, keep = [*self._numbers.names, *as_text.values()], np.ones(len(piece), bool)
        for at in np.flatnonzero(holes.any(axis=1)).tolist():
            label = clean(texts[self.roles[LABEL]][at]) if LABEL in self.roles else ""
            keep[at] = self._gaps.admit(
                int(lines[at]), label, {names[k]: "" for k in np.flatnonzero(holes[at])}
            )
        rows = np.flatnonzero(keep)
        return Batch(lines[rows].tolist(), rows.tolist(), _Cells(numbers, texts))

    def _column(self, piece: Any, k: int) -> Any:
        column = piece.column(self._stored_names[k])
        return column.dictionary_decode() if self._is(column.type, "dictionary") else column

    def _as_numbers(self, piece: Any, k: int) -> Vector:
        column, stored, arrow = self._column(piece, k), self._types[k], self._arrow
        if column.null_count == len(column):
            return np.full(len(column), np.nan)
        if self._kind(k) == "text":
            cause = f"column {quoted(self._header.names[k])} holds text here, and numbers in another file"
            raise self.fault(0, f"{cause}; store it alike, or name it in {spell('categorical')}")
        per_second = 1.0
        if self._kind(k) == "time":
            if self._is(stored, "date"):
                column = column.cast(arrow.timestamp("ms"))
            per_second = _PER_SECOND[column.type.unit]
            column = column.view(arrow.int64() if column.type.bit_width == 64 else arrow.int32())
        elif self._is(stored, "decimal"):
            column = column.cast(arrow.string())  # The direct cast is not correctly rounded.
        elif self._is(stored, "float16"):
            return column.to_numpy(zero_copy_only=False).astype(np.float64)
        return column.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False) / per_second

    def _as_texts(self, piece: Any, k: int) -> list[str]:
        column, stored = self._column(piece, k), self._types[k]
        if self._kind(k) == "text" or (self._kind(k) == "time" and k in self._choice.categorical):
            return [(text or "").strip() for text in column.cast(self._arrow.large_string()).to_pylist()]
        exact = self._is(stored, "integer", "boolean")
        values = column.to_pylist() if exact else self._as_numbers(piece, k).tolist()
        return ["" if value is None or value != value else repr(value) for value in values]

    def cells(self, batch: Batch, role: Role) -> list[str]:
        texts = batch.source.texts[self.roles[role]]
        return [clean(texts[at]) for at in batch.rows]

    def number(self, text: str) -> float | None:
        if self._choice.label in self._choice.categorical | self._choice.dates:
            return super().number(text)
        if self._is(self._types[self.roles[LABEL]], "boolean"):
            text = TRUTHS.get(text.lower(), text)
        return plain_number(text)

    def _text_column(self, name: str, literal: bool) -> TextColumn:
        column = super()._text_column(name, literal)
        column.empty = {""}  # The file marks its empty cells, so 'NA' is a category.
        return column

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
        times = [name for name in self._numbers.names if self._kind(self._places[name]) == "time"]
        dated = [name for name in times if not self._is(self._types[self._places[name]], "duration")]
        notes = [f"{dates.NOTE}: {listed(times)}"] if times else []
        return {"dates": dated} if dated else {}, notes
