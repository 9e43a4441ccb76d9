"""Chebyshev mixing: of all polynomials in Z of one degree, that which best removes disagreement."""

import math
from dataclasses import dataclass
from typing import TypeVar

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.compression import EXACT
from dpdm_mpi.comm.neighborhood import Neighborhood
from dpdm_mpi.methods.base import AUTO, JobInfo, Method, parameter

C = TypeVar("C", bound="ChebyshevMethod")


@dataclass(frozen=True)
class ChebyshevMethod(Method):
    """P is 0 where the nodes agree, and close to the identity on their disagreement."""

    graph_sigma: float = parameter(AUTO, "σ, the least positive eigenvalue of I − W", above=0)
    graph_rho: float = parameter(AUTO, "ρ, the largest eigenvalue of I − W", above=0)

    def on_graph(self: C, job: JobInfo) -> C:
        # Rounded, so that an eigenvalue's last bits cannot change a count of rounds.
        sigma, rho = (float(f"{value:.6g}") for value in (job.topology.sigma, job.topology.rho))
        return self.filled(graph_sigma=sigma, graph_rho=rho)

    @property
    def root_chi(self) -> float:
        return math.sqrt(max(self.graph_rho / self.graph_sigma, 1))

    def decay(self, rounds: int) -> float:
        """q. I − P leaves at most 2q/(1 + q²) of a disagreement."""
        return ((self.root_chi - 1) / (self.root_chi + 1)) ** rounds

    def disagreement(self, net: Neighborhood, kind: str, y: Vector, rounds: int) -> Vector:
        """(Py)_i. The recurrence is divided through by its scale, which overflows on a well-linked graph."""
        k = 2 / (self.graph_rho + self.graph_sigma)
        spread = k * self.graph_rho - 1
        before, now, weight = 0 * y, k * net.disagreement(kind, y), 2.0
        for n in range(2, rounds + 1):
            name = kind if net.bits == EXACT else f"{kind} {n}"  # Only like messages differ by little.
            weight = 1 / (1 - weight * spread**2 / 4)
            before, now = now, before + weight * (now + k * net.disagreement(name, y - now) - before)
        return now
