"""dpdm-edge: DPDM with a metric on each edge in place of the scalar α, so that nothing needs tuning.

docs/dpdm-edge.md has the same steps in symbols.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.methods.base import AUTO, JobInfo, Method, Node, parameter
from dpdm_mpi.methods.edge import schedule
from dpdm_mpi.methods.edge.braces import Braces
from dpdm_mpi.methods.edge.dense import DenseMetric
from dpdm_mpi.methods.edge.limited import LimitedMetric
from dpdm_mpi.methods.edge.local_step import SecantCorrected
from dpdm_mpi.methods.edge.metric import Metric, Move
from dpdm_mpi.methods.edge.packets import Packets
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.numerics.bfgs import DENSE
from dpdm_mpi.numerics.line_search import QUASI_NEWTON_OVERSHOOT
from dpdm_mpi.numerics.newton import Newton, Point

_ROUNDING = 1e-11  # Over a move this short beside ‖x‖, a change of gradient is mostly noise.


@dataclass
class State:
    x: Vector
    g: Vector
    v: Vector
    u: Vector  # Σ_j M_ij(2x − x̄_i − x̄_j)
    seen: Matrix  # (degree + 1, p): the last x of this node and of each neighbour
    relaxed: Matrix  # Their x̄.
    metric: Metric
    t: int = 0
    # Only where links fail, for each edge: this node's x̄ there, and the packets that have yet to cross it.
    mine: Matrix | None = None
    backlog: list[list[bytes]] = field(default_factory=list)
    braces: Braces | None = None  # Only with a non-smooth term.


@dataclass(frozen=True)
class DPDMEdge(Method):
    name: ClassVar[str] = "dpdm-edge"
    takes_scaling: ClassVar[bool] = True
    takes_terms: ClassVar[bool] = True
    stands_loss: ClassVar[bool] = True

    alpha: float = parameter(AUTO, "α, the penalty on disagreement", above=0, tune=True)
    gamma: float = parameter(1.6, "γ, the dual step", above=0, tune=True)
    start_curvature: float = parameter(AUTO, "each node's matrix starts as this times I", above=0)
    memory: int = parameter(
        AUTO, "m: a limited-memory B has 2m rank-one terms; dense or 0 for all", at_least=0
    )

    def prepare(self, job: JobInfo) -> DPDMEdge:
        graph, p = job.topology, job.dim
        degree = int(graph.degrees.max())
        ready = self.filled(alpha=0.8 / math.sqrt(graph.sigma * graph.rho), memory=_memory(job, degree))
        if ready.memory == DENSE:
            advice = f"use {spell('memory', 10)} for limited-memory ones"
            job.require(DenseMetric.nbytes(p, degree), "dense edge metrics", advice)
        else:
            advice = f"use a smaller {spell('memory')}, or a graph of lower degree"
            job.require(LimitedMetric.nbytes(p, degree, ready.memory), "the edge metrics", advice)
        if ready.start_curvature is not AUTO:
            return ready
        try:
            return ready.filled(start_curvature=job.curvature.typical)
        except InputError:  # None shows at x0, as with a Huber loss far from its data. It is soon learnt.
            return ready.filled(start_curvature=1.0)

    def form(self) -> str:
        return "dense metrics" if self.memory == DENSE else f"limited-memory metrics, {self.memory} pairs"

    def init(self, node: Node) -> State:
        x, p, weights, scale = node.x0.copy(), len(node.x0), node.net.weights, self.start_curvature
        metric: Metric
        if self.memory == DENSE:
            metric = DenseMetric.start(p, weights, scale)
        else:
            metric = LimitedMetric.start(p, weights, scale, self.memory)
        # A start at 0, the usual one, needs no numbers.
        starts = node.net.post("x", [x.tobytes() * bool(x.any())] * len(weights))
        seen = np.vstack([x, *(np.frombuffer(start) if start else np.zeros(p) for start in starts)])
        state = State(x, node.f.gradient(x), node.v0.copy(), np.zeros(p), seen, seen.copy(), metric)
        if node.term:
            state.braces = Braces.start(len(weights), p)
        if not node.net.reliable:
            state.mine, state.backlog = np.tile(x, (len(weights), 1)), [[] for _ in weights]
            # A link that is never up would hold x to a midpoint that never moves.
            metric.weights = weights * node.net.up
        return state

    def step(self, node: Node, state: State) -> None:
        metric, seen, relaxed, t, net = state.metric, state.seen, state.relaxed, state.t, node.net
        mine, in_step = relaxed[:1], net.up
        if state.mine is not None:
            mine, in_step = state.mine, np.array([not packets for packets in state.backlog], bool)
        if metric.refresh(self.alpha, t, mine, relaxed[1:], in_step) or not net.reliable:
            state.u = metric.pull((state.x - mine) + (state.x - relaxed[1:]))
        G, braced = state.g + state.v + state.u, None
        if state.braces:
            G += state.braces.pull((state.x - mine) + (state.x - relaxed[1:]))
            braced = 2 * state.braces.diagonals.sum(axis=0)
        x, g = _local_step(node, state, G, braced)
        Es = metric.stiffness(x - state.x)

        packets, s = Packets(metric, len(x), net.bits), x - state.x
        position, told = packets.position(x, seen[0])
        move = Move(x, g, s, g - state.g, told - seen[0], seen, relaxed)
        moved = np.linalg.norm(s) > _ROUNDING * np.linalg.norm(x)
        packet = packets.write(position, metric.next_update(node.f, move, t) if moved else None)
        messages = [packet] * net.degree if net.reliable else packets.overdue(packet, state.backlog, net.up)
        for j, message in enumerate([packet, *net.post("x+B", messages)]):
            if message is not None:
                packets.read(j, message, seen[j], t)

        gaps = seen[0] - seen[1:]
        if state.mine is not None:  # A dead edge changes nothing.
            gaps[~net.up] = 0
            state.mine[net.up] += self.gamma * (seen[0] - state.mine[net.up])
        live = slice(None) if net.reliable else np.append(True, net.up)
        relaxed[live] += self.gamma * (seen[live] - relaxed[live])
        pull = self.gamma * metric.pull(gaps)
        state.v += pull
        if state.braces:
            state.v += self.gamma * state.braces.pull(gaps)
            state.braces.adapt(seen, net.up, self.alpha * self.start_curvature * net.weights)
        state.u = (1 - self.gamma) * (state.u + Es) + pull
        if told is not x:
            state.u += self.gamma * metric.stiffness(x - told)
        state.x, state.g, state.t = x, g, t + 1


def _local_step(node: Node, state: State, G: Vector, braced: Vector | None) -> tuple[Vector, Vector]:
    metric, t, start = state.metric, state.t, Point(state.x, state.g, G)

    def stiffness(s: Vector) -> Vector:
        return metric.stiffness(s) if braced is None else metric.stiffness(s) + braced * s

    effort = schedule.accuracy(t), schedule.local_steps(t)
    newton = Newton(node.f.gradient, stiffness, node.term, *effort, QUASI_NEWTON_OVERSHOOT)
    if braced is not None:
        return newton.minimise(start, metric.model(braced))[:2]
    model = SecantCorrected(metric.solve)
    return newton.minimise(start, model, model.revise)[:2]


def _memory(job: JobInfo, degree: int) -> int:
    """Dense where that is quick and takes at most half of a rank's memory; else as many pairs as are."""
    p, room = job.dim, job.memory / 2
    quick = p <= dense_limits.EDGE_METRIC and (degree + 1) * p**2 <= dense_limits.EDGE_METRIC_ENTRIES
    if quick and DenseMetric.nbytes(p, degree) <= room:
        return DENSE
    pairs = max(1, min(20, max(3, 100_000 // p), 150 // (degree + 1)))
    while pairs > 1 and LimitedMetric.nbytes(p, degree, pairs) > room:
        pairs -= 1
    return pairs
