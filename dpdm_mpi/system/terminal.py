"""Finds the terminal on which this process's output appears, even through a launcher.

Under a launcher `isatty()` says nothing: MPICH gives a rank a pipe even on a terminal, and Open MPI gives
it a pseudo-terminal even in a batch job. So we follow the output through /proc to the launcher, and look at
where the launcher writes. Whatever cannot be followed, such as srun or another host, counts as no terminal.
"""

import os
import re
import sys
from pathlib import Path

from dpdm_mpi.system.launcher import launched_by

_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")  # The beginnings of their process names.
_PROXIES = ("hydra_pmi_proxy", "pmi_proxy")  # These pass the output on to their parent, the launcher.
# With these options of MPICH and Open MPI, the launcher changes the lines or copies them to files.
_REROUTING = re.compile(r"-l|--?(prepend-|outfile-|output|tag-output|timestamp-output|xml).*")


def terminal_width() -> int | None:
    """Return the width of the terminal that shows standard output, or None unless there surely is one."""
    if os.environ.get("TERM", "dumb") in ("", "dumb") or os.environ.get("CI"):
        return None
    try:
        output = sys.stdout.fileno()
        if launched_by() is None:
            in_foreground = os.tcgetpgrp(output) == os.getpgrp()
            return (os.get_terminal_size(output).columns or None) if in_foreground else None
        launcher = _launcher_that_reads(os.readlink(f"/proc/self/fd/{output}"))
        return _width_of_output(launcher) if launcher else None
    except (OSError, ValueError):
        return None


def _launcher_that_reads(output: str) -> Path | None:
    """Return the /proc folder of the launcher above this process, if it receives `output` unchanged."""
    process = _parent(Path("/proc/self"))
    while not _name(process).startswith((*_LAUNCHERS, *_PROXIES)):  # A wrapper, such as a shell script.
        process = _parent(process)  # Above the first process there is none, and reading raises OSError.
    # A rank's pipe has one name at both ends. The other end of a pseudo-terminal is called ptmx.
    other_end = "ptmx" if output.startswith("/dev/pts/") else output
    if not any(os.readlink(file).endswith(other_end) for file in (process / "fd").iterdir()):
        return None
    if _name(process) in _PROXIES:
        process = _parent(process)
    words = (process / "cmdline").read_text(errors="replace").split("\0")
    if not _name(process).startswith(_LAUNCHERS) or any(map(_REROUTING.fullmatch, words)):
        return None
    return process


def _width_of_output(process: Path) -> int | None:
    _, _, group, _, terminal, foreground_group = _status(process)[:6]
    output = (process / "fd" / "1").stat()
    if output.st_rdev != int(terminal) or group != foreground_group:
        return None
    descriptor = os.open(process / "fd" / "1", os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK)
    try:
        return os.get_terminal_size(descriptor).columns or None
    finally:
        os.close(descriptor)


def _name(process: Path) -> str:
    return (process / "comm").read_text(errors="replace").strip()


def _status(process: Path) -> list[str]:
    """Return the fields of /proc/PID/stat that follow the name. The manual page proc(5) lists them."""
    return (process / "stat").read_text(errors="replace").rpartition(")")[2].split()


def _parent(process: Path) -> Path:
    return Path("/proc", _status(process)[1])
