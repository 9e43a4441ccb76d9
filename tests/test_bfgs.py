import json

import numpy as np
import pytest
from serial_dpdm import bfgs
from support import ROOT

from dpdm_mpi.numerics.bfgs import DeferredInverse, DenseInverse, scaled_identity, updates_that_fit
from dpdm_mpi.results.migrations import upgrade
from dpdm_mpi.results.snapshot import read_snapshot, restore


@pytest.mark.parametrize("memory", [0, 1, 4])
def test_it_is_the_bfgs_matrix_of_its_last_pairs(memory):
    rng = np.random.default_rng(0)
    H, pairs = scaled_identity(6, 0.5, memory), []
    for _ in range(9):
        s = rng.standard_normal(6)
        pairs.append((s, s * rng.uniform(1, 5, 6)))
        H.update(*pairs[-1])
        expected = 0.5 * np.eye(6)
        for pair in pairs[-memory:]:
            expected = bfgs(expected, *pair)
        np.testing.assert_allclose([H.apply(unit) for unit in np.eye(6)], expected, atol=1e-13)


@pytest.mark.parametrize("memory", [0, 3])
@pytest.mark.parametrize("y", [[-1.0, 0], [0.0, 0], [1e-12, 1], [np.nan, 0], [np.inf, 0]])
def test_pairs_without_safe_curvature_are_skipped(memory, y):
    H = scaled_identity(2, memory=memory)
    H.update(np.array([1.0, 0]), np.array(y))
    assert H.apply(np.array([3.0, 4])).tolist() == [3, 4]


def test_the_dense_update_is_in_place():
    H = scaled_identity(3)
    storage = H.upper
    H.update(np.ones(3), np.arange(1.0, 4))
    assert H.upper is storage and storage[0, 1] != 0


WIDE = 420  # Large enough for deferred updates.


def pairs_at(p, count):
    rng = np.random.default_rng(0)
    return [(s, s * rng.uniform(1, 5, p)) for s in rng.standard_normal((count, p))]


@pytest.mark.parametrize(
    ("room", "first_fold"), [(np.inf, 80), (8 * WIDE**2 + 16 * WIDE * 50, 48), (8 * WIDE**2 - 1, None)]
)
def test_deferred_updates_give_the_same_matrix_and_allocate_it_late(room, first_fold):
    H, plain = scaled_identity(WIDE, 0.5, room=room), DenseInverse(0.5 * np.eye(WIDE, order="F"))
    q = np.linspace(-1, 2, WIDE)
    for count, pair in enumerate(pairs_at(WIDE, 120), 1):
        H.update(*pair)
        H.update(pair[0], -pair[1])  # Skipped.
        plain.update(*pair)
        np.testing.assert_allclose(H.apply(q), plain.apply(q), atol=1e-13)
        assert H.energy(q) == pytest.approx(q @ plain.apply(q), rel=1e-13)
        assert (H.upper is not None) == (first_fold is not None and count >= first_fold)


def test_the_updates_that_fit_fill_at_most_half_of_the_room():
    room = 1_000_000
    H = scaled_identity(WIDE, room=room)
    for pair in pairs_at(WIDE, int(updates_that_fit(WIDE, room))):
        H.update(*pair)
    held = sum(block.nbytes for block in H.blocks)
    assert H.upper is None and held <= room / 2 < held + H.blocks[0].nbytes
    assert updates_that_fit(WIDE, 8 * WIDE**2) == np.inf


@pytest.mark.parametrize("version", [1, 2])
def test_the_matrix_that_a_release_stored_becomes_the_base(version):
    folder = ROOT / f"tests/fixtures/v{version}"
    stored = []
    for path in folder.glob("**/checkpoints/*/rank-00000.npz"):
        with path.open("rb") as file:
            snapshot = read_snapshot(file)
        manifest = json.loads(path.with_name("manifest.json").read_text())
        if manifest["identity"]["method"] == "dpdm" and "upper" in snapshot["progress"]["state"]["H"]:
            upgrade(version, manifest, snapshot)
            stored.append(snapshot["progress"]["state"]["H"])
    assert stored
    for saved in stored:
        plain, H = DenseInverse(saved["upper"].copy("F")), restore(DeferredInverse(1.0, np.inf), saved)
        for pair in pairs_at(len(plain.upper), 20):
            np.testing.assert_allclose(H.apply(pair[0]), plain.apply(pair[0]), atol=1e-11)
            H.update(*pair)
            plain.update(*pair)
