"""tree-newton over MPI: the choice of `auto`, its stopping test, and lassos with unusual solutions."""

import math
import time

import numpy as np
import pytest
from scipy.special import expit

from dpdm_mpi import InputError, load, solve
from dpdm_mpi.numerics import dense_limits

pytestmark = pytest.mark.mpi


def sample(rows=120, width=6):
    rng = np.random.default_rng(2)
    X = rng.standard_normal((rows, width)) + rng.standard_normal((rows, 1))
    return X, 1.0 * (X[:, 0] - X[:, 1] + rng.logistic(size=rows) > 0)


def loaded(comm, X, y, by_label=False, **options):
    order = np.argsort(y, kind="stable") if by_label else np.arange(len(y))
    own = np.array_split(order, comm.size)[comm.rank]
    return load((X[own], y[own]), **options)


def logistic_minimiser(X, y):
    z = np.zeros(X.shape[1])
    for _ in range(30):
        mean = expit(X @ z)
        z -= np.linalg.solve((X.T * mean * (1 - mean)) @ X + np.eye(len(z)), X.T @ (mean - y) + z)
    return z


def test_auto_chooses_it_unless_something_speaks_for_dpdm_edge(comm, monkeypatch):
    problem = loaded(comm, *sample())

    def chosen(*arguments, **options):
        return solve(*arguments, max_iter=1, **options).summary["method"]

    assert chosen(problem) == chosen(lambda x: x - 1, np.zeros(3)) == "tree-newton"
    assert chosen(problem, memory=5) == chosen(problem, wire_bits=8) == "dpdm-edge"
    monkeypatch.setattr(dense_limits, "TREE_NEWTON_BY_DIFFERENCES", 2)
    assert chosen(lambda x: x - 1, np.zeros(3)) == "dpdm-edge"
    assert chosen(lambda x: x - 1, np.zeros(3), hess=lambda x: np.eye(3)) == "tree-newton"
    monkeypatch.setattr(dense_limits, "TREE_NEWTON", 5)
    assert chosen(problem) == "dpdm-edge"
    with pytest.raises(InputError, match="needs exact messages"):
        solve(problem, method="tree-newton", wire_bits=8)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-10])
@pytest.mark.parametrize("by_label", [False, True])
def test_the_bound_from_the_nodes_own_points_holds(comm, tol, by_label):
    X, y = sample()
    z = logistic_minimiser(X, y)
    result = solve(loaded(comm, X, y, by_label, neighbors_only=True), tol=tol)
    error = comm.allreduce(np.linalg.norm(result.local_x - z)) / comm.size / (np.linalg.norm(z) + 1)
    assert result.success and error - 1e-15 <= result.summary["estimated_error"] <= 10 * tol


@pytest.mark.parametrize("options", [{}, {"link_loss": 0.3}, {"l1": 3.0}])
def test_a_resumed_run_has_the_same_bits(comm, shared_path, options):
    problem = loaded(comm, *sample(), by_label=True, intercept=True)
    whole = solve(problem, **options)
    options = options | {"out": shared_path, "checkpoint_every": 1}
    assert not solve(problem, max_iter=1, **options).success
    resumed = solve(problem, resume=True, **options)
    assert resumed.summary["resumed_from"] == 1 and resumed.summary["method"] == "tree-newton"
    assert whole.success and resumed.nit == whole.nit and np.array_equal(resumed.x, whole.x)


@pytest.mark.mpi(min_size=2)
def test_a_rank_with_no_rows_passes_the_models_on(comm):
    X, y = sample()
    own = np.arange(len(y)) % 2 == (comm.rank > 0) if comm.size > 2 else np.ones(len(y), bool)
    own &= comm.rank in ((0, comm.size - 1) if comm.size > 2 else (1,))
    result = solve(load((X[own], y[own])), topology="path")
    assert result.success and result.x == pytest.approx(logistic_minimiser(X, y), abs=1e-8)


def test_a_near_start_is_not_thrown_away(comm):
    X, y = sample()
    z = logistic_minimiser(X, y)
    result = solve(loaded(comm, X, y, by_label=True), z * (1 + 1e-4), reference=z)
    assert result.success and result.history["relative_error"].max() < 2e-4


@pytest.mark.parametrize(("method", "options"), [("gt", {"alpha": 5e-4}), ("tree-newton", {})])
def test_probes_outside_the_gradients_domain_do_no_harm(method, options):
    z = [100, 1e-3]
    result = solve(lambda x: [*map(math.log, x / z)], [100, 1.2e-3], method=method, **options)
    assert result.success and result.x == pytest.approx(z, rel=1e-8)


def assert_lasso_is_solved(X, y, x, tau, mean=np.positive):
    residual, w = mean(X @ x[:-1] + x[-1]) - y, x[:-1]
    gradient = X.T @ residual
    np.testing.assert_allclose(gradient[w != 0], -tau * np.sign(w[w != 0]), atol=1e-6)
    assert np.abs(gradient).max() < tau + 1e-6 and abs(residual.sum()) < 1e-6


def test_a_lasso_with_more_columns_than_rows(comm):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 200))
    y = X[:, :3] @ [3, -2, 1] + rng.standard_normal(30) / 2
    result = solve(loaded(comm, X, y, problem="ridge", reg=0, intercept=True), l1=3)
    assert result.success and result.nit <= 5 + 5 * comm.size and 3 < np.count_nonzero(result.x) <= 30
    assert_lasso_is_solved(X, y, result.x, 3)


@pytest.mark.parametrize("reference", [None, "auto"])
@pytest.mark.parametrize("method", ["tree-newton", "dpdm-edge"])
def test_a_lasso_whose_predictions_are_unique_is_a_success(comm, method, reference):
    if method == "dpdm-edge" and comm.size > 3:
        pytest.xfail("on a ring of 10, dpdm-edge drifts among the minimisers and does not converge")
    rng = np.random.default_rng(1)
    x, level = rng.standard_normal(80), rng.integers(0, 2, 80)
    X, y = np.column_stack([x, level, 1 - level, x]), x + 2 * level + rng.standard_normal(80)
    problem = loaded(comm, X, y, problem="ridge", reg=0, intercept=True)
    result = solve(problem, l1=1, method=method, reference=reference)
    assert result.success and "same predictions" in result.message
    assert_lasso_is_solved(X, y, result.x, 1)


def test_a_point_that_could_trade_one_dependent_column_for_another_is_not_accepted(comm):
    """The second column is twice the first, so it makes the same fit for half of the penalty."""
    x = np.random.default_rng(1).standard_normal(40)
    X, y = np.column_stack([x, 2 * x]), 3 * x
    stationary_in_the_first = [(3 * x @ x - 1) / (x @ x) - 2, 1.0]
    problem = loaded(comm, X, y, problem="ridge", reg=0)
    assert not solve(problem, stationary_in_the_first, l1=1, max_iter=0).success
    assert solve(problem, stationary_in_the_first, l1=1).x == pytest.approx([0, 1.5 - 1 / (4 * x @ x)])


@pytest.mark.parametrize("method", ["tree-newton", "dpdm-edge"])
@pytest.mark.parametrize("loss", ["ridge", "logistic"])
def test_an_answer_of_exactly_zero_is_a_success(comm, method, loss):
    X, y = sample()[0], np.arange(120) % 2 * (loss == "logistic")
    problem = loaded(comm, X, y, by_label=True, problem=loss, intercept=True)
    result = solve(problem, l1=1e3 * (loss == "logistic"), method=method)
    assert result.success and not result.x.any()


def test_a_time_limit_holds_when_iterations_suddenly_slow_down(comm):
    calls, slow_from = 0, 300

    def gradient(x):
        nonlocal calls
        calls += 1
        time.sleep(0.05 * (calls > slow_from))
        return x - 1

    result = solve(gradient, [0.0], method="gt", alpha=1e-4, tol=0, max_seconds=0.5)
    # Ten slow iterations use up the time, and the nodes then need two reductions to agree on the stop.
    assert result.summary["reason"] == "time" and calls <= slow_from + 12 + 2 * comm.size


def test_central_newton_stops_when_it_has_converged_and_gains_from_a_local_start(comm):
    X, y = sample(rows=200 * comm.size)
    problem, z = loaded(comm, X, y), logistic_minimiser(X, y)
    errors = solve(problem, method="central-newton", reference=z, tol=0, max_iter=12).history[
        "relative_error"
    ]
    plain = solve(problem, method="central-newton")
    local = solve(problem, method="central-newton", local_start=True, reference=z)
    assert plain.success and plain.nit <= np.argmax(errors < 1e-10) + 1
    assert (
        local.success
        and local.history["relative_error"][1] < errors[1] / 3
        and local.x == pytest.approx(z, abs=1e-8)
    )


@pytest.mark.parametrize("tau", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("loss", ["ridge", "logistic"])
def test_a_lasso_on_several_nested_categories_in_raw_units(comm, loss, tau):
    rng = np.random.default_rng(4)
    town, kind = rng.integers(0, 8, 400), rng.integers(0, 3, 400)
    amount = 200 + 10 * rng.standard_normal(400)
    X = np.column_stack([amount, np.eye(8)[town], np.eye(4)[town // 2], np.eye(3)[kind]])
    eta = (amount - 200) / 10 + rng.standard_normal(8)[town] + kind - 1
    y = 40 + eta + rng.standard_normal(400) if loss == "ridge" else 1.0 * (eta + rng.logistic(size=400) > 0)
    result = solve(
        loaded(comm, X, y, problem=loss, reg=0, intercept=True), l1=tau, max_iter=40 + 10 * comm.size
    )
    assert result.success, result.message
    assert_lasso_is_solved(X, y, result.x, tau, expit if loss == "logistic" else np.positive)
