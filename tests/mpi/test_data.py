"""Shards against the whole file: the same rows, decisions and faults for any number of ranks."""

import bz2
import os
import pickle
import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.arrays import Arrays, share
from dpdm_mpi.data.expansion import host_copy
from dpdm_mpi.data.load import load, load_like
from dpdm_mpi.data.readers import npz, stream, table_rows
from dpdm_mpi.data.roles import NUMBERS, SEVERAL_CLASSES, TWO_CLASSES
from dpdm_mpi.data.schema import Caution
from dpdm_mpi.data.spec import PARTITIONS, DataSpec
from dpdm_mpi.errors import InputError

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("flag_spelling")]


@pytest.fixture
def write(tmp_path):
    """Each rank gets a copy of its own, as on hosts that share no disk."""

    def write(text, name="data"):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    return write


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(stream, "BLOCK", 200)
    monkeypatch.setattr(table_rows, "_BATCH_CELLS", 1)
    monkeypatch.setattr(npz, "_PIECE", 7)


def dense(shard):
    return shard.features.toarray() if sp.issparse(shard.features) else shard.features


def own_rows(partition, targets, world):
    order = np.argsort(targets, kind="stable") if partition == "by-label" else np.arange(len(targets))
    if partition == "round-robin":
        return order[world.rank :: world.size]
    return np.array_split(order, world.size)[world.rank]


def parquet(path, group=5, **columns):
    arrow = pytest.importorskip("pyarrow")
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table(columns), path, row_group_size=group)
    return str(path)


def saved(layout, X, y, write):
    if layout == "libsvm":
        pairs = [" ".join(f"{k + 1}:{row[k]}" for k in np.flatnonzero(row)) for row in X]
        return write("".join(f"{label} {row}\n\n" for label, row in zip(y, pairs, strict=True))), None
    if layout == "csv":
        return write("a,b,c,y\n" + "\n".join(",".join(map(str, row)) for row in np.c_[X, y])), "y"
    if layout == "parquet":
        return parquet(write("", "data.parquet"), **dict(zip("abcy", np.c_[X, y].T, strict=True))), "y"
    parts = {name: getattr(sp.csr_array(X), name) for name in ("data", "indices", "indptr", "shape")}
    path = write("", "data.npz")
    np.savez(path, y=y, **(parts if layout == "csr" else {"X": X.copy(layout)}))
    return path, None


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize(
    ("layout", "count", "classify"),
    [
        ("libsvm", 47, True),
        ("libsvm", 2, True),
        ("csv", 47, False),
        ("csv", 2, True),
        ("parquet", 47, False),
        ("parquet", 2, True),
        ("C", 2, True),
        ("F", 23, True),
        ("csr", 23, True),
    ],
)
def test_partitions(world, write, small_batches, partition, layout, count, classify):
    rng = np.random.default_rng(count)
    X = rng.normal(size=(count, 3)) * (rng.random((count, 3)) < 0.6)
    X[:, 2] = np.arange(count) == 1  # One rank alone sees the last column.
    y = np.r_[2, 1, rng.integers(1, 3, count - 2)]
    if not classify:
        y = rng.choice([-1e300, -2.5, -0.0, 0.0, 1.0, np.nextafter(1, 2), 7e9], count)
    path, label = saved(layout, X, y, write)
    shard = load(DataSpec(path, partition, label), world, TWO_CLASSES if classify else NUMBERS)
    own = own_rows(partition, y, world)
    assert np.array_equal(dense(shard), X[own])
    assert np.array_equal(shard.targets, (2 * y - 3 if classify else y)[own])
    assert shard.total_rows == count
    assert np.array_equal(shard.row_numbers, own)


def test_index_zero_on_one_rank_sets_the_base_for_all(world, write):
    shard = load(DataSpec(write("1 1:5\n" * 11 + "2 0:5\n")), world, TWO_CLASSES)
    assert np.array_equal(dense(shard), np.array([[0, 5]] * 11 + [[5, 0]])[world.rank :: world.size])


@pytest.mark.parametrize("missing", ["drop", "fill"])
def test_categories_and_fill_values_are_those_of_one_rank(world, write, small_batches, missing):
    values = np.random.default_rng(0).normal(size=40) * 10.0 ** np.arange(-20, 20)
    lines = [f"{v if k % 7 else ''},{'abb'[k % 3] if k % 9 else ''},1,{k % 2}" for k, v in enumerate(values)]
    spec = DataSpec(write("\n".join(["u,v,w,y", *lines, "1,rare,1,0"])), label="y", missing=missing)
    shard, whole = load(spec, world, TWO_CLASSES), load(spec, Collectives(), TWO_CLASSES)
    assert (shard.schema, shard.notes, shard.total_rows) == (whole.schema, whole.notes, whole.total_rows)
    assert np.array_equal(dense(shard), dense(whole)[world.rank :: world.size])

    test = load_like(
        write("y,w,v,u\n1,1,rare,2\n1,1,new,3\n", "test"), spec, shard.schema, world, TWO_CLASSES
    )
    assert dense(test).tolist() == [[2, 0, 0, 1, 1], [3, 0, 0, 0, 1]][world.rank :: world.size]
    assert "'new'" in test.notes[-1]


def test_a_libsvm_file_for_each_rank(world, write):
    write(f"{world.rank} {world.rank + 1}:3\n" * (world.rank + 1), f"part{world.rank}")
    shard = load(DataSpec(write("", "part") + "{rank}", positive="0"), world, TWO_CLASSES)
    assert np.array_equal(dense(shard), 3 * np.eye(world.size)[[world.rank] * (world.rank + 1)])
    assert set(shard.targets) == {-1 if world.rank else 1}
    assert shard.total_rows == sum(range(world.size + 1))
    assert shard.row_numbers.tolist() == [sum(range(world.rank + 1)) + k for k in range(world.rank + 1)]


@pytest.mark.mpi(min_size=2)
def test_files_that_count_from_0_and_from_1(world, write):
    write("1 1:1 2:3\n" if world.rank == 1 else "0 0:1 1:3\n", f"part{world.rank}")
    path = write("", "part") + "{rank}"
    with pytest.raises(
        InputError, match=r"part1: .* from 1 to 2, but those of .* from 0 to 1.*--index-base 0"
    ):
        load(DataSpec(path), world, TWO_CLASSES)
    assert load(DataSpec(path, index_base=0), world, TWO_CLASSES).schema.width == 3
    write("1 1:3\n" if world.rank == 1 else "0 0:1 1:3\n", f"part{world.rank}")
    assert any("part1 has no index 0" in note for note in load(DataSpec(path), world, TWO_CLASSES).notes)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    "other", ["k;w;y\n1.0;male;0\n2,50;female;1\n", "k,w,y\n01,male,0\n2.5e0,female,1\n"]
)
def test_sites_that_spell_codes_differently(world, write, other):
    write(other if world.rank == 1 else "k,w,y\n1,M,0\n2.5,F,1\n", f"part{world.rank}")
    shard = load(DataSpec(write("", "part") + "{rank}", label="y", categorical=("k",)), world, TWO_CLASSES)
    assert (shard.schema.names[:3], dense(shard)[:, :2].tolist()) == (
        ("k=1", "k=2.5", "w=F"),
        [[1, 0], [0, 1]],
    )
    assert any("in 'w', no other file has any category of" in note for note in shard.notes)


@pytest.mark.mpi(min_size=2)
def test_sites_that_name_their_classes_differently(world, write):
    def site(usual, odd, several):
        labels = odd if world.rank == 1 else usual
        write("a,y\n" + "".join(f"1,{label}\n" for label in labels), f"part{world.rank}")
        return load(
            DataSpec(write("", "part") + "{rank}", label="y"),
            world,
            SEVERAL_CLASSES if several else TWO_CLASSES,
        )

    with pytest.raises(InputError, match=r"letter case: .*part0 has \('a', 'b', 'c'\), .*part1 has \('A'"):
        site("abc", "ABC", True)
    with pytest.raises(InputError, match=r"not the same two: .*part1 has \('1', '2'\)") as refusal:
        site("01", "12", False)
    assert "add:" not in str(refusal.value)
    assert any("the files hold different classes" in note for note in site("012", "123", True).notes)
    assert not any("different classes" in note for note in site("012", "210", True).notes)


@pytest.mark.mpi(min_size=2)
def test_a_line_to_skip_is_named_with_its_site(world, write):
    write("a,y\n1,0\n" + ("x,1\n" if world.rank == 1 else "2,1\n") + "3,1\n", f"part{world.rank}")
    path = write("", "part") + "{rank}"
    fault, _ = counted_load(world, DataSpec(path, label="y"))
    shard = load(
        DataSpec(path, label="y", skip_lines=(fault.split("add: --skip-lines ")[1],)), world, TWO_CLASSES
    )
    assert shard.total_rows == 3 * world.size - 1


def test_tables_of_the_ranks_are_matched_by_column_name(world, write):
    write(["a,b,y\n1.5,x,7\n", "y;b;a\n7;z;1,5\n", "b,a,y\n"][world.rank % 3], f"part{world.rank}")
    shard = load(DataSpec(write("", "part") + "{rank}", label="y"), world, NUMBERS)
    assert shard.schema.names == ("a", "b=x", "b=z")[: 1 + min(world.size, 2)]
    expected = [[[1.5, 1, 0]], [[1.5, 0, 1]], []][world.rank % 3]
    assert dense(shard).tolist() == [row[: shard.schema.width] for row in expected]
    assert any("no data rows" in note for note in shard.notes) == (world.size > 2)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("1 1:1\n" * 5 + "1 1:nan\n" + "1 x\n" * 9, {}, "line 6: .*not finite"),
        ("1 1:1\n" * 5 + "nan\n" * 9, {"partition": "by-label"}, "line 6: .*not finite"),
        ("1 1:1\n2 1:1\n" * 3 + "3 1:1\n", {}, "3 classes .*line 7"),
        ("a,y\n" + "1,0\n" * 9 + "x,1\n" * 4, {"label": "y"}, "line 11: .*holds numbers"),
        ("a,y\n1,0\n" + ",1\n" * 12, {"label": "y", "partition": "contiguous"}, "line 3: .*12 empty cells"),
    ],
    ids=["value", "label", "classes", "cell", "empty"],
)
def test_every_rank_reports_the_earliest_fault(world, write, text, options, cause):
    with pytest.raises(InputError, match=cause):
        load(DataSpec(write(text), **options), world, TWO_CLASSES)


@pytest.mark.parametrize(
    ("odd", "name", "cause"),
    [
        (None, "part{rank}", "no such file"),
        ("b,y\n1,0\n", "part{rank}", "the columns differ .*'a', 'b'"),
        ("a,y\n2,0\n", "same", "see different content"),
    ],
)
def test_a_last_rank_with_another_file_stops_all(world, write, tmp_path, odd, name, cause):
    if world.size == 1:
        pytest.skip("needs a second rank")
    if text := odd if world.rank == world.size - 1 else "a,y\n1,0\n":
        write(text, name.format(rank=world.rank))
    with pytest.raises(InputError, match=cause):
        load(DataSpec(str(tmp_path / name), label="y"), world, NUMBERS)


def test_memory_follows_the_share_and_not_the_file(world, write, monkeypatch):
    monkeypatch.setattr(stream, "BLOCK", 1 << 13)
    row = " ".join(f"{k}:1" for k in range(1, 200))
    spec = DataSpec(write(f"1 {row}\n2 {row}\n" * 600), "by-label")
    tracemalloc.start()
    try:
        features = load(spec, world, TWO_CLASSES).features
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2.3 * (features.data.nbytes + features.indices.nbytes) + 300_000


@pytest.mark.mpi(min_size=2)
@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc")
def test_a_host_expands_a_compressed_file_once(world, shared_path):
    text, path = "".join(f"{k % 2} 1:{k + 1}\n" for k in range(50)).encode(), shared_path / "rows.bz2"
    if world.rank == 0:
        path.write_bytes(bz2.compress(text))
        path.with_stem("cut").write_bytes(bz2.compress(text)[:-9])
    world.flush()
    with host_copy(str(path), world) as copy, open(copy, "rb") as file:
        assert set(world.allgather((copy, file.read()))) == {(copy, text)}
    shard = load(DataSpec(str(path)), world, TWO_CLASSES)
    assert dense(shard)[:, 0].tolist() == list(range(1, 51))[world.rank :: world.size]
    with pytest.raises(InputError, match=r"cut\.bz2: the compressed data is damaged"):
        load(DataSpec(str(path.with_stem("cut"))), world, TWO_CLASSES)


def counted_load(world, spec, classify=True):
    """The shard or the fault, and the calls made for it."""
    world.along_edges, before = True, world.calls
    try:
        result = load(spec, world, TWO_CLASSES if classify else NUMBERS)
    except InputError as error:
        result = str(error)
    calls = world.calls - before
    assert set(world.allgather(calls)) == {calls}
    return result, calls


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("dealt", [*PARTITIONS, "{rank}"])
@pytest.mark.parametrize(("layout", "calls"), [("libsvm", 1), ("C", 1), ("csv", 2), ("parquet", 2)])
def test_calls_are_few_and_small(world, write, small_batches, monkeypatch, layout, calls, dealt):
    sizes, gather = [], world.allgather
    monkeypatch.setattr(world, "allgather", lambda own: sizes.append(len(pickle.dumps(own))) or gather(own))
    rng = np.random.default_rng(0)
    path, label = saved(layout, rng.normal(size=(2000, 3)), rng.normal(size=2000), write)
    if dealt == "{rank}":
        os.rename(path, path + str(world.rank))
    spec = DataSpec(path + dealt, label=label) if dealt == "{rank}" else DataSpec(path, dealt, label)
    shard, made = counted_load(world, spec, classify=False)
    assert shard.total_rows == 2000 * (world.size if dealt == "{rank}" else 1)
    assert made == calls + (dealt == "contiguous" and layout != "C")
    assert max(sizes) < 2000


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(("odd", "cause"), [("a,y\n1,0\n", "name the target"), ("1 1:x\n", "not a number")])
def test_one_odd_file_costs_no_further_call(world, write, odd, cause):
    write(odd if world.rank == 1 else "1 1:1\n", f"part{world.rank}")
    fault, calls = counted_load(world, DataSpec(write("", "part") + "{rank}"))
    assert re.search(cause, fault)
    assert calls == 1


@pytest.mark.mpi(min_size=2)
def test_files_of_two_formats_are_refused_in_one_call(world, write):
    path, _ = saved("csv" if world.rank else "C", np.eye(3), np.arange(3), write)
    os.rename(path, write("", "part") + str(world.rank))
    fault, calls = counted_load(world, DataSpec(write("", "part") + "{rank}", label="y"), classify=False)
    assert re.search("part1: a csv file, but .*part0 is npz", fault)
    assert calls == 1


def test_by_label_with_targets_that_are_close_or_equal(world, write):
    rng = np.random.default_rng(1)
    y = rng.permutation(np.r_[rng.normal(size=300), 1 + np.arange(300) * 2e-16, np.ones(100)])
    path, _ = saved("libsvm", np.arange(1.0, 701)[:, None], y, write)
    shard = load(DataSpec(path, "by-label"), world, NUMBERS)
    assert np.array_equal(dense(shard)[:, 0] - 1, own_rows("by-label", y, world))


def lines(form, count=150):
    """Rows that grow longer, so that equal shares of the bytes are far from equal shares of the rows."""
    return [form.format(k=k + 1, y=k % 2, long="0" * (k * k // 200), word="abc"[k % 3]) for k in range(count)]


def among(rows, *others):
    return "".join(row + others[k % len(others)] * (k % 4 == 0) for k, row in enumerate(rows))


SVM, CSV = lines("{y} {k}:1.{long}\n"), lines("{k}.{long},{word},{y}\n")
HEAD = "x,w,y\n"
SPANNED = {
    "longer rows last": ("".join(SVM), {}),
    "longer rows first": ("".join(SVM[::-1])[:-1], {}),
    "comments": (among(SVM, "# 1 1:1\n", "\n \n") + "\n" * 3000, {}),
    "cr": ("".join(SVM).replace("\n", "\r"), {}),
    "crlf": ("".join(SVM).replace("\n", "\r\n") + "\x1a", {}),
    "numbers": ("x,z,y\n" + "".join(lines("{k}.{long},-{k},{y}\n")[::-1]), {"label": "y"}),
    "no header": ("".join(lines("{k}.{long},7,{y}\n")), {"label": "3"}),
    "not rows": ("Title\n\n" + HEAD + among(CSV, HEAD, ",,\n", "# note\n"), {"label": "y"}),
    "long title": (f"{'Title' * 20}\n" * 60 + HEAD + "".join(CSV), {"label": "y"}),
    "dropped": (HEAD + among(CSV, ",a,1\n", "1,NA,0\n"), {"label": "y", "missing": "drop"}),
    "filled": (HEAD + among(CSV, ",a,1\n", "1,b,\n"), {"label": "y", "missing": "fill"}),
    "quoted breaks": (HEAD + among(CSV, '1,"w' + "\n2,b,1" * 30 + ',",0\n'), {"label": "y"}),
    "one line in cp1252": (HEAD + "".join(CSV) + "1,\udce9,1\n", {"label": "y"}),
    "late total": (HEAD + "".join(CSV) + "11325,a,75\n", {"label": "y"}),
    "late causes": (HEAD + "".join(CSV) + "x,a,1\n1,2\n,b,0\ny,7,1\n", {"label": "y"}),
    "late value": ("".join(SVM) + "1 1:x\n", {}),
    "late class": ("".join(SVM) + "3 1:1\n", {}),
    "late index": ("".join(SVM), {"width": 149}),
    "late cell": (HEAD + "".join(CSV) + "x,a,1\n", {"label": "y"}),
    "empty cells": (HEAD + "".join(CSV[:99]) + among(CSV, ",a,1\n"), {"label": "y"}),
}


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("kind", SPANNED)
def test_the_ranks_read_what_one_rank_reads(world, shared_path, small_batches, kind, partition):
    text, options = SPANNED[kind]
    if world.rank == 0:
        (shared_path / "data").write_bytes(text.encode(errors="surrogateescape"))
    world.flush()
    shard, calls = counted_load(world, DataSpec(str(shared_path / "data"), partition, **options))
    whole, _ = counted_load(Collectives(), DataSpec(str(shared_path / "data"), **options))
    assert calls <= 2 + ("label" in options)
    if kind.startswith(("late", "empty")):
        assert re.search(r"line 1\d\d", whole)
        assert shard == whole
        return
    own = own_rows(partition, whole.targets, world)
    assert (shard.schema, shard.notes, shard.total_rows) == (whole.schema, whole.notes, whole.total_rows)
    assert np.array_equal(dense(shard), dense(whole)[own])
    assert np.array_equal(shard.targets, whole.targets[own])
    if sp.issparse(shard.features):
        assert shard.features.indices.dtype == shard.features.indptr.dtype == np.int32


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("change", [("0 1:1.", "0 1:2."), ("0 1:1.", "0 1:1.0000000"), ("\n", "\n\n\n")])
def test_spans_of_different_files_are_refused(world, write, small_batches, change):
    text = "".join(SVM)
    path = write(text.replace(*change) if world.rank == world.size - 1 else text)
    with pytest.raises(InputError, match="see different content"):
        load(DataSpec(path, "contiguous"), world, TWO_CLASSES)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("partition", PARTITIONS)
def test_different_parquet_files_are_refused(world, tmp_path, partition):
    path = parquet(tmp_path / "data", x=[0, 9, 1 + (world.rank == 1)], y=[0, 1, 1])
    with pytest.raises(InputError, match="see different content"):
        load(DataSpec(path, partition, "y"), world, TWO_CLASSES)


@pytest.mark.parametrize("missing", ["drop", "fill"])
@pytest.mark.parametrize("partition", PARTITIONS)
def test_parquet_with_empty_cells(world, tmp_path, partition, missing):
    x, w = [None if k < 20 and k % 2 else k for k in range(60)], ["a", "b", None, "NA"] * 15
    spec = DataSpec(parquet(tmp_path / "data", x=x, w=w, y=[0, 1, 1] * 20), partition, "y", missing=missing)
    shard = load(spec, world, TWO_CLASSES)
    whole = load(DataSpec(spec.path, label="y", missing=missing), Collectives(), TWO_CLASSES)
    assert (shard.schema, shard.notes) == (whole.schema, whole.notes)
    assert np.array_equal(dense(shard), dense(whole)[own_rows(partition, whole.targets, world)])


@pytest.mark.mpi(min_size=2)
@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="needs /proc")
@pytest.mark.parametrize("layout", ["libsvm", "csv", "parquet", "folder"])
def test_a_rank_reads_about_its_own_part(world, shared_path, monkeypatch, layout):
    def read_so_far():
        with open("/proc/self/io") as file:
            return int(file.readline().split()[1])

    def write(text, name="data"):
        (shared_path / name).write_text(text)
        return str(shared_path / name)

    monkeypatch.setattr(stream, "BLOCK", 1 << 12)
    monkeypatch.setattr(table_rows, "_BATCH_CELLS", 1 << 8)
    X, y, found = np.random.default_rng(0).normal(size=(30_000, 3)), np.arange(30_000) % 2, None
    if world.rank == 0 and layout == "parquet":
        found = parquet(shared_path / "data", 1000, a=X[:, 0], b=X[:, 1], c=X[:, 2], y=y), "y"
    elif world.rank == 0 and layout == "folder":
        for k, own in enumerate(np.split(np.arange(30_000), 30)):
            parquet(shared_path / f"part-{k}", 1000, a=X[own, 0], b=X[own, 1], c=X[own, 2], y=y[own])
        found = str(shared_path), "y"
    elif world.rank == 0:
        found = saved(layout, X, y, write)
    path, label = world.bcast(found)
    spec = DataSpec(path, label=label) if layout == "folder" else DataSpec(path, "contiguous", label)
    load(spec, world, TWO_CLASSES)  # Imports read files too.
    before = read_so_far()
    shard = load(spec, world, TWO_CLASSES)
    size = sum(file.stat().st_size for file in shared_path.iterdir())
    assert read_so_far() - before < 1.3 * size / world.size + 100_000
    assert np.array_equal(shard.row_numbers, own_rows("contiguous", y, world))


@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_folder_is_shared_out_as_one_table(world, shared_path, partition):
    if world.rank == 0:
        for town, x in {"a": [1, None, 3], "b": [4], "c": [None, 6, 7, 8, 9]}.items():
            (shared_path / f"town={town}").mkdir()
            parquet(shared_path / f"town={town}/0.parquet", 2, x=x, y=[k % 2 for k in range(len(x))])
    world.flush()
    spec = DataSpec(str(shared_path), partition, "y", missing="drop")
    shard, whole = (
        load(spec, world, NUMBERS),
        load(DataSpec(spec.path, label="y", missing="drop"), Collectives(), NUMBERS),
    )
    assert shard.schema == whole.schema and dense(whole)[:, 0].tolist() == [1, 3, 4, 6, 7, 8, 9]
    own = own_rows(partition if partition == "by-label" else "contiguous", whole.targets, world)
    assert np.array_equal(shard.row_numbers, own) and np.array_equal(dense(shard), dense(whole)[own])


def cautions(shard):
    return [note for note in shard.notes if isinstance(note, Caution)]


def test_site_files_that_have_no_rank_are_named(world, write):
    path = write("", "site") + "{rank}.csv"
    for name in (f"site{world.rank}.csv", "site0.csv.bak", "site_all.csv"):
        write("a,y\n1,0\n", name)
    assert not cautions(load(DataSpec(path, label="y"), world, NUMBERS))
    if world.rank == world.size - 1:  # Only this host has them.
        write("", f"site{world.size}.csv")
        write("", "site0001.csv")
    (caution,) = cautions(load(DataSpec(path, label="y"), world, NUMBERS))
    assert f"site{world.size}.csv" in caution and "site0001.csv" in caution


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("layout", ["csv", "parquet", "libsvm", "C", "arrays"])
def test_a_site_in_other_units_is_named(world, write, layout):
    def site(X, y):
        if layout == "arrays":
            return cautions(share(lambda: Arrays(X, y), NUMBERS, world))
        path, label = saved(layout, X, y, write)
        os.rename(path, path + str(world.rank))
        return cautions(load(DataSpec(path + "{rank}", label=label), world, NUMBERS))

    rng = np.random.default_rng(world.rank)
    X, y = rng.normal([0, 70, 5], [1, 10, 1], (30, 3)), rng.normal(size=30)
    assert not site(X + 100 * world.rank, y)
    factor = 1e-3 if world.rank == 1 else 1
    (caution,) = site(X * [1, factor, 1], y)
    assert re.match(
        r"in [^,]*1, the values of column ('b'|2) are about \d{3,4} times smaller[^;]*; are", caution
    )
    assert "the labels" in site(X, y * factor)[0]


@pytest.mark.mpi(min_size=2)
def test_sites_that_store_a_column_as_different_types_are_refused(world, tmp_path):
    parquet(tmp_path / f"part{world.rank}", k=["1", "2"] if world.rank else [1, 2], y=[0, 1])
    path = str(tmp_path / "part{rank}")
    with pytest.raises(InputError, match=r"part1: column 'k' holds text here, and numbers in .*part0"):
        load(DataSpec(path, label="y"), world, NUMBERS)
    assert load(DataSpec(path, label="y", categorical=("k",)), world, NUMBERS).schema.names == ("k=1", "k=2")


@pytest.mark.mpi(min_size=2)
def test_a_type_that_one_site_alone_has_changed_stops_all(world, tmp_path):
    parquet(tmp_path / f"part{world.rank}", k=["1970-01-02"] * 2 if world.rank else [1, 2], y=[0, 1])
    path = str(tmp_path / "part{rank}")
    with pytest.raises(InputError, match="holds text here, and numbers in"):
        load(DataSpec(path, label="y", dates=("k",)), world, NUMBERS)
    spec = DataSpec(parquet(tmp_path / "train", k=[1, 2], y=[0, 1]), label="y")
    with pytest.raises(InputError, match="part1: column 'k' holds text here, but numbers"):
        load_like(path, spec, load(spec, world, NUMBERS).schema, world, NUMBERS)
