"""Everything that keeps a table from being read, in one message that ends with the settings that fix it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.textio import FileError, listed, located, quoted

MAX_SKIPPED_LINES = 10  # Up to this many bad lines of one kind, the advice is to skip them one by one.
_MAX_CAUSES_SHOWN = 30
_MAX_CELLS_KEPT = 400  # Bad dates that are kept, to find a format that fits them all.
_LIST_SETTINGS = ("dates", "categorical", "drop_columns", "skip_lines")

Fix = tuple[tuple[str, str], ...]  # Settings and their values.


class Cause(NamedTuple):
    """One reason for refusing a file, and how to get past it."""

    path: str
    line: int  # 0 for the file as a whole.
    text: str
    fix: Fix = ()
    skip: tuple[int, ...] = ()  # The lines to leave out, if that is the fix.


@dataclass
class Flaw:
    """Bad rows or cells of one kind in one file."""

    text: str  # The message for the first of them.
    fix: Fix
    lines: list[int] = field(
        default_factory=list
    )  # The first MAX_SKIPPED_LINES, and one more if there are more.
    cells: set[str] = field(default_factory=set)  # Some of the bad texts.


class Flaws:
    """Collects faults over any number of passes, so that reading can go on and find the others."""

    def __init__(self, path: str, fixed_columns: bool) -> None:
        """With `fixed_columns`, the user cannot choose or retype columns, so no advice suggests it."""
        self._path, self._fixed_columns = path, fixed_columns
        self.found: dict[tuple[str, str, str], Flaw] = {}  # By path, kind and column.

    def add(self, kind: str, column: str, line: int, text: str, fix: Fix = (), cell: str = "") -> None:
        flaw = self.found.setdefault((self._path, kind, column), Flaw(text, fix))
        if len(flaw.lines) <= MAX_SKIPPED_LINES and line not in flaw.lines:
            flaw.lines.append(line)
        if cell and len(flaw.cells) < _MAX_CELLS_KEPT:
            flaw.cells.add(cell)

    def mixed(self, name: str, what: str) -> str:
        """The message for text in a column of numbers, or for a number in a column of text."""
        others = f", or name the column in {spell('categorical')} or {spell('drop_columns')}"
        return f"column {quoted(name)} holds {what}; correct the cell{'' if self._fixed_columns else others}"


def merged(ranks: Iterable[dict[tuple[str, str, str], Flaw]]) -> dict[tuple[str, str, str], Flaw]:
    """All ranks' flaws, as a single rank would have found them."""
    found: dict[tuple[str, str, str], Flaw] = {}
    for key, flaw in sorted((item for own in ranks for item in own.items()), key=lambda item: item[1].lines):
        first = found.setdefault(key, Flaw(flaw.text, flaw.fix))
        first.lines = sorted({*first.lines, *flaw.lines})[: MAX_SKIPPED_LINES + 1]
        first.cells |= flaw.cells
    return found


def refusal(causes: list[Cause], unit: str, advice: str) -> InputError:
    """The error that lists all the causes. `advice` is the text that `settings` makes of their fixes."""
    causes = sorted(causes, key=lambda cause: (not cause.line, cause.line, cause.path))
    texts = [located(cause.path, cause.line, cause.text, unit) for cause in causes]
    if len(texts) > _MAX_CAUSES_SHOWN:
        texts[_MAX_CAUSES_SHOWN:] = [f"and {len(texts) - _MAX_CAUSES_SHOWN} more"]
    if lost := [*dict.fromkeys(name for cause in causes for key, name in cause.fix if key == "drop_columns")]:
        texts.append(
            f"The advice below leaves out {listed(lost)}, so follow it only if the fit can do without."
        )
    if advice:
        mended = all(cause.fix or cause.skip for cause in causes)
        texts.append(f"To read {'it without editing it' if mended else 'past the rest'}, add: {advice}")
    if len(causes) == 1:
        return InputError("\n".join(texts))
    return InputError("\n  ".join([f"{len(causes)} things keep the table from being read:", *texts]))


def settings(fixes: Iterable[tuple[str, str]], joined: Callable[[str, list[str]], str]) -> str:
    """The fixes as they would be typed, with each setting once. `joined` writes a setting's list."""
    values: dict[str, list[str]] = {}
    for name, value in dict.fromkeys(fixes):
        values.setdefault(name, []).append(value)
    texts = {name: joined(name, own) if name in _LIST_SETTINGS else own[0] for name, own in values.items()}
    if not spell("name").startswith("-"):
        return ", ".join(f"{name}={text!r}" for name, text in texts.items())
    # A value that starts with a dash would be taken for a flag, unless it is joined to its own.
    return " ".join(spell(name, text).replace(" ", " ="[text[:1] == "-"], 1) for name, text in texts.items())


class Refused(FileError):
    """A fault that can take its place among a table's causes."""

    def __init__(self, cause: Cause, unit: str = "line") -> None:
        super().__init__(cause.path, cause.line, cause.text, unit)
        self.cause = cause
