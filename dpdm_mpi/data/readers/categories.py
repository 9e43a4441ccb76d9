"""Text columns: which texts are one category, and which columns hold no categories at all."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.data.readers import dates
from dpdm_mpi.data.readers.base import Growing
from dpdm_mpi.data.readers.causes import Fix, Flaws
from dpdm_mpi.data.readers.cells import (
    AMBIGUOUS_NUMBER,
    EMPTY_AMONG_NUMBERS,
    TRUTHS,
    clean,
    marks_that_fit,
)
from dpdm_mpi.data.schema import Column, look_alike
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import counted, listed, quoted

MAX_CATEGORIES = 100_000
_MAX_INFERRED_CATEGORIES = 1000  # For a column that is not named in `categorical`.
# An amount with a unit or a currency, a date or a time.
_QUANTITY = re.compile(
    r"\W*(?:[A-Z]{3} |R\$ ?|(?:Jan|Feb|Ma[ry]|Apr|Ju[nl]|Aug|Sep|Oct|Nov|Dec)[a-z]*\W+)?\d"
)
_CODE = re.compile(r"[+-]?\d+(?:[.,]\d*(?:e[+-]?\d{1,3})?)?", re.A | re.I)
_WHOLE = re.compile(r"([+-]?\d+)[.,]0*", re.A)


def whole(text: str) -> str:
    """'1' for '1.0', as pandas writes the codes of a column that has an empty cell."""
    found = _WHOLE.fullmatch(text)
    return found[1] if found and not AMBIGUOUS_NUMBER.fullmatch(text) else text


def _value(text: str) -> Decimal | str:
    text = TRUTHS.get(text.casefold(), text)
    number = _CODE.fullmatch(text) and not AMBIGUOUS_NUMBER.fullmatch(text)
    return Decimal(text.replace(",", ".")) if number else text


def _grouped(texts: Iterable[str], key: Callable[[str], object]) -> dict[object, list[str]]:
    groups: dict[object, list[str]] = {}
    for text in texts:
        groups.setdefault(key(text), []).append(text)
    return groups


def are_too_many(counts: Counter[str]) -> bool:
    """Whether the texts are too varied to be taken for categories, unless the user says that they are."""
    return len(counts) > min(_MAX_INFERRED_CATEGORIES, max(20, 0.9 * counts.total()))


def _are_quantities(texts: list[str]) -> bool:
    return sum(_QUANTITY.match(text) is not None for text in texts) > 0.8 * len(texts)


class TextColumn:
    """Numbers each text as it first occurs. The ranks agree on the categories' order afterwards."""

    def __init__(self, flaws: Flaws, name: str, literal: bool, typed: bool, empty: Collection[str]) -> None:
        """`literal` is as in `Column`. A `typed` column is declared as text, so its spelling counts."""
        self._flaws, self.name, self.empty = flaws, name, empty
        self._literal, self._typed = literal, typed
        self._codes = Growing(np.int32)
        self._code_of: dict[str, int] = {}  # By the cell as written.
        self._texts: list[str] = []  # By code: cleaned, and "" for an empty cell.

    def keep(self, lines: list[int], cells: list[str]) -> None:
        numbers = {}
        for cell in dict.fromkeys(cells):
            if cell not in self._code_of:
                text = "" if (text := clean(cell)) in self.empty else text
                if not (self._literal or self._typed) and marks_that_fit(text):
                    numbers[cell] = text
                self._code_of[cell] = len(self._texts)
                self._texts.append(text)
        for line, cell in zip(lines, cells, strict=True) if numbers else ():
            if cell in numbers:
                cause = self._flaws.mixed(self.name, f"text, but {quoted(numbers[cell])} is a number")
                self._flaws.add("number", self.name, line, cause, (("categorical", self.name),))
        self._codes.extend(list(map(self._code_of.__getitem__, cells)))

    def forget(self) -> None:
        self._codes = Growing(np.int32)

    def counts(self) -> Counter[str]:
        """Rows in each category, cut off once there are certainly too many categories."""
        counts = Counter[str]()
        for text, count in zip(
            self._texts, np.bincount(self._codes.array(), None, len(self._texts)).tolist(), strict=True
        ):
            if text and len(counts) <= MAX_CATEGORIES:
                counts[text] += count
        return counts

    def places(self, column: Column, texts: list[str]) -> list[int]:
        """Each text's position among the categories, or −1. Unless typed, a code '1.0' also matches '1'."""
        known = {text: k for k, text in enumerate(column.categories or ())}
        alike = [] if self._typed else [(key, _grouped(known, key)) for key in (whole, _value)]

        def place(text: str) -> int:
            groups = (found.get(key(text), []) for key, found in alike)
            return next((known[group[0]] for group in groups if len(group) == 1), -1)

        return [known[text] if text in known else place(text) for text in texts]

    def positions(self, column: Column) -> NDArray[np.int32]:
        """Each row's place among the column's categories, or −1."""
        by_code = self.places(column, [text or str(column.fill) for text in self._texts])
        return np.array(by_code, np.int32)[self._codes.array()]

    def unfit(self, counts: Counter[str], spec: DataSpec, form: str | None) -> tuple[str, Fix] | None:
        """Why these texts should not be one-hot encoded, and the fix; or None. `form` is the date format."""
        texts, name, drop = sorted(counts), quoted(self.name), (("drop_columns", self.name),)
        fixes = f"leave it out with {spell('drop_columns')}, or one-hot encode it with {spell('categorical')}"
        too_many = are_too_many(counts)
        if not self._literal and (too_many or not self._typed) and _are_quantities(texts):
            shown, filled = listed(texts, 2), [text for text in texts if text not in EMPTY_AMONG_NUMBERS]
            forms = dates.forms_that_fit(filled, form)
            if not forms:
                cause = f"column {name} holds dates, amounts or the like ({shown})"
                cause += ", stored as text" if self._typed else ""
                numbers = any(map(marks_that_fit, filled))  # To drop them would lose a good feature.
                return f"{cause}; write them as plain numbers, {fixes}", () if numbers else drop
            cause = (
                f"column {name} holds dates or times ({shown}); read them as seconds with {spell('dates')}"
            )
            if len(forms) > 1:
                either = " or ".join(spell("date_format", form) for form in forms)
                return f"{cause} and, as day and month cannot be told apart, {either}; or {fixes}", drop
            fix = [("dates", self.name), *(("date_format", form) for form in forms if form)]
            empty = counts.total() - sum(counts[text] for text in filled)
            fix += [("missing", "drop")] * (spec.missing == "refuse" and 0 < 2 * empty <= counts.total())
            return f"{cause}, {fixes}", tuple(fix)
        if len(texts) > MAX_CATEGORIES:
            return f"column {name} has more than the limit of {MAX_CATEGORIES:,} categories", drop
        if not self._literal and too_many:
            cause = f"column {name} has {counted(len(texts), 'different text')}, like an identifier"
            return f"{cause}; {fixes}", drop
        return None

    def decide(self, files: dict[str, Counter[str]]) -> tuple[Column, list[str]]:
        """The encoding that the counts in each file call for, and notes on it."""
        name, found, counts, merged = quoted(self.name), summed(files.values()), Counter[str](), []
        for same in _grouped(found, str if self._typed else _value).values():
            # A file that has both '01' and '1', or '1.1' and '1.10', means them to differ.
            apart = len(same) > 1 and any(
                len({whole(t) for t in same if t in own}) > 1 for own in files.values()
            )
            for group in _grouped(same, whole).values() if apart else [same]:
                counts[min(group, key=lambda text: (len(text), text))] = sum(found[text] for text in group)
                merged += [" = ".join(sorted(group))] * (len(group) > 1)
        texts = sorted(counts)
        notes = [f"in {name}, equal values are one category: {listed(sorted(merged), 4)}"] if merged else []
        if alike := look_alike(texts):
            notes.append(
                f"each character and its letter case counts, so in {name} these stay apart: {listed(alike)}"
            )
        filled = [text for text in texts if text not in EMPTY_AMONG_NUMBERS]
        if self._typed and not self._literal and _are_quantities(filled):
            notes.append(f"{name} is stored as text, so its values are categories: {listed(texts, 3)}")
        if not self._typed and 0 < len(marked := [text for text in texts if text.startswith("#")]) < len(
            texts
        ):
            notes.append(f"in {name}, {listed(marked)} is read as a category and not as a comment")
        several = {path: set(map(_value, own)) for path, own in files.items() if len(own) > 1}
        holders = Counter(value for values in several.values() for value in values)
        lone = [path for path, values in several.items() if all(holders[value] == 1 for value in values)]
        if lone and len(several) > 1:
            own = listed(sorted(files[lone[-1]]), 4)
            notes.append(
                f"in {name}, no other file has any category of {lone[-1]} ({own}); are they spelled alike?"
            )
        commonest = max(texts, key=counts.__getitem__, default=None)
        return Column(self.name, tuple(texts), commonest, self._literal), notes


def summed(parts: Iterable[Counter[str]]) -> Counter[str]:
    total = Counter[str]()
    for part in parts:
        total.update(part)
    return total
