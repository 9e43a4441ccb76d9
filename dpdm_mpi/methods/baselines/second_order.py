"""ESOM-K and Newton Tracking: exact local Hessians in the primal step, plain ascent in the dual."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np
from scipy.linalg.blas import daxpy, dsymv, dtrsv
from scipy.linalg.lapack import dpotrf, dpotri

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.comm.neighborhood import Neighborhood
from dpdm_mpi.methods.base import AUTO, JobInfo, Method, Node, Preset, parameter, three_digits
from dpdm_mpi.methods.baselines.first_order import corrected_gradient, middle_curvature
from dpdm_mpi.problems.objective import Objective

# (ε, α)
_ESOM_TABLE = {"mushrooms": (0.3, 3.9), "ijcnn1": (0.1, 3.9), "w8a": (0.2, 4.1), "a9a": (0.1, 3.9)}
_NT_TABLE = {"mushrooms": (3.1, 3.9), "ijcnn1": (3.5, 3.9), "w8a": (3.4, 4.0), "a9a": (3.3, 3.9)}

S = TypeVar("S", bound="SecondOrder")


@dataclass
class State:
    x: Vector
    u: Vector  # (Zx)_i
    q: Vector
    inverse: Matrix | None = None  # Upper triangle; kept only where the Hessian does not depend on x.


def _shifted_inverse(f: Objective, state: State, shift: float) -> Operator:
    """r ↦ (∇²f_i(x) + shift·I)⁻¹r, or NaN where that matrix is not positive definite.

    The guarded `cholesky` would raise the diagonal further, and so change these published methods.
    """
    if state.inverse is None:
        A = f.hessian(state.x)
        A.flat[:: len(A) + 1] += shift
        # A is symmetric, so whichever of A and Aᵀ is in Fortran order can be factorised in place.
        R, failed = dpotrf(A if A.flags.f_contiguous else A.T, clean=False, overwrite_a=True)
        if failed:
            return lambda r: np.full_like(r, np.nan)
        if f.curvature_rate() > 0:  # The Hessian depends on x.
            return lambda r: dtrsv(R, dtrsv(R, r, trans=1), overwrite_x=True)
        state.inverse, _ = dpotri(R, overwrite_c=True)
    return partial(dsymv, 1.0, state.inverse)


def series_direction(net: Neighborhood, solve: Operator, r: Vector, alpha: float, terms: int) -> Vector:
    """−(D − αN)⁻¹r by the series in D⁻¹αN, cut after `terms` rounds. N = 2·diag(Z) − Z; `solve` is D⁻¹."""
    d = solve(-r)
    for _ in range(terms):
        neighbors = net.weights.dot(net.gather("d", d))
        d = solve(alpha * ((1 - net.self_weight) * d + neighbors) - r)
    return d


@dataclass(frozen=True)
class SecondOrder(Method):
    stands_loss: ClassVar[bool] = True

    table: ClassVar[dict[str, tuple[float, float]]]

    alpha: float = parameter(AUTO, "α, the penalty and dual step", above=0, tune=True)
    epsilon: float = parameter(AUTO, "ε, added to the Hessian", at_least=0, tune=True)

    def with_preset(self: S, preset: Preset) -> S:
        epsilon, alpha = self.table.get(preset.name, (AUTO, AUTO))
        return self.filled(epsilon=epsilon, alpha=alpha)

    def init(self, node: Node) -> State:
        return State(node.x0.copy(), node.net.disagreement("x", node.x0), node.v0.copy())

    def _primal_dual_step(self, node: Node, state: State, shift: float, terms: int) -> None:
        """A Newton step with ∇²f_i + shift·I and so many terms of the series, and then the dual ascent."""
        r = daxpy(state.u, corrected_gradient(node, state.x, state.q), a=self.alpha)
        state.x += series_direction(node.net, _shifted_inverse(node.f, state, shift), r, self.alpha, terms)
        state.u = node.net.disagreement("x", state.x)
        state.q = daxpy(state.u, state.q, a=self.alpha)

    def _require_hessian(self, job: JobInfo) -> None:
        # Forming a Hessian takes a second array of its size.
        job.require(16 * job.dim**2, "the local Hessian", "use a first-order or limited-memory method")


@dataclass(frozen=True)
class ESOM(SecondOrder):
    name: ClassVar[str] = "esom"
    table = _ESOM_TABLE

    terms: int = parameter(1, "K, the rounds spent on each Newton direction", at_least=0)

    def prepare(self, job: JobInfo) -> "ESOM":
        self._require_hessian(job)
        if AUTO not in (self.alpha, self.epsilon):
            return self
        # On a quadratic every α and ε is stable. A large α slows descent, and a small one agreement.
        graph, middle = job.topology, middle_curvature(job)
        alpha = 0.5 * middle * math.sqrt((self.terms + 1) / (graph.sigma * graph.rho))
        return self.filled(alpha=three_digits(alpha), epsilon=three_digits(0.05 * middle))

    def form(self) -> str:
        return f"reconstruction, K = {self.terms}, exact Hessians"

    def step(self, node: Node, state: State) -> None:
        shift = self.epsilon + 2 * self.alpha * (1 - node.net.self_weight)
        self._primal_dual_step(node, state, shift, self.terms)


@dataclass(frozen=True)
class NewtonTracking(SecondOrder):
    name: ClassVar[str] = "nt"
    table = _NT_TABLE

    def prepare(self, job: JobInfo) -> "NewtonTracking":
        self._require_hessian(job)
        sigma, rho = job.topology.sigma, job.topology.rho
        ratio = 0.8 * rho  # ε/α. Stability needs ε > 0.75αρ − μ/2.
        ready = self
        if self.alpha is AUTO:
            balanced = 0.75 * middle_curvature(job) / math.sqrt(sigma * rho)
            ready = self.filled(alpha=three_digits(self.epsilon / ratio if self.epsilon else balanced))
        return ready.filled(epsilon=three_digits(ratio * ready.alpha))

    def form(self) -> str:
        return "exact Hessians"

    def step(self, node: Node, state: State) -> None:
        self._primal_dual_step(node, state, self.epsilon, terms=0)
