"""Ends the whole job when one rank raises an exception, since the others would wait for it for ever."""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from dpdm_mpi.comm import Comm
from dpdm_mpi.errors import InputError


def complain(text: str) -> None:
    """Write a line to standard error, unbuffered, and ignore a failure to do so."""
    with suppress(OSError):  # The log may be on the disk that has just filled up.
        os.write(2, f"{text}\n".encode())


def abort(comm: Comm, error: BaseException) -> NoReturn:
    """Report this rank's exception, with a traceback if that could help the user, and end the job."""
    system_error = isinstance(error, OSError) and error.errno is not None and _raised_by_us(error)
    self_explanatory = system_error or isinstance(error, InputError | MemoryError)
    lines = [] if self_explanatory else traceback.format_exception(error)
    cause = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
    end_job(comm, f"{''.join(lines)}dpdm: rank {comm.Get_rank()} failed: {cause}: {error}")


def end_job(comm: Comm, why: str) -> NoReturn:
    """Print `why` and abort all ranks."""
    # Higher ranks wait longer. If all ranks fail in the same way, only the first then prints its message.
    time.sleep(min(2.0, 0.5 * comm.Get_rank()))
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    complain(why)
    if comm.Get_size() > 1:
        time.sleep(0.1)  # Launchers drop output that they have not read by the time of the abort.
        comm.Abort(1)
    os._exit(1)


def _raised_by_us(error: BaseException) -> bool:
    """Whether the traceback passes through none of the user's code."""
    package, library = str(Path(__file__).parent.parent), str(Path(os.__file__).parent)
    files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
    return all(name.startswith((package, library, "<")) or "/numpy/" in name for name in files)


@contextmanager
def abort_on_error(comm: Comm, passing: tuple[type[BaseException], ...] = ()) -> Iterator[None]:
    """Abort the job on any exception except those in `passing`, which must be raised on all ranks or none."""
    try:
        yield
    except passing:
        raise
    except BaseException as error:
        abort(comm, error)
