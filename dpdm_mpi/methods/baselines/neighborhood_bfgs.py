"""D-BFGS and PD-QN, in which each node keeps a BFGS matrix over its whole neighbourhood's variables."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg.blas import dgemm, dsyrk
from scipy.linalg.lapack import dgetrf, dgetrs, dsyevd

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.comm.neighborhood import Neighborhood
from dpdm_mpi.methods.base import AUTO, JobInfo, Method, Node, Preset, parameter, three_digits
from dpdm_mpi.methods.baselines.first_order import middle_curvature
from dpdm_mpi.methods.baselines.second_order import series_direction
from dpdm_mpi.numerics.bfgs import safe_curvature

_DBFGS_TABLE = {
    "ijcnn1": {"alpha": 0.01, "epsilon": 0.02, "gamma": 0.1, "gradient_weight": 0.1},
    "a9a": {"alpha": 0.01, "epsilon": 0.03, "gamma": 0.25, "gradient_weight": 0.05},
}


@dataclass
class ShiftedBFGS:
    """A BFGS matrix that gains a multiple of I at each update, as U·(diag(values) + Σ ±rrᵀ)·Uᵀ.

    The shift has full rank, so neither an inverse nor a Cholesky factor can be updated, and refactorising
    costs n³/3 an iteration. In an eigenbasis the shift is free, and Woodbury's identity takes care of the
    rank-one terms. Folding those into a new basis every n^(2/3) updates leaves O(n^(7/3)) an iteration.
    """

    values: Vector
    rows: Matrix  # The r, in the basis U. Even rows are added and odd rows subtracted.
    used: int = 0
    basis: Matrix | None = None  # U; None stands for I.

    @classmethod
    def identity(cls, order: int) -> ShiftedBFGS:
        return cls(np.ones(order), np.zeros((2 * math.ceil(order ** (2 / 3)), order)))

    def update(self, s: Vector, y: Vector, shift: float = 0.0) -> None:
        sy = safe_curvature(s, y)
        if not sy:
            return
        if self.used == len(self.rows):
            self._fold()
        if self.basis is not None:
            s, y = s.dot(self.basis), y.dot(self.basis)
        rows = self.rows[: self.used]
        weights = rows.dot(s)
        weights[1::2] *= -1
        Bs = self.values * s + weights.dot(rows)
        sBs = s.dot(Bs)
        if sBs > 0:
            self.rows[self.used], self.rows[self.used + 1] = y / math.sqrt(sy), Bs / math.sqrt(sBs)
            self.used += 2
            self.values += shift

    def inverse(self, shift: float = 0.0) -> Operator:
        """q ↦ (B + shift·I)⁻¹q, valid until the next update."""
        U, k, root = self.basis, self.used, 1 / np.sqrt(self.values + shift)
        scaled = self.rows[:k] * root
        if k:
            core = dsyrk(1.0, scaled.T, trans=1)
            core.flat[:: 2 * (k + 1)] += 1
            core.flat[k + 1 :: 2 * (k + 1)] -= 1
            # LU, since SciPy has no solve with symmetric indefinite factors before 1.15.
            factor, pivots, _ = dgetrf(core + np.triu(core, 1).T, overwrite_a=True)

        def solve(q: Vector) -> Vector:
            q = root * (q if U is None else q.dot(U))
            if k:
                q -= dgetrs(factor, pivots, scaled.dot(q))[0].dot(scaled)
            q *= root
            return q if U is None else U.dot(q)

        return solve

    def _fold(self) -> None:
        B = dsyrk(1.0, self.rows[::2].T)
        dsyrk(-1.0, self.rows[1::2].T, 1.0, B, overwrite_c=True)
        B.flat[:: len(B) + 1] += self.values
        self.used = 0
        if not np.isfinite(B).all():  # LAPACK's eigensolvers promise nothing for such input.
            self.values[:] = np.nan
            return
        values, V, _ = dsyevd(B, overwrite_a=True)
        # Rounding can leave the least eigenvalues at or below zero.
        self.values = np.maximum(values, np.finfo(float).eps * values[-1])
        self.basis = V if self.basis is None else dgemm(1.0, self.basis, V)


def _require_matrices(job: JobInfo, name: str, extra_blocks: int = 0) -> None:
    # While folding: the old basis, the new one, and twice that for LAPACK's workspace.
    blocks = 4 * (int(job.topology.degrees.max()) + 1) ** 2 + extra_blocks
    advice = "use a sparser graph, or a method that keeps no matrix over its neighbourhood"
    job.require(8 * blocks * job.dim**2, f"{name}'s matrices", advice)


def _stack(net: Neighborhood, kind: str, q: Vector) -> Matrix:
    """q[i]: this node's q above its neighbours', (degree + 1, p). One round."""
    return np.concatenate((q[None], net.gather(kind, q)))


def _shares(net: Neighborhood) -> Matrix:
    """E_i's diagonal, as a column of 1/m_j. One scalar round."""
    return 1 / (1 + np.append(net.degree, net.gather_scalar("degree", net.degree)))[:, None]


def _direction(net: Neighborhood, C: ShiftedBFGS, h: Matrix, weights: Matrix) -> Vector:
    """Q(h)_i: the sum of the blocks of (C_j⁻¹ + ΓE_j)h[j] that concern this node. One round."""
    blocks = C.inverse()(h.ravel()).reshape(h.shape) + weights * h
    return blocks[0] + net.scatter("blocks", blocks[1:]).sum(axis=0)


def _secant_update(C: ShiftedBFGS, v: Matrix, dh: Matrix, gamma: float) -> None:
    """Taking γv from the secant and adding γI back keeps Cv = Δh, and C ⪰ γI."""
    C.update(v.ravel(), (dh - gamma * v).ravel(), gamma)


@dataclass
class DBFGSState:
    x: Vector
    xs: Matrix  # x[i]
    hs: Matrix  # h[i]
    E: Matrix
    C: ShiftedBFGS


@dataclass(frozen=True)
class DBFGS(Method):
    """Minimises Σf_i(x_i) + xᵀZx/(2α), whose minimiser is O(α) away from z*."""

    name: ClassVar[str] = "dbfgs"

    alpha: float = parameter(AUTO, "α: the penalty is 1/α, and the final error is O(α)", above=0)
    epsilon: float = parameter(AUTO, "ε, the step", above=0, tune=True)
    gamma: float = parameter(AUTO, "γ, the least eigenvalue of a neighbourhood's matrix", above=0, tune=True)
    gradient_weight: float = parameter(AUTO, "Γ, the plain gradient's part in a step", at_least=0, tune=True)
    rescale: float = parameter(AUTO, "minimise the objective divided by this", above=0)

    def with_preset(self, preset: Preset) -> DBFGS:
        return self.filled(**_DBFGS_TABLE.get(preset.name, {}))

    def prepare(self, job: JobInfo) -> DBFGS:
        _require_matrices(job, "D-BFGS")
        ready = self
        if self.alpha is AUTO:
            ready = self.filled(rescale=three_digits(job.curvature.typical), alpha=0.01)
        return ready.filled(rescale=1.0, epsilon=0.02, gamma=0.1, gradient_weight=0.1)

    def form(self) -> str:
        return "reconstruction; inexact, it stops O(α) from the solution"

    def init(self, node: Node) -> DBFGSState:
        x = node.x0.copy()
        xs, hs = self._gradients(node, x)
        return DBFGSState(x, xs, hs, _shares(node.net), ShiftedBFGS.identity(xs.size))

    def step(self, node: Node, state: DBFGSState) -> None:
        state.x -= self.epsilon * _direction(node.net, state.C, state.hs, self.gradient_weight * state.E)
        xs, hs = self._gradients(node, state.x)
        _secant_update(state.C, state.E * (xs - state.xs), hs - state.hs, self.gamma)
        state.xs, state.hs = xs, hs

    def _gradients(self, node: Node, x: Vector) -> tuple[Matrix, Matrix]:
        xs = _stack(node.net, "x", x)
        h = node.f.gradient(x) / self.rescale + node.net.disagreement_with(x, xs[1:]) / self.alpha
        return xs, _stack(node.net, "h", h)


@dataclass
class PDQNState:
    x: Vector
    g: Vector  # The gradient, with a warm start's dual variable added.
    hs: Matrix  # h[i], where h = Zx is the dual gradient
    ys: Matrix  # y[i]
    dys: Matrix  # The last change in y[i].
    E: Matrix
    B: ShiftedBFGS
    C: ShiftedBFGS


@dataclass(frozen=True)
class PDQN(Method):
    """The multiplier enters as Zy. With y itself, the dual step breaks Σy = 0 and the limit is not z*."""

    name: ClassVar[str] = "pdqn"

    alpha: float = parameter(AUTO, "α, the penalty on disagreement", above=0, tune=True)
    epsilon: float = parameter(AUTO, "ε, the dual step", above=0, tune=True)
    gamma: float = parameter(AUTO, "γ, the least eigenvalue of a neighbourhood's matrix", above=0, tune=True)
    gradient_weight: float = parameter(AUTO, "Γ, the plain gradient's part in a step", at_least=0, tune=True)
    terms: int = parameter(1, "K, the rounds spent on each Newton direction", at_least=0)
    rescale: float = parameter(AUTO, "minimise the objective divided by this", above=0)

    def prepare(self, job: JobInfo) -> PDQN:
        _require_matrices(job, "PD-QN", extra_blocks=1)
        ready = self
        if self.alpha is AUTO:
            ready = self.filled(rescale=three_digits(middle_curvature(job)))
            ready = ready.filled(alpha=float(f"{2 * middle_curvature(job) / ready.rescale:.2g}"))
        # While C is near I the dual step must stay below α; once C has learnt, it is a Newton step's length.
        epsilon = min(ready.alpha / 2, 1.0)
        return ready.filled(rescale=1.0, epsilon=epsilon, gamma=0.1, gradient_weight=1.0)

    def form(self) -> str:
        return f"repaired variant of a reconstruction, K = {self.terms}"

    def init(self, node: Node) -> PDQNState:
        x, net = node.x0.copy(), node.net
        hs = _stack(net, "h", net.disagreement("x", x))
        B, C = ShiftedBFGS.identity(x.size), ShiftedBFGS.identity(hs.size)
        ys, dys = np.zeros_like(hs), np.zeros_like(hs)
        return PDQNState(x, self._gradient(node, x), hs, ys, dys, _shares(net), B, C)

    def step(self, node: Node, state: PDQNState) -> None:
        net, y = node.net, state.ys[0]
        r = state.g + net.disagreement_with(y, state.ys[1:]) + self.alpha * state.hs[0]
        solve = state.B.inverse(2 * self.alpha * (1 - net.self_weight))
        d = series_direction(net, solve, r, self.alpha, self.terms)
        state.x += d
        g = self._gradient(node, state.x)
        state.B.update(d, g - state.g)
        hs = _stack(net, "h", net.disagreement("x", state.x))
        # The dual is concave, hence the reversed difference. At first Δy = 0, which skips the update.
        _secant_update(state.C, state.E * state.dys, state.hs - hs, self.gamma)
        ys = _stack(net, "y", y + self.epsilon * _direction(net, state.C, hs, self.gradient_weight * state.E))
        state.g, state.hs, state.ys, state.dys = g, hs, ys, ys - state.ys

    def _gradient(self, node: Node, x: Vector) -> Vector:
        return (node.f.gradient(x) + node.v0) / self.rescale
