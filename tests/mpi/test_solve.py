"""`dpdm_mpi.solve`: its result, its stopping rule and its errors."""

import time

import numpy as np
import pytest
from problems import Logistics, Quadratics
from support import history, summary

import dpdm_mpi
from dpdm_mpi import InputError, solve

pytestmark = pytest.mark.mpi


def test_every_rank_gets_the_same_answer_and_a_repeat_the_same_bits(comm):
    problem = Quadratics(comm.size)
    first, second = (solve(problem.gradient(comm.rank), np.zeros(6)) for _ in range(2))
    assert first.success and first.status == "converged" and first.summary["method"] == "tree-newton"
    assert problem.error(first.x) < 1e-9
    assert len(set(comm.allgather((first.nit, first.x.tobytes())))) == 1
    assert (second.nit, second.x.tobytes()) == (first.nit, first.x.tobytes())
    assert first.history["iteration"].tolist() == list(range(first.nit + 1))


def test_history_holds_the_true_errors_of_every_iteration(comm):
    problem, seen = Quadratics(comm.size), [np.zeros(6)]
    options = {"method": "dpdm", "reference": problem.z, "tol": 0, "max_iter": 40}
    solve(problem.gradient(comm.rank), np.zeros(6), callback=lambda it: seen.append(it.x), **options)
    result = solve(problem.gradient(comm.rank), np.zeros(6), **options)
    X = np.array(comm.allgather(seen))
    errors = np.linalg.norm(X - problem.z, axis=2).mean(axis=0) / (np.linalg.norm(problem.z) + 1)
    mean = X.mean(axis=0)
    consensus = np.linalg.norm(X - mean, axis=2).mean(axis=0) / (np.linalg.norm(mean, axis=1) + 1)
    np.testing.assert_allclose(result.history["relative_error"], errors, rtol=1e-12)
    np.testing.assert_allclose(result.history["consensus_error"], consensus, rtol=1e-6, atol=1e-16)
    np.testing.assert_allclose(result.x, mean[-1], rtol=1e-13)
    assert result.success and result.nit == 40


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_creeping_method_is_not_taken_for_a_converged_one(comm, scale):
    """The stiff direction is solved and the nodes agree; in the flat one x moves by 1e-9 an iteration."""
    curvature = scale * np.array([1.0, 1e-8])
    result = solve(
        lambda x: curvature * (x - 1), np.zeros(2), method="gt", alpha=0.1 / scale, tol=1e-6, max_iter=450
    )
    assert abs(result.x[0] - 1) < 1e-9 and result.x[1] < 1e-3
    assert not result.success


def test_a_tolerance_below_rounding_stops_and_says_what_was_reached(comm):
    problem = Quadratics(comm.size, cond=1e3)
    result = solve(problem.gradient(comm.rank), np.zeros(6), tol=1e-22, max_iter=5000)
    assert not result.success and result.nit < 5000
    assert "out of reach" in result.message and "error bound" in result.message
    assert problem.error(result.x) < 1e-12


def test_a_minimiser_at_zero_is_recognised(comm):
    offset = comm.rank - (comm.size - 1) / 2
    result = solve(lambda x: x - offset, np.ones(3))
    assert result.success and np.abs(result.x).max() < 1e-9


def test_a_warm_start_finishes_sooner(comm):
    grad = Quadratics(comm.size, cond=100).gradient(comm.rank)
    cold = solve(grad, np.zeros(6), tol=1e-8)
    assert solve(grad, cold.x, tol=1e-8).nit < cold.nit / 2


def test_one_ranks_callback_stops_all(comm):
    def halt(iterate):
        if iterate.nit == 1:  # On one rank, the second iteration converges.
            raise StopIteration

    callback = halt if comm.rank == comm.size - 1 else None
    result = solve(Logistics(comm.size).gradient(comm.rank), np.zeros(6), callback=callback)
    assert (result.nit, result.status, result.success) == (1, "interrupted", False)


def test_halves_of_a_job_solve_their_own_problems(comm):
    half = comm.Split(comm.rank % 2)
    problem = Quadratics(half.size, seed=comm.rank % 2)
    result = solve(problem.gradient(half.rank), np.zeros(6), topology="star", comm=half)
    half.Free()
    assert result.success and problem.error(result.x) < 1e-9


def test_a_gradient_may_reuse_its_buffer_and_spoil_its_argument(comm):
    problem, buffer = Quadratics(comm.size), np.zeros(6)

    def grad(x):
        buffer[:] = problem.gradient(comm.rank)(x)
        x[:] = np.nan
        return buffer

    assert problem.error(solve(grad, [0] * 6).x) < 1e-9


def test_divergence_is_a_result(comm):
    result = solve(lambda x: 1e3 * x - 1, np.zeros(2), method="gt", alpha=10.0)
    assert (result.status, result.success) == ("diverged", False)


def test_out_folder_is_written_once(comm, shared_path):
    result = solve(lambda x: x - 1, np.zeros(2), out=shared_path / "run")
    assert summary(shared_path / "run")["iterations"] == result.nit == len(history(shared_path / "run")) - 1
    with pytest.raises(InputError, match="already holds a run"):
        solve(lambda x: x - 1, np.zeros(2), out=shared_path / "run")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grad": lambda x: x[:2]}, r"has shape \(2,\), but x0 has shape \(3,\)"),
        ({"grad": lambda x: x[:, None]}, r"not \(3, 1\)"),
        ({"grad": lambda x: None}, "must hold real numbers"),
        ({"grad": lambda x: 1 / x}, "is not finite"),
        ({"x0": [0, np.nan, 0]}, "x0 on rank .* is not finite"),
        ({"tol": -1}, "tol must be"),
        ({"method": "newton"}, "unknown method"),
        ({"step": 1}, "does not apply"),
        ({"topology": "moebius"}, "moebius"),
    ],
)
def test_one_ranks_bad_input_is_the_same_error_on_all(comm, change, message):
    arguments = {"grad": lambda x: x, "x0": np.zeros(3)} | (change if comm.rank == comm.size - 1 else {})
    with pytest.raises(ValueError, match=message) as caught:
        solve(**arguments)
    assert len(set(comm.allgather(str(caught.value)))) == 1


@pytest.mark.mpi(min_size=3)
@pytest.mark.parametrize(
    ("change", "what"),
    [({"x0": np.zeros(4)}, "p"), ({"topology": "path"}, "the graph"), ({"method": "gt"}, "the method")],
)
def test_ranks_that_disagree_are_told_on_what(comm, change, what):
    with pytest.raises(dpdm_mpi.InputError, match=f"disagree on {what}"):
        solve(**{"grad": lambda x: x, "x0": np.zeros(3)} | (change if comm.rank == 1 else {}))


@pytest.mark.mpi(min_size=2)
def test_a_slow_ranks_time_is_its_compute_and_its_neighbours_waiting(comm):
    def grad(x):
        time.sleep(0.03 * (comm.rank == 1))
        return x - comm.rank

    found = solve(grad, np.zeros(2), method="gt", alpha=0.1, tol=0, max_iter=8).summary
    seconds = [rank["seconds"] for rank in found["ranks"]]
    assert found["timing"]["slowest_rank"] == 1 and seconds[1]["compute"] >= 0.24
    assert seconds[0]["waiting"] > seconds[0]["transfer"]
    for rank in seconds:
        parts = rank["compute"] + rank["communication"] + rank["monitor"]
        assert 0.9 * rank["solve"] < parts <= rank["solve"]


def test_a_tiny_solution_gets_its_digits_and_advice_names_keywords(comm):
    tiny = solve(lambda x: x - 1e-12, np.zeros(2))
    assert tiny.success and tiny.x == pytest.approx(1e-12, rel=1e-8, abs=0)
    cut = solve(lambda x: x - 1, np.zeros(2), method="gt", alpha=0.01, max_iter=2)
    assert 'raise max_iter, or try method="tree-newton"' in cut.message
