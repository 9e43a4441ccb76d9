"""L1 penalties, bounds and a user's prox, against scikit-learn and scipy."""

import numpy as np
import pytest
from problems import Quadratics
from scipy.optimize import Bounds, lsq_linear
from stepping import on_few_ranks

from dpdm_mpi import InputError, load, solve
from dpdm_mpi.problems.term_spec import TermSpec

pytestmark = pytest.mark.mpi


def rows(units=1.0, count=90, width=8):
    rng = np.random.default_rng(3)
    X = rng.standard_normal((count, width)) + 0.5 * rng.standard_normal((count, 1))
    return X * units, X[:, :3] @ [2, -1, 0.5] + 1 + rng.standard_normal(count)


def loaded(comm, X, y, problem="ridge", **options):
    return load((X[comm.rank :: comm.size], y[comm.rank :: comm.size]), problem=problem, **options)


def assert_optimal(x, gradient, weights, tolerance=1e-6):
    """The conditions for a minimiser with an L1 penalty, some of whose weights are exactly 0."""
    zero = x == 0
    assert zero.any() and not zero.all()
    np.testing.assert_allclose(gradient[~zero], -(weights * np.sign(x))[~zero], atol=tolerance)
    assert (np.abs(gradient) < weights)[zero].all()


METHODS = [("dpdm-edge", {"memory": 2}), ("extra", {}), ("nids", {}), ("admm", {})]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dpdm-edge", {"neighbors_only": True}),
        pytest.param("dpdm-edge", {"reference": "compute", "wire_bits": 8}, marks=on_few_ranks),
        *(pytest.param(*case, marks=on_few_ranks) for case in METHODS),
    ],
)
def test_the_elastic_net_has_exact_zeros(comm, method, options):
    X, y = rows()
    result = solve(loaded(comm, X, y, intercept=True), l1=15, method=method, topology="star", **options)
    residual, w = X @ result.x[:-1] + result.x[-1] - y, result.x[:-1]
    assert result.success and abs(residual.sum()) < 1e-6
    assert_optimal(w, X.T @ residual + w, 15 * np.ones(8))


@on_few_ranks
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"reference": "compute"}])
def test_bounds_are_kept_in_raw_units(comm, options):
    units = np.array([1e5, 1, 1e-4, 1, 1, 3, 1, 1])
    X, y = rows(units)
    X[:, 0] += 1e8
    high, reference = 0.3 / units, options.pop("reference", None)
    problem = loaded(comm, X, y, intercept=True, reg=0, **options)
    result = solve(problem, bounds=Bounds(0, high), reference=reference)
    expected = lsq_linear((X - X.mean(axis=0)) / units, y - y.mean(), (0, 0.3), "bvls").x
    w = result.x[:-1]
    assert result.success and (w >= 0).all() and (w <= high).all() and ((w == 0) == (expected == 0)).all()
    np.testing.assert_allclose(w * units, expected, atol=1e-7)


@on_few_ranks
@pytest.mark.parametrize("options", [{}, {"memory": 2}, {"link_loss": 0.3}])
def test_tight_bounds_that_the_nodes_press_against_from_both_sides(comm, options):
    X, y = rows()
    result = solve(loaded(comm, X, 1e5 * y, intercept=True, reg=0), bounds=(0, 1), max_iter=150, **options)
    expected = lsq_linear(X - X.mean(axis=0), 1e5 * (y - y.mean()), (0, 1), "bvls").x
    assert result.success and result.x[:-1] == pytest.approx(expected, abs=1e-6)


@on_few_ranks
def test_classes_share_an_l1_penalty(comm):
    X, y = rows(width=4)
    labels = np.digitize(y, [0, 2])
    result = solve(loaded(comm, X, labels, "multinomial", intercept=True, l1=4))
    Z = result.x.reshape(3, 5)
    shares = np.exp(X @ Z[:, :-1].T + Z[:, -1])
    slopes = shares / shares.sum(axis=1, keepdims=True) - np.eye(3)[labels]
    assert result.success and np.abs(slopes.sum(axis=0)).max() < 1e-6
    assert_optimal(Z[:, :-1].ravel(), (slopes.T @ X + Z[:, :-1]).ravel(), 4 * np.ones(12))


@on_few_ranks
@pytest.mark.parametrize("reference", ["compute", "none"])
def test_more_columns_than_rows_and_a_penalty_that_leaves_nothing(comm, reference):
    X, y = rows(count=30, width=420)
    problem, options = loaded(comm, X, y, reg=0), {"reference": reference, "tol": 1e-8}
    result = solve(problem, l1=25, memory=10, **options)
    assert result.success
    assert_optimal(result.x, X.T @ (X @ result.x - y), 25 * np.ones(420), 1e-4)
    empty = solve(problem, l1=1e4, memory=10, **options)
    assert empty.success and not empty.x.any()


@on_few_ranks
@pytest.mark.parametrize("method", ["dpdm-edge", "nids", "admm"])
def test_a_users_prox_stands_for_the_whole_term(comm, method):
    def shrink(v, t):  # Of 0.5·‖x‖₂.
        return v * max(0, 1 - 0.5 * t / (np.linalg.norm(v) or 1))

    problem = Quadratics(comm.size)
    result = solve(problem.gradient(comm.rank), np.zeros(6), method=method, prox=shrink, tol=1e-9)
    gradient = problem.gradients(np.tile(result.x, (comm.size, 1))).sum(axis=0)
    assert result.success
    np.testing.assert_allclose(gradient, -0.5 * result.x / np.linalg.norm(result.x), atol=1e-6)


@on_few_ranks
def test_a_lasso_with_many_minimisers_ends_at_one_of_them_and_says_so(comm):
    X, y = rows(width=3)
    result = solve(loaded(comm, np.column_stack([X, X[:, 0]]), y, reg=0), l1=5, tol=1e-6)
    unique = solve(loaded(comm, X, y, reg=0), l1=5).x
    assert result.success and "same predictions" in result.message
    np.testing.assert_allclose([result.x[0] + result.x[3], *result.x[1:3]], unique, atol=1e-5)


@on_few_ranks
def test_a_run_cut_short_keeps_its_bounds_and_resumes_to_the_same_bits(comm, shared_path):
    problem, options = loaded(comm, *rows(), l1=5, bounds="-0.5,1"), {"out": shared_path, "resume": True}
    first = solve(problem, max_iter=2, checkpoint_every=50, **options)
    assert first.x.min() >= -0.5 and first.x.max() <= 1
    with pytest.raises(InputError, match="l1"):
        solve(problem, l1=6, **options)
    assert solve(problem, **options).x.tobytes() == solve(problem).x.tobytes()


@pytest.mark.parametrize(
    "bounds", ["0,", (0, None), [(0, None), (0, np.inf)], ([0, 0], np.inf), Bounds(0, np.inf)], ids=str
)
def test_bounds_may_be_written_in_several_ways(bounds):
    term = TermSpec(bounds=bounds).build(np.array([True, True, False]))
    assert (term.low.tolist(), term.high.tolist()) == ([0, 0, -np.inf], [np.inf] * 3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l1": 1, "method": "gt"}, "l1 cannot go with gt"),
        ({"l1": -1}, "l1 must be at least 0"),
        ({"bounds": (1, 0)}, "bounds must be a lower and an upper"),
        ({"bounds": ([0, 0, 0], None)}, "3 entries a side, but there are 2"),
        ({"prox": lambda v, t: v, "l1": 1}, "cannot go with l1"),
        ({"prox": lambda v, t: 0}, "prox must return an array of shape"),
    ],
)
def test_a_bad_term_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        solve(load(dim=2), **options)
