"""The estimators against scikit-learn's own, with each rank holding some rows or none."""

import json
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from support import python

if MPI.COMM_WORLD.size not in (1, 3):
    pytest.skip("other sizes add only the time to import scikit-learn", allow_module_level=True)

import pandas as pd
import sklearn
from packaging.version import Version
from sklearn import linear_model, metrics, preprocessing
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from dpdm_mpi import estimators

pytestmark = pytest.mark.mpi
RNG = np.random.default_rng(0)
X, W = RNG.standard_normal((90, 4)), RNG.integers(0, 4, 90)
COUNTS = np.sort(RNG.poisson(2, 90))
X[:, 0] += COUNTS
WORDS = np.array(["few", "more", "most"])[np.digitize(COUNTS, [2, 4])]
NEWTON, SAGA = {"solver": "newton-cholesky"}, {"solver": "saga", "max_iter": 100_000}


def own(comm, *arrays):
    """Blocks, which lack classes. Of several ranks, the first has none."""
    rows = np.array_split(np.arange(90), max(comm.size - 1, 1))[comm.rank - 1]
    return [None if comm.size > 1 and not comm.rank else array[rows] for array in arrays]


@pytest.mark.parametrize("name", sorted(set(estimators.__all__) - {"Scorer"}))
def test_scikit_learns_checks_pass(comm, name):
    if comm.size > 1:
        pytest.skip("the checks are for one process")
    expected = {}
    if name == "StandardScaler" and Version(sklearn.__version__) < Version("1.7"):
        why = "this release asks it to centre sparse rows, which its own scaler refuses too"
        expected = {"check_sample_weight_equivalence_on_sparse_data": why}
    check_estimator(getattr(estimators, name)(), on_skip=None, expected_failed_checks=expected)


@pytest.mark.parametrize(
    ("name", "y", "parameters", "theirs"),
    [
        ("LogisticRegression", COUNTS > 2, {"C": 0.3, "class_weight": {True: 2}}, NEWTON),
        ("LogisticRegression", WORDS, {"C": 2, "class_weight": "balanced"}, NEWTON),
        ("LogisticRegression", WORDS, {"C": 0.2, "l1_ratio": 0.5}, SAGA),
        ("Ridge", COUNTS, {"alpha": 3, "fit_intercept": False}, {}),
        ("PoissonRegressor", COUNTS, {"alpha": 0.1}, NEWTON),
        ("Lasso", COUNTS, {"alpha": 0.1}, {}),
        ("ElasticNet", COUNTS, {"alpha": 0.2, "l1_ratio": 0.3}, {}),
        ("Lasso", -COUNTS, {"alpha": 0.001, "positive": True, "random_state": 0}, {}),
    ],
    ids=["two", "several", "l1 several", "ridge", "poisson", "l1 lasso", "l1 net", "positive"],
)
def test_parameters_mean_what_they_do_in_scikit_learn(comm, name, y, parameters, theirs):
    if y is WORDS and Version(sklearn.__version__) < Version("1.8"):
        pytest.skip("older releases give `l1_ratio`, and `balanced` with weights, another meaning")
    expected = getattr(linear_model, name)(**parameters, **theirs, tol=1e-12).fit(X, y, W)
    found = getattr(estimators, name)(**parameters).fit(
        *own(comm, sp.csr_array(X) if comm.rank == 1 else X, y, W)
    )
    assert found.coef_.shape == expected.coef_.shape
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-7)
    np.testing.assert_allclose(found.intercept_, expected.intercept_, atol=1e-7)
    assert found.score(X, y) == pytest.approx(expected.score(X, y))
    assert np.array_equal(found.coef_ == 0, expected.coef_ == 0)


def test_a_fit_on_frames_pickles_and_predicts_without_mpi(comm, tmp_path):
    frame, group = pd.DataFrame(X, columns=list("abcd")), comm.Dup()
    rows, y = own(comm, np.arange(90), WORDS)
    model = clone(estimators.LogisticRegression(comm=group, neighbors_only=True))
    model.fit(frame[:0] if rows is None else frame.iloc[rows], y)
    assert model.comm is group and list(model.feature_names_in_) == list("abcd")
    group.Free()
    if comm.size == 1:
        (tmp_path / "model").write_bytes(pickle.dumps(model))
        script = "import pickle, sys; sys.modules['mpi4py'] = None; "
        script += "print(pickle.load(open('model', 'rb')).predict([[9, 0, 0, 0]]))"
        assert python(None, "-c", script, cwd=tmp_path).stdout == "['most']\n"


@pytest.mark.parametrize("neighbors_only", [False, True])
@pytest.mark.parametrize(
    ("rows", "parameters", "words"),
    [
        ((X * np.nan, COUNTS), {}, "NaN"),
        ((np.full((90, 4), {}), COUNTS), {}, "must be a string or a real number"),
        ((X, COUNTS[1:]), {}, "inconsistent numbers"),
        ((X, -COUNTS), {}, "negative"),
        ((X, COUNTS), {"alpha": -1}, "alpha must be at least 0"),
        ((X, COUNTS), {"tol": "tight"}, "tol must be"),
        ((X[:, 1:], COUNTS), {}, "several: 3 columns on rank 2"),
        ((X, COUNTS), {"alpha": 2}, "several: disagree on the model's parameters"),
    ],
)
def test_bad_input_on_one_rank_raises_on_all(comm, rows, parameters, words, neighbors_only):
    if words.startswith("several: ") and comm.size == 1:
        pytest.skip("one rank cannot disagree")
    rows, parameters = (rows, parameters) if comm.rank == comm.size - 1 else ((X, COUNTS), {})
    with pytest.raises((ValueError, TypeError), match=words.removeprefix("several: ")):
        estimators.PoissonRegressor(**parameters, neighbors_only=neighbors_only).fit(*rows)


def test_a_fit_that_did_not_converge_warns(comm):
    with pytest.warns(ConvergenceWarning, match="out of iterations"):
        assert estimators.PoissonRegressor(max_iter=1).fit(*own(comm, X, COUNTS)).n_iter_ == 1


def test_scikit_learns_other_spellings(comm):
    rows = own(comm, X, COUNTS > 2)
    model = estimators.LogisticRegression(l1_ratio=None, random_state=np.random.RandomState(comm.rank)).fit(
        *rows
    )
    assert np.array_equal(model.coef_, estimators.LogisticRegression().fit(*rows).coef_)
    count = model.summary_["iterations"]
    assert model.n_iter_[0] == max(model.n_iter_) == np.max(model.n_iter_) == count
    assert model.n_iter_.shape == (1,) and json.dumps(model.n_iter_) == str(count)
    assert estimators.Ridge(positive=True).fit(*own(comm, X, -COUNTS)).coef_[0] == 0


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (estimators.Lasso(0.1), "ElasticNet(alpha=0.1, l1_ratio=0.5)"),
        (estimators.ElasticNet(0.1, l1_ratio=1), "alpha=0.1, l1_ratio=0.5"),
        (estimators.Ridge(0), "alpha=1"),
    ],
)
def test_a_penalty_is_advised_in_the_estimators_terms(model, advice):
    assert model._spell("reg", 1) == advice


def test_separable_classes_are_advised_a_value_of_c(comm):
    with pytest.warns(ConvergenceWarning, match='such as penalty="l2", C=1'):
        estimators.LogisticRegression(None).fit(*own(comm, X, X[:, 1] > 0))


@pytest.mark.parametrize("sparse", [False, True])
def test_the_scaler_is_scikit_learns_on_the_pooled_rows(comm, sparse):
    rows = np.column_stack([X + np.array([1e6, 0, 0, 0]), np.full(90, 0.1)])
    rows[:50, 1] = np.nan
    rows = sp.csr_array(rows) if sparse else rows
    expected = preprocessing.StandardScaler(with_mean=not sparse).fit(rows, sample_weight=W)
    own_rows, weights = own(comm, rows, W)
    found = estimators.StandardScaler(with_mean=not sparse, neighbors_only=sparse).fit(
        own_rows, None, weights
    )
    for name in ("mean_", "scale_", "n_samples_seen_"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)
    found.partial_fit(own_rows, None, weights)
    np.testing.assert_allclose(found.n_samples_seen_, 2 * expected.n_samples_seen_)


@pytest.mark.parametrize(
    ("name", "y", "names"),
    [
        ("Ridge", COUNTS, [None, "r2", "neg_root_mean_squared_error", "neg_mean_absolute_error"]),
        ("PoissonRegressor", COUNTS, [None, "neg_mean_poisson_deviance"]),
        ("LogisticRegression", COUNTS > 2, [None, "roc_auc", "f1", "neg_log_loss", "matthews_corrcoef"]),
        ("LogisticRegression", WORDS, ["balanced_accuracy", "precision_macro", "neg_log_loss"]),
    ],
)
def test_the_scorer_is_scikit_learns_on_the_pooled_rows(comm, name, y, names):
    model = make_pipeline(estimators.StandardScaler(), getattr(estimators, name)(tol=1e-3)).fit(
        *own(comm, X, y)
    )
    for metric in names:
        expected = metrics.check_scoring(model, metric)(model, X, y, sample_weight=W)
        assert estimators.Scorer(metric)(model, *own(comm, X, y, W)) == pytest.approx(expected, rel=1e-10)


def test_a_fault_in_the_scaler_or_scorer_raises_on_all(comm):
    last = comm.rank == comm.size - 1
    with pytest.raises(ValueError, match="infinity"):
        estimators.StandardScaler().fit(X + np.inf if last else X)
    model = estimators.Ridge().fit(*own(comm, X, COUNTS))
    with pytest.raises(ValueError, match="3 features"):
        estimators.Scorer()(model, X[:, 1:] if last else X, COUNTS)
    with pytest.raises(ValueError, match="choose from r2"):
        estimators.Scorer("neg_median_absolute_error")


def warned(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.mpi(min_size=2)
def test_traps_are_warned_of_and_sound_scripts_are_not(comm):
    model, mine = estimators.Ridge(tol=1e-3), slice(comm.rank, None, comm.size)
    most = np.random.default_rng(comm.rank).permutation(90)[:68]
    for rows in (slice(None), most):
        assert "the same rows" in warned(lambda rows=rows: model.fit(X[rows], COUNTS[rows]))
    for scaler in (preprocessing.StandardScaler(), preprocessing.MinMaxScaler()):
        pipeline = make_pipeline(scaler, model)
        assert "standardised" in warned(lambda steps=pipeline: steps.fit(X[mine], COUNTS[mine]))
    for scoring in (None, "r2"):
        found = warned(
            lambda given=scoring: cross_val_score(model, X[mine], COUNTS[mine], scoring=given, cv=2)
        )
        assert "scoring its own rows" in found

    assert not warned(lambda: model.fit(np.sign(X[mine, 1:3]), COUNTS[mine] > 2))
    pipeline = make_pipeline(estimators.StandardScaler(), model)
    scoring = {"r2": estimators.Scorer()}
    search = GridSearchCV(pipeline, {"ridge__alpha": [1, 9]}, scoring=scoring, refit="r2", cv=2)
    assert not warned(lambda: search.fit(X[mine], COUNTS[mine]))
    assert len(set(comm.allgather(search.best_score_))) == 1
