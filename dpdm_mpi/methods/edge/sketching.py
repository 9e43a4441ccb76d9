"""Describing a node's Hessian by a diagonal and a few rows, from a few differences of gradients."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.methods.edge.metric import Move
from dpdm_mpi.numerics.differences import SAFE_STEP, hessian_products
from dpdm_mpi.problems.objective import Objective

_PROBES = 4
_SMALL = 0.1  # The quantile that stands for the smallest columns. The very smallest is mostly chance.
_SPREAD = 3000  # Columns with less than this times the smallest one's curvature count as equal.
_SPARE = 2  # Test vectors beyond the rank, so that a new direction can displace an old one.
RESOLVED = 1e-12  # Eigenvalues below this share of the largest are rounding.


class Sketch(NamedTuple):
    """diag(diagonal) + rowsᵀ·diag(weights)·rows."""

    diagonal: Vector
    rows: Matrix
    weights: Vector

    def times(self, S: Matrix) -> Matrix:
        """The product with a vector, or with each row of a matrix."""
        return self.diagonal * S + (S.dot(self.rows.T) * self.weights).dot(self.rows)

    def norm(self, S: Matrix) -> Vector:
        return np.sqrt((S * S).dot(self.diagonal) + (S.dot(self.rows.T) ** 2).dot(self.weights))


class SketchRoot:
    """R = (I + UᵀΛU)·√D, with orthonormal rows in U, for the sketch D + VᵀV."""

    def __init__(self, diagonal: Vector, V: Matrix) -> None:
        self.diagonal, self._scale = diagonal, np.sqrt(diagonal)
        V = V / self._scale
        values, vectors = _clear_eigenpairs(V.dot(V.T))
        self._U, self._gains = (vectors / np.sqrt(values)).T.dot(V), np.sqrt(1 + values)

    def _stretched(self, z: Vector, gains: Vector) -> Vector:
        return z + ((gains - 1) * self._U.dot(z)).dot(self._U)

    def times(self, s: Vector) -> Vector:
        return self._stretched(self._scale * s, self._gains)

    def solve(self, z: Vector) -> Vector:
        return self._stretched(z, 1 / self._gains) / self._scale

    def transposed(self, z: Vector) -> Vector:
        return self._scale * self._stretched(z, self._gains)

    def solve_transposed(self, w: Vector) -> Vector:
        return self._stretched(w / self._scale, 1 / self._gains)


def secants(f: Objective, move: Move, B: Sketch) -> Operator:
    """The Hessian at the end of the move times each row of a matrix, at one gradient a row.

    The steps are short beside x in the norm of B, which does not depend on the units of x.
    """
    reach = SAFE_STEP * (B.norm(move.x) + B.norm(move.s))
    product = hessian_products(f.probe, move.x, float(reach), move.g, lambda s: float(B.norm(s)))
    return lambda S: np.reshape([product(s) for s in S], S.shape)


def column_scales(hessian: Operator, scales: Vector, rng: np.random.Generator) -> tuple[Vector, Matrix]:
    """A step towards the d for which every row of H/√(d·dᵀ) has length 1, and the products that it took."""
    root = np.sqrt(scales)
    images = hessian(rng.choice([-1.0, 1.0], (_PROBES, len(root))) / root)
    found = root * np.sqrt((images**2).mean(axis=0))
    if not (np.isfinite(found).all() and found.any()):
        return scales, images[:0]
    return np.maximum(found, np.quantile(found[found > 0], _SMALL, method="lower")), images


def uniform_below(scales: Vector) -> Vector:
    """The scales, with all those near the smallest made equal.

    Under a multiple of I the iterates stay in the span of the data's rows. A diagonal takes them out of it,
    where only the penalty draws them back, so it pays only for columns that are very much larger.
    """
    return np.maximum(scales, _SPREAD * scales.min())


def nystrom(
    matrix: Operator, old: Sketch, images: Matrix, rank: int, rng: np.random.Generator
) -> tuple[Vector, Matrix]:
    """The largest eigenvalues of a matrix relative to the old diagonal, and rows R with RᵀR below it.

    The test vectors are the old rows, so that each call is one more power iteration, and then `images`,
    products of the Hessian. Among many columns, a vector that is merely random would find nothing.
    """
    root = np.sqrt(old.diagonal)
    count = min(rank + _SPARE, len(root))
    tests = np.vstack([old.rows, images])[:count] / root
    tests = np.vstack([tests, rng.standard_normal((count - len(tests), len(root)))])
    tests = qr(tests.T, overwrite_a=True, mode="economic", check_finite=False)[0].T
    Y = matrix(tests / root) / root
    core = tests.dot(Y.T)
    values, vectors = _clear_eigenpairs((core + core.T) / 2)
    Y = (vectors / np.sqrt(values)).T.dot(Y)
    values, vectors = _clear_eigenpairs(Y.dot(Y.T))
    return values[:rank], vectors[:, :rank].T.dot(Y) * root


def _clear_eigenpairs(A: Matrix) -> tuple[Vector, Matrix]:
    """Those above rounding, largest first. None, if a gradient overflowed."""
    values, vectors = np.linalg.eigh(A if np.isfinite(A).all() else np.zeros_like(A))
    clear = np.flatnonzero(values > RESOLVED * values.max(initial=0))[::-1]
    return values[clear], vectors[:, clear]


def quotient(hessian: Operator, S: Matrix, diagonal: Vector) -> float:
    """The largest sᵀHs/sᵀ·diag(diagonal)·s over the rows of S, and at least 0."""
    S = S[S.any(axis=1)]
    return float(((S * hessian(S)).sum(axis=1) / (S * S).dot(diagonal)).max(initial=0))
