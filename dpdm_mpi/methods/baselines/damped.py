"""DR-LM-DFP and D-LM-BFGS: gradient tracking, with a damped limited-memory H on each node's tracker."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.linalg.blas import daxpy, dtrmm, dtrmv
from scipy.linalg.lapack import dposv

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.methods.base import AUTO, JobInfo, Method, Node, Preset, parameter, three_digits
from dpdm_mpi.numerics.bfgs import LimitedInverse, safe_curvature

D = TypeVar("D", bound="Damped")


@dataclass
class RegularizedDFP(LimitedInverse):
    """The DFP matrix of the last m pairs on top of scale·I, with ρI added after each pair.

    Let a_j be what H_j·y_j would be if no term had been subtracted from H. Taking those terms out, pair by
    pair, is Cholesky's elimination on the matrix N_jk = a_jᵀy_k (j ≤ k), and they add up to AᵀN⁻¹A. So one
    factorisation of order m replaces m updates of a p×p matrix.
    """

    rho: float = 0.0

    def apply(self, q: Vector) -> Vector:
        if not self.seen:
            return self.scale * q
        slots, m = self._slots(), len(self.sy)
        k, products = len(slots), self.pairs.dot(q)
        sy, sq, yq = self.sy[:k, :k], products[slots], products[m + slots]
        levels = self.scale + self.rho * np.arange(k)
        # a_j = levels_j·y_j + Σ_{i<j} T_ij·s_i
        T = np.divide(sy, sy.diagonal()[:, None], order="F")
        np.fill_diagonal(T, 0)
        N = dtrmm(1.0, T, sy, trans_a=1)
        N += levels[:, None] * self.yy[:k, :k]
        _, c, failed = dposv(N, levels * yq + dtrmv(T, sq, trans=1), overwrite_a=True)
        if failed:  # Some yᵀHy is lost in rounding.
            return self.scale * q
        weights = np.zeros(2 * m)
        weights[slots], weights[m + slots] = sq / sy.diagonal() - dtrmv(T, c), -levels * c
        return (self.scale + k * self.rho) * q + weights.dot(self.pairs)


@dataclass
class State:
    x: Vector
    t: Vector  # The tracker.
    v: Vector  # t − ∇f_i(x), kept apart so that rounding cannot pile up in Σv.
    H: LimitedInverse


@dataclass(frozen=True)
class Damped(Method):
    stands_loss: ClassVar[bool] = True
    table: ClassVar[dict[str, dict[str, Any]]]
    step_share: ClassVar[float]  # The derived α, over σ.

    alpha: float = parameter(AUTO, "the step", above=0, tune=True)
    epsilon: float = parameter(AUTO, "ε, added to H's scale in the damping", at_least=0)
    beta: float = parameter(AUTO, "β, the lower clip of H's scale", above=0, tune=True)
    scale_max: float = parameter(AUTO, "𝓑, the upper clip of H's scale", above=0)
    secant_cap: float = parameter(AUTO, "L̃, the most curvature that a pair may claim", above=0, tune=True)
    memory: int = parameter(AUTO, "M, the pairs kept", at_least=1)
    rescale: float = parameter(AUTO, "minimise the objective divided by this", above=0)

    def with_preset(self: D, preset: Preset) -> D:
        if preset.name not in self.table:
            return self
        return self.filled(**self.table[preset.name], scale_max=1e4, rescale=1.0)

    def prepare(self: D, job: JobInfo) -> D:
        ready = self
        if self.rescale is AUTO:
            ready = self.filled(rescale=three_digits(job.curvature.largest))
        # With H near the inverse Hessian this is gradient tracking at curvature 1, whose best step is σ/2.
        alpha = three_digits(min(self.step_share * job.topology.sigma, 0.3))
        # No curvature of f/L is above 1. A smaller h is only the trackers' mixing, taken for curvature.
        ready = ready.filled(alpha=alpha, epsilon=1e-3, scale_max=1e4, secant_cap=2.0, memory=20)
        ready = ready.filled(beta=min(1.0, ready.scale_max))
        if ready.beta > ready.scale_max:
            raise InputError(f"is above {spell('scale_max', ready.scale_max)}", setting="beta")
        job.require(16 * ready.memory * (job.dim + 3 * ready.memory), "H", f"use a smaller {spell('memory')}")
        return ready

    def form(self) -> str:
        return f"reconstruction, {self.memory} pairs"

    def init(self, node: Node) -> State:
        x, v = node.x0.copy(), node.v0 / self.rescale
        H = self._identity(len(x))
        return State(x, node.f.gradient(x) / self.rescale + v, v, H)

    def step(self, node: Node, state: State) -> None:
        s = daxpy(state.H.apply(state.t), node.net.disagreement("x", state.x), a=self.alpha)
        s *= -1
        state.x += s
        state.v -= node.net.disagreement("t", state.t)
        t = node.f.gradient(state.x)
        t /= self.rescale
        t += state.v
        self._damped_update(state.H, s, np.subtract(t, state.t, out=state.t))
        state.t = t

    def _damped_update(self, H: LimitedInverse, s: Vector, y: Vector) -> None:
        """Blend y with s/(h + ε) until the pair shows positive, bounded curvature. Overwrites y."""
        sy, yy = float(s.dot(y)), float(y.dot(y))
        if not (sy and yy):
            return
        h, s = self._scale_and_step(s, y, sy, yy)
        h = min(max(h, self.beta), self.scale_max)
        ss, sy = float(s.dot(s)), float(s.dot(y))
        c = ss / (h + self.epsilon)
        tau = 0.75 * c / (c - sy) if sy < 0.25 * c else 1.0
        tau = min(tau, self.secant_cap * math.sqrt(ss / yy))
        y *= tau
        y = daxpy(s, y, a=(1 - tau) / (h + self.epsilon))
        if safe_curvature(s, y):
            H.scale = h
            H.update(s, y)

    def _identity(self, dim: int) -> LimitedInverse:
        return LimitedInverse.identity(dim, self.memory)

    @abstractmethod
    def _scale_and_step(self, s: Vector, y: Vector, sy: float, yy: float) -> tuple[float, Vector]:
        """h before clipping, and ŝ."""


@dataclass(frozen=True)
class DampedDFP(Damped):
    name: ClassVar[str] = "dr-lm-dfp"
    step_share: ClassVar[float] = 1 / 3
    table: ClassVar[dict[str, dict[str, Any]]] = {
        "ijcnn1": {"alpha": 0.04, "rho": 0.03, "epsilon": 1e-3, "beta": 1.0, "secant_cap": 1.0, "memory": 50},
        "a9a": {"alpha": 0.04, "rho": 0.03, "epsilon": 5e-3, "beta": 1e-2, "secant_cap": 1.0, "memory": 50},
    }

    rho: float = parameter(0.03, "ρ, added to H with each pair", at_least=0, tune=True)

    def _identity(self, dim: int) -> LimitedInverse:
        return RegularizedDFP.identity(dim, self.memory, rho=self.rho)

    def _scale_and_step(self, s: Vector, y: Vector, sy: float, yy: float) -> tuple[float, Vector]:
        return float(s.dot(s)) / sy + self.rho, s - self.rho * y


@dataclass(frozen=True)
class DampedBFGS(Damped):
    name: ClassVar[str] = "d-lm-bfgs"
    step_share: ClassVar[float] = 2 / 3
    table: ClassVar[dict[str, dict[str, Any]]] = {
        "ijcnn1": {"alpha": 0.48, "epsilon": 1e-3, "beta": 1e-3, "secant_cap": 20.0, "memory": 8},
        "a9a": {"alpha": 0.45, "epsilon": 1e-3, "beta": 1e-3, "secant_cap": 10.0, "memory": 3},
    }

    def _scale_and_step(self, s: Vector, y: Vector, sy: float, yy: float) -> tuple[float, Vector]:
        return sy / yy, s
