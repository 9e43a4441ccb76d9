"""The session behind each call from Python, and what a loaded problem carries from one call to the next."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import threadpool_limits

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.cost import Ledger, Phase
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.job.session import Listener, Needs, Session
from dpdm_mpi.problems.build import build_problem
from dpdm_mpi.problems.custom import Custom
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.problems.term_spec import TermSpec
from dpdm_mpi.system.abort import abort_on_error
from dpdm_mpi.system.departure import expecting_all_ranks
from dpdm_mpi.system.host import survey
from dpdm_mpi.system.launcher import start_mpi
from dpdm_mpi.system.watchdog import StallLimit, Watchdog

if TYPE_CHECKING:
    from dpdm_mpi.problems.from_data import Rows

T = TypeVar("T")

_DEFAULT_GRAPH = {"topology": "ring"}
_TERM_OPTIONS = [field.name for field in TermSpec.fields()]
_NETWORK_OPTIONS = [field.name for field in (*GraphSpec.fields(), *Network.fields())]


class LoadedProblem:
    """This rank's share of a problem, as `load` returns it. It can be solved any number of times.

    Attributes
    ----------
    title : str
        A one-line description.
    dim : int
        The number of variables, p.
    names : tuple of str or None
        The name of each coefficient, if the data have named columns.
    notes : tuple of str
        Remarks on how the data were read.

    Examples
    --------
    >>> import dpdm_mpi
    >>> problem = dpdm_mpi.load(dim=5)
    >>> problem.dim
    5
    >>> problem.close()
    """

    def __init__(self, problem: Problem, session: Session, defaults: dict[str, Any]) -> None:
        self._problem = problem
        self._session = session
        self._defaults = defaults  # The options of `load` that later calls inherit.
        self._cost = session.world.ledger.total()
        self.title, self.dim = problem.title, problem.objective.dim
        self.names, self.notes = problem.names, problem.notes

    def close(self) -> None:
        """Free the communicator that a problem loaded with `neighbors_only` keeps. Collective.

        MPI has a limited number of communicators. The problem can still be solved afterwards.
        """
        if self._has_communicator():
            self._session.world.close()

    def __repr__(self) -> str:
        return f"<{self.title}>"

    def _has_communicator(self) -> bool:
        return self._session.world.along_edges and bool(self._session.world.comm)


@dataclass(frozen=True)
class _LoadRequest:
    spec: ProblemSpec
    graph: GraphSpec | None
    network: Network

    def needs(self) -> Needs:
        return Needs(self.spec.common(), self.graph, self.network)


def load_problem(
    path: Any,
    rows: "Rows | None",
    comm: Comm | None,
    options: dict[str, Any],
    queue: Callable[[Collectives], object] = lambda world: None,
) -> LoadedProblem:
    """Collective. From the rows if there are any, or else from the path.

    `queue` is called once the rows are read. What it queues travels with the last reduction.
    """
    inherited = _NETWORK_OPTIONS + _TERM_OPTIONS
    defaults = {name: options[name] for name in inherited if options.get(name) is not None}

    def parse(given: dict[str, Any], size: int) -> _LoadRequest:
        of_files = ["test", *(field.name for field in DataSpec.fields())] if rows else []
        if stray := [name for name in of_files if given.get(name) is not None]:
            raise InputError("is for a data file, and the rows were given as arrays", setting=stray[0])
        spec = ProblemSpec.parse(given)
        TermSpec.take(given)  # Checked now, and applied by each solve.
        graph, network = GraphSpec.take(given, **_DEFAULT_GRAPH), Network.take(given)
        if given:
            raise InputError("does not describe a problem or its data", setting=next(iter(given)))
        return _LoadRequest(spec, graph if defaults.keys() & _NETWORK_OPTIONS else None, network)

    # To make a communicator takes calls over all ranks, so one that keeps to the edges is kept for later.
    keep = False
    with _session(comm, Listener(), options) as session, session.closing(keep_open=lambda: keep):
        request = session.request(parse, {"data": "arrays" if rows else path} | options)
        problem = build_problem(request.spec, session.world, session.placement.memory, rows)
        queue(session.world)
        session.world.flush()  # The data's fingerprint is still in the queue.
        keep = session.world.along_edges
        return LoadedProblem(problem, session, defaults)


@dataclass(frozen=True)
class _PoolRequest:
    wanted: Needs

    def needs(self) -> Needs:
        return self.wanted


def pool(
    own: Callable[[], Any],
    finish: Callable[[list[Any]], T],
    common: dict[str, object],
    comm: Comm | None,
    options: dict[str, Any],
) -> T:
    """Collective. `finish`, on rank 0, of what `own` returns on each rank, in a session of its own.

    The ranks must agree on `common`, and `options` describe the graph and the network. An InputError from
    either function is raised on all ranks.
    """

    def parse(given: dict[str, Any], size: int) -> _PoolRequest:
        return _PoolRequest(Needs(common, GraphSpec.take(given, **_DEFAULT_GRAPH), Network.take(given)))

    with _session(comm, Listener(), options) as session, session.closing():
        session.request(parse, dict(options))
        with session.world.shared_errors():
            value = own()
        return session.world.collect(value, finish).result()


@contextmanager
def requesting(
    parse: Callable[[dict[str, Any], int], Any],
    source: Any,
    comm: Any,
    options: dict[str, Any],
    listener: Listener,
    returns_history: bool = False,
) -> Iterator[tuple[Any, Session]]:
    """Collective. The request for a loaded problem or a gradient function, and the session to run it in."""
    if source is None and not isinstance(options.get("problem"), str):
        source = options.pop("problem", None)
    if options.get("topology") is None:
        options.pop("topology", None)
    loaded = source if isinstance(source, LoadedProblem) else None
    earlier = None
    if loaded:
        comm = loaded._session.comm if comm is None else comm
        options = loaded._defaults | options
        earlier = loaded._session if loaded._has_communicator() and comm == loaded._session.comm else None

    def parse_with_source(given: dict[str, Any], size: int) -> Any:
        if loaded:
            if (loaded._session.world.rank, loaded._session.world.size) != (comm.Get_rank(), size):
                raise InputError("is not the communicator on which the problem was loaded", setting="comm")
            given["source"] = loaded._problem
        elif source is not None or not given.keys() & {"data", "problem"}:
            given["source"] = Custom(source, 0, given.pop("hess", None), given.pop("hessp", None))
        return parse(_DEFAULT_GRAPH | given, size)

    def borrowed() -> bool:
        return earlier is not None and session.world is earlier.world

    with _session(comm, listener, options, earlier) as session, session.closing(keep_open=borrowed):
        session.returns_history = returns_history
        request = session.request(parse_with_source, options)
        if loaded:
            session.world.ledger.accounts[Phase.LOADING] = loaded._cost
        yield request, session


@contextmanager
def _session(
    comm: Comm | None, listener: Listener, options: dict[str, Any], earlier: Session | None = None
) -> Iterator[Session]:
    """Start MPI, and guard the block against lost ranks. An `earlier` session lends its communicator."""
    patience = StallLimit.early(options.get("stall_timeout"))
    comm = start_mpi(comm, patience)
    if not comm:
        raise InputError("is the null communicator; call only on the ranks that belong to it", setting="comm")
    rank, size = comm.Get_rank(), comm.Get_size()
    with ExitStack() as stack:
        stack.enter_context(abort_on_error(comm, (BaseException,) if size == 1 else (InputError,)))
        stack.enter_context(expecting_all_ranks(comm))
        watchdog = stack.enter_context(Watchdog(rank, size, size > 1))
        with watchdog.awaiting_all_ranks(patience):
            placement = earlier.placement if earlier else survey(comm)
        if placement.user_threads is None:
            stack.enter_context(threadpool_limits(placement.threads, "blas"))
        session = Session(comm, placement, watchdog, Listener() if rank else listener)
        if earlier:
            session.world, session.opening = earlier.world, earlier.opening
            session.network = earlier.network
            session.world.ledger = Ledger()
        yield session
