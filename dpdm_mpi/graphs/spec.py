"""The options that name a graph and its mixing weights.

They are kept apart from the graph readers, which only rank 0 needs to import.
"""

from dataclasses import dataclass
from typing import Any

from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.options import Options, option


def default_source(size: int) -> str:
    return "paper-d036" if size == 10 else "ring"


@dataclass(frozen=True)
class GraphSpec(Options):
    """Graph"""

    topology: Any = option(
        None,
        None,
        "NAME|FILE",
        "which nodes are neighbours: ring, path, star, complete, a generator such as grid:2x5, "
        "or a file; `dpdm topology --help` lists all (default: paper-d036 on 10 ranks, else ring)",
    )
    weights: Any = option(
        "metropolis",
        None,
        "RULE|FILE",
        "the graph's mixing weights: metropolis, laplacian, or a file that holds the matrix W",
    )

    def names(self, size: int) -> tuple[str, str] | None:
        """Return the names of the graph and its weights, or None if either was given as an object."""
        named = default_source(size) if self.topology is None else self.topology, self.weights
        return named if all(isinstance(name, str) for name in named) else None

    def build(self, size: int) -> Topology:
        from dpdm_mpi.graphs.build import build_topology

        source = default_source(size) if self.topology is None else self.topology
        return build_topology(source, size, self.weights)
