"""Stepping a baseline by hand under MPI, on problems whose Hessians are known."""

from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI
from problems import Logistics, Quadratics, graph_for

from dpdm_mpi.comm.exchange import Exchange
from dpdm_mpi.methods.base import Curvature, JobInfo, Node
from dpdm_mpi.methods.registry import make_method
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.problems.regression import linear_model

# Rounds are dear once ranks outnumber cores, so what does not depend on the graph runs on few.
FEW = MPI.COMM_WORLD.size <= 3
on_few_ranks = pytest.mark.skipif(not FEW, reason="covered on 1, 2 and 3 ranks")


class Curved(Logistics):
    def hessians(self, X):
        weights = 0.25 / np.cosh(np.einsum("irk,ik->ir", self.rows, X) / 2) ** 2 / self.rows.shape[1]
        return np.einsum("irj,ir,irk->ijk", self.rows, weights, self.rows) + np.eye(self.p)

    def objective(self, rank):
        rows = self.rows[rank]
        return linear_model(FAMILIES["logistic"], Design(rows), np.ones(len(rows)), 1 / len(rows), 1.0)


class Flat(Quadratics):
    def hessians(self, X):
        return self.A

    def objective(self, rank):
        """As least squares, whose Hessian the Newton methods know to be constant."""
        root = np.linalg.cholesky(self.A[rank])
        return linear_model(FAMILIES["ridge"], Design(root.T), np.linalg.solve(root, -self.b[rank]))


def facts_for(size, problem):
    spectra = np.linalg.eigvalsh(problem.hessians(np.zeros((size, problem.p))))
    return JobInfo(
        problem.p, graph_for(size), 10**9, lambda: Curvature(spectra.min(), spectra.max(), spectra.mean())
    )


@contextmanager
def started(comm, name, problem, given=(), x0=None, v0=None, f=None):
    """The method with its derived steps, and its node and state with the accounts at zero."""
    method = make_method(name, dict(given)).prepare(facts_for(comm.size, problem))
    net = Exchange(comm, graph_for(comm.size), centralized=method.centralized)
    x0, v0 = (np.zeros(problem.p) if value is None else value for value in (x0, v0))
    node = Node(f or problem.objective(comm.rank), net, comm.rank, x0, v0)
    state = method.init(node)
    net.restart_accounts({})
    yield method, node, state
    net.free()


def scattered(size, p):
    return np.random.default_rng(1).standard_normal((size, p))


def approaches(comm, method, node, state, X, factor):
    """Whether the distance to the rows of X shrinks by `factor` within 600 iterations."""
    for _ in range(60):
        for _ in range(10):
            method.step(node, state)
        if comm.allreduce(np.sum((state.x - X[comm.rank]) ** 2)) ** 0.5 < factor * np.linalg.norm(X):
            return True
    return False


def never_measured():
    raise AssertionError("the curvature was measured")
