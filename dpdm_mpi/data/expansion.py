"""Decompressing a small bzip2 or xz file once on each host, since that costs more than parsing a share."""

import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.readers.stream import expanded
from dpdm_mpi.textio import FileError, compression, opened

# The copy is kept small because the temporary folder may be in memory.
_MAX_COMPRESSED_BYTES = 8 << 20
_MAX_EXPANDED_BYTES = 128 << 20


@contextmanager
def host_copy(path: str, world: Collectives) -> Iterator[str | None]:
    """Where this rank can read the expanded file, or None if it must expand it itself. Collective.

    The copy has no name but its entry in /proc, so a killed job leaves nothing behind. Faults are ignored
    here, because the ordinary reading will meet them again and report them.
    """
    hosts = world.allgather(socket.gethostname())
    first, offer = hosts.index(hosts[world.rank]), None
    with ExitStack() as stack:
        if world.rank == first and hosts.count(hosts[first]) > 1:
            with suppress(OSError, FileError):
                offer = _expand(path, stack.enter_context(tempfile.TemporaryFile(buffering=0)))
        offer, found = world.allgather(offer)[first], None
        with suppress(OSError):
            # In containers, ranks of one host may see other files and other process ids.
            if offer and offer[1:] == (_identity(path), _identity(offer[0])):
                found = offer[0]
        yield found


def _identity(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino


def _expand(path: str, copy: IO[bytes]) -> tuple[str, tuple[int, int], tuple[int, int]] | None:
    with opened(path) as file:
        if compression(file) not in ("bz2", "lzma") or os.path.getsize(path) > _MAX_COMPRESSED_BYTES:
            return None
    for chunk in expanded(path):
        if copy.write(chunk) != len(chunk) or copy.tell() > _MAX_EXPANDED_BYTES:
            copy.close()
            return None
    link = f"/proc/{os.getpid()}/fd/{copy.fileno()}"
    return link, _identity(path), _identity(link)
