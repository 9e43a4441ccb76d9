"""NumPy archives: a dense X, or a CSR matrix as scipy.sparse.save_npz names its parts, and the labels y."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dpdm_mpi.arrays import Matrix
from dpdm_mpi.data.readers.base import Batch, Growing, Indices, Reader, Span, SparseRows, run_all
from dpdm_mpi.data.readers.npy_stream import Archive, Member, open_archive
from dpdm_mpi.data.roles import LABEL, ROLE_NAMES, ROLES, Role
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.data.spec import MAX_WIDTH, DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import FileError, listed, quoted

_FEATURES = ("X", "x", "A", "features", "data", "arr_0")
_LABELS = ("y", "Y", "b", "labels", "label", "target", "targets", "arr_1")
_CSR = ("data", "indices", "indptr", "shape")
_PIECE = 1 << 14  # Elements read at once.
_MAX_PREDICTED_ELEMENTS = 1 << 23  # The most elements in a dense piece to predict on.
_CELL_KINDS = "biufUSM"  # The kinds of array that can be copied into predictions.
_NOT_FINITE = "a value is NaN or infinite"


class _Report(NamedTuple):
    path: str
    width: int
    names: tuple[str, ...] | None


class NpzReader(Reader):
    """The pass over the labels only notes which rows are this rank's; `report` then fetches them."""

    format = "npz"
    options = ROLE_NAMES
    unit = "row"

    def __init__(self, path: str, spec: DataSpec, like: Schema | None) -> None:
        super().__init__(path, spec, like)
        self._own, self._step = Growing(np.intp), _PIECE
        with open_archive(path) as archive:
            self.file = archive
            self.roles = dict(self._find_roles(archive))
            sparse = set(_CSR) <= set(archive.names)
            self._dense = None if sparse else self._find(archive, _FEATURES, "features")
            self._count, self._width = self._shape(archive)
            for role, name in self.roles.items():
                kinds = "biufUS" if role is LABEL else "biuf"
                if (shape := archive.member(name, kinds).shape) not in ((self._count,), (self._count, 1)):
                    raise self.fault(0, f"{quoted(name)} has shape {shape}, for {self._count} rows")
            self._names = self._feature_names(archive)

    def _find_roles(self, archive: Archive) -> Iterator[tuple[Role, str]]:
        """Each role with the name of its array."""
        for role in ROLES:
            named = getattr(self.spec, role.name)
            candidates = (named,) if named else _LABELS if role is LABEL else ()
            if candidates and (self.purpose in role.needed_in or set(candidates) & set(archive.names)):
                yield role, self._find(archive, candidates, f"{role.plural} ({spell(role.name)})")

    def _find(self, archive: Archive, candidates: tuple[str, ...], what: str) -> str:
        found = [name for name in candidates if name in archive.names]
        if len(found) != 1:
            cause = f"expected exactly one of {listed(candidates)} for the {what}"
            raise self.fault(0, f"{cause}; the arrays are {listed(archive.names)}")
        return found[0]

    def _shape(self, archive: Archive) -> tuple[int, int]:
        if self._dense is not None:
            shape = archive.member(self._dense, "biuf").shape
        else:
            # A CSC matrix has the same parts, and if it is square would be read as its transpose.
            if "format" in archive.names and (layout := _texts(archive.member("format").read(1))) != ["csr"]:
                raise self.fault(0, f"the matrix is stored as {quoted(layout[0])}; save X.tocsr()")
            member = archive.member("shape", "iu")
            shape = tuple(member.read(min(member.size, 3)).tolist())
        if len(shape) != 2 or shape[0] < 0 or not 1 <= shape[1] <= MAX_WIDTH:
            raise self.fault(0, f"the features have shape {shape}, not (rows, 1 to {MAX_WIDTH:,} columns)")
        return shape[0], shape[1]

    def _feature_names(self, archive: Archive) -> tuple[str, ...] | None:
        if "feature_names" not in archive.names:
            return None
        member = archive.member("feature_names", "US")
        if member.shape != (self._width,):
            raise self.fault(0, f"'feature_names' has shape {member.shape}, for {self._width} columns")
        return tuple(_texts(member.read(self._width)))

    def batches(self, span: Span | None = None) -> Iterator[Batch]:
        with open_archive(self.path) as archive:
            members = {role: archive.member(name) for role, name in self.roles.items()}
            copied = {
                name: archive.member(name, _CELL_KINDS) for name in self.copied if isinstance(name, str)
            }
            for first in range(0, self._count, self._step):
                count = min(self._step, self._count - first)
                read = {role: member.read(count) for role, member in (members | copied).items()}
                yield Batch(list(range(first + 1, first + 1 + count)), list(range(count)), read)

    def pieces(self, most: int) -> Iterator[Batch]:
        """The pieces are long, since each takes a pass over all the features."""
        self._step = (
            most if self._dense is None else max(1, min(most, _MAX_PREDICTED_ELEMENTS // self._width))
        )
        return self.batches()

    def forget(self) -> None:
        self._own = Growing(np.intp)

    def cells(self, batch: Batch, role: Role) -> list[str]:
        return _texts(batch.source[role][batch.rows])

    def find(self, names: Sequence[str]) -> dict[str, Any]:
        """The name of an array that has a value for each row, or else the position of a named feature."""
        found: dict[str, Any] = {}
        with open_archive(self.path) as archive:
            for name in ",".join(names).split(","):
                shape = archive.member(name, _CELL_KINDS).shape if name in archive.names else None
                if shape in ((self._count,), (self._count, 1)):
                    found[name] = name
                elif self._names and name in self._names:
                    found[name] = self._names.index(name)
                else:
                    cause = (
                        f"{spell('keep')} names {quoted(name)}, which is no array with a value for each row"
                    )
                    raise self.fault(0, f"{cause}; the arrays are {listed(archive.names)}")
        return found

    def copies(self, batch: Batch, column: Any) -> list[Any]:
        if isinstance(column, int):
            return sp.csr_array(self._features[:, [column]]).toarray().ravel().tolist()
        cells = batch.source[column][batch.rows]
        return _texts(cells) if cells.dtype.kind == "S" else cells.astype(str).tolist()

    def numeric(self) -> tuple[Any, Sequence[object] | None]:
        return self._features, self._names

    def number(self, text: str) -> float | None:
        if not text:
            raise ValueError("the label is empty")
        return super().number(text)

    def keep(self, batch: Batch) -> None:
        self._own.extend(np.array(batch.lines) - 1)

    def report(self) -> _Report:
        own = self._own.array()
        with open_archive(self.path) as archive:
            if self._dense is None:
                self._features = self._sparse_rows(archive, own)
            else:
                self._features = self._dense_rows(archive.member(self._dense), own)
        return _Report(self.path, self._width, self._names)

    def conclude(self, reports: list[_Report], disjoint: bool) -> tuple[Schema, list[str]]:
        model = _Report("the training file", self.like.width, self.like.names) if self.like else reports[0]
        for other in reports:
            if other.width != model.width:
                raise FileError(other.path, 0, f"{other.width} columns, but {model.path} has {model.width}")
            if other.names and model.names and other.names != model.names:
                raise FileError(other.path, 0, f"its feature_names differ from those of {model.path}")
        details = {"features": self._dense or "csr", "label": self.roles.get(LABEL)}
        return Schema(self.format, self._width, model.names, details=details), []

    def matrix(self, schema: Schema) -> Any:
        return self._features

    def _pieces(self, own: Indices, step: int) -> Iterator[tuple[int, slice, Indices]]:
        """For each `step` rows of the file: their count, where this rank's rows go, and their positions."""
        for first in range(0, self._count, step):
            low, high = np.searchsorted(own, (first, first + step))
            yield min(step, self._count - first), slice(low, high), own[low:high] - first

    def _dense_rows(self, member: Member, own: Indices) -> Matrix:
        rows = np.empty((len(own), self._width))
        # Column-major storage, which DataFrame.to_numpy gives, is read as one narrow matrix after another.
        for part in (rows[:, k : k + 1] for k in range(self._width)) if member.by_column else (rows,):
            width = part.shape[1]
            for count, target, picks in self._pieces(own, max(1, _PIECE // width)):
                part[target] = member.read(count * width).reshape(count, width)[picks]
        self._refuse_first(own[~(np.isfinite(rows.min(axis=1)) & np.isfinite(rows.max(axis=1)))], _NOT_FINITE)
        return rows

    def _sparse_rows(self, archive: Archive, own: Indices) -> Any:
        values, indices = archive.member("data", "biuf"), archive.member("indices", "iu")
        pointers = archive.member("indptr", "iu")
        broken = self.fault(0, "data, indices, indptr and shape do not make a CSR matrix")
        if pointers.size != self._count + 1 or values.size != indices.size or pointers.read(1)[0] != 0:
            raise broken
        rows, end = SparseRows(), 0
        step = max(1, min(_PIECE, _PIECE * self._count // (values.size + 1)))
        for count, target, picks in self._pieces(own, step):
            ends: Indices = pointers.read(count).astype(np.intp)
            counts = ends - np.append(end, ends[:-1])
            size = int(counts.sum())
            end += size
            if counts.min() < 0 or end > values.size:
                raise broken
            taken = np.repeat(np.isin(np.arange(count), picks), counts)
            columns, entries = indices.read(size)[taken].astype(np.int64), values.read(size)[taken]
            row_of = np.repeat(own[target], counts[picks])
            order = np.lexsort((columns, row_of))
            columns, entries = columns[order], entries[order].astype(np.float64)
            again = (np.diff(columns, prepend=-1) == 0) & (np.diff(row_of, prepend=-1) == 0)
            checks = {
                "a column index is outside the shape": (columns < 0) | (columns >= self._width),
                "a column index occurs twice; call sum_duplicates() before saving": again,
                _NOT_FINITE: ~np.isfinite(entries),
            }
            run_all(partial(self._refuse_first, row_of[bad], cause) for cause, bad in checks.items())
            rows.extend(counts[picks], columns, entries)
        if end != values.size:
            raise broken
        return rows.matrix(self._width)

    def _refuse_first(self, rows: Indices, cause: str) -> None:
        if len(rows):
            raise self.fault(int(rows[0]) + 1, cause)


def _texts(array: NDArray[Any]) -> list[str]:
    """Elements as text, which for a float64 reads back to the same bits."""
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "backslashreplace")
    return [str(item).strip() for item in (array.view(np.uint8) if array.dtype == bool else array).tolist()]
