"""L-BFGS over Allreduce: what a cluster user would run in place of a decentralized method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg.blas import dnrm2

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.neighborhood import Neighborhood
from dpdm_mpi.errors import spell
from dpdm_mpi.methods.base import AUTO, JobInfo, Method, Node, parameter
from dpdm_mpi.numerics.bfgs import Inverse, scaled_identity
from dpdm_mpi.numerics.line_search import QUASI_NEWTON_OVERSHOOT, line_search

# A search that fails restarts H. When the next one fails too, x is at the rounding floor.
_SETTLED = 2


@dataclass
class State:
    x: Vector
    g: Vector  # Σ∇f_i(x)
    H: Inverse
    reach: float  # The length of the first trial step when H knows no scale.
    nodes: float
    fresh: bool = True
    failures: int = 0


@dataclass(frozen=True)
class CentralLBFGS(Method):
    name: ClassVar[str] = "central-lbfgs"
    centralized: ClassVar[bool] = True
    takes_scaling: ClassVar[bool] = True

    memory: int = parameter(AUTO, "M, the pairs kept", at_least=1)

    def prepare(self, job: JobInfo) -> "CentralLBFGS":
        # Pairs save Allreduces on ill-conditioned problems, and cost little while they fit in the cache.
        ready = self.filled(memory=min(max(100_000 // job.dim, 30), 200))
        job.require(16 * ready.memory * (job.dim + ready.memory), "H", f"use a smaller {spell('memory')}")
        return ready

    def form(self) -> str:
        return f"{self.memory} pairs, over Allreduce"

    def init(self, node: Node) -> State:
        x, nodes = common_start(node)
        g = node.net.global_sum("g0", node.f.gradient(x))
        return State(x, g, self._identity(len(x)), 1.0, nodes)

    def step(self, node: Node, state: State) -> None:
        line = SummedLine(node.net, node.f.gradient, state.x, state.g, state.nodes)
        if state.failures >= _SETTLED:
            # The work goes on, so that a run of a fixed length still times real iterations.
            line.probe(state.x, state.x, state.g)
            return
        d = -state.reach / (dnrm2(state.g) or 1.0) * state.g if state.fresh else -state.H.apply(state.g)
        found = line.search(d, QUASI_NEWTON_OVERSHOOT)
        if found is None:
            state.H, state.fresh, state.failures = self._identity(len(d)), True, state.failures + 1
            if not np.isfinite(state.g).all():
                state.x = np.full_like(d, np.nan)
            return
        x, g = found
        s = x - state.x
        state.H.update(s, g - state.g)
        state.x, state.g, state.reach, state.fresh, state.failures = x, g, dnrm2(s), False, 0

    def _identity(self, dim: int) -> Inverse:
        return scaled_identity(dim, memory=self.memory, rescale=True)


def common_start(node: Node) -> tuple[Vector, float]:
    """The mean of the nodes' start points, and their number."""
    total = node.net.global_sum("x0", np.append(node.x0, 1.0))
    return total[:-1] / total[-1], float(total[-1])


@dataclass(frozen=True)
class SummedLine:
    """Σf_i along a line from x, where its gradient is g."""

    net: Neighborhood
    local: Callable[[Vector], Vector]  # ∇f_i, followed by anything else that is to be summed.
    x: Vector
    g: Vector
    nodes: float

    def probe(self, x: Vector, last: Vector, d: Vector) -> tuple[Vector, list[float]]:
        """One Allreduce: the sum at x, then the slopes along d at x and at the start, and whether x is new.

        The numbers that decide the search are sent in the sum, though each rank could work them out: ranks
        on unlike processors would round them differently, take different branches and hang.
        """
        own = self.local(x)
        scalars = own[: len(d)].dot(d), self.g.dot(d) / self.nodes, (x != last).any()
        total = self.net.global_sum("g", np.concatenate((own, scalars)))
        return total[:-3], total[-3:].tolist()

    def search(self, d: Vector, overshoot: float) -> tuple[Vector, Vector] | None:
        """A point along d and the sum there, or None if there is none."""
        tried = [self.x]

        def trial(t: float) -> tuple[float, tuple[Vector, Vector]] | None:
            tried.append(x := self.x + t * d)
            summed, (slope, first_slope, moved) = self.probe(x, tried.pop(0), d)
            return (slope / first_slope, (x, summed)) if moved and -math.inf < first_slope < 0 else None

        return line_search(trial, overshoot)
