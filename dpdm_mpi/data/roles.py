"""The roles that a column can have besides being a feature, and what a loss asks of the label.

With `label="sold", sample_weight="units"`, the column sold has the role LABEL, units has the role WEIGHT,
and the other columns are features. Readers, partitions, `Shard`, the stored model and `predict` all loop over
ROLES. A new numeric role therefore takes an entry there, and a field of the same name in `DataSpec`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dpdm_mpi.arrays import Vector

MAX_CLASSES = 1000  # A label with more values than this is an amount or an identifier.


class Domain(NamedTuple):
    """The finite numbers that a column may hold."""

    rule: str = "any finite number will do"  # A sentence for the message about a number that is refused.
    allows: Callable[[Any], Any] = lambda values: values > -math.inf  # For a number, or a whole array.


class Role(NamedTuple):
    """A part that one column plays in a fit."""

    name: str  # The setting that names the column. Stored models record the column under this key too.
    plural: str  # What messages call the column's values.
    needed_in: tuple[str, ...]  # The files that must have the column: "training", "test" or "prediction".
    default: float  # Each row's value in a file to predict on that lacks the column.
    domain: Domain = Domain()


# The label's domain depends on the loss, so it comes from a Target.
LABEL = Role("label", "labels", ("training", "test"), math.nan)
WEIGHT = Role(
    "sample_weight",
    "weights",
    ("training",),
    1.0,
    Domain("a weight must be a finite number that is not negative", lambda weights: weights >= 0),
)
_EVERY_FILE = ("training", "test", "prediction")
OFFSET = Role("offset", "offsets", _EVERY_FILE, 0.0, Domain("an offset must be a finite number"))
EXPOSURE = Role(
    "exposure",
    "exposures",
    _EVERY_FILE,
    1.0,
    Domain("an exposure must be a finite number above 0", lambda exposures: exposures > 0),
)
ROLES = (LABEL, WEIGHT, OFFSET, EXPOSURE)
ROLE_NAMES = tuple(role.name for role in ROLES)
OFFSET_ROLES = (OFFSET, EXPOSURE)


def offset_of(columns: Mapping[Role, Vector]) -> Vector | None:
    """What is added to each row's linear predictor: offset + log(exposure). None if there is neither."""
    if EXPOSURE in columns:
        return np.log(columns[EXPOSURE]) + columns.get(OFFSET, 0.0)
    return columns.get(OFFSET)


class Target(NamedTuple):
    """What a loss takes as its labels, and how they become the numbers y that it sees.

    Numbers are used as they are. Two classes become −1 and +1, and several become 0, 1, 2 and so on.
    """

    domain: Domain = Domain()  # For numbers.
    classify: bool = False
    several: bool = False  # Any number of classes may occur, and each has coefficients of its own.
    model: str = "this loss"  # What to call the model when it is given more than its two classes.


NUMBERS = Target()
TWO_CLASSES = Target(classify=True, model="logistic regression")
SEVERAL_CLASSES = Target(classify=True, several=True)
