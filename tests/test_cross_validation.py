"""`dpdm cv` as a user runs it, and the parts of it that need no MPI."""

import signal

import numpy as np
import pytest
import scipy.sparse as sp
from batches import assert_refused, batch, csv_rows
from support import started, summary

import dpdm_mpi
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.kept_design import CURVATURE_TOLERANCE, KeptDesign
from dpdm_mpi.studies.cv.penalties import fitting_order
from dpdm_mpi.studies.cv.verdict import edge_warnings

FIT = "--data homes.csv --label price --problem ridge --intercept"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("cv"), np.random.default_rng(0)
    X, towns = rng.standard_normal((60, 2)), rng.choice(["east", "west"], 60)
    prices = 3 * X[:, 0] + (towns == "east") + rng.standard_normal(60)
    rows = [f"{a},{b},{town},{price}\n" for (a, b), town, price in zip(X, towns, prices, strict=True)]
    (path / "homes.csv").write_text("area,$noise_$,town,price\n" + "".join(rows))
    return path


@pytest.fixture(scope="module")
def ran(folder):
    return batch(
        2,
        folder,
        path=f"cv {FIT} --l1 1000,100,30 --reg 0 --folds 3 --out path",
        again=f"cv {FIT} --out path",
        direct=f"{FIT} --l1 30 --reg 0 --out direct",
        first=f"cv {FIT} --path-length 3 --folds sites --out replaced",
        second=f"{FIT} --out replaced --overwrite",
        unconverged=f"cv {FIT} --reg 1,2 --method gt --max-iter 2 --out unconverged",
        malformed=f"cv {FIT} --reg 1;2 --out malformed",
        too_many=f"cv {FIT} --folds 61 --out too_many",
        no_data="cv --out no_data",
    )


def test_a_path_ends_with_a_fit_that_predicts(ran, folder):
    done, rows = ran["path"], csv_rows(folder / "path/cv.csv")
    assert done.code == 0 and done.out.count("3 of 3 fits converged") == 4
    assert list(rows[0]) == ["l1", "reg", "loss", "loss_se", "nonzero"]
    assert [(row["l1"], row["nonzero"]) for row in rows] == [("1000.0", "0"), ("100.0", "1"), ("30.0", "1")]
    assert done.err.count("--l1 30.0, is at an end of the path; a smaller penalty may do better") == 1
    np.testing.assert_allclose(*(np.load(folder / run / "solution.npy") for run in ("path", "direct")), 1e-8)
    predicted = dpdm_mpi.predict(folder / "path", folder / "homes.csv", folder / "predictions.csv")
    assert predicted.scores["loss"] == pytest.approx(summary(folder / "path")["scores"]["train"]["loss"])


def test_the_figure_is_drawn_at_the_end_and_in_a_report(ran, folder):
    pytest.importorskip("matplotlib")
    assert (folder / "path/cv.png").read_bytes().startswith(b"\x89PNG")
    assert 'alt="The choice of the penalty"' in dpdm_mpi.report(folder / "path", dpi=40).read_text()


def test_another_fit_in_the_folder_removes_the_table(ran, folder):
    assert ran["first"].code == ran["second"].code == 0 and "without site 1" in ran["first"].out
    assert not list((folder / "replaced").glob("cv*"))


def test_with_no_converged_setting_there_is_no_fit(ran, folder):
    done = ran["unconverged"]
    assert done.code == 3 and done.err.count("out of iterations after 2") == 2
    assert "no final fit" in done.err and not (folder / "unconverged").exists()


def test_refusals(ran, folder):
    assert_refused(ran["again"], "path already holds results")
    assert "--resume" not in ran["again"].err
    assert_refused(ran["malformed"], "--reg must be auto, or a list of numbers")
    assert_refused(ran["too_many"], "--folds 61 asks for more folds than there are rows")
    assert_refused(ran["no_data"], "name a file with --data")
    assert not any((folder / name).exists() for name in ("malformed", "too_many", "no_data"))


def test_a_signal_ends_the_study(folder):
    flags = f"cv {FIT} --folds 60 --path-length 200 --out stopped".split()
    with started(None, "-m", "dpdm_mpi", *flags, cwd=folder) as process:
        assert any(line.startswith("cv ") for line in process.stdout)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 75 and "stopped by a signal" in process.stdout.read()
    assert not (folder / "stopped").exists()


def test_a_grid_is_fitted_from_neighbour_to_neighbour():
    assert fitting_order([1, 3, 2], [5, 6]) == [(3, 6), (2, 6), (1, 6), (1, 5), (2, 5), (3, 5)]


@pytest.mark.parametrize(("best", "words"), [(0, "a larger penalty"), (1, None), (2, None)])
def test_only_an_end_with_something_beyond_it_gets_a_warning(best, words):
    table = {"l1": np.ones(3), "reg": np.array([9.0, 1, 0]), "loss": np.ones(3), "nonzero": np.ones(3)}
    assert [words in text for text in edge_warnings(table, best)] == ([True] if words else [])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_kept_hessian_stays_within_its_tolerance_in_every_direction(form):
    rng = np.random.default_rng(0)
    design = Design(form(rng.standard_normal((40, 5)) * (rng.random((40, 5)) < 0.3)), intercept=True)
    kept, weights, differed = KeptDesign(design), np.ones(40), False
    for _ in range(100):
        weights = weights * np.exp(rng.normal(-0.05, 0.05, 40) * np.where(rng.random(40) < 0.05, 100, 1))
        ratios = np.linalg.eigvals(np.linalg.solve(design.gram(weights), kept.gram(weights)))
        assert np.abs(ratios - 1).max() <= CURVATURE_TOLERANCE + 1e-6
        differed |= np.abs(ratios - 1).max() > 0.01
    assert differed
    np.testing.assert_allclose(kept.gram_diagonal(weights), design.gram_diagonal(weights))
