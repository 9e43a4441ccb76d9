"""The solver from Python. All but `predict` and `report` are called on every rank of a communicator together.

Every flag of the command is a keyword here, with underscores. Bad input raises the same InputError, a
ValueError, on every rank. Any other exception ends the whole job when there are several ranks, since the
others would wait for ever.
"""

import os
import warnings
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.cost import Ledger, Phase
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.job import solve as solver
from dpdm_mpi.job.session import Listener, Needs, Session
from dpdm_mpi.methods.base import Method
from dpdm_mpi.options import texts
from dpdm_mpi.problems.build import build_problem
from dpdm_mpi.problems.custom import Custom
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.problems.term_spec import TermSpec
from dpdm_mpi.results.files import to_json
from dpdm_mpi.results.folder import HISTORY
from dpdm_mpi.results.history import Row, read_history
from dpdm_mpi.system.abort import abort_on_error
from dpdm_mpi.system.departure import expecting_all_ranks
from dpdm_mpi.system.host import survey
from dpdm_mpi.system.launcher import start_mpi
from dpdm_mpi.system.watchdog import StallLimit, Watchdog

if TYPE_CHECKING:
    from dpdm_mpi.problems.from_data import Rows
    from dpdm_mpi.results.prediction import Predicted
    from dpdm_mpi.studies.costs import Costs
    from dpdm_mpi.studies.trials import Tuned

Gradient = Callable[[Vector], ArrayLike]
PathName = str | os.PathLike[str]
_TERM = [field.name for field in TermSpec.fields()]
_NETWORK = [field.name for field in (*GraphSpec.fields(), *Network.fields())]
_OF_ROUNDS_ALONE = ("exchange", "wire_bits")


@dataclass(frozen=True)
class Result:
    """What `solve` returns. All but `local_x` is the same on every rank."""

    x: Vector  # The mean of the nodes' iterates, (p,).
    success: bool
    message: str
    nit: int
    status: str  # converged, max_iter, diverged or interrupted
    local_x: Vector = field(repr=False)
    history: dict[str, Vector] = field(repr=False)  # The columns of history.csv, each (nit + 1,).
    summary: dict[str, Any] = field(repr=False)  # As summary.json.


@dataclass(frozen=True)
class Iterate:
    """What a callback is given: the iterations done, and a copy of this rank's x_i."""

    nit: int
    x: Vector


class LoadedProblem:
    """What `load` returns: this rank's share of a problem."""

    def __init__(self, problem: Problem, session: Session, options: dict[str, Any]) -> None:
        self._problem, self._session = problem, session
        self._options = options  # Those that become the defaults of `solve`.
        self._cost = session.world.ledger.total()
        self.title, self.dim = problem.title, problem.objective.dim
        self.names, self.notes = problem.names, problem.notes

    def close(self) -> None:
        """Collective. Frees the communicator that `neighbors_only` keeps, of which MPI has only so many."""
        if _has_communicator(self._session):
            self._session.world.close()

    def __repr__(self) -> str:
        return f"<{self.title}>"


def load(
    path: "PathName | tuple[Any, Any] | Rows | None" = None, *, comm: Comm | None = None, **options: Any
) -> LoadedProblem:
    """This rank's share of a data file's problem; with no path, of the quadratic or of `problem`.

    path: a file, or (X, y): this rank's own rows, dense, sparse or a data frame of numbers. `sample_weight`
        is then an array of their weights.
    options: the command's flags for the problem and the data, such as `label="price"` or `intercept=True`.
        Those for the graph and the network, such as `neighbors_only`, apply to the loading too. They
        become the defaults of `solve`, as do `l1`, `bounds` and `prox`.
    """
    kept = {name: options[name] for name in _NETWORK + _TERM if options.get(name) is not None}

    rows = None if path is None or isinstance(path, str | os.PathLike) else _rows(path, options)

    def parse(given: dict[str, Any], size: int) -> _Loading:
        of_files = ["test", *(field.name for field in DataSpec.fields())] if rows else []
        if stray := [name for name in of_files if given.get(name) is not None]:
            raise InputError("is for a data file, and the rows were given as arrays", setting=stray[0])
        spec, _ = ProblemSpec.parse(given), TermSpec.take(given)
        graph, network = GraphSpec.take(given, topology="ring"), Network.take(given)
        if given:
            raise InputError("does not describe a problem or its data", setting=next(iter(given)))
        return _Loading(spec, Needs(spec.common(), graph if kept.keys() & _NETWORK else None, network))

    with _session(comm, Listener(), options, keep_edges=True) as session:
        spec = session.request(parse, {"data": "arrays" if rows else path} | options).spec
        problem = build_problem(spec, session.world, session.placement.memory, rows)
        session.world.flush()  # The data's fingerprint is still in the queue.
        return LoadedProblem(problem, session, kept)


def _rows(source: Any, options: dict[str, Any]) -> "Rows | None":
    """Takes the weights out of `options`. None for what is no pair, which is then refused as a path."""
    from dpdm_mpi.data.arrays import Arrays
    from dpdm_mpi.problems.from_data import Rows

    if isinstance(source, tuple) and len(source) == 2:
        arrays = Arrays(source[0], source[1], options.pop("sample_weight", None))
        return Rows(lambda: arrays)
    return source if isinstance(source, Rows) else None


def solve(
    grad: Gradient | LoadedProblem | None = None,
    x0: ArrayLike | PathName | None = None,
    topology: Any = None,
    method: str | Method = "auto",
    comm: Comm | None = None,
    tol: float = 1e-10,
    *,
    callback: Callable[[Iterate], object] | None = None,
    reference: ArrayLike | PathName | None = None,
    **options: Any,
) -> Result:
    """Minimise Σf_i over the ranks of `comm`.

    grad: what `load` returned; or a function from x, (p,), to this rank's ∇f_i(x), (p,).
    x0: the start point, which a function needs. One near the solution is a warm start.
    topology: a name, a graph file or a networkx graph, with one node per rank. The default is a ring.
    method: a name, or an instance of `Method`.
    callback: called after each iteration. Returning True or raising StopIteration on any rank stops all.
    reference: z* if it is known, or "compute"; the history then holds the true errors.
    options: `hess` or `hessp` as in SciPy, the command's flags, such as `out` and `checkpoint_every`, and a
        named method's settings, such as `memory=10`.
    """
    options |= {"x0": x0, "topology": topology, "method": method, "tol": tol}
    options["reference"] = "none" if reference is None else reference
    recorder = _Recorder()
    with _requesting(solver.parse, grad, comm, options, recorder) as (request, session):
        done = solver.solve(request, session, _hook(callback) if callback else None)
        table = session.world.from_root(
            lambda: read_history(done.folder / HISTORY) if done.folder and done.resumed else recorder.table()
        )
    history, end = dict(zip(Row._fields, table.T.copy(), strict=True)), done.summary
    ending = end.success, end.message, end.iterations, end.status
    return Result(done.x, *ending, done.local_x, history, to_json(end))


def compare(
    problem: LoadedProblem | Gradient,
    methods: str | Sequence[str | Method] | None = None,
    *,
    comm: Comm | None = None,
    **options: Any,
) -> "list[Costs]":
    """What each method spends to reach the tolerance, as rows with the columns of comparison.csv.

    methods: names, with settings as in "gt:alpha=0.01", or instances of `Method`.
    """
    from dpdm_mpi.studies import compare as study

    options |= {} if methods is None else {"methods": methods}
    with _requesting(study.parse, problem, comm, options, _Warner()) as (request, session):
        return study.compare(request, session)[0]


def tune(
    problem: LoadedProblem | Gradient,
    method: str | Method = "auto",
    *,
    comm: Comm | None = None,
    **options: Any,
) -> "Tuned":
    """Search a method's settings. The result has `success`, and in `method` the best that was found."""
    from dpdm_mpi.studies import tune as study

    options["method"] = method
    with _requesting(study.parse, problem, comm, options, _Warner()) as (request, session):
        return study.tune(request, session, lambda trial, best: None)


def predict(run: PathName, data: PathName, out: PathName, **options: Any) -> "Predicted":
    """Write the predictions of a run folder's fit for a file. Needs no MPI."""
    from dpdm_mpi.results import prediction

    return prediction.predict(Path(run), os.fspath(data), Path(out), _Warner().on_warning, **options)


def report(*folders: PathName | Sequence[PathName], **options: Any) -> Path:
    """Figures and a web page of the runs in these folders. Needs no MPI, and returns the page's path."""
    from dpdm_mpi.reporting.report import Layout, write_report

    layout = Layout.take(options)
    if options:
        raise InputError("does not apply to report", setting=next(iter(options)))
    roots = [Path(name) for some in folders or ["runs"] for name in texts(some)]
    return write_report(roots, layout, _Warner())


@dataclass(frozen=True)
class _Loading:
    spec: ProblemSpec
    wanted: Needs

    def needs(self) -> Needs:
        return self.wanted


class _Warner(Listener):
    def on_warning(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)


class _Recorder(_Warner):
    def __init__(self) -> None:
        self._cells = array("d")

    def on_rows(self, rows: Sequence[Row]) -> None:
        self._cells.extend(np.nan if cell is None else cell for row in rows for cell in row)

    def table(self) -> np.ndarray:
        return np.array(self._cells).reshape(-1, len(Row._fields))


@contextmanager
def _session(
    comm: Comm | None,
    listener: Listener,
    options: dict[str, Any],
    keep_edges: bool = False,
    earlier: Session | None = None,
) -> Iterator[Session]:
    """A communicator along the edges can be kept for later sessions: to make one takes job-wide calls."""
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
            session.world.ledger = Ledger()
        with session.closing(lambda: bool(earlier) or (keep_edges and session.world.along_edges)):
            yield session


@contextmanager
def _requesting(
    parse: Callable[[dict[str, Any], int], Any],
    source: Any,
    comm: Any,
    options: dict[str, Any],
    listener: Listener,
) -> Iterator[tuple[Any, Session]]:
    """The request for a loaded problem or a user's functions, and the session to run it in."""
    if source is None and not isinstance(options.get("problem"), str):
        source = options.pop("problem", None)
    home = source._session if isinstance(source, LoadedProblem) else None

    def parse_with_source(given: dict[str, Any], size: int) -> Any:
        if home and (home.world.rank, home.world.size) != (session.comm.Get_rank(), size):
            raise InputError("is not the communicator on which the problem was loaded", setting="comm")
        if home:
            given["source"] = source._problem
        elif source is not None or not given.keys() & {"data", "problem"}:
            given["source"] = Custom(source, 0, given.pop("hess", None), given.pop("hessp", None))
        return parse({"topology": "ring"} | given, size)

    options = {name: value for name, value in options.items() if name != "topology" or value is not None}
    if home:
        comm = home.comm if comm is None else comm
        options = source._options | options
    reusable = home and _has_communicator(home) and comm == home.comm and _same_network(source, options)
    with _session(comm, listener, options, earlier=home if reusable else None) as session:
        request = session.request(parse_with_source, options)
        if home:
            session.world.ledger.accounts[Phase.LOADING] = source._cost
        yield request, session


def _has_communicator(session: Session) -> bool:
    """Whether a session of `load` has kept its communicator, and the user has not closed it."""
    return session.world.along_edges and bool(session.world.comm)


def _same_network(problem: LoadedProblem, options: dict[str, Any]) -> bool:
    then = {"topology": "ring"} | problem._options
    given = [
        (options[name], then.get(name))
        for name in _NETWORK
        if name in options and name not in _OF_ROUNDS_ALONE
    ]
    return all(now is was or (np.isscalar(now) and np.isscalar(was) and now == was) for now, was in given)


def _hook(callback: Callable[[Iterate], object]) -> Callable[[int, Vector], bool]:
    def wants_to_stop(k: int, x: Vector) -> bool:
        try:
            answer = callback(Iterate(k, x.copy()))
        except StopIteration:
            return True
        # Only a real True: `lambda it: log.write(...)` returns a count.
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return wants_to_stop
