"""The multinomial loss's derivatives, and the scores against scikit-learn's."""

from functools import partial, reduce

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn import metrics

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.problems.column_scaling import find_scaling
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.families import FAMILIES, softmax
from dpdm_mpi.problems.regression import linear_model

multinomial = partial(linear_model, FAMILIES["multinomial"])


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("density", [0.04, 1])
def test_multinomial_derivatives_match_differences(centred, density):
    rng = np.random.default_rng(0)
    design, y, w = (
        Design(sp.random(90, 5, density, "csr", random_state=1), True),
        np.arange(90) % 3,
        rng.random(90),
    )
    design.standardize(Collectives(), w)
    f, x, h = multinomial(design, 1.0 * y, w, 2.0, 3, centred), rng.standard_normal(18), 1e-5 * np.eye(18)

    def value(z):
        eta, Z = design.times(z), z.reshape(3, 6)
        means = eta.mean(axis=1) if centred else Z[:, -1].mean()
        return w @ (logsumexp(eta, axis=1) - eta[range(90), y] + means**2 / 2) + (Z[:, :-1] ** 2).sum()

    np.testing.assert_allclose(f.gradient(x), [(value(x + e) - value(x - e)) / 2e-5 for e in h], atol=1e-6)
    H = np.array([(f.gradient(x + e) - f.gradient(x - e)) / 2e-5 for e in h])
    np.testing.assert_allclose(f.hessian(x), H, atol=1e-6)
    np.testing.assert_allclose(f.hessian_diagonal(x), H.diagonal(), atol=1e-6)
    np.testing.assert_allclose(f.hessian_operator(x)(x), H @ x, atol=1e-6)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("width", [3, 250])
def test_each_class_is_scaled_alike(centred, width):
    rng = np.random.default_rng(0)
    f = multinomial(
        Design(1e3 + 50 * rng.random((40, width)), True), np.arange(40.0) % 3, 1.0, 1.0, 3, centred
    )
    scaling, u = find_scaling(f, Collectives(), ()), rng.standard_normal(f.dim) / 10
    x = scaling.to_problem(u)
    assert not scaling.identity and scaling.from_problem(x) == pytest.approx(u)
    np.testing.assert_allclose(f.rescaled(scaling).gradient(u), scaling.transposed(f.gradient(x)), rtol=1e-6)


def test_a_rough_hessian_is_close():
    rng = np.random.default_rng(0)
    f = multinomial(
        Design(rng.standard_normal((9000, 2)), True), np.arange(9000.0) % 3, rng.random(9000), 1.0, 3
    )
    x = rng.standard_normal(9)
    ratios = np.linalg.eigvals(np.linalg.solve(f.hessian(x), f.rough_hessian(x))).real
    assert 1e-6 < np.abs(np.log(ratios)).max() < 0.4


def scored(problem, eta, y, w, parts=3):
    split = [np.zeros(0, int), *np.array_split(np.argsort(y), parts)]
    family = FAMILIES[problem]
    return family.scores(reduce(family.join, (family.tally(eta[own], y[own], w[own]) for own in split)))


@pytest.mark.parametrize("shape", [lambda m: m, np.round, lambda m: 3 + 1e-7 * m, lambda m: m**7])
def test_the_auc_is_within_its_stated_error_however_the_rows_are_split(shape):
    rng = np.random.default_rng(0)
    eta, w = rng.standard_normal(5000), rng.random(5000)
    y, eta = np.sign(eta + rng.logistic(size=5000)), shape(eta)
    found = scored("logistic", eta, y, w)
    assert abs(found["auc"] - metrics.roc_auc_score(y, eta, sample_weight=w)) <= found["auc_error"] + 1e-12
    assert found["auc_error"] < 0.07 and found["auc"] == pytest.approx(
        scored("logistic", eta, y, w, 1)["auc"]
    )
    assert (found["auc_error"] == 0) == (shape is np.round)


def test_scores_are_those_of_scikit_learn():
    rng = np.random.default_rng(0)
    m, w = rng.standard_normal((200, 3)), rng.random(200)
    y = 1e9 + m[:, 0] + m[:, 1]
    r2 = metrics.r2_score(y, 1e9 + m[:, 0], sample_weight=w)
    assert scored("ridge", 1e9 + m[:, 0], y, w)["r2"] == pytest.approx(r2)

    y = 1.0 * rng.poisson(np.exp(m[:, 0]))
    found, mean = scored("poisson", m[:, 0], y, w), np.full(200, np.average(y, weights=w))
    assert found["deviance"] == pytest.approx(
        metrics.mean_poisson_deviance(y, np.exp(m[:, 0]), sample_weight=w)
    )
    assert found["constant"]["deviance"] == pytest.approx(
        metrics.mean_poisson_deviance(y, mean, sample_weight=w)
    )

    y = 1.0 * (m + rng.gumbel(size=m.shape)).argmax(axis=1)
    found, shares = scored("multinomial", m, y, w), np.bincount(y.astype(int), w) / w.sum()
    assert found["loss"] == pytest.approx(metrics.log_loss(y, softmax(m), sample_weight=w))
    assert found["accuracy"] == pytest.approx(metrics.accuracy_score(y, m.argmax(axis=1), sample_weight=w))
    constant = {
        "loss": metrics.log_loss(y, np.tile(shares, (200, 1)), sample_weight=w),
        "accuracy": shares.max(),
    }
    assert found["constant"] == pytest.approx(constant)


def test_scores_that_are_undefined_are_left_empty():
    ones = np.ones(4)
    assert (
        scored("logistic", ones, ones, ones)["auc"] is None
        and scored("ridge", 0 * ones, ones, ones)["r2"] is None
    )
