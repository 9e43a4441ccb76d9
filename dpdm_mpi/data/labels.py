"""From a rank's labels as written to its targets and weights."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.data.readers.base import Batch, Growing, Indices, Reader, run_all
from dpdm_mpi.data.schema import MAX_CLASSES, Class, LabelMap, class_name
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.textio import listed, plain_number, quoted

LISTED = 20  # Classes that a rank tells the others about. A regression target has as many as rows.


class Target(NamedTuple):
    """What the labels must be."""

    classify: bool
    several: bool = False  # Each class is a target of its own, and not one of two sides.
    counts: bool = False


# How classes become targets: as −1 and +1, or as their places among several.
Mapping = LabelMap | tuple[Class, ...]


class Seen(NamedTuple):
    line: int
    path: str
    label: Class


class LabelsSeen(NamedTuple):
    """The labels among one rank's rows."""

    lowest: list[Seen]  # Where each of the lowest classes first occurs.
    first_of_kind: list[Seen]  # The first number and the first text, where there are any.
    named: list[Class]  # The classes that `positive` names, in any letter case.
    rows: dict[Class, int]  # Of each class above.
    lost: list[Class]  # Of rows that were dropped.
    totals: dict[Class, float]  # The weight by class, or by side where `positive` is given; else Σw and Σw·y.


class Labels:
    """Collects the labels and weights of a rank's rows. If `strict`, a bad label is always raised."""

    def __init__(self, reader: Reader, target: Target, strict: bool = False) -> None:
        self._reader, self._target, self.classify, self._strict = reader, target, target.classify, strict
        self._known = reader.like.labels if reader.like else None
        self._stored = Growing(np.float64)  # Values; or, for classes, positions in _seen.
        self._weights = Growing(np.float64)
        self._positions: dict[str, int] = {}
        self._seen: list[Seen] = []
        self._counts = Counter[str]()  # Rows encoded, by the label as written.

    def keep(self, batch: Batch) -> None:
        run_all([lambda: self._stored.extend(self._encode(batch)), lambda: self._keep_weights(batch)])

    def _keep_weights(self, batch: Batch) -> None:
        if not self._reader.weighted:
            return
        texts, table = self._reader.weights(batch), dict[str, float]()
        for line, text in zip(batch.lines, texts, strict=True):
            try:
                table[text] = table[text] if text in table else self._weight(text)
            except ValueError as error:
                self._reader.bad_label(line, error)
        self._weights.extend([table.get(text, 0.0) for text in texts])

    def _weight(self, text: str) -> float:
        value = self._reader.amount(text)
        if value is None or not 0 <= value < math.inf:
            raise ValueError(f"a weight must be a finite number that is not negative, not {quoted(text)}")
        return value

    def where_known(self, batch: Batch) -> tuple[Vector, Vector]:
        """Targets as in the training file, and weights, without keeping them. NaN where one is unusable."""
        reader, mapping = self._reader, self._reader.like and self._reader.like.mapping

        def target(text: str) -> float:
            label = self._parse(text)
            return _target(label, mapping) if mapping else float(label)

        def each(texts: list[str], parse: Callable[[str], float]) -> Vector:
            table = dict.fromkeys(texts, math.nan)
            for text in filter(None, table):
                with suppress(ValueError):
                    table[text] = parse(text)
            return np.array([table[text] for text in texts])

        targets = each(reader.labels(batch) if reader.labelled else [""] * len(batch), target)
        return targets, each(reader.weights(batch), self._weight) if reader.weighted else np.ones(len(batch))

    def weights(self) -> Vector | None:
        return self._weights.array() if self._reader.weighted else None

    def targets(self, mapping: Mapping | None, batch: Batch | None = None) -> Vector:
        """Of the rows kept, or of a batch without keeping it."""
        stored = self._stored.array() if batch is None else self._encode(batch)
        if mapping is None:
            return stored
        return np.array([_target(seen.label, mapping) for seen in self._seen], float)[stored.astype(np.intp)]

    def _encode(self, batch: Batch) -> Vector:
        texts = self._reader.labels(batch)
        if self.classify:
            self._counts.update(texts)
        table: dict[str, float] | dict[str, int] = self._positions if self.classify else {}
        new = [text for text in dict.fromkeys(texts) if text not in table]
        first_line = dict(zip(reversed(texts), reversed(batch.lines), strict=True)) if new else {}
        bad = {}
        for text in new:
            try:
                label = self._parse(text)
            except ValueError as error:
                bad[text] = error
                continue
            if self.classify:
                self._positions[text] = len(self._seen)
                self._seen.append(Seen(first_line[text], self._reader.path, label))
            else:
                table[text] = label  # type: ignore[assignment]
        if not bad:
            return np.fromiter(map(table.__getitem__, texts), np.float64, len(texts))
        for line, text in zip(batch.lines, texts, strict=True):
            if text in bad and self._strict:
                raise self._reader.fault(line, str(bad[text]))
            if text in bad:
                self._reader.bad_label(line, bad[text])
        return np.zeros(len(texts))  # Never used: the file will be refused.

    def _parse(self, text: str) -> Class:
        """Numbers are compared by value, so that 1, +1 and 1.0 are one class."""
        value, known = self._reader.number(text), self._known
        if value is not None and not math.isfinite(value):
            raise ValueError(f"the label {quoted(text)} is not finite")
        if value is None and not self.classify:
            raise ValueError(f"regression needs a number as its target, not {quoted(text)}")
        if self._target.counts and value is not None and value < 0:
            raise ValueError(f"Poisson regression needs a count that is not negative, not {quoted(text)}")
        label = self._reader.category(text) if value is None else value + 0.0  # −0 is 0.
        if (like := self._reader.like) and like.classes and label not in like.classes:
            raise ValueError(
                f"the label {quoted(text)} is not one of the training file's, {listed(like.class_names)}"
            )
        if known and not known.against_rest and label not in (known.positive, *known.negative):
            classes = listed([class_name(known.negative[0]), class_name(known.positive)])
            raise ValueError(f"the label {quoted(text)} is not one of the training file's, {classes}")
        return label

    def histogram(self, mapping: Mapping) -> tuple[Vector, Indices]:
        """The targets of all rows encoded so far, in order, and how many have each."""
        targets = [float(_target(self._seen[k].label, mapping)) for k in self._positions.values()]
        values, places = np.unique(targets, return_inverse=True)
        return values, np.bincount(places, [self._counts[text] for text in self._positions]).astype(np.intp)

    def summary(self) -> LabelsSeen:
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
        for text in self._reader.lost_labels() if self.classify else ():
            with suppress(ValueError):
                lost.append(self._parse(text))
        told = {seen.label: rows[seen.label] for seen in (*lowest, *kinds.values())}
        return LabelsSeen(lowest, list(kinds.values()), named, told, lost, self._totals(told))

    def _totals(self, told: Collection[Class]) -> dict[Class, float]:
        stored, weights, positive = self._stored.array(), self.weights(), positive_class(self._reader)
        weights = np.ones(len(stored)) if weights is None else weights
        if not self.classify:
            with np.errstate(all="ignore"):
                return {0: weights.sum(), 1: weights.dot(stored)}
        totals: dict[Class, float] = defaultdict(float)
        for seen, weight in zip(self._seen, np.bincount(stored.astype(np.intp), weights), strict=False):
            if positive is not None or seen.label in told:
                totals[seen.label if positive is None else seen.label == positive] += weight
        return totals


def _target(label: Class, mapping: Mapping) -> float:
    return 2.0 * (label == mapping.positive) - 1 if isinstance(mapping, LabelMap) else mapping.index(label)


def summed_totals(spec: DataSpec, mapping: Mapping | None, summaries: list[LabelsSeen]) -> Vector:
    """As a Shard holds them."""
    if isinstance(mapping, LabelMap):
        mapping = (*mapping.negative[:1], mapping.positive) if spec.positive is None else None
    return np.array([sum(own.totals.get(key, 0.0) for own in summaries) for key in mapping or (0, 1)])


def positive_class(reader: Reader) -> Class | None:
    if reader.spec.positive is None:
        return None
    text = reader.spec.positive.strip()
    try:
        value = reader.number(text)
    except ValueError:  # Such as a decimal point here, for a file that has decimal commas.
        value = plain_number(text)
    return reader.category(text) if value is None else value + 0.0


def fold(label: Class | None) -> Class | None:
    return label.casefold() if isinstance(label, str) else label


def order(label: Class) -> tuple[float, str, str]:
    return (math.inf, label.casefold(), label) if isinstance(label, str) else (label, "", "")
