"""Parquet files on one rank."""

import sys
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.load import load, load_like
from dpdm_mpi.data.roles import NUMBERS, TWO_CLASSES
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError

pytestmark = pytest.mark.usefixtures("flag_spelling")


@pytest.fixture
def write(tmp_path):
    def write(name="data", **columns):
        pq.write_table(pa.table(columns), tmp_path / name, row_group_size=2)
        return str(tmp_path / name)

    return write


def read(path, classify=True, **options):
    return load(
        DataSpec(str(path), **{"label": "y"} | options), Collectives(), TWO_CLASSES if classify else NUMBERS
    )


def rows(shard):
    return sp.csr_array(shard.features).toarray().tolist()


@pytest.mark.parametrize(
    "options",
    [
        {"missing": "fill"},
        {"missing": "drop", "categorical": ("k",)},
        {"columns": ("k",), "label": "-1", "positive": "no"},
    ],
)
def test_reads_like_the_same_table_as_csv(write, tmp_path, options):
    (tmp_path / "t.csv").write_text("x,k,w,y\n1.5,3,b,no\n,10,a,yes\n2,3,,yes\n4,10,b,yes\n")
    words = pa.array(["b", "a", None, "b"]).dictionary_encode()
    path = write(x=[1.5, np.nan, 2, 4], k=[3, 10, 3, 10], w=words, y=["no", "yes", "yes", "yes"])
    ours, text = read(path, **options), read(tmp_path / "t.csv", **options)
    assert (rows(ours), ours.targets.tolist()) == (rows(text), text.targets.tolist())
    assert (ours.schema.columns, ours.schema.labels) == (text.schema.columns, text.schema.labels)


@pytest.mark.parametrize(
    ("cell", "kind", "value"),
    [
        (date(1970, 1, 3), pa.date32(), 172800),
        (datetime(1970, 1, 2, 0, 0, 1, 500000), pa.timestamp("ns"), 86401.5),
        (datetime(1970, 1, 1, 2, tzinfo=timezone(timedelta(hours=1))), pa.timestamp("s", "+01:00"), 3600),
        (time(1, 1), pa.time32("s"), 3660),
        (timedelta(minutes=2), pa.duration("us"), 120),
        (Decimal("0.30"), pa.decimal128(5, 2), 0.3),
        (True, pa.bool_(), 1),
        (2**63, pa.uint64(), 2.0**63),
        (0.5, pa.float32(), 0.5),
    ],
)
def test_types_become_numbers(write, cell, kind, value):
    column = pa.array([cell, None], kind)
    shard = read(write(x=column, y=column), classify=False, missing="drop")
    assert (rows(shard), shard.targets.tolist()) == ([[value]], [value])
    assert any("as seconds" in note for note in shard.notes) == pa.types.is_temporal(kind)


def test_a_test_file_and_the_index_of_pandas(write):
    spec = DataSpec(write(x=[1, 2], w=["NA", "b"], y=[True, False], __index_level_0__=[7, 9]), label="y")
    shard = load(spec, Collectives(), TWO_CLASSES)
    assert (shard.schema.names, shard.targets.tolist()) == (("x", "w=NA", "w=b"), [1, -1])
    test = load_like(
        write("test", y=[False], w=["b"], x=[0.5]), spec, shard.schema, Collectives(), TWO_CLASSES
    )
    assert (rows(test), test.targets.tolist()) == ([[0.5, 0, 1]], [-1])
    with pytest.raises(InputError, match="'x' holds text here"):
        load_like(write("test", y=[False], w=["b"], x=["a"]), spec, shard.schema, Collectives(), TWO_CLASSES)


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        ([1, 2, None], {}, "row 3: column 'x' is empty"),
        ([1, 2, np.inf], {}, "row 3: in column 'x', .*not finite"),
        ([[1], [2], [3]], {}, "column 'x' is of the type list"),
        ([1, 2, 3], {"label": "z"}, "data: no column 'z'"),
        ([1, 2, 3], {"separator": ";"}, "--separator does not apply to a parquet file"),
    ],
)
def test_refusals(write, x, options, cause):
    with pytest.raises(InputError, match=cause):
        read(write(x=x, y=[0, 1, 1]), **options)


def test_empty_columns_dates_as_text_and_skipped_rows(write):
    days, blank = ["1970-01-02", "1970-01-03", "never"], pa.array([None] * 3, pa.float64())
    path = write(day=days, blank=blank, none=[None] * 3, y=[0, 1, 1])
    shard = read(path, dates=("day",), skip_lines=("3",))
    assert (shard.schema.names, rows(shard)) == (("day",), [[86400], [172800]])


def test_damage_is_refused(write, tmp_path):
    write(x=[1, 2, 3], y=[0, 1, 1])
    whole = (tmp_path / "data").read_bytes()
    for damaged in (whole[:-20], whole[:-40] + whole[-8:], whole[:4] + bytes(40) + whole[44:]):
        (tmp_path / "data").write_bytes(damaged)
        with pytest.raises(InputError, match="Parquet"):
            read(tmp_path / "data")


def test_without_pyarrow(write, monkeypatch):
    path = write(x=[1, 2], y=[0, 1])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"needs pyarrow .*dpdm-mpi\[parquet\]"):
        read(path)


@pytest.mark.parametrize("first", [False, True])
def test_a_row_of_totals_is_refused(write, first):
    data = np.random.default_rng(0).normal(5, 1, (60, 2))
    table = np.vstack([data, data.sum(axis=0)])[:: -1 if first else 1]
    path, row = write(x=table[:, 0], y=table[:, 1]), 1 if first else 61
    with pytest.raises(InputError, match=rf"(?s)row {row}: .* sums up others.*add: --skip-lines {row}$"):
        read(path, False)
    assert read(path, False, skip_lines=(str(row),)).total_rows == 60
    assert read(path, False, keep_totals=True).total_rows == 61
