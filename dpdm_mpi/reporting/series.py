"""The points of a convergence curve: one run's history, or the median of several with a band around it."""

import statistics
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.reporting.grouping import Curve
from dpdm_mpi.results.history import BYTES, GRADIENTS, ITERATION, ROUNDS, SCALAR_ROUNDS, SECONDS, deciding_row
from dpdm_mpi.results.records import Record
from dpdm_mpi.studies.costs import BYTES_A_VOLUME, timings_of

OFF_THE_CHART = 1e100  # An error that has overflowed is drawn at this height, so that it leaves the frame.
_HISTORY_COLUMN_OF_PANEL = {
    "iterations": ITERATION,
    "rounds": ROUNDS,
    "volume": BYTES,
    "gradients": GRADIENTS,
    "seconds": SECONDS,
}
_MAX_BAND_POINTS = 1000  # About as many as a panel has pixels across.


class Series(NamedTuple):
    costs: Vector
    errors: Vector
    band: tuple[Vector, Vector, Vector] | None = None  # Costs, and the least and greatest error at each.


def series(curve: Curve, panel: str) -> Series:
    """Return a curve's points in one panel. Its costs are NaN if the run did not record that cost."""
    runs = [run for record in curve.records for run in _runs(record, panel)]
    if len(runs) == 1 or not all(np.isfinite(run.costs).all() for run in runs):
        return runs[0]
    # The median error is within the tolerance once more than half of the runs have ended.
    end = statistics.median_high(run.costs[-1] for run in runs)
    costs = np.unique(np.concatenate([run.costs for run in runs]))
    costs = np.union1d(costs[:: 1 + len(costs) // _MAX_BAND_POINTS], [end, costs[-1]])
    logs = np.array([_log_errors_at(costs, run) for run in runs])
    median = np.exp(np.median(logs, axis=0))
    band = costs, np.exp(logs.min(axis=0)), np.exp(logs.max(axis=0))
    return Series(costs[costs <= end], median[costs <= end], band)


def _runs(record: Record, panel: str) -> list[Series]:
    """The run's own points or, against seconds, one series for each of its repeats."""
    history, summary = record.history, record.summary
    if summary:  # As in the tables, a run ends where it first meets the tolerance.
        history = history[
            history[:, ITERATION] <= deciding_row(history, summary.tol, summary.status).iteration
        ]
    costs = history[:, _HISTORY_COLUMN_OF_PANEL[panel]]
    if panel == "rounds":  # Older histories have no column of scalar rounds.
        costs = costs + np.nan_to_num(history[:, SCALAR_ROUNDS])
    if panel == "volume":
        costs = costs / BYTES_A_VOLUME
    errors = history[:, record.gauge]
    errors = np.where(errors == 0, np.nan, np.fmin(errors, OFF_THE_CHART))  # A log scale cannot show 0.
    if panel == "seconds" and costs[-1] > 0:
        # Repeats have the same errors, and only their totals are stored, so the history is stretched to each.
        return [Series(costs * (seconds / costs[-1]), errors) for seconds in timings_of(record)]
    return [Series(costs, errors)]


def _log_errors_at(costs: Vector, run: Series) -> Vector:
    """Interpolate in the logarithm of the error. A run that has ended keeps its last error."""
    known = np.isfinite(run.errors)
    if not known.any():
        return np.full(len(costs), np.nan)
    return np.interp(costs, run.costs[known], np.log(run.errors[known]))
