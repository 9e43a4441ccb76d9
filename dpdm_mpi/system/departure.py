"""Handles a rank whose script fails outside the solver, while other ranks wait for it in `solve`.

The failing rank sends every other rank a notice as it exits. It does not abort the job itself, because ranks
that work on a communicator without it may still finish. A waiting rank that finds a notice from a member of
its communicator ends the job.

A rank that exits without an exception sends no notice, since its work may simply be done. The stall time-out
ends a wait for such a rank.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.errors import InputError
from dpdm_mpi.system.abort import end_job
from dpdm_mpi.system.launcher import start_mpi

# The tag of notices on COMM_WORLD. A script is unlikely to use it, and every MPI allows tags up to 32767.
_NOTICE_TAG = 32749
# How long a failing rank waits for its notices to leave, and for the other ranks to start MPI.
_SEND_TIMEOUT_SECONDS = 2.0
_INIT_TIMEOUT_SECONDS = 20.0
# The world ranks whose notices have arrived. A later communicator may include one of them.
_failed_ranks: set[int] = set()


def announce_failure() -> None:
    """Send the notices. This runs at exit, before mpi4py calls MPI_Finalize, which waits for all ranks."""
    with suppress(OSError, InputError):
        # MPICH's launcher, Hydra, does not notice a rank that fails before MPI_Init, and leaves the others
        # waiting in that call. So this rank must start MPI before it exits.
        if Path(f"/proc/{os.getppid()}/comm").read_text().startswith("hydra_pmi"):
            start_mpi(stall_timeout=_INIT_TIMEOUT_SECONDS)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized():
        return
    world = mpi.COMM_WORLD
    deadline = time.monotonic() + _SEND_TIMEOUT_SECONDS
    requests = [world.Isend(b"", rank, _NOTICE_TAG) for rank in range(world.size) if rank != world.rank]
    while not mpi.Request.Testall(requests) and time.monotonic() < deadline:
        time.sleep(0.01)


@contextmanager
def expecting_all_ranks(comm: Comm) -> Iterator[None]:
    """End the job if a rank of `comm` fails before the block's first exchange is complete.

    After that, every rank is inside the solver, where `abort_on_error` handles failures.
    """
    from mpi4py import MPI

    completed_at_entry = ACTIVITY.completed
    previous_hook = ACTIVITY.on_long_wait
    status = MPI.Status()

    def check() -> None:
        while ACTIVITY.completed == completed_at_entry and MPI.COMM_WORLD.Iprobe(
            MPI.ANY_SOURCE, _NOTICE_TAG, status
        ):
            if status.Get_count():  # A notice is empty, so this message is the script's own.
                break
            MPI.COMM_WORLD.Recv(bytearray(), status.source, _NOTICE_TAG)
            _failed_ranks.add(status.source)
        if _failed_ranks and ACTIVITY.completed == completed_at_entry:
            everyone, members = MPI.COMM_WORLD.Get_group(), comm.Get_group()
            awaited = set(everyone.Translate_ranks(sorted(_failed_ranks), members)) - {MPI.UNDEFINED}
            everyone.Free()
            members.Free()
            if awaited:
                end_job(comm, f"dpdm: rank {min(awaited)} failed before it reached the solver")

    ACTIVITY.on_long_wait = check
    try:
        yield
    finally:
        ACTIVITY.on_long_wait = previous_hook
