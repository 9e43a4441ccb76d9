"""The data rows of a table: its records, less those that are not data or have empty cells."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter

import numpy as np

from dpdm_mpi.data.readers.base import Batch, Span
from dpdm_mpi.data.readers.causes import Flaws
from dpdm_mpi.data.readers.cells import EMPTY_AMONG_NUMBERS, clean
from dpdm_mpi.data.readers.columns import Header
from dpdm_mpi.data.readers.dialect import Dialect, records
from dpdm_mpi.data.readers.gaps import Gaps
from dpdm_mpi.data.readers.stream import TextFile
from dpdm_mpi.data.readers.totals import END_ROWS
from dpdm_mpi.textio import counted

_BATCH_CELLS = 1 << 15


def cells_at(places: Sequence[int]) -> Callable[[list[str]], Sequence[str]]:
    """itemgetter, but it gives a sequence for one place or none too."""
    return itemgetter(*places) if len(places) > 1 else lambda row: [row[k] for k in places]


class TableRows:
    """Decides which records are data, in the same way on every rank and in every span."""

    def __init__(
        self,
        file: TextFile,
        dialect: Dialect,
        header: Header,
        skipped: list[range],
        flaws: Flaws,
        events: Counter[str],
    ) -> None:
        self._skipped, self._flaws = skipped, flaws
        self._file, self._dialect, self._header = file, dialect, header
        self._written = 0  # Cells in the first data row, trailing blank ones included.
        self.events = events  # Records that were left out.
        self.tail: list[list[str]] = []  # The last rows of the last pass.

    def whole(self, span: Span | None = None) -> Iterator[Batch]:
        """Rows with a cell for every column."""
        dialect, width = self._dialect, len(self._header.names)
        size = max(8, _BATCH_CELLS // width)
        self.tail = []
        found = records(self._file, dialect, span)
        while True:
            batch, line = Batch([], []), 0
            for line, row in islice(found, size):
                if self._skipped and any(line in lines for lines in self._skipped):
                    self.events["skipped"] += 1
                elif row == dialect.first and dialect.header_line:
                    self.events["repeats"] += 1
                elif len(row) == width == self._written or self._fits(line, row):
                    batch.lines.append(line)
                    batch.rows.append(row)
            if not line:
                return
            self.tail = (self.tail + batch.rows[-END_ROWS:])[-END_ROWS:]
            yield batch

    def _fits(self, line: int, row: list[str]) -> bool:
        """Whether a record that may be of the wrong width is a row, and not a comment or spaces."""
        width, separator = len(self._header.names), self._dialect.separator
        comment = row[0].startswith("#") and row[0] not in EMPTY_AMONG_NUMBERS
        if len(row) != width and (comment or row == [""]):
            return False
        self._written = self._written or len(row) * (len(row) >= width)
        # An unquoted separator can push an empty last cell out, so one row alone may not have extra blanks.
        allowed = width <= len(row) <= max(self._written, len(self._dialect.first))
        if allowed and not any(map(str.strip, row[width:])):
            return True
        hint = f"; a cell that holds {separator!r} needs quotation marks" if len(row) > width else ""
        cause = f"{counted(len(row), 'cell')}, but line {self._dialect.start} has {width}{hint}"
        self._flaws.add("row", "", line, cause)
        return False

    def complete(
        self, empty: dict[int, Collection[str]], label: int | None, gaps: Gaps, span: Span | None
    ) -> Iterator[Batch]:
        """The rows to use. `empty` gives, for each column in use, the texts that stand for nothing."""
        used, names = cells_at(list(empty)), self._header.names
        for batch in self.whole(span):
            if EMPTY_AMONG_NUMBERS.isdisjoint(map(str.strip, chain.from_iterable(map(used, batch.rows)))):
                yield batch
                continue
            keep = np.ones(len(batch), bool)
            for at, row in enumerate(batch.rows):
                if EMPTY_AMONG_NUMBERS.isdisjoint(map(str.strip, used(row))):
                    continue
                if holes := {
                    names[k]: text for k, texts in empty.items() if (text := row[k].strip()) in texts
                }:
                    keep[at] = gaps.admit(batch.lines[at], "" if label is None else clean(row[label]), holes)
            yield batch.take(np.flatnonzero(keep))
