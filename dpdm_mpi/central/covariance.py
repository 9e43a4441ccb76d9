"""The covariance of an unpenalised fit's coefficients, from sums over all ranks' rows.

With the rows a and their sample weights w, the two kinds are

    model:   φ·H⁻¹      H = Σ w·E[loss″]·aaᵀ, and φ is the dispersion
    robust:  H⁻¹·M·H⁻¹  H = Σ w·loss″·aaᵀ, and M = Σ w·loss′²·aaᵀ; this is the HC0 sandwich

so a weight of k counts as k rows. H is formed and inverted in the scaled variables, since in the user's units
its condition number can pass 1e30.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy.linalg import cho_solve

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.variables import Variables
from dpdm_mpi.errors import spell
from dpdm_mpi.numerics.cholesky import cholesky
from dpdm_mpi.results.summary import StandardErrors

if TYPE_CHECKING:  # It imports scipy.sparse, which a problem without data does not need.
    from dpdm_mpi.problems.regression import LinearModel

# The most by which the other columns may inflate a coefficient's variance. Past this, rounding in H leaves
# fewer than four digits of it.
_MAX_VARIANCE_INFLATION = 1e12


class Sums(NamedTuple):
    """Over some rows. The matrices are `packed`."""

    hessian: Vector
    meat: Vector  # M, or empty if it is not needed.
    pearson: float  # Pearson's χ², if the dispersion is to be estimated from it.
    weight: float

    def join(self, other: "Sums") -> "Sums":
        return Sums(
            self.hessian + other.hessian,
            self.meat + other.meat,
            self.pearson + other.pearson,
            self.weight + other.weight,
        )


def packed(A: Matrix) -> Vector:
    """The lower triangle of a symmetric matrix, which halves its message."""
    return A[np.tri(len(A), dtype=bool)]


def unpacked(triangle: Vector, dim: int) -> Matrix:
    A, lower = np.empty((dim, dim)), np.tri(dim, dtype=bool)
    A[lower] = A.T[lower] = triangle
    return A


class Covariance:
    """One kind of covariance for one problem. To create it is collective, unless the scaling is known."""

    def __init__(self, variables: Variables, kind: str) -> None:
        self._f, self._scaling = cast("LinearModel", variables.objective), variables.scaling
        self._problem, self._kind = variables.problem, kind

    def own_sums(self, x: Vector) -> Sums:
        """This rank's part, at the solution x in the problem's variables."""
        f, u = self._f, self._scaling.from_problem(x)
        weight = float(np.broadcast_to(f.weight, f.design.count).sum())
        if self._kind == "robust":
            return Sums(packed(f.hessian(u)), packed(f.gradient_products(u)), 0.0, weight)
        pearson = f.pearson(u) if f.family.estimates_dispersion else 0.0
        return Sums(packed(f.expected_hessian(u)), np.zeros(0), pearson, weight)

    def estimate(self, sums: Sums) -> tuple[StandardErrors, Matrix | None]:
        """From all ranks' sums: how the errors were found, and the covariance in the user's units.

        Where the data do not determine a covariance, there is none, and the record says why.
        """
        f, family = self._f, self._f.family
        fitted = np.setdiff1d(np.arange(f.dim), self._scaling.left_out)
        # The coefficients of one class follow from those of the others.
        parameters = len(fitted) // f.copies * max(f.copies - 1, 1)
        freedom, record = float(sums.weight - parameters), StandardErrors(self._kind)
        if family.estimates_dispersion and freedom <= 0:
            cause = f"the rows count as {sums.weight:g}, and must outnumber the {parameters} coefficients"
            return replace(record, withheld=cause), None
        among = np.ix_(fitted, fitted)
        inverse = _inverse(unpacked(sums.hessian, f.dim)[among])
        if inverse is None:
            cause = f"some columns nearly add up to others; leave one out with {spell('drop_columns')}"
            return replace(record, withheld=cause), None
        if family.uses_students_t:
            record = replace(record, degrees_of_freedom=freedom)
        if self._kind == "robust":
            inverse = inverse @ unpacked(sums.meat, f.dim)[among] @ inverse
        elif family.estimates_dispersion:
            dispersion = sums.pearson / freedom
            record = replace(record, dispersion=dispersion)
            inverse *= dispersion
        scaled = np.zeros((f.dim, f.dim))
        scaled[among] = inverse
        return record, _mapped(scaled, self._in_user_units)

    def _in_user_units(self, rows: Matrix) -> Matrix:
        """Map each row as the solution is mapped, from the scaled variables."""
        if self._f.copies > 1:  # The coefficients sum to 0 over the classes, so that sum has no variance.
            by_class = rows.reshape(len(rows), self._f.copies, -1)
            rows = (by_class - by_class.mean(axis=1, keepdims=True)).reshape(rows.shape)
        return np.array([*map(self._problem.to_original, self._scaling.to_problem(rows))])


def _mapped(covariance: Matrix, linear_map: Callable[[Matrix], Matrix]) -> Matrix:
    """T·C·Tᵀ, for the T that `linear_map` applies to each row."""
    result = linear_map(linear_map(covariance).T)
    return (result + result.T) / 2


def _inverse(H: Matrix) -> Matrix | None:
    """H⁻¹, or None if rounding would decide it."""
    if not len(H):
        return H
    if not np.isfinite(H).all() or (factor := cholesky(H)).shift:
        return None
    inverse = cho_solve((factor.R, False), np.eye(len(H)), overwrite_b=True)
    return inverse if (H.diagonal() * inverse.diagonal()).max() < _MAX_VARIANCE_INFLATION else None
