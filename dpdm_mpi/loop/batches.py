"""A node's figures for each iteration since the last reduction."""

from __future__ import annotations

import operator
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.variables import View
from dpdm_mpi.loop.stopping import Reason
from dpdm_mpi.results.history import Row

_MOST_UNMEASURED = 32  # Iterates that are kept before their errors are computed, all at once.


class Batch(NamedTuple):
    """Every field is summed over the nodes."""

    figures: Matrix  # A row an iteration: error, change, seconds, rounds, bytes, scalar rounds, gradients.
    iterates: Matrix  # All of them, the last, or none.
    last_move: float  # These two are in the scaled variables.
    last_length: float
    signalled: int
    called_back: int

    def join(self, other: Batch) -> Batch:
        return Batch._make(map(operator.add, self, other))

    @property
    def request(self) -> Reason | None:
        """Any rank's wish to stop."""
        return Reason.SIGNAL if self.signalled else Reason.CALLBACK if self.called_back else None


class Recorder:
    """`record` costs one copy of x. Unless `keep_iterates`, only scalars are sent while the method runs."""

    def __init__(self, view: View, z: Vector | None, keep_iterates: bool) -> None:
        self._view, self._z, self._keep = view, z, keep_iterates
        self._z_size = 1.0 if z is None else float(np.linalg.norm(view.in_problem(z))) + 1
        self._iterates: list[Vector] = []  # The first is the last that has been measured.
        self._costs: list[tuple[float, ...]] = []
        self._measured: list[Matrix] = []

    @property
    def last(self) -> Vector:
        """The latest iterate, in the scaled variables."""
        return self._view.in_scaled(self._iterates[-1])

    def start_from(self, x: Vector) -> None:
        self._iterates = [x.copy()]
        self._stack = self._sent = np.array([x, x])

    def record(self, x: Vector, costs: tuple[float, ...]) -> None:
        self._iterates.append(x.copy())
        self._costs.append(costs)
        if not self._keep and len(self._costs) == _MOST_UNMEASURED:
            self._measure()

    def _measure(self) -> None:
        if not self._costs:
            return
        X, in_problem = np.array(self._iterates), self._view.in_problem
        figures = np.zeros((len(self._costs), 7))
        if self._z is not None:
            figures[:, 0] = _norms(in_problem(X[1:] - self._z)) / self._z_size
        figures[:, 1] = _norms(in_problem(X[1:] - X[:-1])) / (_norms(in_problem(X[1:])) + 1)
        figures[:, 2:] = self._costs
        self._measured.append(figures)
        self._stack, self._iterates, self._costs = X, self._iterates[-1:], []

    def batch(self, request: Reason | None, with_last: bool) -> Batch:
        self._measure()
        figures, self._measured = np.vstack([np.zeros((0, 7)), *self._measured]), []
        count = len(figures) if self._keep else min(len(figures), with_last)
        self._sent = self._stack[len(self._stack) - count :]
        before, last = self._view.in_scaled(self._stack[-2:])
        move, length = _norms(np.array([last - before, last])).tolist()
        wishes = int(request is Reason.SIGNAL), int(request is Reason.CALLBACK)
        return Batch(figures, self._sent, move, length, *wishes)

    def distances(self, means: Matrix) -> Vector:
        """How far the iterates of the last batch are from their means over all nodes."""
        return _norms(self._view.in_problem(self._sent - means))


def history_rows(k: int, sums: Matrix, size: int, exact: bool) -> list[Row]:
    """Up to iteration k, with no consensus errors yet."""
    means = sums / size
    means[:, 2] = means[:, 2].round(9)  # As history.csv has them.
    rows = zip(range(k + 1 - len(sums), k + 1), means.tolist(), sums[:, 4].tolist(), strict=True)
    return [
        Row(t, error if exact else None, None, seconds, rounds, int(nbytes), scalars, gradients, change)
        for t, (error, change, seconds, rounds, _, scalars, gradients), nbytes in rows
    ]


def _norms(rows: Matrix) -> Vector:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
