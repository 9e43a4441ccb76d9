"""Rows that sum up other rows, which would pass for very large observations.

A row is judged by how unlikely it is to equal such a sum by chance. That evidence is counted in decimal
digits: a match of 21704.25 has seven, and one of 6 has less than one.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.readers.base import Batch, parse_each
from dpdm_mpi.data.readers.causes import Cause
from dpdm_mpi.data.readers.cells import Numbers, clean
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import quoted, some

_SUM = re.compile(r"\b(?:(?:sub|grand)?totals?|sum|summe|gesamt|all)\b", re.I)
_SUMMARY = re.compile(r"\s*(?:grand |sub)?(?:totals?|sum|summe|gesamt|average|mean):?\s*", re.I)
# The digits of evidence needed for a total in the first or last row, for each subtotal, and for all of them.
_DIGITS_FOR_TOTAL = 3.5
_DIGITS_FOR_EACH_SUBTOTAL = 2.0
_DIGITS_FOR_ALL_SUBTOTALS = 7.0
_DIGITS_FROM_NAME = 3.0  # What a word such as 'Total' in the row adds.
_DIGITS_PER_MISMATCH = 0.3  # Taken off for each column that does not add up, since one of many may by chance.
_CLOSING_ROWS = 4  # Rows at the end of a table that may be its totals, or lie beyond them.
END_ROWS = 200  # Rows at an end of a table that are enough to show what is usual there.
MAX_SEARCHED_COLUMNS = 12

Rows = list[list[str]]


class Totals(NamedTuple):
    causes: tuple[Cause, ...] = ()
    texts: frozenset[str] = frozenset()  # The cells of the rows that are totals.
    notes: tuple[str, ...] = ()


def find_totals(
    path: str,
    columns: list[int],
    mark: str | None,
    ends: tuple[Rows, Rows],
    batches: Callable[[], Iterator[Batch]],
) -> Totals:
    """The rows of a table that sum up others in these columns. `mark` is the decimal mark.

    `ends` are the table's first and last rows. `batches` is called to go through the whole table only if the
    ends suggest a total, so an ordinary large file is not read again.
    """
    parse = partial(_values, columns[:MAX_SEARCHED_COLUMNS], Numbers(mark or ".", stated=True))
    if not (columns and _ends_suggest_totals(*ends, parse)):
        return Totals()
    parts, tail, notes = [], Rows(), []
    for batch in batches():
        parts.append((np.array(batch.lines, np.intp), parse(batch.rows), _called_sums(batch.rows)))
        tail = (tail + batch.rows)[-END_ROWS:]
    lines, values, named = map(np.concatenate, zip(*parts, strict=True))
    found = _find(values, named)
    names = {len(values) + at: name for at, name in _summary_names(tail).items()}
    data = np.delete(values, [*found, *names], axis=0)
    for at, name in names.items():
        if at not in found and _is_mean(values[at], data):
            found.append(at)
        elif at not in found:
            said = f"line {lines[at]} has {quoted(name)} but does not sum up the others, so it is data"
            notes.append(f"{said}; {spell('skip_lines')} leaves it out")
    if not found:
        return Totals(notes=tuple(notes))
    skip = tuple(sorted(lines[found].tolist()))
    rows = [row for batch in batches() for row in batch.take(np.flatnonzero(np.isin(batch.lines, skip))).rows]
    cause = f"this row ({', '.join(map(quoted, rows[0][:4]))}{', ...' if rows[0][4:] else ''}) sums up others"
    if skip[1:]:
        cause += f", as {'do lines' if skip[2:] else 'does line'} {some([str(line) for line in skip[1:]])}"
    cause += f"; leave out totals with {spell('skip_lines')}"
    cause += f", or use {spell('keep_totals', True)} if they are data"
    texts = frozenset(clean(cell) for row in rows for cell in row)
    return Totals((Cause(path, skip[0], cause, skip=skip),), texts)


def _ends_suggest_totals(first: Rows, last: Rows, parse: Callable[[Rows], Matrix]) -> bool:
    top, bottom = parse(first), parse(last)
    return bool(
        _find(top, _called_sums(first))
        or _stand_out(top[:1], top[1:])
        or _stand_out(bottom[-_CLOSING_ROWS:], bottom[:-_CLOSING_ROWS])
        or _summary_names(last)
    )


def _values(columns: list[int], numbers: Numbers, rows: Rows) -> Matrix:
    """The numbers in these columns, with NaN for a cell that holds none."""
    values = np.full((len(rows), len(columns)), np.nan)
    for column, k in zip(values.T, columns, strict=True):
        cells = [row[k] for row in rows]
        if (plain := numbers.many(cells)) is None:
            plain = parse_each(cells, lambda cell: numbers.one(clean(cell)))[0]
        column[:] = np.where(np.isfinite(plain), plain, np.nan)
    return values


def _called_sums(rows: Rows) -> NDArray[np.bool_]:
    return np.array([_SUM.search(" ".join(row)) is not None for row in rows], bool)


def _summary_names(rows: Rows) -> dict[int, str]:
    """Cells such as 'Total' in the last rows and no others, by position from the end."""
    found = {}
    for at in range(-min(len(rows), _CLOSING_ROWS), 0):
        for k, cell in enumerate(rows[at]):
            if _SUMMARY.fullmatch(cell) and sum(row[k] == cell for row in rows) == 1:
                found[at] = cell
    return found


@np.errstate(all="ignore")
def _stand_out(ends: Matrix, others: Matrix) -> bool:
    """Whether one of the rows `ends` is large enough to be the sum of many like `others`."""
    if not len(others):
        return False
    usual = np.quantile(np.nan_to_num(np.abs(others)), 0.9, axis=0)
    large, counts = (np.abs(ends) > 20 * usual) & (usual > 0), np.isfinite(ends) & (usual > 0)
    return bool((large.any(axis=1) & (2 * large.sum(axis=1) >= counts.sum(axis=1))).any())


@np.errstate(all="ignore")
def _find(values: Matrix, named: NDArray[np.bool_]) -> list[int]:
    """The positions of totals and subtotals. `values` has NaN for a cell that holds no number."""
    rows = np.flatnonzero(np.isfinite(values).any(axis=1))
    if len(rows) < 3:
        return []
    values = np.where(np.isfinite(values[rows]), values[rows], 0.0)
    hints = _DIGITS_FROM_NAME * named[rows] * (2 * named.sum() <= len(named))
    steps = np.array([_step(column) for column in values.T])
    found, start, digits, window = [], 0, 0.0, 64
    while start + 2 < len(values):
        part = slice(start, start + window)
        evidence = _evidence(values[part], steps)
        evidence += hints[part] - np.log10(np.arange(len(evidence)) + 1)  # Any of these rows might have done.
        if (hits := np.flatnonzero(evidence >= _DIGITS_FOR_EACH_SUBTOTAL)).size:
            found.append(start + int(hits[0]))
            start, digits, window = found[-1] + 1, digits + evidence[hits[0]], 64
        elif start + window >= len(values):
            break
        else:
            window *= 4
    # A grand total that follows the last subtotal is the sum of the rest, and speaks for the subtotals.
    for subtotals in (found, []) if found else ([],):
        rest = np.setdiff1d(np.arange(len(values)), subtotals)
        for order in (rest, rest[::-1]):
            if _evidence(values[order], steps)[-1] + hints[order[-1]] >= _DIGITS_FOR_TOTAL:
                return rows[sorted([*subtotals, order[-1]])].tolist()
    return rows[found].tolist() if digits >= _DIGITS_FOR_ALL_SUBTOTALS else []


@np.errstate(all="ignore")
def _is_mean(row: Vector, others: Matrix) -> bool:
    """Whether a row is near the others' mean. That is weak evidence, so it counts only for a named row."""
    counts = np.isfinite(others).sum(axis=0)
    means = np.nansum(others, axis=0) / np.maximum(counts, 1)
    close = np.abs(row - means) <= 0.02 * np.abs(means)
    return bool(2 * close.sum() > np.isfinite(row).sum())


def _step(column: Vector) -> tuple[float, float]:
    """The last decimal place that is written, and the largest step of which all values are multiples."""
    for places in range(7):
        scaled = column * 10.0**places
        if (np.abs(scaled - scaled.round()) < 1e-6).all() and np.abs(scaled).max() < 2.0**53:
            return 10.0**-places, np.gcd.reduce(scaled.round().astype(np.int64)) * 10.0**-places
    place = 1e-7 * float(np.abs(column).max())
    return place, place


def _evidence(values: Matrix, steps: Matrix) -> Vector:
    """For each row, the digits that speak for its being the sum of all rows above; −inf if none do."""
    place, step = steps.T

    def above(running: Matrix) -> Matrix:
        return np.vstack([np.zeros(values.shape[1]), running[:-1]])

    sizes, terms = np.abs(values), above((values != 0).cumsum(axis=0))
    error = np.abs(values - above(values.cumsum(axis=0)))
    largest = above(np.maximum.accumulate(sizes))
    # Beside one large term the others may vanish, and a repeated value is no sum.
    digits = np.log10(np.minimum(sizes, 2 * (above(sizes.cumsum(axis=0)) - largest)) / (2 * error + step))
    telling = (terms >= 2) & (values != 0)
    # The terms may have been rounded after they were added.
    close = telling & (error <= place * np.sqrt(terms + 1))
    # In a series that doubles, every term is close to the sum of those before it.
    doubling = above(close | (telling & (error <= 0.01 * sizes))) > 0
    match = close & ~doubling & (digits >= np.where(error < place / 2, 0.25, 1.5))
    # Columns that are multiples of each other match together, with the same digits, and count once.
    own = np.sort(np.where(match, digits, 0.0), axis=1)
    total = np.where(np.diff(own, axis=1, prepend=0.0) > 1e-9, own, 0.0).sum(axis=1)
    excess = np.where(match, sizes / largest, 1.0).max(axis=1)
    total += 2 * np.log10(excess) - _DIGITS_PER_MISMATCH * (telling & ~match).sum(axis=1)
    return np.where(match.any(axis=1), total, -np.inf)
