"""tree-newton's parts, and the method with all nodes in this process."""

import itertools

import networkx as nx
import numpy as np
import pytest
from one_process import run
from problems import Quadratics
from resumed import AtEveryStep
from scipy.linalg import eigvalsh
from stress import Case

from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.graphs.spanning import spanning_tree
from dpdm_mpi.methods.tree_newton.matrices import corrected, correction
from dpdm_mpi.methods.tree_newton.method import TreeNewton
from dpdm_mpi.methods.tree_newton.trust_region import TrustRegion
from dpdm_mpi.numerics.terms import Separable
from dpdm_mpi.problems.custom import Custom


@pytest.mark.parametrize("seed", range(20))
def test_the_spanning_tree_has_the_least_diameter(seed):
    graph = nx.compose(nx.path_graph(8), nx.gnm_random_graph(8, 1 + seed % 5, seed))
    tree = nx.Graph(spanning_tree(build_topology(graph, 8)).edges.tolist())
    assert nx.is_tree(tree) and len(tree) == 8 and all(graph.has_edge(*edge) for edge in tree.edges)
    subsets = map(nx.Graph, itertools.combinations(graph.edges, 7))
    assert nx.diameter(tree) == min(nx.diameter(t) for t in subsets if len(t) == 8 and nx.is_tree(t))


@pytest.mark.parametrize(("cond", "scale"), [(10, 1.0), (1e10, 1e-100), (1e6, 1e100)])
def test_a_copy_is_never_far_below_its_matrix_and_soon_close_to_it(cond, scale):
    A, R, sizes = Quadratics(1, p=40, cond=cond, scale=scale).A[0], None, []
    while message := correction(A, R, 0.01):
        R = corrected(R, message, 40)
        sizes.append(len(message))
        assert eigvalsh(R.T @ R, A)[0] > 0.7 and len(sizes) < 5
    np.testing.assert_allclose(eigvalsh(R.T @ R, A), 1, atol=0.015)
    assert len(correction(1.1 * A, R, 0.01)) < A.nbytes / 14


def test_the_trust_region_narrows_only_for_a_crooked_path_that_is_not_shrinking():
    def radius(moves):
        x, region = np.zeros(1), TrustRegion(np.zeros(1))
        for window in np.reshape(moves, (-1, 10)):
            x, region.path = x + window.sum(), np.abs(window).sum()
            region.end_window(x, 10)
        return region.radius

    swings = (-1.0) ** np.arange(30)
    assert radius(swings) == 0.5
    assert radius(np.ones(30)) == radius(swings * 0.5 ** np.arange(30)) == np.inf


def quadratics(size, p=6):
    problem = Quadratics(size, p=p, cond=1e4)
    z = np.linalg.solve(problem.A.sum(axis=0), -problem.b.sum(axis=0))
    return [Custom(problem.gradient(k), p, lambda x, k=k: problem.A[k]) for k in range(size)], z


def errors(objectives, graph, z, rounds, **network):
    found = []

    def done(states):
        found.append(max(np.linalg.norm(state.x - z) for state in states) / np.linalg.norm(z))
        return len(found) == rounds

    run(TreeNewton(), objectives, graph, done, **network)
    return found


def test_a_quadratic_is_solved_to_rounding_in_a_few_crossings_of_the_tree():
    objectives, z = quadratics(7)
    assert errors(objectives, build_topology("path", 7), z, 30)[-1] < 1e-12


def test_the_tree_avoids_a_link_that_is_never_up():
    objectives, z = quadratics(5)
    ring = build_topology("ring", 5)
    for dead in spanning_tree(ring).edges.tolist():
        up = [edge for edge in ring.edges.tolist() if edge != dead]
        assert errors(objectives, ring, z, 45, link_schedule=lambda k, up=up: up, link_loss=0.3)[-1] < 1e-10


def test_a_node_whose_function_is_linear_does_no_harm():
    objectives, z = quadratics(3)
    pull = np.arange(6.0)
    objectives += [Custom(lambda x: pull, 6), Custom(lambda x: -pull, 6)]
    assert errors(objectives, build_topology("path", 5), z, 40)[-1] < 1e-10


@pytest.mark.parametrize("form", ["tree-newton", "tree-newton-hessians"])
@pytest.mark.parametrize("number", [7, 31, 39, 41, 55, 83])
def test_hard_cases_stay_near_and_are_solved(number, form):
    """Huber and separable logistic losses, on which a plain Newton step ends far uphill."""
    outcome = Case(77, number).solve(form, most=60)
    assert outcome.verdict == "solved" and outcome.peak < 1000


def test_the_trust_region_ends_an_oscillation_from_a_far_start():
    case = Case(77, 89, far=30)
    assert case.solve("tree-newton-hessians", most=1000).verdict == "solved"


class ResumedAtEveryStep(AtEveryStep, TreeNewton):
    pass


@pytest.mark.parametrize("with_term", [False, True])
def test_the_state_holds_all_that_the_next_step_needs(with_term):
    case = Case(77, 13)
    term = Separable(np.full(case.p, 0.1 * case.scale), *np.full((2, case.p), [[-0.01], [0.02]]))

    def iterates(method):
        found = []

        def done(states):
            found.append([state.x for state in states])
            return len(found) == 15

        objectives = [case.objective(rank, False) for rank in range(case.graph.size)]
        run(method, objectives, case.graph, done, term if with_term else None, link_loss=0.3)
        return np.array(found)

    plain = iterates(TreeNewton())
    assert np.array_equal(plain, iterates(ResumedAtEveryStep())) and plain[-1].any()
