"""Large sparse graphs: the right figures, with no dense matrix on the way."""

import hashlib
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs import diameter as search
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.graphs.graph import from_pairs
from dpdm_mpi.graphs.io import reading
from dpdm_mpi.graphs.io.writing import serialize
from dpdm_mpi.graphs.random_graphs import with_density
from dpdm_mpi.graphs.spectrum import sparse_spectrum, spectrum
from dpdm_mpi.graphs.weights import metropolis
from dpdm_mpi.reporting.drawing import layout

N = 16_384


@contextmanager
def no_dense_matrix(n):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < n**2 / 2
    finally:
        tracemalloc.stop()


def circulant(hops):
    """σ and ρ from the Fourier transform of a row of I − W."""
    offsets = np.unique(np.outer(hops, [1, -1]) % N)
    values = (
        2 * (np.sin(np.pi * np.outer(np.arange(1, N), offsets) / N) ** 2).sum(axis=1) / (len(offsets) + 1)
    )
    return values.min(), values.max()


def path(n):
    """The same of a path's Laplacian."""
    return 4 * np.sin(np.pi / (2 * n) * np.array([1, n - 1])) ** 2


@pytest.mark.parametrize(
    ("source", "ends", "diameter"),
    [
        ("ring", circulant([1]), N // 2),
        ("exponential", circulant(1 << np.arange(14)), 7),
        ("path", path(N) / 3, N - 1),
        ("grid", path(128) * [1, 2] / 5, 254),
        ("star", (1 / N, 1), 2),
    ],
)
def test_the_largest_graphs_against_their_formulas(source, ends, diameter):
    with no_dense_matrix(N):
        graph = build_topology(source, N, "laplacian")
    assert (graph.sigma, graph.rho) == pytest.approx(tuple(ends), rel=1e-8, abs=0)
    assert (graph.diameter, graph.notes) == (diameter, ())


def with_tail(G, length):
    nx.add_path(G, range(len(G) - 1, len(G) + length))
    return G


AWKWARD = {
    "regular": lambda: nx.random_regular_graph(3, 400, 0),
    "tail": lambda: with_tail(nx.random_regular_graph(6, 200, 0), 300),
    "wheel": lambda: nx.wheel_graph(600),
    "strip": lambda: nx.circulant_graph(901, [1, 2]),
    "barbell": lambda: nx.barbell_graph(30, 100),
    "tree": lambda: nx.full_rary_tree(2, 400),
    "complete": lambda: nx.complete_graph(60),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("decades", [0, 4])
def test_the_sparse_solver_against_the_dense_one(name, decades):
    G = AWKWARD[name]()
    graph = from_pairs(len(G), list(G.edges))
    weights = metropolis(graph) * 10 ** np.random.default_rng(0).uniform(-decades, 0, len(graph.edges))
    assert sparse_spectrum(graph, weights) == pytest.approx(spectrum(graph, weights), rel=1e-9, abs=1e-14)


@pytest.mark.parametrize("name", AWKWARD)
def test_diameters(name):
    G = AWKWARD[name]()
    graph = from_pairs(len(G), list(G.edges))
    assert set(search.diameter_bounds(graph)) == {sp.csgraph.shortest_path(graph.adjacency()).max()}


def test_a_diameter_that_the_search_leaves_open_has_a_note(monkeypatch):
    monkeypatch.setattr(search, "_PASSES_PER_BATCH", 0)
    monkeypatch.setattr(search, "_MAX_BATCHES", 1)
    graph = build_topology(with_tail(nx.cycle_graph(500), 1), None)
    assert graph.diameter <= 251 <= int(graph.notes[0].split("at most")[1])


def test_a_graph_of_up_to_1024_nodes_has_the_dense_solvers_bits():
    graph = build_topology("ring", 1024)
    Z = -graph.adjacency(graph.edge_weights).toarray()
    values = np.linalg.eigvalsh(Z - np.diag(Z.sum(axis=1)))
    assert (graph.sigma, graph.rho) == (values[1], values[-1])


@pytest.mark.slow
def test_a_large_random_graph_is_that_of_the_first_release():
    edges = with_density(8200, 0.0003, 1).edges
    assert hashlib.sha256(edges.astype("<i8").tobytes()).hexdigest()[:16] == "fae6311d673f3a95"


def test_a_sparse_random_graph_and_its_drawing():
    n = 8200
    with no_dense_matrix(n):
        graph = build_topology("random:density=0.0006", n)
        points = layout(graph)
    assert len(graph.edges) == round(0.0006 * n * (n - 1) / 2)
    assert len(np.unique(points, axis=0)) == n


@pytest.mark.parametrize(("n", "density"), [(2, 1), (9, 1), (23, 0.3), (400, 0.02), (2100, 0.002)])
def test_a_seed_keeps_the_graph_that_a_shuffled_list_of_all_free_pairs_gives(n, density):
    tree = nx.random_labeled_tree(n, seed=4)
    free = np.argwhere(np.triu(nx.to_numpy_array(tree, range(n)) == 0, 1))
    count = round(density * n * (n - 1) / 2) - (n - 1)
    added = free[np.random.RandomState(4).permutation(len(free))[:count]]
    expected = sorted([*map(sorted, tree.edges), *added.tolist()])
    assert with_density(n, density, 4).edges.tolist() == expected


def test_sparse_files_and_weights_stay_sparse(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 1 << 20)  # Reserved and never touched, but traced.
    n = 6000
    ring = build_topology("ring", n)
    W = ring.adjacency(0.25) + 0.5 * sp.identity(n)
    (tmp_path / "g.mtx").write_bytes(serialize(ring, Path("g.mtx")))
    with no_dense_matrix(n):
        graph = build_topology(tmp_path / "g.mtx", n, W)
        radii = np.hypot(*layout(graph).T)
    assert graph.sigma == pytest.approx(0.75 * ring.sigma, rel=1e-8, abs=0)
    assert radii.min() > 0.8 * radii.max()


def test_a_matrix_that_could_not_be_read_back_is_not_made():
    with pytest.raises(InputError, match=r"save as \.edges"):
        serialize(from_pairs(N, [(0, 1)]), Path("g.csv"))
