"""Reads graphs through networkx: its own objects, and GraphML, GEXF, GML and Pajek files.

networkx is slow to import, so each function imports it when called.
"""

import io
import re
import warnings
from collections import Counter
from dataclasses import replace
from itertools import chain, product
from typing import Any

from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.graph import Graph, check_size
from dpdm_mpi.graphs.io.labels import check_names, from_labelled, rank_order
from dpdm_mpi.graphs.io.options import GraphFile
from dpdm_mpi.textio import quoted

_NAMESPACES = {"graphml": "{http://graphml.graphdrawing.org/xmlns}", "gexf": "{http://www.gexf.net/1.2draft}"}
_FORMAT_NAMES = {"graphml": "GraphML", "gexf": "GEXF", "gml": "GML", "pajek": "Pajek"}


def from_networkx(G: Any, origin: str, one_way_advice: str = "pass G.to_undirected()") -> Graph:
    """Convert a networkx graph. Messages call it `origin`, and give the advice if an edge has no reverse."""
    name = {node: str(node) for node in G}
    if not name:
        raise InputError(f"{origin} has no nodes")
    label, count = Counter(name.values()).most_common(1)[0]
    if count > 1:
        raise InputError(f"{origin} has {count} different nodes that are all written {label!r}")
    edges = list(G.edges())
    notes = []
    if G.is_directed():
        for u, v in edges:
            if not G.has_edge(v, u):
                one_way = f"{origin} is directed, and the edge from {u} to {v} has no reverse"
                raise InputError(f"{one_way}; links work both ways, so {one_way_advice}")
    if any(weight not in (None, 1) for *_, weight in G.edges(data="weight")):
        notes.append("ignored the graph's own edge weights; mixing weights are given separately")
    if list(name.values()) != rank_order(name.values()):
        notes.append("ranks follow the sorted labels, not the order in which the graph lists its nodes")
    return from_labelled(name.values(), [name[end] for edge in edges for end in edge], notes)


def read_interchange(file: GraphFile, kind: str, data: bytes, text: str) -> Graph:
    """Read a file of this kind.

    XML declares its own encoding and is read from `data`, the rest from `text`.
    """
    import networkx as nx

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern ports and attributes, which are not used.
            if kind == "gml":  # As a multigraph, since networkx would refuse a repeated edge.
                G = nx.parse_gml(re.sub(r"(?m)^\s*graph\s*\[", r"\g<0> multigraph 1 ", text), label=None)
            else:
                G = _parse_pajek(text) if kind == "pajek" else _parse_xml(kind, data)
    except SyntaxError as error:
        raise file.fault(f"is not well-formed XML: {error}") from None
    except Exception as error:  # On damaged input, networkx's parsers raise errors of many types.
        raise file.fault(f"is not {_FORMAT_NAMES[kind]} that can be read: {str(error)[:200]}") from None
    notes = []
    labels = {node: str(text) for node, text in G.nodes(data="label", default="") if kind != "graphml"}
    if len(set(labels.values()) - {""}) == len(G):
        G = nx.relabel_nodes(G, labels)
    elif any(labels.values()):
        notes.append("some labels are missing or repeated, so the nodes go by their ids")
    check_names(file, dict.fromkeys(map(str, G), 0))
    if file.symmetrize == "yes":
        G = G.to_undirected()
    graph = from_networkx(G, str(file.path), f"add the reverses with {file.using('symmetrize=yes')}")
    return replace(graph, notes=(*notes, *graph.notes))


def _parse_xml(kind: str, data: bytes) -> Any:
    """Parse GraphML or GEXF, after checking for faults that networkx would pass over.

    networkx reads only the first of several graphs, merges repeated nodes, and adds nodes that are not
    declared.
    """
    from xml.etree import ElementTree

    import networkx as nx

    root = ElementTree.fromstring(data.lstrip(b" \t\r\n"))
    namespace = _NAMESPACES[kind]
    for element in root.iter():
        if kind == "gexf" or "}" not in element.tag:  # Each version of GEXF has a namespace of its own.
            element.tag = namespace + element.tag.rpartition("}")[2]
    graphs, nodes, edges = (list(root.iter(namespace + tag)) for tag in ("graph", "node", "edge"))
    if len(graphs) != 1:
        wanted = f"one {_FORMAT_NAMES[kind]} graph, with none nested in it"
        raise ValueError(f"expected {wanted}, but found {len(graphs)}")
    declared = Counter(node.get("id") for node in nodes)
    for name, count in declared.items():
        if not name or count > 1:
            raise ValueError(f"node {name!r} is declared {count} times" if name else "a node has no id")
    pairs = [(edge.get("source"), edge.get("target")) for edge in edges]
    if unknown := [end for pair in pairs for end in pair if end not in declared]:
        raise ValueError(f"an edge ends at {unknown[0]!r}, which is not declared as a node")
    if kind == "graphml":
        return nx.parse_graphml(ElementTree.tostring(root, encoding="unicode"), force_multigraph=True)
    if any({"start", "end", "timestamp"} & set(part.attrib) for edge in edges for part in edge.iter()):
        raise ValueError("its edges change over time; export the graph at one moment")
    for node in nodes:
        node.attrib.setdefault("label", "")
    G = nx.read_gexf(io.BytesIO(ElementTree.tostring(root)))
    if len(G) != len(nodes) or not all(G.has_edge(*pair) for pair in pairs):
        raise ValueError("all nodes must be in one <nodes> element, and all edges in one <edges>")
    return G


def _parse_pajek(text: str) -> Any:
    """Parse a Pajek file, giving networkx one section at a time with the vertices named by number.

    Given the whole file, networkx reads a second section's heading as an edge, and merges vertices that have
    equal labels.
    """
    import networkx as nx

    _, *sections = re.split(r"(?m)^[ \t]*\*", re.sub(r"(?im)^[ \t]*(%|\*network).*", "", text))
    if not sections or not (size := re.match(r"(?i)vertices[ \t]+(\d+).*", sections[0])):
        raise ValueError("it does not start with *Vertices and their number; is it format=edges?")
    check_size(int(size[1]))
    ids = [str(k + 1) for k in range(int(size[1]))]
    numbered = [f"*vertices {len(ids)}", *(f"{k} {k}" for k in ids)]
    parts = []
    for section in sections[1:]:
        heading, *rows = (line.split() for line in section.split("\n") if line.strip())
        kind = heading[0].lower()
        if kind in ("edgeslist", "arcslist"):
            kind, rows = kind.removesuffix("list"), [[row[0], end] for row in rows for end in row[1:]]
        if kind == "matrix" and {len(rows), *map(len, rows)} == {len(ids)}:
            entries = zip(product(ids, ids), chain(*rows), strict=True)
            kind, rows = "arcs", [[*pair, entry] for pair, entry in entries if float(entry)]
        if kind not in ("edges", "arcs") or any(len(row) < 2 for row in rows):
            title = quoted(f"*{heading[0]}")
            raise ValueError(f"{title} holds neither pairs of vertices nor a square matrix")
        parts.append(nx.parse_pajek([*numbered, f"*{kind}", *(" ".join(row[:3]) for row in rows)]))
    directed = any(part.is_directed() and part.edges for part in parts)
    G = nx.empty_graph(ids, nx.MultiDiGraph if directed else nx.MultiGraph)
    for part in parts:
        G.add_edges_from((part.to_directed() if directed else part).edges(data=True))
    for vertex, in_quotes, plain in re.findall(r'\n[ \t]*(\S+)[ \t]*(?:"(.*?)"(?!\S)|(\S*))', sections[0]):
        if G.nodes.get(vertex):
            raise ValueError(f"vertex {vertex} is declared twice")
        G.add_node(vertex, label=in_quotes or plain)
    if len(G) > len(ids):
        raise ValueError(f"vertices are numbered from 1 to {len(ids)}, not {quoted(list(G)[len(ids)])}")
    return G
