"""How a dpdm-edge node measures its Hessian and describes it to its neighbours."""

import numpy as np
import pytest
from problems import Quadratics
from scipy.linalg import eigvalsh

from dpdm_mpi.methods.edge.corrections import rank_one_corrections
from dpdm_mpi.methods.edge.dense import DenseMetric
from dpdm_mpi.methods.edge.edges import Edges
from dpdm_mpi.problems.custom import Custom


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_gradients_give_the_hessian_in_every_direction(scale):
    problem = Quadratics(1, p=12, cond=1e6, scale=scale)
    f, x = Custom(problem.gradient(0), 12), np.ones(12)
    metric = DenseMetric.start(12, np.zeros(0), 1e5 * scale)
    metric.refresh(1.0, 0, Edges(x[None], x[None], np.zeros((0, 12)), []))
    assert metric.remeasure(f, x, f.gradient(x), seed=0)
    np.testing.assert_allclose(eigvalsh(metric.H, problem.A[0], lower=False), 1, atol=1e-3)
    assert not metric.remeasure(f, x, f.gradient(x), seed=1)


@pytest.mark.parametrize("most", [3, 13])
def test_corrections_close_in_on_the_target(most):
    target = Quadratics(1, p=12, cond=1e4).A[0]
    metric = DenseMetric.start(12, np.zeros(0), 1.0)
    for _ in range(20 // most):
        for update in rank_one_corrections(metric.B[0], target, most):
            metric.apply(0, np.zeros(12), update, 0)
    ratios = eigvalsh(metric.B[0], target, lower=False)
    assert 1 / 1.6 < ratios.min() <= ratios.max() < 1.6
