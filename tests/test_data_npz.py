"""NumPy archives on one rank."""

import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.load import load, load_like
from dpdm_mpi.data.readers import npz
from dpdm_mpi.data.roles import NUMBERS, TWO_CLASSES
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError

pytestmark = pytest.mark.usefixtures("flag_spelling")

X = np.array([[1, 0, 2], [0, 0, 0], [3, 4, 0]])
Y = np.array([1, 0, 1])
CSR = {"data": [2, 1, 3, 4], "indices": [2, 0, 0, 1], "indptr": [0, 2, 2, 4], "shape": [3, 3], "y": Y}


def read(path, content, classify=True, save=np.savez, **options):
    save(path / "data.npz", **content)
    return load(
        DataSpec(str(path / "data.npz"), **options), Collectives(), TWO_CLASSES if classify else NUMBERS
    )


@pytest.mark.parametrize(
    "content",
    [
        {"X": X, "y": Y},
        {"arr_0": X.astype(">f4"), "arr_1": Y[:, None]},
        {"data": np.asfortranarray(X), "target": Y.astype(bool)},
        {"X": X, "y": ["spam", "ham", "spam"]},
        {"X": X, "y": [b"b", b"a", b"b"]},
        {**CSR, "format": b"csr"},
    ],
)
def test_layouts(tmp_path, monkeypatch, content):
    monkeypatch.setattr(npz, "_PIECE", 2)
    shard = read(tmp_path, content, save=np.savez_compressed)
    assert np.array_equal(sp.csr_array(shard.features).toarray(), X)
    assert shard.features.dtype == np.float64
    assert shard.targets.tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"X": X}, "for the labels .*the arrays are 'X'"),
        ({"X": X, "A": X, "y": Y}, "exactly one of .* for the features"),
        ({"X": X, "y": Y[:2]}, r"shape \(2,\), for 3 rows"),
        ({"X": Y, "y": Y}, r"shape \(3,\), not"),
        ({"X": X[:0], "y": Y[:0]}, "no data rows"),
        ({"X": X * 1j, "y": Y}, "complex128"),
        ({"X": X.astype(object), "y": Y}, "only pickle could load"),
        ({"X": np.where(X == 4, np.nan, X), "y": Y}, "row 3: a value is NaN"),
        ({"X": X, "y": [1, np.inf, 0]}, "row 2: the label 'inf'"),
        ({"X": X, "y": Y, "feature_names": ["a"]}, "for 3 columns"),
        ({**CSR, "format": b"csc"}, "stored as 'csc'"),
        ({**CSR, "data": [1, 1, 1, np.inf]}, "row 3: a value is NaN or infinite"),
        ({**CSR, "indices": [2, 0, 0, 3]}, "row 3: a column index is outside"),
        ({**CSR, "indices": [2, 2, 0, 1]}, "row 1: a column index occurs twice"),
        ({**CSR, "indptr": [0, 3, 2, 4]}, "do not make a CSR matrix"),
        ({**CSR, "indptr": [0, 2, 2, 3]}, "do not make a CSR matrix"),
    ],
)
def test_refusals(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("entry", "cause"), [("[Content_Types].xml", "not a readable workbook"), ("folder/", "holds no file")]
)
def test_other_zip_files_are_named(tmp_path, entry, cause):
    with zipfile.ZipFile(tmp_path / "book", "w") as archive:
        archive.writestr(entry, "")
    with pytest.raises(InputError, match=cause):
        load(DataSpec(str(tmp_path / "book")), Collectives(), TWO_CLASSES)


def test_a_damaged_byte_is_refused_or_harmless(tmp_path):
    read(tmp_path, {"X": X, "y": Y}, save=np.savez_compressed)
    whole, refused = (tmp_path / "data.npz").read_bytes(), 0
    for k in range(len(whole)):
        (tmp_path / "data.npz").write_bytes(whole[:k] + bytes([whole[k] ^ 0x55]) + whole[k + 1 :])
        try:
            shard = load(DataSpec(str(tmp_path / "data.npz")), Collectives(), TWO_CLASSES)
        except InputError:
            refused += 1
        else:
            assert np.array_equal(shard.features, X)
    assert refused > len(whole) / 2


def test_names_and_a_test_file(tmp_path):
    shard = read(tmp_path, {"X": X, "sick": Y, "feature_names": ["a", "b", "c"]}, label="sick")
    assert shard.schema.names == ("a", "b", "c")
    spec, test = DataSpec("data.npz", label="sick"), str(tmp_path / "test.npz")
    np.savez(test, X=X[1:2], sick=[0])
    assert load_like(test, spec, shard.schema, Collectives(), TWO_CLASSES).targets.tolist() == [-1]
    for content, cause in [({"X": X[:, :2]}, "2 columns"), ({"X": X, "feature_names": [*"cba"]}, "differ")]:
        np.savez(test, sick=Y, **content)
        with pytest.raises(InputError, match=cause):
            load_like(test, spec, shard.schema, Collectives(), TWO_CLASSES)


FINITE = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(arrays(np.float64, array_shapes(min_dims=2, max_dims=2), elements=FINITE), st.sampled_from("CFS"))
def test_round_trip(tmp_path_factory, matrix, order):
    parts = {name: getattr(sp.csr_array(matrix), name) for name in ("data", "indices", "indptr", "shape")}
    content = parts if order == "S" else {"X": matrix.copy(order)}
    shard = read(tmp_path_factory.getbasetemp(), {**content, "y": matrix[:, 0]}, classify=False)
    assert np.array_equal(shard.features.toarray() if order == "S" else shard.features, matrix)
    assert np.array_equal(shard.targets, matrix[:, 0])
