"""A design for many fits with nearby solutions, which updates its last Hessian instead of forming another."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.problems.design import Design

# A row's part of the Hessian is kept until the row's curvature has changed by this share. The Hessian is then
# right to this share in every direction. On a9a this took no more iterations than 0.1, and 0.5 took 8% more.
CURVATURE_TOLERANCE = 0.2
# An update subtracts, which loses as many digits as the curvatures have fallen since the Hessian was formed.
_LARGEST_FALL = 1e4


class KeptDesign(Design):
    """`gram` is that of weights within CURVATURE_TOLERANCE of those that it is given."""

    def __init__(self, design: Design) -> None:
        vars(self).update(vars(design))
        self._plain = design
        self._gram: Matrix | None = None
        self._weights = np.zeros(self.count)  # Those that `_gram` has now.
        self._least = np.zeros(self.count)  # Below these, an update would lose too many digits.

    def sample(self, rows: NDArray[np.intp]) -> Any:
        return self._plain.sample(rows)

    @cached_property
    def _squares(self) -> Any:
        """The squared entries of sparse rows, transposed. They share the rows' indices."""
        X = self.X
        return sp.csr_array((X.data**2, X.indices, X.indptr), X.shape, copy=not X.has_canonical_format).T

    def gram_diagonal(self, weights: Vector) -> Vector:
        if self.implicit or not sp.issparse(self.X):
            return self._plain.gram_diagonal(weights)
        diagonal = self._squares @ weights
        return np.append(diagonal, weights.sum()) if self.intercept else diagonal

    def gram(self, weights: Vector) -> Matrix:
        change = weights - self._weights
        stale = ~(np.abs(change) <= CURVATURE_TOLERANCE * weights)
        updatable = np.isfinite(change).all() and (weights >= self._least).all()
        if self._gram is None or not updatable or stale.sum() > self.count / 2:
            self._gram = self._plain.gram(weights)
            self._weights, self._least = weights.copy(), weights / _LARGEST_FALL
            return self._gram.copy()
        for sign in (1, -1):
            rows = np.flatnonzero(stale & (sign * change > 0))
            if len(rows):
                self._gram += sign * self._plain.sample(rows).gram(sign * change[rows])
        self._weights[stale] = weights[stale]
        self._least = np.maximum(self._least, self._weights / _LARGEST_FALL)
        return self._gram.copy()
