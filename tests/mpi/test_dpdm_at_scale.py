"""DPDM with a large H, with derived steps on real data, and any method with a preconditioner."""

import dataclasses
import json

import numpy as np
import pytest
from problems import Quadratics
from support import ROOT, public_data

from dpdm_mpi import InputError, Method, load, solve
from dpdm_mpi.central.local_minimiser import local_minimiser
from dpdm_mpi.job import job
from dpdm_mpi.plugins import load_object
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.problems.regression import linear_model

pytestmark = pytest.mark.mpi

WIDE = 420  # H's updates are deferred, and first folded after 80 of them.
SLOW_STEPS = {"method": "dpdm", "alpha": 1.0, "beta": 0.02, "theta": 0.1, "memory": "dense"}


def solve_wide(comm, **options):
    curvatures = np.linspace(1, 3 + comm.rank, WIDE)
    return solve(lambda x: curvatures * x - comm.rank - 1, np.zeros(WIDE), "path", **SLOW_STEPS | options)


def test_a_deferred_matrix_resumes_to_the_same_bits_before_and_after_its_first_fold(comm, shared_path):
    whole = solve_wide(comm, tol=0, max_iter=100)
    for stop in (21, 80, 85, 100):
        part = solve_wide(comm, tol=0, max_iter=stop, out=shared_path, resume=True, checkpoint_every=1000)
    assert part.summary["resumed_from"] == 85
    assert part.local_x.tobytes() == whole.local_x.tobytes()


def give_each_rank(nbytes, monkeypatch):
    variables = job.Variables
    monkeypatch.setattr(job, "Variables", lambda *given: variables(*given[:3], nbytes, *given[4:]))


def test_a_dense_matrix_that_cannot_fit_runs_for_as_long_as_its_updates_do(comm, shared_path, monkeypatch):
    stored = {"out": shared_path, "resume": True, "checkpoint_every": 1000}
    give_each_rank(500_000, monkeypatch)
    cut = solve_wide(comm, **stored)
    assert (cut.success, cut.summary["iterations"]) == (False, 32)
    assert "would outgrow a rank's 0.0005 GB" in cut.message
    assert solve_wide(comm, method="gdpdm").summary["iterations"] == 16
    with pytest.raises(InputError, match="max_iter can be at most 32"):
        solve_wide(comm, tol=0)
    monkeypatch.undo()
    resumed, whole = solve_wide(comm, max_iter=90, **stored), solve_wide(comm, max_iter=90)
    assert resumed.summary["resumed_from"] == 32 and resumed.local_x.tobytes() == whole.local_x.tobytes()
    give_each_rank(100_000, monkeypatch)
    with pytest.raises(InputError, match="a dense H would take"):
        solve_wide(comm)


def test_the_quadratic_gets_its_solution_without_a_summed_matrix(comm):
    problem = load(dim=WIDE, cond=1e3)
    f = problem._problem.objective
    z = np.linalg.solve(comm.allreduce(f.hessian(f.b)), -comm.allreduce(f.b))
    result = solve(problem, z, "path", "gt", reference="compute", max_iter=0)
    assert result.summary["relative_error"] < 1e-12
    assert result.summary["total"]["bytes_sent"] < 4 * WIDE**2 * comm.size


def test_a_node_without_a_minimiser_stays_at_the_start():
    def own_minimiser(reg):
        f = linear_model(FAMILIES["logistic"], Design(np.array([[1.0], [2.0]])), np.ones(2), reg=reg)
        return f, local_minimiser(f, np.zeros(1))

    f, x = own_minimiser(0.01)
    assert abs(f.gradient(x)) < 1e-4 < x
    assert own_minimiser(0.0)[1] == 0


def test_derived_steps_solve_the_sample(comm):
    result = solve(data=ROOT / "examples/train.svm", method="dpdm", max_iter=1000)
    assert result.success, result.message


def test_derived_steps_suit_a_loss_that_is_flattest_at_the_start(comm):
    make_problem = load_object(f"{ROOT}/examples/custom_objective.py:make_problem")
    result = solve(*make_problem(comm.rank, comm.size), method="dpdm", tol=1e-4, max_iter=1000)
    assert result.success, result.message


@dataclasses.dataclass
class State:
    x: np.ndarray
    gradient: np.ndarray
    tracker: np.ndarray


class Tracking(Method):
    """A user's method, whose fixed step suits only a curvature near 1."""

    name = "tracking"

    def init(self, node):
        gradient = node.f.gradient(node.x0)
        return State(node.x0.copy(), gradient, gradient.copy())

    def step(self, node, state):
        state.x = node.net.mix("x", state.x) - 0.05 * state.tracker
        gradient = node.f.gradient(state.x)
        state.tracker = node.net.mix("tracker", state.tracker) + gradient - state.gradient
        state.gradient = gradient


def solve_skewed(comm, method, **options):
    """The nodes' Hessians are alike, and have a condition number of about 1e4."""
    problem = Quadratics(comm.size, cond=1e4)
    options = {"precondition": True, "max_iter": 800, "tol": 1e-8} | options
    result = solve(problem.gradient(comm.rank), np.zeros(6), "complete", method, **options)
    return result, problem.error(result.x)


@pytest.mark.parametrize(
    "method", ["dpdm", "extra", "nt", "admm", "central-newton", "tree-newton", Tracking()]
)
def test_any_method_takes_a_preconditioner(comm, method):
    result, error = solve_skewed(comm, method)
    assert result.success and error < 1e-6


def test_the_preconditioner_is_what_helps_and_its_cost_is_counted(comm):
    assert not solve_skewed(comm, Tracking(), precondition=False)[0].success
    result, error = solve_skewed(comm, Tracking(), neighbors_only=True)
    assert result.success and error < 1e-6

    def sent(precondition):
        options = {"tol": 0, "max_iter": 0, "precondition": precondition}
        return solve(lambda x: x - 1, np.zeros(70), "path", "dpdm-edge", **options).summary["total"]

    triangle = 8 * 70 * 71 // 2
    assert sent(True)["bytes_sent"] - sent(False)["bytes_sent"] >= 2 * triangle * (comm.size - 1)


@pytest.mark.parametrize("method", ["dpdm", "dpdm-edge", Tracking()])
def test_a_preconditioned_run_resumes_to_the_same_bits(comm, shared_path, method):
    stored = {"out": shared_path, "resume": True, "checkpoint_every": 1000, "tol": 0}
    solve_skewed(comm, method, max_iter=5, **stored)
    with pytest.raises(InputError, match="precondition given, which is now not given"):
        solve_skewed(comm, method, max_iter=12, precondition=False, **stored)
    resumed, _ = solve_skewed(comm, method, max_iter=12, **stored)
    whole, _ = solve_skewed(comm, method, max_iter=12, tol=0)
    assert resumed.summary["resumed_from"] == 5 and resumed.local_x.tobytes() == whole.local_x.tobytes()


def test_a_checkpoint_from_before_the_flag_is_not_resumed_with_it(comm, shared_path):
    stored = {"out": shared_path, "resume": True, "checkpoint_every": 1000, "tol": 0}
    solve_skewed(comm, "dpdm", max_iter=5, precondition=False, **stored)
    if comm.rank == 0:
        for path in (shared_path / "summary.json", *shared_path.glob("checkpoints/*/manifest.json")):
            record = json.loads(path.read_text())
            del record["identity"]["precondition"]
            path.write_text(json.dumps(record))
    with pytest.raises(InputError, match="precondition was not given"):
        solve_skewed(comm, "dpdm", max_iter=12, **stored)


@pytest.mark.parametrize("other", [{"l1": 1.0}, {"bounds": (0, 1)}, {"unscaled": True}])
def test_what_a_preconditioner_cannot_go_with(comm, other):
    with pytest.raises(InputError, match=f"precondition .* cannot go with {next(iter(other))}"):
        solve_skewed(comm, "extra", **other)


def test_a_preconditioner_needs_curvature_and_room(comm, monkeypatch):
    with pytest.raises(InputError, match="precondition needs curvature"):
        solve(np.ones_like, np.zeros(3), "path", "extra", precondition=True)
    give_each_rank(500_000, monkeypatch)
    with pytest.raises(InputError, match="matrices of precondition=True would take"):
        solve_wide(comm, precondition=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a9a", "mushrooms"])
def test_preconditioned_dpdm_solves_the_summed_loss(comm, name):
    result = solve(data=public_data(f"{name}.bz2"), method="dpdm", precondition=True, max_iter=1000)
    assert result.success, result.message
