"""tree-newton: along a spanning tree, each neighbour sends one quadratic model of all that lies behind it.

So every node holds a model of the whole objective, and takes a Newton step on it in every round. At a fixed
point the nodes agree and their gradients sum to zero, whatever the matrices are, so the matrices may be old
and rounded. docs/tree-newton.md has the same steps in symbols.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.linalg import norm
from scipy.linalg.blas import dsymv

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.errors import spell
from dpdm_mpi.graphs.graph import Graph
from dpdm_mpi.graphs.spanning import spanning_tree
from dpdm_mpi.methods.base import JobInfo, Method, Node
from dpdm_mpi.methods.tree_newton.branch import Branch
from dpdm_mpi.methods.tree_newton.trust_region import TrustRegion
from dpdm_mpi.numerics.cholesky import Cholesky
from dpdm_mpi.numerics.differences import measure_local_hessian, probe_length
from dpdm_mpi.numerics.line_search import NEWTON_OVERSHOOT, line_search
from dpdm_mpi.numerics.newton import newton_step
from dpdm_mpi.numerics.quadratic_models import Dense
from dpdm_mpi.problems.objective import ROUGH_HESSIAN_ABOVE, Objective

# A matrix is formed or sent anew once it is off by this share. The error then falls about 100-fold each time
# that news crosses the tree. Ten times as much accuracy saved no round on the paper's data.
_MATRIX_ACCURACY = 0.01
# In the first round a node goes on stepping until its Newton decrement has fallen to this share. To go
# further costs rounds where a node has one class only, since its own minimiser is then far out.
_FIRST_ACCURACY, _FIRST_STEPS = 0.1, 20
_NEAR_START = 0.3  # A warm start is near if its Newton step is shorter than this share of it.
_PROX_ACCURACY = _MATRIX_ACCURACY / 100  # A small residual can hide a larger error.
_NOISE = 1e-5  # Of a difference's step. Over a shorter move, a change of gradient may be mostly rounding.
_FLOOR = 1e-13  # The share of the whole diagonal that makes each message's matrix positive definite.
# A Hessian by differences gets this share of its largest entry as a floor. Otherwise its errors would pass
# for curvature where it is singular, and throw x far along those directions.
_MEASURED_FLOOR = 1e-10


@dataclass
class State:
    x: Vector
    g: Vector  # ∇f_i(x)
    B: Matrix  # About ∇²f_i(x), in its upper triangle.
    branches: list[Branch]
    region: TrustRegion
    waits: bool = False  # It stays at the start until it has heard from all nodes.
    t: int = 0

    def __post_init__(self) -> None:
        self.K: Dense | None = None  # The model's Hessian, kept with its factor until a part of it changes.


@dataclass(frozen=True)
class TreeNewton(Method):
    name: ClassVar[str] = "tree-newton"
    takes_scaling: ClassVar[bool] = True
    takes_terms: ClassVar[bool] = True
    stands_rounding: ClassVar[bool] = False
    stands_loss: ClassVar[bool] = True
    whole_newton: ClassVar[bool] = True

    @staticmethod
    def nbytes(dim: int, graph: Graph) -> int:
        """The busiest node's memory: three matrices for each edge of the tree, and nine of its own."""
        return 8 * (3 * int(spanning_tree(graph).degrees.max()) + 9) * dim**2

    def prepare(self, job: JobInfo) -> TreeNewton:
        advice = f"use {spell('method', 'dpdm-edge')}"
        job.require(self.nbytes(job.dim, job.topology), "the tree's matrices", advice)
        return self

    def form(self) -> str:
        return "Hessians along a spanning tree"

    def init(self, node: Node) -> State:
        x, edges = node.x0.copy(), spanning_tree(node.net.graph).edges
        ranks = edges[(edges == node.rank).any(axis=1)].sum(axis=1) - node.rank
        zero = np.zeros((len(x), len(x)), order="F")
        branches = [Branch(node.net.neighbors.index(rank), x, np.zeros_like(x), zero) for rank in ranks]
        return State(x, node.f.gradient(x), zero, branches, TrustRegion(x))

    def step(self, node: Node, state: State) -> None:
        if state.t == 0:
            _form_hessian(node, state, rough=not node.v0.any())
            state.waits = _starts_near(node, state)
        if not (state.waits and _unheard(node, state)):
            first = decrement = _move(node, state)
            for _ in range(0 if state.t else _FIRST_STEPS):
                if not decrement > _FIRST_ACCURACY * first:
                    break
                decrement = _move(node, state)
        _exchange(node, state)
        state.t += 1
        window = 4 * (max(node.net.graph.levels) + 1)  # News crosses the tree and comes back within it.
        if state.t % window == 0:
            state.region.end_window(state.x, window)


def _unheard(node: Node, state: State) -> int:
    """The number of nodes that no message has described yet. This node's f_i stands in for each."""
    return node.net.graph.size - 1 - sum(branch.nodes for branch in state.branches)


def _model(node: Node, state: State) -> Dense:
    if state.K is None:
        state.K = Dense(sum((branch.A for branch in state.branches), (1 + _unheard(node, state)) * state.B))
    return state.K


def _starts_near(node: Node, state: State) -> bool:
    """Whether a warm start is better than what a part of the nodes would make of it."""
    if not node.v0.any():
        return False
    total = node.net.graph.size * (state.g + node.v0)  # The gradient of the whole objective.
    return bool(norm(_newton_step(node, state, total)[1]) < _NEAR_START * norm(state.x))


def _newton_step(node: Node, state: State, total: Vector) -> tuple[Vector, Vector, float]:
    """The minimiser of the model, whose gradient at x is `total`; the step s to it; and sᵀKs."""
    K, x, size = _model(node, state), state.x, node.net.graph.size
    if node.term is None:
        return newton_step(K, None, x, total, 0.0)
    # Each node takes the whole term into its model. That may have many minimisers, so a node searches from
    # the point of its neighbour towards the tree's centre, and all end at the same one.
    inward = (b for b in state.branches if 2 * b.nodes + (node.net.neighbors[b.link] < node.rank) > size)
    start = next((branch.point for branch in inward), x)
    goal = newton_step(K, node.term.times(size), start, total + K.times(start - x), _PROX_ACCURACY)[0]
    return goal, goal - x, float((goal - x).dot(K.times(goal - x)))


def _move(node: Node, state: State) -> float:
    """Take a safeguarded Newton step on the model of the whole objective, and return its decrement."""
    x, g, K, size = state.x, state.g, _model(node, state), node.net.graph.size
    total = sum((branch.gradient(x) for branch in state.branches), (1 + _unheard(node, state)) * g)
    goal, s, sKs = _newton_step(node, state, total)
    if not 0 < sKs < math.inf:
        return 0.0
    if math.sqrt(sKs) < _NOISE * probe_length(K.factor, x, g):
        state.x, state.g = goal, node.f.gradient(goal)
        return 0.0

    # The safeguard. A node can check only its own part of the model, which has this share of the curvature
    # along s. The line search assumes that all other parts are as wrong as that one.
    Bs = dsymv(1.0, state.B, s)
    share = min(max(s.dot(Bs), 0) / sKs + 1 / size, 1 / (1 + _unheard(node, state)))

    longest = min(1.0, state.region.radius / norm(s))

    def trial(part: float) -> tuple[float, tuple[float, Vector, Vector]]:
        t = part * longest
        point = goal if t == 1 else x + t * s
        gradient = node.f.probe(point)
        return 1 - t - s.dot(gradient - g - t * Bs) / (share * sKs), (t, point, gradient)

    t, state.x, state.g = line_search(trial, NEWTON_OVERSHOOT, extrapolate=False) or (0.0, x, g)
    state.region.path += t * float(norm(s))
    mispredicted = norm(K.factor.solve_transposed(state.g - g - t * Bs))
    if not mispredicted < _MATRIX_ACCURACY * share * t * math.sqrt(sKs):
        _form_hessian(node, state, rough=norm(s) > ROUGH_HESSIAN_ABOVE * norm(state.x))
    return math.sqrt(sKs)


def _form_hessian(node: Node, state: State, rough: bool) -> None:
    f = node.f
    if f.has_hessian:
        B = f.rough_hessian(state.x) if rough and f.curvature_rate() else f.hessian(state.x)
    else:
        B = _hessian_by_differences(f, state)
    if np.isfinite(B).all():
        state.B, state.K = np.asfortranarray(B), None
        for branch in state.branches:
            branch.due = True


def _hessian_by_differences(f: Objective, state: State) -> Matrix:
    """Differences are most accurate along the axes of the last K. At first, one curvature stands for all."""
    if state.K is None:
        direction = np.random.default_rng(0).choice([-1.0, 1.0], f.dim) / math.sqrt(f.dim)
        curvature = float(norm(f.hessian_operator(state.x)(direction)))
        frame = Cholesky(math.sqrt(curvature) * np.eye(f.dim, order="F"))
    else:
        frame = state.K.factor
    B = measure_local_hessian(f.probe, state.x, state.g, frame) if frame.R[0, 0] > 0 else None
    return state.B if B is None else B + _MEASURED_FLOOR * B.diagonal().max() * np.eye(f.dim)


def _exchange(node: Node, state: State) -> None:
    """Tell each neighbour in the tree the model of this node and of all its other branches."""
    net, x, branches = node.net, state.x, state.branches
    gradients = [branch.gradient(x) for branch in branches]
    total, nodes = sum(gradients, state.g), net.graph.size - _unheard(node, state)
    whole = None
    if any(branch.due for branch in branches):
        whole = sum((branch.A for branch in branches), state.B)
        whole = whole + np.diag(_FLOOR * whole.diagonal()) if whole.any() else None
    messages: list[bytes | None] = [None] * net.degree
    for branch, gradient in zip(branches, gradients, strict=True):
        if net.up[branch.link]:
            A = whole - branch.A if whole is not None and branch.due else None
            messages[branch.link] = branch.write(
                x, total - gradient, nodes - branch.nodes, A, _MATRIX_ACCURACY
            )
    answers = net.post("model", messages)
    for branch in branches:
        if answers[branch.link] is not None and branch.read(answers[branch.link]):
            state.K = None
            for other in branches:
                other.due = other.due or other is not branch
