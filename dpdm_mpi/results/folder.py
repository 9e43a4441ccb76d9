"""The folder that holds a run's results. Only rank 0 locks it and writes the results."""

import errno
import fcntl
import json
import os
import shutil
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import IO

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.options import Options, option, switch, text
from dpdm_mpi.results.files import from_json
from dpdm_mpi.results.history import Row, csv_lines
from dpdm_mpi.results.summary import FORMAT_VERSION, Summary
from dpdm_mpi.system.watchdog import STALL_FOLDER

SUMMARY = "summary.json"
HISTORY = "history.csv"
SOLUTION = "solution.npy"
MODEL = "model.json"
WEIGHTS = "weights.csv"
COEFFICIENTS = "coefficients.csv"
COVARIANCE = "covariance.npy"
TRACE = "trace.json"
CHECKPOINTS = "checkpoints"
PROCESSES = "processes.csv"
CV_TABLE = "cv.csv"
CV_PATH = "cv_path.csv"
CV_FIGURE = "cv"  # Without .png or .pdf.
_CV_FILES = (CV_TABLE, CV_PATH, f"{CV_FIGURE}.png", f"{CV_FIGURE}.pdf")
RESULT_FILES = (SUMMARY, SOLUTION, MODEL, WEIGHTS, COEFFICIENTS, COVARIANCE, TRACE, HISTORY, *_CV_FILES)
_LOCK = ".lock"
NEW_FOLDER = "runs/*"  # As a value of `out`, this asks for a new folder named after the time.


@dataclass(frozen=True)
class Output(Options):
    """Results"""

    out: str | None = option(None, text, "DIR", "the folder for results (default: a new one in runs/)")
    overwrite: bool = switch("replace the results that --out holds")
    resume: bool = switch("continue from the checkpoint in --out, if it has one")


def holds_a_run(path: Path) -> bool:
    return (path / HISTORY).exists() or (path / SUMMARY).exists()


def read_summary(folder: Path) -> Summary:
    try:
        summary = json.loads((folder / SUMMARY).read_text("utf-8"))
        newer = summary["format_version"] > FORMAT_VERSION
    except OSError as error:
        raise InputError(f"cannot read {folder / SUMMARY}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / SUMMARY} is not a summary of a run") from error
    if newer:
        raise InputError(f"{folder} has format version {summary['format_version']}; upgrade dpdm-mpi")
    try:
        return from_json(Summary, summary)
    except ValueError as error:
        raise InputError(f"{folder / SUMMARY} has no {error}") from error


class RunFolder:
    """A context that locks a run's folder and checks that it is writable, without changing any result.

    If rank 0 cannot claim the folder, the next reduction raises its InputError on all ranks.
    """

    def __init__(
        self, path: str | os.PathLike[str], world: Collectives, reuse: bool = False, new: bool = False
    ) -> None:
        self.path, self._world, self._reuse = Path(path), world, reuse
        self._lock: IO[str] | None = None
        self._history: IO[bytes] | None = None
        self._created = new
        self._columns = len(Row._fields)
        self.notes: list[str] = []

    def __enter__(self) -> "RunFolder":
        try:
            with self._world.shared_errors():
                if self._world.rank == 0:
                    self._claim()
            # Where a reduction is cheap, make one now, so as to fail before any data is read.
            if not self._world.along_edges:
                self._world.confirm()
        except InputError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # A full disk has been reported already.
            if self._history:
                self._history.close()
        if self._lock:
            if self._created and os.listdir(self.path) == [_LOCK]:  # Bad input leaves nothing behind.
                shutil.rmtree(self.path, ignore_errors=True)
            self._lock.close()

    def _claim(self) -> None:
        try:
            self._created = self._created or not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path, buffering=0) as probe:
                probe.write(b"\n")
            self._take_lock()
        except OSError as error:
            cause = "it is not a folder" if error.errno == errno.EEXIST else error.strerror
            raise InputError(f"cannot write to {spell('out')} {self.path}: {cause}") from error
        if not self._reuse and any((self.path / name).exists() for name in (*RESULT_FILES, CHECKPOINTS)):
            advice = f"another {spell('out')}, or pass {spell('resume', True)} or {spell('overwrite', True)}"
            raise InputError(f"{self.path} already holds a run; choose {advice}")
        shutil.rmtree(self.path / STALL_FOLDER, ignore_errors=True)

    def _take_lock(self) -> None:
        """Lock with flock, which ends with its process, so that a killed job cannot block its own resume."""
        lock = (self.path / _LOCK).open("a")
        for attempts_left in reversed(range(10)):  # A job that was just killed may take a moment to go.
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if not attempts_left:
                    lock.close()
                    raise InputError(f"{self.path} is in use by another job") from None
                time.sleep(0.1)
                continue
            except OSError as error:
                cause = f"{self.path} cannot be locked ({error.strerror})"
                self.notes.append(f"{cause}; keep other jobs out of it")
            break
        self._lock = lock

    def history_size(self) -> int:
        path = self.path / HISTORY
        return path.stat().st_size if path.exists() else 0

    def begin(self, processes: Sequence[tuple[str, int]], history_bytes: int = 0) -> None:
        """Open the history for writing. Collective.

        A resumed run gives `history_bytes`, the length that its checkpoint recorded, and the history is cut
        there. Otherwise the files of any earlier run are removed.
        """
        self._world.confirm()
        if self._world.rank:
            return
        # This file maps process ids to ranks. A killed rank prints nothing, and MPICH's launcher and the
        # kernel's log name only its process id.
        lines = (f"{rank},{host},{pid}\n" for rank, (host, pid) in enumerate(processes))
        (self.path / PROCESSES).write_text("rank,host,pid\n" + "".join(lines))
        if history_bytes:
            os.truncate(self.path / HISTORY, history_bytes)
            with (self.path / HISTORY).open() as file:
                self._columns = file.readline().count(",") + 1
        else:
            shutil.rmtree(self.path / CHECKPOINTS, ignore_errors=True)
            for name in RESULT_FILES:
                (self.path / name).unlink(missing_ok=True)
        self._history = (self.path / HISTORY).open("ab")
        if not history_bytes:
            self._write(",".join(Row._fields) + "\n")

    def append(self, rows: Sequence[Row]) -> None:
        self._write(csv_lines(rows, self._columns))

    def _write(self, text: str) -> None:
        assert self._history is not None
        try:
            self._history.write(text.encode())
            self._history.flush()  # So that the history survives whatever ends the job.
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path / HISTORY)) from error

    def sync_history(self) -> int:
        """Force the history to disk, and return its length in bytes."""
        assert self._history is not None
        os.fsync(self._history.fileno())
        return self._history.tell()


def new_folder() -> Path:
    """Create a folder in runs/ that is named after the time, with a number added if that name is taken."""
    stamp, attempts = time.strftime("%Y%m%d-%H%M%S"), count(2)
    path = Path("runs", stamp)
    while True:
        try:
            path.parent.mkdir(exist_ok=True)
            with suppress(FileExistsError):
                path.mkdir()
                return path
        except OSError as error:
            raise InputError(f"cannot write to {spell('out')} runs: {error.strerror}") from error
        path = Path("runs", f"{stamp}-{next(attempts)}")
