"""A fit's coefficients with their standard errors: coefficients.csv, and the table that people are shown."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.schema import class_name
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.results.files import atomically
from dpdm_mpi.results.folder import COEFFICIENTS, COVARIANCE, SOLUTION, WEIGHTS
from dpdm_mpi.results.summary import Summary
from dpdm_mpi.results.weights_file import read_table, write_table
from dpdm_mpi.textio import counted

_COLUMNS = ("weight", "std_error", "statistic", "p_value", "low", "high")
_HEADINGS = ("weight", "std error", "statistic", "p-value", "95% low", "95% high")
_FORMATS = (".6g", ".6g", ".2f", ".2g", ".6g", ".6g")
_UPPER_QUANTILE = 0.975  # Of a two-sided 95% interval.


def write_errors(
    folder: Path, summary: Summary, names: Sequence[str] | None, x: Vector, covariance: Matrix | None
) -> None:
    """Write coefficients.csv and the covariance or, if there is none, remove those of an earlier result."""
    if covariance is None:
        for name in (COEFFICIENTS, COVARIANCE):
            (folder / name).unlink(missing_ok=True)
        return
    assert summary.standard_errors
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    errors[summary.left_out or []] = np.nan
    table = _with_tests(x, errors, summary.standard_errors.degrees_of_freedom)
    write_table(folder / COEFFICIENTS, _COLUMNS, names or [_name(k, summary) for k in range(len(x))], table)
    with atomically(folder / COVARIANCE, "wb") as file:
        np.save(file, covariance)


@np.errstate(all="ignore")  # A perfect fit has errors of 0.
def _with_tests(x: Vector, errors: Vector, freedom: float | None) -> Matrix:
    """The columns of coefficients.csv, by Student's t if there are degrees of freedom, or else the normal."""
    from scipy import special  # Late, because it is slow to import.

    statistics = x / errors
    if freedom is None:
        tails, quantile = special.ndtr(-np.abs(statistics)), special.ndtri(_UPPER_QUANTILE)
    else:
        tails = special.stdtr(freedom, -np.abs(statistics))
        quantile = special.stdtrit(freedom, _UPPER_QUANTILE)
    return np.column_stack([x, errors, statistics, 2 * tails, x - quantile * errors, x + quantile * errors])


def _name(k: int, summary: Summary) -> str:
    """The name of a coefficient of unnamed data. Columns count from 1, or as a LIBSVM file counts them."""
    problem = summary.settings.problem
    schema = problem["schema"]
    copy, column = divmod(k, schema["width"] + problem["intercept"])
    first = 1 if schema.get("index_base") is None else schema["index_base"]
    name = f"column {column + first}" if column < schema["width"] else "(intercept)"
    return f"{class_name(schema['classes'][copy])}: {name}" if schema.get("classes") else name


class Shown(NamedTuple):
    """A table for the screen or the report."""

    rows: list[list[str]]  # The headings come first.
    notes: list[str]


def shown(folder: Path, summary: Summary, most: int) -> Shown | None:
    """A stored fit's coefficients in order, or its `most` largest. None if it is no fit, or has none."""
    if summary.settings.problem.get("problem") not in FAMILIES or summary.status == "diverged":
        return None
    try:
        names, table = _stored(folder, summary)
    except (OSError, ValueError, EOFError, csv.Error):  # The rest of a report is still worth having.
        return None
    weights, left_out = table[:, 0], set(summary.left_out or ())
    chosen, notes = np.arange(len(weights)), []
    if len(weights) > most:
        chosen = np.argsort(-np.abs(weights), kind="stable")[:most]
        chosen = chosen[weights[chosen] != 0]
        file = COEFFICIENTS if table.shape[1] > 1 else WEIGHTS if names else SOLUTION
        zeros = len(weights) - np.count_nonzero(weights)
        among = counted(len(weights), "coefficient") + (f", of which {zeros:,} are 0" if zeros else "")
        notes.append(f"the {len(chosen)} largest of {among}; {file} has all")
    rows = [["column", *_HEADINGS[: table.shape[1]]]]
    for k in chosen.tolist():
        cells = ["" if np.isnan(v) else format(v, form) for v, form in zip(table[k], _FORMATS, strict=False)]
        if k in left_out:
            cells[0] = "left out"
        rows.append([names[k] if names else _name(k, summary), *cells])
    return Shown(rows, notes + _notes(summary))


def _stored(folder: Path, summary: Summary) -> tuple[list[str] | None, Matrix]:
    """The names, if there are any, and as many of _COLUMNS as the run has."""
    if summary.standard_errors and not summary.standard_errors.withheld:
        return read_table(folder / COEFFICIENTS)
    if (folder / WEIGHTS).exists():
        return read_table(folder / WEIGHTS)
    return None, np.load(folder / SOLUTION).reshape(-1, 1)


def _notes(summary: Summary) -> list[str]:
    notes = [] if summary.status == "converged" else ["the fit did not converge, so these are not final"]
    if not (errors := summary.standard_errors):
        return notes
    if errors.withheld:
        return [*notes, f"no standard errors: {errors.withheld}"]
    parts = ["robust (HC0) standard errors" if errors.kind == "robust" else "model-based standard errors"]
    if errors.dispersion is not None:
        parts.append(f"dispersion {errors.dispersion:.6g}")
    freedom = errors.degrees_of_freedom
    parts.append("normal tests" if freedom is None else f"Student's t on {freedom:.10g} degrees of freedom")
    if summary.settings.problem["source"].get("sample_weight"):
        parts.append("a sample weight of k counts as k rows")
    return [*notes, "; ".join(parts)]
