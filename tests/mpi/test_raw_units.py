"""Data in raw units is solved, and nothing wrong is called converged."""

import math
from fractions import Fraction

import numpy as np
import pytest
from raw_units import Case

from dpdm_mpi import load, solve
from dpdm_mpi.methods.registry import METHODS

pytestmark = pytest.mark.mpi

few_ranks = pytest.mark.skipif(
    "__import__('mpi4py.MPI').MPI.COMM_WORLD.size > 3", reason="ten ranks add only time"
)


@pytest.fixture
def loaded(comm, shared_path):
    def write_and_load(X, y, **options):
        if comm.rank == 0:
            np.savez(shared_path / "data.npz", X=X, y=y)
        return load(shared_path / "data.npz", **options)

    return write_and_load


def exact_fit(A, y):
    """Least squares in rational arithmetic."""
    A, y = np.vectorize(Fraction)(A.astype(float)), np.vectorize(Fraction)(y.astype(float))
    system = np.column_stack([A.T @ A, A.T @ y])
    for k, _ in enumerate(system):
        system[k] /= system[k, k]
        system -= np.outer(system[:, k] * (np.arange(len(system)) != k), system[k])
    return system[:, -1].astype(float)


def polynomial(noise, t=None, degree=5):
    """As NIST's Wampler sets: all coefficients are 1, whatever the size of the residuals."""
    X = (np.arange(21.0) if t is None else t)[:, None] ** np.arange(1, degree + 1)
    residuals = np.convolve(
        np.random.default_rng(1).integers(-9, 10, len(X) - 6), [1, -6, 15, -20, 15, -6, 1]
    )
    return X, X.sum(axis=1) + 1 + noise * residuals


def economy():
    """As Longley's: 16 years of six series that all follow the year."""
    rng, year = np.random.default_rng(2), np.arange(1947.0, 1963)
    trends = np.array([2.2, 2e4, 130, 60, 1450]) * (year - 1947)[:, None] + [85, 2.3e5, 2200, 2100, 1.07e5]
    X = np.column_stack([(trends + rng.standard_normal((16, 5)) * [1, 5e3, 600, 600, 300]).round(1), year])
    return X, (X @ [15, -0.036, -2, -1, -0.05, 1829] - 3.48e6 + 300 * rng.standard_normal(16)).round()


T = np.linspace(-8.8, -3.1, 82)  # As in NIST's Filip.
HARD = {
    "exact polynomial": polynomial(0),
    "residuals of 1e3": polynomial(10),
    "residuals of 1e5": polynomial(1e3),
    "residuals of 2e7": polynomial(1e5),
    "economy": economy(),
    "degree 10": (polynomial(0, T, 10)[0], 0.85 + 0.05 * np.tanh(2 * T + 13) + 0.003 * np.sin(97 * T)),
}


@pytest.mark.parametrize("method", ["tree-newton", "dpdm-edge"])
@pytest.mark.parametrize("seed", range(6))
def test_random_regressions_are_solved_to_their_tolerance(comm, shared_path, seed, method):
    if comm.size > 3 and seed > 1:
        pytest.skip("on ten ranks two cases are enough")
    found = Case(100 * comm.size + seed, method).judged(comm, shared_path)
    assert found["solved"] and not found["false"] and not found["understated"], found


@few_ranks
@pytest.mark.parametrize("reference", ["auto", "none"])
@pytest.mark.parametrize("name", HARD)
def test_hard_least_squares_gets_five_digits_in_every_coefficient(loaded, name, reference):
    X, y = HARD[name]
    result = solve(loaded(X, y, problem="ridge", reg=0, intercept=True), reference=reference)
    z = exact_fit(np.column_stack([X, np.ones(len(X))]), y)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, z, rtol=1e-5)
    assert np.linalg.norm(result.x - z) / (np.linalg.norm(z) + 1) <= (
        result.summary["estimated_error"] or 1e-8
    )


@few_ranks
def test_data_beyond_double_precision_fails_honestly(loaded):
    X, y = polynomial(1e-3, np.linspace(100, 101, 40), 10)
    result = solve(loaded(X, y, problem="ridge", reg=0, intercept=True))
    # The iterates are rounding noise, so the count at which they are seen to stall depends on the BLAS.
    assert not result.success and result.summary["reason"] != "iterations" and result.nit < 2000


def test_a_gradient_with_a_column_of_timestamps(comm):
    X, y = np.array([[1, 1.70e12], [-1, 1.71e12], [2, 1.72e12], [-2, 1.73e12]]), np.array([3, -2, 6, -5])
    A, b = X[comm.rank :: comm.size], y[comm.rank :: comm.size]
    result = solve(lambda x: (A @ x - b) @ A + x / comm.size, np.zeros(2))
    assert result.success and result.x == pytest.approx([2.45534, 2.90994e-13], rel=1e-5, abs=0)


def test_a_gradient_that_raises_outside_its_domain_is_probed_with_care():
    result = solve(lambda x: [math.log(x[0]) + 2], [1.0], method="gt", alpha=0.02, tol=1e-6)
    assert result.success and result.x == pytest.approx([math.exp(-2)], abs=1e-4)


@pytest.mark.parametrize("mean", [1e4, 1e6, 1e9])
def test_an_exponential_gradient_whose_curvature_soars_on_the_way(comm, mean):
    rng = np.random.default_rng(1)
    X, z = np.column_stack([rng.standard_normal((60, 3)), np.ones(60)]), [0.5, -0.3, 0.1, np.log(mean)]
    A = X[comm.rank :: comm.size]
    result = solve(lambda x: (np.exp(A @ x) - np.exp(A @ z)) @ A, np.zeros(4), max_iter=150)
    assert result.success and result.x == pytest.approx(z, abs=1e-8)


@few_ranks
@pytest.mark.parametrize("method", [name for name in METHODS if name != "opapc"])  # It refuses these data.
def test_no_method_is_fooled_by_units(loaded, method):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal(60), 1.7e9 + 1e7 * rng.standard_normal(60)])
    y = 1e-12 * (X[:, 0] + rng.standard_normal(60))  # Every x near 0 passes the paper's test.
    result = solve(
        loaded(X, y, problem="ridge", reg=0), method=method, tol=1e-4, max_iter=60, reference="auto"
    )
    best = X @ exact_fit(X, y)
    assert result.success or method not in ("dpdm-edge", "central-lbfgs", "central-newton")
    assert not result.success or np.linalg.norm(X @ result.x - best) <= 1e-2 * np.linalg.norm(best)


@pytest.mark.parametrize("start", [2e3, 1e30])
def test_a_point_far_out_on_a_flat_loss_is_not_converged(comm, start):
    result = solve(lambda x: -np.exp(-x / 10) / 10, [start], method="gt", alpha=1.0, tol=1e-2, max_iter=5)
    assert not result.success


def test_a_wrong_hessian_or_reference_does_not_make_a_run_converged(comm):
    slow = {"method": "gt", "alpha": 1e-9, "tol": 1e-3, "max_iter": 5}
    assert not solve(lambda x: x - 2, [1.0], hess=lambda x: [[1e9]], **slow).success
    assert not solve(lambda x: x - 2, [1.0], reference=[1.0], **slow).success


def test_a_run_that_ends_blown_up_has_diverged(comm):
    result = solve(lambda x: x - 1, np.zeros(2), method="gt", alpha=3.0, max_iter=70)
    assert result.status == "diverged" and np.abs(result.x).max() < 1e39


@few_ranks
@pytest.mark.parametrize("kind", ["wholly", "one column", "two columns", "wide"])
def test_separable_classes_are_named_soon_and_the_advice_works(loaded, kind):
    rng = np.random.default_rng(3)
    X = rng.standard_normal((80, 600 if kind == "wide" else 3))
    y = np.sign(X[:, 0] + (kind != "wholly") * rng.logistic(size=80))
    if kind.endswith(("column", "columns")):  # Ten rows of one class stand out.
        X[:, 2] = (np.arange(80) < 10) + X[:, 1] * (kind == "two columns")
        y[:10] = 1
    result = solve(loaded(X, y, reg=0, intercept=True))
    assert result.summary["reason"] == "separable" and result.nit < 150 and "reg=1" in result.message
    assert solve(loaded(X, y, reg=1, intercept=True), tol=1e-6).success


@few_ranks
def test_dependent_columns_are_named_and_the_advice_works(comm, shared_path):
    a, b, noise = np.random.default_rng(4).standard_normal((3, 40)).round(2)
    if comm.rank == 0:
        rows = (
            f"{i},{j},{i + j:.2f},{'xyz'[k % 3]},{i + k % 3 + e:.2f}\n"
            for k, (i, j, e) in enumerate(zip(a, b, noise, strict=True))
        )
        (shared_path / "t.csv").write_text("a,b,both,group,y\n" + "".join(rows))
    options = {"label": "y", "problem": "ridge", "intercept": True, "reg": 0}
    result = solve(load(shared_path / "t.csv", **options))
    assert result.summary["reason"] == "not_unique" and 'drop_columns="both"' in result.message
    advised = solve(load(shared_path / "t.csv", drop_columns="both", **options))
    assert advised.success and advised.x[4] == 0  # One level of the category is given up.
    np.testing.assert_allclose(np.delete(result.x, 2), advised.x, atol=1e-8)


@few_ranks
def test_a_flat_objective_is_named(comm):
    result = solve(lambda x: np.full(2, x.sum() - comm.rank - 1), np.zeros(2))
    assert result.summary["reason"] == "not_unique" and result.nit < 500
