"""A rank's contiguous block of rows, for little more than reading that block.

Where a block starts in the file is not known until the rows are counted. So each rank first parses an equal
share of the file, as a few spans, and all learn how many rows each span has. A rank then reads the rows that
it lacks at either end of its block, and drops the rows that belong to other ranks.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dpdm_mpi.data.readers.base import Span, block_starts


class Block:
    """The rows that a rank must end with. `counts` has each rank's spans and their numbers of rows."""

    def __init__(self, counts: list[list[tuple[Span, int]]], rank: int) -> None:
        self._spans = [pair for own in counts for pair in own]
        held = np.cumsum([0, *(sum(rows for _, rows in own) for own in counts)]).tolist()
        start, stop = block_starts(len(counts), held[-1])[rank : rank + 2].tolist()
        self.positions = range(start, stop)
        low, high = held[rank : rank + 2]
        self._lacking = range(start, min(stop, low)), range(max(start, high), stop)
        self._held, self._size = high - low, stop - start
        self._surplus = min(max(start - low, 0), self._held)  # Rows held that come before the block.

    def lacking(self) -> Iterator[tuple[Span, int, range]]:
        """The spans to read, each with its number of rows and the positions of those to keep."""
        for wanted in self._lacking:
            first = 0
            for span, rows in self._spans:
                if max(wanted.start, first) < min(wanted.stop, first + rows):
                    yield span, rows, range(wanted.start - first, wanted.stop - first)
                first += rows

    def cut(self, rows: Any) -> Any:
        """The block, in place. `rows` are those of the rank's own spans, followed by those it lacked."""
        held, moved = self._held, len(self._lacking[0])
        start, stop = self._surplus, self._surplus + self._size
        if not sp.issparse(rows):
            width = int(np.prod(rows.shape[1:]))
            _move_to_front(rows.reshape(-1), held * width, (held + moved) * width)
            return rows[start:stop]
        counts, starts = np.diff(rows.indptr), rows.indptr
        for entries in (rows.data, rows.indices):
            _move_to_front(entries, starts[held], starts[held + moved])
        _move_to_front(counts, held, held + moved)
        np.cumsum(counts, out=starts[1:])
        own = slice(starts[start], starts[stop])
        parts = rows.data[own], rows.indices[own], starts[start : stop + 1] - starts[start]
        return sp.csr_array(parts, (self._size, rows.shape[1]))


def _move_to_front(values: NDArray[Any], start: int, stop: int) -> None:
    moved = values[start:stop].copy()
    values[len(moved) : stop] = values[:start]
    values[: len(moved)] = moved
