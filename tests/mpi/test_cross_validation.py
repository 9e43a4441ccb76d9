"""Held-out losses against scikit-learn's fits on the same folds, and what cross-validation refuses."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dpdm_mpi

linear_model = pytest.importorskip("sklearn.linear_model")
metrics = pytest.importorskip("sklearn.metrics")
preprocessing = pytest.importorskip("sklearn.preprocessing")

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:the best setting")]
ROWS = 90


def sample(problem):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((ROWS, 4))
    eta = X @ [0.8, -0.5, 0.0, 0.2] + 0.4
    y = {
        "logistic": 1.0 * (eta > rng.logistic(size=ROWS)),
        "multinomial": 1.0 * np.digitize(eta + rng.logistic(size=ROWS), [-0.3, 1.0]),
        "ridge": eta + rng.standard_normal(ROWS),
        "poisson": 1.0 * rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
    }[problem]
    return X, y, rng.uniform(0.5, 2, ROWS)


def sites(comm):
    """Each row's rank, in blocks of uneven size."""
    return (comm.size * (np.arange(ROWS) / ROWS) ** 1.3).astype(int)


def loaded(comm, X, y, **options):
    own = sites(comm) == comm.rank
    options = {name: value[own] if np.ndim(value) else value for name, value in options.items()}
    return dpdm_mpi.load((X[own], y[own]), **options)


def sklearn_loss(problem, X, y, w, held, reg, l1=0.0, standardize=False, positive=False):
    """The mean loss of the held-out rows. scikit-learn divides the loss by Σw, except in logistic fits."""
    train, total = ~held, w[~held].sum()
    if standardize:
        X = preprocessing.StandardScaler().fit(X[train], sample_weight=w[train]).transform(X)
    exact = {"solver": "newton-cholesky", "tol": 1e-12}
    if problem in ("logistic", "multinomial"):
        model = linear_model.LogisticRegression(C=1 / reg, solver="newton-cg", tol=1e-11, max_iter=1000)
    elif problem == "ridge" and l1:
        model = linear_model.ElasticNet(
            (l1 + reg) / total, l1_ratio=l1 / (l1 + reg), tol=1e-14, max_iter=10**5, positive=positive
        )
    elif problem == "ridge":
        model = linear_model.Ridge(reg, solver="svd")
    else:
        power = {"poisson": 1, "gamma": 2}[problem]
        model = linear_model.TweedieRegressor(power=power, alpha=reg / total, link="log", **exact)
    model.fit(X[train], y[train], sample_weight=w[train])
    if problem in ("logistic", "multinomial"):
        return metrics.log_loss(y[held], model.predict_proba(X[held]), sample_weight=w[held])
    power = getattr(model, "power", 0)
    return (
        metrics.mean_tweedie_deviance(y[held], model.predict(X[held]), sample_weight=w[held], power=power) / 2
    )


def assert_as_sklearn(found, problem, X, y, w, fold_of_row, scale=1.0, **more):
    assert found.success, found.failures
    held = [fold_of_row == k for k in np.unique(fold_of_row)]
    weights = np.array([w[rows].sum() for rows in held])
    for l1, reg, loss, error, _ in zip(*found.table.values(), strict=True):
        each = scale * np.array([sklearn_loss(problem, X, y, w, rows, reg, l1, **more) for rows in held])
        mean = np.average(each, weights=weights)
        assert loss == pytest.approx(mean, rel=1e-6)
        spread = np.average((each - mean) ** 2, weights=weights)
        assert error == pytest.approx(np.sqrt(spread / (len(held) - 1)), rel=1e-4)
    best = found.table["loss"].argmin()
    assert (found.l1, found.reg) == (found.table["l1"][best], found.table["reg"][best])


@pytest.mark.parametrize("problem", ["logistic", "multinomial", "ridge", "poisson", "gamma"])
def test_every_family_with_sample_weights(comm, problem):
    X, y, w = sample(problem)
    w[7] = 0  # This row still has its place in the numbering.
    options = {"problem": problem, "intercept": True, "sample_weight": w}
    found = dpdm_mpi.cross_validate(loaded(comm, X, y, **options), reg=[3, 30, 0.3], folds=3)
    assert found.table["reg"].tolist() == [3, 30, 0.3]
    assert_as_sklearn(found, problem, X, y, w, np.arange(ROWS) % 3)
    direct = dpdm_mpi.solve(loaded(comm, X, y, reg=found.reg, **options))
    assert_allclose(found.fit.x, direct.x, atol=1e-7)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_grid_along_the_edges(comm, bounds):
    X, y, _w = sample("ridge")
    problem = loaded(comm, X, y, problem="ridge", intercept=True, neighbors_only=True)
    found = dpdm_mpi.cross_validate(problem, l1="200,8", reg=[0, 5], folds=2, bounds=bounds)
    problem.close()
    assert_as_sklearn(found, "ridge", X, y, np.ones(ROWS), np.arange(ROWS) % 2, positive=bool(bounds))
    assert found.table["nonzero"].tolist() == np.count_nonzero(found.path[:, :4], axis=1).tolist()
    assert found.table["nonzero"][0] == 0 < found.table["nonzero"][-1]
    assert found.fit.summary["total"]["hops_estimated"] is False


def test_a_first_order_method_with_a_preconditioner(comm):
    X, y, _ = sample("ridge")
    X = X * [1e3, 1, 1, 1]  # Without the preconditioner, this takes millions of iterations.
    problem = loaded(comm, X, y, problem="ridge", intercept=True)
    found = dpdm_mpi.cross_validate(problem, reg=[10, 1], folds=2, method="nids", precondition=True)
    assert_as_sklearn(found, "ridge", X, y, np.ones(ROWS), np.arange(ROWS) % 2)


def test_an_exposure(comm):
    X, y, w = sample("poisson")
    found = dpdm_mpi.cross_validate(
        loaded(comm, X, y, problem="poisson", intercept=True, exposure=w), reg=[10, 1], folds=2
    )
    # Counts with an exposure have the summed loss of rates that are weighted by it.
    held = [np.arange(ROWS) % 2 == k for k in range(2)]
    for reg, loss in zip(found.table["reg"], found.table["loss"], strict=True):
        total = sum(w[rows].sum() * sklearn_loss("poisson", X, y / w, w, rows, reg) for rows in held)
        assert loss == pytest.approx(total / ROWS, rel=1e-6)


def test_raw_units_with_and_without_a_penalty(comm):
    X, y, _w = sample("ridge")
    X = X * [1e4, 1e-3, 1, 30] + [1e6, 0, 0, 2000]
    problem = loaded(comm, X, y, problem="ridge", intercept=True)
    found = dpdm_mpi.cross_validate(problem, reg=[1e9, 10, 1, 1e-5, 0], folds=2)
    assert_as_sklearn(found, "ridge", X, y, np.ones(ROWS), np.arange(ROWS) % 2)


@pytest.mark.parametrize("sparse", [False, True])
def test_each_fold_is_standardised_by_its_own_rows(comm, sparse):
    X, y, w = sample("ridge")
    X = X * (X > 0.6) * [1e4, 1e-3, 1, 30] + [0, 0, 0, 2000]
    rows = sp.csr_array(X) if sparse else X
    problem = loaded(comm, rows, y, problem="ridge", intercept=True, standardize=True, sample_weight=w)
    found = dpdm_mpi.cross_validate(problem, l1=[10, 1], reg=20, folds=2)
    assert_as_sklearn(found, "ridge", X, y, w, np.arange(ROWS) % 2, standardize=True)


def test_leaving_out_one_site_at_a_time(comm):
    X, y, _w = sample("logistic")
    problem = loaded(comm, X, y, intercept=True)
    if comm.size == 1:
        with pytest.raises(dpdm_mpi.InputError, match="there is only one rank"):
            dpdm_mpi.cross_validate(problem, folds="sites")
    elif comm.size <= 3:  # On more ranks, scikit-learn cannot score a site that has one class.
        found = dpdm_mpi.cross_validate(problem, reg=[10, 1], folds="sites")
        assert_as_sklearn(found, "logistic", X, y, np.ones(ROWS), sites(comm))


@pytest.mark.parametrize("partition", ["round-robin", "contiguous", "by-label"])
def test_the_folds_of_a_file_do_not_depend_on_how_it_is_shared_out(comm, shared_path, partition):
    X, y, _w = sample("logistic")
    if comm.rank == 0:
        np.savez(shared_path / "rows.npz", X=X, y=y)
    comm.Barrier()
    found = dpdm_mpi.cross_validate(
        "logistic", data=shared_path / "rows.npz", partition=partition, intercept=True, reg=2, folds=4
    )
    assert_as_sklearn(found, "logistic", X, y, np.ones(ROWS), np.arange(ROWS) % 4)


def test_the_automatic_l1_path_starts_where_the_first_coefficient_leaves_zero(comm):
    X, y, _w = sample("logistic")
    problem = loaded(comm, X + 3, y, intercept=True)
    found = dpdm_mpi.cross_validate(problem, l1="auto", path_length=3, folds=2)
    assert found.table["l1"][0] == pytest.approx(1.01 * np.abs(X.T @ (y - y.mean())).max(), rel=0.005)
    assert found.table["nonzero"].tolist()[::2] == [0, 4]


def test_the_total_counts_every_fit(comm):
    X, y, _w = sample("logistic")
    problem = loaded(comm, X, y)
    summary = dpdm_mpi.cross_validate(problem, reg=[10, 1], folds=3, method="dpdm-edge").fit.summary
    study, total = summary["study"]["cross_validation"], summary["total"]
    assert study["fits"] == 8
    assert total["gradients"] - total["method"]["gradients"] > study["iterations"]
    if (
        comm.size > 1
    ):  # Every iteration is one round, in which each rank sends at least its four coefficients.
        assert total["hops"] >= study["iterations"] + total["collectives"]
        assert total["bytes_sent"] > 32 * comm.size * study["iterations"]


@pytest.mark.filterwarnings("ignore:reg 0 has no loss")
def test_a_setting_with_a_fold_that_fails_has_no_loss(comm):
    X, y, _w = sample("logistic")
    X[:, 3] = 0  # This column separates the classes, but for one row of fold 1.
    X[np.flatnonzero(y == 1)[:9], 3] = X[np.flatnonzero((y == 0) & (np.arange(ROWS) % 2 == 1))[0], 3] = 1
    found = dpdm_mpi.cross_validate(loaded(comm, X, y), reg=[1, 0], folds=2, max_iter=300)
    assert not found.success and found.fit.success and found.reg == 1
    assert np.isnan(found.table["loss"]).tolist() == [False, True]
    assert len(found.failures) == 1 and "without fold 1" in found.failures[0]


@pytest.mark.parametrize(
    ("problem", "change", "options", "words"),
    [
        ("ridge", {}, {"folds": 91}, "more folds than there are rows: the data have 90 rows"),
        ("ridge", {}, {"folds": 1}, "folds must be a whole number from 2 up, or sites"),
        ("ridge", {}, {"folds": 2.5}, "folds must be a whole number from 2 up, or sites"),
        ("ridge", {}, {"l1": "1,,2"}, "l1 must be auto, or a list of numbers"),
        ("ridge", {}, {"l1": [[1, 2], [3, 4]]}, "l1 must be auto, or a list of numbers"),
        ("ridge", {}, {"reg": [1, -1]}, "reg must be auto, or a list of numbers"),
        ("ridge", {}, {"reg": []}, "reg must be auto, or a list of numbers"),
        ("ridge", {}, {"reg": [1, 2], "path_length": 4}, "path_length needs"),
        ("ridge", {}, {"tol": 0}, "must be above 0 for cross-validation"),
        ("ridge", {}, {"checkpoint_every": 5}, "does not apply to cross-validation"),
        ("ridge", {}, {"l1": "auto", "method": "gt"}, "l1 cannot go with gt"),
        ("ridge", {"sample_weight": 1.0 * (np.arange(ROWS) % 5 == 3)}, {}, "only fold 3 has rows with any"),
        ("logistic", {"y": 1.0 * (np.arange(ROWS) % 5 == 2)}, {}, "fold 2 holds every row of the class '1'"),
        (
            "multinomial",
            {"y": np.append(2.0, np.arange(89) % 2)},
            {},
            "fold 0 holds every row of the class '2'",
        ),
        ("poisson", {"y": 1.0 * (np.arange(ROWS) == 4)}, {}, "without fold 4, every count"),
    ],
)
def test_refusals(comm, problem, change, options, words):
    X, y, _w = sample(problem)
    problem = loaded(comm, X, **{"y": y} | change, problem=problem, intercept=True)
    with pytest.raises(dpdm_mpi.InputError, match=words):
        dpdm_mpi.cross_validate(problem, **options)
