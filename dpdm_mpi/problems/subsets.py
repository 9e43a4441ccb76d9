"""A regression problem on some of its rows, or with other penalties, without reading the data again.

training = on_rows(problem, problem.dataset.shard.row_numbers % 5 != 0, world)
penalised(training, reg=0.1, term=TermSpec(l1=2.0))
"""

import copy
from dataclasses import replace
from operator import itemgetter

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.from_data import DataProblem, Dataset, _problem
from dpdm_mpi.problems.regression import LinearModel
from dpdm_mpi.problems.term_spec import TermSpec


def on_rows(problem: DataProblem, chosen: Mask, world: Collectives) -> DataProblem:
    """The problem as if the data had only the chosen rows. Collective.

    The columns are standardised anew. The start point and the shard's totals stay those of all rows.
    """
    dataset = _rows_of(problem.dataset, chosen)
    if problem.spec.standardize:
        design = _standardised_again(dataset.design, dataset.shard.weights, world)
        dataset = replace(dataset, design=design)
    return penalised(replace(problem, dataset=dataset), problem.spec.reg, problem.term_spec)


def _rows_of(dataset: Dataset, chosen: Mask) -> Dataset:
    rows = np.flatnonzero(chosen)
    # `map_rows` needs some features to select from, and the real ones are in the design.
    shard = replace(dataset.shard, features=chosen).map_rows(itemgetter(rows))
    return replace(dataset, design=dataset.design.sample(rows), shard=replace(shard, features=None))


def _standardised_again(part: Design, weights: Vector | None, world: Collectives) -> Design:
    """Standardise a part of rows that are standardised, and keep the way back to the user's units."""
    design = Design(part.X, part.intercept)
    design.standardize(world, weights)
    design.mean = part.mean + part.scale * (design.mean - part.shift)
    design.scale = part.scale * design.scale
    return design


def penalised(problem: DataProblem, reg: float, term: TermSpec) -> DataProblem:
    """The same rows with these penalties, and with the family's own start point."""
    built = _problem(replace(problem.spec, reg=reg), problem.dataset)
    built = built.with_term(term) if term.name else built
    assert isinstance(built, DataProblem)
    return built


def with_penalty_times(f: LinearModel, factor: float) -> LinearModel:
    """The objective with its L2 penalty multiplied, in whatever variables it is. It shares f's rows."""
    other = copy.copy(f)
    other.penalty, other.block_penalty = factor * f.penalty, factor * f.block_penalty
    other.convexity = factor * f.convexity
    return other


def summed_losses(problem: DataProblem, chosen: Mask, fits: Matrix) -> Vector:
    """This rank's weighted loss on the chosen rows, for each row of `fits`, which is in the user's units."""
    part = penalised(replace(problem, dataset=_rows_of(problem.dataset, chosen)), 0.0, TermSpec())
    shard, family = part.dataset.shard, problem.spec.family
    weights = np.ones(len(shard.targets)) if shard.weights is None else shard.weights
    with np.errstate(all="ignore"):  # A held-out row may be so far out that its loss overflows.
        predictors = (part.objective.predictor(part.from_original(w)) for w in fits)
        return np.array([weights.dot(family.losses(eta, shard.targets)) for eta in predictors])
