"""Describing a node's Hessian by a diagonal and a few rows, from a few differences of gradients."""

from functools import cached_property

import numpy as np
from scipy.linalg import qr

from dpdm_mpi.arrays import Mask, Matrix, Operator, Vector
from dpdm_mpi.methods.edge.metric import Move
from dpdm_mpi.numerics.cholesky import Cholesky, cholesky
from dpdm_mpi.numerics.differences import SAFE_STEP, hessian_products
from dpdm_mpi.numerics.quadratic_models import QuadraticModel
from dpdm_mpi.problems.objective import Objective

_SCALE_PROBES = 4  # The gradients that one estimate of the columns' scales takes.
_SMALL_QUANTILE = 0.1  # The quantile that stands for the smallest scale, since the minimum is mostly chance.
_EQUAL_SCALE_RATIO = 3000  # Columns with less than this times the smallest one's curvature count as equal.
_OVERSAMPLING = 2  # Test vectors beyond the rank, so that a new direction can displace an old one.
NOISE_EIGENVALUE_SHARE = 1e-12  # Eigenvalues below this share of the largest are rounding error.


class Sketch(QuadraticModel):
    """The matrix diag(base) + rowsᵀ·diag(weights)·rows. Sums of the B_j differ only in base and weights."""

    def __init__(self, base: Vector, rows: Matrix, weights: Vector) -> None:
        self.base, self.rows, self.weights = base, rows, weights

    @cached_property
    def diagonal(self) -> Vector:  # type: ignore[override]
        return self.base + np.einsum("i,ij,ij->j", self.weights, self.rows, self.rows)

    @cached_property
    def _capacitance(self) -> Cholesky:
        """The factor of the small matrix that the Woodbury identity inverts."""
        scaled = self.rows / np.sqrt(self.base)
        return cholesky(np.diag(1 / self.weights) + scaled.dot(scaled.T))

    def times(self, d: Matrix) -> Matrix:
        """The product with a vector, or with each row of a matrix."""
        return self.base * d + (d.dot(self.rows.T) * self.weights).dot(self.rows)

    def solve(self, b: Vector) -> Vector:
        if len(self.rows):
            b = b - self._capacitance.inverse_times(self.rows.dot(b / self.base)).dot(self.rows)
        return b / self.base

    def restricted(self, free: Mask) -> "Sketch":
        return Sketch(self.base[free], self.rows[:, free], self.weights)

    def norm(self, s: Vector) -> float:
        return float(np.sqrt((s * s).dot(self.base) + (self.rows.dot(s) ** 2).dot(self.weights)))


class SketchRoot:
    """R = (I + UᵀΛU)·√D, with orthonormal rows in U, for the sketch D + VᵀV."""

    def __init__(self, diagonal: Vector, V: Matrix) -> None:
        self.diagonal, self._scale = diagonal, np.sqrt(diagonal)
        V = V / self._scale
        values, vectors = _significant_eigenpairs(V.dot(V.T))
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


def hessian_by_rows(f: Objective, move: Move, B: Sketch) -> Operator:
    """The Hessian at the end of the move times each row of a matrix, at one gradient a row.

    The steps are short beside x in the norm of B, which does not depend on the units of x.
    """
    reach = SAFE_STEP * (B.norm(move.x) + B.norm(move.s))
    product = hessian_products(f.probe, move.x, reach, move.g, B.norm)
    return lambda S: np.reshape([product(s) for s in S], S.shape)


def column_scales(hessian: Operator, scales: Vector, rng: np.random.Generator) -> tuple[Vector, Matrix]:
    """One step of stochastic equilibration, and the products with the Hessian that it took.

    The scales tend to the d for which every row of H/√(d·dᵀ) has length 1.
    """
    root = np.sqrt(scales)
    images = hessian(rng.choice([-1.0, 1.0], (_SCALE_PROBES, len(root))) / root)
    found = root * np.sqrt((images**2).mean(axis=0))
    if not (np.isfinite(found).all() and found.any()):
        return scales, images[:0]
    return np.maximum(found, np.quantile(found[found > 0], _SMALL_QUANTILE, method="lower")), images


def level_small_scales(scales: Vector) -> Vector:
    """The scales, with all those near the smallest made equal.

    Under a multiple of I the iterates stay in the span of the data's rows. A diagonal takes them out of it,
    where only the penalty draws them back, so it pays only for columns that are very much larger.
    """
    return np.maximum(scales, _EQUAL_SCALE_RATIO * scales.min())


def nystrom(
    matrix: Operator, old: Sketch, images: Matrix, rank: int, rng: np.random.Generator
) -> tuple[Vector, Matrix]:
    """A Nyström approximation: its eigenvalues relative to the old diagonal, and rows R with RᵀR ≤ matrix.

    The test vectors are the old rows, so that each call is one more power iteration, and then `images`,
    products of the Hessian. Among many columns, a vector that is merely random would find nothing.
    """
    root = np.sqrt(old.base)
    count = min(rank + _OVERSAMPLING, len(root))
    tests = np.vstack([old.rows, images])[:count] / root
    tests = np.vstack([tests, rng.standard_normal((count - len(tests), len(root)))])
    tests = qr(tests.T, overwrite_a=True, mode="economic", check_finite=False)[0].T
    Y = matrix(tests / root) / root
    core = tests.dot(Y.T)
    values, vectors = _significant_eigenpairs((core + core.T) / 2)
    Y = (vectors / np.sqrt(values)).T.dot(Y)
    values, vectors = _significant_eigenpairs(Y.dot(Y.T))
    return values[:rank], vectors[:, :rank].T.dot(Y) * root


def _significant_eigenpairs(A: Matrix) -> tuple[Vector, Matrix]:
    """The eigenpairs above rounding error, largest first. There are none if a gradient has overflowed."""
    values, vectors = np.linalg.eigh(A if np.isfinite(A).all() else np.zeros_like(A))
    kept = np.flatnonzero(values > NOISE_EIGENVALUE_SHARE * values.max(initial=0))[::-1]
    return values[kept], vectors[:, kept]


def largest_rayleigh_quotient(hessian: Operator, S: Matrix, diagonal: Vector) -> float:
    """The largest sᵀHs/sᵀ·diag(diagonal)·s over the rows of S, and at least 0."""
    S = S[S.any(axis=1)]
    return float(((S * hessian(S)).sum(axis=1) / (S * S).dot(diagonal)).max(initial=0))
