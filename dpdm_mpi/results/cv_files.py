"""The files that cross-validation adds to the run folder of its final fit."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.errors import InputError
from dpdm_mpi.results.files import atomically
from dpdm_mpi.results.folder import CV_PATH, CV_TABLE
from dpdm_mpi.results.weights_file import as_text

COLUMNS = ("l1", "reg", "loss", "loss_se", "nonzero")


@dataclass(frozen=True)
class Curves:
    """What is stored and drawn of a cross-validation. Every array has one row for each setting."""

    table: dict[str, Vector]  # By the names in COLUMNS. The loss is NaN if some fit did not converge.
    names: list[str]  # Of the largest coefficients.
    coefficients: Matrix  # Their values in the fits to all rows.


def best_row(table: dict[str, Vector]) -> int | None:
    """The setting with the least loss, and of several such the most penalised. None if no loss is finite."""
    usable = np.flatnonzero(np.isfinite(table["loss"]))
    ranking = np.lexsort((-table["reg"][usable], -table["l1"][usable], table["loss"][usable]))
    return int(usable[ranking[0]]) if len(usable) else None


def write_curves(folder: Path, curves: Curves) -> None:
    table = curves.table
    _write(folder / CV_TABLE, list(COLUMNS), [table[name] for name in COLUMNS])
    header = ["l1", "reg", *map(as_text, curves.names)]
    _write(folder / CV_PATH, header, [table["l1"], table["reg"], *curves.coefficients.T])


def _write(path: Path, header: list[str], columns: list[Vector]) -> None:
    with atomically(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(zip(*(column.tolist() for column in columns), strict=True))


def read_curves(folder: Path) -> Curves | None:
    """None if the folder holds no cross-validation."""
    if not (folder / CV_TABLE).exists():
        return None
    try:
        table = dict(zip(*_read(folder / CV_TABLE), strict=True))
        header, columns = _read(folder / CV_PATH)
        if not np.array_equal(columns[:2], [table["l1"], table["reg"]]):
            raise ValueError("they list different settings")
        names = [name.removeprefix("'") for name in header[2:]]
        return Curves({name: table[name] for name in COLUMNS}, names, columns[2:].T)
    except (OSError, ValueError, KeyError, csv.Error) as error:
        raise InputError(f"cannot read {CV_TABLE} and {CV_PATH} in {folder}: {error}") from error


def _read(path: Path) -> tuple[list[str], Matrix]:
    """The header, and the columns."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, float).reshape(len(rows), len(header)).T
