"""Reads and writes history.csv, which has one row for each iteration."""

import csv
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Matrix
from dpdm_mpi.errors import InputError

# The index of each field of `Row`, and the format in which it is written.
ITERATION, ERROR, CONSENSUS, SECONDS, ROUNDS, BYTES, SCALAR_ROUNDS, GRADIENTS, CHANGE = range(9)
_FORMATS = ("", "", "", ".9f", ".10g", "", ".10g", ".10g", ".6g")


class Row(NamedTuple):
    """The state after `iteration` iterations. The costs are cumulative, and count the method alone."""

    iteration: int
    relative_error: float | None
    consensus_error: float | None
    seconds: float
    vector_rounds: float
    bytes_sent: int
    scalar_rounds: float
    gradients: float
    change: float


def csv_lines(rows: Sequence[Row], columns: int) -> str:
    """Format the first `columns` fields of each row. A history begun by an earlier release has fewer."""
    line = ",".join(f"{{:{form}}}" for form in _FORMATS[:columns]) + "\n"
    return "".join([line.format(*row) for row in rows]).replace("None", "")  # An unknown error is left empty.


class KeptRows:
    """A history in memory, at 8 bytes a cell."""

    def __init__(self) -> None:
        self._cells = array("d")

    def extend(self, rows: Sequence[Row]) -> None:
        self._cells.extend([np.nan if cell is None else cell for row in rows for cell in row])

    def table(self) -> Matrix:
        """Return a matrix like that of `read_history`."""
        return np.array(self._cells).reshape(-1, len(Row._fields))


def deciding_row(history: Matrix | Sequence[Row], tol: float, status: str) -> Row:
    """Return the row at which a run's costs are read: the first within `tol` if it converged, else the last.

    The monitor checks iterations in batches, so a run can go on a little after it is within tolerance.
    """
    rows = np.asarray(history, float)
    within = np.flatnonzero(rows[:, ERROR] <= tol)
    return Row._make(rows[within[0] if status == "converged" and len(within) else -1].tolist())


def read_history(path: Path) -> Matrix:
    """Return a matrix with the columns of `Row`, and NaN for an empty cell."""
    try:
        # A kill can cut the last line anywhere, even inside a number, so ignore a line that has no line end.
        lines = path.read_text("utf-8").split("\n")[:-1]
        rows = [[float(row.get(name) or "nan") for name in Row._fields] for row in csv.DictReader(lines)]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, KeyError, csv.Error) as error:
        raise InputError(f"{path} is not the history of a run") from error
    if not rows:
        raise InputError(f"{path} has no rows")
    history = np.array(rows)
    if not np.isfinite(history[:, [ITERATION, SECONDS, ROUNDS, BYTES]]).all():
        raise InputError(f"{path} has rows without their costs")
    return history
