"""What the estimators, the scaler and the scorer need in order to work on several ranks."""

import copy
import multiprocessing
from collections.abc import Callable
from typing import Any, TypeVar

from sklearn.base import BaseEstimator

from dpdm_mpi.errors import InputError
from dpdm_mpi.system.launcher import launched_by

T = TypeVar("T")


class OnRanks(BaseEstimator):
    """An estimator whose parameters say on which ranks it is fitted, and how they are linked."""

    comm: Any = None
    topology: Any = "ring"
    neighbors_only: bool = False
    options: dict[str, Any] | None = None

    def __sklearn_clone__(self) -> Any:
        """A communicator cannot be copied, so the clone shares it."""
        twin = BaseEstimator.__sklearn_clone__(copy.copy(self))
        twin.comm = self.comm
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"comm": None}


def session_options(estimator: OnRanks) -> dict[str, Any]:
    """The keywords with which a call over the estimator's ranks opens its session."""
    launch = launched_by()
    in_job = launch is not None and launch.size > 1 and not launch.may_be_independent
    if in_job and estimator.comm is None and multiprocessing.parent_process():
        raise InputError("cannot fit in a worker process, which is no rank of the MPI job; leave n_jobs at 1")
    given = estimator.options if isinstance(estimator.options, dict) else {}
    options = {"topology": estimator.topology, "neighbors_only": estimator.neighbors_only}
    return options | {name: given[name] for name in given.keys() & {"stall_timeout"}}


def sharing_faults(own: Callable[[], Any], collective: Callable[[Callable[[], Any]], T]) -> T:
    """Return `collective(own)`. If `own` raises, this rank raises that, and the others an InputError."""
    fault = None

    def guarded() -> Any:
        nonlocal fault
        try:
            return own()
        except Exception as error:  # The other ranks must hear of it, whatever it is.
            fault = error
            raise InputError(error) from error

    try:
        return collective(guarded)
    except InputError:
        if fault:
            raise fault from None
        raise


def pooled(estimator: OnRanks, what: object, own: Callable[[], Any], finish: Callable[[list[Any]], T]) -> T:
    """Collective. `finish` of what `own` returns on each rank that has rows; the others return None."""
    from dpdm_mpi.job.python_calls import pool

    def finish_with_rows(parts: list[Any]) -> T:
        parts = [part for part in parts if part is not None]
        if not parts:
            raise InputError("no rank has any rows whose weight is above zero")
        try:
            return finish(parts)
        except (ValueError, TypeError) as error:
            raise InputError(error) from error

    common = {"the scaler or scorer that they call": what}
    options = session_options(estimator)
    return sharing_faults(own, lambda work: pool(work, finish_with_rows, common, estimator.comm, options))


def has_no_rows(X: Any) -> bool:
    return X is None or getattr(X, "shape", ())[:1] == (0,) or (isinstance(X, list) and not X)
