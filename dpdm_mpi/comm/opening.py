"""The broadcast that comes before a job has a communicator of its own, and its cost.

The MPI library chooses its route. Each rank is charged the bytes that it receives, which on any route are the
least that must be sent.
"""

import pickle
from typing import Any

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.activity import sleep_until
from dpdm_mpi.comm.cost import Cost

_BUFFER_BYTES = 1 << 12  # Enough for a graph of about a hundred edges.
_HEADER_BYTES = 8


def broadcast(comm: Comm, value: Any) -> tuple[Any, Cost]:
    """Rank 0's object, in one MPI call if it fits a buffer of fixed size. mpi4py's `bcast` takes two."""
    if comm.Get_size() == 1:
        return value, Cost()
    content = b"" if comm.Get_rank() else pickle.dumps(value, 5)
    content = len(content).to_bytes(_HEADER_BYTES, "little") + content
    first = bytearray(content[:_BUFFER_BYTES].ljust(_BUFFER_BYTES))
    sleep_until(comm.Ibcast(first).Test)
    missing = int.from_bytes(first[:_HEADER_BYTES], "little") + _HEADER_BYTES - _BUFFER_BYTES
    rest = bytearray(content[_BUFFER_BYTES:].ljust(missing))
    if rest:
        comm.Bcast(rest)
    received = len(first) + len(rest) if comm.Get_rank() else 0
    cost = Cost(bytes_sent=received, opening_passes=2 if rest else 1)
    return pickle.loads(first[_HEADER_BYTES:] + rest), cost
