"""What the user said about the network."""

import hashlib
import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dpdm_mpi.comm.compression import EXACT, WIDTHS
from dpdm_mpi.comm.transports import TRANSPORTS
from dpdm_mpi.emulation.conditions import Conditions
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.link_files import LinkFile
from dpdm_mpi.emulation.outages import Outages
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.options import Options, duration, number, one_of, option, rate, switch, text
from dpdm_mpi.plugins import load_object


def _schedule(value: Any) -> Any:
    if callable(value) or isinstance(value, LinkFile):
        return value
    if ":" not in (name := text(value)) or os.path.exists(name):
        return LinkFile.read(name)
    if not callable(function := load_object(name)):
        raise ValueError("a file, or a function from an iteration to the links that are up")
    return function


def _slow_node(value: Any) -> tuple[int, float]:
    try:
        rank, factor = value.split(":") if isinstance(value, str) else value
        return number(int, 0)(rank), number(float, 1)(factor)
    except (TypeError, ValueError):
        raise ValueError("a rank and a factor of at least 1, such as 3:10") from None


@dataclass(frozen=True)
class Network(Options):
    """Network"""

    neighbors_only: bool = switch(
        "send every message of the job along an edge of the graph; no reference solution z* is computed"
    )
    exchange: str = one_of("blocking", TRANSPORTS, "which MPI calls carry the rounds")
    wire_bits: int = one_of(EXACT, WIDTHS, "compress the vectors sent to this many bits a number")
    emulate_latency: float = option(0.0, duration, "TIME", "delay every message by this time, such as 20ms")
    emulate_bandwidth: float | None = option(
        None, rate, "RATE", "limit every link to this rate, such as 100Mbit"
    )
    links: Any = option(
        None,
        LinkFile.read,
        "FILE",
        "emulate each link's latency and bandwidth, from lines such as: 0 1 20ms 100Mbit",
    )
    jitter: float = option(0.0, duration, "TIME", "delay each message by a random time with this mean")
    slow_node: Any = option(
        None, _slow_node, "RANK:FACTOR", "make this rank's steps take FACTOR times as long"
    )
    link_loss: float = option(
        0.0, number(float, 0, below=1), "Q", "each link is down in an iteration with this probability"
    )
    link_schedule: Any = option(
        None,
        _schedule,
        "FILE|MODULE:FUNCTION",
        "a file or function that says which links are up in each iteration",
    )
    link_seed: int = option(
        0, number(int, 0), "S", "the random seed of --link-loss and --jitter (default: 0)"
    )

    @property
    def link(self) -> Link | None:
        """The cost of every edge that `links` does not name, or None if no delay is emulated."""
        emulated = (
            self.emulate_latency or self.emulate_bandwidth or self.links or self.jitter or self.slow_node
        )
        return Link(self.emulate_latency, self.emulate_bandwidth or math.inf) if emulated else None

    @property
    def lossy(self) -> bool:
        return bool(self.link_loss or self.link_schedule)

    def on(self, graph: Topology) -> Conditions:
        """The conditions on a graph. They are cached, since making them parses files and calls a schedule."""
        if graph not in self._conditions:
            self._conditions[graph] = self._make_conditions(graph)
        return self._conditions[graph]

    @cached_property
    def _conditions(self) -> dict[Topology, Conditions]:
        return {}

    def _make_conditions(self, graph: Topology) -> Conditions:
        if self.slow_node and self.slow_node[0] >= graph.size:
            raise InputError(
                f"names rank {self.slow_node[0]}; the last is {graph.size - 1}", setting="slow_node"
            )
        links = self.links.costs(graph, self.link) if self.links else None
        outages = Outages(graph, self.link_loss, self.link_seed, self.link_schedule) if self.lossy else None
        uptime = outages.uptime if outages else None
        return Conditions(
            graph, self.wire_bits, self.link, links, self.jitter, self.link_seed, uptime, outages
        )

    def record(self) -> dict[str, Any]:
        plain = ("exchange", "neighbors_only", "wire_bits", "jitter", "slow_node", "link_loss", "link_seed")
        named = {name: getattr(self, name) for name in ("links", "link_schedule")}
        files = {name: value and getattr(value, "path", "a function") for name, value in named.items()}
        return {"link": self.link and vars(self.link)} | {name: getattr(self, name) for name in plain} | files

    def identity(self, conditions: Conditions | None) -> dict[str, Any]:
        """What a resumed run must share with the first."""
        outages = conditions.outages if conditions and self.link_schedule else None
        schedule = hashlib.sha256(outages.table.tobytes()).hexdigest()[:16] if outages else None
        seed = self.link_seed if self.link_loss else 0
        return {
            "wire_bits": self.wire_bits,
            "link_loss": self.link_loss,
            "link_schedule": schedule,
            "link_seed": seed,
        }
