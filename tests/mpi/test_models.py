"""Every loss, with and without weights, against scikit-learn and Stata. Only rank 0 imports those."""

import numpy as np
import pytest
import scipy.sparse as sp

from dpdm_mpi import InputError, load, solve

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.skipif("__import__('mpi4py.MPI').MPI.COMM_WORLD.size != 3", reason="one size is enough"),
]
LOSSES = ("logistic", "multinomial", "ridge", "poisson")


def sample(loss, rows=150, width=4, level=0.5):
    """Sorted by target, so that blocks of rows lack classes. Some weights are 0."""
    rng = np.random.default_rng(1)
    X = rng.standard_normal((rows, width)) * (rng.random((rows, width)) < 0.4)
    margins = X @ rng.standard_normal((width, 4)) * 2 / width**0.5
    y = {
        "logistic": margins[:, 0] + rng.logistic(size=rows) > 0,
        "multinomial": (margins + rng.gumbel(size=(rows, 4))).argmax(axis=1),
        "ridge": margins[:, 0] + rng.standard_normal(rows),
        "poisson": rng.poisson(np.exp(level + margins[:, 0] / 2)),
    }[loss]
    order = np.argsort(y, kind="stable")
    return X[order], 1.0 * y[order], rng.integers(0, 4, rows) / 2


def loaded(comm, X, y, weights=None, **options):
    own = np.array_split(np.arange(len(y)), comm.size)[comm.rank]
    return load((X[own], y[own]), sample_weight=None if weights is None else weights[own], **options)


def on_root(comm, work):
    return comm.bcast(work() if comm.rank == 0 else None)


def reference(loss, X, y, weights=None, reg=1.0, intercept=True):
    from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

    newton = {"solver": "newton-cholesky", "tol": 1e-13, "fit_intercept": intercept}
    model = LogisticRegression(C=1 / reg if reg else np.inf, **newton)
    if loss == "poisson":
        model = PoissonRegressor(alpha=reg / (len(y) if weights is None else weights.sum()), **newton)
    elif loss == "ridge":
        model = Ridge(reg, fit_intercept=intercept)
    model.fit(X, y, weights)
    return np.column_stack([np.atleast_2d(model.coef_), *[model.intercept_] * intercept]).ravel()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("weighted", "reg", "intercept", "memory"),
    [(False, 1, True, 0), (True, 2, True, 10), (True, 0, True, 0), (False, 1, False, 0)],
)
def test_fits_agree_with_scikit_learn(comm, loss, weighted, reg, intercept, memory):
    X, y, weights = sample(loss)
    weights = weights if weighted else None
    problem = loaded(
        comm, sp.csr_array(X) if memory else X, y, weights, problem=loss, reg=reg, intercept=intercept
    )
    result = solve(problem, method="dpdm-edge", memory=memory)
    assert result.success, result.message
    expected = on_root(comm, lambda: reference(loss, X, y, weights, reg, intercept))
    np.testing.assert_allclose(result.x, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        *zip(
            LOSSES,
            [{"standardize": True}, {}, {"loss_scale": "node-mean"}, {"standardize": True}],
            strict=True,
        )
    ],
)
def test_a_weight_counts_as_so_many_copies_of_its_row(comm, loss, options):
    X, y, weights = (part[comm.rank :: comm.size] for part in sample(loss))
    X = X * [1, 1e-3, 1e5, 1] + [0, 0, 1.7e9, 0]
    copies, options = (2 * weights).astype(int), options | {"problem": loss, "intercept": True}
    weighted = solve(load((sp.csr_array(X), y), sample_weight=copies, **options))
    repeated = solve(load((X.repeat(copies, axis=0), y.repeat(copies)), **options), reference="compute")
    assert weighted.success and repeated.success
    np.testing.assert_allclose(weighted.x, repeated.x, rtol=1e-5)
    first, second = (result.summary["scores"]["train"] for result in (weighted, repeated))
    assert first["constant"] == pytest.approx(second["constant"]) and first["loss"] == pytest.approx(
        second["loss"]
    )


@pytest.mark.parametrize("intercept", [True, False])
def test_counts_in_the_millions(comm, intercept):
    X, y, _ = sample("poisson", level=16)
    X = X if intercept else np.column_stack([X, np.ones(len(X))])
    result = solve(loaded(comm, X, y, problem="poisson", intercept=intercept, reg=0), neighbors_only=True)
    assert result.success and result.nit < 200
    expected = on_root(comm, lambda: reference("poisson", X[:, :4], y / 1e6, reg=0))
    np.testing.assert_allclose(result.x - [0, 0, 0, 0, np.log(1e6)], expected, atol=1e-7)


def test_the_bound_holds_for_many_classes_past_the_dense_limit(comm):
    X, y, _ = sample("multinomial", 300, 110)
    X[:, 0] = 5e4 + 1e3 * X[:, 0]
    problem = loaded(comm, sp.csr_array(X), y, problem="multinomial", intercept=True, neighbors_only=True)
    result = solve(problem, tol=1e-6, method="dpdm-edge", memory=10)
    z = solve(loaded(comm, X, y, problem="multinomial", intercept=True), method="central-lbfgs").x
    total = result.summary["total"]
    assert result.success and total["hops"] - total["method"]["hops"] <= 30  # No sweep for each product.
    assert np.linalg.norm(result.x - z) / (np.linalg.norm(z) + 1) <= result.summary["estimated_error"]


def stata(name):
    from statsmodels import datasets
    from statsmodels.discrete.tests.results.results_discrete import Anes, RandHIE

    data = getattr(datasets, name).load_pandas()
    stored = Anes.mnlogit_basezero if name == "anes96" else RandHIE.poisson
    return data.exog.to_numpy(), data.endog.to_numpy(), np.array(stored.params), stored.llf


def installed(package):
    return pytest.mark.skipif(
        f"not __import__('importlib.util').util.find_spec({package!r})", reason=f"needs {package}"
    )


@installed("statsmodels")
def test_poisson_agrees_with_stata_on_the_rand_experiment(comm):
    X, y, expected, _ = on_root(comm, lambda: stata("randhie"))
    result = solve(loaded(comm, X, y, problem="poisson", reg=0, intercept=True))
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@installed("statsmodels")
def test_multinomial_agrees_with_stata_on_the_election_study(comm):
    X, y, expected, likelihood = on_root(comm, lambda: stata("anes96"))
    result = solve(loaded(comm, X, y, problem="multinomial", reg=0, intercept=True))
    Z = result.x.reshape(7, -1)
    assert result.success and np.abs(Z.sum(axis=0)).max() < 1e-8
    np.testing.assert_allclose((Z[1:] - Z[0]).T, expected, atol=1e-4)  # Stata measures from the first class.
    assert -len(y) * result.summary["scores"]["train"]["loss"] == pytest.approx(likelihood)


@pytest.mark.parametrize(("loss", "words"), [("multinomial", "separable"), ("poisson", "counts are all 0")])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_fit_with_no_minimiser_is_named(comm, loss, words, mixed):
    X, y, weights = sample(loss)
    X[:, 0] = (np.arange(len(y)) < 8) + mixed * X[:, 1]
    X[-1, 0], weights[-1] = 1, 0  # The one row that would prevent it has no weight.
    result = solve(loaded(comm, X, y, weights, problem=loss, reg=0, intercept=True))
    assert result.summary["reason"] == "separable" and words in result.message and result.nit < 250


@pytest.mark.parametrize(
    ("loss", "change", "words"),
    [
        ("poisson", lambda X, y, w: (X, np.append(y[:-1], -1), w), "-1, and Poisson .* not negative"),
        ("poisson", lambda X, y, w: (X, 0 * y, w), "every count"),
        ("ridge", lambda X, y, w: (X, y, np.append(w[:-1], -2)), "a weight must be .* not negative"),
        ("ridge", lambda X, y, w: (X, y, 0 * w), "sample_weight is zero in every row"),
        ("ridge", lambda X, y, w: (X, np.append(y[:-1], np.nan), w), "y holds NaN"),
        ("multinomial", lambda X, y, w: (X, y, w * (y != 2)), "every row of the class '2'"),
        ("multinomial", lambda X, y, w: (X, y + X[:, 0], w), 'problem="ridge"'),
        ("logistic", lambda X, y, w: (X, np.arange(len(y)) % 3, w), 'problem="multinomial"'),
    ],
)
def test_bad_rows_on_any_rank_are_refused_on_all(comm, loss, change, words):
    with pytest.raises(InputError, match=words):
        loaded(comm, *change(*sample(loss)), problem=loss, intercept=True)


def write_table(comm, path, X, labels, weights):
    rows = (f"{w},{','.join(map(str, x))},{label}\n" for x, label, w in zip(X, labels, weights, strict=True))
    on_root(comm, lambda: path.write_text("w,a,b,c,d,y\n" + "".join(rows)))
    return path


@pytest.mark.parametrize(
    ("suffix", "partition"),
    [("csv", "by-label"), ("csv", "round-robin"), ("npz", "by-label"), ("parquet", "contiguous")],
)
def test_classes_and_weights_come_from_files(comm, shared_path, partition, suffix):
    X, y, weights = (part[np.random.default_rng(0).permutation(150)] for part in sample("multinomial"))
    words, path = np.array(["Ant", "Bee", "ant", "cat"])[y.astype(int)], shared_path / f"rows.{suffix}"
    if suffix == "csv":
        write_table(comm, path, X, words, weights)
    elif suffix == "npz":
        on_root(comm, lambda: np.savez(path, X=X, y=words, w=weights, feature_names=list("abcd")))
    else:
        arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
        table = arrow.table({"y": words, **dict(zip("abcd", X.T, strict=True)), "w": weights})
        on_root(comm, lambda: parquet.write_table(table, path, row_group_size=40))
    problem = load(path, label="y", sample_weight="w", problem="multinomial", partition=partition, test=path)
    result = solve(problem)
    assert problem.names[3:5] == ("Ant: d", "Bee: a")
    expected = on_root(comm, lambda: reference("multinomial", X, words, weights, intercept=False))
    np.testing.assert_allclose(result.x, expected, atol=1e-7)
    assert result.summary["scores"]["test"]["loss"] == pytest.approx(
        result.summary["scores"]["train"]["loss"]
    )


@pytest.mark.parametrize(
    ("row", "options", "words"),
    [
        ("-1,0,0,0,0,1", {"problem": "ridge"}, "line 152.*a weight must be .* not '-1'"),
        ("heavy,0,0,0,0,1", {"problem": "multinomial"}, "line 152.*not 'heavy'"),
        (",0,0,0,0,1", {"problem": "ridge"}, "line 152.*'w' is empty"),
        ("1,0,0,0,0,-3", {"problem": "poisson"}, "line 152.*count that is not negative"),
        ("1,0,0,0,0,1", {}, 'problem="multinomial".*problem="ridge".*problem="poisson".*positive='),
        ("1,0,0,0,0,1", {"problem": "multinomial", "positive": "1"}, "positive sets one class"),
    ],
)
def test_bad_files_are_refused(comm, shared_path, row, options, words):
    path = write_table(comm, shared_path / "rows.csv", *sample("multinomial"))
    on_root(comm, lambda: path.write_text(path.read_text() + row + "\n"))
    with pytest.raises(InputError, match=words):
        load(path, label="y", sample_weight="w", **options)


@pytest.mark.parametrize("loss", ["multinomial", "poisson"])
def test_a_resumed_fit_has_the_same_bits_and_needs_the_same_weights(comm, shared_path, loss):
    X, y, weights = sample(loss)
    problem, out = loaded(comm, X * [1, 1e4, 1, 1], y, weights, problem=loss), shared_path / "run"
    assert solve(problem, out=out, checkpoint_every=3, max_iter=3).nit == 3
    with pytest.raises(InputError, match="other data"):
        solve(loaded(comm, X * [1, 1e4, 1, 1], y, weights * 2, problem=loss), out=out, resume=True)
    np.testing.assert_array_equal(solve(problem, out=out, resume=True).x, solve(problem).x)
