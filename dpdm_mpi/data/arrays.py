"""Rows that each rank already holds in memory, checked and agreed on in one call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data import sites
from dpdm_mpi.data.roles import LABEL, MAX_CLASSES, ROLES, WEIGHT, Role, Target
from dpdm_mpi.data.schema import LabelMap, Schema, Shard, class_name
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.textio import listed


class Arrays:
    """What a rank was given: X, and then a column or None for each of ROLES, as in `Arrays(X, y, weights)`.

    A rank with no rows may give None for everything.
    """

    def __init__(self, X: Any, *columns: Any, names: tuple[str, ...] | None = None) -> None:
        self.X, self.columns = X, dict(zip(ROLES, columns, strict=False))
        framed = hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns)
        self.names = tuple(X.columns) if framed else names


class _Report(NamedTuple):
    rank: int
    rows: int
    width: int
    names: tuple[str, ...] | None
    totals: dict[Any, float]  # This rank's part of Shard.totals. For classes, the keys are the labels.
    scales: sites.Scales


def share(read: Callable[[], Arrays], target: Target, world: Collectives) -> Shard:
    """This rank's arrays as a shard. Collective: a fault on any rank raises the same InputError on all."""
    with world.shared_errors():
        try:
            given = read()
            X, columns = _checked(given, target)
            y = columns[LABEL]
            w = columns.get(WEIGHT, np.ones(len(y)))
            if target.classify:
                labels, y = np.unique(y, return_inverse=True)
                totals = dict(zip(labels[: MAX_CLASSES + 1].tolist(), np.bincount(y, w), strict=False))
            else:
                totals = {0: w.sum(), 1: w.dot(y)}
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"on rank {world.rank}: {error}" if world.size > 1 else str(error)) from error
    amounts = {role: values for role, values in columns.items() if role is not LABEL or not target.classify}
    scales = sites.scales(X, given.names, amounts) if world.size > 1 and len(y) else {}
    own = _Report(world.rank, len(y), X.shape[1], given.names, totals, scales)
    reports = [report for report in world.allgather(own) if report.rows]
    schema, keys = _columns(reports), _classes(reports, target) if target.classify else [0, 1]
    if target.classify:
        columns[LABEL] = np.array([keys.index(label) for label in totals], float)[y]
        schema = replace(schema, classes=tuple(keys))
    sums = np.array([sum(report.totals.get(key, 0.0) for report in reports) for key in keys])
    X = X if len(y) else np.zeros((0, schema.width))
    notes = sites.about_units({f"the rows of rank {report.rank}": report.scales for report in reports})
    first = sum(report.rows for report in reports if report.rank < world.rank)
    shard = Shard(
        X,
        columns,
        sum(report.rows for report in reports),
        schema,
        tuple(notes),
        sums,
        range(first, first + len(y)),
    )
    return as_two_classes(shard) if target.classify and not target.several else shard


def as_two_classes(shard: Shard) -> Shard:
    """The same rows, with the targets 0 and 1 changed to −1 and +1."""
    negative, positive = shard.schema.classes
    schema = replace(shard.schema, labels=LabelMap(positive, (negative,), False), classes=())
    return replace(shard, columns=shard.columns | {LABEL: 2 * shard.targets - 1}, schema=schema)


def _checked(given: Arrays, target: Target) -> tuple[Any, dict[Role, np.ndarray]]:
    """X and the columns that were given, as float64 unless they are classes. A fault is a ValueError."""
    X, y = given.X, given.columns[LABEL]
    if X is None and y is None:
        X, y = np.zeros((0, 0)), ()
    if sp.issparse(X):
        X = sp.csr_array(X, copy=True)
        X.data = _numbers(X.data, "X")
        X.sum_duplicates()
    else:
        X = _numbers(X, "X")
        X = X.reshape(0, 0) if X.shape == (0,) else X
    if X.ndim != 2 or (X.shape[0] and not X.shape[1]):
        raise ValueError(f"X has shape {X.shape}, not (rows, 1 or more columns)")
    columns = {LABEL: _labels(y) if target.classify else _numbers(y, "y")}
    for role, values in given.columns.items():
        if role is not LABEL and values is not None:
            columns[role] = _numbers(values, spell(role.name))
    for role, values in columns.items():
        name, domain = ("y", target.domain) if role is LABEL else (spell(role.name), role.domain)
        if values.shape != X.shape[:1]:
            raise ValueError(f"{name} has shape {values.shape}, but X has {X.shape[0]} rows")
        if values.dtype == np.float64 and not (allowed := domain.allows(values)).all():
            k = allowed.argmin()
            raise ValueError(f"{name}[{k}] is {values[k]:g}, and {domain.rule}")
    return X, columns


def _numbers(given: Any, name: str) -> Vector:
    given = np.asarray(given)
    if np.iscomplexobj(given):
        raise ValueError(f"{name} holds complex numbers")
    try:
        values = np.asarray(given, np.float64, order="C")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must hold numbers only ({error})") from None
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return values


def _labels(given: Any) -> np.ndarray:
    labels = np.asarray(given)
    if labels.dtype.kind in "Uiub" or all(isinstance(label, str) for label in labels.flat):
        return labels
    if any(isinstance(label, str) for label in labels.flat):
        raise ValueError("y mixes text with numbers or missing values")
    return _numbers(labels, "y")


def _columns(reports: list[_Report]) -> Schema:
    if not reports:
        raise InputError("no rank has any rows")
    model = next((report for report in reports if report.names), reports[0])
    for other in reports:
        if other.width != model.width:
            cause = f"X has {other.width} columns on rank {other.rank}"
            raise InputError(f"{cause} and {model.width} on rank {model.rank}")
        for own, theirs in zip(other.names or (), model.names or (), strict=False):
            if own != theirs:
                cause = f"rank {other.rank} has the column {own!r} where rank {model.rank} has {theirs!r}"
                raise InputError(f"{cause}; give all the same columns in the same order")
    return Schema("arrays", model.width, model.names)


def _classes(reports: list[_Report], target: Target) -> list[Any]:
    found = {label for report in reports for label in report.totals}
    if len({isinstance(label, str) for label in found}) > 1:
        raise InputError("y holds text on some ranks and numbers on others")
    classes = sorted(found)
    names = [class_name(label) for label in classes]
    fractions = any(isinstance(label, float) and label % 1 for label in classes)
    if len(classes) == 1:
        raise InputError(f"y holds only one class, {names[0]}; classification needs two classes")
    if len(classes) > MAX_CLASSES or (len(classes) > 2 and fractions):
        raise InputError(
            f"y holds amounts or too many classes ({listed(names)}); use {spell('problem', 'ridge')}"
        )
    if len(classes) > 2 and not target.several:
        cause = f"y holds {len(classes)} classes ({listed(names)}) and {target.model} takes two"
        raise InputError(f"{cause}; use {spell('problem', 'multinomial')}")
    return classes
