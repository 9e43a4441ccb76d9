"""What the command and the Python functions both hand to the solver: the ranks, and someone to tell."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.bill import Bill
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.opening import announce
from dpdm_mpi.comm.tree import Route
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

    alike: dict[str, object]  # What every rank must have been told, under the words for a message.
    graph: GraphSpec | None = None
    network: Network = Network()
    out: str | None = None


class Opening(NamedTuple):
    """What rank 0 tells the others before there is a communicator."""

    along_edges: bool
    route: Route
    topology: Topology | None
    graph_names: tuple[str, str] | None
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
    # From `request` on; or from an earlier session, whose communicator is then used again.
    world: Collectives = field(default_factory=Collectives)
    opening: Opening | None = None
    network: Network = field(default_factory=Network)
    offset: Bill = field(default_factory=Bill)  # What to add to the world's bill to get this job's.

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
            graph, names = self.opening.topology, needs.graph and needs.graph.names(size)
            if needs.graph and self.world.rank and (names is None or names != self.opening.graph_names):
                graph = needs.graph.build(size)
            self.network, conditions = needs.network, needs.network.on(graph) if graph else None
        links = self.network.record(), self.network.links, self.network.identity(conditions)
        wiring = graph and (graph.edges.tobytes(), graph.edge_weights.tobytes())
        self.world.require_alike({"the graph": wiring, "the network": links} | needs.alike)
        return request

    def _open(self, needs: Needs | InputError) -> None:
        found: Any = needs
        try:
            if self.comm.Get_rank() == 0 and isinstance(needs, Needs):
                size, new = self.comm.Get_size(), needs.out == NEW_FOLDER
                graph, network = needs.graph.build(size) if needs.graph else None, needs.network
                route = network.on(graph).route if graph else Route(network.link)
                names = needs.graph.names(size) if needs.graph else None
                out = str(new_folder()) if new else needs.out
                found = Opening(network.neighbors_only, route, graph, names, out, new)
        except InputError as error:
            found = error
        found = announce(self.comm, found)
        if isinstance(found, InputError):
            raise found
        self.opening = found
        self.world = Collectives(self.comm, found.topology, found.along_edges, found.route)

    @property
    def topology(self) -> Topology:
        assert self.opening and self.opening.topology
        return self.opening.topology

    def bill(self) -> Bill:
        return self.world.bill() + self.offset

    @contextmanager
    def closing(self, keep_open: Callable[[], bool] = bool) -> Iterator[None]:
        """No rank leaves while another may still be waiting to tell it of an error."""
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
