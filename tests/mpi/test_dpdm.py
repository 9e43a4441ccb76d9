"""DPDM and its generalisations against the serial matrix form, and the identities that they must keep."""

from dataclasses import dataclass

import numpy as np
import pytest
from problems import Logistics, Quadratics, graph_for, node_for, prepared
from serial_dpdm import iterates, metropolis
from support import public_data

import dpdm_mpi
from dpdm_mpi.comm.transports import TRANSPORTS
from dpdm_mpi.methods.dpdm import DPDM, GDPDM, GDPDMPlus

pytestmark = pytest.mark.mpi

STEPS = {"alpha": 3.0, "beta": 0.2, "theta": 0.15}


def start(comm, method, problem, **options):
    node, method = node_for(comm, problem, **options), prepared(method, comm.size, problem.p)
    state = method.init(node)
    node.net.restart_accounts({})
    return method, node, state


def after(comm, method, problem, iterations, **options):
    method, node, state = start(comm, method, problem, **options)
    for _ in range(iterations):
        method.step(node, state)
    node.net.free()
    return state, node.net


def weights(size):
    return metropolis(size, graph_for(size).edges)


@pytest.mark.parametrize("family", [Quadratics, Logistics])
@pytest.mark.parametrize(
    ("method", "serial"),
    [
        (DPDM(**STEPS), {}),
        (DPDM(**STEPS | {"theta": 0.0, "gamma": 0.7}), {"theta": 0.0, "gamma": 0.7}),
        (DPDM(**STEPS, memory=50), {}),
        (GDPDM(**STEPS, inner_steps=3), {"S": 3}),
        (GDPDMPlus(**STEPS, inner_steps=4, freeze_ratio=0.6), {"S": 4, "c": 0.6}),
        (GDPDMPlus(**STEPS | {"theta": 0.0}, freeze_ratio=0.6), {"S": 4, "c": 0.6, "theta": 0.0}),
    ],
)
def test_iterates_equal_the_matrix_form(comm, family, method, serial):
    problem = family(comm.size)
    method, node, state = start(comm, method, problem)
    expected = iterates(problem.gradients, weights(comm.size), problem.p, **STEPS | serial)
    for _ in range(15):
        method.step(node, state)
        np.testing.assert_allclose(state.x, next(expected)[comm.rank], rtol=0, atol=1e-11)
    node.net.free()


def test_duals_sum_to_zero_and_scalars_track_their_means(comm):
    method, node, state = start(comm, DPDM(**STEPS), Logistics(comm.size))
    for _ in range(20):
        method.step(node, state)
        np.testing.assert_allclose(comm.allreduce(state.v), 0, atol=1e-14)
        np.testing.assert_allclose(comm.allreduce(state.ab), comm.allreduce(state.ab_local), atol=1e-13)
    assert comm.size == 1 or np.abs(state.v).max() > 1e-3
    node.net.free()


def test_directions_track_the_global_quasi_newton_direction(comm):
    problem = Logistics(comm.size)
    method, node, state = start(comm, DPDM(**STEPS), problem)
    for _ in range(10):
        H = np.array([state.H.apply(unit) for unit in np.eye(problem.p)])
        x, g = state.x.copy(), node.f.gradient(state.x)
        method.step(node, state)
        d = (x - state.x) / method.beta
        np.testing.assert_allclose(comm.allreduce(np.linalg.solve(H, d)), comm.allreduce(g), atol=1e-12)
    node.net.free()


@dataclass
class Given:
    """In place of the BFGS matrix: H as a function of nothing but the current x."""

    apply: object

    def energy(self, q):
        return q @ self.apply(q)

    def update(self, s, y):
        pass


def reduced(comm, problem, alpha, apply):
    """β = γ = 1, θ = 0, and P = 0 by way of an enormous r."""
    method = DPDM(alpha=alpha, beta=1.0, theta=0.0, r_start=1e300, r_decay=1.0)
    method, node, state = start(comm, method, problem)
    state.H = Given(lambda q: apply(state.x, q))
    for _ in range(20):
        method.step(node, state)
        yield state.x
    node.net.free()


def test_reduces_to_extra(comm):
    problem, alpha, W = Logistics(comm.size), 2.0, weights(comm.size)
    step, half = 1 / (2 * alpha), (np.eye(comm.size) + W) / 2
    old = np.zeros((comm.size, problem.p))
    X = W @ old - step * problem.gradients(old)
    for x in reduced(comm, problem, alpha, lambda x, q: step * q):
        np.testing.assert_allclose(x, X[comm.rank], rtol=0, atol=1e-13)
        old, X = X, X + W @ X - half @ old - step * (problem.gradients(X) - problem.gradients(old))


def test_reduces_to_newton_tracking(comm):
    problem, alpha, epsilon = Logistics(comm.size), 2.0, 3.0
    Z = np.eye(comm.size) - weights(comm.size)

    def A(rank, x):
        rows = problem.rows[rank]
        curvature = 0.25 / np.cosh(rows @ x / 2) ** 2
        return (rows.T * curvature) @ rows / len(rows) + (1 + epsilon) * np.eye(problem.p)

    X = np.zeros((comm.size, problem.p))
    tracked = problem.gradients(X)
    for x in reduced(comm, problem, alpha, lambda x, q: np.linalg.solve(A(comm.rank, x), q)):
        new = X - [np.linalg.solve(A(i, X[i]), tracked[i]) for i in range(comm.size)]
        tracked = tracked + problem.gradients(new) - problem.gradients(X) + alpha * Z @ (2 * new - X)
        X = new
        np.testing.assert_allclose(x, X[comm.rank], rtol=0, atol=1e-13)


@pytest.mark.parametrize("method", [DPDM, GDPDMPlus])
def test_every_exchange_and_fused_scalars_give_the_same_bits(comm, method):
    problem = Logistics(comm.size)
    plain, _ = after(comm, method(**STEPS), problem, 20)
    for transport in TRANSPORTS:
        for fused in (False, True):
            state, net = after(comm, method(**STEPS, fuse_scalars=fused), problem, 20, transport=transport)
            assert state.x.tobytes() == plain.x.tobytes()
            assert any(t.category == "scalar" and t.rounds for t in net.tallies.values()) == (
                not fused and comm.size > 1
            )


def test_rescale_is_the_same_method_on_a_scaled_objective(comm):
    plain, _ = after(comm, DPDM(**STEPS), Quadratics(comm.size), 15)
    scaled, _ = after(comm, DPDM(**STEPS, rescale=1024.0), Quadratics(comm.size, scale=1024.0), 15)
    np.testing.assert_array_equal(scaled.x, plain.x)


@pytest.mark.mpi(min_size=2)
def test_frozen_nodes_send_less(comm):
    problem = Logistics(comm.size)
    _, full = after(comm, GDPDM(**STEPS, inner_steps=4), problem, 20)
    _, frozen = after(comm, GDPDMPlus(**STEPS, freeze_ratio=5.0), problem, 20)
    assert comm.allreduce(frozen.bytes_sent) < 0.9 * comm.allreduce(full.bytes_sent)


def test_derived_steps_approach_the_solution_on_wide_counts(comm):
    """As with counts of words, a few columns are large, most are rare, and they outnumber the rows."""
    rng = np.random.default_rng(1)
    counts = rng.poisson(10 / np.arange(1, 1501) ** 0.9 * rng.lognormal(size=(600, 1)))
    score = counts @ (rng.normal(size=1500) / np.sqrt(1 + counts.var(axis=0)))
    labels = np.where(score - np.median(score) + rng.normal(size=600) > 0, 1.0, -1.0)
    mine = slice(comm.rank, None, comm.size)
    problem = dpdm_mpi.load((counts[mine], labels[mine]))
    errors = dpdm_mpi.solve(problem, method="dpdm", reference="compute", max_iter=60).history[
        "relative_error"
    ]
    assert max(errors) < 1 and errors[-1] < errors[0]  # The start has an error of 0.9.


@pytest.mark.slow
def test_the_first_derived_steps_do_not_overshoot_on_wide_data(comm):
    """The solution of news20 has a length of 26, so a move of 100 would leave it far behind."""
    problem, lengths = dpdm_mpi.load(public_data("news20_10v10.bz2")), []
    dpdm_mpi.solve(
        problem, method="dpdm", tol=0, max_iter=5, callback=lambda now: lengths.append(np.linalg.norm(now.x))
    )
    assert len(lengths) == 5 and max(lengths) < 100
