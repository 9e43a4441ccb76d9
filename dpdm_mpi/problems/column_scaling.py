"""The change of variables for a regression, from its columns. Data that is well scaled is left as it is.

Columns that most rows have are made orthonormal together, which takes out their units, their offsets and
their correlation. Rare columns are only scaled, and only when far out, since they must stay sparse.
"""

import copy
import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.multinomial import Multinomial
from dpdm_mpi.problems.regression import LinearModel
from dpdm_mpi.problems.scaling import Scaling, accurate_product, power_of_two

_BAND = 32  # Entries within this factor of 1 need no scaling.
_RARE = 0.05  # Of the rows.
_CONDITION = 300  # Of the block's columns, and so the root of its Hessian's. Below it, they are left alone.
# The most columns that form a block: all of a narrow problem's, the common ones of a wider one, and all of
# one with no penalty, where only the block can show that some depend on others.
_NARROW, _COMMON, _UNPENALISED = 64, 200, 500
_DEPENDENT = 1e-13  # The share of a column that the earlier ones leave unexplained.


def find_scaling(
    f: LinearModel, world: Collectives, levels: Collection[int], margin: float = 0.0, mix: bool = True
) -> Scaling:
    """Collective. Of columns that depend on each other, those in `levels` are the first to be given up.

    A `margin` asks for a start at which the rows have about that one, for a model that has no intercept.
    Unless it may `mix` columns it only scales and centres them, which keeps an L1 penalty and bounds simple.
    """
    one, constant = _column_scaling(f, world, levels, bool(margin), mix)
    start = one.from_problem(margin * constant) if margin else None
    return dataclasses.replace(one, scale=np.tile(one.scale, f.copies), copies=f.copies, start=start)


def _curvatures(f: LinearModel) -> Vector:
    return np.full(f.design.count, f.weight * f.typical()[0])


def _column_scaling(
    f: LinearModel, world: Collectives, levels: Collection[int], always: bool, mix: bool
) -> tuple[Scaling, Vector]:
    """For one set of coefficients, with those that come close to a margin of 1 in every row."""
    design, p = f.design, f.design.dim
    weights, whole = _curvatures(f), mix and p <= (_NARROW if f.penalty.any() else _UNPENALISED)
    block = np.array(
        sorted(range(p), key=lambda j: (j in levels, j < design.width)) if whole else [], np.intp
    )
    own = [
        design.nonzeros(weights),
        design.transposed_times(weights),
        design.gram_diagonal(weights),
        f.penalty,
    ]
    own += [
        np.array([weights.sum(), weights.sum() / max(design.count, 1), (weights * f.typical()[1] ** 2).sum()])
    ]
    summed: tuple[list[Vector], Matrix] = world.combine(
        (own, _triangle(f, weights, block)),
        lambda a, b: (list(map(np.add, a[0], b[0])), _stack(a[1], b[1])),
    )
    (held, sums, squares, penalty, (total, per_row, pull)), R = summed
    per_row /= world.size
    length = float(np.sqrt(pull / total)) or 1.0
    empty = squares + penalty == 0
    entries = squares / np.where(held, held, 1)
    # Where few rows have a column, some node has only the penalty there, which shrinking the column flattens.
    entries = np.where((held < _RARE * total) & (entries < _BAND**4), np.minimum(entries, 1), entries)
    size = np.sqrt(entries + penalty / per_row + empty)
    scale = np.where((size > _BAND) | (size < 1 / _BAND), 1 / power_of_two(size), 1.0) * ~(empty & mix)
    dependent = tuple(np.flatnonzero(empty & mix).tolist())
    constant = sums / (squares + penalty + empty)  # Each column alone, and then no more than 1 on average.
    constant /= max(1, constant.dot(sums) / total)
    common = np.flatnonzero(held > total / 2)
    if design.implicit and not whole:  # Standardised already, and any change would fill the sparse rows.
        return Scaling(np.ones(p), length), constant
    if not mix or (not whole and len(common) > _COMMON):
        mean = np.where(held > total / 2, sums / total, 0.0)
        mean[(mean**2 < 0.9 * squares / total) | (not design.intercept)] = mean[-1] = 0
        if mean.any():
            far = np.flatnonzero(mean)
            spread = world.sum(weights.dot(np.square(design.columns(far) - mean[far])))
            scale[far] = 1 / power_of_two(
                np.sqrt((spread + penalty[far]) / total + (spread + penalty[far] == 0))
            )
        return Scaling(scale, length, shift=mean if mean.any() else None, dependent=dependent), constant
    # Columns of 0 and 1 have no units or offsets, so they do not earn a second sweep.
    if not whole and not np.allclose([squares[common], sums[common]], held[common], atol=0):
        block = np.roll(common, design.intercept)
        R = world.combine(_triangle(f, weights, block), _stack)
    R /= np.sqrt(total)
    kept = _independent(R)
    singular = np.linalg.svd(R, compute_uv=False) if len(block) else np.ones(1)
    if (
        not (always and whole)
        and kept.all()
        and (scale[block] == 1).all()
        and singular[0] <= _CONDITION * singular[-1]
    ):
        return Scaling(scale, length, dependent=dependent), constant
    forward, backward = np.zeros((2, len(block), len(block)))
    Q, triangle = qr(R[:, kept], mode="economic")
    forward[np.ix_(kept, kept)] = solve_triangular(triangle, np.eye(len(triangle)))
    backward[np.ix_(kept, ~kept)], backward[np.ix_(kept, kept)] = Q.T.dot(R[:, ~kept]), triangle
    scale[block] = 1.0
    given_up = set(block[~kept].tolist())
    ambiguous = tuple(sorted(given_up - {*levels, *dependent}))
    if whole:
        constant[block] = forward.dot(sums[block].dot(forward)) / total
    dependent = tuple(sorted({*given_up, *dependent}))
    return Scaling(scale, length, block, forward, backward, None, dependent, ambiguous), constant


def _triangle(f: LinearModel, weights: Vector, block: NDArray[np.intp]) -> Matrix:
    """R in RᵀR, this node's typical Hessian in these variables. Forming that would lose half the digits."""
    R, stride = np.diag(np.sqrt(f.penalty[block])), max(4 * len(block), (1 << 16) // (len(block) + 1))
    for first in range(0, f.design.count if len(block) else 0, stride):
        rows = slice(first, first + stride)
        R = _stack(R, np.sqrt(weights[rows, None]) * f.design.columns(block, rows))
    return R


def _stack(R: Matrix, rows: Matrix) -> Matrix:
    return qr(np.vstack([R, rows]), mode="r", check_finite=False)[0][: len(R)] if len(R) else R


def _independent(R: Matrix) -> NDArray[np.bool_]:
    """Which columns add something to those before them that were kept."""
    basis, kept = np.zeros((len(R), 0)), np.zeros(len(R), bool)
    for j, column in enumerate(R.T):
        rest = column - basis.dot(column.dot(basis))
        rest -= basis.dot(rest.dot(basis))
        kept[j] = np.linalg.norm(rest) > _DEPENDENT * np.linalg.norm(column)
        if kept[j]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept


def rescaled(f: LinearModel, scaling: Scaling) -> LinearModel:
    """f(T·u), on a copy of the rows with T multiplied in, so that what cancels does so once, and exactly."""
    scaling = scaling.single
    scaled = copy.copy(f)
    scaled.design = _transformed(f.design, scaling)
    scaled.penalty, scaled.convexity = f.penalty * scaling.scale**2, 0.0
    scaled.penalty[scaling.block] = 0
    # A variable that T ignores gets a curvature of its own, so that the minimiser in u is unique.
    scaled.penalty[list(scaling.dependent)] = _curvatures(f).sum()
    root: Vector = np.sqrt(f.penalty[scaling.block])[:, None] * scaling.forward
    scaled.block, scaled.block_penalty = scaling.block, root.T.dot(root)
    if isinstance(scaled, Multinomial):
        scaled.anchor = scaling.transposed(scaled.anchor)
    return scaled


def _transformed(design: Design, scaling: Scaling) -> Design:
    block, scale = scaling.block, scaling.scale
    if (
        not len(block)
        and scaling.shift is None
        and not design.implicit
        and (scale[design.width :] == 1).all()
    ):
        return design.scaled(scale[: design.width])
    if scaling.shift is not None:
        block = np.flatnonzero(scaling.shift)
        dense = (design.columns(block) - scaling.shift[block]) * scale[block]
    else:
        dense = accurate_product(design.columns(block), scaling.forward)
    rest = np.setdiff1d(np.arange(design.dim), block)
    rows: Any = dense
    if len(rest):
        X = sp.hstack(
            [sp.csr_array(design.X), sp.csr_array(np.ones((design.count, int(design.intercept))))], "csr"
        )
        rows = sp.hstack([sp.csr_array(dense), X[:, rest].multiply(scale[rest])], "csr")
    return Design(rows[:, np.argsort(np.concatenate([block, rest]))])
