"""Works out each rank's share of its host's cores and memory.

This module must not import numpy, because the thread limit has to be set before BLAS is loaded.
"""

import os
import resource
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from pathlib import Path
from typing import NamedTuple

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.activity import sleep_until
from dpdm_mpi.comm.cost import Cost

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_CORE_MASK_BYTES = 512
# The fields of `_RankReport`, in a fixed size so that one Allgather can carry them.
_REPORT_FORMAT = struct.Struct(f"<128s{_CORE_MASK_BYTES}s4q")
# The fraction of its share of the host's memory that a rank may plan to use.
_USABLE_MEMORY_FRACTION = 0.8


class _RankReport(NamedTuple):
    """What one rank tells all others about its process."""

    host_name: bytes  # Padded with zeros.
    core_mask: bytes  # Bit k is set if the rank may run on core k.
    pid: int
    core_quota: int
    host_memory: int
    address_space: int

    @property
    def host(self) -> str:
        return self.host_name.rstrip(b"\0").decode(errors="replace")


@dataclass(frozen=True)
class Host:
    name: str
    ranks: int
    cores: int
    memory: int


@dataclass(frozen=True)
class Placement:
    """Where the job's ranks run, and the resources that this rank may use."""

    hosts: tuple[Host, ...]
    host: str  # The name of this rank's host.
    threads: int  # This rank's share of the cores.
    user_threads: str | None  # The user's own thread variable, as NAME=VALUE. It overrides `threads`.
    # The bytes that any rank may use. They are derived from total and not from free memory, so that a
    # repeated run makes the same choices.
    memory: int
    processes: tuple[tuple[str, int], ...] = ()  # Each rank's host and process id.
    cost: Cost = field(default_factory=Cost)  # Of the survey that found this out.

    @property
    def oversubscribed(self) -> bool:
        return any(host.ranks > host.cores for host in self.hosts)

    def limit_threads(self) -> None:
        """Limit BLAS to this rank's share of the cores. This has no effect once numpy has been imported."""
        if self.user_threads is None:
            os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(self.threads)))


def survey(comm: Comm) -> Placement:
    """Find out how the ranks are placed on hosts. This is collective, and makes one MPI call."""
    own_cores = sum(1 << core for core in _allowed_cores())
    mask = (own_cores % (1 << 8 * _CORE_MASK_BYTES)).to_bytes(_CORE_MASK_BYTES, "little")
    own = _REPORT_FORMAT.pack(
        socket.gethostname().encode(), mask, os.getpid(), _core_quota(), _host_memory(), _address_space()
    )
    gathered = bytearray(len(own) * comm.Get_size())
    sleep_until(comm.Iallgather(own, gathered).Test)
    reports = list(map(_RankReport._make, _REPORT_FORMAT.iter_unpack(gathered)))

    on_host: dict[str, list[_RankReport]] = {}
    for report in reports:
        on_host.setdefault(report.host, []).append(report)
    hosts = {name: _host(name, its_reports) for name, its_reports in on_host.items()}
    own_host = hosts[reports[comm.Get_rank()].host]
    memory_share = min(
        *(host.memory // host.ranks for host in hosts.values()), *(report.address_space for report in reports)
    )
    return Placement(
        hosts=tuple(hosts.values()),
        host=own_host.name,
        threads=max(1, min(own_cores.bit_count(), own_host.cores // own_host.ranks)),
        user_threads=next((f"{key}={os.environ[key]}" for key in THREAD_VARIABLES if os.getenv(key)), None),
        memory=int(_USABLE_MEMORY_FRACTION * memory_share),
        processes=tuple((report.host, report.pid) for report in reports),
        # On any route that MPI chooses, the bytes that a rank receives are the least that must be sent.
        cost=Cost(bytes_sent=len(gathered) - len(own), opening_passes=2),
    )


def _host(name: str, reports: list[_RankReport]) -> Host:
    """Combine the reports of one host's ranks. A core counts if any of them may run on it."""
    allowed = reduce(or_, (int.from_bytes(report.core_mask, "little") for report in reports))
    cores = min(allowed.bit_count(), *(report.core_quota for report in reports))
    return Host(name, len(reports), cores, min(report.host_memory for report in reports))


def peak_memory() -> int:
    """Return this process's largest resident size so far, in bytes."""
    with suppress(OSError):  # getrusage would count the launcher's size before the exec as well.
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def launcher_cores() -> int:
    """Return the number of cores that this host's ranks share, as far as it can be known without MPI.

    A rank may be bound to one core, so the cores of its parent, the launcher, count too.
    """
    cores = _allowed_cores()
    with suppress(OSError):
        cores = cores | _allowed_cores(os.getppid())
    return min(len(cores), _core_quota())


def _allowed_cores(pid: int = 0) -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(pid)
    return set(range(os.cpu_count() or 1))


def _cgroup_values(name: str) -> Iterator[list[str]]:
    """Yield the words of the control file `name`, for this process's cgroup and each cgroup above it."""
    groups = []
    with suppress(OSError):
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for _, controllers, path in groups:
        for level in (Path(path), *Path(path).parents):
            with suppress(OSError):
                yield Path(f"/sys/fs/cgroup/{controllers}{level}", name).read_text().split()


def _core_quota() -> int:
    quotas = [int(words[0]) // int(words[1]) for words in _cgroup_values("cpu.max") if words[0].isdigit()]
    return max(1, min(quotas, default=sys.maxsize))


def _host_memory() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(words[0]) for words in _cgroup_values(name) if words[0].isdigit()]
    return min(limits)


def _address_space() -> int:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit
