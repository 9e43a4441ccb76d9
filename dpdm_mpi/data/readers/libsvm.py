"""LIBSVM (SVMlight) text: a label and then index:value pairs on each line.

scikit-learn's reader is not used. Importing it takes longer than reading a9a, it parses every row on every
rank, it takes NaN for a value, and its errors name no line.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.data.readers.base import Batch, Indices, Reader, Span, SparseRows
from dpdm_mpi.data.readers.stream import TextFile, decode
from dpdm_mpi.data.roles import LABEL, Role
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.data.spec import MAX_WIDTH, DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import FileError, counted, plain_number, quoted

_QID = re.compile(rb"[ \t]qid:[+-]?\d+(?=\s)")
_COMMENT = re.compile(rb"#.*")
_HASH_IN_LABEL = re.compile(rb"^[ \t]*[A-Za-z][^\s#]*#", re.M)
_INDEX = re.compile(r"\+?0*([0-9]+)")
_PAIR, _NO_LABEL = re.compile(rb"\S*:"), "?"
_LINE_PARTS = {
    "label": r"\s*([^\s:#]+)(?![^\s#])",
    "qid": r"[^#]*\bqid:([^\s#]+)",
    "comment": r"[^#]*#\s*(.*\S)",
}
_SPACE, _COLON, _ZERO = b" :0"

Entries = tuple[Indices, Indices, Vector]  # Each row's count; then all the indices, and all the values.


class _Report(NamedTuple):
    lowest: int
    highest: int
    highest_at: tuple[int, str]
    beyond: int  # Entries of a test file in columns that the training file lacks.
    encoding: str


class LibsvmReader(Reader):
    format = "libsvm"
    options = ("encoding", "index_base", "width")

    def __init__(self, file: TextFile, spec: DataSpec, like: Schema | None) -> None:
        super().__init__(file.path, spec, like)
        self.file, self._rows = file, SparseRows()
        self.roles = {LABEL: 0}
        self._base = spec.index_base if like is None else like.index_base
        self._lowest, self._highest, self._highest_line, self._beyond = MAX_WIDTH, -1, 0, 0

    def spans(self, rank: int, size: int) -> list[Span]:
        return self.file.spans(rank, size)

    def batches(self, span: Span | None = None) -> Iterator[Batch]:
        for first, block in self.file.blocks(span):
            written = dict(enumerate(block.split(b"\n"), first)) if self.copied else None
            if b"#" in block:
                if found := _HASH_IN_LABEL.search(block):
                    line = first + block.count(b"\n", 0, found.start())
                    raise self.fault(line, "a '#' in the label would turn the row's features into a comment")
                block = _COMMENT.sub(b"", block)
            if b"q" in block:
                block = _QID.sub(b"", block)
            if not block.isascii():
                block = decode(self.path, first, block).replace("\xa0", " ").encode()
            rows = list(map(bytes.strip, block.split(b"\n")[:-1]))
            if self.predicting:
                rows = [_NO_LABEL.encode() + b" " + row if _PAIR.match(row) else row for row in rows]
            batch = Batch(list(range(first, first + len(rows))), rows, written)
            yield batch if all(rows) else batch.take(np.flatnonzero(list(map(len, rows))))

    def cells(self, batch: Batch, role: Role) -> list[str]:
        texts = [row.split(None, 1)[0].decode() for row in batch.rows]
        return ["" if text == _NO_LABEL else text for text in texts] if self.predicting else texts

    def find(self, names: Sequence[str]) -> dict[str, Any]:
        """A pattern for each name, whose group is the cell."""
        found = {}
        for name in ",".join(names).split(","):
            if name not in _LINE_PARTS and not name.isdecimal():
                known = f"{', '.join(_LINE_PARTS)} or a feature's index"
                raise self.fault(
                    0, f"no column {quoted(name)}, which {spell('keep')} names; LIBSVM has {known}"
                )
            found[name] = re.compile(_LINE_PARTS.get(name, rf"(?:[^#]*\s)?\+?0*{name}:([^\s#]+)"))
        return found

    def copies(self, batch: Batch, column: Any) -> list[Any]:
        matches = (column.match(batch.source[line].decode(errors="replace")) for line in batch.lines)
        return [found[1] if found else "" for found in matches]

    def numeric(self) -> tuple[Any, Sequence[object] | None]:
        return self._rows.matrix(self._highest + 1), range(self._highest + 1)

    def forget(self) -> None:
        self._rows = SparseRows()

    def number(self, text: str) -> float | None:
        if ":" in text:
            raise ValueError(f"the line starts with {quoted(text)}, where its label should be")
        if "," in text:
            cause = "several labels on a row are not supported, and decimals take a point"
            raise ValueError(f"the label {quoted(text)} has a comma; {cause}")
        return plain_number(text)

    def keep(self, batch: Batch) -> None:
        entries = _parse_regular(batch.rows)
        if entries is None or (self._base == 1 and not entries[1].all()):
            entries = self._parse_carefully(batch)
        counts, indices, values = entries
        self._rows.extend(counts, indices, values)
        if len(indices):
            self._lowest = min(self._lowest, int(indices.min()))
            top = indices.argmax()
            if indices[top] > self._highest:
                self._highest = int(indices[top])
                self._highest_line = batch.lines[np.searchsorted(counts.cumsum(), top, "right")]
            if self.like is not None:
                self._beyond += int(np.count_nonzero(indices >= self.like.width + (self._base or 0)))

    def _parse_carefully(self, batch: Batch) -> Entries:
        """Parse a token at a time. This defines the format, and names the fault in a row."""
        counts, pairs = [], []
        for line, row in zip(batch.lines, batch.rows, strict=True):
            found: dict[int, float] = {}
            for token in row.split()[1:]:
                index, value = self._pair(line, token.decode())
                if index in found:
                    raise self.fault(line, f"index {index} occurs twice")
                found[index] = value
            counts.append(len(found))
            pairs += sorted(found.items())
        indices, values = np.array(pairs).reshape(-1, 2).T
        return np.array(counts), indices.astype(np.intp), values

    def _pair(self, line: int, token: str) -> tuple[int, float]:
        left, colon, right = token.partition(":")
        digits, value = _INDEX.fullmatch(left), plain_number(right)
        if not colon:
            raise self.fault(line, f"expected index:value but found {quoted(token)}")
        if digits is None:
            raise self.fault(line, f"the index in {quoted(token)} is not a whole number from 0 up")
        index = int(digits[1][:18])
        if index > MAX_WIDTH:
            raise self.fault(line, f"the index in {quoted(token)} is above the limit of {MAX_WIDTH:,}")
        if index == 0 and self._base == 1:
            cause = f"{spell('index_base')} is 1"
            if self.like is not None:
                fix = f"if both start at 0, add {spell('index_base', 0)}"
                cause = f"the training file was read as starting at 1; {fix}"
            raise self.fault(line, f"index 0, but {cause}")
        if value is None:
            hint = "; decimals take a point, and pairs a space between them" if "," in right else ""
            raise self.fault(line, f"the value in {quoted(token)} is not a number{hint}")
        if not math.isfinite(value):
            raise self.fault(line, f"the value in {quoted(token)} is not finite")
        return index, value

    def report(self) -> _Report:
        at = self._highest_line, self.path
        return _Report(self._lowest, self._highest, at, self._beyond, self.file.encoding)

    def conclude(self, reports: list[_Report], disjoint: bool) -> tuple[Schema, list[str]]:
        base, notes = self._base, []
        if base is None:
            base = min(1, *(report.lowest for report in reports))
            if base == 0:
                notes.append("index 0 occurs, so indices count from 0")
        if self.spec.index_base is None and base == 0:
            notes += self._compare_bases(reports)
        last = min(reports, key=lambda report: (-report.highest, report.highest_at))
        needed = last.highest + 1 - base
        if self.like is not None:
            width = self.like.width
            if beyond := sum(report.beyond for report in reports):
                notes.append(f"ignored {counted(beyond, 'value')} past the training file's {width} columns")
        else:
            width = self.spec.width or needed
            if width < 1:
                raise FileError(self.spec.path, 0, "no row has a feature (index:value)")
            if width < needed:
                line, path = last.highest_at
                cause = f"index {last.highest} needs {spell('width', needed)} or more, not {width}"
                raise FileError(path, line, cause)
        schema = Schema(self.format, width, index_base=base, details={"encoding": reports[0].encoding})
        return schema, notes

    def _compare_bases(self, reports: list[_Report]) -> list[str]:
        """A file without index 0 may count from 1, or just lack the first column."""
        files: dict[str, tuple[int, int]] = {}
        for report in reports:
            low, high = files.get(report.highest_at[1], (MAX_WIDTH, -1))
            files[report.highest_at[1]] = min(low, report.lowest), max(high, report.highest)
        if self.like is not None:
            files["the training file"] = 0, self.like.width - 1
        top, model = max((high, path) for path, (low, high) in files.items() if low == 0)
        others = [(high, low, path) for path, (low, high) in files.items() if 0 < low <= high]
        if not others or (self.like is not None and others[0][0] != top + 1):
            return []
        high, low, path = max(others, key=lambda other: (other[0] == top + 1, other))
        ranges = f"indices run from {low} to {high}, but those of {model} from 0 to {top}"
        if high == top + 1 and self.like is None:
            fix = f"number the columns alike or, if all files do count from 0, add {spell('index_base', 0)}"
            raise FileError(path, 0, f"its {ranges}, so it seems to count from 1; {fix}")
        whose = "its" if self.like else f"{path} has no index 0: its"
        return [f"{whose} {ranges}; check that it counts from 0 too"]

    def matrix(self, schema: Schema) -> Any:
        return self._rows.matrix(schema.width, schema.index_base or 0)


def _parse_regular(rows: list[bytes]) -> Entries | None:
    """All rows at once, or None if anything in them is unusual or wrong."""
    text = b"\n".join([b"", *(row[len(row.split(None, 1)[0]) :] for row in rows), b""])
    if text.translate(None, b"0123456789.eE+-: \t\n"):
        return None
    chars = np.frombuffer(text, np.uint8).copy()
    blank = chars <= _SPACE
    edges = np.flatnonzero(blank[1:] != blank[:-1]) + 1
    starts, ends, colons = edges[::2], edges[1::2], np.flatnonzero(chars == _COLON)
    if len(colons) != len(starts) or not ((starts < colons) & (colons < ends - 1)).all():
        return None
    counts = np.diff(np.searchsorted(colons, np.flatnonzero(chars == ord("\n"))))

    # Indices, a decimal place at a time. Each is wiped on the way, which leaves only the values.
    places = int((colons - starts).max(initial=0))
    if places > 9:
        return None
    indices = np.zeros(len(colons), np.intp)
    for place in range(places, 0, -1):
        at = np.maximum(colons - place, starts - 1)  # A shorter index reads the blank before it.
        digits = (chars[at] - np.uint8(_ZERO)) * (at >= starts)
        if (digits > 9).any():
            return None
        indices = indices * 10 + digits
        chars[at] = _SPACE
    chars[colons] = _SPACE

    digits = chars[colons + 1] - np.uint8(_ZERO)
    if ((ends - colons == 2) & (digits <= 9)).all():  # Indicator features, as in most public sets.
        values = digits.astype(np.float64)
    else:
        try:
            values = np.fromiter(map(float, chars.tobytes().split()), np.float64, len(colons))
        except ValueError:
            return None
    if indices.max(initial=0) > MAX_WIDTH or not np.isfinite(values).all():
        return None

    keys = np.repeat(np.arange(len(rows)) << 32, counts) + indices
    if (keys[1:] <= keys[:-1]).any():
        order = keys.argsort()
        if not np.diff(keys[order]).all():
            return None
        indices, values = indices[order], values[order]
    return counts, indices, values
