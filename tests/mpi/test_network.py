"""Whole solves along the edges alone, and on emulated networks."""

from dataclasses import dataclass

import numpy as np
import pytest
from problems import Logistics, Quadratics, graph_for
from stepping import on_few_ranks
from support import ROOT

from dpdm_mpi import InputError, Method, load, solve

pytestmark = pytest.mark.mpi


def quadratic(comm, **options):
    problem, graph = Quadratics(comm.size), "paper-d036" if comm.size == 10 else "path"
    result = solve(problem.gradient(comm.rank), np.zeros(6), graph, **options)
    assert result.status != "converged" or problem.error(result.x) < 1e-8
    assert len({(nit, x.tobytes()) for nit, x in comm.allgather((result.nit, result.x))}) == 1
    return result


@pytest.mark.parametrize("network", [{}, {"wire_bits": 8, "link_loss": 0.3}])
def test_along_the_edges_all_stop_at_one_iteration_with_one_answer(comm, network):
    result = quadratic(comm, neighbors_only=True, **network)
    assert result.success and result.summary["relative_error"] is None


@on_few_ranks
@pytest.mark.parametrize("change", [{"wire_bits": 8}, {"link_loss": 0.3}, {"neighbors_only": False}, None])
def test_a_problem_loaded_along_the_edges_can_be_solved_on_another_network(change):
    problem = load(ROOT / "examples/train.svm", neighbors_only=True)
    if change is None:
        problem.close()
    result = solve(problem, tol=1e-3, **change or {})
    problem.close()
    assert result.success and len(result.summary["settings"]["problem"]["data"]) == 16


@on_few_ranks
@pytest.mark.parametrize("bad", [{"tol": "tight"}, {"x0": "absent.npy"}])
def test_a_problem_loaded_along_the_edges_outlives_a_refusal(bad):
    problem = load(ROOT / "examples/train.svm", neighbors_only=True)
    with pytest.raises(InputError, match=next(iter(bad))):
        solve(problem, **bad)
    assert solve(problem, tol=1e-3).success
    problem.close()


def test_set_up_and_stopping_take_at_most_fifteen_diameters(comm):
    options = {"data": ROOT / "examples/train.svm", "topology": "paper-d036" if comm.size == 10 else "path"}
    needed = (solve(**options, reference="compute").history["relative_error"] <= 1e-10).argmax()
    total = solve(**options, neighbors_only=True).summary["total"]
    assert total["method"]["hops"] <= total["hops"] <= needed + 15 * graph_for(comm.size).diameter + 5


@pytest.mark.mpi(min_size=2)
def test_one_ranks_fault_reaches_all_along_the_edges(comm):
    def grad(x):
        return x[:1] if comm.rank == comm.size - 1 else x

    with pytest.raises(InputError, match=f"rank {comm.size - 1}"):
        solve(grad, np.zeros(2), neighbors_only=True)
    with pytest.raises(InputError, match="disagree on the network"):
        path = [(k, k + 1) for k in range(comm.size - 1)]
        solve(lambda x: x, np.zeros(2), "path", link_schedule=lambda k: path if k or comm.rank else [])
    with pytest.raises(InputError, match="central-lbfgs"):
        solve(load(dim=2), method="central-lbfgs", neighbors_only=True)


@pytest.mark.parametrize("setting", ["topology", "links", "link_schedule"])
def test_a_fault_in_a_file_that_rank_0_reads_first_reaches_all(comm, shared_path, setting):
    if comm.rank == 0:
        (shared_path / "bad.edges").write_text("0 1\n1 2 3 4 5 6\n")
    comm.Barrier()
    with pytest.raises(InputError, match=r"bad\.edges, line"):
        solve(lambda x: x, np.zeros(2), **{setting: shared_path / "bad.edges"})
    with pytest.raises(InputError) as caught:
        solve(lambda x: x, np.zeros(2), **{setting: shared_path / "none.edges"})
    assert "none.edges" in str(caught.value) and "must be" not in str(caught.value)


@on_few_ranks
@pytest.mark.mpi(min_size=2)
def test_emulated_links_delay_every_hop_and_change_no_iterate(comm, shared_path):
    (links := shared_path / f"links-{comm.rank}").write_text("0 1 3ms")
    short = {"method": "nids", "tol": 0, "max_iter": 4}
    plain = quadratic(comm, neighbors_only=True, **short)  # It sums in the same order.
    even = quadratic(comm, emulate_latency="2ms", **short)
    total = even.summary["total"]
    timed_hops = total["hops"] - (comm.size - 1)  # The clock stops before the summary goes down the path.
    assert total["seconds"] > 2e-3 * timed_hops > 2e-3 * 8 and total["hops_estimated"] is False
    uneven = quadratic(comm, links=comm.bcast(links), jitter="10us", slow_node=(1, 3), **short)
    assert uneven.summary["ranks"][0]["seconds"]["communication"] > 4 * 3e-3
    assert plain.x.tobytes() == even.x.tobytes() == uneven.x.tobytes()


@on_few_ranks
@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("method", ["nids", "central-lbfgs"])
def test_the_estimate_is_what_the_job_takes_along_the_edges(comm, method):
    short = {"method": method, "tol": 0, "max_iter": 3}
    estimate, real = (quadratic(comm, emulate_latency=t, **short).summary["total"] for t in (0, "1us"))
    assert estimate["hops_estimated"] and not real["hops_estimated"]
    assert (estimate["hops"], estimate["method"]["hops"]) == (real["hops"], real["method"]["hops"])


@on_few_ranks
@pytest.mark.parametrize("neighbors_only", [False, True])
def test_a_total_covers_the_loading_and_one_solve(neighbors_only):
    problem = load(ROOT / "examples/train.svm", neighbors_only=neighbors_only)
    short = {"method": "nids", "tol": 0, "max_iter": 3}
    first, second, repeated = (solve(problem, repeat=r, **short).summary["total"] for r in (1, 1, 3))
    problem.close()
    for name in ("hops", "collectives", "gradients"):
        assert first[name] == second[name] == repeated[name]


@dataclass
class Tracked:
    x: np.ndarray
    g: np.ndarray
    t: np.ndarray


class Tracking(Method):
    """As a user might write it, with the weights by hand."""

    name = "tracking"

    def init(self, node):
        return Tracked(node.x0, node.f.gradient(node.x0), node.f.gradient(node.x0))

    def step(self, node, state):
        net = node.net
        state.x = net.mix("x", state.x) - 0.08 * state.t
        mixed = net.self_weight * state.t + net.weights @ net.gather("t", state.t)
        g = node.f.gradient(state.x)
        state.t, state.g = mixed + g - state.g, g


@on_few_ranks
@pytest.mark.mpi(min_size=2)
def test_a_users_own_method_gains_from_fewer_bits_and_must_say_that_it_stands_loss(comm):
    grad = Logistics(comm.size).gradient(comm.rank)
    exact, compressed = (
        solve(grad, np.zeros(6), method=Tracking(), max_iter=600, wire_bits=bits) for bits in (64, 8)
    )
    assert compressed.success and np.allclose(compressed.x, exact.x, rtol=0, atol=1e-8)
    assert (
        5 * compressed.summary["communication"]["bytes_sent"] < exact.summary["communication"]["bytes_sent"]
    )
    with pytest.raises(InputError, match="link_loss cannot go with tracking"):
        solve(grad, np.zeros(6), method=Tracking(), link_loss=0.1)
