"""Reading a square matrix, with or without the nodes' names along its sides."""

import io
import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.graph import MAX_NODES
from dpdm_mpi.graphs.io.labels import canonical, is_number, is_numbering, node_names
from dpdm_mpi.graphs.io.options import GraphFile
from dpdm_mpi.graphs.io.table import Row, Table
from dpdm_mpi.textio import FileError, listed, quoted

_INTEGER, _REAL = r"-?\d+", r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


@dataclass(frozen=True, eq=False)
class Square:
    """A square matrix of finite numbers, with what a message needs to point at one of its entries.

    If there are labels, row k and column k belong to the node `labels[k]`.
    """

    origin: str  # The file or argument that the matrix came from.
    values: Any  # A csr_matrix that stores no zero.
    labels: tuple[str, ...] = ()
    lines: tuple[int, ...] = ()  # The file's line for each row.
    notes: tuple[str, ...] = ()
    index_base: int = 0  # The number of the first row in the source: 0 or 1.

    @property
    def size(self) -> int:
        return self.values.shape[0]

    def fault(self, cause: str, row: int | None = None) -> FileError:
        return FileError(self.origin, self.lines[row] if self.lines and row is not None else 0, cause)

    def entry(self, i: int, j: int) -> str:
        names = self.labels or range(self.index_base, self.index_base + self.size)
        return f"entry ({names[i]}, {names[j]}) is {self.values[i, j]:.10g}"

    def ordered(self, labels: list[str]) -> "Square":
        """Return the matrix with its rows and columns permuted into this order of its labels."""
        place = {label: k for k, label in enumerate(self.labels)}
        order = [place[label] for label in labels]
        lines = tuple(self.lines[k] for k in order)
        return Square(self.origin, self.values[order][:, order], tuple(labels), lines, self.notes)


@dataclass(frozen=True)
class Layout:
    """A table split into the entries of a matrix, and any node names along its top and its left side."""

    body: list[Row]
    top: list[str] | None = None
    side: list[str] | None = None


def first_entry(matrix: Any) -> tuple[int, int] | None:
    """Return the position of a sparse matrix's first non-zero entry in row order, or None."""
    rows, columns = matrix.nonzero()
    return (int(rows.min()), int(columns[rows == rows.min()].min())) if len(rows) else None


def from_array(array: Any, origin: str) -> Square:
    from scipy.sparse import csr_matrix, issparse

    try:
        values = (
            array if issparse(array) else np.asarray(array.toarray() if hasattr(array, "toarray") else array)
        )
        if values.dtype.kind not in "biufO":
            raise TypeError
        values = values.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{origin}: expected a square matrix of real numbers") from None
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise InputError(f"{origin}: expected a square matrix, but its shape is {values.shape}")
    square = Square(origin, csr_matrix(values, copy=True))
    square.values.sum_duplicates()
    square.values.eliminate_zeros()
    if len(bad := np.flatnonzero(~np.isfinite(square.values.data))):
        raise square.fault(square.entry(*np.transpose(square.values.nonzero())[bad[0]]))
    return square


def from_npy(file: GraphFile, data: bytes) -> Square:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # numpy lets its header parser's own exceptions through.
        raise file.fault(f"is not a readable .npy file ({error})") from None
    return from_array(array, str(file.path))


def from_matrix_market(file: GraphFile, text: str) -> Square:
    """Read a Matrix Market file, after checking its header and entries.

    Without the check, SciPy would allocate whatever size the header declares, read 0,5 as 0, and ignore extra
    cells.
    """
    from scipy.io import mminfo, mmread

    lines = [(k, line.strip()) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    body = [(k, line) for k, line in lines if not line.startswith("%")]
    data = "".join(f"{line}\n" for _, line in lines[:1] + body).encode(errors="replace")
    try:
        n, columns, count, layout, field, symmetry = mminfo(io.BytesIO(data))
        if n != columns or not 1 <= n <= MAX_NODES or field == "complex":
            wanted = f"real, square and of 1 to {MAX_NODES} rows"
            raise ValueError(f"it is {field} and {n} by {columns}, not {wanted}")
        if layout == "array" and symmetry != "general":
            count = n * (n + 1) // 2
        if count != len(body) - 1:
            raise ValueError(f"the header calls for {count} entries, but there are {len(body) - 1}")
        cells = [] if layout == "array" else [r"\d+", r"\d+"]
        cells += {"pattern": [], "integer": [_INTEGER]}.get(field, [_REAL])
        entry = re.compile(r"\s+".join(cells))
        for k, line in body[1:]:
            if not entry.fullmatch(line):
                raise ValueError(f"line {k}, {quoted(line)}, is no entry of a {layout} {field} matrix")
        matrix = mmread(io.BytesIO(data))
    except (ValueError, OverflowError, RuntimeError) as error:
        cause = re.sub(r"^Line \d+: ", "", str(error))  # SciPy's line number leaves out the comments.
        if re.search("out of bounds|index (found|exceeds)", cause):
            cause += "; rows and columns count from 1"
        raise file.fault(f"is not Matrix Market that can be read: {cause}") from None
    return replace(from_array(matrix, str(file.path)), index_base=1)


def number(cell: str) -> float:
    """Parse a cell such as 0.25, 0,25, 1/4 or TRUE. Anything else gives NaN."""
    top, slash, bottom = cell.replace(",", ".").replace("−", "-").partition("/")
    if is_number(top) and not slash:
        return float(top)
    if is_number(top) and is_number(bottom) and float(bottom):
        return float(top) / float(bottom)
    return {"true": 1.0, "false": 0.0}.get(cell.casefold(), math.nan)


def _is_text(cell: str) -> bool:
    return math.isnan(number(cell))


def find_layout(table: Table) -> Layout | None:
    """Find a matrix's entries and node names in a table. Return None if it has no matrix's shape."""
    rows, header = table.rows, table.file.header
    first, rest = rows[0].cells, rows[1:]
    width = len(rows[-1].cells)
    if any(len(row.cells) != width for row in rest):
        return None
    side = [row.cells[0] for row in rest]
    inner = [Row(line, cells[1:]) for line, cells in rest]
    if header != "no" and rest and len(rows) == width and len(first) in (width - 1, width):
        top = first[1 - width :]
        # A first row of entries whose first cell is damaged must not pass for names. Entries give themselves
        # away by repeating, or by being fractions.
        names = len(set(top)) == len(top) and all(_is_text(cell) or number(cell) % 1 == 0 for cell in top)
        if header == "yes" or ((len(first) < width or _is_text(first[0])) and (names or _is_text(top[0]))):
            return Layout(inner, top, side)
        if width > 3 and top == side and is_numbering(top):
            fix = f"use {table.file.using('header=yes')} if they are names, or header=no"
            raise table.file.fault(f"the first row and column could be names or entries; {fix}", rows[0].line)
    if len(first) != width or (not first[0] and len(rows) != width):
        return None
    if header != "no" and len(rest) == width:
        named = header == "yes" or all(map(_is_text, first)) or (width > 2 and is_numbering(first))
        return Layout(rest, top=first) if named else None
    if header != "yes" and len(rows) == width - 1 and all(map(_is_text, [first[0], *side])):
        return Layout([Row(rows[0].line, first[1:]), *inner], side=[first[0], *side])
    return Layout(rows) if header != "yes" and len(rows) == width else None


def read_square(table: Table) -> Square:
    file, layout = table.file, find_layout(table)
    if layout is None:
        width = len(table.rows[len(table.rows) // 2].cells)
        table.require_width(table.rows[1:], width)
        if len(table.rows) == width:
            table.require_width(table.rows, width)
        raise file.fault(f"expected a square matrix, but the table is {len(table.rows)} by {width}")
    known = {cell: number(cell) for cell in set().union(*(row.cells for row in layout.body))}
    values = np.array([list(map(known.__getitem__, row.cells)) for row in layout.body])
    if len(bad := np.argwhere(~np.isfinite(values))):
        line, cells = layout.body[bad[0, 0]]
        cell = cells[bad[0, 1]]
        cause = f"{quoted(cell)} is not a finite number" if cell else "a cell is empty; write 0"
        raise file.fault(cause, line)
    lines = tuple(row.line for row in layout.body)
    top = _labels(file, layout.top, (table.rows[0].line,) * len(lines))
    side = _labels(file, layout.side, lines)
    # R writes V1, V2... where there are no names.
    if top == [f"V{k + 1}" for k in range(len(lines))] and is_numbering(side or ["0"]):
        top = side = []
    if top and side:
        column = {label: k for k, label in enumerate(top)}
        for label, line in zip(side, lines, strict=True):
            if label not in column:
                raise file.fault(f"row {label!r} is not among the columns {listed(top)}", line)
        values = values[:, [column[label] for label in side]]
    return replace(
        from_array(values, str(file.path)), labels=tuple(side or top), lines=lines, notes=table.notes
    )


def _labels(file: GraphFile, cells: list[str] | None, lines: tuple[int, ...]) -> list[str]:
    if cells is None:
        return []
    names, _ = node_names(file, dict(zip(cells, lines, strict=True)))
    seen = set()
    for cell, line in zip(cells, lines, strict=True):
        if names[cell] in seen:
            raise file.fault(f"node {canonical(cell)!r} is named twice", line)
        seen.add(names[cell])
    return [names[cell] for cell in cells]
