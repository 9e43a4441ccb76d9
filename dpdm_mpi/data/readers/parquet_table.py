"""One Parquet file, or the files of a folder or a glob, as one table whose rows can be read from anywhere.

In `sales/year=2024/part-0.parquet`, every row also has the partition column year, with the value 2024.
"""

import base64
import glob
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dpdm_mpi.data.readers import column_types as types
from dpdm_mpi.data.readers.base import Span
from dpdm_mpi.data.readers.cells import clean
from dpdm_mpi.textio import FileError, opened

_BATCH_CELLS = 1 << 18
# Arrow's types by the names of their tests in pyarrow.types, not all of which every version has.
_ARROW_TYPES = {
    types.NUMBER: ("integer", "floating", "decimal"),
    types.BOOLEAN: ("boolean",),
    types.DATE: ("date", "timestamp"),
    types.TIME: ("time",),
    types.DURATION: ("duration",),
    types.TEXT: ("string", "large_string", "string_view", "binary", "large_binary", "binary_view"),
}
# Spark and Hive write timestamps as INT96. In nanoseconds, the default, a year past 2262 would wrap around.
_INT96_UNIT = "us"
_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq)\Z", re.I)
_PARTITION_KEY = re.compile(r"([^/=]+)=[^/]*/")
# Beside these logs lie the files of old versions too, so the folder's files are not the table.
_TABLE_LOGS = ("_delta_log", ".hoodie")


def type_of(stored: Any) -> str:
    """One of `column_types.READABLE`, or else Arrow's own name for the type."""
    stored = stored.value_type if pa.types.is_dictionary(stored) else stored
    for name, tests in _ARROW_TYPES.items():
        if any(getattr(pa.types, f"is_{test}", lambda _: False)(stored) for test in tests):
            return name
    return str(stored)


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise FileError(path, 0, f"not a readable Parquet file ({clean(str(error))})") from None


class Part(NamedTuple):
    """One file of the table."""

    path: str
    footer: Any
    schema: Any
    constants: dict[str, Any]  # Its partition columns, as Arrow scalars.

    def types(self, names: Collection[str]) -> types.Types:
        """The types of those of the columns that this file has, and in which it may have a value."""
        groups = [self.footer.row_group(k) for k in range(self.footer.num_row_groups)]
        leaves = {self.footer.schema.column(k).path: k for k in range(self.footer.num_columns)}

        def all_null(name: str) -> bool:
            counts = ((group.column(leaves[name]).statistics, group.num_rows) for group in groups)
            return name in leaves and all(found and found.null_count == rows for found, rows in counts)

        fields = [field for field in self.schema if field.name in names and field.type != pa.null()]
        found = {field.name: type_of(field.type) for field in fields if not all_null(field.name)}
        constants = {name: value for name, value in self.constants.items() if name in names}
        return found | {name: type_of(value.type) for name, value in constants.items() if value.is_valid}


def _part(path: str) -> Part:
    """Reads the footer alone. pyarrow would fetch the last 64 KiB, which is all of many a part."""
    with opened(path) as file, _reading(path):
        size = file.seek(0, os.SEEK_END)
        length = int.from_bytes(os.pread(file.fileno(), 4, max(size - 8, 0)), "little") + 8
        tail = os.pread(file.fileno(), min(length, size), max(size - length, 0))
        found = pq.ParquetFile(pa.BufferReader(tail), coerce_int96_timestamp_unit=_INT96_UNIT)
        return Part(path, found.metadata, found.schema_arrow, {})


class ParquetTable:
    """The table at `path`. Partition columns named in `textual` stay text, whatever they look like."""

    def __init__(self, path: str, textual: Collection[str]) -> None:
        single = os.path.isfile(path)
        self.files, self.left_out = ([path], []) if single else _list_files(path)
        parts = [_part(file) for file in self.files]
        self.parts = [part for part in parts if part.footer.num_rows] or parts[:1]
        schema = self.parts[0].schema
        pandas = schema.pandas_metadata or {}
        described = {str(c.get("field_name", c["name"])): c["pandas_type"] for c in pandas.get("columns", ())}
        if not single:
            strings = {name for name, kind in described.items() if kind in ("unicode", "object")}
            _add_partition_columns(path, self.parts, {*textual, *strings})
        later = (name for part in self.parts for name in (*part.schema.names, *part.constants))
        self.names = schema.names + [name for name in dict.fromkeys(later) if name not in set(schema.names)]
        self.index = [name for name in pandas.get("index_columns", ()) if isinstance(name, str)]
        self.categorical = {name for name, kind in described.items() if kind == "categorical"}
        # pyarrow restores a dictionary only if it holds text, but the schema that was written has them all.
        if written := (self.parts[0].footer.metadata or {}).get(b"ARROW:schema"):
            with suppress(pa.ArrowException):  # A later Arrow may have written a type that this one lacks.
                fields = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
                self.categorical |= {field.name for field in fields if pa.types.is_dictionary(field.type)}
        self._groups = [(part, k) for part in self.parts for k in range(part.footer.num_row_groups)]
        # The first row of each row group, and last the number of rows.
        self.starts = np.cumsum([0, *(part.footer.row_group(k).num_rows for part, k in self._groups)])

    def read(self, span: Span, names: list[str]) -> Iterator[tuple[int, Any]]:
        """These columns of the span's rows, as record batches, each after the position of its first row."""
        start, stop = span
        for group in np.flatnonzero((self.starts[1:] > start) & (self.starts[:-1] < stop)):
            first = int(self.starts[group])
            for piece in _read_group(*self._groups[group], names):
                low, high = max(start, first), min(stop, first + len(piece))
                if low < high:
                    yield low, piece[low - first : high - first]
                first += len(piece)
                if first >= stop:
                    break


def _read_group(part: Part, group: int, names: list[str]) -> Iterator[Any]:
    def column(piece: Any, name: str) -> Any:
        if name not in piece.schema.names:
            return pa.repeat(part.constants.get(name), len(piece))
        found = piece.column(name)
        return found.dictionary_decode() if pa.types.is_dictionary(found.type) else found

    with opened(part.path) as file, _reading(part.path):
        # Without a buffer, a row group's columns are read whole, however few rows are wanted.
        source = pq.ParquetFile(
            file,
            metadata=part.footer,
            buffer_size=1 << 16,
            pre_buffer=False,
            coerce_int96_timestamp_unit=_INT96_UNIT,
        )
        stored = sorted(set(names).intersection(part.schema.names))
        size = max(256, _BATCH_CELLS // len(names))
        for piece in source.iter_batches(size, [group], stored, use_threads=False):
            if piece.schema.names != names or any(map(pa.types.is_dictionary, piece.schema.types)):
                piece = pa.record_batch([column(piece, name) for name in names], names)
            yield piece


def _list_files(path: str) -> tuple[list[str], list[str]]:
    """The Parquet files of a folder or a glob, in the order of their paths, and the other files there.

    Names that start with '_' or '.', such as Spark's _SUCCESS, are not data.
    """
    import pyarrow.dataset as ds  # It imports pandas, which one file does not need.

    matches = [path] if os.path.isdir(path) else glob.glob(path, recursive=True)
    found: set[str] = set()
    for match in matches:
        if logs := [name for name in _TABLE_LOGS if os.path.exists(os.path.join(match, name))]:
            cause = f"this folder has a {logs[0]}, so its files may hold deleted rows"
            raise FileError(match, 0, f"{cause}; export the table as plain Parquet")
        if match == path or not any(name[:1] in "_." for name in _below_base(path, match).split("/") if name):
            with _reading(match):  # With a schema given, the files are listed and not opened.
                found.update(map(os.path.normpath, ds.dataset(os.path.abspath(match), pa.schema([])).files))
    found = {file if os.path.isabs(path) else os.path.relpath(file) for file in found}
    files = sorted(filter(_is_parquet, found))
    if not files:
        fix = "only Parquet files are joined, so name one file, or one for each rank with {rank}"
        cause = "this is a folder with no Parquet file" if matches == [path] else "no Parquet file matches"
        raise FileError(path, 0, f"{cause}; {fix}")
    return files, sorted(found.difference(files))


def _is_parquet(path: str) -> bool:
    """By its name, so that a damaged part is refused, or by its start, since Hive's parts have no suffix."""
    if _PARQUET_NAME.search(path):
        return True
    with opened(path) as file:
        return os.pread(file.fileno(), 4, 0) == b"PAR1"


def _below_base(path: str, file: str) -> str:
    """A file's path below the folder `path`, or below the last folder before a glob's first wildcard."""
    base = path if os.path.isdir(path) else os.path.dirname(re.split(r"[*?[]", path)[0])
    relative = os.path.relpath(file, base or ".")
    return "" if relative == "." else relative


def _add_partition_columns(path: str, parts: list[Part], textual: Collection[str]) -> None:
    import pyarrow.dataset as ds

    paths = [_below_base(path, part.path) for part in parts]
    keys = dict.fromkeys(key for own in paths for key in _PARTITION_KEY.findall(own))
    hive = ds.HivePartitioning(pa.schema([(key, pa.string()) for key in keys]))
    with _reading(path):
        found = [ds.get_partition_keys(hive.parse(own)) for own in paths]
    for key in keys:
        texts = pa.array([own.get(key) for own in found], pa.string())
        for part, value in zip(parts, texts if key in textual else _guessed(texts), strict=True):
            if key not in part.schema.names:
                part.constants[key] = value


def _guessed(texts: Any) -> Any:
    """A folder's name is text, so its type is a guess. Codes such as 01, or 1.1 beside 1.10, stay text."""
    if not any(re.match(r"0\d", text or "") for text in texts.to_pylist()):
        for kind in (pa.int64(), pa.float64(), pa.bool_(), pa.date32(), pa.timestamp("us")):
            with suppress(pa.ArrowInvalid):
                if len(texts.cast(kind).unique()) == len(texts.unique()):
                    return texts.cast(kind)
    return texts
