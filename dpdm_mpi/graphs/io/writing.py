"""Writes a graph in a file format, such that reading the file gives every node the same rank again.

Each writer returns the file's text, and the reading options that would remove any doubt about that text.
"""

import csv
import io
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.graph import Graph
from dpdm_mpi.graphs.io.labels import is_number
from dpdm_mpi.graphs.io.options import GraphFile
from dpdm_mpi.graphs.io.reading import MAX_BYTES, parse_graph
from dpdm_mpi.graphs.io.table import DIRECTIVE


def _edge_list(graph: Graph) -> tuple[str, str]:
    cells = [
        name if re.fullmatch(r"[\w.+-]+", name) else '"' + name.replace('"', '""') + '"'
        for name in graph.names
    ]
    pairs = graph.edges.tolist() or [(0, 0)]  # Only a self-loop can show a lone node.
    return "".join(f"{cells[i]} {cells[j]}\n" for i, j in pairs), "format=edges,header=no,separator=space"


def _adjacency(graph: Graph) -> tuple[str, str]:
    if 2 * graph.size**2 > MAX_BYTES:
        raise InputError(
            f"a matrix of {graph.size} rows would be too large to read back; save as .edges or .mtx"
        )
    rows = graph.dense_adjacency().astype(int).tolist()
    if graph.labels:
        for label in graph.labels:
            if label.startswith(("=", "+", "-", "@")) and not is_number(label):
                fix = "save as .edges or .graphml"
                raise InputError(f"a spreadsheet would run the node name {label!r}; {fix}")
        rows = [["", *graph.labels], *([label, *row] for label, row in zip(graph.labels, rows, strict=True))]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    return text.getvalue(), f"format=matrix,header={'yes' if graph.labels else 'no'},separator=comma"


def _interchange(writer: str, graph: Graph) -> tuple[str, str]:
    import networkx as nx

    G, names, data = nx.Graph(), graph.names, io.BytesIO()
    # Pajek has no attributes that are numbers.
    G.add_nodes_from((name, {} if writer == "write_pajek" else {"rank": k}) for k, name in enumerate(names))
    G.add_edges_from((names[i], names[j]) for i, j in graph.edges.tolist())
    getattr(nx, writer)(G, data)
    return data.getvalue().decode(), ""


def _matrix_market(graph: Graph) -> tuple[str, str]:
    from scipy.io import mmwrite

    data = io.BytesIO()
    mmwrite(data, graph.upper_triangle().T, field="pattern", symmetry="symmetric")
    return data.getvalue().decode(), ""


_WRITERS: dict[str, Callable[[Graph], tuple[str, str]]] = {
    **dict.fromkeys((".edges", ".edgelist", ".txt"), _edge_list),
    ".csv": _adjacency,
    ".mtx": _matrix_market,
    ".graphml": partial(_interchange, "write_graphml"),
    ".gexf": partial(_interchange, "write_gexf"),
    ".gml": partial(_interchange, "write_gml"),
    ".net": partial(_interchange, "write_pajek"),
}


def serialize(graph: Graph, path: Path) -> bytes:
    """Return the graph in the format of the path's extension.

    The result is read back as a check. A first line of reading options is added only if that check needs it.
    """
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot save a graph as {path}: end the name in one of {', '.join(_WRITERS)}")
    text, options = _WRITERS[path.suffix.lower()](graph)
    for first_line in ("", f"{DIRECTIVE} {options},labels=text\n"):
        data = (first_line + text).encode()
        with suppress(InputError):
            again = parse_graph(GraphFile(path), data)
            # Matrix Market has no names; its rows are in rank order.
            named = again.names == graph.names or path.suffix.lower() == ".mtx"
            if named and np.array_equal(again.edges, graph.edges):
                return data
    raise InputError(f"cannot save {path}: the node names would not read back; GraphML holds the most")
