"""The recipe for a new loss in docs/development.md, followed for losses that the package does not have."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance

import dpdm_mpi
from dpdm_mpi.data.roles import Domain, Target
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.problems.family import Family, LogLink


class Tweedie(LogLink):
    """Half the Tweedie deviance of power 1.5."""

    target = Target(Domain("a claim cannot be negative", lambda y: y >= 0))
    curvature_rate = 0.5

    def losses(self, eta, y):
        return 2 * np.exp(eta / 2) + 2 * y * np.exp(-eta / 2) - 4 * np.sqrt(y)

    def slopes(self, eta, y):
        return np.exp(eta / 2) - y * np.exp(-eta / 2)

    def curvatures(self, eta, y):
        return (np.exp(eta / 2) + y * np.exp(-eta / 2)) / 2


class LogCosh(Family):
    """A loss that is no deviance, with only what a family must have."""

    def losses(self, eta, y):
        return np.logaddexp(eta - y, y - eta) - math.log(2)

    def slopes(self, eta, y):
        return np.tanh(eta - y)

    def curvatures(self, eta, y):
        return 1 - np.tanh(eta - y) ** 2


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, "tweedie", Tweedie())
    monkeypatch.setitem(FAMILIES, "log-cosh", LogCosh())


def claims(path, rows, seed):
    rng = np.random.default_rng(seed)
    X, w = rng.standard_normal((rows, 3)) * [1, 5, 0.2], rng.uniform(0.5, 2, rows)
    y = rng.gamma(rng.poisson(np.exp(X @ [0.5, -0.1, 1])), 3.0)
    pd.DataFrame(X, columns=[*"abc"]).assign(y=y, w=w).to_csv(path, index=False)
    return X, y, w


def fit(folder, problem, **options):
    loaded = dpdm_mpi.load(
        folder / "train.csv", problem=problem, label="y", sample_weight="w", intercept=True, **options
    )
    result = dpdm_mpi.solve(loaded, out=folder / "run")
    assert result.summary["status"] == "converged"
    return result


def test_a_generalised_linear_model_fits_scores_and_predicts_as_in_scikit_learn(tmp_path, monkeypatch):
    X, y, w = claims(tmp_path / "train.csv", 400, 0)
    new_X, new_y, new_w = claims(tmp_path / "new.csv", 150, 1)
    result = fit(tmp_path, "tweedie", reg=2, test=tmp_path / "new.csv")
    reference = TweedieRegressor(power=1.5, alpha=2 / w.sum(), solver="newton-cholesky", tol=1e-13)
    reference.fit(X, y, w)
    np.testing.assert_allclose(result.x, [*reference.coef_, reference.intercept_], rtol=1e-7)

    monkeypatch.setattr("dpdm_mpi.results.prediction._CELLS_AT_ONCE", 2)  # Many tallies, some of zeros alone.
    predicted = dpdm_mpi.predict(tmp_path / "run", tmp_path / "new.csv", tmp_path / "out.csv")
    means, constant = reference.predict(new_X), np.full(150, np.average(new_y, weights=new_w))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").prediction, means, rtol=1e-7)
    like = {"sample_weight": new_w, "power": 1.5}
    for scores in (result.summary["scores"]["test"], predicted.scores):
        assert scores["deviance"] == pytest.approx(mean_tweedie_deviance(new_y, means, **like))
        assert scores["d2"] == pytest.approx(d2_tweedie_score(new_y, means, **like))
        assert scores["constant"]["deviance"] == pytest.approx(mean_tweedie_deviance(new_y, constant, **like))


def test_its_targets_are_checked_in_files_and_in_arrays(tmp_path):
    (tmp_path / "bad.csv").write_text("a,y\n1,2\n2,-3\n3,1\n")
    with pytest.raises(dpdm_mpi.InputError, match="line 3: a claim cannot be negative, not '-3'"):
        dpdm_mpi.load(tmp_path / "bad.csv", problem="tweedie", label="y")
    with pytest.raises(dpdm_mpi.InputError, match=r"y\[1\] is -3, and a claim cannot be negative"):
        dpdm_mpi.load((np.eye(2), [2, -3]), problem="tweedie")


def test_any_other_loss_needs_only_its_derivatives(tmp_path):
    X, y, w = claims(tmp_path / "train.csv", 200, 0)
    result, A = fit(tmp_path, "log-cosh", reg=0), np.column_stack([X, np.ones(200)])
    z = root(lambda z: A.T @ (w * np.tanh(A @ z - y)), np.linalg.lstsq(A, y, None)[0], tol=1e-13).x
    np.testing.assert_allclose(result.x, z, rtol=1e-7)
    loss = np.average(np.log(np.cosh(A @ z - y)), weights=w)
    assert result.summary["scores"]["train"] == pytest.approx({"rows": 200, "loss": loss})
    dpdm_mpi.predict(tmp_path / "run", tmp_path / "train.csv", tmp_path / "out.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").prediction, A @ z, atol=1e-6)
