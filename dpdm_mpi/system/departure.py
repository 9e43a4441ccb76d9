"""Handles a rank whose script ends, while other ranks wait for it in `solve` or in an estimator's `fit`.

As it exits, the rank leaves a notice with the launcher's name service (MPI_Publish_name). A message would not
do: the ranks may have no communicator of ours yet, and on the script's own it could match one of its
receives. The rank does not abort the job itself, because ranks that work on a communicator without it may
still finish. A waiting rank that finds a notice from a member of its communicator ends the job.

Under a launcher without a name service, the stall time-out ends the wait.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import cycle, islice
from pathlib import Path

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.errors import InputError
from dpdm_mpi.system.abort import end_job
from dpdm_mpi.system.launcher import start_mpi

# How long a failing rank waits for the other ranks to start MPI.
_INIT_TIMEOUT_SECONDS = 20.0
# A waiting rank asks about so many ranks at a time, and so often, which spares the launcher of a large job.
_RANKS_PER_CHECK = 8
_CHECK_INTERVAL_SECONDS = 1.0
_MAX_WRAPPERS = 8  # The scripts that may stand between the launcher and Python.
_NOTICES = {
    "failed": "failed before it reached the solver",
    "finished": (
        "has finished its script, and other ranks wait for it; all ranks must make the same calls, "
        "with the same number of fits, folds and candidates"
    ),
}


def announce(failed: bool) -> None:
    """Leave the notice. This runs at exit, before mpi4py calls MPI_Finalize, which waits for all ranks."""
    if failed and _hydra_address(ancestors=1):
        # MPICH's launcher, Hydra, does not notice a rank that fails before MPI_Init, and leaves the others
        # waiting in that call. So this rank must start MPI before it exits.
        with suppress(InputError):
            start_mpi(stall_timeout=_INIT_TIMEOUT_SECONDS)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized():
        return
    job = _job_name()
    if job and mpi.COMM_WORLD.size > 1:
        with suppress(mpi.Exception, NotImplementedError):
            mpi.Publish_name(f"dpdm-{job}-{mpi.COMM_WORLD.rank}", "failed" if failed else "finished")


def _hydra_address(ancestors: int) -> str | None:
    """The host and port of MPICH's mpiexec, if its proxy is among so many ancestors of this process."""
    pid = os.getppid()
    with suppress(OSError, ValueError):
        for _ in range(ancestors):
            words = Path(f"/proc/{pid}/cmdline").read_text(errors="replace").split("\0")
            if Path(words[0]).name.startswith("hydra_pmi"):
                return words[words.index("--control-port") + 1]
            pid = int(Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()[1])
    return None


def _job_name() -> str | None:
    """A name that no other job has, since jobs can share a name service. None if the launcher gives none."""
    name = _hydra_address(_MAX_WRAPPERS + 1) or os.getenv("PMIX_NAMESPACE") or os.getenv("PMI_JOBID") or ""
    return "".join(filter(str.isalnum, name))[-40:] or None  # PMI limits a name's length and characters.


def _notices(comm: Comm) -> Iterator[str | None]:
    """Ask about a few more ranks of `comm` at each step, and yield what is known of one that has left."""
    from mpi4py import MPI

    job, rank, size = _job_name(), comm.Get_rank(), comm.Get_size()
    everyone, members = MPI.COMM_WORLD.Get_group(), comm.Get_group()
    others = [(rank + k) % size for k in range(1, size)]
    in_world = cycle(zip(others, members.Translate_ranks(others, everyone), strict=True))
    everyone.Free()
    members.Free()
    while job:
        found = None
        for other, world_rank in sorted(islice(in_world, min(_RANKS_PER_CHECK, size - 1)), reverse=True):
            with suppress(MPI.Exception, NotImplementedError, KeyError):
                found = f"rank {other} {_NOTICES[MPI.Lookup_name(f'dpdm-{job}-{world_rank}')]}"
        yield found


@contextmanager
def expecting_all_ranks(comm: Comm) -> Iterator[None]:
    """End the job if a rank of `comm` exits before the block's first exchange is complete.

    After that, every rank is inside the solver, where `abort_on_error` handles failures.
    """
    completed_at_entry = ACTIVITY.completed
    previous_hook = ACTIVITY.on_long_wait
    notices = _notices(comm)
    notice, next_check = None, 0.0

    def check() -> None:
        nonlocal notice, next_check
        if ACTIVITY.completed != completed_at_entry or time.monotonic() < next_check:
            return
        # Act one check later, since the rank's last message may have been on its way when it left.
        if notice:
            end_job(comm, f"dpdm: {notice}")
        notice = next(notices, None)
        next_check = time.monotonic() + _CHECK_INTERVAL_SECONDS

    ACTIVITY.on_long_wait = check
    try:
        yield
    finally:
        ACTIVITY.on_long_wait = previous_hook
