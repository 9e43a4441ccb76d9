"""What an analyst sees of a fit: coefficients.csv, base levels, the screen and the report."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from batches import assert_refused, batch
from support import summary

import dpdm_mpi
from dpdm_mpi import InputError

FIT = "--data homes.csv --label price --problem ridge --intercept --columns area,town"
ERRORS = f"{FIT} --reg 0 --standard-errors model"
SOLD = "--data homes.csv --label sold --columns area,age"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("homes"), np.random.default_rng(0)
    homes = pd.DataFrame({"area": rng.normal(90, 20, 200), "town": rng.choice(["a", "b, c", "d"], 200)})
    homes["age"], homes["zero"], homes["weight"] = rng.normal(40, 10, 200), 0, rng.integers(1, 4, 200)
    homes["price"] = 3 * homes.area + 5 * (homes.town == "a") + rng.normal(0, 20, 200)
    homes["sold"] = 1 * (homes.area / 10 + homes.age / 5 + rng.logistic(size=200) > 17)
    homes["visits"] = rng.poisson(homes.area / 30)
    homes.to_csv(folder / "homes.csv", index=False)
    wide = pd.DataFrame(rng.standard_normal((60, 30))).add_prefix("x")
    wide.assign(y=wide.x7 - 2 * wide.x20).to_csv(folder / "wide.csv", index=False)
    (folder / "plain.svm").write_text("1 1:1 2:1\n2.5 1:2\n2 2:3\n5 1:4 2:1\n")
    return folder


@pytest.fixture(scope="module")
def runs(folder):
    commands = {
        "default": ERRORS,
        "based": f"{ERRORS} --base-level 'town=b, c' --standardize --sample-weight weight",
        "counts": "--data homes.csv --label visits --problem poisson --intercept --columns area,zero --reg 0 "
        "--standard-errors robust --neighbors-only",
        "short": f"{ERRORS} --method extra --max-iter 2",
        "wide": "--data wide.csv --label y --problem ridge --reg 0.01",
        "unnamed": "--data plain.svm --problem ridge --intercept --reg 0 --standard-errors model",
        "lacks_intercept": SOLD,
        "needs_none": "--data homes.csv --label price --problem ridge --columns area",
        "penalised": f"{FIT} --l1 1 --standard-errors model",
        "weights_flag": f"{FIT} --weights weight",
    }
    return batch(2, folder, **{name: f"{flags} --out {name}" for name, flags in commands.items()})


def assert_table(path, fit, names):
    """`names` maps our names of the coefficients that were fitted to those of statsmodels."""
    table = pd.read_csv(path / "coefficients.csv", index_col="column")
    assert list(table) == ["weight", "std_error", "statistic", "p_value", "low", "high"]
    assert table.weight.equals(pd.read_csv(path / "weights.csv", index_col="column").weight)
    expected = pd.concat([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()], axis=1)
    np.testing.assert_allclose(table.loc[list(names)], expected.loc[list(names.values())], 1e-6, 1e-12)
    left_out = table.drop(index=list(names))
    assert len(left_out) == 1 and left_out.weight.iloc[0] == 0 and left_out.iloc[0, 1:].isna().all()


@pytest.mark.parametrize(("run", "base"), [("default", "d"), ("based", "b, c")])
def test_least_squares_has_students_t_and_a_base_level(folder, runs, run, base):
    homes = pd.read_csv(folder / "homes.csv")
    homes = homes.loc[homes.index.repeat(homes.weight)] if run == "based" else homes
    town = f"C(town, Treatment('{base}'))"
    names = {f"town={level}": f"{town}[T.{level}]" for level in set(homes.town) - {base}}
    fit = smf.ols(f"price ~ area + {town}", homes.reset_index()).fit()
    assert_table(folder / run, fit, names | {"area": "area", "(intercept)": "Intercept"})
    assert re.search(f"town={base} +left out\n", runs[run].out)
    assert f"Student's t on {fit.df_resid:g} degrees" in runs[run].out
    assert summary(folder / run)["standard_errors"]["dispersion"] == pytest.approx(fit.scale)


def test_other_families_have_normal_tests_and_an_empty_column_has_none(folder, runs):
    model = smf.glm("visits ~ area", pd.read_csv(folder / "homes.csv"), family=sm.families.Poisson())
    fit = model.fit(cov_type="HC0", tol=1e-13)
    assert_table(folder / "counts", fit, {"area": "area", "(intercept)": "Intercept"})


def test_unnamed_columns_are_numbered(folder, runs):
    names = pd.read_csv(folder / "unnamed" / "coefficients.csv").column.tolist()
    assert names == ["column 1", "column 2", "(intercept)"]


def test_a_fit_that_did_not_converge_has_no_errors(folder, runs):
    assert runs["short"].code == 3 and not (folder / "short" / "coefficients.csv").exists()
    assert runs["short"].err.count("no standard errors: the fit did not converge") == 1
    assert "std error" not in runs["short"].out


def test_coefficients_and_scores_come_first_and_many_are_cut_to_the_largest(runs):
    out = runs["wide"].out
    assert out.index("\nstatus ") < out.index("\nfit ") < out.index("\ntrain ") < out.index("\ncost ")
    rows = re.findall(r"^ +(x\d+) +(\S+)$", out, re.M)
    assert len(rows) == 20 and "the 20 largest of 30 coefficients" in out
    assert [(name, round(float(weight), 2)) for name, weight in rows[:2]] == [("x20", -2), ("x7", 1)]


def test_an_intercept_is_suggested_only_where_it_would_help(runs):
    assert "add --intercept" in runs["lacks_intercept"].out
    assert not any("--intercept" in runs[name].out for name in ("needs_none", "wide", "default"))


def test_the_command_names_the_flags_to_use(runs):
    assert_refused(runs["penalised"], "pass --reg 0 and leave out --l1")
    assert_refused(runs["weights_flag"], "--sample-weight")


def test_the_report_shows_intervals_and_sites(folder, runs):
    page = dpdm_mpi.report(folder / "default", dpi=30).read_text()
    area = pd.read_csv(folder / "default" / "coefficients.csv").iloc[0]
    assert f"<td>{area.low:.6g}</td><td>{area.high:.6g}</td>" in page and "<td>left out</td>" in page
    site = summary(folder / "default")["ranks"][1]["scores"]["train"]
    assert f"<td>100</td><td>{site['loss']:#.4g}</td><td>{site['rmse']:#.4g}</td>" in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base_level": "town=e"}, "no level of 'town', whose levels are 'a'"),
        ({"base_level": "area=1"}, "for a categorical feature.*those are 'town'"),
        ({"base_level": "town=a,town=d"}, "two levels of 'town'"),
        ({"base_level": {"town": "a"}, "reg": 1}, "pass reg=0"),
        ({"base_level": "town=a", "l1": 1}, "cannot go with l1"),
        ({"base_level": "town=a", "intercept": False}, "needs intercept"),
        ({"standard_errors": "model", "bounds": (0, None)}, "leave out bounds"),
        ({"standard_errors": "model", "loss_scale": "node-mean"}, 'loss_scale="sum"'),
        ({"standard_errors": "HC3"}, "one of 'model', 'robust'"),
    ],
)
def test_bad_settings_are_refused(folder, options, message):
    fit = {"label": "price", "problem": "ridge", "columns": "area,town", "intercept": True, "reg": 0}
    with pytest.raises(InputError, match=message):
        dpdm_mpi.solve(data=folder / "homes.csv", **fit | options)


def test_errors_need_a_regression_whose_covariance_fits_in_memory(tmp_path):
    with pytest.raises(InputError, match="needs a regression"):
        dpdm_mpi.solve(lambda x: x, [1.0], standard_errors="model")
    (tmp_path / "a.svm").write_text("1 1:1\n-1 1000000:1\n")
    with pytest.raises(InputError, match="GB for the covariance of 1,000,000 coefficients"):
        dpdm_mpi.solve(data=tmp_path / "a.svm", reg=0, standard_errors="model")


def test_no_residual_degrees_of_freedom_give_no_errors():
    problem = dpdm_mpi.load(([[1.0], [2.0]], [1.0, 3.0]), problem="ridge", reg=0, intercept=True)
    with pytest.warns(UserWarning, match="must outnumber the 2 coefficients"):
        result = dpdm_mpi.solve(problem, standard_errors="model")
    assert result.success and result.covariance is None


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [False, True])
def test_a_table_of_many_levels_has_errors_once_its_base_level_is_named(tmp_path, standardize):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(50, 9, 1560), "code": np.tile(np.arange(520), 3)})
    table["y"] = table.x + rng.standard_normal(1560)
    table.to_csv(tmp_path / "a.csv", index=False)
    options = {"data": tmp_path / "a.csv", "label": "y", "problem": "ridge", "categorical": "code", "reg": 0}
    options |= {"intercept": True, "standardize": standardize, "standard_errors": "model"}
    with pytest.raises(InputError, match='base_level="code=99"'):
        dpdm_mpi.solve(**options)
    result, fit = dpdm_mpi.solve(base_level="code=0", **options), smf.ols("y ~ x + C(code)", table).fit()
    errors = np.sqrt(result.covariance.diagonal())[[0, 1, 2, -1]]
    np.testing.assert_allclose(errors, [fit.bse.x, 0, fit.bse["C(code)[T.1]"], fit.bse.Intercept], rtol=1e-6)
