"""Neighbour rounds, tree reductions and their counters. Importing this leaves MPI uninitialised."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm as Comm
else:
    Comm = Any

__all__ = ["Comm"]
