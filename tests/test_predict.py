"""`dpdm predict`, on fits that one launch makes and on the release's folders."""

import json
import shutil
import tracemalloc

import numpy as np
import pytest
from batches import batch, csv_rows
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from support import ROOT, python, summary

import dpdm_mpi
from dpdm_mpi.cli.main import main

pd = pytest.importorskip("pandas")
STORED = ROOT / "tests/fixtures/v1"
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "size": RNG.standard_normal(90).round(2),
        "town": RNG.choice(["north", "south", "west"], 90),
        "kind": RNG.choice(["b", "C", "a"], 90),
        "visits": RNG.poisson(3, 90),
        "w": RNG.integers(1, 4, 90),
    }
)
X = pd.get_dummies(TABLE[["size", "town"]], dtype=float).to_numpy()
SPELLED = TABLE[["size", "visits"]].assign(
    town=TABLE.town.replace("north", "Köln"),
    ok=TABLE.w > 1,
    day=pd.Timestamp("2024-01-13") + pd.to_timedelta(RNG.integers(0, 15, 90), "D"),
)
WINDOWS = {"sep": ";", "decimal": ",", "encoding": "cp1252", "date_format": "%d.%m.%Y"}
COMMON = "--data t.csv --columns size,town --intercept"
FITS = {
    "kind": f"{COMMON} --label kind --problem multinomial --missing fill --sample-weight w --standardize",
    "visits": f"{COMMON} --label visits --problem poisson",
    "rest": f"{COMMON} --label kind --positive a",
    "lone": "--data t.csv --columns size --label w --problem ridge --max-iter 1 --method gt --alpha .001",
    "bare": "--data bare.csv --label 2 --problem ridge",
    "sheet": "--data s.xlsx --label visits --problem ridge",
    "columnar": "--data s.parquet --label visits --problem ridge",
    "windows": "--data s.csv --label visits --problem ridge --separator ; --decimal , --encoding cp1252 "
    "--dates day --date-format %d.%m.%Y",
    "arrays": "--data t.npz --problem multinomial",
    "wide": "--data wide.csv --label y --categorical code --problem ridge --tol 1e-3",
}


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    TABLE.to_csv(folder / "t.csv", index=False)
    TABLE[["size", "visits", "w"]].to_csv(folder / "bare.csv", index=False, header=False)
    SPELLED.to_excel(folder / "s.xlsx", index=False)
    SPELLED.to_parquet(folder / "s.parquet")
    SPELLED.to_csv(folder / "s.csv", index=False, **WINDOWS)
    np.savez(folder / "t.npz", X=X, y=TABLE.visits % 3)
    wide = {"code": np.arange(210), **{f"-x{k}": RNG.integers(0, 2, 210) for k in range(201)}}
    pd.DataFrame(wide | {"last": ["u", "v"] * 105, "y": RNG.random(210)}).to_csv(
        folder / "wide.csv", index=False
    )
    done = batch(1, folder, **{name: f"{flags} --out {name}" for name, flags in FITS.items()})
    assert [name for name, outcome in done.items() if outcome.code] == ["lone"], done
    assert "the best constant: loss" in done["kind"].out and ", auc 0." in done["rest"].out
    return folder


@pytest.fixture
def predict(fits, tmp_path, capsys):
    """The output as a table, or the message of a refusal."""

    def run(name, data, *flags):
        if isinstance(data, str | pd.DataFrame):
            (path := tmp_path / "new.csv").write_text(
                data if isinstance(data, str) else data.to_csv(index=False)
            )
            data = path
        (out := tmp_path / "out.csv").unlink(missing_ok=True)
        code = main(["predict", str(fits / name), "--data", str(data), "--out", str(out), *flags])
        run.printed = capsys.readouterr()
        assert code in (0, 2) and [path.name for path in tmp_path.glob("out*")] == ["out.csv"] * (not code)
        return run.printed.err if code else pd.read_csv(out)

    return run


def test_probabilities_are_those_of_scikit_learn_with_or_without_labels(predict, fits):
    scaled = X / np.sqrt(np.cov(X.T, aweights=TABLE.w, bias=True).diagonal())
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(scaled, TABLE.kind, TABLE.w)
    found = predict("kind", TABLE)
    assert list(found) == ["prediction", "probability_C", "probability_a", "probability_b"]
    np.testing.assert_allclose(found.iloc[:, 1:], model.predict_proba(scaled), atol=1e-7)
    assert found.prediction.tolist() == model.predict(scaled).tolist()
    assert f"mean loss {summary(fits / 'kind')['scores']['train']['loss']:.6g}" in predict.printed.out
    assert predict("kind", TABLE[["town", "size"]]).equals(found) and "loss" not in predict.printed.out


def test_counts_are_predicted_from_any_kind_of_table(predict, tmp_path):
    expected = (
        PoissonRegressor(alpha=1 / 90, solver="newton-cholesky", tol=1e-12).fit(X, TABLE.visits).predict(X)
    )
    TABLE[["town", "size"]].to_parquet(tmp_path / "new.parquet")
    TABLE.to_parquet(tmp_path / "labelled.parquet")
    european = TABLE.to_csv(sep=";", decimal=",")
    for data in (TABLE, european, tmp_path / "new.parquet", tmp_path / "labelled.parquet"):
        found = predict("visits", data)
        assert list(found) == ["prediction"]
        np.testing.assert_allclose(found.prediction, expected, rtol=1e-7)


def test_one_class_against_the_rest(predict):
    found = predict("rest", "size,town,kind\n1,west,z\n2,west,NA\n")
    assert (
        list(found) == ["prediction", "probability_a", "probability_not a"]
        and "on 1 row" in predict.printed.out
    )


def test_no_row_is_lost_to_empty_cells_or_unknown_texts(predict, fits, tmp_path):
    text = "size,town,kind\n1,east,a\n,north,b\n1,north,\n,,\n1,north,new\n"
    found = predict("kind", text)
    assert found.notna().all(axis=None) and found.iloc[2].equals(found.iloc[4]) and len(found) == 5
    assert "'east'" in predict.printed.out and "not scored: 3 rows" in predict.printed.out
    filled = predict("kind", f"size,town\n{TABLE['size'].mean()},north\n")
    assert filled.probability_a[0] == pytest.approx(found.probability_a[1])
    dropped = predict("kind", text, "--missing", "drop")
    assert dropped.probability_a.isna().tolist() == [False, True, False, True, False]
    assert "line 3: column 'size' is empty" in predict("visits", text)
    filled = predict("visits", f"size,town\n{TABLE['size'].mean()},north\n").prediction[0]
    assert predict("visits", text, "--missing", "fill").prediction[1] == pytest.approx(filled)
    earlier = shutil.copytree(fits / "visits", tmp_path / "earlier")  # A release stored no fill values here.
    model = json.loads((earlier / "model.json").read_text())
    model["schema"]["columns"][0]["fill"] = None
    (earlier / "model.json").write_text(json.dumps(model))
    assert "holds no value to fill it with" in predict(earlier, text, "--missing", "fill")


def test_a_single_column_and_a_run_that_did_not_converge(predict, fits):
    found = predict("lone", 'size\n2\n""\n3\n', "--missing", "drop")
    np.testing.assert_allclose(found.prediction, np.load(fits / "lone/solution.npy") * [2, np.nan, 3])
    assert "did not converge" in predict.printed.err


def test_files_without_names(predict, fits, tmp_path):
    z = np.load(fits / "bare/solution.npy")
    for text in ("0.5,7,2\n1.5,7,3\n", "0.5,2\n1.5,3\n"):
        np.testing.assert_allclose(predict("bare", text).prediction, [z @ [0.5, 2], z @ [1.5, 3]])
    np.savez(tmp_path / "new.npz", X=X)
    expected = (X @ np.load(fits / "arrays/solution.npy").reshape(3, -1).T).argmax(axis=1)
    assert predict("arrays", tmp_path / "new.npz").prediction.tolist() == expected.tolist()


def test_bad_input_is_named_and_nothing_is_written(predict, fits, tmp_path):
    assert "no column 'town'" in predict("kind", "size,kind\n1,a\n")
    assert "line 3: column 'size' holds numbers, but 'big'" in predict(
        "kind", "size,town\n1,west\nbig,west\n"
    )
    assert "line 3: 3 cells" in predict("kind", "size,town\n1,west\n1,west,2\n")
    assert "is not a folder" in predict("absent", TABLE) and "no summary.json" in predict(tmp_path, TABLE)
    copy = shutil.copytree(fits / "kind", tmp_path / "copy")
    for text, words in (('{"format_version": 99}', "upgrade"), ("[", "model.json is damaged")):
        (copy / "model.json").write_text(text)
        assert words in predict(copy, TABLE)
    with pytest.raises(dpdm_mpi.InputError, match="is an input"):
        dpdm_mpi.predict(fits / "kind", fits / "t.csv", fits / "t.csv")


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize(("run", "data"), [("finished", "rows.csv"), ("dpdm", "rows.svm")])
def test_the_released_folders_give_their_own_scores(tmp_path, run, data):
    found = dpdm_mpi.predict(STORED / run, STORED / data, tmp_path / "out.csv").scores
    stored = summary(STORED / run)["scores"]["train"]
    assert {key: found[key] for key in stored} == pytest.approx(stored)


def test_libsvm_rows_need_no_labels(predict, tmp_path):
    lines = (STORED / "rows.svm").read_text().splitlines(keepends=True)
    (tmp_path / "new.svm").write_text("".join(line.partition(" ")[2] or line for line in lines))
    found = predict(STORED / "dpdm", tmp_path / "new.svm")
    assert list(found)[1:] == ["probability_-1", "probability_1"]
    assert found.equals(predict(STORED / "dpdm", STORED / "rows.svm"))
    assert "a csv file, but the training file is libsvm" in predict(STORED / "dpdm", "a,b\n1,2\n")


def test_a_wide_folder_without_a_model_is_completed_from_its_weights(predict, fits, tmp_path):
    copy = shutil.copytree(fits / "wide", tmp_path / "copy")
    assert len(json.loads((copy / "model.json").read_text())["schema"]["columns"]) == 203
    (copy / "model.json").unlink()
    assert predict(copy, fits / "wide.csv").equals(predict("wide", fits / "wide.csv"))
    (copy / "weights.csv").unlink()
    assert "the columns past the first 200" in predict(copy, fits / "wide.csv")


def test_memory_does_not_grow_with_the_file(fits, tmp_path, monkeypatch):
    peaks = []
    monkeypatch.setattr("dpdm_mpi.data.readers.table_rows._BATCH_CELLS", 900)
    monkeypatch.setattr("dpdm_mpi.data.readers.stream.BLOCK", 4096)
    for rows in (1000, 3000, 9000):
        (tmp_path / "long.csv").write_text("size,town,visits\n" + "0.5,west,1\n" * rows)
        tracemalloc.start()
        assert dpdm_mpi.predict(fits / "visits", tmp_path / "long.csv", tmp_path / "out.csv").rows == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_the_example_goes_from_sites_to_predictions_and_the_command_needs_no_mpi(tmp_path):
    done = python(2, ROOT / "examples/sites.py", cwd=tmp_path)
    assert done.returncode == 0 and "40 predictions" in done.stdout, done.stderr
    script = "import sys; sys.modules['mpi4py'] = None; from dpdm_mpi.cli.main import main; sys.exit(main())"
    folder = tmp_path / "runs/sites"
    again = python(
        None, "-c", script, "predict", "fit", "--data", "new.csv", "--out", "again.csv", cwd=folder
    )
    assert again.returncode == 0 and csv_rows(folder / "again.csv") == csv_rows(folder / "predictions.csv")


def test_the_report_shows_the_scores(fits, tmp_path):
    page = dpdm_mpi.report(fits / "rest", out=tmp_path, dpi=30, panels="iterations").read_text()
    assert f">{summary(fits / 'rest')['scores']['train']['auc']:.4f}" in page
    assert ">auc<" in page and "the best constant" in page


@pytest.mark.parametrize("name", ["sheet", "columnar", "windows"])
def test_truths_dates_and_letters_mean_the_same_in_every_format(fits, predict, name):
    plain = predict(name, SPELLED)
    assert plain.prediction.std() > 0 and "not in training" not in predict.printed.out
    for other, *flags in (["s.xlsx"], ["s.parquet"], ["s.csv", "--date-format", "%d.%m.%Y"]):
        np.testing.assert_allclose(predict(name, fits / other, *flags), plain)


def test_a_line_of_spaces_is_no_row(predict):
    assert len(predict("visits", "size,town\n1,north\n   \n2,west\n")) == 2


def test_advice_names_only_flags_that_predict_has(predict):
    assert "correct the cell\n" in predict("visits", "size,town\nbig,north\n")
    assert "no column of dates" in predict("visits", TABLE, "--date-format", "%d")
