import numpy as np
import pytest
from serial_dpdm import bfgs

from dpdm_mpi.numerics.bfgs import scaled_identity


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
