"""LIBSVM files on one rank: the ways they are saved, the ways they go wrong, and scikit-learn's reading."""

import bz2
import gzip
import json
import lzma
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file
from support import public_data

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.load import load, load_like
from dpdm_mpi.data.readers import stream
from dpdm_mpi.data.roles import NUMBERS, TWO_CLASSES
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError

pytestmark = pytest.mark.usefixtures("flag_spelling")

CLEAN = "+1 1:0.5 3:-2\n-1 2:1\n+1\n-1 1:1e-3 12:7\n"
X = np.zeros((4, 12))
X[[0, 0, 1, 3, 3], [0, 2, 1, 0, 11]] = 0.5, -2, 1, 1e-3, 7
Y = [1, -1, 1, -1]


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("libsvm")

    def write(content, name="data"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(folder / name)

    return write


def read(path, classify=True, **options):
    return load(DataSpec(str(path), **options), Collectives(), TWO_CLASSES if classify else NUMBERS)


SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "two gzip members": gzip.compress(CLEAN[:9].encode()) + gzip.compress(CLEAN[9:].encode()),
    "bom": "\ufeff" + CLEAN,
    "bom of a joined file": CLEAN.replace("-1 2", "\ufeff-1 2"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "ctrl-z": CLEAN + "\x1a",
    "comments": "# a, b\n" + CLEAN.replace("\n", " # 5:5\n"),
    "latin-1 comment": b"# caf\xe9\n" + CLEAN.encode(),
    "blank lines": "\n \n" + CLEAN.replace("\n", "\n\t\n"),
    "tabs and padding": CLEAN.replace(" ", " \t").replace("\n", " \n "),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "typeset minus": CLEAN.replace("-", "−"),
    "qid": re.sub(r"(?m)^(\S+)", r"\1 qid:7", CLEAN),
    "unsorted": CLEAN.replace("1:0.5 3:-2", "3:-2 1:0.5"),
    "padded indices": CLEAN.replace("3:", "+0000000003:"),
    "zero-based": "+1 0:0.5 2:-2\n-1 1:1\n+1\n-1 0:1e-3 11:7\n",
    "labels spelled two ways": CLEAN.replace("+1\n", "1.0\n"),
    **{
        f"labels {low} {high}": CLEAN.replace("+1", high).replace("-1 ", f"{low} ")
        for low, high in [("0", "1"), ("1", "2"), ("2", "4"), ("9", "10"), ("no", "Yes")]
    },
}


@pytest.mark.parametrize("block", [stream.BLOCK, 32])
@pytest.mark.parametrize("kind", SAME)
def test_variant_reads_like_the_clean_file(write, monkeypatch, kind, block):
    monkeypatch.setattr(stream, "BLOCK", block)
    shard = read(write(SAME[kind]))
    assert np.array_equal(shard.features.toarray(), X)
    assert shard.features.has_canonical_format
    assert shard.targets.tolist() == Y


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1 2:nan", "'2:nan' is not finite"),
        ("1 2:-inf", "not finite"),
        ("1 2:1e999", "not finite"),
        ("nan 2:1", "label 'nan' is not finite"),
        ("1 2:1 2:1", "index 2 occurs twice"),
        ("1 2:1 1:1 2:3", "index 2 occurs twice"),
        ("1 2", "expected index:value"),
        ("1 2: 3", "'2:' is not a number"),
        ("1 :3", "not a whole number"),
        ("1 2:3:4 5", "not a number"),
        ("1 -2:3", "not a whole number"),
        ("1 2.0:3", "not a whole number"),
        ("1 2:1-3", "not a number"),
        ("1 2:1_0", "not a number"),
        ("1 2:0,5", "decimals take a point"),
        ("1 100000001:1", "limit of 100,000,000"),
        pytest.param(f"1 {'9' * 5000}:1", "limit of 100,000,000", id="endless index"),
        ("2:1 3:1", "where its label should be"),
        ("1,2 3:1", "several labels"),
        ("one 3:1", "'one' is text, but others are numbers"),
        ("C# 3:1", "into a comment"),
        ("1 3:\0", "NUL byte"),
        (b"caf\xe9 3:1", "0xe9 is not UTF-8"),
    ],
)
def test_bad_row_is_refused_with_its_line(write, row, cause):
    path = write(
        f"# note\n\n{CLEAN}".encode() + (row if isinstance(row, bytes) else row.encode()) + b"\n1 1:1"
    )
    with pytest.raises(InputError, match=f"^{re.escape(path)}, line 7: .*{cause}"):
        read(path)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "the file is empty"),
        ("\ufeff \n\n", {}, "the file is empty"),
        (gzip.compress(b""), {}, "the file is empty"),
        ("# nothing\n", {}, "no data rows"),
        ("1\n-1\n", {}, "no row has a feature"),
        ("1 1:1\n+1 2:1\n", {}, "every row has the label '1'"),
        ("1 1:1\n2 1:1\n1 1:1\n3 1:1\n", {}, "3 classes .*line 4.*--positive"),
        ("".join(f"{k / 7} 1:1\n" for k in range(40)), {}, "more than 20 classes.*--problem ridge"),
        (CLEAN, {"positive": "2"}, "--positive 2 is not a label; the classes are '-1', '1'"),
        (CLEAN, {"positive": "1", "classify": False}, "a regression has none"),
        ("1 1:1\na 1:1\n", {"classify": False}, "line 2: regression needs a number"),
        (CLEAN, {"width": 11}, "line 4: index 12 needs --width 12"),
        (SAME["zero-based"], {"index_base": 1}, "line 1: index 0, but --index-base is 1"),
        (CLEAN, {"label": "y"}, "--label does not apply to a libsvm file"),
        *((SAME[kind][:-9], {}, "damaged or cut short") for kind in ("gzip", "bzip2", "xz")),
        *((SAME[k][:20] + bytes(9) + SAME[k][29:], {}, "damaged") for k in ("gzip", "bzip2", "xz")),
        (SAME["utf-16"][:-1], {}, "not valid utf-16"),
        (b"\x28\xb5\x2f\xfd\x00", {}, "zstd"),
        (b"\x93NUMPY\x01\x00", {}, "numpy.savez"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_file_is_refused_by_name(write, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(write(content), **options)


def test_only_regular_files_are_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [("pipe", "not a regular file"), (".", "a folder"), ("absent", "no such file")]:
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


def test_limits_on_line_length_and_expansion(write):
    with pytest.raises(InputError, match="line 2: longer than the limit of 16 MiB"):
        read(write(gzip.compress(b"1 1:1\n" + b"7" * (17 << 20), 1)))
    member = bz2.compress((b"#" * 4095 + b"\n") * 256)
    with pytest.raises(InputError, match="expands to more than 500 times"):
        read(write(bz2.compress(CLEAN.encode()) + member * 1000))


@pytest.mark.parametrize("block", range(8, 16))
def test_line_numbers_survive_any_block_boundary(write, monkeypatch, block):
    monkeypatch.setattr(stream, "BLOCK", block)
    with pytest.raises(InputError, match="line 13: "):
        read(write((CLEAN * 3 + "1 x\nnan\n").replace("\n", "\r\n")))


def test_overrides_are_applied_and_recorded(write):
    shard = read(write("a 1:1\nb 2:2\nc 1:3\n"), index_base=0, width=62061, positive="b")
    assert shard.features.shape == (3, 62061)
    assert shard.features[:, :3].toarray().tolist() == [[0, 1, 0], [0, 0, 2], [0, 3, 0]]
    assert shard.targets.tolist() == [-1, 1, -1]
    assert shard.schema.names is None
    assert json.loads(json.dumps(shard.schema.record())) == {
        "format": "libsvm",
        "width": 62061,
        "index_base": 0,
        "encoding": "utf-8",
        "labels": {"positive": "b", "negative": ["a", "c"], "against_rest": True},
    }


def test_a_test_file_takes_the_training_decisions(write):
    def held_out(training, test, **options):
        spec = DataSpec(write(training), **options)
        return load_like(
            write(test, "test"),
            spec,
            load(spec, Collectives(), TWO_CLASSES).schema,
            Collectives(),
            TWO_CLASSES,
        )

    shard = held_out("1 0:1\n2 2:1\n", "1 1:5 3:6 9:7\n")
    assert shard.features.toarray().tolist() == [[0, 5, 0]]
    assert shard.targets.tolist() == [-1]
    assert "ignored 2 values" in shard.notes[0]
    shard = held_out("a 1:1\nb 1:1\nc 1:1\n", "d 1:1\na 1:1\n", positive="a")
    assert shard.targets.tolist() == [-1, 1]
    assert "'d'" in shard.notes[0]
    with pytest.raises(InputError, match="test, line 2: the label '0' is not one of the training file's"):
        held_out(CLEAN, "1 1:1\n0 1:1\n")
    with pytest.raises(InputError, match=r"line 1: index 0.*--index-base 0"):
        held_out(CLEAN, "1 0:1\n")
    with pytest.raises(InputError, match="a csv file, but the training file is libsvm"):
        held_out(CLEAN, "a,b\n1,2\n")


def assert_as_scikit_learn(path):
    shard, (features, targets) = read(path, classify=False), load_svmlight_file(path)
    assert shard.features.shape == features.shape
    for part in ("data", "indices", "indptr"):
        assert np.array_equal(getattr(shard.features, part), getattr(features, part))
    assert np.array_equal(shard.targets, targets)
    return shard


FINITE = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9, 99).map(float)
ROWS = st.lists(st.tuples(FINITE, st.dictionaries(st.integers(0, 120_000), FINITE, max_size=5)), max_size=6)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(ROWS, st.sampled_from(["{!r}", "{:.17g}", "{:+.17E}"]), st.sampled_from([" ", "\t", " \f"]))
def test_round_trip(write, rows, form, gap):
    rows = [*rows, (0.0, {1: 1.0})]
    lines = (
        gap.join([form.format(label), *(f"{k}:{form.format(row[k])}" for k in sorted(row))])
        for label, row in rows
    )
    shard = assert_as_scikit_learn(write("\n".join(lines)))
    assert shard.targets.tolist() == [label for label, _ in rows]
    assert shard.features.data.tolist() == [row[k] for _, row in rows for k in sorted(row)]


def test_typing_errors_are_refused_or_read_as_scikit_learn_reads_them(write):
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(400):
        text = list(CLEAN)
        for place in rng.integers(len(text), size=2):
            text[place] = rng.choice([*"0129.e+-: \n#", ""])
        path = write("".join(text))
        try:
            read(path, classify=False)
        except InputError:
            continue
        try:
            assert_as_scikit_learn(path)
            accepted += 1
        except ValueError as error:
            assert "sorted" in str(error)  # All that we accept here and it does not.
    assert accepted > 20


@pytest.mark.parametrize("name", ["a9a", "w8a", "mushrooms", "australian", "abalone"])
def test_public_sets_agree_with_scikit_learn(name):
    assert_as_scikit_learn(public_data(f"{name}.bz2"))


def test_scikit_learns_own_test_files():
    assert_as_scikit_learn(public_data("svmlight_classification.txt"))
    for name, cause in [("classification", "4 classes"), ("multilabel", "several"), ("invalid", "'python'")]:
        with pytest.raises(InputError, match=cause):
            read(public_data(f"svmlight_{name}.txt"))


def test_other_formats_stay_out_of_the_start_up(write):
    script = (
        "import sys; from dpdm_mpi.data.spec import DataSpec; assert 'numpy' not in sys.modules;"
        "from dpdm_mpi.data.load import load, Collectives; from dpdm_mpi.data.roles import TWO_CLASSES;"
        "load(DataSpec(sys.argv[1]), Collectives(), TWO_CLASSES);"
        "assert not {'sklearn', 'pandas', 'dpdm_mpi.data.readers.table', 'dpdm_mpi.data.readers.npz'}"
        " & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, write(CLEAN)], check=True, timeout=60)


def test_the_index_base_is_read_as_a_number():
    assert [DataSpec("a.svm", index_base=text).index_base for text in ("+1", "01", "0")] == [1, 1, 0]
