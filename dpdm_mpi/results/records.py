"""Reads run folders back from disk, including those of jobs that were killed or are still running."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix
from dpdm_mpi.errors import InputError
from dpdm_mpi.results.folder import HISTORY, SUMMARY, read_summary
from dpdm_mpi.results.history import CHANGE, CONSENSUS, ERROR, read_history
from dpdm_mpi.results.summary import Summary

TIME_PARTS = ("compute", "transfer", "waiting", "monitor")


@dataclass(frozen=True, eq=False)
class Record:
    path: Path
    summary: Summary | None  # None for a run that was killed, or is still going.
    history: Matrix  # With the columns of `Row`; NaN for an empty cell

    @property
    def study(self) -> dict[str, Any]:
        """The entries that `compare`, `tune` or `reproduce` added to the run's summary."""
        return (self.summary and self.summary.study) or {}

    @property
    def centralized(self) -> bool:
        return bool(self.summary and self.summary.communication.global_rounds)

    @property
    def gauge(self) -> int:
        """The column of the history that best shows the run's progress.

        That is the error if z* was known, and otherwise the consensus error. A run with `neighbors_only`
        seldom knows even the consensus error, and then the change in x is used.
        """
        if not math.isnan(self.history[0, ERROR]):
            return ERROR
        sparse = np.isnan(self.history[:2, CONSENSUS]).any() and np.isfinite(self.history[:, CHANGE]).any()
        return CHANGE if sparse else CONSENSUS


def read_record(folder: Path) -> Record:
    summary = read_summary(folder) if (folder / SUMMARY).exists() else None
    return Record(folder, summary, read_history(folder / HISTORY))


def find_records(roots: Iterable[Path], warn: Callable[[str], None]) -> list[Record]:
    """Read every run in or below these folders once. Skip hidden folders, and warn of unreadable runs."""
    found: dict[Path, Path] = {}
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} {'is not a folder' if root.exists() else 'does not exist'}")
        for folder, below, files in os.walk(root):
            below[:] = sorted(name for name in below if not name.startswith("."))
            if HISTORY in files or SUMMARY in files:
                found.setdefault(Path(folder).resolve(), Path(folder))
    records = []
    for path in found.values():
        try:
            records.append(read_record(path))
        except InputError as error:
            warn(f"left out: {error}")
    return records
