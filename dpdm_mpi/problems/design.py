"""A rank's rows as a linear map, with an optional intercept and standardisation that keep them sparse."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.problems.scaling import Scaling, accurate_product

# Above this share of stored entries, BLAS on a dense copy beats a sparse product, for about the same memory.
_DENSE_ABOVE_DENSITY = 0.5
# Below this share, a sparse product forms a Hessian sooner than BLAS does on dense blocks. tabmat is 1.2 to 3
# times as quick again, but holds the rows twice more, and its import takes longer than most fits.
_SPARSE_GRAM_DENSITY = 0.14
_BLOCK_ENTRIES = 1 << 18  # The size of a temporary array, 2 MB.


class Design:
    """The matrix [(X − 1·meanᵀ)/scale, 1], never formed. The intercept's column comes last."""

    def __init__(self, rows: Any, intercept: bool = False) -> None:
        if sp.issparse(rows) and rows.nnz > _DENSE_ABOVE_DENSITY * rows.shape[0] * rows.shape[1]:
            rows = rows.toarray()
        self.X, self._XT = rows, rows.T  # The transpose is a view, but building one has a cost.
        self.count, self.width = rows.shape
        self.intercept = intercept
        self.dim = self.width + intercept
        self.mean, self.scale = np.zeros(self.width), np.ones(self.width)
        # The part of the mean that has not been taken out of X itself.
        self.shift = np.zeros(self.width)  # Subtracted from each row in products, so that X stays sparse.

    def standardize(self, world: Collectives, weights: Vector | None = None) -> None:
        """Give each column unit variance over all ranks' rows. Collective.

        Columns are centred only with an intercept: without one, centring would change the model.
        """
        X, sparse = self.X, sp.issparse(self.X)
        w = np.ones(self.count) if weights is None else weights
        sums = world.sum(np.append(self._XT @ w, w.sum()))
        mean = sums[:-1] / sums[-1]
        # Squares are taken about the mean, since E[x²] − E[x]² cancels for a column such as a date.
        if sparse:
            each = np.repeat(w, np.diff(X.indptr))
            squares = np.bincount(X.indices, each * (X.data - mean[X.indices]) ** 2, self.width)
            gaps = np.bincount(X.indices, minlength=self.width) < self.count
            squares = (
                squares + gaps * np.maximum(w.sum() - np.bincount(X.indices, each, self.width), 0) * mean**2
            )
        else:
            squares = (w[:, None] * (X - mean) ** 2).sum(axis=0)
        spread = np.sqrt(world.sum(squares) / sums[-1])
        self.scale = np.where(spread > 1e-12 * np.abs(mean), spread, 1.0)
        self.mean = mean if self.intercept else self.mean
        if sparse:
            # A column far from zero is stored in full anyway, and shifting it later would cost digits.
            direct = np.flatnonzero(np.abs(self.mean) > 10 * self.scale)
            taken = sp.csr_array((self.mean[direct], (np.zeros_like(direct), direct)), (1, self.width))
            X = sp.csr_array(X - sp.csr_array(np.ones((self.count, 1))) @ taken)
            X.data /= self.scale[X.indices]
            self.shift = self.mean / self.scale
            self.shift[direct] = 0
        else:
            X = (X - self.mean) / self.scale
        self.X, self._XT = X, X.T

    @property
    def implicit(self) -> bool:
        """Whether the stored rows are sparse and uncentred, so that each product must subtract the means."""
        return bool(self.shift.any())

    def columns(self, chosen: NDArray[np.intp], rows: slice = slice(None)) -> Matrix:
        """The chosen columns of the chosen rows, as a dense array."""
        own, part = chosen < self.width, self.X[rows]
        block = np.ones((part.shape[0], len(chosen)))
        part = part[:, chosen[own]]
        block[:, own] = (part.toarray() if sp.issparse(part) else part) - self.shift[chosen[own]]
        return block

    def sample(self, rows: NDArray[np.intp]) -> "Design":
        """The design of these rows alone."""
        part = copy.copy(self)
        part.X, part.count = self.X[rows], len(rows)
        part._XT = part.X.T
        return part

    def transformed(self, scaling: Scaling) -> "Design":
        """This matrix times the change of variables T. Columns that T only scales stay sparse."""
        block = scaling.block if scaling.shift is None else np.flatnonzero(scaling.shift)
        scale, ones = np.split(scaling.scale, [self.width])
        if not len(block) and (ones == 1).all():
            return Design(_scaled_columns(self.X, scale), self.intercept)
        if scaling.shift is None:
            mixed = accurate_product(self.columns(block), scaling.forward)
        else:
            mixed = (self.columns(block) - scaling.shift[block]) * scaling.scale[block]
        if len(block) == self.dim:
            return Design(mixed[:, np.argsort(block)])
        # The mixed columns are appended, and then chosen in place of the columns that they replace.
        order = np.arange(self.dim)
        order[block] = self.dim + np.arange(len(block))
        parts = _scaled_columns(self.X, scale), np.tile(ones, (self.count, 1)), mixed
        return Design(sp.hstack([*map(sp.csr_array, parts)], "csr")[:, order])

    def _blocks(self, entrywise: Callable[[Any], Any]) -> Iterator[tuple[slice, Any]]:
        """A function of the stored entries that keeps 0 as 0. In blocks, so as not to hold the data twice."""
        X = self.X
        stride = max(1, self.count * _BLOCK_ENTRIES // (2 * X.size + 1))  # A sparse size counts entries.
        for rows in (slice(first, first + stride) for first in range(0, self.count, stride)):
            if sp.issparse(X):
                starts = X.indptr[rows.start : rows.stop + 1]
                entries = slice(starts[0], starts[-1])
                parts = entrywise(X.data[entries]), X.indices[entries], starts - starts[0]
                yield rows, sp.csr_array(parts, (len(starts) - 1, self.width))
            else:
                yield rows, entrywise(X[rows])

    def _column_sums(self, weights: Vector, entrywise: Callable[[Any], Any]) -> Vector:
        """The weighted sum of each stored column, after a function of its entries."""
        return sum((block.T @ weights[rows] for rows, block in self._blocks(entrywise)), np.zeros(self.width))

    def nonzeros(self, weights: Vector) -> Vector:
        """For each column, the total weight of the rows in which it is not zero."""
        stored = self._column_sums(weights, lambda entries: 1.0 * (entries != 0))
        return np.append(stored, weights.sum()) if self.intercept else stored

    @cached_property
    def longest_row(self) -> float:
        """An upper bound on a row's length."""
        ones = np.ones(self.width)
        square = max(((block @ ones).max() for _, block in self._blocks(np.square)), default=0.0)
        return float(np.sqrt(square + self.intercept) + np.linalg.norm(self.shift))

    def times(self, z: Vector) -> Matrix:
        """The linear predictor, as a new array: (rows,), or (rows, k) if z holds k sets of coefficients."""
        z = z if len(z) == self.dim else z.reshape(-1, self.dim).T
        if not self.intercept:
            return self.X @ z
        eta = self.X @ z[:-1]
        eta += z[-1] - self.shift.dot(z[:-1])
        return eta

    def transposed_times(self, r: Vector) -> Vector:
        """(rows,) to (p,), or (rows, k) to (p, k), as a new array."""
        if not self.intercept:
            return self._XT @ r
        total = r.sum(axis=0)
        return np.concatenate([self._XT @ r - np.multiply.outer(self.shift, total), [total]])

    def gram(self, weights: Vector) -> Matrix:
        """Aᵀ·diag(weights)·A for non-negative weights, (p, p)."""
        root, core = np.sqrt(weights), np.zeros((self.width, self.width))
        X = self.X
        sparse = sp.issparse(X) and X.nnz < _SPARSE_GRAM_DENSITY * self.count * self.width
        # A sparse block has as many entries as the result, so that adding up the results costs little.
        entries = max(_BLOCK_ENTRIES // 8, core.size) if sparse else _BLOCK_ENTRIES
        stride = max(64, entries * self.count // (X.nnz + 1) if sparse else entries // self.width)
        for first in range(0, self.count, stride):
            block, roots = X[first : first + stride], root[first : first + stride]
            if sparse:
                block.data = block.data * np.repeat(roots, np.diff(block.indptr))
                core += (block.T @ block).toarray()
            else:
                block = block.toarray() if sp.issparse(block) else block.copy()
                block *= roots[:, None]
                core += block.T @ block
        if not self.intercept:
            return core
        last = self.transposed_times(weights)
        core -= np.outer(self.shift, self._XT @ weights) + np.outer(last[:-1], self.shift)
        return np.block([[core, last[:-1, None]], [last]])

    def gram_diagonal(self, weights: Vector) -> Vector:
        """The diagonal of `gram`, for about the cost of one product."""
        diagonal = self._column_sums(weights, np.square)
        if not self.intercept:
            return diagonal
        diagonal += self.shift * (self.shift * weights.sum() - 2 * (self._XT @ weights))
        return np.append(np.maximum(diagonal, 0), weights.sum())

    def to_original(self, z: Vector) -> Vector:
        """The coefficients that make the same predictions from the rows as they were read."""
        w = z[: self.width] / self.scale
        return np.append(w, z[-1] - self.mean.dot(w)) if self.intercept else w

    def from_original(self, w: Vector) -> Vector:
        z = w[: self.width] * self.scale
        return np.append(z, w[-1] + self.mean.dot(w[:-1])) if self.intercept else z


def _scaled_columns(X: Any, scale: Vector) -> Any:
    """X·diag(scale). A sparse result shares its indices with X, so its values are all that is allocated."""
    if not sp.issparse(X):
        return X * scale
    values = scale[X.indices]
    values *= X.data
    # SciPy sorts unsorted indices in place, which would corrupt the other matrix if they were shared.
    return sp.csr_array((values, X.indices, X.indptr), X.shape, copy=not X.has_canonical_format)
