"""What a cell of a table holds: nothing, a number in some country's spelling, or text."""

import re
import unicodedata

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import plain_number, quoted

# What R, pandas, databases and spreadsheets write for an empty cell.
EMPTY = frozenset(
    {"", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"}
    | {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
)
# In a text column these are ordinary categories, as '?' is in the UCI Mushroom data.
EMPTY_AMONG_NUMBERS = EMPTY | {"?", "-", "–", "—", "--", ".", "na", "None", "none"}
TRUTHS = {"true": "1", "false": "0"}  # In lower case, since programs differ in how they write them.

MARK_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+−-]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?", re.A)
    for mark, other in _OTHER.items()
}
# Such as 1,234, whose mark may separate decimals or thousands.
AMBIGUOUS_NUMBER = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}", re.A)


def clean(cell: str) -> str:
    """Text without the differences that nobody sees: spacing, and how accents are composed."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.replace("\u200b", ""))
    return " ".join(cell.split())


def _value(text: str, mark: str) -> float | None:
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    return None if _OTHER[mark] in text else plain_number(text.replace(mark, "."))


def marks_that_fit(text: str) -> str:
    """The decimal marks under which this is a number: both for '12' and for '1,234', none for text."""
    return "".join(mark for mark in ".," if _value(text, mark) is not None)


class UnsureMark(ValueError):
    """A number that cannot be read until the user names the decimal mark. `mark` is the likely one."""

    def __init__(self, cause: str, mark: str | None) -> None:
        super().__init__(cause)
        self.mark = mark


class Numbers:
    """Reads numbers with one decimal mark or, while the file has not shown which, whole numbers only."""

    def __init__(self, mark: str | None, stated: bool, shown: bool = False) -> None:
        self.mark, self._shown = mark, mark if shown else None
        self._stated = stated  # '1,234' is read as 1234 only if the user named the mark.
        self._plain = b"0123456789eE+- \t\n" + (mark or "").encode()

    def one(self, text: str) -> float | None:
        """A cleaned cell's value, or None for text. ValueError for a number that might be misread."""
        fitting = marks_that_fit(text)
        if not fitting:
            return None
        written = "." in text or "," in text
        if (
            AMBIGUOUS_NUMBER.fullmatch(text)
            and not self._stated
            and (self.mark is None or self.mark not in text)
        ):
            fix = f"name the decimal mark with {spell('decimal', '.')} or {spell('decimal', ',')}"
            raise UnsureMark(f"{quoted(text)} may have decimals or thousands; {fix}", self._shown)
        if self.mark is None and written:
            fix = f"confirm with {spell('decimal', fitting)}"
            raise UnsureMark(f"{quoted(text)} follows whole numbers only; {fix}", fitting[0])
        if self.mark is not None and self.mark not in fitting:
            raise ValueError(
                f"{quoted(text)} needs a decimal {MARK_NAMES[fitting]}, but the file is being read with a "
                f"decimal {MARK_NAMES[self.mark]}; correct the cell, or use {spell('decimal', fitting)}"
            )
        return _value(text, self.mark or ".")

    def many(self, cells: list[str]) -> Vector | None:
        """All cells at once, or None unless each is a plain finite number."""
        text = "\n".join(cells).encode()
        if text.translate(None, self._plain):
            return None
        parts = text.replace(b",", b".").split(b"\n")
        try:
            values = np.fromiter(map(float, parts), np.float64)
        except ValueError:
            return None
        return values if len(values) == len(cells) and np.isfinite(values).all() else None
