"""The numeric columns of a rank's rows, dates among them."""

import math
from collections.abc import Collection, Sequence
from itertools import chain

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.readers import dates
from dpdm_mpi.data.readers.base import Growing
from dpdm_mpi.data.readers.causes import Flaws
from dpdm_mpi.data.readers.cells import EMPTY_AMONG_NUMBERS, TRUTHS, Numbers, UnsureMark, clean
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import quoted

_SHRINK = 2.0**-64  # Keeps a sum of finite numbers finite, and changes no digit.
_SUMMED_AT_ONCE = 1 << 16  # Cells.


class NumberColumns:
    """All numeric columns together, so that a wide table costs no more a cell than a long one."""

    def __init__(
        self,
        flaws: Flaws,
        names: list[str],
        numbers: Numbers,
        dated: Collection[str],
        form: str | None,
        truths: Collection[str],
    ) -> None:
        """`dated` columns hold dates in the format `form`. In `truths`, true and false are 1 and 0."""
        self._flaws, self.names, self._numbers = flaws, names, numbers
        self._dated, self._form, self._truths = dated, form, truths
        self._values, self._rows = Growing(np.float64), 0

    def keep(self, lines: list[int], rows: list[Sequence[str]]) -> None:
        values = None if self._dated else self._numbers.many(list(chain.from_iterable(rows)))
        if values is None:
            values = np.empty((len(rows), len(self.names)))
            for k, cells in enumerate(zip(*rows, strict=True)):
                values[:, k] = self.column(self.names[k], lines, list(cells))
        self.extend(values.reshape(len(rows), len(self.names)))

    def column(self, name: str, lines: Sequence[int], cells: list[str]) -> Vector:
        """NaN for an empty cell. A bad one is recorded as a flaw."""
        values = np.full(len(cells), np.nan)
        filled = [at for at, cell in enumerate(cells) if cell not in EMPTY_AMONG_NUMBERS]
        if (
            name not in self._dated
            and (plain := self._numbers.many([cells[at] for at in filled])) is not None
        ):
            values[filled] = plain
            return values
        for at in filled:
            text = clean(cells[at])
            try:
                values[at] = self._one(name, text)
            except ValueError as error:
                values[at] = 0.0
                self.refuse(name, lines[at], error, text if name in self._dated else "")
        return values

    def refuse(self, name: str, line: int, error: ValueError, date: str = "") -> None:
        if isinstance(error, UnsureMark):
            fix = (("decimal", error.mark),) if error.mark else ()
            self._flaws.add("mark", "", line, f"in column {quoted(name)}, {error}", fix)
        else:
            self._flaws.add("cell", name, line, str(error), cell=date)

    def date(self, text: str) -> float:
        if (value := dates.seconds(text, self._form)) is None:
            form = (
                f"in the format {self._form}"
                if self._form
                else f"in ISO 8601; give its {spell('date_format')}"
            )
            raise ValueError(f"{quoted(text)} is not a date or a time {form}")
        return value

    def _one(self, name: str, text: str) -> float:
        if text in EMPTY_AMONG_NUMBERS:
            return math.nan
        if name in self._truths:
            text = TRUTHS.get(text.casefold(), text)
        try:
            value = self.date(text) if name in self._dated else self._numbers.one(text)
        except UnsureMark:
            raise
        except ValueError as error:
            raise ValueError(f"in column {quoted(name)}, {error}") from None
        if value is None:
            raise ValueError(self._flaws.mixed(name, f"numbers, but {quoted(text)} is not one"))
        if not math.isfinite(value):
            raise ValueError(f"in column {quoted(name)}, {quoted(text)} is not finite")
        return value

    def extend(self, rows: Matrix) -> None:
        self._values.extend(rows)
        self._rows += len(rows)

    def forget(self) -> None:
        self._values, self._rows = Growing(np.float64), 0

    def matrix(self) -> Matrix:
        """(rows, columns), with NaN for an empty cell."""
        return self._values.array().reshape(self._rows, len(self.names))

    def sums(self) -> list[tuple[int, list[float]]]:
        """For each column, the count of its values and terms that add up to their sum exactly."""
        columns, found = self.matrix().T, list[tuple[int, list[float]]]()
        step = _SUMMED_AT_ONCE // (self._rows + 1) + 1
        for first in range(0, len(columns), step):
            part = columns[first : first + step] * _SHRINK
            empty = np.isnan(part)
            part[empty] = 0.0
            found += zip((self._rows - empty.sum(axis=1)).tolist(), _exact_terms(part), strict=True)
        return found


def _exact_terms(rest: Matrix) -> list[list[float]]:
    """For each row of `rest`, a few terms with exactly the row's sum. This is Rump's error-free extraction.

    Adding a large power of two and taking it away leaves each value's leading bits, whose sum is exact.
    """
    terms = [np.zeros(len(rest))]
    while rest.any():
        exponents = np.frexp(np.abs(rest).max(axis=1, keepdims=True))[1]
        large = np.ldexp(1.0, exponents + rest.shape[1].bit_length() + 1)
        leading = (rest + large) - large
        rest -= leading
        terms.append(leading.sum(axis=1))
    return [[term for term in own if term] for own in np.transpose(terms).tolist()]


def mean(sums: Sequence[tuple[int, list[float]]]) -> float | None:
    """From each rank's `sums` of a column. Rounded once, so it has the same bits for any rank count."""
    count = sum(count for count, _ in sums)
    return math.fsum(term for _, terms in sums for term in terms) / count / _SHRINK if count else None
