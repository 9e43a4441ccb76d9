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
from dpdm_mpi.methods.base import JobInfo, Method, Node
from dpdm_mpi.methods.baselines.central import SummedLine, common_start
from dpdm_mpi.numerics.cholesky import cholesky
from dpdm_mpi.numerics.line_search import NEWTON_OVERSHOOT
from dpdm_mpi.problems.objective import Objective


@dataclass
class State:
    x: Vector
    summed: Vector  # Σ∇f_i(x), then the upper triangle of Σ∇²f_i(x).
    nodes: float
    settled: bool = False  # A search has failed, so x is at the rounding floor.


def _derivatives(f: Objective, x: Vector) -> Vector:
    """The Hessian goes with every trial point, since the first is nearly always taken."""
    return np.concatenate((f.gradient(x), dtrttp(f.hessian(x))[0]))


@dataclass(frozen=True)
class CentralNewton(Method):
    name: ClassVar[str] = "central-newton"
    centralized: ClassVar[bool] = True
    takes_scaling: ClassVar[bool] = True

    def prepare(self, job: JobInfo) -> "CentralNewton":
        # Three whole matrices while one is formed or factorised, and six triangles in the sum and the search.
        job.require(48 * job.dim**2, "the summed Hessian", "use central-lbfgs")
        return self

    def form(self) -> str:
        return "exact Hessians, over Allreduce"

    def init(self, node: Node) -> State:
        x, nodes = common_start(node)
        return State(x, node.net.global_sum("g0", _derivatives(node.f, x)), nodes)

    def step(self, node: Node, state: State) -> None:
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
