"""Seeded property tests: what is written, by us or by others, reads back as the same graph."""

import io
from contextlib import suppress
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.diameter import diameter_bounds
from dpdm_mpi.graphs.graph import from_pairs
from dpdm_mpi.graphs.io.labels import rank_order
from dpdm_mpi.graphs.io.options import GraphFile
from dpdm_mpi.graphs.io.reading import parse_graph
from dpdm_mpi.graphs.io.writing import serialize

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)
AWKWARD = ["source", "target", "0", "1", "01", "1.0", "2.5", "-1", "NA", "a", "A", "{}", "# x", "a # b", "V1"]
NAMES = st.sampled_from(AWKWARD) | st.text("ab1é\"',;|#%( <&", min_size=1, max_size=4).filter(
    lambda name: name == name.strip()
)


@st.composite
def graphs(draw, smallest=1, names=None):
    n = draw(st.integers(smallest, 8))
    node, shuffled = st.integers(0, n - 1), draw(st.permutations(range(n)))
    tree = [(shuffled[k], shuffled[draw(st.integers(0, k - 1))]) for k in range(1, n)]
    labels = () if names is None else rank_order(draw(st.lists(names, min_size=n, max_size=n, unique=True)))
    return from_pairs(n, tree + draw(st.lists(st.tuples(node, node), max_size=8)), labels)


def assert_reads_as(graph, data, name="graph.txt"):
    again = parse_graph(GraphFile(Path(name)), data)
    assert (again.names, again.edges.tolist()) == (graph.names, graph.edges.tolist())


@pytest.mark.parametrize("name", ["g.edges", "g.csv", "g.graphml", "g.gexf", "g.gml"])
@seeded
@given(graphs() | graphs(names=NAMES))
def test_saved_graphs_read_back_to_the_same_ranks(name, graph):
    assert_reads_as(graph, serialize(graph, Path(name)), name)


@seeded
@given(
    graphs(2), st.sampled_from(" ,;\t"), st.booleans(), st.sampled_from(["utf-8-sig", "utf-16"]), st.data()
)
def test_edge_lists_written_by_networkx(graph, separator, attributes, encoding, data):
    G = nx.Graph(data.draw(st.permutations(graph.edges.tolist())))
    text = "\r\n".join(nx.generate_edgelist(G, separator, attributes))
    try:
        assert_reads_as(graph, text.encode(encoding))
    except InputError as error:
        assert "numbers of nodes and edges" in str(error)


@seeded
@given(graphs(), st.sampled_from(" ,;\t"), st.sampled_from(["%d", "%.1f", "%.18e"]))
def test_matrices_written_by_numpy(graph, separator, form):
    data = io.BytesIO()
    np.savetxt(data, graph.adjacency().toarray(), form, separator, header="adjacency")
    assert_reads_as(graph, data.getvalue())


@seeded
@given(graphs())
def test_diameter_agrees_with_networkx(graph):
    assert set(diameter_bounds(graph)) == {nx.diameter(nx.from_numpy_array(graph.adjacency().toarray()))}


CELLS = st.sampled_from([*AWKWARD, "", "", "0", "1", "2", '"', "1/0", "1e999", "²"])


@settings(seeded, max_examples=150)
@given(st.lists(st.lists(CELLS, max_size=4), max_size=5), st.sampled_from(" ,\t"))
def test_any_table_is_read_or_refused_without_a_crash(rows, separator):
    with suppress(InputError):
        graph = parse_graph(GraphFile(Path("g")), "\n".join(map(separator.join, rows)).encode())
        assert (graph.edges < graph.size).all()
