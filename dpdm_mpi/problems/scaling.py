"""A linear change of variables, x = T·u, under which a problem in awkward units is well scaled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.arrays import Matrix, Vector


def _for_each_copy(mapping: Callable[..., Matrix]) -> Callable[..., Matrix]:
    @wraps(mapping)
    def apply(self: Scaling, x: Matrix, *more: Any, **named: Any) -> Matrix:
        if self.copies == 1:
            return mapping(self, x, *more, **named)
        one = self.single
        return mapping(one, x.reshape(-1, len(one.scale)), *more, **named).reshape(x.shape)

    return apply


@dataclass(frozen=True)
class Scaling:
    """T scales each variable, but maps those of `block` by a matrix. Part of the checkpoint.

    The maps take a vector, or a matrix with a vector in each row.
    """

    scale: Vector
    length: float = 1.0  # How far in u the solution may be expected from the start.
    block: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    forward: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    backward: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    shift: Vector | None = None  # Column means, which the last variable, an intercept, makes up for.
    # Variables whose columns depend on others. T sets them to 0, and every prediction stays within reach.
    dependent: tuple[int, ...] = ()
    ambiguous: tuple[int, ...] = ()  # Those of them for which 0 is not the usual choice.
    # Sets of variables, one for each class, that T maps alike. `scale` covers all; the other fields, the
    # first.
    copies: int = 1
    start: Vector | None = None  # In u: a better one than 0.

    @property
    def single(self) -> Scaling:
        return replace(self, scale=self.scale[: len(self.scale) // self.copies], copies=1)

    @property
    def left_out(self) -> list[int]:
        """The `dependent` variables of all copies."""
        firsts = range(0, len(self.scale), len(self.scale) // self.copies)
        return [first + k for first in firsts for k in self.dependent]

    @cached_property
    def identity(self) -> bool:
        return (
            not len(self.block)
            and self.shift is None
            and self.start is None
            and bool((self.scale == 1).all())
        )

    @_for_each_copy
    def to_problem(self, u: Matrix, accurately: bool = False) -> Matrix:
        x = u * self.scale
        x[..., self.block] = (accurate_product if accurately else np.dot)(u[..., self.block], self.forward.T)
        if self.shift is not None:
            x[..., -1] -= x.dot(self.shift)
        return x

    @_for_each_copy
    def from_problem(self, x: Matrix) -> Matrix:
        u = np.divide(x, self.scale, out=np.zeros_like(x), where=self.scale > 0)
        u[..., self.block] = accurate_product(x[..., self.block], self.backward.T)
        if self.shift is not None:
            u[..., -1] += x.dot(self.shift) / self.scale[-1]
        return u

    @_for_each_copy
    def transposed(self, g: Matrix) -> Matrix:
        """Tᵀg: a gradient in x as a gradient in u."""
        g = g if self.shift is None else g - g[..., -1:] * self.shift
        scaled = g * self.scale
        scaled[..., self.block] = g[..., self.block].dot(self.forward)
        return scaled

    def norm(self, weights: Vector) -> float:
        """An upper bound on the spectral norm of T·diag(weights)."""
        weights = weights.reshape(self.copies, -1).max(axis=0)
        diagonal = self.single.scale * weights
        diagonal[self.block] = 0
        spread = 0.0 if self.shift is None else np.linalg.norm(self.shift * diagonal)
        return float(max(diagonal.max(), np.linalg.norm(self.forward * weights[self.block])) + spread)

    def rounding(self, x: Vector) -> Vector:
        """How far in each entry of u it can be to round x to double precision."""
        shift = None if self.shift is None else np.abs(self.shift)
        absolute = replace(self, backward=np.abs(self.backward), shift=shift)
        return ROUNDING * absolute.from_problem(np.abs(x))


ROUNDING = 2.0**-53


def power_of_two(values: Vector) -> Vector:
    """The nearest, by which data can be scaled with no rounding."""
    return np.exp2(np.round(np.log2(values)))


def accurate_product(A: Matrix, B: Matrix) -> Matrix:
    """A·B as if summed in nearly twice the precision, for sums that cancel by up to 13 digits.

    Both are cut into slices so short that BLAS multiplies them exactly. numpy's long double has no BLAS, and
    on some processors no more digits.
    """
    if not (A.size and B.size):
        return A.dot(B)
    weights = power_of_two(np.abs(np.atleast_2d(A)).max(axis=0) + 1e-150)
    bits = (52 - len(B).bit_length()) // 2
    (A1, A2, A3), (B1, B2, B3) = _slices(A / weights, bits), (S.T for S in _slices(B.T * weights, bits))
    return (A1.dot(B1) + (A1.dot(B2) + A2.dot(B1))) + (A1.dot(B3) + A2.dot(B2 + B3) + A3.dot(B1 + B2 + B3))


def _slices(A: Matrix, bits: int) -> tuple[Matrix, Matrix, Matrix]:
    """Each row's leading bits, its next bits, and the rest."""
    unit = np.ldexp(1.0, np.frexp(np.abs(A).max(axis=-1, keepdims=True))[1] - bits)
    first = np.round(A / unit) * unit
    unit = np.ldexp(unit, -bits)
    second = np.round((A - first) / unit) * unit
    return first, second, A - first - second
