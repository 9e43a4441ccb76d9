"""CSV and its relatives.

pandas is not used. It takes longer to import than most files take to read, and it decides types from the
rows in hand, which differ from rank to rank.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from dpdm_mpi.data.readers import columns
from dpdm_mpi.data.readers.base import Batch, Span
from dpdm_mpi.data.readers.cells import EMPTY, EMPTY_AMONG_NUMBERS, MARK_NAMES, Numbers, clean
from dpdm_mpi.data.readers.dialect import detect, header_names, one_column, without_trailing_blanks
from dpdm_mpi.data.readers.stream import TextFile
from dpdm_mpi.data.readers.table_rows import TableRows, cells_at
from dpdm_mpi.data.readers.tabular import TabularReader
from dpdm_mpi.data.readers.totals import Totals, find_totals
from dpdm_mpi.data.roles import LABEL, Role
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import counted

_SEPARATOR_NAMES = {"\t": "tabs", " ": "spaces", ",": "commas", ";": "semicolons"}


class TableReader(TabularReader):
    format = "csv"
    options = (*TabularReader.options, "encoding", "separator", "decimal", "header_line")

    def __init__(self, file: TextFile, spec: DataSpec, like: Schema | None) -> None:
        if like is not None:
            has_header = like.details.get("header_line", True)
            header_line, name = (None, columns.header_keyword(like)) if has_header else (0, None)
        elif spec.label is not None and columns.COLUMN_NUMBER.fullmatch(spec.label):
            header_line, name = spec.header_line, None
        else:
            header_line, name = spec.header_line, spec.label or ""
        self.file = file
        lone = like and like.predicting and len(like.columns) == 1 and one_column(file, name)
        self._dialect = lone or detect(
            file, self._separator(spec), header_line, None if header_line == 0 else name
        )
        self._dialect = replace(self._dialect, keep_blank=bool(like and like.predicting))
        names, line = header_names(self._dialect.first), self._dialect.header_line
        header = columns.Header(file.path, without_trailing_blanks(names) if line else names, line)
        super().__init__(header, spec, like)
        self._rows = TableRows(file, self._dialect, header, self._skipped, self._flaws, self._events)

    def _separator(self, spec: DataSpec) -> str | None:
        return spec.separator

    def _look(self) -> columns.Survey:
        batches = self._rows.whole()
        self._first = next(batches, Batch([], []))
        return columns.survey(self._header, self._choice, chain([self._first], batches))

    def settle(self, surveys: list[columns.Survey]) -> None:
        super().settle(surveys)
        classes = self.like.class_names if self.like else ()
        no_label = self._empty_texts(self._survey.label, EMPTY | {"?"}, classes)
        self._no_label = {""} if self._choice.label in self._choice.categorical else no_label
        self._numeric_cells = cells_at([self._places[name] for name in self._numbers.names])

    def _notation_of(self, surveys: list[columns.Survey]) -> Numbers:
        if self.spec.decimal is not None:
            return Numbers(self.spec.decimal, stated=True)
        for marks in (self._survey.marks, sum((survey.marks for survey in surveys), Counter[str]())):
            if marks.total():
                return Numbers("," if marks[","] > marks["."] else ".", stated=False, shown=True)
        # Semicolons come from countries where 1.234 is a thousand and more, so there a point is no default.
        if self._dialect.separator != ";":
            return Numbers(".", stated=False)
        trained = self.like.details if self.like else {}
        return Numbers(trained["decimal"] if trained.get("separator") == ";" else None, stated=False)

    def spans(self, rank: int, size: int) -> list[Span]:
        return [] if self._skipped else self.file.spans(rank, size)  # A span has no true line numbers.

    def batches(self, span: Span | None = None) -> Iterator[Batch]:
        if span is None:
            self._restart()
        empty: dict[int, Collection[str]] = dict.fromkeys(self._places.values(), EMPTY_AMONG_NUMBERS)
        empty |= {self._places[column.name]: column.empty for column in self._texts}
        empty |= {
            k: self._no_label if role is LABEL else EMPTY_AMONG_NUMBERS for role, k in self.roles.items()
        }
        return self._rows.complete(empty, self._choice.label, self._gaps, span)

    def cells(self, batch: Batch, role: Role) -> list[str]:
        k = self.roles[role]
        texts = [clean(row[k]) for row in batch.rows]
        return ["" if text in self._no_label else text for text in texts] if self.predicting else texts

    def copies(self, batch: Batch, column: int) -> list[Any]:
        return [row[column] for row in batch.rows]

    def amount(self, text: str) -> float | None:
        return self._notation.one(text)

    def keep(self, batch: Batch) -> None:
        self._numbers.keep(batch.lines, list(map(self._numeric_cells, batch.rows)))
        for column in self._texts:
            k = self._places[column.name]
            column.keep(batch.lines, [row[k] for row in batch.rows])

    def _totals(self) -> Totals:
        ends = self._first.rows, self._rows.tail
        return find_totals(self.path, self._summable(), self._notation.mark, ends, self._rows.whole)

    def _spelling(self) -> list[str]:
        separator, mark = self._dialect.separator, self._notation.mark
        decimals = f"a decimal {MARK_NAMES[mark]}" if mark else "whole numbers only"
        notes = [f"read with {_SEPARATOR_NAMES.get(separator, repr(separator))} between cells and {decimals}"]
        if self.file.guessed:
            notes.append(f"not UTF-8, so read as cp1252 (Western Windows); {spell('encoding')} names another")
        return notes

    def _describe(self) -> tuple[dict[str, Any], list[str]]:
        dialect, notes = self._dialect, [*self._spelling()]
        if dialect.skipped:
            notes.append(f"skipped {counted(dialect.skipped, 'line')} of text above the table")
        if not dialect.header_line and self.spec.header_line is None:
            notes.append(f"no header: line {dialect.start} is read as data")
        details = {
            "encoding": "cp1252" if self.file.guessed else self.file.encoding,
            "separator": dialect.separator,
            "decimal": self._notation.mark,
            "header_line": dialect.header_line,
        }
        return details, notes
