"""CSV files on one rank: as spreadsheets, R and pandas save them, and where they are ambiguous."""

import csv
import gzip
import io
import json
import re
import unicodedata
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import public_data

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.load import load, load_like
from dpdm_mpi.data.readers import stream, table_rows
from dpdm_mpi.data.roles import NUMBERS, TWO_CLASSES
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError

pytestmark = pytest.mark.usefixtures("flag_spelling")

HEADER = "size,town,price,sold\n"
BODY = "12,Zürich,1234.5,yes\n7,New York,-0.25,no\n1500,Zürich,3.125,no\n"
CLEAN = HEADER + BODY
NAMES = ("size", "town=New York", "town=Zürich", "price")
X = [[12, 0, 1, 1234.5], [7, 1, 0, -0.25], [1500, 0, 1, 3.125]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")

    def write(content, name="data"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(folder / name)

    return write


def read(path, classify=True, label="sold", **options):
    return load(
        DataSpec(str(path), label=label, **options), Collectives(), TWO_CLASSES if classify else NUMBERS
    )


def rows(shard):
    return (shard.features.toarray() if sp.issparse(shard.features) else shard.features).tolist()


def numbered(header):
    return header + "".join(f"{k},{line}\n" for k, line in enumerate(BODY.splitlines()))


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return packed.getvalue()


SAME = {
    "clean": (CLEAN, {}),
    "gzip": (gzip.compress(CLEAN.encode()), {}),
    "bom and crlf": ("\ufeff" + CLEAN.replace("\n", "\r\n"), {}),
    "excel unicode text": (CLEAN.replace(",", "\t").encode("utf-16"), {}),
    "code page": (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
    "code page not named": (CLEAN.encode("cp1252"), {}),
    "files joined in two encodings": (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), {}),
    "zip": (zipped({"t.csv": CLEAN}), {}),
    "zip from a mac": (zipped({"d/": "", "d/t.txt": CLEAN, "__MACOSX/d/._t.txt": "x", "README.md": "x"}), {}),
    "r's row names": (numbered(HEADER).replace("New York", '"New York"').replace(",", " "), {}),
    "r's quoted row names": (HEADER + "".join(f'"r{k}",{r}\n' for k, r in enumerate(BODY.splitlines())), {}),
    "savetxt with spaces": ("# " + CLEAN.replace("New York", '"New York"').replace(",", " "), {}),
    "savetxt with two separators": ("# made today\n#" + HEADER.replace(",", " ") + BODY, {}),
    "column with no value": (
        numbered("none," + HEADER).replace("\n0,", "\n,").replace("\n1,", "\nNA,").replace("\n2,", "\n,"),
        {},
    ),
    "skipped lines": (HEADER + "m²,,€,\n" + BODY + "a\nb\n", {"skip_lines": ("2,6-7",)}),
    "decomposed accent": (CLEAN.replace("Zürich", unicodedata.normalize("NFD", "Zürich"), 1), {}),
    "semicolons": (CLEAN.replace(",", ";"), {}),
    "pipes": (CLEAN.replace(",", "|"), {}),
    "aligned with spaces": (CLEAN.replace("New York", '"New York"').replace(",", "   "), {}),
    "other separator": (CLEAN.replace(",", "~"), {"separator": "~"}),
    "excel's separator line": ("sep=~\n" + CLEAN.replace(",", "~"), {}),
    "decimal commas": (GERMAN, {}),
    "quoted decimal commas": (re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN), {}),
    "clear thousands": (GERMAN.replace("1234", "1.234").replace("1500", "1\u202f500"), {}),
    "stated thousands": (CLEAN.replace("1500", '"1,500"'), {"decimal": "."}),
    "typeset minus": (CLEAN.replace("-", "−"), {}),
    "all quoted": (re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN), {}),
    "padded cells": (CLEAN.replace(",", "\xa0 , "), {}),
    "title": ('Houses "sold", 2024\n\n' + CLEAN, {}),
    "padded title naming the label": ("Target:,sold,,\n,,,\n" + CLEAN, {}),
    "title and a numbered label": ("Houses,,,\n" + CLEAN, {"label": "-1"}),
    "stated header line": ("1,2,3,4\n" + CLEAN, {"header_line": 2}),
    "comments": ("# made by hand\n" + CLEAN + "# the end\n", {}),
    "savetxt header": ("# " + CLEAN, {}),
    "empty rows": (CLEAN.replace("\n", "\n,,,\n\n"), {}),
    "trailing separators": (CLEAN.replace("\n", ",,\n"), {}),
    "trailing separators below the header": (HEADER + BODY.replace("\n", ",\n"), {}),
    "some trailing separators": (CLEAN.replace("yes", "yes,").replace("25,no", "25,no,", 1), {}),
    "empty first column": (re.sub(r"(?m)^(?=.)", ",", CLEAN), {}),
    "pandas index": (numbered("," + HEADER), {}),
    "repeated header": (CLEAN.replace("1500", HEADER + "1500"), {}),
    "label in another case": (CLEAN, {"label": "SOLD"}),
    "dropped column": (numbered("id," + HEADER), {"drop_columns": ("id",)}),
    "chosen columns": (numbered("id," + HEADER), {"columns": ("price,town", "2")}),
    "line break in a cell": (CLEAN.replace("New York", '"New\nYork"'), {}),
    "dropped rows": (CLEAN + "1,NA,2,no\n?,Bern,2,no\n1,Bern,2,\n", {"missing": "drop"}),
}


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("kind", SAME)
def test_variant_reads_like_the_clean_file(write, monkeypatch, kind, small):
    monkeypatch.setattr(stream, "BLOCK", 16 if small else stream.BLOCK)
    content, options = SAME[kind]
    shard = read(write(content), **options)
    assert (shard.schema.names, rows(shard), shard.targets.tolist()) == (NAMES, X, [1, -1, -1])


REFUSED = {
    "no label": (CLEAN, {"label": None}, "--label COLUMN; the columns are 'size', 'town'"),
    "mistyped label": (CLEAN, {"label": "solt"}, "did you mean 'sold'"),
    "label past the end": (CLEAN, {"label": "5"}, "count from 1 to 4"),
    "unknown column": (CLEAN, {"drop_columns": ("zip",)}, "no column 'zip', which --drop-columns names"),
    "name used twice": (CLEAN.replace("town", "size"), {}, "2 columns are named 'size'"),
    "nothing left": (CLEAN, {"columns": ("sold",)}, "no column is left"),
    "one column": ("sold\nyes\nno\n", {}, "one column only"),
    "header only": (HEADER, {}, "no data rows"),
    "header line past the end": (CLEAN, {"header_line": 9}, "line 9: .*past the end"),
    "cyrillic": (
        (CLEAN + "1,Москва,2,no\n").encode("cp1251", "ignore"),
        {},
        "line 5: byte 0xcc .*--encoding",
    ),
    "damaged utf-8": (CLEAN.encode().replace(b"rich", b"ri\xe9ch", 1), {}, "line 2: byte 0xe9 is not UTF-8"),
    "day or month": (
        "d,sold\n01/02/2020,0\n03/02/2020,1\n",
        {"dates": ("d",)},
        "%d/%m/%Y or --date-format %m/%d/%Y",
    ),
    "not as named": (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 2: byte 0xfc is not UTF-8"),
    "short row": (CLEAN + "1,Bern,2\n", {}, "line 5: 3 cells, but line 1 has 4"),
    "unquoted comma": (CLEAN + "1,Bern,2,5,no\n", {}, "line 5: 5 cells.*needs quotation marks"),
    "unquoted comma, last cell empty": (CLEAN + "1,Bern,2,5,\n", {}, "line 5: 5 cells"),
    "open quote": (CLEAN + '1,Bern,2,"no\n' + BODY, {}, "line 5: a quotation mark is not closed"),
    "ditto marks": (CLEAN + '1,",2,no\n3,",4,no\n', {}, "line 5: .*takes in the rows up to line 6"),
    "endless cell": (CLEAN + f"1,{'a' * 200_000},2,no\n", {}, "line 5: .*limit of 131072"),
    "header below data": (BODY + CLEAN, {}, "line 1: this looks like data"),
    "empty cells": (CLEAN + ",,2,no\nNaN,a,2,no\n", {}, r"line 5: .* 3 empty cells in 2 rows \(2 in 'size'"),
    "one empty cell": (CLEAN + "1,Bern,,no\n", {}, "line 5: column 'price' is empty; use --missing"),
    "namibia": (CLEAN + "1,NA,2,no\n", {}, "line 5: column 'town' is empty .'NA'.; .*--categorical"),
    "nothing to fill with": ("a,b,c,sold\n1,,1,0\n2,,1,1\n3,4,1,\n", {"missing": "fill"}, "'b' has no value"),
    "infinity": (CLEAN + "1,Bern,inf,no\n", {}, "line 5: in column 'price', 'inf' is not finite"),
    "overflow": (CLEAN + "1,Bern,1e999,no\n", {}, "line 5: .*not finite"),
    "text among numbers": (CLEAN + "1,Bern,2 or so,no\n", {}, "line 5: column 'price' holds numbers"),
    "number among text": (CLEAN + "1,8001,2,no\n", {}, "line 5: column 'town' holds text"),
    "zip of two": (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), {}, "holds 2 files .'a.csv', 'b.csv'"),
    "zip cut short": (zipped({"a.csv": CLEAN})[:-9], {}, "not a readable .*zip archive"),
    "decimal commas, not row names": ("x,sold\n7,5,no\n3,25,yes\n", {}, "line 2: 3 cells"),
    "sheet of a text file": (CLEAN, {"sheet": "a"}, "--sheet does not apply"),
    "two decimal marks": (GERMAN + "1;Bern;2.5;no\n", {}, "line 5: .*'2.5' needs a decimal point"),
    "thousands or decimals": (CLEAN + '"1,234",Bern,2,no\n', {}, "line 5: .*decimals or thousands"),
    "points among semicolons": ("a;sold\n1.234;0\n5;1\n", {}, "line 2: .*decimals or thousands"),
    "amounts": ("a,sold\n$5,0\n$6.50,1\n", {}, "column 'a' holds dates, amounts"),
    "percentages": ("a,sold\n5%,0\n6%,1\n", {}, "column 'a' holds dates, amounts"),
    "dates": ("a,sold\n2024-01-02 10:30,0\nMay 5 2024,1\n", {}, "column 'a' holds dates"),
    "identifiers": ("a,sold\n" + "".join(f"n{k},{k % 2}\n" for k in range(30)), {}, "like an identifier"),
    "total row": ("a,b,sold\nx,1,2\nx,3,4\nTotal,4,6\n", {"classify": False}, "line 4: .*'Total'"),
    "three classes": (CLEAN + "1,Bern,2,No\n", {}, "3 classes .'No', 'no', 'yes'"),
    "all text": ("a,b\nx,y\nx,z\n", {"label": "2"}, "may be a header or a row.*--header-line"),
    "numbers as names": ("0,1,2\n5,3,1\n2,8,0\n", {"label": "2"}, "may be a header or a row"),
    "libsvm option": (CLEAN, {"width": 3}, "--width does not apply to a csv file"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refusal_names_the_file_and_the_cause(write, kind):
    content, options, cause = REFUSED[kind]
    path = write(content)
    with pytest.raises(InputError, match=f"^{re.escape(path)}.*{cause}"):
        read(path, **options)


@pytest.mark.parametrize("content", ["1.5,2,1\n3,4.5,0\n", "1,5;2;1\n3;4,5;0\n", " 1.5\t 2 1\n3  4.5 0\n"])
def test_without_a_header_the_first_row_is_data(write, content):
    shard = read(write(content), label="3")
    assert rows(shard) == [[1.5, 2], [3, 4.5]]
    assert shard.features.flags.c_contiguous
    assert shard.schema.names is None
    assert any("no header" in note for note in shard.notes)


def test_a_value_like_the_label_does_not_make_its_row_the_header(write):
    assert read(write(",a,sold\n0,1,sold\n1,2,kept\n")).targets.tolist() == [1, -1]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (SAME["title"][0], "skipped 1 line"),
        (SAME["pandas index"][0], "no name in the header: column 1"),
        (SAME["repeated header"][0], "skipped 1 repeated header"),
        (numbered("id," + HEADER), "'id' is used as a feature"),
        (numbered("rowid," + HEADER), "'rowid' is used as a feature"),
        (numbered("PassengerId," + HEADER), "'PassengerId' is used as a feature"),
        (
            "paid,nr,sold\n" + "".join(f"{k * k},{k},{k % 2}\n" for k in range(12)),
            "^'nr' is used as a feature",
        ),
        (GERMAN, "semicolons between cells and a decimal comma"),
        (CLEAN.encode("cp1252"), "read as cp1252"),
        (SAME["column with no value"][0], "left out for having no value: 'none'"),
        (CLEAN, "2 rows of 'no', 1 row of 'yes'"),
        (CLEAN + "1,ZÜRICH,2,no\n", "stay apart: 'ZÜRICH', 'Zürich'"),
        ("a,sold\nBern,0\nBern.,1\n\uff22ern,1\n", "stay apart: 'Bern', 'Bern.', '.ern'"),
        ("a,sold\nx,0\n#x,1\n", "not as a comment"),
    ],
)
def test_doubtful_decisions_are_noted(write, content, note):
    assert any(re.search(note, found) for found in read(write(content)).notes)


def test_categorical_takes_cells_literally(write):
    shard = read(write("a,b,sold\n2,?,0\nNA,x,1\n5more,x,1\n"), categorical=("a",))
    assert shard.schema.names == ("a=2", "a=5more", "a=NA", "b=?", "b=x")
    assert rows(shard) == [[1, 0, 0, 1, 0], [0, 0, 1, 0, 1], [0, 1, 0, 0, 1]]


def test_a_categorical_label_may_mix_numbers_and_words(write):
    shard = read(write("a,sold\n1,2\n1,3+\n1,NA\n"), categorical=("sold",), positive="2")
    assert shard.targets.tolist() == [1, -1, -1]


def test_a_first_name_may_start_with_a_hash(write):
    assert read(write("#,#a,sold\n1,5,0\n2,3,1\n")).schema.names == ("#", "#a")


def test_a_class_that_loses_all_its_rows_is_named(write):
    notes = read(write("a,b,sold\n1,2,x\n2,1,y\n3,,z\n4,,x\n"), missing="drop").notes
    assert "every row of the class 'z' has an empty cell, and was dropped" in notes
    with pytest.raises(InputError, match="every row of the class 'z'"):
        read(write("a,b,sold\n1,2,x\n3,,z\n"), missing="drop")


def test_codes_are_one_category_with_or_without_decimals(write):
    codes = ["1", "1.0", "01", "1.1", "1.10", "1.000", "2.0"]
    spec = DataSpec(
        write("k,sold\n" + "".join(f"{k},0\n{k},1.0\n" for k in codes) + "1,1\n"),
        label="sold",
        categorical=("k", "sold"),
    )
    shard = load(spec, Collectives(), TWO_CLASSES)
    assert shard.schema.columns[0].categories == ("01", "1", "1.000", "1.1", "1.10", "2.0")
    assert np.argmax(rows(shard), axis=1)[::2].tolist() == [1, 1, 0, 3, 4, 2, 5, 1]
    test = load_like(write("k,sold\n2,1.0\n1.00,0\n", "test"), spec, shard.schema, Collectives(), TWO_CLASSES)
    assert (np.argmax(rows(test), axis=1).tolist(), test.targets.tolist()) == ([5, 1], [1, -1])
    assert not any("not in training" in note for note in test.notes)


@pytest.mark.parametrize(
    ("cell", "form", "value"),
    [
        ("1970-01-02", None, 86400),
        ("1970/1/2 0:01", None, 86460),
        ("1970-01-02T01:00:00.25+01:00", None, 86400.25),
        ("1969-12-31 23:00:00Z", None, -3600),
        ("1970-02", None, 31 * 86400),
        ("01:02:03", None, 3723),
        ("02.01.1970", "%d.%m.%Y", 86400),
        ("19700102", "%Y%m%d", 86400),
    ],
)
def test_dates_are_seconds_and_the_schema_remembers_them(write, cell, form, value):
    path = write(f"t,a,sold\n{cell},1,0\n,2,1\n")
    shard = read(path, dates=("t",), date_format=form, missing="fill")
    assert rows(shard) == [[value, 1], [value, 2]]
    assert rows(
        load_like(path, DataSpec(path, missing="fill"), shard.schema, Collectives(), TWO_CLASSES)
    ) == rows(shard)


def test_rows_past_the_survey(write, monkeypatch):
    monkeypatch.setattr(table_rows, "_BATCH_CELLS", 1)
    shard = read(write("a,b,c,sold\n" + "1,,1,0\n" * 20 + "2,x,1,1\n"), missing="fill")
    assert shard.schema.names == ("a", "b=x", "c")
    with pytest.raises(InputError, match=r"line 22: .*confirm with --decimal ,"):
        read(write("a;sold\n" + "1;0\n" * 20 + "2,5;1\n"))


def test_a_test_file_takes_the_training_columns_and_fill_values(write):
    training = "a,b,c,sold\n1,x,0,no\n4,y,0,yes\n,y,0,yes\n1,,0,no\n9,z,9,\n"
    spec = DataSpec(write(training), label="sold", missing="fill")
    shard = load(spec, Collectives(), TWO_CLASSES)
    assert rows(shard) == [[1, 1, 0, 0], [4, 0, 1, 0], [2, 0, 1, 0], [1, 0, 1, 0]]
    assert {"dropped 1 row", "filled 2 empty"} <= {" ".join(note.split()[:3]) for note in shard.notes}
    record = json.loads(json.dumps(shard.schema.record(), allow_nan=False))
    assert [column["fill"] for column in record["columns"]] == [2, "y", 0]

    other = write("Title\nsold;new;c;b;a\nno;1;0,5;w;\nno;1;1;;8\n", "test")
    test = load_like(other, spec, shard.schema, Collectives(), TWO_CLASSES)
    assert (rows(test), test.targets.tolist()) == ([[2, 0, 0, 0.5], [8, 0, 1, 1]], [-1, -1])
    assert "'new'" in test.notes[0]
    assert "all zeros in 'b': 'w'" in test.notes[-1]
    with pytest.raises(InputError, match="no column 'c', which the training file names"):
        load_like(write("a,b,sold\n1,x,no\n", "test"), spec, shard.schema, Collectives(), TWO_CLASSES)


FINITE = st.floats(allow_nan=False, allow_infinity=False)
WORDS = st.text('ab;|"é\t', max_size=4).map(lambda text: " ".join(f"w{text}".split()))


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    st.lists(st.tuples(FINITE, WORDS, FINITE), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_round_trip(write, table, separator, mark, quoting, encoding):
    table, text = [(0.5, "w", 0.5), *table], io.StringIO()
    cells = [(repr(a).replace(".", mark), word, repr(y).replace(".", mark)) for a, word, y in table]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([("a", "b", "sold"), *cells])
    shard = read(write(text.getvalue().encode(encoding)), classify=False)
    words = sorted({word for _, word, _ in table})
    assert shard.schema.names == ("a", *(f"b={word}" for word in words))
    assert rows(shard) == [[a, *(word == other for other in words)] for a, word, _ in table]
    assert shard.targets.tolist() == [y for _, _, y in table]


def test_damage_never_ends_in_a_traceback(write):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(250):
        text = list(CLEAN)
        for place in rng.integers(len(text), size=rng.integers(1, 30)):
            text[place] = rng.choice([*'01.,;\t"\n #-x', ""])
        label, missing = rng.choice(["sold", "1", "-1"]), rng.choice(["refuse", "drop", "fill"])
        try:
            shard = read(write("".join(text)), bool(rng.integers(2)), str(label), missing=str(missing))
            outcomes.add(bool(np.isfinite(rows(shard)).all()))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_penguins():
    path = public_data("penguins.csv")
    with pytest.raises(InputError, match="19 empty cells in 11 rows"):
        read(path, label="sex")
    shard = read(path, label="species", positive="Gentoo", missing="drop")
    assert shard.features.shape == (333, 9)
    assert np.count_nonzero(shard.targets == 1) == 119


def test_mushrooms():
    shard = read(public_data("mushrooms.csv"), label="class")
    assert shard.features.shape == (8124, 117)
    assert (shard.features.sum(axis=1) == 22).all()
    assert np.count_nonzero(shard.targets == 1) == 3916
