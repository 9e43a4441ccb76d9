"""A file to predict on: all of its rows, in order and a piece at a time, in a training file's columns."""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dpdm_mpi.arrays import Mask, Vector
from dpdm_mpi.data.labels import RoleColumns
from dpdm_mpi.data.readers.base import Batch, Reader
from dpdm_mpi.data.readers.dialect import SEPARATORS
from dpdm_mpi.data.readers.formats import open_reader
from dpdm_mpi.data.readers.stream import TextFile, shows_utf8
from dpdm_mpi.data.roles import Role, Target
from dpdm_mpi.data.schema import Column, Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import FileError, counted, quoted


class Piece(NamedTuple):
    features: Any
    usable: Mask  # False for a row whose empty cells are not filled.
    columns: dict[Role, Vector]  # For every role. NaN marks a cell that is empty or cannot be used.
    copies: list[list[Any]]  # The cells of each column of `Reader.copied`.


def open_for_prediction(spec: DataSpec, schema: Schema) -> Reader:
    """The reader of a file to predict on. Named arrays apply to any table, and unnamed ones to .npz."""
    if schema.format == "arrays" and schema.names and not spec.path.lower().endswith(".npz"):
        schema = dataclasses.replace(schema, format="csv", columns=tuple(map(Column, schema.names)))
    elif schema.format == "arrays":
        schema = dataclasses.replace(schema, format="npz")
    reader = open_reader(spec.path, spec, dataclasses.replace(schema, predicting=True))
    reader.settle([reader.survey()])
    return reader


def pieces(reader: Reader, target: Target, most: int, notes: dict[str, str]) -> Iterator[Piece]:
    """The file in pieces of at most `most` rows. `notes` is updated as they go, with one note a subject."""
    like = reader.like
    assert like is not None
    columns = RoleColumns(reader, target)

    def checked() -> None:
        reports = [reader.report()]
        if causes := reader.causes(reports, True):
            raise reader.fault(*min(causes, key=lambda cause: cause.line)[1:3])
        # A note's subject is its text without the counts and examples, which change from piece to piece.
        notes.update(
            {re.sub(r"^(\w+) \d+|s?(:| with ).*", r"\1", n): n for n in reader.conclude(reports, True)[1]}
        )

    filled = 0
    for batch in reader.pieces(most):
        reader.keep(batch)
        checked()
        usable, cells = _usable(reader, like, batch)
        if filled := filled + cells:
            notes["filled"] = f"filled {counted(filled, 'empty cell')} as in the fit"
        copies = [reader.copies(batch, column) for column in reader.copied]
        yield Piece(reader.matrix(like), usable, columns.for_prediction(batch, like.mapping), copies)
        reader.forget()
    checked()


def applicable_options(reading: dict[str, Any], path: str) -> dict[str, Any]:
    """The fit's data options, without an encoding or a separator that this file clearly does not use."""
    with suppress(FileError):  # The file is not text, or its reader will name the fault.
        if reading["encoding"] and shows_utf8(path):
            reading = reading | {"encoding": None}
        if separator := reading["separator"]:
            first = TextFile(path, reading["encoding"]).head.partition(b"\n")[0]
            if separator.encode() not in first and any(other in first for other in SEPARATORS.encode()):
                reading = reading | {"separator": None, "decimal": None}
    return reading


def _usable(reader: Reader, like: Schema, batch: Batch) -> tuple[Mask, int]:
    """Which rows can be predicted, and how many cells were filled. A wholly empty row is never a fault."""
    usable, filled, missing = np.ones(len(batch), bool), 0, reader.spec.missing
    fills = {column.name: column.fill for column in like.columns}
    for at, line in enumerate(batch.lines):
        if not (holes := [name for name in reader.holes(line) if name in fills]):
            continue
        lacking = [name for name in holes if missing != "fill" or fills[name] is None]
        usable[at], filled = not lacking, filled + len(holes) * (not lacking)
        if lacking and missing != "drop" and not 1 < len(holes) == len(fills):
            unfillable = missing == "fill" or fills[lacking[0]] is None
            why = ", and the run holds no value to fill it with" if unfillable else ""
            fix = f"{spell('missing', 'drop')} leaves such a row's prediction empty"
            fix += "" if unfillable else f", and {spell('missing', 'fill')} fills it from the training data"
            raise reader.fault(line, f"column {quoted(lacking[0])} is empty{why}; {fix}")
    return usable, filled
