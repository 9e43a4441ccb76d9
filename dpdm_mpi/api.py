"""The solver from Python.

Every flag of the command is a keyword here, with underscores. All ranks of a communicator must call these
functions together, except `predict` and `report`. Bad input raises the same InputError, a ValueError, on
every rank. With several ranks any other exception ends the whole job, since the others would wait for ever.
"""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm import Comm
from dpdm_mpi.data.schema import Caution
from dpdm_mpi.errors import InputError
from dpdm_mpi.job import solve as solver
from dpdm_mpi.job.python_calls import LoadedProblem, load_problem, requesting
from dpdm_mpi.job.run import Solution
from dpdm_mpi.job.session import Listener
from dpdm_mpi.methods.base import Method
from dpdm_mpi.options import texts
from dpdm_mpi.results.files import to_json
from dpdm_mpi.results.history import Row

if TYPE_CHECKING:
    from dpdm_mpi.problems.from_data import Rows
    from dpdm_mpi.results.prediction import Predicted
    from dpdm_mpi.studies.costs import Costs
    from dpdm_mpi.studies.trials import Tuned

Gradient = Callable[[Vector], ArrayLike]
PathName = str | os.PathLike[str]


@dataclass(frozen=True)
class Result:
    """What `solve` returns. All but `local_x` is the same on every rank.

    Attributes
    ----------
    x : ndarray of shape (p,)
        The solution, which is the mean of the nodes' iterates.
    success : bool
        Whether the run converged or, with ``tol=0``, ran all of its iterations.
    message : str
        How the run ended, and what to do if it failed.
    nit : int
        The number of iterations.
    status : {"converged", "max_iter", "diverged", "interrupted"}
    local_x : ndarray of shape (p,)
        This rank's own iterate.
    history : dict of ndarray of shape (nit + 1,)
        The columns of history.csv.
    summary : dict
        The content of summary.json.
    covariance : ndarray of shape (p, p) or None
        The covariance of `x`, for a fit with the option `standard_errors` that converged. The row and the
        column of a coefficient that was left out, such as a base level's, are 0.

    Examples
    --------
    >>> import dpdm_mpi
    >>> result = dpdm_mpi.solve(lambda x: x - 3, [0.0])
    >>> result.status, result.x.round(6).tolist()
    ('converged', [3.0])
    >>> len(result.history["iteration"]) == result.nit + 1
    True
    """

    x: Vector
    success: bool
    message: str
    nit: int
    status: str
    local_x: Vector = field(repr=False)
    history: dict[str, Vector] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    covariance: Matrix | None = field(default=None, repr=False)


@dataclass(frozen=True)
class CrossValidation:
    """What `cross_validate` returns. All but ``fit.local_x`` is the same on every rank.

    Attributes
    ----------
    l1, reg : float
        The penalties with the least held-out loss. They are NaN if no setting has a loss.
    success : bool
        Whether every fit converged.
    fit : Result or None
        The fit to all rows with those penalties, or None if no setting has a loss.
    failures : list of str
        For each setting at which some fit did not converge, the reason. Such a setting's loss is NaN.
    table : dict of ndarray of shape (settings,)
        The columns of cv.csv: "l1", "reg", "loss", "loss_se" and "nonzero".
    path : ndarray of shape (settings, p)
        The coefficients of the fit to all rows at each setting.

    Examples
    --------
    >>> import dpdm_mpi
    >>> problem = dpdm_mpi.load(([[1.0], [2.0], [3.0]], [2.0, 4.0, 6.0]), problem="ridge")
    >>> chosen = dpdm_mpi.cross_validate(problem, reg=[0, 14], folds=3)
    >>> chosen.success, chosen.path.round(6).tolist()
    (True, [[2.0], [1.0]])
    """

    l1: float
    reg: float
    success: bool
    fit: Result | None
    failures: list[str]
    table: dict[str, Vector] = field(repr=False)
    path: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Iterate:
    """What the callback of `solve` is given after each iteration.

    Attributes
    ----------
    nit : int
        The number of iterations done.
    x : ndarray of shape (p,)
        A copy of this rank's iterate.

    Examples
    --------
    >>> import dpdm_mpi
    >>> dpdm_mpi.solve(lambda x: x - 3, [0.0], tol=0, callback=lambda iterate: iterate.nit == 2).nit
    2
    """

    nit: int
    x: Vector


def load(
    path: "PathName | tuple[Any, Any] | Rows | None" = None, *, comm: Comm | None = None, **options: Any
) -> LoadedProblem:
    """Read this rank's share of a problem, for `solve`, `compare` or `tune`.

    Parameters
    ----------
    path : path or (X, y), optional
        A data file, which the ranks divide among them; or this rank's own rows, where X is dense, sparse or a
        data frame of numbers. With no path, the problem is the paper's quadratic or the one that the option
        `problem` names.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks. The default is all of them.
    **options
        The command's flags for the problem and the data, such as ``label="price"`` or ``intercept=True``.
        With (X, y), `sample_weight`, `offset` and `exposure` are arrays. Flags for the graph and the network,
        such as `neighbors_only`, apply to the loading too. They become the defaults of `solve`, as do `l1`,
        `bounds` and `prox`.

    Returns
    -------
    LoadedProblem

    Examples
    --------
    >>> import dpdm_mpi
    >>> problem = dpdm_mpi.load(([[1.0], [2.0], [3.0]], [2.0, 4.0, 6.0]), problem="ridge", reg=0)
    >>> dpdm_mpi.solve(problem).x.round(6).tolist()
    [2.0]
    """
    rows = None if path is None or isinstance(path, str | os.PathLike) else _rows(path, options)
    problem = load_problem(path, rows, comm, options)
    _Warner().caution(problem.notes)
    return problem


def _rows(source: Any, options: dict[str, Any]) -> "Rows | None":
    """Takes the roles' arrays out of `options`. For any other source, None: it is refused as a path."""
    from dpdm_mpi.data.arrays import Arrays
    from dpdm_mpi.data.roles import LABEL, OFFSET_ROLES, ROLES
    from dpdm_mpi.problems.from_data import Rows

    if isinstance(source, tuple) and len(source) == 2:
        X, y = source
        arrays = Arrays(X, *(y if role is LABEL else options.pop(role.name, None) for role in ROLES))
        given = frozenset(role.name for role in OFFSET_ROLES if arrays.columns[role] is not None)
        return Rows(lambda: arrays, offsets=given)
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
    """Minimise the sum of the ranks' functions f_i.

    Parameters
    ----------
    grad : LoadedProblem or callable, optional
        What `load` returned, or a function from x, of shape (p,), to this rank's gradient ∇f_i(x). It may be
        left out if the option `data` or `problem` describes the problem.
    x0 : array_like or path, optional
        The start point, which a gradient function needs. A point near the solution is a warm start.
    topology : str, path or networkx graph, optional
        The graph, with one node for each rank. The default is a ring.
    method : str or Method, default "auto"
        The method's name, or an instance of it.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks. The default is those that loaded the problem, or else all of them.
    tol : float, default 1e-10
        The relative error to reach. At 0 the run makes all of `max_iter` iterations.
    callback : callable, optional
        Called with an `Iterate` after each iteration. If it returns True or raises StopIteration on any rank,
        all ranks stop.
    reference : array_like, path or "compute", optional
        The true solution z*. The history then holds the true errors.
    **options
        `hess` or `hessp` as in SciPy; the command's flags, such as `out` and `checkpoint_every`; and a named
        method's settings, such as ``memory=10``.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np
    >>> import dpdm_mpi
    >>> target = np.array([1.0, 2.0])  # Each rank would have its own, and the solution is their mean.
    >>> dpdm_mpi.solve(lambda x: x - target, x0=np.zeros(2)).x.round(6).tolist()
    [1.0, 2.0]
    """
    options |= {"x0": x0, "topology": topology, "method": method, "tol": tol}
    options["reference"] = "none" if reference is None else reference
    with requesting(solver.parse, grad, comm, options, _Warner(), returns_history=True) as (request, session):
        return _result(solver.solve(request, session, _hook(callback) if callback else None))


def _result(done: Solution) -> Result:
    assert done.history is not None
    summary = done.summary
    return Result(
        x=done.x,
        success=summary.success,
        message=summary.message,
        nit=summary.iterations,
        status=summary.status,
        local_x=done.local_x,
        history=dict(zip(Row._fields, done.history.T.copy(), strict=True)),
        summary=to_json(summary),
        covariance=done.covariance,
    )


def cross_validate(
    problem: LoadedProblem | str | None = None, *, comm: Comm | None = None, **options: Any
) -> CrossValidation:
    """Choose the penalty of a regression by its loss on held-out rows, and fit all rows with the best one.

    Parameters
    ----------
    problem : LoadedProblem or str, optional
        What `load` returned. If the option `data` names a file instead, this is the name of the loss.
    comm : mpi4py.MPI.Intracomm, optional
        As for `solve`.
    **options
        The flags of ``dpdm cv``, which are those of a fit and these:

        l1, reg : float, sequence of float or "auto"
            The L1 and the L2 penalties to try. Two lists make a grid. With neither, `reg` is "auto".
        folds : int or "sites", default 5
            Row i of the whole table is in fold ``i % folds``. With "sites", each rank's rows are a fold.
        path_length : int, optional
            How many penalties "auto" stands for. The default is 20, or 8 in a grid.
        fold_tol : float, default 1e-7
            The tolerance of every fit but the final one.

    Returns
    -------
    CrossValidation

    Warns
    -----
    UserWarning
        On rank 0, if a fit does not converge, or if the best setting is at an end of the path.

    Examples
    --------
    >>> import numpy as np
    >>> import dpdm_mpi
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 20))
    >>> y = 3 * X[:, 0] + rng.standard_normal(100)
    >>> problem = dpdm_mpi.load((X, y), problem="ridge")
    >>> chosen = dpdm_mpi.cross_validate(problem, l1=[1000, 30, 0.1], reg=0)
    >>> chosen.l1, chosen.table["nonzero"].tolist()
    (30.0, [0, 1, 20])
    >>> np.flatnonzero(chosen.fit.x).tolist()
    [0]
    """
    from dpdm_mpi.reporting.cv_figure import draw_into
    from dpdm_mpi.studies.cv import request as cv_request
    from dpdm_mpi.studies.cv import study

    if isinstance(problem, str):
        options["problem"], problem = problem, None
    if options.get("reference") is None:
        options["reference"] = "none"
    warner = _Warner()
    requested = requesting(cv_request.parse, problem, comm, options, warner, returns_history=True)
    with requested as (request, session):
        outcome = study.cross_validate(request, session)
        done = outcome.solution
        fit = _result(done) if done else None
        if done and done.folder:
            session.world.from_root(partial(draw_into, done.folder, outcome.curves, warner))
    l1, reg = outcome.best or (np.nan, np.nan)
    return CrossValidation(
        l1, reg, outcome.success, fit, outcome.failures, outcome.curves.table, outcome.path
    )


def compare(
    problem: LoadedProblem | Gradient,
    methods: str | Sequence[str | Method] | None = None,
    *,
    comm: Comm | None = None,
    **options: Any,
) -> "list[Costs]":
    """Run several methods on one problem, and find what each spends to reach the tolerance.

    Parameters
    ----------
    problem : LoadedProblem or callable
        As `grad` of `solve`.
    methods : str or sequence of str or Method, optional
        Names, which may carry settings as in ``"gt:alpha=0.01"``, or instances. The default is the command's.
    comm : mpi4py.MPI.Intracomm, optional
        As for `solve`.
    **options
        The flags of ``dpdm compare``, such as `tol` and `out`.

    Returns
    -------
    list of Costs
        One row for each method, whose attributes are the columns of comparison.csv.

    Examples
    --------
    >>> import dpdm_mpi
    >>> rows = dpdm_mpi.compare(dpdm_mpi.load(dim=5, cond=10), ["dpdm-edge", "nids"])
    >>> [(row.label, row.status) for row in rows]
    [('dpdm-edge', 'converged'), ('nids', 'converged')]
    """
    from dpdm_mpi.studies import compare as study

    if methods is not None:
        options["methods"] = methods
    with requesting(study.parse, problem, comm, options, _Warner()) as (request, session):
        return study.compare(request, session)[0]


def tune(
    problem: LoadedProblem | Gradient,
    method: str | Method = "auto",
    *,
    comm: Comm | None = None,
    **options: Any,
) -> "Tuned":
    """Search for the settings with which a method reaches the tolerance at the least cost.

    Parameters
    ----------
    problem : LoadedProblem or callable
        As `grad` of `solve`.
    method : str or Method, default "auto"
        The method whose settings are searched.
    comm : mpi4py.MPI.Intracomm, optional
        As for `solve`.
    **options
        The flags of ``dpdm tune``, such as `goal` and `budget`.

    Returns
    -------
    Tuned
        Its `success` says whether the best trial converged, and its `method` has that trial's settings.

    Examples
    --------
    >>> import dpdm_mpi
    >>> problem = dpdm_mpi.load(dim=5, cond=10)
    >>> tuned = dpdm_mpi.tune(problem, "nids", goal="seconds", budget=3)
    >>> dpdm_mpi.solve(problem, method=tuned.method).success
    True
    """
    from dpdm_mpi.studies import tune as study

    options["method"] = method
    with requesting(study.parse, problem, comm, options, _Warner()) as (request, session):
        return study.tune(request, session, lambda trial, best: None)


def predict(run: PathName, data: PathName, out: PathName, **options: Any) -> "Predicted":
    """Apply a stored fit to the rows of a file, and write the predictions. Needs no MPI.

    Parameters
    ----------
    run : path
        The run folder of a fit to data.
    data : path
        A file with the columns of the training data. Labels are optional.
    out : path
        The file to write.
    **options
        The flags of ``dpdm predict``: `keep` names columns to copy into the output, `overwrite` allows `out`
        to be any existing file, and the others say how to read `data`.

    Returns
    -------
    Predicted
        It has the number of `rows`, the `scores` on rows that have a label, and `notes` on the reading.

    Examples
    --------
    >>> from pathlib import Path
    >>> import dpdm_mpi
    >>> _ = Path("homes.csv").write_text("rooms,price\\n1,2.5\\n2,3.5\\n3,6.5\\n")
    >>> fit = dpdm_mpi.solve(dpdm_mpi.load("homes.csv", label="price", problem="ridge"), out="fit")
    >>> dpdm_mpi.predict("fit", "homes.csv", "prices.csv").rows
    3
    """
    from dpdm_mpi.results import prediction

    return prediction.predict(Path(run), os.fspath(data), Path(out), _Warner().on_warning, **options)


def report(*folders: PathName | Sequence[PathName], **options: Any) -> Path:
    """Write figures and a web page about stored runs. Needs no MPI.

    Parameters
    ----------
    *folders : path or sequence of paths
        Folders that hold runs, at any depth. The default is ``runs``.
    **options
        The flags of ``dpdm report``, such as `out` and `title`.

    Returns
    -------
    pathlib.Path
        The web page.

    Examples
    --------
    >>> import dpdm_mpi
    >>> result = dpdm_mpi.solve(dpdm_mpi.load(dim=5, cond=10), out="runs/first")
    >>> dpdm_mpi.report("runs").suffix
    '.html'
    """
    from dpdm_mpi.reporting.report import Layout, write_report

    layout = Layout.take(options)
    if options:
        raise InputError("does not apply to report", setting=next(iter(options)))
    roots = [Path(name) for some in folders or ["runs"] for name in texts(some)]
    return write_report(roots, layout, _Warner())


class _Warner(Listener):
    def on_warning(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def on_job(self, problem: Any, graph: Any, placement: Any, network: Any) -> None:
        self.caution(problem.notes)

    def caution(self, notes: Sequence[str]) -> None:
        for note in notes:
            if isinstance(note, Caution):
                self.on_warning(note)


def _hook(callback: Callable[[Iterate], object]) -> Callable[[int, Vector], bool]:
    def wants_to_stop(k: int, x: Vector) -> bool:
        try:
            answer = callback(Iterate(k, x.copy()))
        except StopIteration:
            return True
        # Only a real True: `lambda it: log.write(...)` returns a count.
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return wants_to_stop
