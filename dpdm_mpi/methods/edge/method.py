"""dpdm-edge: DPDM with a metric on each edge in place of the scalar α, so that nothing needs tuning.

`DPDMEdge.step` follows the block of equations in docs/dpdm-edge.md, line by line.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.methods.base import AUTO, JobInfo, Method, Node, parameter
from dpdm_mpi.methods.edge.coordinate_penalties import CoordinatePenalties
from dpdm_mpi.methods.edge.dense import DenseMetric
from dpdm_mpi.methods.edge.edges import Edges
from dpdm_mpi.methods.edge.limited import LimitedMetric
from dpdm_mpi.methods.edge.local_step import local_step
from dpdm_mpi.methods.edge.metric import Metric
from dpdm_mpi.methods.edge.packets import Packets
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.numerics.bfgs import DENSE
from dpdm_mpi.numerics.newton import Point


@dataclass
class State:
    x: Vector
    g: Vector  # ∇f_i(x)
    v: Vector  # The dual variable.
    u: Vector  # Σ_j M_ij(x̄_i − x̄_j)
    edges: Edges
    metric: Metric
    penalties: CoordinatePenalties | None = None  # Only with a non-smooth term.
    t: int = 0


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
        except InputError:  # There is no curvature at x0, as with a Huber loss far from its data.
            return ready.filled(start_curvature=1.0)

    def form(self) -> str:
        return "dense metrics" if self.memory == DENSE else f"limited-memory metrics, {self.memory} pairs"

    def init(self, node: Node) -> State:
        x, p = node.x0.copy(), len(node.x0)
        edges = Edges.start(x, node.net)
        # Before the first iteration, only a link that is never up counts as down. It gets no weight, since it
        # would tie x to a midpoint that never moves.
        weights = node.net.weights * node.net.up
        metric: Metric
        if self.memory == DENSE:
            metric = DenseMetric.start(p, weights, self.start_curvature)
        else:
            metric = LimitedMetric.start(p, weights, self.start_curvature, self.memory)
        state = State(x, node.f.gradient(x), node.v0.copy(), np.zeros(p), edges, metric)
        if node.term:
            initial = self.alpha * self.start_curvature * weights  # The size of the first M_ij.
            state.penalties = CoordinatePenalties.start(metric, initial, p)
        return state

    def step(self, node: Node, state: State) -> None:
        M, edges, t = state.penalties or state.metric, state.edges, state.t

        # (1) Now and then, refresh M_ij and E, and set u = Σ_j M_ij(x̄_i − x̄_j).
        if M.refresh(self.alpha, t, edges) or edges.interrupted:
            state.u = M.edge_sum(edges.relaxed_gaps())
        # (2) x ≈ argmin f_i(x) + (v + u)ᵀx + ½(x − x̄_i)ᵀE(x − x̄_i), from that sum's gradient at the last x.
        old = Point(state.x, state.g, state.g + state.v + state.u + M.E_times(state.x - edges.x_bar[0]))
        new = local_step(node, M, old, t)
        # (3) Send x and any update of B_i, and apply everyone's updates.
        Packets(node, state.metric, edges).exchange(old, new, t)
        # (4) d = Σ_j M_ij(x_i − x_j)
        d = M.edge_sum(edges.gaps(node.net.up))
        # (5) v = v + γ·d
        state.v += self.gamma * d
        # (6) x̄_j = x̄_j + γ(x_j − x̄_j)
        edges.relax(self.gamma, node.net.up)
        # (7) u = u + γ(d − u), which keeps u equal to the sum in (1).
        state.u += self.gamma * (d - state.u)

        state.x, state.g, state.t = new.x, new.g, t + 1


def _memory(job: JobInfo, degree: int) -> int:
    """The default `memory`: dense if that is quick and fits in half of a rank's memory, else fewer pairs."""
    p, room = job.dim, job.memory / 2
    quick = p <= dense_limits.EDGE_METRIC and (degree + 1) * p**2 <= dense_limits.EDGE_METRIC_ENTRIES
    if quick and DenseMetric.nbytes(p, degree) <= room:
        return DENSE
    # From 20 pairs down to 3 as p grows, and at most 150 for a node and its neighbours together.
    pairs = max(1, min(20, max(3, 100_000 // p), 150 // (degree + 1)))
    while pairs > 1 and LimitedMetric.nbytes(p, degree, pairs) > room:
        pairs -= 1
    return pairs
