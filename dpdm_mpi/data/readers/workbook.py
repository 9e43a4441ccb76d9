"""A sheet of an Excel or OpenDocument workbook, through python-calamine, as the text of a CSV file."""

import csv
import datetime
import io
from collections.abc import Iterator
from typing import Any

from dpdm_mpi.data.readers import columns, stream
from dpdm_mpi.data.readers.base import Span
from dpdm_mpi.data.readers.cells import Numbers, clean
from dpdm_mpi.data.readers.table import TableReader
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import FileError, extra, listed, opened, quoted

_TOP_ROWS = 200


class WorkbookReader(TableReader):
    """Its format is csv, so that a workbook and a CSV file can be each other's test file."""

    options = (*TableReader.options, "sheet")

    def __init__(self, path: str, spec: DataSpec, like: Schema | None) -> None:
        label = columns.header_keyword(like) if like else spec.label
        self._sheet = _Sheet(path, spec.sheet, label, must_exist=like is None)
        super().__init__(self._sheet, spec, like)
        if like is None:
            self._choice.dates.update(self._sheet.dated - self._choice.categorical)

    def _separator(self, spec: DataSpec) -> str:
        return ","

    def _notation_of(self, surveys: list[columns.Survey]) -> Numbers:
        return Numbers(".", stated=self.spec.decimal == ".")

    def _spelling(self) -> list[str]:
        return self._sheet.notes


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
                self.sheet, rows = _choose(path, book, names, name, label)
            except calamine.CalamineError as error:
                raise FileError(path, 0, f"not a readable workbook ({error})") from None
        self.notes = [f"read the sheet {quoted(self.sheet)}"]
        if name is None and (others := [other for other in names if other != self.sheet]):
            self.notes[0] += f"; {spell('sheet')} chooses another: {listed(others)}"
        self.dated = {k for k, column in enumerate(zip(*rows, strict=True)) if _holds_dates(column)}
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_written, row) for row in rows)
        self._text = text.getvalue().encode()
        super().__init__(path, None)

    def _content(self) -> Iterator[bytes]:
        return (self._text[at : at + stream.BLOCK] for at in range(0, len(self._text), stream.BLOCK))

    def spans(self, rank: int, size: int) -> list[Span]:
        return []


def _choose(path: str, book: Any, names: list[str], name: str | None, label: str | None) -> tuple[str, Any]:
    wanted = [other for other in names if name is None or other.casefold() == name.casefold()]
    if name and not wanted:
        raise FileError(path, 0, f"no sheet {quoted(name)}; the sheets are {listed(names, 25)}")
    first = None
    for other in wanted:
        if rows := book.get_sheet_by_name(other).to_python(skip_empty_area=False):
            first = first or (other, rows)
            cells = (_written(cell).casefold() for row in rows[:_TOP_ROWS] for cell in row)
            if label is None or clean(label).casefold() in cells:
                return other, rows
    if first is None:
        raise FileError(path, 0, f"the {'sheet' if name else 'workbook'} is empty")
    return first


def _holds_dates(column: tuple[Any, ...]) -> bool:
    dates = sum(isinstance(cell, datetime.date | datetime.time) for cell in column)
    return 2 * dates >= max(2, sum(cell != "" for cell in column))


def _written(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, bool):
        return str(cell).upper()
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else clean(str(cell))
