"""From the cells of the label and the other roles, as written, to a number for each of a rank's rows."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.data.readers.base import Batch, Growing, Reader, parse_each, run_all
from dpdm_mpi.data.roles import LABEL, MAX_CLASSES, ROLES, WEIGHT, Role, Target
from dpdm_mpi.data.schema import Class, LabelMap
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.textio import listed, plain_number, quoted

# The most classes that a rank reports to the others, unless the loss takes several. The limit is needed
# because amounts that are mistaken for classes have as many values as there are rows.
LISTED = 20

# How classes become targets: as −1 and +1, or as their positions among several.
Mapping = LabelMap | tuple[Class, ...]


class Seen(NamedTuple):
    """Where a label first occurs."""

    line: int
    path: str
    label: Class


class LabelsSeen(NamedTuple):
    """The labels among one rank's rows."""

    lowest: list[Seen]  # Where each of the lowest classes first occurs.
    first_of_kind: list[Seen]  # The first number and the first text, where there are any.
    named: list[Class]  # The classes that `positive` names, in any letter case.
    rows: dict[Class, int]  # The number of rows of each class in the first two lists.
    lost: list[Class]  # The classes of rows that were dropped for an empty cell.
    # The weight of each class or, where `positive` is given, of each side. For numbers, Σw and Σw·y.
    totals: dict[Class, float]


class RoleColumns:
    """Parses and stores the columns of a rank's rows that are not features.

    A table's reader collects bad cells and goes on. With `strict`, the first one is raised in any case.
    """

    def __init__(self, reader: Reader, target: Target, strict: bool = False) -> None:
        self._reader, self._target, self._strict = reader, target, strict
        self._stored = {role: Growing(np.float64) for role in reader.roles}  # Classes as positions in _seen.
        self._seen: list[Seen] = []
        self._positions: dict[str, int] = {}  # In _seen, by the label as written.
        self._counts = Counter[str]()  # Rows encoded, by the label as written.

    def keep(self, batch: Batch) -> None:
        def store(role: Role) -> None:
            self._stored[role].extend(self._encode(batch, role))

        run_all(partial(store, role) for role in self._stored)

    def columns(self, mapping: Mapping | None) -> dict[Role, Vector]:
        """The columns of the rows kept."""
        return {role: stored.array() for role, stored in self._stored.items()} | {
            LABEL: self.targets(mapping)
        }

    def targets(self, mapping: Mapping | None) -> Vector:
        """The targets of the rows kept."""
        stored = self._stored[LABEL].array()
        if mapping is None:
            return stored
        return np.array([_target(seen.label, mapping) for seen in self._seen], float)[stored.astype(np.intp)]

    def for_prediction(self, batch: Batch, mapping: Mapping | None) -> dict[Role, Vector]:
        """A column for every role, without keeping the batch. An empty or unusable cell becomes NaN."""

        def parse(role: Role, text: str) -> float:
            return self._value(role, text, mapping) if text else math.nan

        columns = {role: np.full(len(batch), role.default) for role in ROLES}
        for role in self._reader.roles:
            columns[role] = parse_each(self._reader.cells(batch, role), partial(parse, role))[0]
        return columns

    def _encode(self, batch: Batch, role: Role) -> Vector:
        """The values to store. A bad cell is reported to the reader, which will refuse the file."""
        texts = self._reader.cells(batch, role)
        if role is LABEL and self._target.classify:
            self._counts.update(texts)
            first_lines = dict(zip(reversed(texts), reversed(batch.lines), strict=True))
            values, errors = parse_each(texts, lambda text: self._position(text, first_lines[text]))
        else:
            values, errors = parse_each(texts, partial(self._value, role))
        for row in np.flatnonzero(np.isnan(values)):
            line, error = batch.lines[row], errors[texts[row]]
            if self._strict:
                raise self._reader.fault(line, str(error))
            self._reader.bad_cell(line, error)
        return np.nan_to_num(values)

    def _position(self, text: str, line: int) -> int:
        """Where a class, as written, is in _seen. A new one is added."""
        if text not in self._positions:
            self._seen.append(Seen(line, self._reader.path, self._label(text)))
            self._positions[text] = len(self._seen) - 1
        return self._positions[text]

    def _value(self, role: Role, text: str, mapping: Mapping | None = None) -> float:
        if role is LABEL:
            return _target(self._label(text), mapping) if mapping else float(self._label(text))
        value = self._reader.amount(text)
        if value is None or not math.isfinite(value) or not role.domain.allows(value):
            raise ValueError(f"{role.domain.rule}, not {quoted(text)}")
        return value

    def _label(self, text: str) -> Class:
        """Numbers are compared by value, so that 1, +1 and 1.0 are one class."""
        domain, like = self._target.domain, self._reader.like
        value = None if self._target.classify and self._reader.text_labels else self._reader.number(text)
        if value is not None and not math.isfinite(value):
            raise ValueError(f"the label {quoted(text)} is not finite")
        if value is None and not self._target.classify:
            raise ValueError(f"regression needs a number as its target, not {quoted(text)}")
        if value is not None and not domain.allows(value):
            raise ValueError(f"{domain.rule}, not {quoted(text)}")
        label = self._reader.category(text) if value is None else value + 0.0  # Adding 0 turns −0 into 0.
        if like and not like.admits(label):
            known = listed(like.class_names)
            raise ValueError(f"the label {quoted(text)} is not one of the training file's, {known}")
        return label

    def summary(self) -> LabelsSeen:
        """What the other ranks must know of the labels kept, to agree on the classes."""
        first: dict[Class, Seen] = {}
        kinds: dict[type, Seen] = {}
        for seen in self._seen:
            first.setdefault(seen.label, seen)
            kinds.setdefault(type(seen.label), seen)
        wanted = fold(positive_class(self._reader))
        most = MAX_CLASSES if self._target.several else LISTED
        lowest = heapq.nsmallest(most + 1, first.values(), key=lambda seen: order(seen.label))
        named, rows, lost = [label for label in first if fold(label) == wanted], Counter[Class](), []
        for text, k in self._positions.items():
            rows[self._seen[k].label] += self._counts[text]
        for text in self._reader.lost_labels() if self._target.classify else ():
            with suppress(ValueError):
                lost.append(self._label(text))
        reported = {seen.label: rows[seen.label] for seen in (*lowest, *kinds.values())}
        return LabelsSeen(lowest, list(kinds.values()), named, reported, lost, self._totals(reported))

    def _totals(self, reported: Collection[Class]) -> dict[Class, float]:
        stored, positive = self._stored[LABEL].array(), positive_class(self._reader)
        weights = self._stored[WEIGHT].array() if WEIGHT in self._stored else np.ones(len(stored))
        if not self._target.classify:
            with np.errstate(all="ignore"):
                return {0: weights.sum(), 1: weights.dot(stored)}
        totals: dict[Class, float] = defaultdict(float)
        for seen, weight in zip(self._seen, np.bincount(stored.astype(np.intp), weights), strict=False):
            if positive is not None or seen.label in reported:
                totals[seen.label if positive is None else seen.label == positive] += weight
        return totals


def _target(label: Class, mapping: Mapping) -> float:
    return 2.0 * (label == mapping.positive) - 1 if isinstance(mapping, LabelMap) else mapping.index(label)


def summed_totals(spec: DataSpec, mapping: Mapping | None, summaries: list[LabelsSeen]) -> Vector:
    """`Shard.totals`, from every rank's summary."""
    if isinstance(mapping, LabelMap):
        mapping = (*mapping.negative[:1], mapping.positive) if spec.positive is None else None
    return np.array([sum(own.totals.get(key, 0.0) for own in summaries) for key in mapping or (0, 1)])


def positive_class(reader: Reader) -> Class | None:
    """The class that the user named as `positive`, read as the file's labels are."""
    if reader.spec.positive is None:
        return None
    text = reader.spec.positive.strip()
    try:
        value = None if reader.text_labels else reader.number(text)
    except ValueError:  # Such as a decimal point here, for a file that has decimal commas.
        value = plain_number(text)
    return reader.category(text) if value is None else value + 0.0


def fold(label: Class | None) -> Class | None:
    """The label without regard to letter case."""
    return label.casefold() if isinstance(label, str) else label


def order(label: Class) -> tuple[float, str, str]:
    """A sort key: numbers first, also those stored as text, and then words in alphabetical order."""
    if not isinstance(label, str):
        return label, "", ""
    value = plain_number(label)
    return value if value is not None and math.isfinite(value) else math.inf, label.casefold(), label
