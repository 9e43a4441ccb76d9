"""The shared numerical building blocks, each against an answer that is known."""

import math

import numpy as np
import pytest
from problems import Quadratics
from sklearn.linear_model import Lasso

from dpdm_mpi.numerics.cholesky import cholesky
from dpdm_mpi.numerics.conjugate_gradients import conjugate_gradients
from dpdm_mpi.numerics.differences import gradient_change, measure_hessian, measure_local_hessian
from dpdm_mpi.numerics.line_search import line_search
from dpdm_mpi.numerics.newton import Newton, Point
from dpdm_mpi.numerics.quadratic_models import Dense, Implicit
from dpdm_mpi.numerics.terms import Given, Separable
from dpdm_mpi.problems.custom import Custom


@pytest.mark.parametrize("minimum", [1e-6, 0.3, 1.0, 500.0])
def test_a_line_search_ends_near_the_minimum(minimum):
    t = line_search(lambda t: (1 - t / minimum, t), overshoot=0.05)
    assert 0.1 * minimum <= t <= 1.05 * minimum


def test_a_line_search_recovers_from_overflow_and_can_be_kept_from_extrapolating():
    t = line_search(lambda t: (1 - 1e4 * t if t < 1e-3 else math.nan, t), overshoot=0.05)
    assert t == pytest.approx(1e-4)
    assert line_search(lambda t: (1 - t / 500, t), 0.05, extrapolate=False) == 1
    assert line_search(lambda t: (math.nan, t), 0.05) is None


def test_cholesky_shifts_only_what_is_not_definite():
    A = Quadratics(1, p=6, cond=1e8).A[0]
    factor = cholesky(np.triu(A))
    assert factor.shift == 0
    np.testing.assert_allclose(factor.R.T @ factor.R, A, atol=1e-14 * A.max())
    for H, most in ((np.ones((3, 3)), 1e-9), (np.array([[1.0, 2.0], [2.0, 1.0]]), 1e3)):
        factor = cholesky(H)
        assert 0 < factor.shift < most
        np.testing.assert_allclose(factor.R.T @ factor.R, H + factor.shift * np.eye(len(H)))


@pytest.mark.parametrize("allowed", [1.0, 1e-3, 1e-9])
def test_the_remainder_of_conjugate_gradients_bounds_its_error(allowed):
    A, b = Quadratics(1, p=30, cond=1e4).A[0], np.ones(30)
    floor = np.full(30, np.linalg.eigvalsh(A)[0])
    d, remainder = conjugate_gradients(A.dot, b, A.diagonal(), floor, lambda d: allowed)
    error = d - np.linalg.solve(A, b)
    assert remainder <= allowed and math.sqrt(error @ A @ error) <= remainder + 1e-11


@pytest.mark.parametrize("central", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_difference_survives_a_step_outside_the_domain(central, sign):
    f, x = Custom(lambda x: [math.log(entry) for entry in x], 2), np.array([100.0, 1e-3])
    step = sign * np.array([0.01, 0.01]) * (1 if central or sign < 0 else 1e-4)
    change = gradient_change(f.probe, x, step, None if central else f.gradient(x))
    np.testing.assert_allclose(change, step / x, rtol=1e-3)


def test_a_gradient_of_the_wrong_shape_is_not_taken_for_a_point_outside_the_domain():
    with pytest.raises(ValueError, match="has shape"):
        Custom(lambda x: x[:1], 2).probe(np.ones(2))


def models(rows):
    K = np.eye(rows.shape[1]) + rows.T @ rows
    floor = np.ones(len(K))
    return K, [Dense(np.triu(K)), Implicit(K.dot, K.diagonal(), floor, 1e-12)]


@pytest.mark.parametrize("kind", range(2))
def test_every_model_solves_on_a_subset_of_the_variables(kind):
    K, kinds = models(np.random.default_rng(0).standard_normal((3, 7)))
    free, b = np.arange(7) % 3 > 0, np.arange(4.0)
    np.testing.assert_allclose(K[np.ix_(free, free)] @ kinds[kind].restricted(free).solve(b), b, atol=1e-10)


def test_newton_converges_from_where_full_steps_diverge():
    def gradient(x):
        return np.arctan(x - 1)

    def model(x):
        return Dense(np.diag(1 / (1 + (x - 1) ** 2)))

    x = np.array([30.0, -8.0])
    found = Newton(gradient).minimise(Point(x, gradient(x), gradient(x)), model(x), lambda _, to: model(to.x))
    assert found.converged and found.x == pytest.approx([1, 1], abs=1e-14)


def test_newton_says_when_there_is_no_minimum_to_find():
    x = np.zeros(1)
    found = Newton(np.ones_like, most_steps=1).minimise(Point(x, x + 1, x + 1), Dense(np.eye(1)))
    assert not found.converged


@pytest.mark.parametrize("by_prox", [False, True])
def test_newton_with_a_quadratic_and_an_l1_term_is_the_elastic_net(by_prox):
    rng = np.random.default_rng(0)
    A, y, zero = rng.standard_normal((40, 12)), rng.standard_normal(40), np.zeros(12)
    term = Separable(np.full(12, 4.0), zero - np.inf, zero + np.inf)
    newton = Newton(lambda x: A.T @ (A @ x - y), lambda d: 2 * d, Given(term.prox) if by_prox else term)
    found = newton.minimise(Point(zero, -A.T @ y, -A.T @ y), Dense(A.T @ A + 2 * np.eye(12)))
    stacked = np.vstack([A, 2**0.5 * np.eye(12)]), np.append(y, zero)
    expected = Lasso(4 / 52, fit_intercept=False, tol=1e-14).fit(*stacked).coef_
    np.testing.assert_allclose(found.x, expected, atol=1e-12)
    assert np.array_equal(found.x == 0, expected == 0) and 0 < (expected == 0).sum() < 12


def test_a_hessian_far_below_an_exponentials_solution_is_measured_locally():
    x, frame = np.zeros(2), cholesky(np.eye(2))

    def gradient(x):
        with np.errstate(over="ignore"):
            return np.exp(x) - 1e6

    assert measure_hessian(gradient, x, gradient(x), frame)[0, 0] > 1e50
    assert np.diag(measure_local_hessian(gradient, x, gradient(x), frame)) == pytest.approx(1, abs=1.5)
