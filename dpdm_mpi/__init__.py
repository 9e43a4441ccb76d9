"""Decentralized optimization over MPI, with one rank for each node of a graph.

Node i holds a private function f_i. The nodes minimise the sum of all f_i together, by exchanging messages
with their neighbours in the graph. Start a script with ``mpiexec -n N python script.py``; every rank then
makes the same calls. Importing the package does not initialise MPI.

The names below and the module `dpdm_mpi.estimators` are the whole public API.

Routine Listings
----------------
load, solve, Result
    Read this rank's share of a problem, and solve the problem.
cross_validate
    Choose the penalty of a regression, and fit all rows with it.
predict
    Apply a stored fit to new rows.
compare, tune, report
    Run several methods on one problem, search a method's settings, and plot the runs.
Method, Node, parameter
    Write a method of your own.
AUTO
    The default of a method's setting whose value is derived from the problem. See `parameter`.
guarantee
    Compute step sizes with which DPDM is proven to converge.
InputError
    The exception for bad input.

Examples
--------
Minimise the sum of f_i(x) = ½‖x − target‖², given its gradient. On several ranks, each would pass its own
target, and the solution would be their mean.

>>> import numpy as np
>>> import dpdm_mpi
>>> target = np.array([1.0, 2.0])
>>> result = dpdm_mpi.solve(lambda x: x - target, np.zeros(2))
>>> result.success, result.x.round(6).tolist()
(True, [1.0, 2.0])
"""

import atexit
import importlib
import sys
from typing import TYPE_CHECKING, Any

from dpdm_mpi.errors import InputError
from dpdm_mpi.version import __version__ as __version__

if TYPE_CHECKING:
    from dpdm_mpi.api import Result, compare, cross_validate, load, predict, report, solve, tune
    from dpdm_mpi.methods.base import AUTO, Method, Node, parameter
    from dpdm_mpi.methods.theory import guarantee

__all__ = [
    "AUTO",
    "InputError",
    "Method",
    "Node",
    "Result",
    "compare",
    "cross_validate",
    "guarantee",
    "load",
    "parameter",
    "predict",
    "report",
    "solve",
    "tune",
]
# The module of each public name that is not in api.py.
_MODULE_OF = {
    "AUTO": "methods.base",
    "Method": "methods.base",
    "Node": "methods.base",
    "parameter": "methods.base",
    "guarantee": "methods.theory",
}


def __getattr__(name: str) -> Any:
    # Imports are lazy, because the command must set the BLAS thread count before numpy is imported.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF.get(name, 'api')}"), name)


@atexit.register
def _at_exit() -> None:
    """Tell the other ranks that this rank's script has ended, since they may be waiting for it."""
    failed = hasattr(sys, "last_value")  # Python stores an uncaught exception under this name.
    if failed or sys.modules.keys() & {f"{__name__}.api", f"{__name__}.estimators"}:
        importlib.import_module(f"{__name__}.system.departure").announce(failed)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
