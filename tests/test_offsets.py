"""Offsets and exposures in the fit, the scores and the predictions, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dpdm_mpi
from dpdm_mpi import InputError

GLMS = {
    "ridge": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
ROLES = {"label": "y", "sample_weight": "w", "offset": "o", "exposure": "years"}


def policies(path, problem="poisson", seed=0, rows=120):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(40, 10, rows), "o": rng.normal(3, 0.5, rows)})
    table["years"], table["w"] = rng.uniform(0.1, 4, rows), rng.integers(1, 4, rows)
    eta = 0.03 * table.x - 4.5 + table.o + np.log(table.years)
    draws = {
        "ridge": rng.normal(eta),
        "logistic": 1 * (eta > rng.logistic(size=rows)),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
    }
    table["y"] = draws[problem]
    table.to_csv(path, index=False)
    return table


def glm(table, problem, *columns):
    X, offset = table.assign(one=1.0)[[*columns, "one"]], table.o + np.log(table.years)
    return sm.GLM(table.y, X, GLMS[problem], offset=offset, freq_weights=table.w)


def fit(folder, problem="poisson", resume=False, **roles):
    loaded = dpdm_mpi.load(folder / "a.csv", problem=problem, columns="x", reg=0, intercept=True, **roles)
    return dpdm_mpi.solve(loaded, out=folder / "run", resume=resume)


@pytest.mark.parametrize("problem", GLMS)
def test_the_fit_its_scores_and_its_predictions_have_the_offsets(problem, tmp_path, monkeypatch):
    train, new = policies(tmp_path / "a.csv", problem), policies(tmp_path / "b.csv", problem, 1)
    result = fit(tmp_path, problem, test=tmp_path / "b.csv", **ROLES)
    np.testing.assert_allclose(result.x, glm(train, problem, "x").fit(tol=1e-13).params, rtol=1e-6)

    monkeypatch.setattr("dpdm_mpi.results.prediction._CELLS_AT_ONCE", 50)  # So that tallies are joined.
    predicted = dpdm_mpi.predict(tmp_path / "run", tmp_path / "b.csv", tmp_path / "out.csv")
    means = glm(new, problem, "x").predict(result.x)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").iloc[:, -1], means, rtol=1e-9)
    deviance, null = (
        GLMS[problem].deviance(new.y, means, freq_weights=new.w),
        glm(new, problem).fit().deviance,
    )
    for scores in (result.summary["scores"]["test"], predicted.scores):
        assert 2 * new.w.sum() * scores["loss"] == pytest.approx(deviance)
        assert 2 * new.w.sum() * scores["constant"]["loss"] == pytest.approx(null)


def test_a_fit_to_arrays_predicts_from_a_column_named_after_the_role(tmp_path):
    table = policies(tmp_path / "a.csv")
    loaded = dpdm_mpi.load((table[["x"]], table.y), exposure=table.years, problem="poisson", intercept=True)
    slope, intercept = dpdm_mpi.solve(loaded, out=tmp_path / "run").x
    with pytest.raises(InputError, match="exposure"):
        dpdm_mpi.predict(tmp_path / "run", tmp_path / "a.csv", tmp_path / "out.csv")
    table.rename(columns={"years": "exposure"}).to_csv(tmp_path / "b.csv", index=False)
    dpdm_mpi.predict(tmp_path / "run", tmp_path / "b.csv", tmp_path / "out.csv")
    means = table.years * np.exp(slope * table.x + intercept)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").prediction, means)


def test_a_prediction_needs_its_exposure(tmp_path):
    policies(tmp_path / "a.csv")
    fit(tmp_path, label="y", exposure="years")
    files = tmp_path / "run", tmp_path / "b.csv", tmp_path / "out.csv"
    files[1].write_text("x\n30\n")
    with pytest.raises(InputError, match="'years'"):
        dpdm_mpi.predict(*files)
    for cell in ("", "0"):
        files[1].write_text(f"x,years\n30,1\n31,{cell}\n")
        with pytest.raises(InputError, match="an exposure must be a finite number above 0"):
            dpdm_mpi.predict(*files)
    assert not files[2].exists()
    dpdm_mpi.predict(*files, missing="drop")
    assert pd.read_csv(files[2], skip_blank_lines=False).prediction.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("3,0,1", {"exposure": "t"}, "line 4.*an exposure must be a finite number above 0, not '0'"),
        ("3,90000,1", {"offset": "t"}, "offset is so large .* use exposure"),
        ("3,1,3", {"offset": "t", "problem": "multinomial"}, "changes no probability"),
        ("3,1,0", {"problem": "gamma"}, "line 4.*gamma regression needs a target above 0"),
        ("3,1,1", {"problem": "lasso"}, "problem=.ridge. with reg=0 and a penalty in l1"),
        ("3,1,1", {"problem": "linear"}, "problem=.ridge. with reg=0"),
    ],
)
def test_bad_input_is_named(row, options, message, tmp_path):
    (tmp_path / "a.csv").write_text(f"x,t,y\n1,2,1\n2,1,2\n{row}\n")
    with pytest.raises(InputError, match=message):
        dpdm_mpi.load(tmp_path / "a.csv", label="y", **{"problem": "poisson"} | options)


@pytest.mark.parametrize("other", ["offset", "sample_weight"])
def test_a_column_in_another_role_makes_another_problem(other, tmp_path):
    policies(tmp_path / "a.csv")
    fit(tmp_path, label="y", **{other: "years"})
    now = "exposure" if other == "offset" else "offset"
    with pytest.raises(InputError, match="cannot resume"):
        fit(tmp_path, resume=True, label="y", **{now: "years"})
