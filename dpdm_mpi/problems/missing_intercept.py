"""How much an intercept would help a fit that has none, by one Newton step of the model that has one."""

from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.numerics.cholesky import cholesky
from dpdm_mpi.problems.regression import LinearModel

# Up to this many variables the step refits all of them, for a message of at most 33 kB. Past it, the step
# moves only the intercept, and so understates its gain.
_MAX_REFITTED = 64


class _Sums(NamedTuple):
    loss: float
    gradient: Vector
    hessian: Matrix


def intercept_gain(f: LinearModel, z: Vector, world: Collectives) -> Pending[float]:
    """The share of the loss that an intercept would remove, queued for the next reduction.

    `f` is the objective with an intercept, and `z` the solution without one.
    """
    x = np.zeros(f.dim)
    x[~f.intercepts] = z
    if f.dim <= _MAX_REFITTED:
        free = f.intercepts | (x != 0)  # A coefficient that was left out, or that L1 set to 0, stays 0.
        hessian = f.hessian(x)[np.ix_(free, free)]
    else:
        free = f.intercepts
        hessian = np.diag(f.hessian_diagonal(x)[free])
    # The other variables are at their best already, though a non-smooth term leaves them a gradient.
    gradient = (f.gradient(x) * f.intercepts)[free]
    loss = (f.weight * f.family.losses(f.predictor(x), f.targets)).sum()
    return world.later(_Sums(loss, gradient, hessian), lambda a, b: _Sums(*map(np.add, a, b)), _share)


def _share(sums: _Sums) -> float:
    gain = sums.gradient.dot(cholesky(sums.hessian).inverse_times(sums.gradient)) / 2
    return float(min(gain / sums.loss, 1.0)) if sums.loss > 0 else 0.0
