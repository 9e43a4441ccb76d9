"""Which columns of a table have which role, and which of those hold text."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpdm_mpi.data.readers.base import Batch
from dpdm_mpi.data.readers.cells import EMPTY_AMONG_NUMBERS, Numbers, clean, marks_that_fit
from dpdm_mpi.data.readers.column_types import Types
from dpdm_mpi.data.roles import LABEL, ROLE_NAMES, ROLES, Role
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import FileError, listed, quoted

COLUMN_NUMBER = re.compile(r"-?[0-9]{1,9}")
# The names under which pandas and R save their row index, or read it back.
_ROW_NAMES = re.compile(r"|Unnamed: 0|\.\.\.1|__index_level_\d+__")
_IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?(id|uu?id)|id[ _.-].*|index|idx|row[ _.-]?(id|no|num|number)?)|.*[a-z]I[dD]"
)
_MIN_COUNTING_ROWS = 10  # A column that counts up over this many rows is taken for a row number.
_WITH_POINT = Numbers(".", stated=True)
_AMBIGUOUS_LINE = re.compile(r"^\s*[+-]?[1-9]\d{0,2}\.\d{3}\s*$", re.M)  # A number with either decimal mark.


class Header:
    """A table's column names, and the look-up of what the user calls them."""

    def __init__(self, path: str, names: list[str], line: int) -> None:
        """`line` is the header's line, or −1 in Parquet. With 0 there is none, and columns are numbered."""
        self.path, self.line = path, line
        self.types: Types = {}  # What the file declares.
        self.index: set[int] = set()  # The columns that the file declares to be a data frame's index.
        self.unnamed = {k for k, name in enumerate(names) if self.line and _ROW_NAMES.fullmatch(name)}
        self.rename([name if self.line and name else f"column {k + 1}" for k, name in enumerate(names)])

    def rename(self, names: list[str]) -> None:
        self.names = names
        self._places: dict[str, list[int]] = {}
        for k, name in enumerate(self.names):
            self._places.setdefault(name, []).append(k)

    def fault(self, cause: str) -> FileError:
        return FileError(self.path, max(self.line, 0), cause)

    def _named(self, text: str) -> list[int]:
        folded = text.casefold()
        return self._places.get(text) or [k for k, name in enumerate(self.names) if name.casefold() == folded]

    def has(self, name: str) -> bool:
        return bool(self._named(name))

    def find(self, text: str, source: str, numbered: bool = True) -> int:
        """A name wins over a column number, which counts from 1, or from −1 at the end."""
        text, count = clean(text), len(self.names)
        places = self._named(text)
        if len(places) > 1:
            raise self.fault(f"{len(places)} columns are named {quoted(text)}; rename them")
        if places:
            return places[0]
        if numbered and COLUMN_NUMBER.fullmatch(text):
            if 1 <= abs(int(text)) <= count:
                return int(text) - 1 if int(text) > 0 else count + int(text)
            cause = f"{source} names column {text}, but they count from 1 to {count}"
            fix = f"if the header holds numbers, point to it with {spell('header_line')}"
            raise self.fault(f"{cause}; {fix}")
        close = difflib.get_close_matches(text, self.names, 1)
        hint = f"did you mean {quoted(close[0])}?" if close else f"the columns are {listed(self.names, 25)}"
        raise self.fault(f"no column {quoted(text)}, which {source} names; {hint}")

    def find_all(self, lists: Iterable[str], source: str) -> list[int]:
        """Each item is one name, which may hold commas, or else several between commas."""
        texts = (text for item in lists for text in self._split(item))
        return list(dict.fromkeys(self.find(text, source) for text in texts))

    def _split(self, item: str) -> Iterator[str]:
        """Split an item at its commas, except those inside a column's name."""
        parts, longest = item.split(","), 1 + max(name.count(",") for name in self.names)
        if self._named(clean(item)):
            parts = [item]
        while parts:
            runs = range(min(len(parts), longest), 1, -1)
            count = next((count for count in runs if self._named(clean(",".join(parts[:count])))), 1)
            yield ",".join(parts[:count])
            del parts[:count]

    def joined(self, names: list[str]) -> str:
        """An item for `find_all` that means these columns."""
        if list(self._split(text := ",".join(names))) == names:
            return text
        return ",".join(str(self.find(name, "the header") + 1) for name in names)


@dataclass(frozen=True)
class Choice:
    """The columns in use, as positions in a row."""

    roles: dict[Role, int]
    features: list[int]
    categorical: set[int]  # Named as text by the user: there, 'NA' and '12' are categories like any other.
    dates: set[int]
    notes: list[str]

    @property
    def label(self) -> int | None:
        """Only a file to predict on may lack the label."""
        return self.roles.get(LABEL)

    def label_name(self, header: Header) -> str:
        return "" if self.label is None else header.names[self.label]


def choose(header: Header, spec: DataSpec) -> Choice:
    """The columns of a training file, as the settings name them."""
    path, names = header.path, header.names
    if spec.label is None:
        fix = f"name the target with {spell('label', 'COLUMN')}"
        raise FileError(path, 0, f"{fix}; the columns are {listed(names, 25)}")
    taken: dict[int, Role] = {}
    for role in ROLES:
        if (name := getattr(spec, role.name)) is not None:
            k = header.find(name, spell(role.name))
            if taken.setdefault(k, role) is not role:
                raise _named_twice(header, k, taken[k].name, role.name)
    roles = {role: k for k, role in taken.items()}
    wanted = header.find_all(spec.columns, spell("columns"))
    dropped = {*taken, *header.find_all(spec.drop_columns, spell("drop_columns"))}
    features = [k for k in sorted(wanted) or range(len(names)) if k not in dropped]
    literal = set(header.find_all(spec.categorical, spell("categorical")))
    dated = set(header.find_all(spec.dates, spell("dates")))
    notes = []
    if not wanted:
        if index := [k for k in features if k in header.index - literal - dated]:
            fix = f"{spell('columns')} can name it as a feature"
            notes.append(f"left out the stored index, {listed([names[k] for k in index])}; {fix}")
            features = [k for k in features if k not in index]
        if unnamed := [str(k + 1) for k in features if k in header.unnamed]:
            notes.append(f"left out for having no name in the header: column {', '.join(unnamed)}")
        features = [k for k in features if k not in header.unnamed]
    if not features:
        raise header.fault("no column is left to be a feature")
    for k in (roles[LABEL], *features):
        header.find(names[k], "the header")  # Coefficients and test files go by name, so it must be unique.
    if both := sorted(literal & dated):
        raise _named_twice(header, both[0], "categorical", "dates")
    return Choice(roles, features, literal, dated, notes)


def _named_twice(header: Header, k: int, first: str, second: str) -> FileError:
    return header.fault(f"{quoted(header.names[k])} is named in both {spell(first)} and {spell(second)}")


def identifiers(names: Iterable[str], surveys: list["Survey"]) -> list[str]:
    """The columns that look like identifiers, by their names or because they count up."""
    counting = set.intersection(*(survey.counting for survey in surveys))
    return [name for name in names if name in counting or _IDENTIFIER.fullmatch(name)]


def header_keyword(like: Schema) -> str:
    """A column name that the header of another file in this schema must hold, by which it is found."""
    return like.columns[0].name if like.predicting else like.details["label"]


def choose_like(header: Header, like: Schema, purpose: str) -> Choice:
    """The training file's columns, wherever this file has them."""
    names, details = [column.name for column in like.columns], like.details
    if not header.line and len(header.names) != details["cells"]:
        kept = [f"column {k + 1}" for k in range(details["cells"])]
        kept = [name for name in kept if name not in map(details.get, ROLE_NAMES)]
        if not like.predicting or len(header.names) != len(kept):
            cause = f"{len(header.names)} columns, but the training file has {details['cells']}"
            raise FileError(header.path, 0, cause)
        header.rename(kept)

    def find(name: str) -> int:
        return header.find(name, "the training file", numbered=False)

    named = {role: details[role.name] for role in ROLES if details.get(role.name)}
    roles = {
        role: find(name) for role, name in named.items() if purpose in role.needed_in or header.has(name)
    }
    features = [*map(find, names)]
    used = {*roles.values(), *features, *header.unnamed, *header.index}
    extra = [name for k, name in enumerate(header.names) if k not in used]
    literal = {k for k, column in zip(features, like.columns, strict=True) if column.literal}
    notes = [f"columns not used in training: {listed(extra)}"] if extra else []
    if LABEL in roles and details.get("label_is_text"):
        literal.add(roles[LABEL])
    dated = {find(name) for name in details.get("dates", ()) if header.has(name)}
    return Choice(roles, features, literal, dated, notes)


class Survey(NamedTuple):
    """What the first rows of one rank's file hold."""

    path: str
    label: str
    numeric_lead: dict[str, int]  # For each feature column, in order: cells of numbers minus cells of text.
    marks: Counter[str]  # Cells that are numbers under one decimal mark only.
    empty: set[str]  # Feature columns with no value in the whole file.
    counting: set[str]  # Columns that go up by one from row to row.
    types: Types  # What the file declares for the columns in use.
    categorical: set[str]  # The columns that the user, or the file, marks as categories.
    dates: set[str]  # The columns that the user names as dates.


def survey(header: Header, choice: Choice, batches: Iterable[Batch]) -> Survey:
    """Look at the first batch, and further only for the columns that are empty so far."""
    numeric_lead, marks = dict.fromkeys(choice.features, 0), Counter[str]()
    waiting, counting = {*choice.roles.values(), *choice.features}, set()
    for number, batch in enumerate(batches):
        for k in sorted(waiting):
            cells = [row[k] for row in batch.rows]
            if k in choice.categorical or k in choice.dates:
                empty = {""} if k in choice.categorical else EMPTY_AMONG_NUMBERS
                waiting -= set() if empty.issuperset(map(clean, cells)) else {k}
                continue
            values = _WITH_POINT.many(cells)
            if values is not None and not _AMBIGUOUS_LINE.search("\n".join(cells)):
                if not number and len(values) >= _MIN_COUNTING_ROWS and (np.diff(values) == 1).all():
                    counting.add(header.names[k])
                # This is what the loop below would find, many times sooner.
                numeric_lead[k] = numeric_lead.get(k, 0) + len(cells)
                marks["."] += "".join(cells).count(".")
                waiting.discard(k)
                continue
            for cell, count in Counter(cells).items():
                if (text := clean(cell)) not in EMPTY_AMONG_NUMBERS:
                    fitting = marks_that_fit(text)
                    numeric_lead[k] = numeric_lead.get(k, 0) + (count if fitting else -count)
                    marks[fitting] += count
                    waiting.discard(k)
        if not waiting:
            break
    named = {header.names[k]: numeric_lead[k] for k in choice.features}
    shown, blank = Counter({mark: marks[mark] for mark in ".,"}), {header.names[k] for k in waiting}
    used = [header.names[k] for k in (*choice.roles.values(), *choice.features)]
    types = {name: header.types[name] for name in used if name in header.types}
    categorical = {header.names[k] for k in choice.categorical}
    dates = {header.names[k] for k in choice.dates}
    return Survey(
        header.path, choice.label_name(header), named, shown, blank, counting, types, categorical, dates
    )
