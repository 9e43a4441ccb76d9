"""`--precondition`: a change of variables, w = R·x, after which the nodes' mean Hessian is the identity.

RᵀR is the mean of the Hessians that the nodes have at their own minimisers. The method runs unchanged on
f_i(R⁻¹w). The stopping test and the results never see w, so a poor R can cost iterations but not accuracy.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dtpttr, dtrttp

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.errors import InputError
from dpdm_mpi.methods.base import Method, Node
from dpdm_mpi.numerics.cholesky import Cholesky, cholesky
from dpdm_mpi.problems.objective import Objective

# Forming, summing and factorising the Hessians holds at most this many p×p matrices on a rank.
PEAK_MATRICES = 4


def whiten(f: Objective, own: Vector, x0: Vector, warm: bool, world: Collectives) -> tuple[Cholesky, Vector]:
    """Collective. R for the Hessians at each rank's `own` minimiser, and the point from which to start.

    R suits only the region of those minimisers, and from further away a step can overshoot into a flat part
    of the loss and never return. So unless x0 is a `warm` start, the method starts from the minimisers' mean,
    weighted by their Hessians. One reduction carries a triangle each way, and a second checks that start.
    """

    def factorise(sums: Vector) -> tuple[Vector, Vector]:
        pull, triangle = np.split(sums / world.size, [f.dim])
        mean = dtpttr(f.dim, triangle)[0]
        if not (np.isfinite(sums).all() and mean.diagonal().max() > 0):
            raise InputError("needs curvature, and the objective shows none", setting="precondition")
        factor = cholesky(mean)
        return dtrttp(factor.R)[0], factor.inverse_times(pull)

    with np.errstate(all="ignore"):
        H = f.hessian(own)
        parts = np.concatenate([H.dot(own - x0), dtrttp(H.T)[0]])
        del H
        triangle, move = world.combine(parts, np.add, factorise)
        factor = Cholesky(dtpttr(f.dim, triangle)[0])
        if warm or not move.any():
            return factor, x0
        outside_domain = world.sum([not np.isfinite(f.probe(x0 + move)).all()]).any()
    return factor, x0 if outside_domain else x0 + move


class Whitened(Objective):
    """f(R⁻¹w), with the start point `w0`."""

    def __init__(self, f: Objective, factor: Cholesky, x0: Vector) -> None:
        self._f, self.factor, self.dim, self.has_hessian = f, factor, f.dim, f.has_hessian
        self.w0 = factor.times(x0)
        # f's curvature is above its floor D, so this function's is above the least eigenvalue of R⁻ᵀDR⁻¹.
        root = np.sqrt(f.curvature_floor())
        self.convexity = float(np.linalg.norm(factor.R / root)) ** -2 if root.all() else 0.0

    def gradient(self, x: Vector) -> Vector:
        return self.factor.solve_transposed(self._f.gradient(self.factor.solve(x)))

    def probe(self, x: Vector) -> Vector:
        return self.factor.solve_transposed(self._f.probe(self.factor.solve(x)))

    def hessian_operator(self, x: Vector) -> Operator:
        if not self.has_hessian:
            return super().hessian_operator(x)
        factor, product = self.factor, self._f.hessian_operator(self.factor.solve(x))
        return lambda d: factor.solve_transposed(product(factor.solve(d)))

    def hessian(self, x: Vector) -> Matrix:
        if not self.has_hessian:
            return super().hessian(x)
        half = dtrsm(1.0, self.factor.R, self._f.hessian(self.factor.solve(x)).T, trans_a=1, overwrite_b=True)
        return dtrsm(1.0, self.factor.R, half, side=1, overwrite_b=True).T

    def curvature_rate(self) -> float:
        return 0.0 if self._f.curvature_rate() == 0 else math.inf


@dataclass
class PreconditionedState:
    x: Vector  # R⁻¹w, for the monitor.
    own: Any  # The method's state, whose x is w.


class Preconditioned:
    """A prepared method as the driver sees it: it works in w, and reports x."""

    def __init__(self, method: Method, f: Whitened) -> None:
        self._method, self._f = method, f

    def __getattr__(self, name: str) -> Any:
        return getattr(self._method, name)

    def init(self, node: Node) -> PreconditionedState:
        factor = self._f.factor
        self._node = replace(node, f=self._f, x0=self._f.w0, v0=factor.solve_transposed(node.v0))
        own = self._method.init(self._node)
        return PreconditionedState(factor.solve(own.x), own)

    def step(self, node: Node, state: PreconditionedState) -> None:
        self._method.step(self._node, state.own)
        state.x = self._f.factor.solve(state.own.x)
