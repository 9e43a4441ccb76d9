"""The ranks that serve one command or one call from Python, and how they open and close their work."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.cost import Cost, Phase
from dpdm_mpi.comm.opening import broadcast
from dpdm_mpi.emulation.conditions import Conditions
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.graphs.topology import Topology, UnknownWeights
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import Method
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.results.folder import NEW_FOLDER, RunFolder, new_folder
from dpdm_mpi.results.history import Row
from dpdm_mpi.system.host import Placement
from dpdm_mpi.system.signals import StopRequest
from dpdm_mpi.system.watchdog import StallLimit, Watchdog

_ROUND_SETTINGS = ("exchange", "wire_bits")  # The network settings that have no effect on reductions.


class Listener:
    """Told, on rank 0, how the work goes."""

    def on_warning(self, text: str) -> None: ...
    def on_note(self, label: str, text: str) -> None: ...
    def on_detail(self, label: str, text: str) -> None: ...  # A note that has no bearing on trust.
    def on_job(self, problem: Problem, graph: Topology, placement: Placement, network: Network) -> None: ...
    def on_method(self, asked: Method, prepared: Method) -> None: ...
    def on_run(self, method: Method, settings: RunSettings) -> None: ...  # Before the iterations begin.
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
    returns_history: bool = False  # Whether every rank is to get the history of a run with its result.
    # `request` sets these three, unless an earlier session lends them.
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
        own = failure or needs._replace(common={"what they call": type(request).__name__} | needs.common)
        if self.opening is None:
            self._open(own, self.placement.cost)
        elif self._borrow(own):
            return request
        else:
            # Every rank comes here, or else this reduction raises that they disagree, and so on all of them.
            self.world.confirm()
            self._open(own, self.world.ledger.total())
        with self.world.shared_errors():
            if isinstance(own, InputError):
                raise own
            assert self.opening is not None
            names, graph = own.graph and own.graph.names(size), own.graph and self._opened_graph()
            if own.graph and self.world.rank and (names is None or names != self.opening.graph_names):
                graph = own.graph.build(size)
            self._require_alike(own, graph)
        return request

    def _borrow(self, needs: Needs | InputError) -> bool:
        """Whether an earlier session's communicator suits this rank's request.

        The answer depends only on values that the next reduction compares, so the ranks cannot act on
        different answers without learning of it.
        """
        assert self.opening and self.opening.conditions
        kept, kept_network = self.opening.conditions, self.network
        with self.world.shared_errors():
            if isinstance(needs, InputError):
                raise needs
            assert needs.graph
            names = needs.graph.names(self.world.size)
            if names not in (None, self.opening.graph_names):  # It may be a file that only rank 0 can read.
                self.world.require_alike({"the graph": names})
                return False
            graph = kept.graph if names else needs.graph.build(self.world.size)
            self._require_alike(needs, graph)
        if _wiring(graph) != _wiring(kept.graph):
            return False
        if _links(needs.network, graph, _ROUND_SETTINGS) != _links(kept_network, kept.graph, _ROUND_SETTINGS):
            return False
        conditions = replace(kept, graph=graph)  # The same graph may have another name.
        self.opening = self.opening._replace(conditions=conditions, out=needs.out, out_is_new=False)
        return True

    def _require_alike(self, needs: Needs, graph: Topology | None) -> None:
        self.network = needs.network
        described = {"the graph": graph and _wiring(graph), "the network": _links(needs.network, graph)}
        self.world.require_alike(described | needs.common)

    def _opened_graph(self) -> Topology | None:
        return self.opening.conditions.graph if self.opening and self.opening.conditions else None

    def _open(self, needs: Needs | InputError, spent: Cost) -> None:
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
        self.world.ledger.accounts[Phase.OPENING] = spent + cost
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


def _wiring(graph: Topology) -> tuple[bytes, bytes]:
    return graph.edges.tobytes(), graph.edge_weights.tobytes()


def _links(network: Network, graph: Topology | None, without: Sequence[str] = ()) -> str:
    """A description of the network on this graph, which is equal wherever the networks are."""
    settings = network.record(), network.identity(network.on(graph) if graph else None)
    kept = [item for part in settings for item in part.items() if item[0] not in without]
    return repr((kept, network.links))


def _built(graph: GraphSpec, size: int) -> Topology:
    """The graph. Its setting `weights` is easily taken for the one that names a column of sample weights."""
    try:
        return graph.build(size)
    except UnknownWeights as error:
        meant = f"for a column of weights of the rows, use {spell('sample_weight', graph.weights)}"
        raise InputError(f"{error}. These are the graph's mixing weights; {meant}") from error


def _opening(needs: Needs, size: int) -> Opening:
    conditions = names = None
    if needs.graph:
        # A user's schedule may be a function that cannot be pickled, and reductions need only the uptimes.
        conditions = replace(needs.network.on(_built(needs.graph, size)), outages=None)
        names = needs.graph.names(size)
    is_new = needs.out == NEW_FOLDER
    out = str(new_folder()) if is_new else needs.out
    return Opening(needs.network.neighbors_only, conditions, names, out, is_new)
