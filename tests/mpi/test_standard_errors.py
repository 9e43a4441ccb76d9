"""Coefficients and standard errors against statsmodels, on columns in raw units at sites of uneven size."""

import numpy as np
import pytest

from dpdm_mpi import InputError, load, solve

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.skipif("__import__('mpi4py.MPI').MPI.COMM_WORLD.size != 3", reason="one size is enough"),
]
PROBLEMS = ("ridge", "logistic", "poisson", "gamma", "multinomial")
CLASSES = 3
# A date in seconds, an income and a concentration.
CENTRES, SPREADS = np.array([1.7e9, 5e4, 0.0]), np.array([1e7, 2e4, 1e-4])


def sample(problem, rows=240):
    """Standardised columns, targets, sample weights and offsets. The first column sorts the rows."""
    rng = np.random.default_rng(3)
    Z = rng.standard_normal((rows, 3))
    Z[:, 0].sort()
    offset = None if problem == "multinomial" else rng.uniform(-0.5, 0.5, rows)
    eta = Z @ [0.5, -0.4, 0.3] + 0.2 + (0 if offset is None else offset)
    y = {
        "ridge": rng.normal(eta, 1 + Z[:, 1] ** 2),
        "logistic": eta > rng.logistic(size=rows),
        "poisson": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, rows)),
        "gamma": rng.gamma(2, np.exp(eta) / 2),
        "multinomial": (np.outer(eta, range(CLASSES)) + rng.gumbel(size=(rows, CLASSES))).argmax(axis=1),
    }[problem]
    return Z, 1.0 * y, rng.integers(0, 4, rows), offset


def loaded(comm, problem, **options):
    """Rank r has a share of the rows that grows as r², but rank 1 has none."""
    Z, y, weights, offset = sample(problem)
    shares = (1 + np.arange(comm.size)) ** 2 * (np.arange(comm.size) != 1)
    ends = len(y) * np.append(0, shares.cumsum()) // shares.sum()
    own = slice(*ends[comm.rank : comm.rank + 2])
    options |= {"problem": problem, "reg": 0, "intercept": True}
    if not len(y[own]):
        return load((None, None), **options)
    options |= {"sample_weight": weights[own], "offset": None if offset is None else offset[own]}
    return load((CENTRES + SPREADS * Z[own], y[own]), **options)


def by_statsmodels(problem, kind):
    """Each row is repeated as often as its weight says. statsmodels needs the standardised columns."""
    import statsmodels.api as sm

    Z, y, weights, offset = sample(problem)
    rows = np.repeat(np.arange(len(y)), weights)
    A, y = sm.add_constant(Z[rows], prepend=False), y[rows]
    to_raw = np.diag(np.append(1 / SPREADS, 1))
    to_raw[-1, :-1] = -CENTRES / SPREADS
    cov_type = {"model": "nonrobust", "robust": "HC0"}[kind]
    if problem == "multinomial":  # It measures from the first class, and our coefficients sum to 0.
        fit = sm.MNLogit(y, A).fit(cov_type=cov_type, tol=1e-13, disp=False)
        to_raw = np.kron((np.eye(CLASSES) - 1 / CLASSES)[:, 1:], to_raw)
    elif problem == "ridge":
        fit = sm.OLS(y - offset[rows], A).fit(cov_type=cov_type)
    else:
        links, families = sm.families.links, sm.families
        family = {"logistic": families.Binomial(), "poisson": families.Poisson()}.get(problem)
        model = sm.GLM(y, A, family or families.Gamma(links.Log()), offset=offset[rows])
        fit = model.fit(cov_type=cov_type, tol=1e-13, tol_criterion="params")
    return to_raw @ fit.params.ravel("F"), to_raw @ fit.cov_params() @ to_raw.T


def assert_as_statsmodels(comm, result, problem, kind):
    x, covariance = comm.bcast(by_statsmodels(problem, kind) if comm.rank == 0 else None)
    errors = np.sqrt(covariance.diagonal())
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, x, rtol=1e-6)
    np.testing.assert_allclose(np.sqrt(result.covariance.diagonal()), errors, rtol=1e-6)
    np.testing.assert_allclose((result.covariance - covariance) / np.outer(errors, errors), 0, atol=1e-6)


@pytest.mark.parametrize("kind", ["model", "robust"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_every_family_agrees_with_statsmodels(comm, problem, kind):
    assert_as_statsmodels(comm, solve(loaded(comm, problem), standard_errors=kind), problem, kind)


@pytest.mark.parametrize(
    ("problem", "loading", "solving"),
    [
        ("multinomial", {"standardize": True}, {}),
        ("gamma", {"neighbors_only": True}, {}),
        ("poisson", {}, {"method": "central-newton"}),
        ("logistic", {"standardize": True}, {"method": "admm"}),  # It works in the problem's own variables.
    ],
)
def test_the_way_of_solving_makes_no_difference(comm, problem, loading, solving):
    data = loaded(comm, problem, **loading)
    assert_as_statsmodels(comm, solve(data, standard_errors="robust", **solving), problem, "robust")
    data.close()


def test_they_are_counted_and_take_no_reduction_of_their_own(comm):
    data = loaded(comm, "logistic")
    plain, robust = (solve(data, standard_errors=kind).summary["total"] for kind in (None, "robust"))
    assert robust["collectives"] == plain["collectives"]
    assert robust["hessians"] == pytest.approx(plain["hessians"] + 2)
    triangles = 3 * 8 * 10 * (comm.size - 1)  # Two go up each link of the tree, and one comes down.
    assert robust["bytes_sent"] >= plain["bytes_sent"] + triangles


def test_they_come_after_any_resume(comm, shared_path):
    data = loaded(comm, "gamma")
    options = {"out": shared_path / "run", "resume": True, "checkpoint_every": 1, "method": "dpdm-edge"}
    assert solve(data, max_iter=2, **options).status == "max_iter"
    first = solve(data, standard_errors="model", **options)
    assert first.summary["resumed_from"] == 2
    assert_as_statsmodels(comm, first, "gamma", "model")

    again = solve(data, standard_errors="model", **options)
    assert again.summary == first.summary and np.array_equal(again.covariance, first.covariance)

    other = solve(data, standard_errors="robust", **options)
    assert_as_statsmodels(comm, other, "gamma", "robust")
    assert other.nit == first.nit and np.array_equal(other.x, first.x)
    assert other.summary["total"]["collectives"] > first.summary["total"]["collectives"]
    assert other.summary["total"]["method"] == first.summary["total"]["method"]


def test_each_site_has_its_own_scores(comm):
    summary = solve(loaded(comm, "ridge")).summary
    Z, y, weights, offset = sample("ridge")
    sites = [rank["scores"]["train"] for rank in summary["ranks"]]
    A, root = np.column_stack([Z, np.ones(len(y))]), np.sqrt(weights)
    residuals = y - offset - A @ np.linalg.lstsq(root[:, None] * A, root * (y - offset), rcond=None)[0]
    used = np.flatnonzero(weights)
    assert sum(site["rows"] for site in sites) == len(used)
    for site, rows in zip(sites, np.split(used, np.cumsum([s["rows"] for s in sites])), strict=False):
        rmse = np.average(residuals[rows] ** 2, weights=weights[rows]) ** 0.5 if len(rows) else None
        assert site.get("rmse") == pytest.approx(rmse)


def test_ranks_that_disagree_are_refused(comm):
    with pytest.raises(InputError, match="exposure is given on some ranks, but not on rank 1"):
        load((np.eye(2), [1, 2]), problem="poisson", exposure=None if comm.rank else [1, 2])
    with pytest.raises(InputError, match="disagree on standard_errors"):
        solve(loaded(comm, "ridge"), standard_errors="model" if comm.rank else None)
