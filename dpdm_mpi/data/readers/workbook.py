"""A sheet of an Excel or OpenDocument workbook, through python-calamine.

The table is found in the sheet as in the text of a CSV file. The types of its cells then replace the guesses.
"""

import csv
import datetime
import io
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

from dpdm_mpi.data.readers import column_types as types
from dpdm_mpi.data.readers import columns, stream
from dpdm_mpi.data.readers.base import Batch, Span
from dpdm_mpi.data.readers.categories import are_too_many
from dpdm_mpi.data.readers.cells import (
    AMBIGUOUS_NUMBER,
    EMPTY_AMONG_NUMBERS,
    MARK_NAMES,
    Numbers,
    clean,
    marks_that_fit,
)
from dpdm_mpi.data.readers.table import TableReader
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import FileError, counted, extra, listed, opened, quoted

_TOP_ROWS = 200
_CELL_TYPES = {
    str: types.TEXT,
    int: types.NUMBER,
    float: types.NUMBER,
    bool: None,  # TRUE and FALSE are categories, as in a CSV file, and stored fits rely on that.
    datetime.date: types.DATE,
    datetime.datetime: types.DATE,
    datetime.time: types.TIME,
    datetime.timedelta: types.DURATION,
}


class WorkbookReader(TableReader):
    """Its format is csv, so that some ranks may have workbooks and others CSV files."""

    options = (*TableReader.options, "sheet")

    def __init__(self, path: str, spec: DataSpec, like: Schema | None) -> None:
        label = columns.header_keyword(like) if like else spec.label
        self._sheet = _Sheet(path, spec.sheet, label, must_exist=like is None)
        super().__init__(self._sheet, spec, like)
        rows = enumerate(self._sheet.rows, 1)
        body = [row for line, row in rows if line > self._dialect.header_line and line >= self._dialect.start]
        self._body = body
        found = (_type_of(cells, spec.decimal) for cells in zip(*body, strict=True))
        declared = zip(self._header.names, found, strict=False)
        self._header.types = {name: own for name, own in declared if own}
        if all(isinstance(cell, str) for row in body for cell in row):
            self._header.types = {}  # Pasted text, which says no more than a CSV file does.

    def copies(self, batch: Batch, column: int) -> list[Any]:
        cells = (self._sheet.rows[line - 1][column] for line in batch.lines)
        return [cell if isinstance(cell, str) else _written(cell) for cell in cells]

    def _separator(self, spec: DataSpec) -> str:
        return ","

    def _notation_of(self, surveys: list[columns.Survey]) -> Numbers:
        """Only numbers that are stored as text have a decimal mark. The others are written to suit them."""
        texts = {self._places[column.name] for column in self._texts} | self._choice.categorical
        amounts = {*self._places.values(), *self.roles.values()} - texts - self._choice.dates
        cells = (row[k] for row in self._body for k in amounts if k < len(row))
        stored = Counter(clean(cell) for cell in cells if isinstance(cell, str))
        marks = Counter(map(marks_that_fit, stored.elements()))
        shown = max(".,", key=marks.__getitem__) if marks["."] or marks[","] else None
        known = self.spec.decimal or shown or (self.like and self.like.details.get("decimal"))
        # While nothing shows the mark, take the one under which a text such as 1.234 or 1,234 is refused.
        unsure = [text for text in stored if AMBIGUOUS_NUMBER.fullmatch(text)]
        mark = known or ("," if any("." in text for text in unsure) else ".")
        self._text_mark = mark if shown or unsure else None
        if mark == ",":
            self._sheet.write(with_commas=amounts)
            self._look()  # Its sample of the first rows was taken from the old text.
        return Numbers(mark, stated=self.spec.decimal is not None, shown=bool(known))

    def _spelling(self) -> list[str]:
        if self._text_mark is None:
            return self._sheet.notes
        return [
            *self._sheet.notes,
            f"read numbers that are stored as text with a decimal {MARK_NAMES[self._text_mark]}",
        ]


class _Sheet(stream.TextFile):
    """A sheet as text, a row a line. Without `name`, it is the first visible one with the column `label`."""

    def __init__(self, path: str, name: str | None, label: str | None, must_exist: bool) -> None:
        calamine = extra("python_calamine", "excel", path, "a workbook")
        with opened(path) as file:
            try:
                book = calamine.CalamineWorkbook.from_filelike(file)
                name = name if must_exist or name in book.sheet_names else None
                names = [
                    sheet.name
                    for sheet in book.sheets_metadata
                    if sheet.typ == calamine.SheetTypeEnum.WorkSheet
                    and (name or sheet.visible == calamine.SheetVisibleEnum.Visible)
                ]
                sheet, self.rows = _choose(path, book, names, name, label)
                merged = sheet.merged_cell_ranges or []
            except calamine.CalamineError as error:
                raise FileError(path, 0, f"not a readable workbook ({error})") from None
        self.notes = [f"read the sheet {quoted(sheet.name)}"]
        if name is None and (others := [other for other in names if other != sheet.name]):
            self.notes[0] += f"; {spell('sheet')} chooses another: {listed(others)}"
        if merged:
            _unmerge(self.rows, merged, label)
            self.notes.append(f"the cells of {counted(len(merged), 'merged range')} share the range's value")
        self.path = path
        self.write()

    def write(self, with_commas: Collection[int] = ()) -> None:
        """Make the text, in which the numbers of these columns get a decimal comma."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            (_written(cell, "," if k in with_commas else ".") for k, cell in enumerate(row))
            for row in self.rows
        )
        self._text = text.getvalue().encode()
        super().__init__(self.path, None)

    def _content(self) -> Iterator[bytes]:
        return (self._text[at : at + stream.BLOCK] for at in range(0, len(self._text), stream.BLOCK))

    def spans(self, rank: int, size: int) -> list[Span]:
        return []


def _choose(path: str, book: Any, names: list[str], name: str | None, label: str | None) -> tuple[Any, Any]:
    wanted = [other for other in names if name is None or other.casefold() == name.casefold()]
    if name and not wanted:
        raise FileError(path, 0, f"no sheet {quoted(name)}; the sheets are {listed(names, 25)}")
    first = None
    for other in wanted:
        sheet = book.get_sheet_by_name(other)
        if rows := sheet.to_python(skip_empty_area=False):
            first = first or (sheet, rows)
            cells = (_written(cell).casefold() for row in rows[:_TOP_ROWS] for cell in row)
            if label is None or clean(label).casefold() in cells:
                return sheet, rows
    if first is None:
        raise FileError(path, 0, f"the {'sheet' if name else 'workbook'} is empty")
    return first


def _unmerge(rows: list[list[Any]], ranges: list[Any], label: str | None) -> None:
    """Give each cell of a merged range the value that the range shows, which only its first cell holds."""
    for (top, left), (bottom, right) in ranges:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        first, value = rows[top], rows[top][left]
        # A title or a heading spans columns too, but has no number beside it.
        if all(isinstance(cell, str) for cell in first[:left] + first[right + 1 :]):
            right = left
        for row in rows[top : bottom + 1]:
            row[left : right + 1] = [value] * len(row[left : right + 1])
    header = next((k for k, row in enumerate(rows[:_TOP_ROWS]) if label in row), None)
    for (top, left), (bottom, _) in ranges:  # In a header of several rows, the last one names the columns.
        if top == header and bottom < len(rows) and rows[top][left : left + 1] == [label]:
            rows[top:bottom] = [[""] * len(row) for row in rows[top:bottom]]


def _type_of(column: tuple[Any, ...], stated_mark: str | None) -> str | None:
    """Text if all cells are. A stray word, such as a unit or a footer, does not change another type."""
    filled = [cell for cell in column if not isinstance(cell, str) or cell.strip() not in EMPTY_AMONG_NUMBERS]
    found = Counter(_CELL_TYPES[type(cell)] for cell in filled)
    if found.keys() == {types.TEXT}:
        # Exports often store amounts as text. That shows where there are too many for categories, or where
        # they have the decimal mark that the user has named.
        likely = are_too_many(Counter(filled)) or (stated_mark and stated_mark in "".join(filled))
        return None if likely and all(marks_that_fit(clean(cell)) for cell in filled) else types.TEXT
    return next(
        (own for own, count in found.items() if own != types.TEXT and 2 * count >= found.total()), None
    )


def _written(cell: Any, mark: str = ".") -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, bool):
        return str(cell).upper()
    return repr(cell).removesuffix(".0").replace(".", mark) if isinstance(cell, float) else clean(str(cell))
