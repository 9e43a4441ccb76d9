"""Which rows each fold holds out, and whether what is left can be fitted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.schema import Shard
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.problems.from_data import DataProblem
from dpdm_mpi.studies.cv.request import SITES
from dpdm_mpi.textio import counted, quoted


@dataclass(frozen=True)
class Fold:
    name: str  # For messages, such as "fold 2" or "site 0".
    number: int
    weight: float  # Of the held-out rows of all ranks.
    training_totals: Vector  # `Shard.totals` of the other rows.


@dataclass(frozen=True)
class Split:
    folds: list[Fold]
    fold_of_row: NDArray[np.intp]  # For this rank's rows.

    def held_out(self, fold: Fold) -> Mask:
        return self.fold_of_row == fold.number


def split(problem: DataProblem, folds: int | str, world: Collectives) -> Split:
    """Row i of the whole table is in fold i mod `folds`, or else each rank's rows are a fold. Collective."""
    shard = problem.dataset.shard
    if isinstance(folds, str):
        kind, count, fold_of_row = "site", world.size, np.full(len(shard.targets), world.rank)
    elif folds > shard.total_rows:
        cause = f"asks for more folds than there are rows: the data have {counted(shard.total_rows, 'row')}"
        raise InputError(f"{spell('folds', folds)} {cause}")
    else:
        kind, count, fold_of_row = "fold", folds, shard.row_numbers % folds
    totals = world.sum(_totals_by_fold(shard, fold_of_row, count))
    weights = totals.sum(axis=1) if shard.schema.class_names else totals[:, 0]
    whole = totals.sum(axis=0)
    # A fold with no weight has no loss, and leaving it out would only repeat the fit to all rows.
    found = [Fold(f"{kind} {k}", k, weights[k], whole - totals[k]) for k in np.flatnonzero(weights).tolist()]
    if len(found) < 2:
        cause = f"only {found[0].name} has rows with any weight, so nothing is left to fit without it"
        raise InputError(f"with {spell('folds', folds)}, {cause}")
    for fold in found:
        _require_fit(problem, fold, whole, folds)
    return Split(found, fold_of_row)


def _totals_by_fold(shard: Shard, fold_of_row: NDArray[np.intp], count: int) -> Matrix:
    """This rank's part of each fold's `Shard.totals`."""
    y = shard.targets
    w = np.ones(len(y)) if shard.weights is None else shard.weights
    if shard.schema.classes:
        parts = (w * (y == k) for k in range(len(shard.schema.classes)))
    elif shard.schema.labels:
        parts = (w * (y == sign) for sign in (-1, 1))
    else:
        parts = (w * factor for factor in (1.0, y))
    return np.column_stack([np.bincount(fold_of_row, part, count) for part in parts])


def _require_fit(problem: DataProblem, fold: Fold, whole: Vector, folds: int | str) -> None:
    fix = f"use a number of folds, as in {spell('folds', 5)}"
    if folds != SITES:
        fix = f"choose another number of {spell('folds')}, or shuffle the rows"
    lost = np.flatnonzero((fold.training_totals == 0) & (whole > 0))
    if problem.schema.class_names and len(lost):
        cause = f"{fold.name} holds every row of the class {quoted(problem.schema.class_names[lost[0]])}"
        advice = f"{fix}. A class needs at least two rows"
        raise InputError(f"{cause}, so the fit that leaves it out would lose that class; {advice}")
    if problem.spec.intercept and (fault := problem.spec.family.intercept_fault(fold.training_totals)):
        raise InputError(f"without {fold.name}, {fault}, so the intercept has no finite best value; {fix}")
