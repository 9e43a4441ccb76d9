"""The ranks that serve one command or one call from Python, and how they open and close their work."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.cost import Phase
from dpdm_mpi.comm.opening import broadcast, survey_cost
from dpdm_mpi.emulation.conditions import Conditions
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.methods.base import Method
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.results.folder import NEW_FOLDER, RunFolder, new_folder
from dpdm_mpi.results.history import Row
from dpdm_mpi.system.host import Placement
from dpdm_mpi.system.signals import StopRequest
from dpdm_mpi.system.watchdog import StallLimit, Watchdog


class Listener:
    """Told, on rank 0, how the work goes."""

    def on_warning(self, text: str) -> None: ...
    def on_note(self, label: str, text: str) -> None: ...
    def on_job(self, problem: Problem, graph: Topology, placement: Placement, network: Network) -> None: ...
    def on_method(self, asked: Method, prepared: Method) -> None: ...
    def on_rows(self, rows: Sequence[Row]) -> None: ...


class Needs(NamedTuple):
    """What a session must know of a request."""

    common: dict[str, object]  # What all ranks must agree on, by the words that a message would use.
    graph: GraphSpec | None = None
    network: Network = Network()
    out: str | None = None


class Opening(NamedTuple):
    """What rank 0 tells the others before there is a communicator."""

    along_edges: bool
    conditions: Conditions | None  # The graph and its links, if the request has a graph.
    graph_names: tuple[str, str] | None  # Other ranks build the graph too, unless they name the same one.
    out: str | None
    out_is_new: bool


@dataclass
class Session:
    comm: Comm
    placement: Placement
    watchdog: Watchdog
    listener: Listener = field(default_factory=Listener)
    stop_request: StopRequest = field(default_factory=StopRequest)
    started: float = field(default_factory=perf_counter)
    command: list[str] | None = None  # The words after `dpdm`.
    # `request` sets these three, unless the first two come from an earlier session, to be used again.
    world: Collectives = field(default_factory=Collectives)
    opening: Opening | None = None
    network: Network = field(default_factory=Network)

    def request(self, parse: Callable[[dict[str, Any], int], Any], given: dict[str, Any]) -> Any:
        """Collective. Each rank parses its own settings into something that has `needs()`."""
        size, failure = self.comm.Get_size(), None
        try:
            limit, request = StallLimit.take(given), parse(given, size)
            needs = request.needs()
            self.watchdog.start(limit.stall_timeout)
        except InputError as error:
            failure = error
        if self.opening is None:
            self._open(failure or needs)
        elif not failure:
            self.opening = self.opening._replace(out=needs.out, out_is_new=False)
        assert self.opening is not None
        with self.world.shared_errors():
            if failure:
                raise failure
            graph = self.opening.conditions.graph if self.opening.conditions else None
            names = needs.graph and needs.graph.names(size)
            if needs.graph and self.world.rank and (names is None or names != self.opening.graph_names):
                graph = needs.graph.build(size)
            self.network = needs.network
            conditions = needs.network.on(graph) if graph else None
        links = self.network.record(), self.network.links, self.network.identity(conditions)
        wiring = graph and (graph.edges.tobytes(), graph.edge_weights.tobytes())
        self.world.require_alike({"the graph": wiring, "the network": links} | needs.common)
        return request

    def _open(self, needs: Needs | InputError) -> None:
        """Collective. All ranks make the communicator from rank 0's request, even if their own differ."""
        opening: Any = needs
        try:
            if self.comm.Get_rank() == 0 and isinstance(needs, Needs):
                opening = _opening(needs, self.comm.Get_size())
        except InputError as error:
            opening = error
        opening, cost = broadcast(self.comm, opening)
        if isinstance(opening, InputError):
            raise opening
        self.opening, conditions = opening, opening.conditions
        self.world = Collectives(self.comm, conditions and conditions.graph, opening.along_edges)
        self.world.ledger.accounts[Phase.OPENING] = survey_cost(self.world.size) + cost
        if conditions:
            self.use(conditions)

    def use(self, conditions: Conditions) -> None:
        """From now on reductions travel on this graph and these links. All ranks must call it together."""
        self.world.transport = conditions.tree_transport(self.world)

    @property
    def topology(self) -> Topology:
        assert self.opening and self.opening.conditions
        return self.opening.conditions.graph

    @contextmanager
    def closing(self, keep_open: Callable[[], bool] = bool) -> Iterator[None]:
        """Ends the session. No rank leaves while another may still be waiting to tell it of an error."""
        failure = None
        try:
            yield
        except InputError as error:
            failure = error
        try:
            self.world.confirm(failure)
        except InputError as error:
            failure = error
        if not keep_open():
            self.world.close()
        if failure:
            raise failure

    @contextmanager
    def folder(self, reuse: bool = True) -> Iterator[RunFolder | None]:
        """The folder of the request, claimed, if it has one."""
        assert self.opening is not None
        if self.opening.out is None:
            yield None
            return
        with RunFolder(self.opening.out, self.world, reuse, self.opening.out_is_new) as folder:
            self.watchdog.folder = folder.path
            for note in folder.notes:
                self.listener.on_warning(note)
            yield folder


def _opening(needs: Needs, size: int) -> Opening:
    conditions = names = None
    if needs.graph:
        # A user's schedule may be a function that cannot be pickled, and reductions need only the uptimes.
        conditions = replace(needs.network.on(needs.graph.build(size)), outages=None)
        names = needs.graph.names(size)
    is_new = needs.out == NEW_FOLDER
    out = str(new_folder()) if is_new else needs.out
    return Opening(needs.network.neighbors_only, conditions, names, out, is_new)
