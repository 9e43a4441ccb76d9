"""Newton's method over Allreduce, as federated regression runs it: few sums, each with a whole Hessian.

An iteration is one Newton step. It does not use numerics/newton.py, since every rank must take the same
branches: see `SummedLine`.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.linalg.lapack import dtpttr, dtrttp

from dpdm_mpi.arrays import Vector
from dpdm_mpi.methods.base import JobInfo, Method, Node, parameter
from dpdm_mpi.methods.baselines.central import SummedLine, common_start
from dpdm_mpi.methods.baselines.local_solver import LocalSolver
from dpdm_mpi.numerics.cholesky import cholesky
from dpdm_mpi.numerics.line_search import NEWTON_OVERSHOOT
from dpdm_mpi.problems.objective import Objective

_LOCAL_ACCURACY = 1e-3  # The share of its first gradient that a node's own minimisation may leave.


@dataclass
class State:
    x: Vector
    summed: Vector  # Σ∇f_i(x), then the upper triangle of Σ∇²f_i(x). Empty before a local start.
    nodes: float
    settled: bool = False  # A search has failed, so x is at the rounding floor.


def _derivatives(f: Objective, x: Vector) -> Vector:
    """The Hessian goes with every trial point, since the first is nearly always taken."""
    return np.concatenate((f.gradient(x), dtrttp(f.hessian(x))[0]))


def _mean_of_minimisers(node: Node) -> Vector:
    """The minimiser of the sum of the nodes' quadratic models, each taken near the node's own minimiser."""
    f, p = node.f, len(node.x0)
    x, g = LocalSolver().argmin(f, 0.0, np.zeros(p), node.x0, f.gradient(node.x0), _LOCAL_ACCURACY)
    H = f.hessian(x)
    summed = node.net.global_sum("g0", np.concatenate((H.dot(x) - g, dtrttp(H)[0])))
    return cholesky(dtpttr(p, summed[p:])[0]).inverse_times(summed[:p])


@dataclass(frozen=True)
class CentralNewton(Method):
    name: ClassVar[str] = "central-newton"
    centralized: ClassVar[bool] = True
    takes_scaling: ClassVar[bool] = True
    whole_newton: ClassVar[bool] = True

    local_start: bool = parameter(False, "start from the Hessian-weighted mean of the nodes' own minimisers")

    def prepare(self, job: JobInfo) -> "CentralNewton":
        # Three whole matrices while one is formed or factorised, and six triangles in the sum and the search.
        job.require(48 * job.dim**2, "the summed Hessian", "use central-lbfgs")
        return self

    def form(self) -> str:
        return "exact Hessians, over Allreduce"

    def init(self, node: Node) -> State:
        if self.local_start:
            return State(node.x0.copy(), np.zeros(0), node.net.graph.size)
        x, nodes = common_start(node)
        return State(x, node.net.global_sum("g0", _derivatives(node.f, x)), nodes)

    def step(self, node: Node, state: State) -> None:
        if not len(state.summed):
            state.x = _mean_of_minimisers(node)
            state.summed = node.net.global_sum("g0", _derivatives(node.f, state.x))
            return
        g, triangle = np.split(state.summed, [len(state.x)])
        line = SummedLine(node.net, partial(_derivatives, node.f), state.x, g, state.nodes)
        d = cholesky(dtpttr(len(g), triangle)[0]).inverse_times(-g)
        if state.settled:
            # The work goes on, so that a run of a fixed length still times real iterations.
            line.probe(state.x, state.x, d)
        elif found := line.search(d, NEWTON_OVERSHOOT):
            state.x, state.summed = found
        else:
            state.settled = True
            if not np.isfinite(state.summed).all():
                state.x = np.full_like(d, np.nan)
