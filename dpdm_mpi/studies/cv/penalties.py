"""The penalties to try: the ranges that `auto` stands for, and the order in which settings are fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.methods.base import three_digits
from dpdm_mpi.problems.from_data import DataProblem

# The weakest penalty of a path, as a share of one that would decide a typical column's coefficient. These are
# glmnet's ratios: with more coefficients than rows, a weaker penalty only interpolates the data.
_WEAKEST_SHARE = 1e-4
_WEAKEST_SHARE_IF_WIDE = 1e-2
# The strongest L2 penalty, over the largest curvature of a column. It shrinks coefficients about tenfold.
_STRONGEST_L2 = 10.0
_ROUNDING_MARGIN = 1.01  # So that the strongest L1 penalty still leaves only zeros when it has three digits.
_CONSTANT_COLUMN = 1e-13  # A column is constant if centring leaves less than this share of its squares.


class Setting(NamedTuple):
    l1: float
    reg: float

    def __str__(self) -> str:
        return f"l1 {self.l1:g}, reg {self.reg:g}" if self.l1 else f"reg {self.reg:g}"


def automatic_paths(
    problem: DataProblem, null: Vector, length: int, world: Collectives
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The L1 and the L2 penalties, from the loss's derivatives at a model with only intercepts. Collective.

    `null` is that model, in the objective's variables.
    """
    f, design = problem.objective, problem.objective.design
    curvatures = f.family.curvatures(f.predictor(null), f.targets)
    weights = f.weight * (curvatures.mean(axis=1) if f.copies > 1 else curvatures)
    own = [design.gram_diagonal(weights), design.transposed_times(weights)]
    summed_gradient: Pending[Vector] = world.later(f.gradient(null), np.add)
    squares, sums = world.sum(own)
    by_column = squares - sums**2 / sums[-1] if design.intercept else squares
    by_column = by_column[: design.width][(by_column > _CONSTANT_COLUMN * squares)[: design.width]]
    largest, typical = (by_column.max(), np.median(by_column)) if len(by_column) else (1.0, 1.0)
    share = _WEAKEST_SHARE if problem.dataset.shard.total_rows > design.width else _WEAKEST_SHARE_IF_WIDE

    steepest = _ROUNDING_MARGIN * np.abs(summed_gradient.value[~f.intercepts]).max(initial=0.0) or 1.0
    l1 = np.geomspace(steepest, share * steepest * np.sqrt(typical / largest), length)
    reg = np.geomspace(_STRONGEST_L2 * largest, share * typical, length)
    if problem.spec.loss_scale_in_force != "sum":  # Every node adds the whole penalty.
        reg /= world.size
    return world.bcast((_rounded(l1), _rounded(reg)))  # Hosts may round differently.


def _rounded(penalties: Vector) -> tuple[float, ...]:
    return tuple(dict.fromkeys(map(three_digits, penalties)))


def fitting_order(l1: Sequence[float], reg: Sequence[float]) -> list[Setting]:
    """From the strongest penalties on, back and forth through a grid, so that each follows a neighbour."""
    order = []
    for k, one in enumerate(sorted(reg, reverse=True)):
        order += [Setting(other, one) for other in sorted(l1, reverse=k % 2 == 0)]
    return order


def stride(first: Setting, second: Setting, third: Setting) -> float:
    """The next step of a path as a share of the last, for extrapolation. It is 0 where the path turns."""
    last, coming = np.subtract(second, first), np.subtract(third, second)
    return float(np.clip(coming.dot(last) / last.dot(last), 0, 1))
