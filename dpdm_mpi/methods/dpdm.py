"""The paper's methods: DPDM, GDPDM(S) and GDPDM+(S). docs/method.md has the same steps in symbols.

DPDM is the paper's Algorithm 1, and GDPDM its Algorithm 2. Numbers such as (2.22) are its equations.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.methods.base import AUTO, JobInfo, Method, Node, Preset, parameter, three_digits
from dpdm_mpi.numerics.bfgs import DENSE, Inverse, scaled_identity, updates_that_fit

D = TypeVar("D", bound="DPDM")

_PAIRS = 30  # Of the limited-memory H that stands in where a dense one is too large.

# α, θ, β for each S, and GDPDM+'s θ, β (at S = 4) and c. The tables print θ as ω. For the quadratic they
# give θ = 0.32, which does not converge.
_TABLES = {
    "quadratic": (2.8, 0.25, {1: 0.49, 2: 0.31, 3: 0.22, 4: 0.17}, (0.25, 0.57, 0.4)),
    "mushrooms": (3.6, 0.18, {1: 0.48, 2: 0.30, 4: 0.17}, (0.18, 0.51, 0.6)),
    "ijcnn1": (4.0, 0.15, {1: 0.41, 2: 0.33, 4: 0.22}, (0.15, 0.44, 0.3)),
    "w8a": (3.6, 0.17, {1: 0.47, 2: 0.38, 4: 0.22}, (0.16, 0.45, 0.6)),
    "a9a": (4.0, 0.15, {1: 0.38, 2: 0.34, 4: 0.19}, (0.15, 0.42, 0.45)),
}

# Near the solution a is rounding noise and P jumps to 1/ω_min, so ω_min must not be small.
_OMEGA_MIN, _OMEGA_MAX = 0.3, 1e3

_STABILITY_SHARE = 0.8  # A derived β is this share of the largest one that is linearly stable.
# θαρ/μ for a derived θ. At 1 the step's matrix is singular, so this allows for half the measured curvature.
_JACOBI_SHARE = 0.5
# While H is I, a step overshoots the steepest direction by up to the scaled curvature there. BFGS usually
# recovers from a thousandfold, but far beyond that x lands where a loss is flat, and it stays lost.
_MOST_OVERSHOOT = 1e3


@dataclass
class State:
    x: Vector
    g: Vector
    u: Vector  # (Zx)_i
    v: Vector
    dv: Vector
    nu: Vector
    H: Inverse
    ab: Vector  # a and b: running estimates of the means of ã and b̃ over all nodes
    ab_local: Vector  # ã and b̃
    ab_mixed: Vector  # (Wa)_i and (Wb)_i
    t: int = 0


@dataclass(frozen=True)
class DPDM(Method):
    name: ClassVar[str] = "dpdm"
    default_inner_steps: ClassVar[int] = 1
    stands_loss: ClassVar[bool] = True

    alpha: float = parameter(AUTO, "α, the penalty on disagreement", above=0, tune=True)
    beta: float = parameter(AUTO, "β, the primal step", above=0, tune=True)
    gamma: float = parameter(1.0, "γ, the dual step", above=0, tune=True)
    theta: float = parameter(AUTO, "θ, the Jacobi correction; 0 saves a round", at_least=0, tune=True)
    omega_min: float = parameter(AUTO, "ω_min, the lower clip of the dual curvature", above=0, tune=True)
    omega_max: float = parameter(AUTO, "ω_max, the upper clip of the dual curvature", above=0)
    inner_steps: int = parameter(AUTO, "S, primal steps an iteration", at_least=1)
    r_start: float = parameter(1.0, "c_r in r_t = c_r·η_r^t", at_least=0)
    r_decay: float = parameter(0.95, "η_r in r_t = c_r·η_r^t", at_least=0)
    rescale: float = parameter(AUTO, "minimise the objective divided by this", above=0)
    memory: int = parameter(AUTO, "pairs kept by a limited-memory H; dense or 0 for the whole H", at_least=0)
    fuse_scalars: bool = parameter(False, "send a and b inside a vector message: same iterates, fewer rounds")

    def with_preset(self: D, preset: Preset) -> D:
        steps = self.inner_steps or self.default_inner_steps
        return self.filled(**_from_preset(preset.name, steps, isinstance(self, GDPDMPlus)))

    def prepare(self: D, job: JobInfo) -> D:
        # Limited memory can diverge where the paper's H converges, so only a lack of room calls for it.
        fits = 8 * job.dim**2 <= job.memory / 2
        ready = self.filled(inner_steps=self.default_inner_steps, memory=DENSE if fits else _PAIRS)
        if ready.name == "dpdm" and ready.inner_steps != 1:
            raise InputError(f"must be 1 for dpdm; use {spell('method', 'gdpdm')}", setting="inner_steps")
        if ready.r_decay > 1:
            raise InputError(f"must be at most 1, not {ready.r_decay}", setting="r_decay")
        if not ready.iterations_that_fit(job.dim, job.memory):
            job.require(8 * job.dim**2, "a dense H", f"give {spell('memory')} a small number of pairs")
        if ready.memory != DENSE:
            job.require(16 * ready.memory * (job.dim + ready.memory), "H", f"use a smaller {spell('memory')}")
        ready = _derive(ready, job)
        if ready.omega_min > ready.omega_max:
            raise InputError(f"is above {spell('omega_max', ready.omega_max)}", setting="omega_min")
        return ready

    def iterations_that_fit(self, dim: int, memory: int) -> float:
        updates = updates_that_fit(dim, memory) if self.memory == DENSE else math.inf
        return updates if updates == math.inf else updates // self.inner_steps

    def form(self) -> str:
        return "dense H" if self.memory == DENSE else f"limited-memory H, {self.memory} pairs"

    def init(self, node: Node) -> State:
        x = node.x0.copy()
        v, dv, nu = (np.zeros_like(x) for _ in range(3))
        H = scaled_identity(len(x), memory=self.memory, room=node.memory)
        u = node.net.disagreement("x", x)
        return State(x, self._gradient(node, x), u, v, dv, nu, H, np.ones(2), np.ones(2), np.ones(2))

    def step(self, node: Node, state: State) -> None:
        P = self._dual_scale(node, state)
        self._primal_steps(node, state)
        self._dual_step(node, state, P)
        state.t += 1

    def _gradient(self, node: Node, x: Vector) -> Vector:
        g = node.f.gradient(x)
        return g if self.rescale == 1 else g / self.rescale

    def _dual_scale(self, node: Node, state: State) -> float:
        """P, from the tracked Barzilai-Borwein ratio b/a: (2.32), with a from (2.33) and b from (2.34)."""
        r = self.r_start * self.r_decay**state.t
        if state.t == 0:
            return 1 / (1 + r)
        ab, local, mixed, net = state.ab, state.ab_local, state.ab_mixed, node.net
        if not self.fuse_scalars:
            mixed[0] = _mix(node, ab[0], net.gather_scalar("a", ab[0]))
            mixed[1] = _mix(node, ab[1], net.gather_scalar("b", ab[1]))
        a_local, b_local = self.gamma * state.dv.dot(state.nu), state.H.energy(state.dv)
        a = ab[0] = mixed[0] + a_local - local[0]
        b = ab[1] = mixed[1] + b_local - local[1]
        local[0], local[1] = a_local, b_local
        ratio = b / a if a else (math.inf if b > 0 else 0.0)
        return 1 / (min(max(ratio, self.omega_min), self.omega_max) + r)

    def _primal_steps(self, node: Node, state: State) -> None:
        """S steps of (2.37): x ← x − β·[I − θαH(I − W)]·H·∇L, with the augmented Lagrangian L of (2.38)."""
        net, H = node.net, state.H
        for _ in range(self.inner_steps):
            d = H.apply(state.g + state.v + self.alpha * state.u)
            if self.theta:
                d -= self.theta * self.alpha * H.apply(net.disagreement("d", d))
            self._move(node, state, d)
            state.u = net.disagreement("x", state.x)

    def _move(self, node: Node, state: State, d: Vector) -> None:
        s = -self.beta * d
        state.x += s
        g = self._gradient(node, state.x)
        state.H.update(s, g - state.g)  # (2.22)
        state.g = g

    def _dual_step(self, node: Node, state: State, P: float) -> None:
        """(2.29): v ← v + γ(I − W)ν."""
        net = node.net
        state.nu = self.alpha * state.x
        if net.degree:
            state.nu += P / (1 - net.self_weight) * state.u
        if self.fuse_scalars:
            theirs = net.gather("nu+a+b", np.concatenate([state.nu, state.ab]), exact=2)
            state.ab_mixed[:] = _mix(node, state.ab[0], theirs[:, -2]), _mix(node, state.ab[1], theirs[:, -1])
            theirs = theirs[:, :-2]
        else:
            theirs = net.gather("nu", state.nu)
        state.dv = self.gamma * net.disagreement_with(state.nu, theirs)
        state.v += state.dv


def _mix(node: Node, own: float, theirs: Vector) -> float:
    return own + node.net.weights.dot(theirs - own)


@dataclass(frozen=True)
class GDPDM(DPDM):
    name: ClassVar[str] = "gdpdm"
    default_inner_steps: ClassVar[int] = 2


@dataclass(frozen=True)
class GDPDMPlus(DPDM):
    name: ClassVar[str] = "gdpdm+"
    default_inner_steps: ClassVar[int] = 4
    stands_loss: ClassVar[bool] = False  # Neighbours must hear who has frozen.

    freeze_ratio: float = parameter(AUTO, "c: a node freezes once it has moved at most c‖Δv‖", at_least=0)

    def prepare(self, job: JobInfo) -> "GDPDMPlus":
        return super().prepare(job).filled(freeze_ratio=0.5)

    def _primal_steps(self, node: Node, state: State) -> None:
        """A frozen node's x is unchanged and it needs no d, so only moving nodes send x and receive d."""
        net, H, start = node.net, state.H, state.x.copy()
        reach = self.freeze_ratio * np.linalg.norm(state.dv)
        moving, others_moving = True, np.ones(net.degree, dtype=bool)
        for inner in range(self.inner_steps):
            mine = np.full(net.degree, moving)
            d = state.u  # A placeholder when no one is left to use it.
            if moving or (self.theta and others_moving.any()):
                d = H.apply(state.g + state.v + self.alpha * state.u)
            if self.theta:
                theirs = net.gather_some("d", d, others_moving, mine) if inner else net.gather("d", d)
                if moving:
                    d -= self.theta * self.alpha * H.apply(net.disagreement_with(d, theirs))
            if moving:
                self._move(node, state, d)
                moving = not np.linalg.norm(state.x - start) <= reach
            # The extra entry tells the neighbours whether this node takes part in the next step.
            message = np.append(state.x, moving)
            if inner:
                theirs = net.gather_some("x+", message, mine, others_moving, exact=1)
            else:
                theirs = net.gather("x+", message, exact=1)
            others_moving = theirs[:, -1] != 0
            state.u = net.disagreement_with(state.x, theirs[:, :-1])


def _from_preset(name: str, inner_steps: int, adaptive: bool) -> dict[str, float]:
    """The table's settings. Where it has no β for this S, β is left to `_derive`."""
    alpha, theta, betas, (plus_theta, plus_beta, c) = _TABLES[name]
    shared = {"alpha": alpha, "omega_min": _OMEGA_MIN, "omega_max": _OMEGA_MAX}
    if adaptive:
        beta = plus_beta if inner_steps == 4 else AUTO
        return shared | {"theta": plus_theta, "beta": beta, "freeze_ratio": c}
    return shared | {"theta": theta, "beta": betas.get(inner_steps, AUTO)}


def _derive(method: D, job: JobInfo) -> D:
    """Fill in the steps that neither the user nor a preset gave.

    They must hold where the run ends as well, so they rest on the curvature near the solution. A logistic
    loss is far flatter there than at the start.
    """
    sigma, rho = job.topology.sigma, job.topology.rho
    # On a preconditioned problem θ > 0 saves more iterations than its extra round costs.
    derive_theta = job.preconditioned and method.inner_steps == 1
    derive_theta &= all(step is AUTO for step in (method.alpha, method.beta, method.theta))
    if method.alpha is AUTO:
        curvature = job.curvature_near_solution
        # On wide data most directions have only the penalty's curvature, so the mean says little of the loss.
        typical = max(curvature.typical, curvature.largest / _MOST_OVERSHOOT)
        # H starts as I, which suits an objective whose typical curvature is 1.
        method = method.filled(rescale=three_digits(typical))
        middle = math.sqrt(curvature.smallest * typical) / method.rescale
        method = method.filled(alpha=three_digits(middle / math.sqrt(sigma * rho)))
        method = method.filled(omega_min=three_digits(2 / method.alpha))
    method = method.filled(rescale=1.0, omega_min=_OMEGA_MIN)
    method = method.filled(omega_max=max(_OMEGA_MAX, method.omega_min))
    if method.beta is AUTO:
        # Once H has learnt a curvature h, the mode of I − W with eigenvalue z is stable when
        #     β·(1 − θαz/h)·(2 + z·(2α + γ·(α + P·z/(1 − w_ii)))/h) < 4.
        # The worst case is h = μ, z = ρ and P = 1/ω_min, and z/(1 − w_ii) is at most 2. A θ that was given
        # may be too large for this model, and gets no credit.
        mu, damping = job.curvature_near_solution.smallest / method.rescale, 1.0
        if derive_theta:
            method = method.filled(theta=three_digits(_JACOBI_SHARE * mu / (method.alpha * rho)))
            damping -= _JACOBI_SHARE
        coupling = rho * (2 * method.alpha + method.gamma * (method.alpha + 2 / method.omega_min))
        largest_stable = 4 / max(2, damping * (2 + coupling / mu))
        method = method.filled(beta=three_digits(min(0.6, _STABILITY_SHARE * largest_stable)))
    return method.filled(theta=0.0)
