"""The finished runs, models and studies that the releases wrote still open, and are still written whole."""

import numpy as np
import pytest
from batches import batch, csv_rows
from released import V1, V2, assert_still_written, read_json, with_stored_method, working_copy
from support import summary

import dpdm_mpi
from dpdm_mpi.cli.main import main

MODELS = read_json(V2 / "models.json")
FITS = {V2 / "models" / name: model["flags"] for name, model in MODELS.items()}
FITS[V1 / "finished"] = "--data rows.csv --label bought --missing fill --intercept --tol 1e-4"
STUDIES = {V2 / name: command for name, command in read_json(V2 / "studies.json").items()}
STUDIES[V1 / "comparison"] = "compare --data rows.svm --methods dpdm-edge,central-lbfgs"
# Commands that read what a release stored.
READERS = {
    V1: {"calibrate": "calibrate --run finished --max-bytes 4096 --out calibrated"},
    V2: {
        "calibrate": "calibrate --run models/ridge --max-bytes 4096 --out calibrated",
        "choose": "choose --comparison choice --latency 1ms,40ms --bandwidth 50Mbit --out chosen",
    },
}


def for_each(folders):
    return pytest.mark.parametrize("stored", folders, ids=lambda path: str(path.relative_to(V1.parent)))


def version_of(stored):
    return V1 if stored.is_relative_to(V1) else V2


@pytest.fixture(scope="module")
def reopened(tmp_path_factory):
    """For each version, a copy of its fixtures after today's commands, and the outcomes of the commands."""
    launches = {}
    for version in (V1, V2):
        commands = dict(READERS[version])
        for stored, command in (FITS | STUDIES).items():
            if version_of(stored) != version:
                continue
            if stored in FITS:
                commands[f"resume {stored.name}"] = f"{command} --out {stored.relative_to(version)} --resume"
                command = with_stored_method(command, stored)
            commands[f"fresh {stored.name}"] = f"{command} --out fresh/{stored.name}"
        copy = working_copy(version, tmp_path_factory)
        launches[version] = copy, batch(2, copy, **commands)
    return launches


@for_each([stored for stored in FITS if "--repeat" not in FITS[stored]])  # Timed repeats cannot be resumed.
def test_a_finished_folder_is_printed_and_left_as_it_is(reopened, stored):
    copy, outcomes = reopened[version_of(stored)]
    outcome = outcomes[f"resume {stored.name}"]
    assert outcome.code == 0 and "converged in" in outcome.out, outcome
    for file in stored.iterdir():
        assert (copy / file.relative_to(version_of(stored))).read_bytes() == file.read_bytes()


@for_each([*FITS, *STUDIES])
def test_every_file_key_and_column_is_still_written(reopened, stored):
    copy, outcomes = reopened[version_of(stored)]
    assert outcomes[f"fresh {stored.name}"].code == 0, outcomes[f"fresh {stored.name}"]
    assert_still_written(stored, copy / "fresh" / stored.name)


@for_each(FITS)
def test_the_same_flags_fit_the_same_model(reopened, stored):
    fresh = reopened[version_of(stored)][0] / "fresh" / stored.name
    old, new = np.load(stored / "solution.npy"), np.load(fresh / "solution.npy")
    # A converged run is within 100 times the tolerance of the minimiser.
    assert np.linalg.norm(new - old) <= 200 * summary(stored)["settings"]["run"]["tol"] * (
        np.linalg.norm(old) + 1
    )
    for part, scores in summary(stored)["scores"].items():
        assert_same_cells([summary(fresh)["scores"][part]], [scores], rtol=1e-3)


def assert_same_cells(found, expected, rtol=1e-12):
    """Rows of text or numbers are equal, numbers up to `rtol`. The rows found may have more columns."""
    for new, old in zip(found, expected, strict=True):
        for column, cell in old.items():
            if isinstance(cell, dict):
                assert_same_cells([new[column]], [cell], rtol)
            elif new[column] != cell:
                assert float(new[column]) == pytest.approx(float(cell), rel=rtol), column


@pytest.mark.parametrize(
    ("name", "data"), [(name, data) for name in MODELS for data in MODELS[name]["predictions"]]
)
def test_a_stored_model_predicts_what_it_did(tmp_path, name, data):
    out = tmp_path / "predicted.csv"
    assert main(["predict", str(V2 / "models" / name), "--data", str(V2 / data), "--out", str(out)]) == 0
    found, expected = csv_rows(out), csv_rows(V2 / MODELS[name]["predictions"][data])
    assert list(found[0]) == list(expected[0])
    assert_same_cells(found, expected)


@pytest.mark.parametrize(
    ("stored", "data", "part"),
    [(V1 / "finished", V1 / "rows.csv", "train"), (V2 / "models/logistic", V2 / "rows.csv", "test")],
    ids=["v1", "v2"],
)
def test_a_stored_model_earns_its_stored_scores(tmp_path, stored, data, part):
    predicted = dpdm_mpi.predict(stored, data, tmp_path / "predicted.csv")
    assert predicted.rows == len(csv_rows(data)) and isinstance(predicted.notes, tuple)
    assert_same_cells([predicted.scores], [summary(stored)["scores"][part]], rtol=1e-9)


@pytest.mark.parametrize("stored", [V1 / "finished", V2 / "models/ridge"], ids=["v1", "v2"])
def test_a_calibration_predicts_from_a_stored_run(reopened, stored):
    copy, outcomes = reopened[version_of(stored)]
    assert outcomes["calibrate"].code == 0, outcomes["calibrate"]
    predicted = read_json(copy / "calibrated/calibration.json")["run"]
    assert predicted["iterations"] == summary(stored)["iterations"]


def test_a_stored_choice_has_the_same_winners(reopened):
    copy, outcomes = reopened[V2]
    assert outcomes["choose"].code == 0, outcomes["choose"]
    expected = csv_rows(V2 / "choice/winners.csv")
    for row in expected:
        del row["measured_seconds"]  # Nothing runs, so nothing is measured.
    assert_same_cells(csv_rows(copy / "chosen/winners.csv"), expected, rtol=1e-9)


@pytest.mark.parametrize("version", [V1, pytest.param(V2, marks=pytest.mark.slow)], ids=["v1", "v2"])
def test_a_report_opens_every_stored_folder(tmp_path, capsys, version):
    assert (
        main(["report", str(version), "--out", str(tmp_path), "--dpi", "30", "--panels", "iterations"]) == 0
    )
    assert not capsys.readouterr().err
    runs = list(version.rglob("summary.json"))
    assert (tmp_path / "index.html").read_text().count("<dd>folder: ") == len(runs)
