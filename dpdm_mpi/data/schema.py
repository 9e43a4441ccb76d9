"""What was decided about a file, the same on every rank, and one rank's rows of it."""

import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.arrays import Vector
from dpdm_mpi.data.roles import LABEL, WEIGHT, Role

Class = float | str
_RECORDED = 200  # The most columns, and categories of one column, that the summary lists.


def class_name(label: Class) -> str:
    return label if isinstance(label, str) else repr(label).removesuffix(".0")


def look_alike(texts: list[str]) -> list[str]:
    """Those of the distinct texts that equal another but for letter case, letter width or a final point."""
    folded = {text: unicodedata.normalize("NFKC", text).casefold().rstrip(".") for text in texts}
    counts = Counter(folded.values())
    return [text for text in texts if counts[folded[text]] > 1]


class Caution(str):
    """A note that is shown as a warning, because the fit may not be the one that the user meant."""


@dataclass(frozen=True)
class LabelMap:
    """Which labels become +1 and −1."""

    positive: Class
    negative: tuple[Class, ...]  # The first few, if there are many.
    against_rest: bool  # Whether a label that is not listed is −1, or a fault.


@dataclass(frozen=True)
class Column:
    """A column of a table, which is one feature or, with categories, one for each."""

    name: str
    categories: tuple[str, ...] | None = None
    fill: float | str | None = None  # What an empty cell stands for.
    literal: bool = False  # The user named it in `categorical`, so 'NA' and '12' are categories too.

    def feature_names(self) -> list[str]:
        return [self.name] if self.categories is None else [f"{self.name}={text}" for text in self.categories]


@dataclass(frozen=True)
class Schema:
    """How the rows of a file become features and targets. A stored model holds these fields by name."""

    format: str
    width: int
    names: tuple[str, ...] | None = None
    labels: LabelMap | None = None  # For a loss of two classes.
    index_base: int | None = None
    columns: tuple[Column, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)  # The separator, the roles' columns and so on.
    classes: tuple[Class, ...] = ()  # For a loss of several classes, sorted.
    predicting: bool = False  # A file that is read in these columns needs no labels, and loses no row.

    @property
    def types(self) -> dict[str, str]:
        """The types that the training file declared, by column; see readers/column_types.py."""
        return self.details.get("types", {})

    @property
    def mapping(self) -> LabelMap | tuple[Class, ...] | None:
        return self.labels or self.classes or None

    @property
    def class_names(self) -> tuple[str, ...]:
        """The classes' names, in the order of their targets. Empty for a regression."""
        if not (labels := self.labels):
            return tuple(map(class_name, self.classes))
        positive = class_name(labels.positive)
        return f"not {positive}" if labels.against_rest else class_name(labels.negative[0]), positive

    def admits(self, label: Class) -> bool:
        """Whether another file in this schema may have the label."""
        if self.labels:
            return self.labels.against_rest or label in (self.labels.positive, *self.labels.negative)
        return not self.classes or label in self.classes

    def record(self) -> dict[str, Any]:
        """For the summary: JSON values, of a size that does not grow with the width."""
        record = {"format": self.format, "width": self.width, "index_base": self.index_base, **self.details}
        record.pop("types", None)
        record["labels"] = self.labels and {**asdict(self.labels), "negative": list(self.labels.negative)}
        if self.classes:
            record["classes"] = list(self.classes)
        if self.columns:
            record["column_count"] = len(self.columns)
            record["columns"] = [
                {"name": c.name, "categories": c.categories and [*c.categories[:_RECORDED]], "fill": c.fill}
                for c in self.columns[:_RECORDED]
            ]
        return record


@dataclass(frozen=True)
class Shard:
    """One rank's rows."""

    features: Any  # (n_i, p) float64: a scipy CSR array or a C-ordered ndarray. n_i may be 0.
    columns: dict[Role, Vector]  # (n_i,) for each role that the data has, in the order of ROLES.
    total_rows: int
    schema: Schema
    notes: tuple[str, ...]  # The same on every rank.
    totals: Vector  # Over all ranks: the weight of each class or, for numeric targets, Σw and Σw·y.
    positions: range | NDArray[np.intp] = range(0)  # `row_numbers`, as a range where they form one.
    partition: str = "each rank its own"  # How the rows were in fact dealt out, in words for the title.

    @property
    def row_numbers(self) -> NDArray[np.intp]:
        """Each row's number in the whole table, from 0, whatever the partition and the number of ranks.

        Rows that the reader left out are not counted. Separate files, or arrays, follow in rank order.
        """
        own = self.positions
        return np.arange(own.start, own.stop, own.step) if isinstance(own, range) else own

    @property
    def targets(self) -> Vector:
        """The labels as numbers; see `Target`."""
        return self.columns[LABEL]

    @property
    def weights(self) -> Vector | None:
        return self.columns.get(WEIGHT)

    def map_rows(self, select: Callable[[Any], Any]) -> "Shard":
        """With the same selection or reordering of rows applied to the features and to every other column."""
        columns = {role: select(values) for role, values in self.columns.items()}
        return replace(
            self, features=select(self.features), columns=columns, positions=select(self.row_numbers)
        )
