"""The area under the ROC curve, from histograms that add up over ranks or over the pieces of a file."""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector

_FINEST_EXPONENT = -44  # The narrowest bin is 2 to this power wide.


class Histogram(NamedTuple):
    """The weight of each of two classes, in bins of asinh(linear predictor).

    The bins are the narrowest of which at most `max_bins` are occupied, however the rows were split.
    """

    max_bins: int
    exponent: int  # A bin is 2**exponent wide.
    edges: Vector  # Ascending lower edges.
    weights: Matrix  # (2, bins)

    @classmethod
    def of(cls, eta: Vector, y: Vector, w: Vector, max_bins: int) -> Histogram:
        """The histogram of rows with linear predictor `eta`, targets ±1 and sample weights `w`."""
        by_class = w * [y < 0, y > 0]
        return cls(max_bins, _FINEST_EXPONENT, np.arcsinh(np.nan_to_num(eta)), by_class).compacted()

    def compacted(self) -> Histogram:
        """The same weights, in bins that are widened until few enough are occupied."""
        order = np.argsort(self.edges)
        edges = self.edges[order]

        def floors(exponent: int) -> Vector:
            return np.ldexp(np.floor(np.ldexp(edges, -exponent)), exponent)

        def few(exponent: int) -> bool:
            return bool(np.count_nonzero(np.diff(floors(exponent))) < self.max_bins)

        exponent = self.exponent + bisect.bisect(range(self.exponent, 10), False, key=few)
        edges, starts = np.unique(floors(exponent), return_index=True)
        return Histogram(
            self.max_bins, exponent, edges, np.add.reduceat(self.weights[:, order], starts, axis=1)
        )

    def join(self, other: Histogram) -> Histogram:
        edges, weights = np.append(self.edges, other.edges), np.hstack([self.weights, other.weights])
        return Histogram(self.max_bins, max(self.exponent, other.exponent), edges, weights).compacted()

    def auc(self) -> tuple[float, float]:
        """The AUC, with pairs in one bin counted as ties, and the largest error that this can cause."""
        negative, positive = self.weights / self.weights.sum(axis=1, keepdims=True)
        tied = positive.dot(negative) / 2
        return positive.dot(negative.cumsum()) - tied, tied * (self.exponent > _FINEST_EXPONENT)
