"""A problem that is loaded with `neighbors_only` keeps a communicator, which no rank may leave alone."""

import networkx as nx
import pytest

from dpdm_mpi import InputError, compare, load, solve
from dpdm_mpi.comm import collectives
from dpdm_mpi.methods.baselines.first_order import GradientTracking

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def graph(comm):
    return nx.path_graph(comm.size)


@pytest.fixture
def made(monkeypatch):
    """The communicators along the edges that are made during the test. A freed one is false."""
    found, make = [], collectives.graph_communicator
    monkeypatch.setattr(
        collectives, "graph_communicator", lambda *given: found.append(make(*given)) or found[-1]
    )
    return found


@pytest.fixture
def problem(graph, made):
    problem = load(dim=3, cond=2, neighbors_only=True, topology=graph)
    yield problem
    problem.close()
    assert not any(made)


@pytest.mark.parametrize("odd_rank", [0, 1])
def test_a_copy_of_the_graph_on_one_rank_is_the_graph(comm, problem, graph, made, odd_rank):
    assert solve(problem, topology=graph.copy() if comm.rank == odd_rank else graph, tol=1e-3).success
    assert len(made) == 1


@pytest.mark.parametrize("odd_rank", [0, 1])
@pytest.mark.parametrize(
    "change",
    [
        {"topology": nx.complete_graph(3)},
        {"topology": "star"},
        {"weights": "no-such-rule"},
        {"neighbors_only": False},
        {"emulate_latency": 1e-6},
        {"link_loss": 0.1},
        {"max_iter": -1},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_change_on_one_rank_raises_on_all(comm, problem, change, odd_rank):
    with pytest.raises(InputError):
        solve(problem, **change if comm.rank == odd_rank else {})
    assert solve(problem, tol=1e-3).success


@pytest.mark.parametrize("as_object", [False, True])
def test_a_change_on_all_ranks_is_obeyed(comm, problem, as_object):
    result = solve(problem, topology=nx.complete_graph(comm.size) if as_object else "complete", tol=1e-3)
    assert result.success and len(result.summary["graph"]["edges"]) == comm.size * (comm.size - 1) // 2
    assert not solve(problem, neighbors_only=False, tol=1e-3).summary["settings"]["run"]["neighbors_only"]


def test_ranks_that_call_different_functions_are_told(comm, problem):
    with pytest.raises(InputError, match="disagree on what they call"):
        compare(problem, "nids") if comm.rank else solve(problem)


def test_a_refused_load_frees_its_communicator(comm, made):
    with pytest.raises(InputError, match="NaN"):
        load(([[float("nan") if comm.rank else 1.0]], [1.0]), problem="ridge", neighbors_only=True)
    assert len(made) == 1 and not any(made)


@pytest.mark.parametrize("odd_rank", [0, 1])
@pytest.mark.parametrize("when", ["before", "after"])
def test_a_users_method_that_refuses_on_one_rank_does_so_on_all(comm, problem, odd_rank, when):
    class Choosy(GradientTracking):
        def prepare(self, job):
            if when == "before" and comm.rank == odd_rank:
                raise InputError("not on this host")
            ready = super().prepare(job)  # This measures the curvature, which takes a reduction.
            if comm.rank == odd_rank:
                raise InputError("not on this host")
            return ready

    with pytest.raises(InputError, match="not on this host"):
        solve(problem, method=Choosy())
    assert solve(problem, tol=1e-3).success
