"""Builds a checked `Topology` from what the user names, as in `build_topology("grid:2x5", 10)`.

Nothing here uses MPI, and the same input always gives the same graph.
"""

import difflib
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.diameter import diameter_bounds
from dpdm_mpi.graphs.generators import GENERATORS, generate, generator_name
from dpdm_mpi.graphs.graph import Graph, levels
from dpdm_mpi.graphs.io.matrix import from_array
from dpdm_mpi.graphs.io.options import GraphFile
from dpdm_mpi.graphs.spectrum import spectrum
from dpdm_mpi.graphs.topology import Topology, UnknownWeights
from dpdm_mpi.graphs.weights import RULES, TOLERANCE, apply_matrix
from dpdm_mpi.textio import counted, some

# A smaller σ cannot be told from the eigensolver's rounding error.
_SMALLEST_SIGMA = 1e-13


def shipped_graphs() -> dict[str, Path]:
    """Return the files of the graphs that come with the package, by name.

    A wheel has their folder inside the package, and a checkout has it beside the package.
    """
    package = Path(__file__).resolve().parent.parent
    folder = package / "topologies" if (package / "topologies").is_dir() else package.parent / "topologies"
    return {path.stem: path for path in sorted(folder.glob("*.edges"))}


def build_topology(source: Any, size: int | None, weights: Any = "metropolis") -> Topology:
    """Return a connected graph with its mixing weights, or raise InputError.

    `source` is a name, a generator with parameters, a file or a networkx graph.
    `size` is the number of ranks, or None to take it from the graph.
    `weights` is the name of a rule, a file that holds W, or the N×N matrix W with its rows in rank order.
    """
    name, graph = _named_graph(source, size)
    if size is not None and size != graph.size:
        nodes = f"{counted(graph.size, 'node')}{f' ({some(graph.labels, 12)})' if graph.labels else ''}"
        fix = f"each rank is one node, so use {counted(graph.size, 'rank')} or choose another graph"
        raise InputError(f"{name} has {nodes}, not {size}; {fix}")
    if unreachable := graph.unreachable():
        cut_off = some(graph.named(unreachable))
        raise InputError(f"{name} is not connected: no path leads from the other nodes to {cut_off}")
    rule, graph, edge_weights = _mixing_weights(graph, weights)
    sigma, rho = spectrum(graph, edge_weights)
    if rule not in RULES:
        _check_spectrum(rule, sigma, rho)
    diameter, at_most = diameter_bounds(graph)
    if diameter < at_most:
        note = f"the diameter is the longest distance that a limited search found; it is at most {at_most}"
        graph = replace(graph, notes=(*graph.notes, note))
    return Topology(
        **vars(graph),
        name=name,
        edge_weights=edge_weights,
        weighting=rule,
        sigma=sigma,
        rho=rho,
        diameter=diameter,
        levels=levels(graph),
    )


def _named_graph(source: Any, size: int | None) -> tuple[str, Graph]:
    networkx = sys.modules.get("networkx")  # A caller that has a networkx graph has imported it.
    if networkx and isinstance(source, networkx.Graph):
        from dpdm_mpi.graphs.io.interchange import from_networkx

        return str(source.name or "networkx graph"), from_networkx(source, "the networkx graph")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the topology is a name, a file or a networkx graph, not {type(source).__name__}")
    if isinstance(source, str) and (named := _by_name(source, size)):
        name, graph = named
        if os.path.isfile(source):
            note = f"used the built-in {source}; write ./{source} for the file of that name"
            graph = replace(graph, notes=(*graph.notes, note))
        return name, graph
    file = _file(source, "graph", [*GENERATORS, *shipped_graphs()])
    return os.fsdecode(source), _read(file)


def _by_name(source: str, size: int | None) -> tuple[str, Graph] | None:
    if name := generator_name(source):
        return generate(name, source.partition(":")[2], size)
    if path := shipped_graphs().get(source.lower()):
        return path.stem, _read(GraphFile(path))
    return None


def _read(file: GraphFile) -> Graph:
    from dpdm_mpi.graphs.io.reading import read_graph

    return read_graph(file)


def _file(
    source: str | os.PathLike[str], what: str, names: list[str], unknown: type[InputError] = InputError
) -> GraphFile:
    """Return the file that `source` names. A bare word that is no file is reported as a misspelt name."""
    if isinstance(source, str):
        word = source.partition(":")[0]
        if not (set(word) & {"/", "."} or os.path.exists(word) or os.path.exists(source)):
            close = difflib.get_close_matches(word.lower(), names, 1)
            guess = f" (did you mean {close[0]}?)" if close else ""
            raise unknown(f"unknown {what} {source!r}{guess}; give a file or one of {', '.join(names)}")
    return GraphFile.named(source)


def _mixing_weights(graph: Graph, weights: Any) -> tuple[str, Graph, Vector]:
    """Return the name of the weights, the graph without its edges of weight 0, and the edge weights."""
    if isinstance(weights, str) and weights.lower() in RULES:
        return weights.lower(), graph, RULES[weights.lower()](graph)
    if isinstance(weights, str | os.PathLike):
        from dpdm_mpi.graphs.io.reading import read_matrix

        square = read_matrix(_file(weights, "weights", list(RULES), UnknownWeights))
        return square.origin, *apply_matrix(graph, square)
    return "custom", *apply_matrix(graph, from_array(weights, "weights"))


def _check_spectrum(origin: str, sigma: float, rho: float) -> None:
    if rho > 2 - 2 * TOLERANCE:
        raise InputError(
            f"{origin} weights: W has the eigenvalue -1, so averaging would oscillate for ever; "
            "give the nodes some weight of their own, as (I + W)/2 does"
        )
    if sigma < _SMALLEST_SIGMA:
        raise InputError(f"{origin} weights: some are so small that the graph is as good as disconnected")
