"""The change of variables for a regression, from its columns. Data that is well scaled is left as it is.

Columns that are non-zero in most rows form a block, which is made orthonormal. That takes out their units,
their offsets and their correlation. Other columns must stay sparse, so they are only scaled, and only if
their entries are far from 1.
"""

import dataclasses
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.problems.regression import LinearModel
from dpdm_mpi.problems.scaling import Scaling, power_of_two

_WELL_SCALED = 32  # Entries within this factor of 1 need no scaling.
_RARE_SHARE = 0.05  # A column is rare if it is non-zero in less than this share of the rows.
# A block whose condition number, the root of its Hessian's, is below this is left as it is.
_WELL_CONDITIONED = 300
# Up to this many columns, all of them form the block.
_MAX_WHOLE_BLOCK = 64
# The same without a penalty, where only the block can show that some columns depend on others.
MAX_WHOLE_BLOCK_UNPENALISED = 500
# In a wider problem, the columns that most rows have form the block, if there are at most this many.
_MAX_COMMON_BLOCK = 200
# A column depends on the earlier ones if they leave less than this share of its length unexplained.
_DEPENDENCE_TOLERANCE = 1e-13


def find_scaling(
    f: LinearModel, world: Collectives, levels: Collection[int], start: float = 0.0, mix: bool = True
) -> Scaling:
    """The change of variables for f, from the rows of all ranks. Collective.

    `levels` are the one-hot columns. Among columns that depend on each other, they are set to 0 first.
    A non-zero `start` asks for a start point at which every row's linear predictor is about that value, for
    a model without an intercept. With `mix` off, columns are only scaled and centred, so that an L1 penalty
    and bounds still apply to single variables.
    """
    one, constant = _column_scaling(f, world, levels, bool(start), mix)
    u0 = one.from_problem(start * constant) if start else None
    return dataclasses.replace(one, scale=np.tile(one.scale, f.copies), copies=f.copies, start=u0)


def _column_scaling(
    f: LinearModel, world: Collectives, levels: Collection[int], always: bool, mix: bool
) -> tuple[Scaling, Vector]:
    """The scaling of one set of coefficients, and coefficients whose linear predictor is near 1 in all rows.

    With `always`, a block of all columns is made orthonormal even if it is well conditioned.
    """
    design, p = f.design, f.design.dim
    weights, predictor_sizes = f.typical()
    whole = mix and p <= (_MAX_WHOLE_BLOCK if f.penalty.any() else MAX_WHOLE_BLOCK_UNPENALISED)
    block = np.array(
        sorted(range(p), key=lambda j: (j in levels, j < design.width)) if whole else [], np.intp
    )
    own = [
        design.nonzeros(weights),
        design.transposed_times(weights),
        design.gram_diagonal(weights),
        f.penalty,
        np.array([weights.sum(), weights.sum() / max(design.count, 1), (weights * predictor_sizes**2).sum()]),
    ]
    summed: tuple[list[Vector], Matrix] = world.combine(
        (own, _triangle(f, weights, block)),
        lambda a, b: (list(map(np.add, a[0], b[0])), _stack(a[1], b[1])),
    )
    (nonzero, sums, squares, penalty, (total, per_row, predictor_squares)), R = summed
    per_row /= world.size
    length = float(np.sqrt(predictor_squares / total)) or 1.0
    empty = squares + penalty == 0
    entries = squares / np.where(nonzero, nonzero, 1)
    # On a node that lacks a rare column, the penalty is that variable's only curvature, and shrinking the
    # column would flatten it. So a rare column is shrunk only if its entries reach 1,024.
    entries = np.where(
        (nonzero < _RARE_SHARE * total) & (entries < _WELL_SCALED**4), np.minimum(entries, 1), entries
    )
    size = np.sqrt(entries + penalty / per_row + empty)
    scale = np.where((size > _WELL_SCALED) | (size < 1 / _WELL_SCALED), 1 / power_of_two(size), 1.0) * ~(
        empty & mix
    )
    dependent = tuple(np.flatnonzero(empty & mix).tolist())
    # Fit a predictor of 1 with each column alone, then shrink the sum until its average is at most 1.
    constant = sums / (squares + penalty + empty)
    constant /= max(1, constant.dot(sums) / total)
    common = np.flatnonzero(nonzero > total / 2)
    if design.implicit and not whole:  # Standardised already, and any change would fill the sparse rows.
        return Scaling(1.0 - (empty & mix), length, dependent=dependent), constant
    if not mix or (not whole and len(common) > _MAX_COMMON_BLOCK):
        mean = np.where(nonzero > total / 2, sums / total, 0.0)
        mean[(mean**2 < 0.9 * squares / total) | (not design.intercept)] = mean[-1] = 0
        if mean.any():
            far = np.flatnonzero(mean)
            spread = world.sum(weights.dot(np.square(design.columns(far) - mean[far])))
            scale[far] = 1 / power_of_two(
                np.sqrt((spread + penalty[far]) / total + (spread + penalty[far] == 0))
            )
        return Scaling(scale, length, shift=mean if mean.any() else None, dependent=dependent), constant
    # Columns of 0 and 1 have no units or offsets, so they are not worth a second reduction.
    if not whole and not np.allclose([squares[common], sums[common]], nonzero[common], atol=0):
        block = np.roll(common, design.intercept)
        R = world.combine(_triangle(f, weights, block), _stack)
    R /= np.sqrt(total)
    kept = _independent(R)
    singular = np.linalg.svd(R, compute_uv=False) if len(block) else np.ones(1)
    if (
        not (always and whole)
        and kept.all()
        and (scale[block] == 1).all()
        and singular[0] <= _WELL_CONDITIONED * singular[-1]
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
    """R such that RᵀR is this node's typical Hessian in `block`. Forming RᵀR would lose half the digits."""
    R, stride = np.diag(np.sqrt(f.penalty[block])), max(4 * len(block), (1 << 16) // (len(block) + 1))
    for first in range(0, f.design.count if len(block) else 0, stride):
        rows = slice(first, first + stride)
        R = _stack(R, np.sqrt(weights[rows, None]) * f.design.columns(block, rows))
    return R


def _stack(R: Matrix, rows: Matrix) -> Matrix:
    """The triangular factor of R with further rows below it."""
    return qr(np.vstack([R, rows]), mode="r", check_finite=False)[0][: len(R)] if len(R) else R


def _independent(R: Matrix) -> NDArray[np.bool_]:
    """Which columns are linearly independent of the columns before them."""
    basis, kept = np.zeros((len(R), 0)), np.zeros(len(R), bool)
    for j, column in enumerate(R.T):
        rest = column - basis.dot(column.dot(basis))
        rest -= basis.dot(rest.dot(basis))
        kept[j] = np.linalg.norm(rest) > _DEPENDENCE_TOLERANCE * np.linalg.norm(column)
        if kept[j]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept
