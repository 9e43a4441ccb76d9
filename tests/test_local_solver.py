"""The local minimisation of ADMM and SONATA."""

import numpy as np
import pytest
import scipy.sparse as sp

from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.errors import InputError
from dpdm_mpi.methods.baselines.admm import ADMM
from dpdm_mpi.methods.baselines.local_solver import LocalSolver
from dpdm_mpi.numerics.dense_limits import LOCAL_HESSIAN
from dpdm_mpi.problems.custom import Custom
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.problems.regression import linear_model


def logistic(p):
    rows = 5 * sp.random(80, p, density=0.1, format="csr", random_state=0)
    return linear_model(FAMILIES["logistic"], Design(sp.csr_array(rows)), np.resize([1.0, -1.0], 80))


@pytest.mark.parametrize("p", [20, LOCAL_HESSIAN + 1])
@pytest.mark.parametrize("gradient_only", [False, True])
def test_it_reaches_the_minimiser_from_far_away(p, gradient_only):
    f, solver, rng = logistic(p), LocalSolver(), np.random.default_rng(0)
    f, best, start = Custom(f.gradient, p) if gradient_only else f, rng.standard_normal(p), np.full(p, 30.0)
    y, g = solver.argmin(f, 0.1, f.gradient(best) + 0.1 * best, start, f.gradient(start), 1e-15)
    assert y == pytest.approx(best, abs=1e-10) and np.array_equal(g, f.gradient(y))
    assert (solver.matrix is None) == (p > LOCAL_HESSIAN)


def test_close_to_the_last_minimiser_it_takes_one_gradient_and_no_hessian():
    f, solver, y = logistic(20), LocalSolver(), np.zeros(20)
    y, g = solver.argmin(f, 1.0, f.gradient(y) + 1e-5, y, f.gradient(y), 1e-3)
    gradients, hessians = ACTIVITY.gradients, ACTIVITY.hessians
    solver.argmin(f, 1.0, g + y + 1e-5, y, g, 1e-3)
    assert (ACTIVITY.gradients - gradients, ACTIVITY.hessians - hessians) == (1, 0)


@pytest.mark.parametrize("grad", [lambda x: np.full(2, x.sum() - 1), lambda x: x**3 - x])
def test_a_singular_or_indefinite_hessian_still_leads_to_a_minimiser(grad):
    start = np.array([0.1, -0.2])
    y, g = LocalSolver().argmin(Custom(grad, 2), 0.0, np.zeros(2), start, grad(start), 1e-12)
    assert np.abs(g).max() < 1e-11 and 0.5 < np.abs(y).max() < 2


@pytest.mark.parametrize("setting", ["local_tol", "relaxation"])
def test_a_share_of_one_is_refused(setting):
    with pytest.raises(InputError, match=f"{setting} must be below 1, not 1.0"):
        ADMM(**{setting: 1.0})
