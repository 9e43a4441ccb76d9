"""Regression problems against scikit-learn, and the paper's iteration counts on its own data."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler
from support import dpdm, public_data, summary

from dpdm_mpi.central.error_bound import error_bound
from dpdm_mpi.central.minimiser import minimise
from dpdm_mpi.central.summed_hessian import hessian_at
from dpdm_mpi.central.summed_objective import SummedObjective
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.problems.column_scaling import find_scaling
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.problems.regression import linear_model
from dpdm_mpi.problems.scaling import Scaling


def logistic(C=1.0, intercept=False):
    return LogisticRegression(C=C, fit_intercept=intercept, solver="newton-cholesky", tol=1e-14)


def solution(ranks, folder, *flags):
    done = dpdm(ranks, *flags, "--out", folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return np.load(folder / "solution.npy")


@pytest.mark.parametrize("ranks", [1, 3])
def test_logistic_minimiser_does_not_depend_on_the_ranks(small_data, tmp_path, ranks):
    path, X, y = small_data
    found = solution(ranks, tmp_path / "run", "--data", path, "--reg", 0.5)
    np.testing.assert_allclose(found, logistic(C=2).fit(X, y).coef_[0], atol=1e-8)


def test_node_mean_ridge(small_data, tmp_path):
    path, X, y = small_data
    found = solution(2, tmp_path / "run", "--data", path, "--problem", "ridge", "--loss-scale", "node-mean")
    np.testing.assert_allclose(found, Ridge(alpha=120, fit_intercept=False).fit(X, y).coef_, atol=1e-9)


@pytest.mark.parametrize("intercept", [False, True])
def test_standardized_weights_come_in_the_original_units(small_data, tmp_path, intercept):
    path, X, y = small_data
    test = tmp_path / "test.svm"
    test.write_text("".join(path.read_text().splitlines(keepends=True)[:30]))
    flags = ("--data", path, "--standardize", "--test", test, *["--intercept"] * intercept)
    found = solution(3, tmp_path / "run", *flags)
    scaled = StandardScaler(with_mean=intercept).fit_transform(X)
    model = logistic(intercept=intercept).fit(scaled, y)
    margins = X @ found[:7] + found[7:].sum()
    np.testing.assert_allclose(margins, model.decision_function(scaled), atol=1e-6)
    scores = summary(tmp_path / "run")["scores"]["test"]
    assert scores["rows"] == 30 and scores["accuracy"] == model.score(scaled[:30], y[:30])
    assert scores["loss"] == pytest.approx(log_loss(y[:30], model.predict_proba(scaled[:30])))


@pytest.mark.parametrize("loss", ["logistic", "ridge", "poisson"])
@pytest.mark.parametrize("density", [0.03, 0.3, 1])
@pytest.mark.parametrize("intercept", [False, True])
def test_derivatives_match_differences(loss, density, intercept):
    rng = np.random.default_rng(0)
    design = Design(sp.random(200, 9, density, "csr", random_state=1), intercept)
    if intercept:
        design.standardize(Collectives())
    y = rng.choice([0.0, 3.0] if loss == "poisson" else [-1.0, 1.0], 200)
    f = linear_model(FAMILIES[loss], design, y, 0.5, 2.0)
    x, h = rng.standard_normal(f.dim) / 3, 1e-5 * np.eye(f.dim)

    def value(z):
        return 0.5 * f.family.losses(design.times(z), y).sum() + z[:9] @ z[:9]

    np.testing.assert_allclose(f.gradient(x), [(value(x + e) - value(x - e)) / 2e-5 for e in h], atol=1e-6)
    H = np.array([(f.gradient(x + e) - f.gradient(x - e)) / 2e-5 for e in h])
    np.testing.assert_allclose(f.hessian(x), H, atol=1e-6)
    np.testing.assert_allclose(f.hessian_diagonal(x), H.diagonal(), atol=1e-6)
    np.testing.assert_allclose(f.hessian_operator(x)(x), H @ x, atol=1e-6)
    np.testing.assert_allclose(design.from_original(design.to_original(x)), x)


@pytest.mark.parametrize("name", ["mushrooms", "ijcnn1", "australian"])
def test_the_reference_is_accurate_to_1e_13(name):
    X, y = load_svmlight_file(public_data(f"{name}.bz2"))
    y = np.where(y == y.max(), 1.0, -1.0)
    f = linear_model(FAMILIES["logistic"], Design(X), y, 1.0, 1.0)
    world = Collectives()
    scaling = find_scaling(f, world, ())
    summed = SummedObjective(f.rescaled(scaling), world)
    u = summed.direct(lambda: minimise(summed, np.zeros(f.dim), scaling).x)
    z = scaling.to_problem(u)
    A = X.toarray().astype(np.longdouble)
    gradient = (z - A.T @ (y / (1 + np.exp(y * (A @ z))))).astype(float)
    assert np.linalg.norm(np.linalg.solve(f.hessian(z), gradient)) < 1e-13 * (np.linalg.norm(z) + 1)
    near = scaling.from_problem(z + 1e-9 / f.dim**0.5)
    hessian = summed.direct(lambda: hessian_at(summed, near, scaling))
    bound = summed.direct(lambda: error_bound(summed, hessian, near, hessian.gradient, 1e-13))
    assert 1e-9 <= bound.distance <= 1.2e-9


@pytest.mark.parametrize("indices", [[0, 2, 1], [2, 0, 1]])
def test_scaled_rows_leave_the_rows_as_they_were(indices):
    X = sp.csr_array(([1.0, 3.0, 5.0], indices, [0, 2, 3]), (2, 9))
    dense, scale = X.toarray(), 2.0 ** np.arange(9)
    scaled = Design(X).transformed(Scaling(scale))
    scaled.X.sort_indices()
    assert np.array_equal(X.toarray(), dense) and np.array_equal(scaled.X.toarray(), dense * scale)
