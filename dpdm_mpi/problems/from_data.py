"""A regression problem from a data file or from arrays, and the scores of its solution."""

import dataclasses
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dpdm_mpi.arrays import Mask, Vector
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.data.arrays import Arrays, share
from dpdm_mpi.data.load import load, load_like
from dpdm_mpi.data.roles import OFFSET_ROLES, WEIGHT, offset_of
from dpdm_mpi.data.schema import Schema, Shard, class_name
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.problems.base_levels import without_base_levels
from dpdm_mpi.problems.column_scaling import find_scaling
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.family import Tally
from dpdm_mpi.problems.missing_intercept import intercept_gain
from dpdm_mpi.problems.problem import Problem, Scored, digest
from dpdm_mpi.problems.regression import LinearModel, linear_model
from dpdm_mpi.problems.scaling import Scaling
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.problems.term_spec import TermSpec
from dpdm_mpi.textio import quoted

# Fits that have a minimiser mostly converge before this iteration, and so do not pay for a diagnosis.
_DIAGNOSE_AT_ITERATION = 25


@dataclass(frozen=True)
class Rows:
    """Arrays in place of a file. `adapt` sets whatever depends on all ranks' rows, such as class weights."""

    read: Callable[[], Arrays]
    adapt: Callable[[ProblemSpec, Shard], tuple[ProblemSpec, Shard]] = lambda spec, shard: (spec, shard)
    parameters: object = None  # What `adapt` depends on, which must be the same on all ranks.
    offsets: frozenset[str] = frozenset()  # The names of the OFFSET_ROLES for which this rank has an array.


@dataclass(frozen=True)
class Dataset:
    """What was read. Objectives of any penalty and loss scale can be built on it with no communication."""

    design: Design
    shard: Shard  # Without its features, which are in the design.
    held_out: Shard | None
    fingerprint: Pending[str]
    nodes: int
    start: float  # The value of Xz that all rows start from.


@dataclass(frozen=True, kw_only=True)
class DataProblem(Problem):
    objective: LinearModel
    dataset: Dataset

    def with_preset(self, preset: str) -> Problem:
        return _problem(dataclasses.replace(self.spec, preset=preset), self.dataset)

    def with_term(self, spec: TermSpec) -> Problem:
        if spec.prox and self.spec.standardize:
            raise InputError(
                f"knows only your units, so it cannot go with {spell('standardize')}", setting="prox"
            )
        if self.spec.base_level:
            cause = f"is for an unpenalised fit, so it cannot go with {spell(spec.name)}"
            raise InputError(cause, setting="base_level")
        # With several classes, the term now picks among coefficients that fit alike, in place of centring.
        objective = _objective(self.spec, self.dataset, centred=False)
        return Problem.with_term(dataclasses.replace(self, objective=objective), spec)

    def _not_intercepts(self) -> Mask:
        return ~self.objective.intercepts

    @property
    def diagnose_at(self) -> float:
        return _DIAGNOSE_AT_ITERATION if self.spec.family.no_minimiser and not self.spec.reg else math.inf

    def find_scaling(self, world: Collectives) -> Scaling:
        if self.term_spec.prox:
            return super().find_scaling(world)
        columns = self.schema.columns
        one_hot = [column.categories is not None for column in columns for _ in column.feature_names()]
        start = 0.0 if self.spec.intercept else self.dataset.start
        return find_scaling(
            self.objective, world, set(np.flatnonzero(one_hot).tolist()), start, not self.term
        )

    def rescaled(self, scaling: Scaling) -> LinearModel:
        return self.objective.rescaled(scaling)

    @property
    def schema(self) -> Schema:
        return self.dataset.shard.schema

    def name_of(self, column: int) -> str:
        names = self.schema.names
        return (*names, "(intercept)")[column] if names else f"column {column + 1}"

    def to_original(self, z: Vector) -> Vector:
        return np.concatenate([*map(self.dataset.design.to_original, np.split(z, self.objective.copies))])

    def from_original(self, w: Vector) -> Vector:
        return np.concatenate([*map(self.dataset.design.from_original, np.split(w, self.objective.copies))])

    def scores(self, w: Vector, world: Collectives) -> Scored:
        family, data = self.spec.family, self.dataset

        def tally(design: Design, z: Vector, shard: Shard) -> Tally:
            offset = offset_of(shard.columns)
            eta = design.times(z) if offset is None else design.times(z) + offset
            return family.tally(eta, shard.targets, shard.weights, offset=offset)

        tallies = {"train": tally(data.design, self.from_original(w), data.shard)}
        if data.held_out:
            tallies["test"] = tally(Design(data.held_out.features, self.spec.intercept), w, data.held_out)
        overall = {name: world.later(own, family.join, family.scores) for name, own in tallies.items()}
        if "{rank}" not in (self.spec.test or ""):  # The rows of one test file belong to no site.
            tallies.pop("test", None)
        return Scored(overall, {name: family.own_scores(own) for name, own in tallies.items()})

    def intercept_gain(self, z: Vector, world: Collectives) -> Pending[float] | None:
        # Data that are not a table have mostly been prepared for a fit, and may be very wide.
        if self.spec.intercept or not self.schema.columns:
            return None
        extended = dataclasses.replace(self.dataset, design=Design(self.dataset.design.X, intercept=True))
        return intercept_gain(_objective(self.spec, extended, centred=not self.term), z, world)


def data_problem(spec: ProblemSpec, world: Collectives, rows: Rows | None = None) -> Problem:
    """Read this rank's rows, from `spec.data` unless `rows` is given, and build its problem. Collective."""
    target = spec.family.target
    if rows:
        spec, shard = rows.adapt(spec, _shared(rows, spec, world))
    else:
        _refuse_idle_offsets(spec, [role.name for role in OFFSET_ROLES if getattr(spec.data, role.name)])
        shard = load(spec.data, world, target)
    _refuse_degenerate(spec, shard)
    shard = without_base_levels(spec, shard)
    # The test file is read now, so that a fault in it does not come to light after a long solve.
    held_out = None if spec.test is None else load_like(spec.test, spec.data, shard.schema, world, target)
    X = shard.features
    parts = (X.data, X.indices, X.indptr) if sp.issparse(X) else (X,)
    other_columns = [] if shard.weights is None else [shard.weights]
    if (offset := offset_of(shard.columns)) is not None:
        other_columns.append(offset[:, None])  # The shape tells it from sample weights of the same values.
    fingerprint = digest(world, shard.targets, *parts, *other_columns)
    if (weights := shard.weights) is not None and not weights.all():
        # A row without weight must not cause an overflow, or count against a separation.
        shard = shard.map_rows(lambda values: values[weights > 0])
    design = Design(shard.features, spec.intercept)
    if spec.standardize:
        design.standardize(world, shard.weights)
    notes = shard.notes + (held_out.notes if held_out else ())
    shard = dataclasses.replace(shard, features=None, notes=notes)
    return _problem(
        spec, Dataset(design, shard, held_out, fingerprint, world.size, _start(spec, shard, world))
    )


def _shared(rows: Rows, spec: ProblemSpec, world: Collectives) -> Shard:
    """The arrays as a shard, which has the same kinds of offset on every rank. Collective."""
    world.require_alike({"the model's parameters": rows.parameters})
    anywhere: Pending[frozenset[str]] = world.later(rows.offsets, operator.or_)
    shard = share(rows.read, spec.family.target, world)
    names = sorted(anywhere.value)
    if not names:
        return shard
    _refuse_idle_offsets(spec, names)
    with world.shared_errors():
        if len(shard.targets) and (lacking := sorted(anywhere.value - rows.offsets)):
            raise InputError(f"is given on some ranks, but not on rank {world.rank}", setting=lacking[0])
    empty = {role: np.zeros(0) for role in OFFSET_ROLES if role.name in names and role not in shard.columns}
    # A file to predict on must have these columns, each under its role's name.
    schema = dataclasses.replace(shard.schema, details=shard.schema.details | {name: name for name in names})
    return dataclasses.replace(shard, columns=shard.columns | empty, schema=schema)


def _refuse_idle_offsets(spec: ProblemSpec, names: list[str]) -> None:
    if names and spec.family.target.several:
        cause = "it would move every class's linear predictor alike, which changes no probability"
        raise InputError(f"does not apply to {spell('problem', spec.problem)}: {cause}", setting=names[0])


def _start(spec: ProblemSpec, shard: Shard, world: Collectives) -> float:
    """`Dataset.start`. With offsets it is the best intercept, which takes a reduction. Collective."""
    family, offset = spec.family, offset_of(shard.columns)
    if offset is None:
        return family.start(shard.totals)
    own = family.tally(offset, shard.targets, shard.weights, offset=offset)
    start = world.combine(own, family.join, family.start_with_offset)
    if math.isnan(start):
        advice = f"for an amount such as years at risk or a population, use {spell('exposure')}"
        raise InputError(f"is so large in some rows that the loss overflows; {advice}", setting="offset")
    return start


def _refuse_degenerate(spec: ProblemSpec, shard: Shard) -> None:
    """Refuse targets and weights that leave nothing to fit, or an intercept with no finite best value."""
    schema, totals = shard.schema, shard.totals
    if not np.isfinite(totals).all():
        raise InputError("the weights or the targets add up to more than a number can hold; scale them down")
    if not totals.any():
        raise InputError("is zero in every row, so there is nothing to fit", setting=WEIGHT.name)
    if spec.intercept and (fault := spec.family.intercept_fault(totals)):
        raise InputError(f"{fault}, so the intercept has no finite best value")
    weighted = spec.data.sample_weight or schema.format == "arrays"  # Some ranks' arrays may have no weights.
    if weighted and schema.class_names and spec.intercept and not totals.all():
        cause = f"is zero in every row of the class {quoted(schema.class_names[totals.argmin()])}"
        fix = f"so the intercept has no finite best value; leave out those rows, or {spell('intercept')}"
        raise InputError(f"{cause}, {fix}", setting=WEIGHT.name)


def _objective(spec: ProblemSpec, dataset: Dataset, centred: bool = True) -> LinearModel:
    design, shard, reg = dataset.design, dataset.shard, spec.reg / dataset.nodes
    weight = 1.0 if shard.weights is None else shard.weights
    if spec.loss_scale_in_force != "sum":
        weight, reg = weight / (np.broadcast_to(weight, design.count).sum() or 1), spec.reg
    classes, offset = len(shard.schema.classes), offset_of(shard.columns)
    return linear_model(spec.family, design, shard.targets, weight, reg, classes, centred, offset)


def _problem(spec: ProblemSpec, dataset: Dataset) -> Problem:
    f, shard, scale = _objective(spec, dataset), dataset.shard, spec.loss_scale_in_force
    schema = shard.schema
    used = {
        "intercept": spec.intercept,
        "standardized": spec.standardize,
        "weighted": WEIGHT in shard.columns,
        **{f"with {role.plural}": role in shard.columns for role in OFFSET_ROLES},
    }
    extras = "".join(f", {word}" for word in used if used[word])
    sizes = f"{shard.total_rows} rows, {f.copies} classes" if f.copies > 1 else f"{shard.total_rows} rows"
    model = {
        "reg": spec.reg,
        "loss_scale": scale,
        "intercept": spec.intercept,
        "standardize": spec.standardize,
    }
    levels = {"base_level": sorted(spec.base_level)} if spec.base_level else {}
    names = schema.names and (*schema.names, *["(intercept)"] * spec.intercept)
    if names and schema.classes:
        names = tuple(f"{class_name(label)}: {name}" for label in schema.classes for name in names)
    x0 = np.zeros(f.dim)
    x0[f.intercepts] = dataset.start
    return DataProblem(
        spec,
        x0,
        f"{spec.problem} regression on {spec.data.path}, {sizes}, p = {f.dim}, reg {spec.reg:g}, "
        f"loss scale {scale}, {shard.partition}{extras}",
        {
            "problem": spec.problem,
            "partition": spec.data.partition,
            **levels,
            "data": dataset.fingerprint,
            **model,
        },
        {
            "dim": f.dim,
            "rows": shard.total_rows,
            "source": dataclasses.asdict(spec.data),
            "schema": schema.record(),
            "test": spec.test,
        },
        shard.notes,
        names,
        objective=f,
        dataset=dataset,
    )
