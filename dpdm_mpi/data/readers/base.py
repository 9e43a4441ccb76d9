"""What a format must provide so that partitions and labels work on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike, NDArray

from dpdm_mpi.arrays import Vector
from dpdm_mpi.data.readers.causes import Cause, Refused
from dpdm_mpi.data.roles import Role
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError
from dpdm_mpi.textio import FileError, plain_number

Indices = NDArray[np.intp]
Span = tuple[int, int]  # Where a part of a file starts and stops: in bytes for text, else in rows.
# The most spans in a rank's share. Two may be read twice, so more spans mean less repeated work.
SPANS = 32


@dataclass(frozen=True)
class Batch:
    """Data rows that have been found but not parsed, with their line numbers."""

    lines: list[int]
    rows: list[Any]
    source: Any = None  # What the rows are positions in, for a format that stores columns.

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, picks: Indices) -> "Batch":
        if len(picks) == len(self):
            return self
        chosen = picks.tolist()
        return Batch([self.lines[k] for k in chosen], [self.rows[k] for k in chosen], self.source)


class Growing:
    """An array that grows in place. Joining a list of pieces would hold the data twice."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._bytes = np.dtype(dtype), bytearray()

    def extend(self, values: ArrayLike) -> None:
        self._bytes += np.asarray(values, self._dtype).tobytes()

    def array(self) -> NDArray[Any]:
        """A view, after which nothing can be added."""
        return np.frombuffer(self._bytes, self._dtype)


class SparseRows:
    """A CSR matrix that is built a few rows at a time, before its width is known."""

    def __init__(self) -> None:
        self._counts, self._indices, self._values = Growing(np.int32), Growing(np.int32), Growing(np.float64)

    def extend(self, counts: ArrayLike, indices: ArrayLike, values: ArrayLike) -> None:
        """Add rows of `counts` entries each."""
        self._counts.extend(counts)
        self._indices.extend(indices)
        self._values.extend(values)

    def matrix(self, width: int, base: int = 0) -> Any:
        """The rows, on the same memory. Entries past the width are left out."""
        counts, indices, values = self._counts.array(), self._indices.array(), self._values.array()
        indices -= base
        # With 64-bit row starts, SciPy would copy the indices to match.
        starts = np.zeros(len(counts) + 1, np.int32 if len(indices) < 2**31 else np.int64)
        np.cumsum(counts, out=starts[1:])
        full = max(width, int(indices.max(initial=-1)) + 1)
        matrix = sp.csr_array((values, indices, starts), (len(counts), full))
        return matrix if full == width else matrix[:, :width]


class Reader(ABC):
    """One rank's view of one file. `like` is the training file's schema when this is a test file.

    The methods are called in the order below, and none communicates. `settle` and `conclude` are given what
    `survey` and `report` returned on every rank, so all ranks reach the same decision or the same fault.
    """

    format: str
    options: tuple[str, ...]  # The fields of DataSpec that only some formats use, and this one does.
    surveyed = False  # Whether the ranks must agree on something before they parse, in an extra reduction.
    roles: Mapping[Role, Any]  # The roles that this file has, in the order of ROLES, and where each is.
    text_labels = False  # Whether labels such as '1.10' name classes as they are spelled, and not by value.
    copied: Sequence[Any] = ()  # The columns, as `find` gives them, that `copies` will be asked for.
    unit = "line"  # What messages call a row's number.
    file: Any = None  # If the format has one, an object whose `checksum` is known after a pass over all rows.

    def __init__(self, path: str, spec: DataSpec, like: Schema | None) -> None:
        self.path, self.spec, self.like = path, spec, like
        self.files = [path]  # All the files that hold the rows.
        self.predicting = bool(like and like.predicting)
        self.purpose = "training" if like is None else "prediction" if like.predicting else "test"

    def survey(self) -> Any:
        """What the start of the file shows that all ranks must agree on before they parse."""
        return None

    def settle(self, surveys: list[Any]) -> None:
        """Decide how to parse, from every rank's survey."""
        return None

    def spans(self, rank: int, size: int) -> list[Span]:
        """This rank's share of the file, or none if the file is only read as a whole."""
        return []

    @abstractmethod
    def batches(self, span: Span | None = None) -> Iterator[Batch]:
        """The data rows, anew on each call. In a span, line numbers are relative and faults unreliable."""

    @abstractmethod
    def cells(self, batch: Batch, role: Role) -> list[str]:
        """The rows' cells in the column of one of `roles`, as text."""

    @abstractmethod
    def keep(self, batch: Batch) -> None:
        """Parse these rows' features and store them."""

    @abstractmethod
    def report(self) -> Any:
        """A small summary of the rows kept."""

    def causes(self, reports: list[Any], disjoint: bool) -> list[Cause]:
        """The faults that the pass collected, in a format that does not stop at the first."""
        return []

    def refusal(self, causes: list[Cause]) -> InputError:
        return Refused(causes[0], self.unit)

    @abstractmethod
    def conclude(self, reports: list[Any], disjoint: bool) -> tuple[Schema, list[str]]:
        """The schema without its labels, and notes. `disjoint` says that each rank saw other rows."""

    @abstractmethod
    def matrix(self, schema: Schema) -> Any:
        """The features of the rows kept."""

    @abstractmethod
    def numeric(self) -> tuple[Any, Sequence[object] | None]:
        """After `report`, the numeric features of the rows kept, and their names if they have any."""

    @abstractmethod
    def find(self, names: Sequence[str]) -> dict[str, Any]:
        """The columns that the user asks to have copied, by their names in the file."""

    @abstractmethod
    def copies(self, batch: Batch, column: Any) -> list[Any]:
        """The rows' cells in one of the columns `copied`, as the file has them."""

    def pieces(self, most: int) -> Iterator[Batch]:
        """Batches of at most `most` rows to predict on. The caller calls `forget` after each."""
        for batch in self.batches():
            for first in range(0, len(batch), most):
                yield batch.take(np.arange(first, min(first + most, len(batch))))

    @abstractmethod
    def forget(self) -> None:
        """Drop the rows kept."""

    def holes(self, line: int) -> Collection[str]:
        """The columns whose cells are empty in a row to predict on. Each row may be asked about once."""
        return ()

    def number(self, text: str) -> float | None:
        """A label's value, or None for text. ValueError where the spelling is not acceptable as either."""
        return plain_number(text)

    def amount(self, text: str) -> float | None:
        """Like `number`, for the cell of any other role."""
        return plain_number(text)

    def category(self, text: str) -> str:
        """The name of the class that a label of text belongs to."""
        return text

    def bad_cell(self, line: int, error: ValueError) -> None:
        """Raise the fault in the cell of a role, or collect it to be reported with others."""
        raise self.fault(line, str(error))

    def lost_labels(self) -> Collection[str]:
        """Some labels of rows that were dropped."""
        return ()

    def fault(self, line: int, cause: str) -> FileError:
        return FileError(self.path, line, cause, self.unit)


def block_starts(size: int, total: int) -> Indices:
    """(size + 1,). As in numpy.array_split, the first blocks take the rows left over."""
    ranks = np.arange(size + 1)
    return ranks * (total // size) + np.minimum(ranks, total % size)


def parse_each(
    texts: list[str], parse: Callable[[str], float | None]
) -> tuple[Vector, dict[str, ValueError]]:
    """The values, and the errors by text. Each distinct text is parsed once; an error or None becomes NaN."""
    values: dict[str, float | None] = dict.fromkeys(texts)
    errors = {}
    for text in values:
        try:
            values[text] = parse(text)
        except ValueError as error:
            errors[text] = error
    return np.array([*map(values.__getitem__, texts)], np.float64), errors


def run_all(steps: Iterable[Callable[[], object]]) -> None:
    """Run steps that each cover the same lines, and raise the fault with the earliest line."""
    faults = []
    for step in steps:
        try:
            step()
        except FileError as fault:
            faults.append(fault)
    if faults:
        raise min(faults, key=lambda fault: fault.line)
