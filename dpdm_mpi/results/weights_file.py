"""Tables with a row for each coefficient, which spreadsheets open as they are: weights.csv and its kin."""

import csv
import math
import os
from collections.abc import Iterable, Sequence

import numpy as np

from dpdm_mpi.arrays import Matrix

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = "=+-@"


def write_weights(path: str | os.PathLike[str], names: Iterable[str], values: Iterable[float]) -> None:
    write_table(path, ["weight"], names, np.array([*values], float)[:, None])


def write_table(
    path: str | os.PathLike[str], headings: Sequence[str], names: Iterable[str], table: Matrix
) -> None:
    """One row for each name, with the digits that read back to the same bits.

    A NaN after the first column is a number that does not apply, and its cell is left empty.
    """
    labels = [*map(as_text, names)]
    # Without a byte-order mark Excel takes the file for a legacy code page. ASCII needs none.
    encoding = "utf-8" if all(name.isascii() for name in labels) else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding) as file:
        file.write(",".join(["column", *headings]) + "\n")
        for label, (weight, *others) in zip(labels, table.tolist(), strict=True):
            # Quoted names stay whole in a spreadsheet that splits at semicolons or tabs too.
            name = '"' + label.replace('"', '""') + '"'
            cells = ["" if math.isnan(value) else repr(value) for value in others]
            file.write(",".join([name, repr(weight), *cells]) + "\n")


def read_table(path: str | os.PathLike[str]) -> tuple[list[str], Matrix]:
    """The names and the numbers that `write_table` was given. ValueError if the file is no such table."""
    with open(path, newline="", encoding="utf-8-sig") as file:
        headings, *rows = filter(None, csv.reader(file))
    numbers = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])
    return [row[0].removeprefix("'") for row in rows], numbers.reshape(len(rows), len(headings) - 1)


def as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would make it a formula, a number or a date."""
    start = name.lstrip()[:1]
    changed = start in FORMULA_STARTS + "'." or start.isdigit() or name.upper() in ("TRUE", "FALSE")
    return "'" + name if name and (changed or name[0] in "\t\r\n") else name
