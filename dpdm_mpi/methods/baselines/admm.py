"""Relaxed ADMM, with a dual variable at each end of each edge. docs/baselines.md has the rule in symbols."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.methods.base import AUTO, JobInfo, Node, parameter, three_digits
from dpdm_mpi.methods.baselines.first_order import middle_curvature
from dpdm_mpi.methods.baselines.local_solver import LocalSolver, SolvesLocally


@dataclass
class State:
    x: Vector
    g: Vector  # ∇f_i(x)
    z: Matrix  # A row for each neighbour.
    # A warm start adds vᵀy to f_i, which leaves Σf_i as it is. To share v out over z would take a global
    # solve.
    v: Vector
    solver: LocalSolver


@dataclass(frozen=True)
class ADMM(SolvesLocally):
    name: ClassVar[str] = "admm"
    takes_terms: ClassVar[bool] = True
    stands_loss: ClassVar[bool] = True

    penalty: float = parameter(AUTO, "c, the penalty on each edge", above=0, tune=True)
    relaxation: float = parameter(0.9, "a, below 1; 0.5 is plain ADMM", above=0, below=1)

    def prepare(self, job: JobInfo) -> "ADMM":
        if self.penalty is not AUTO:
            return self
        graph = job.topology
        mean_degree = max(2 * len(graph.edges) / graph.size, 1)
        return self.filled(penalty=three_digits(middle_curvature(job) / math.sqrt(graph.sigma) / mean_degree))

    def init(self, node: Node) -> State:
        x = node.x0.copy()
        z = np.tile(self.penalty * x, (node.net.degree, 1))
        return State(x, node.f.gradient(x), z, node.v0.copy(), LocalSolver())

    def step(self, node: Node, state: State) -> None:
        c, q = self.penalty, state.z.sum(axis=0) - state.v
        state.x, state.g = state.solver.argmin(
            node.f, c * node.net.degree, q, state.x, state.g, self.local_tol, node.term
        )
        theirs = node.net.scatter("q", 2 * c * state.x - state.z)
        state.z += self.relaxation * node.net.up[:, None] * (theirs - state.z)
