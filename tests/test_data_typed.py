"""Typed files, from the reader to `predict`: Parquet files and folders, and workbooks."""

import csv
import json
import shlex
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import product

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from batches import batch, csv_rows

import dpdm_mpi
from dpdm_mpi.cli.main import main
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.load import load, load_like
from dpdm_mpi.data.roles import NUMBERS, SEVERAL_CLASSES, TWO_CLASSES
from dpdm_mpi.data.schema import Caution
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError

pytestmark = pytest.mark.usefixtures("flag_spelling")
TYPED = ["t.parquet", "t.xlsx"]
DAYS = [date(2021, 1, 1), date(2021, 2, 1), date(2021, 4, 1)]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, merged=(), by=(), **columns):
    """Writes the columns in the format that the path's suffix names. With no suffix, as a Parquet folder."""
    path, rows = str(path), [list(columns), *zip(*columns.values(), strict=True)]
    if path.endswith(".csv"):
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
    elif path.endswith(".xlsx"):
        write_sheet(path, rows, merged)
    elif path.endswith(".parquet"):
        pq.write_table(pa.table(columns), path, row_group_size=7)
    else:
        pq.write_to_dataset(pa.table(columns), path, list(by), use_threads=False)
    return path


def write_sheet(path, rows, merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def read(path, target=NUMBERS, **options):
    return load(DataSpec(path, label="y", **options), Collectives(), target)


def rows(shard):
    return sp.csr_array(shard.features).toarray().tolist()


def advice(path, **options):
    with pytest.raises(InputError) as refusal:
        read(path, **options)
    return str(refusal.value).partition("add: ")[2]


@pytest.mark.parametrize("path", TYPED)
def test_text_keeps_its_spelling(path):
    codes = ["1.1", "1.10", "02", "1", "1.0", "NA", "TRUE"]
    shard = read(write(path, code=codes, x=[5, 3, 8, 1, 9, 2, 7], y=codes), SEVERAL_CLASSES)
    assert shard.schema.classes == shard.schema.columns[0].categories == tuple(sorted(codes))
    assert shard.targets.tolist() == [sorted(codes).index(code) for code in codes]
    assert np.argmax(np.array(rows(shard))[:, :-1], axis=1).tolist() == shard.targets.tolist()


@pytest.mark.parametrize("path", TYPED)
@pytest.mark.parametrize(("low", "high"), [("-1", "+1"), ("2", "10")])
def test_of_two_numbers_stored_as_text_the_higher_is_positive(path, low, high):
    write(path, x=[1, 2], y=[low, high])
    assert read(path, TWO_CLASSES).targets.tolist() == [-1, 1]
    assert read(path, TWO_CLASSES, positive=low).targets.tolist() == [1, -1]
    assert read(path).targets.tolist() == [float(low), float(high)]


@pytest.mark.parametrize("path", TYPED)
def test_amounts_stored_as_text_are_never_lost_in_silence(path):
    notes = read(write(path, a=["1.5", "2.5", "1.5"], y=[1, 2, 5])).notes
    assert any("'a' is stored as text" in note for note in notes)
    write(path, a=[f"{k}.5" for k in range(30)], x=[1, 5] * 15, y=[0, 1, 1] * 10)
    if path.endswith(".xlsx"):
        assert [row[0] for row in rows(read(path))] == [k + 0.5 for k in range(30)]
    else:
        with pytest.raises(InputError, match=r"column 'a' holds .* stored as text.* with --categorical$"):
            read(path)


@pytest.mark.parametrize("options", [{}, {"decimal": ","}], ids=["detected", "stated"])
def test_text_with_decimal_commas_is_read_beside_the_numbers_of_a_sheet(options):
    a, x = [k + 0.5 for k in range(30)], [1.234, 0.25, 1e-7] * 10
    mixed = [str(value).replace(".", ",") if k % 2 else value for k, value in enumerate(a)]
    texts = [f"{k},25" for k in range(30)]
    shard = read(write("t.xlsx", a=mixed, b=texts, x=x, code=["1.5", "p"] * 15, y=mixed), **options)
    assert rows(shard) == [[a[k], k + 0.25, x[k], 1 - k % 2, k % 2] for k in range(30)]
    assert shard.targets.tolist() == a and shard.schema.names[-2] == "code=1.5"


def test_a_sheets_text_that_may_hold_thousands_is_read_once_the_mark_is_named():
    write("t.xlsx", a=["1.234", "2,5", "3,75"] * 3 + [1.125] * 9, y=[0.5, 3, 1] * 6)
    assert advice("t.xlsx") == "--decimal ,"
    assert [row[0] for row in rows(read("t.xlsx", decimal=","))][6:10] == [1234, 2.5, 3.75, 1.125]


@pytest.mark.parametrize("thousands", ".,")
def test_a_sheets_text_is_refused_if_nothing_shows_its_decimal_mark(thousands):
    write("t.xlsx", a=[700.5, 900, f"1{thousands}022", 850], y=[0.5, 3, 1, 9])
    with pytest.raises(InputError, match=r"may have decimals or thousands; name the decimal mark[^\n]*$"):
        read("t.xlsx")
    assert rows(read("t.xlsx", decimal=".,".replace(thousands, ""))) == [[700.5], [900], [1022], [850]]


def test_a_few_amounts_stored_as_text_are_numbers_once_their_mark_is_named():
    shard = read(write("t.xlsx", a=["0,5", "1,5", "2"], code=["1", "2", "1"], y=[0.5, 3, 1]), decimal=",")
    assert rows(shard) == [[0.5, 1, 0], [1.5, 0, 1], [2, 1, 0]]
    assert "read numbers that are stored as text with a decimal comma" in shard.notes


def test_a_second_sheet_is_read_with_the_decimal_mark_of_the_first():
    trained = read(write("t.xlsx", a=[f"{k},25" for k in range(30)], y=[0, 1, 1] * 10)).schema

    def second(cell):
        path = write("u.xlsx", a=[cell], y=[1])
        return rows(load_like(path, DataSpec(path), trained, Collectives(), NUMBERS))

    assert second("1,500") == second("1.5") == second(1.5) == [[1.5]]
    with pytest.raises(InputError, match="may have decimals or thousands"):
        second("1.500")


def test_classes_stored_as_text_need_no_decimal_mark():
    write("t.xlsx", x=[0.5, 2, 7], y=["1.100", "1.200", "2.100"])
    assert read("t.xlsx", SEVERAL_CLASSES).schema.classes == ("1.100", "1.200", "2.100")
    write("t.xlsx", x=[0.5, 2], y=["1.200", "1.100"])
    assert read("t.xlsx", TWO_CLASSES).targets.tolist() == [1, -1]


def test_the_title_says_how_a_folders_rows_were_dealt_out():
    write("folder", by=["g"], g=["a", "b"] * 3, x=[1, 5, 2, 8, 3, 1], y=[1, 2, 5, 3, 1, 4])
    assert dpdm_mpi.load("folder", label="y", problem="ridge").title.endswith("contiguous")


def test_a_sheet_of_pasted_text_is_guessed_like_a_text_file():
    assert rows(read(write("t.xlsx", a=["1.5", "2"], y=["1", "2"]))) == [[1.5], [2]]


@pytest.mark.parametrize("options", [{}, {"use_deprecated_int96_timestamps": True}], ids=["int64", "int96"])
def test_distant_dates(options):
    moments = [datetime(9999, 12, 31), datetime(1, 1, 1), datetime(1970, 1, 2)]
    pq.write_table(pa.table({"t": moments, "y": [1, 2, 5]}), "t.parquet", store_schema=False, **options)
    assert rows(read("t.parquet")) == [[253402214400], [-62135596800], [86400]]


def test_numbers_with_a_date_format_are_dates():
    shard = read(write("t.parquet", d=[19700102, 19700103], y=[1, 2]), dates=("d",), date_format="%Y%m%d")
    assert rows(shard) == [[86400], [172800]]


@pytest.mark.parametrize("index", [["__null_dask_index__"], ["key", "part"]])
def test_a_stored_index_is_a_feature_only_if_it_is_named(index):
    frame = pd.DataFrame({"x": [1.0, 2.0, 7.0], "y": [0.0, 1.0, 5.0], **{name: [5, 9, 2] for name in index}})
    frame.set_index(index).to_parquet("t.parquet")
    shard = read("t.parquet")
    assert shard.schema.names == ("x",) and f"left out the stored index, '{index[0]}'" in shard.notes[0]
    assert read("t.parquet", columns=("x", index[0])).schema.names == ("x", index[0])


@pytest.mark.parametrize("writer", ["pandas", "arrow", "folder"])
def test_coded_categories_stay_categories(writer):
    stores, y = [10, 20, 10], [1.0, 2.0, 5.0]
    if writer == "arrow":
        write("t.parquet", store=pa.array(stores).dictionary_encode(), y=y)
    else:
        frame = pd.DataFrame({"store": pd.Categorical(stores), "y": y})
        frame.to_parquet("t.parquet", partition_cols=["store"] if writer == "folder" else None)
    assert read("t.parquet").schema.names == ("store=10", "store=20")


def test_a_folder_or_a_glob_is_one_table_with_its_partition_columns(tmp_path):
    write(
        "t",
        by=["year", "town"],
        x=[1, 2, 3],
        year=[2021, 2020, 2021],
        town=["a/b c", "NA", None],
        y=[4, 5, 0],
    )
    (tmp_path / "t/_SUCCESS").touch()
    (tmp_path / "t/_temporary").mkdir()
    write("t/_temporary/half.parquet", x=[9], y=[9])
    for path in ("t", "t/", "./t/*", "t/*/*/*.parquet", "t/**/*.parquet", str(tmp_path / "t")):
        shard = read(path, missing="drop")
        assert shard.schema.names == ("x", "year", "town=NA", "town=a/b c")
        assert (rows(shard), shard.targets.tolist()) == ([[2, 2020, 1, 0], [1, 2021, 0, 1]], [5, 4])
        assert not any(isinstance(note, Caution) for note in shard.notes)
    (tmp_path / "t/more.csv").write_text("x,y\n1,2\n")
    assert any(isinstance(note, Caution) and "t/more.csv" in note for note in read("t", missing="drop").notes)


@pytest.mark.parametrize("codes", [["01", "02"], ["1.1", "1.10"]])
def test_codes_in_the_names_of_folders_stay_text(codes):
    shard = read(write("t", by=["k"], k=codes, y=[1, 2]))
    assert (shard.schema.columns[0].categories, rows(shard)) == (tuple(codes), [[1, 0], [0, 1]])


def test_parts_may_differ_in_storage_but_not_in_meaning(tmp_path):
    write("p0.parquet", x=[1, 2], w=[None, None], y=[1, 2])
    write("p1.parquet", y=[3.5], w=["a"], x=[0.5])
    write("p2.parquet", other=pa.array([], pa.string()))
    assert rows(read("p?.parquet", missing="fill")) == [[1, 1], [2, 1], [0.5, 1]]
    write("p2.parquet", x=DAYS[:1], w=["a"], y=[1])
    with pytest.raises(InputError, match=r"p2.parquet: column 'x' holds dates here, and numbers in p0"):
        read("p?.parquet")
    write("p2.parquet", x=[1], w=["a"], y=[1], later=[1])
    assert advice("p?.parquet") == "--drop-columns later"
    (tmp_path / "p2.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"p2.parquet: not a readable Parquet file"):
        read("p?.parquet")


def test_folders_that_are_no_plain_table_are_refused(tmp_path):
    write("t", x=[1, 2], y=[1, 2])
    (tmp_path / "t/_delta_log").mkdir()
    with pytest.raises(InputError, match="may hold deleted rows"):
        read("t")
    write("a.csv", x=[1, 2], y=[1, 2])
    with pytest.raises(InputError, match=r"no Parquet file matches.*\{rank\}"):
        read("*.csv")


def test_merged_cells_have_the_value_that_they_show():
    sheet = [
        ["Sales"],
        ["town", "size", None, "y"],
        [None, "a", "b", None],
        ["east", 1, 2, 7],
        [None, 3, None, 1],
        ["west", 5, 6, 2],
        [None, None, 9, 4],
    ]
    shard = read(
        write_sheet("t.xlsx", sheet, ["A1:D1", "A2:A3", "B2:C2", "D2:D3", "A4:A5", "B5:C5", "A6:A7", "B6:B7"])
    )
    assert shard.schema.names == ("town=east", "town=west", "a", "b")
    assert rows(shard) == [[1, 0, 1, 2], [1, 0, 3, 3], [0, 1, 5, 6], [0, 1, 5, 9]]


def test_filling_is_not_advised_where_it_would_give_a_wrong_fit():
    x, y = [3, 1, 4, 1, 5, 9], [0, 1, 0, 1, 1, 0]
    assert advice(write("t.csv", town=["east", "", "", "west", "", ""], x=x, y=y)) == ""
    assert (
        advice(write("t.csv", area=["EU", "NA", "APAC", "EU", "NA", "EU"], x=x, y=y)) == "--categorical area"
    )
    assert advice(write("t.csv", sex=["F", "NA", "M", "F", "M", "M"], x=x, y=y)) == "--missing drop"


def test_a_column_of_dates_is_not_named_twice():
    write("t.csv", pickup=["13/02/2020", "14/02/2020"], y=[0, 1])
    assert advice("t.csv", dates=("pickup",)) == "--date-format %d/%m/%Y"


def test_a_column_that_was_asked_for_as_dates_is_not_advised_away():
    write("t.csv", d=range(45300, 45330), x=[1, 5] * 15, y=[0, 1, 1] * 10)
    assert advice("t.csv", dates=("d",)) == ""


def test_bytes_that_are_no_text_are_refused():
    with pytest.raises(InputError, match="column 'b' holds bytes that are not UTF-8"):
        read(write("t.parquet", b=[b"\xff", b"a"], y=[0, 1]))


def test_a_merged_category_may_be_named_like_the_label():
    sheet = [["k", "y"], ["y", 1], [None, 2], ["n", 7]]
    assert read(write_sheet("t.xlsx", sheet, ["A2:A3"])).targets.tolist() == [1, 2, 7]


def random_table(seed):
    """Every type, with empty cells. The rows are in the order in which a folder's files list them."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(25, 60))
    start = datetime(2020, 1, 1)

    def choose(*values):
        return [values[k] for k in rng.integers(len(values), size=count)]

    columns = {
        "real": (rng.normal(size=count) * 10.0 ** rng.integers(-2, 4)).round(6).tolist(),
        "whole": rng.integers(-50, 50, count).tolist(),
        "money": [Decimal(int(cents)) / 100 for cents in rng.integers(0, 9999, count)],
        "word": choose("Köln", 'a, "b"', "x;y", "None"),
        "code": choose("01", "1", "1.1", "1.10", "NA"),
        "flag": choose(True, False),
        "day": [start.date() + timedelta(int(k)) for k in rng.integers(-900, 900, count)],
        "moment": [start + timedelta(seconds=int(k)) for k in rng.integers(0, 10**8, count)],
        "clock": [time(int(k) // 60, int(k) % 60) for k in rng.integers(1, 1440, count)],
    }
    names = rng.permutation(list(columns))[: rng.integers(5, len(columns) + 1)].tolist()
    table = {name: [None if rng.random() < 0.05 else cell for cell in columns[name]] for name in names}
    labels = choose("1.1", "1.10", "02") if seed % 2 else rng.normal(size=count).round(6).tolist()
    return table | {"y": labels, "site": sorted(choose("east", "north", "south west"))}


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 14), marks=pytest.mark.slow)], ids=str)
def test_a_random_table_gives_one_model_and_the_same_predictions_in_every_format(tmp_path, seeds):
    fits, files = {}, {}
    for seed in seeds:
        table = random_table(seed)
        files[seed] = [write(f"{seed}{suffix}", by=["site"], **table) for suffix in (".parquet", "")]
        # Only Parquet's booleans are numbers. Flags name the codes and dates of a text file.
        plain = {name: [int(v) if isinstance(v, bool) else v for v in own] for name, own in table.items()}
        files[seed] += [write(f"{seed}{suffix}", **plain) for suffix in (".xlsx", ".csv")]
        told = [f"--dates {name}" for name in ("day", "moment", "clock") if name in table]
        told += ["--categorical code"] * ("code" in table) + ["--categorical y"] * (seed % 2)
        for path in files[seed]:
            problem = "multinomial" if seed % 2 else "ridge"
            flags = f"--label y --problem {problem} --missing fill --standardize --intercept --out fit-{path}"
            fits[path] = f"--data {path} {flags} {' '.join(told) if path.endswith('.csv') else ''}"
    done = batch(1, tmp_path, **fits)
    assert not any(outcome.code for outcome in done.values()), done
    for seed, paths in files.items():
        assert len({(tmp_path / f"fit-{path}/weights.csv").read_bytes() for path in paths}) == 1
        outputs, losses = [], []
        for fit, data in product(paths, paths):
            losses.append(dpdm_mpi.predict(f"fit-{fit}", data, "out.csv").scores["loss"])
            outputs.append(pd.read_csv("out.csv", dtype={"prediction": str} if seed % 2 else None))
            pd.testing.assert_frame_equal(outputs[-1], outputs[0], rtol=1e-11, atol=1e-13)
        assert losses == pytest.approx([losses[0]] * len(losses))


TRAINING = {
    "id": ["007", "1.10", " a  b"],
    "day": DAYS,
    "x": [1.5, 2.5, 8.0],
    "code": ["10", "NA", "10"],
    "wait": [timedelta(hours=k) for k in (1, 5, 30)],
    "y": [1.0, 9.0, 4.0],
}
CLASSES = ["=1+1", "@a", "-1", "-x", "1.10", "a;=b"]


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    for name in (*TYPED, "t.csv"):
        write(folder / name, **TRAINING)
    write(folder / "classes.parquet", k=list("abcdef"), y=CLASSES)
    (folder / "t.svm").write_text("1 1:1\n2 2:3\n")
    np.savez(folder / "t.npz", X=np.eye(2), y=[1, 2])
    ridge = "--label y --problem ridge --standardize --intercept --drop-columns id"
    commands = {name: f"--data {name} {ridge}" for name in TYPED}
    commands["t.csv"] = f"--data t.csv {ridge},wait --dates day --categorical code"
    commands["exposure"] = "--data t.parquet --label y --problem poisson --columns x --exposure wait"
    commands["classes"] = "--data classes.parquet --label y --problem multinomial"
    commands |= {name: f"--data {name} --problem ridge" for name in ("t.svm", "t.npz")}
    done = batch(1, folder, **{name: f"{flags} --out fit-{name}" for name, flags in commands.items()})
    assert not any(outcome.code for outcome in done.values()), done
    return folder


@pytest.fixture
def predict(fits, capsys):
    """The rows of the output, or the message of a refusal."""

    def run(fit, data, flags="", out="out.csv"):
        code = main(
            ["predict", str(fits / f"fit-{fit}"), "--data", str(data), "--out", out, *shlex.split(flags)]
        )
        return capsys.readouterr().err if code else csv_rows(out)

    return run


@pytest.mark.parametrize("path", TYPED)
@pytest.mark.parametrize("fit", TYPED)
@pytest.mark.parametrize(
    ("name", "cells", "message"),
    [
        ("day", [20210101] * 3, "numbers here, but dates"),
        ("day", [time(1, 2)] * 3, "times of day here, but dates"),
        ("x", DAYS, "dates here, but numbers"),
        ("x", ["1", "2", "3"], "text here, but numbers"),
        ("code", [10, 10, 10], "numbers here, but text"),
        ("wait", [1, 5, 30], "numbers here, but durations"),
    ],
)
def test_a_column_whose_type_has_changed_is_refused(predict, fit, path, name, cells, message):
    assert f"column '{name}' holds {message}" in predict(fit, write(path, **TRAINING | {name: cells}))


def test_types_are_checked_for_a_text_file_and_for_an_exposure_too(predict, fits):
    assert "numbers here, but dates" in predict("t.csv", write("t.parquet", **TRAINING | {"day": [1, 2, 3]}))
    assert "dates here, but numbers" in predict("t.csv", write("t.parquet", **TRAINING | {"x": DAYS}))
    assert "but durations" in predict("exposure", write("t.parquet", x=[1], wait=[2]))
    assert "is not a date" in predict("t.parquet", write("t.csv", day=[20210101], x=[1], code=[10], wait=[1]))
    versions = [json.loads((fits / f"fit-{name}/model.json").read_text()) for name in ("t.parquet", "t.csv")]
    assert [model["format_version"] for model in versions] == [2, 1]


@pytest.mark.parametrize("fit", [*TYPED, "t.csv"])
def test_a_level_named_na_is_no_empty_cell_and_gaps_are_filled_from_the_training_data(predict, fits, fit):
    expected = predict(fit, write("a.parquet", **TRAINING | {"x": [4, 4, 4]}))
    gaps = {"x": ["", "NA", ""], "code": ["", "NA", "10"], "wait": [3600, 18000, 108000]}
    assert predict(fit, write("b.csv", **TRAINING | gaps), "--missing fill") == expected
    assert "--missing fill fills it" in predict(fit, "b.csv")


def test_classes_are_never_formulas(predict, fits):
    found = predict("classes", fits / "classes.parquet")
    assert [row["prediction"] for row in found] == ["'=1+1", "'@a", "-1", "'-x", "1.10", "a;=b"]
    with open("out.csv") as file:
        assert '"a;=b"' in file.read()


@pytest.mark.parametrize("path", [*TYPED, "t.csv", "folder"])
def test_kept_columns_stay_with_their_rows(predict, path):
    columns = TRAINING | {
        "id": ["007", "1.10", "a  b,\nc"],
        "x": [1.5, None, 8.0],
        "big": [2**52 + 1, None, 3],
    }
    columns |= {"wait": [3600, 1, 108000]} if path == "t.csv" else {}
    found = predict("t.parquet", write(path, **columns), "--keep id,big --keep DAY --missing drop")
    assert list(found[0]) == ["id", "big", "day", "prediction"]
    assert [row["id"] for row in found] == columns["id"]
    assert [row["big"] for row in found] == ["4503599627370497", "", "3"]
    assert [row["day"] for row in found] == list(map(str, DAYS))
    assert [bool(row["prediction"]) for row in found] == [True, False, True]
    assert "no column 'idd', which --keep names" in predict("t.parquet", path, "--keep idd")


def test_kept_cells_of_a_text_file_with_lines_that_are_no_rows(predict, tmp_path):
    header = "id;x;day;code\n"
    (tmp_path / "a.csv").write_text(
        f"Title\n{header}NA;1,50;2021-01-01;10\n\n# note\n{header}02;2;2021-01-01;10\n"
    )
    found = predict("t.csv", "a.csv", "--keep id,x")
    assert [(row["id"], row["x"]) for row in found] == [("NA", "1,50"), ("02", "2")]


def test_kept_cells_of_any_parquet_type(predict):
    cells = {
        "a": pa.array([0.1], pa.float32()),
        "b": [Decimal("1.50")],
        "c": [2**63 - 1],
        "d": pa.array([10**9 + 1], pa.timestamp("ns")),
        "e": [[1, 2]],
        "f": [b"\xff"],
    }
    found = predict(
        "exposure", write("t.parquet", x=[1], wait=TRAINING["wait"][:1], **cells), "--keep a,b,c,d,e,f"
    )
    assert list(found[0].values())[:-1] == [
        "0.1",
        "1.50",
        str(2**63 - 1),
        "1970-01-01 00:00:01.000000001",
        "[1, 2]",
        "ff",
    ]


def test_kept_parts_of_libsvm_lines_and_npz_arrays(predict, tmp_path):
    (tmp_path / "a.svm").write_text("+1 qid:7 1:0.50 # first 2:9\n\n# note\n2:3\n")
    found = predict("t.svm", "a.svm", "--keep label,qid,comment,1,2")
    assert [list(row.values())[:-1] for row in found] == [
        ["+1", "7", "first 2:9", "0.50", ""],
        ["", "", "", "", "3"],
    ]
    np.savez("a.npz", X=[[1, 2.5], [3, 4]], id=["007", "b"], feature_names=["u", "v"])
    found = predict("t.npz", "a.npz", "--keep id,v", out="other.csv")
    assert [(row["id"], row["v"]) for row in found] == [("007", "2.5"), ("b", "4.0")]
    assert "no array with a value for each row" in predict("t.npz", "a.npz", "--keep X")


@pytest.mark.parametrize(
    "content",
    [b"day,x,code,y\n", b"day,x,code,prediction\n", b"prediction,x\n", b"notes,prediction\n", b"PAR1\xff\0"],
)
def test_only_predictions_are_replaced_without_overwrite(predict, fits, tmp_path, content):
    (tmp_path / "out.csv").write_bytes(content)
    assert "--overwrite" in predict("t.csv", fits / "t.csv")
    assert (tmp_path / "out.csv").read_bytes() == content
    for flags in ("--overwrite", "--keep id", "--keep day,x,code", "--keep day,x,code"):
        assert len(predict("t.csv", fits / "t.csv", flags)) == 3


def test_an_input_is_never_replaced(predict, tmp_path):
    write("a.parquet", **TRAINING)
    assert "is an input" in predict("t.parquet", "*.parquet", "--overwrite", out="a.parquet")
