"""Telling a file's format, and opening the reader for it."""

import dataclasses
import glob
import os
import re
from typing import Any

from dpdm_mpi.data.readers.base import Reader
from dpdm_mpi.data.readers.libsvm import LibsvmReader
from dpdm_mpi.data.readers.stream import ZIP_MAGIC, TextFile, check_expansion
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import FileError, extra, opened

_SHARED_OPTIONS = ("path", "partition", "positive", "data_format")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_TABLE_NAME = re.compile(r"\.(csv|tsv|tab)(\.(gz|bz2|xz))?$", re.I)
_LIBSVM_ROW = re.compile(rb"(?:[^\s,;]+|[\d,]+)\s+(?:qid|[+-]?\d+):")


def open_reader(path: str, spec: DataSpec, like: Schema | None, copy: str | None = None) -> Reader:
    """The reader for a file. `copy` is the path of the same file, already decompressed."""
    kind, source = _reader_for(path, spec, like, copy)
    if like is not None and kind.format != like.format and not (kind.surveyed and like.columns):
        raise FileError(path, 0, f"a {kind.format} file, but the training file is {like.format}")
    # A setting that would have no effect shows that the user takes the file for something else.
    for field in dataclasses.fields(spec) if like is None else ():
        if field.name not in _SHARED_OPTIONS + kind.options and getattr(spec, field.name) != field.default:
            raise FileError(path, 0, f"{spell(field.name)} does not apply to a {kind.format} file")
    return kind(source, spec, like)


def _reader_for(path: str, spec: DataSpec, like: Schema | None, copy: str | None) -> tuple[type[Reader], Any]:
    """The class of the reader, and its first argument: the path, or a TextFile for a text format."""
    # The other readers are imported late, to keep csv and zipfile out of a LIBSVM run's start-up.
    if os.path.isdir(path) or (not os.path.exists(path) and glob.glob(path, recursive=True)):
        return _parquet_reader(path), path
    with opened(path) as file:
        magic, name = file.read(4), path
        if magic in ZIP_MAGIC:
            from dpdm_mpi.data.readers.archive import kind

            name, size = kind(path, file)
            check_expansion(path, file.seek(0, 2), size if name == "workbook" else 0)
    if spec.data_format == "npz" or (magic in ZIP_MAGIC and name == "npz"):
        from dpdm_mpi.data.readers.npz import NpzReader

        return NpzReader, path
    if magic == _OLD_EXCEL or (magic in ZIP_MAGIC and name == "workbook"):
        from dpdm_mpi.data.readers.workbook import WorkbookReader

        return WorkbookReader, path
    if spec.data_format == "parquet" or (
        magic == b"PAR1" and spec.data_format is None and _ends_like_parquet(path)
    ):
        return _parquet_reader(path), path
    text = TextFile(path, spec.encoding, copy)
    if not text.head.strip() and not any(block.strip() for _, block in text.blocks()):
        raise FileError(path, 0, "the file is empty")
    expected = spec.label is not None or bool(_TABLE_NAME.search(name) or (like and like.columns))
    if (spec.data_format or _text_format(text, expected)) == "libsvm":
        return LibsvmReader, text
    from dpdm_mpi.data.readers.table import TableReader

    return TableReader, text


def _parquet_reader(path: str) -> type[Reader]:
    extra("pyarrow.parquet", "parquet", path, "Parquet" if os.path.isfile(path) else "a Parquet folder")
    from dpdm_mpi.data.readers.parquet import ParquetReader

    return ParquetReader


def _ends_like_parquet(path: str) -> bool:
    """Tells Parquet from a table whose first column is named PAR1."""
    with opened(path) as file:
        file.seek(-4, 2)
        return file.read(4) == b"PAR1"


def _text_format(text: TextFile, table_expected: bool) -> str:
    lines = (line.partition(b"#")[0].strip() for line in text.head.split(b"\n", 200)[:200])
    rows = [line for line in lines if line]
    pairs = [_LIBSVM_ROW.match(row) is not None for row in rows]
    if table_expected:
        # A time of day looks like a pair, but no header does.
        return "libsvm" if pairs and pairs[0] else "csv"
    several_cells = any(re.search(rb"[,;|\s]", row) for row in rows)
    return "csv" if several_cells and not any(pairs) and b":" not in rows[0] else "libsvm"
