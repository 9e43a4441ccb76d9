"""Resuming and reporting runs of a user's own functions, which only their values can tell apart."""

import json
import math

import numpy as np
import pytest

from dpdm_mpi import InputError, compare, load, solve
from dpdm_mpi.reporting.grouping import groups_of
from dpdm_mpi.results.records import find_records

pytestmark = pytest.mark.mpi
ZERO = np.zeros(3)
STOPPED = {"max_iter": 2, "checkpoint_every": 2, "method": "dpdm-edge"}


@pytest.fixture
def run(shared_path):
    return lambda grad, x0=ZERO, **options: solve(grad, x0, out=shared_path / "run", resume=True, **options)


@pytest.fixture
def gradient(comm):
    """Makes the gradient of a robust regression. Every penalty's gradient is 0 at x = 0."""
    rng = np.random.default_rng(comm.rank)
    A = rng.standard_normal((40, 3))
    b = A @ [3.0, -2.0, 1.0] + rng.standard_normal(40)

    def make(l2=1.0, beyond_one=0.0, rows=slice(None), dtype=float, units=1.0):
        M, y = (A * units)[rows].astype(dtype), b[rows].astype(dtype)

        def grad(x):
            residuals = M @ x.astype(dtype) - y
            penalty = l2 * x + beyond_one * np.maximum(x - 1, 0) ** 3
            return M.T @ (residuals + np.tanh(residuals)) + penalty

        return grad

    return make


def as_released(comm, folder):
    """Releases stored no probes."""
    if comm.rank == 0:
        for path in [*folder.rglob("manifest.json"), *folder.rglob("summary.json")]:
            content = json.loads(path.read_text())
            del content["probes"]
            path.write_text(json.dumps(content))
    comm.Barrier()


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("first", [{}, STOPPED], ids=["finished", "stopped"])
def test_another_penalty_is_refused_and_the_same_is_not(comm, shared_path, run, gradient, first, released):
    run(gradient(), **first)
    if released:
        as_released(comm, shared_path)
    later = first | {"max_iter": 500}
    for changed in (gradient(l2=1.001), gradient(beyond_one=1.0)):
        with pytest.raises(InputError, match="cannot resume"):
            run(changed, **later)
    resumed = run(gradient(), **later)
    assert resumed.success and resumed.summary["resumed_from"] == first.get("max_iter")


@pytest.mark.parametrize("method", ["dpdm", "gdpdm", "gdpdm+", "dpdm-edge", "admm", "sonata"])
def test_a_released_state_shows_its_gradient(comm, shared_path, run, gradient, method):
    units = np.array([1e3, 1, 1e-2]) if method == "dpdm-edge" else 1.0
    options = STOPPED | {"method": method}
    run(gradient(units=units), **options)
    as_released(comm, shared_path)
    for max_iter in (2, 3):
        with pytest.raises(InputError, match="gradient function"):
            run(gradient(l2=2.0, units=units), **options | {"max_iter": max_iter})
    assert run(gradient(units=units), **options | {"max_iter": 3}).summary["resumed_from"] == 2


def test_a_released_folder_that_cannot_tell_warns(comm, shared_path, run, gradient, recwarn):
    options = STOPPED | {"method": "nids"}
    run(gradient(), **options)
    as_released(comm, shared_path)
    run(gradient(), **options | {"max_iter": 3})
    assert sum("holds too little" in str(warning.message) for warning in recwarn) == (comm.rank == 0)


def test_a_change_on_one_rank_is_refused_on_all(comm, run, gradient):
    run(gradient())
    with pytest.raises(InputError, match="another penalty"):
        run(gradient(l2=1 + 1e-5 * (comm.rank == comm.size - 1)))


@pytest.mark.parametrize(("dtype", "tol"), [(float, 1e-10), (np.float32, 1e-4)])
def test_other_rounding_resumes(comm, run, gradient, dtype, tol):
    here, there = gradient(dtype=dtype), gradient(dtype=dtype, rows=slice(None, None, -1))
    assert not all(comm.allgather(np.array_equal(here(ZERO), there(ZERO))))
    run(here, tol=tol, **STOPPED)
    finished = run(there, tol=tol, method="dpdm-edge")
    assert finished.success and finished.summary["resumed_from"] == 2
    assert np.array_equal(run(here, tol=tol, method="dpdm-edge").x, finished.x)


@pytest.mark.parametrize("released", [False, True])
def test_a_prox_that_differs_only_far_from_the_start_is_refused(comm, shared_path, run, released):
    def capped(limit):
        return run(lambda x: x - 500, prox=lambda v, step: np.minimum(v, limit), tol=1e-6)

    capped(50)
    if released:
        as_released(comm, shared_path)
    with pytest.raises(InputError, match="prox"):
        capped(100)
    assert capped(50).x == pytest.approx(50, rel=1e-4)


def test_probes_outside_the_domain_do_no_harm(run):
    def grad(x):
        assert x[0] <= 1
        return [math.log(x[0] / 0.5)]

    options = {"method": "gt", "alpha": 0.1, "tol": 0, "max_iter": 5}
    assert run(grad, [1.0], **options).x == run(grad, [1.0], **options).x


def test_another_number_of_empty_columns_is_refused(run):
    import scipy.sparse as sp

    def rows(width):
        return load((sp.csr_array(np.eye(2, width)), [1.0, 2.0]), problem="ridge")

    run(rows(2), None)
    with pytest.raises(InputError, match="other data"):
        run(rows(3), None)


def test_a_hessian_on_some_ranks_only(comm):
    hess = None if comm.rank else lambda x: np.eye(3)
    assert solve(lambda x: x - 1, ZERO, hess=hess, reference="compute").x == pytest.approx(1)


def test_a_report_plots_each_problem_apart(comm, shared_path, gradient):
    short = {"tol": 0, "max_iter": 2}
    solve(gradient(), ZERO, out=shared_path / "a1", tol=1e-4)
    solve(gradient(), ZERO, out=shared_path / "a2", **short)
    solve(gradient(), ZERO, out=shared_path / "a3")
    solve(gradient(l2=2.0), ZERO, out=shared_path / "b", **short)
    compare(
        gradient(beyond_one=5.0), "dpdm-edge gt", x0=ZERO, out=shared_path / "c", reference="none", tol=1e-4
    )
    comm.Barrier()
    groups = groups_of(find_records([shared_path], print))
    names = [{curve.record.path.name for curve in group.curves} for group in groups]
    assert names == [{"a1", "a2", "a3"}, {"b"}, {"dpdm-edge", "gt"}]
