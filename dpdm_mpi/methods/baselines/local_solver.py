"""argmin f(y) + (c/2)‖y‖² − qᵀy on one node, by Newton steps that compare slopes.

scipy's minimisers compare function values, which we do not have, and which stop changing near 1e-8.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2, dsymv
from scipy.linalg.lapack import dpotri

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.errors import InputError
from dpdm_mpi.methods.base import Method, parameter
from dpdm_mpi.numerics.line_search import NEWTON_OVERSHOOT, SlopeSearch
from dpdm_mpi.numerics.proximal import proximal_descent
from dpdm_mpi.numerics.quadratic_models import (
    Dense,
    Implicit,
    QuadraticModel,
    conjugate_gradients,
    positive_factor,
)
from dpdm_mpi.numerics.terms import Term
from dpdm_mpi.problems.objective import Objective

LARGEST_DENSE = 500  # Up to this p the Hessian is inverted; past it, conjugate gradients take its products.
_MOST_STEPS = 100
_KEPT = 4  # A matrix is kept for as long as so many proximal steps are enough.
_SLOW = 0.03  # An inverse is kept for as long as each step leaves at most this share of the residual.
# Over a step this short, as a share of ‖y‖, the Hessian is constant: only rounding can hold the residual up.
_SHORT = 1e-11


@dataclass(frozen=True)
class SolvesLocally(Method):
    # The first residual vanishes as the method converges, so the limit is exact whatever the share.
    local_tol: float = parameter(
        1e-3, "the share of its first residual that a local solve may leave", above=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_below_one("local_tol")

    def require_below_one(self, name: str) -> None:
        if (value := getattr(self, name)) >= 1:
            raise InputError(f"must be below 1, not {value}", setting=name)


@dataclass
class LocalSolver:
    """Part of a method's state. c must be the same in every call."""

    inverse: Matrix | None = None  # The upper triangle of (∇²f + cI)⁻¹, from some earlier point.
    matrix: Matrix | None = None  # With a non-smooth term, that matrix itself.

    def argmin_with(
        self, term: Term, f: Objective, c: float, q: Vector, y: Vector, g: Vector, tol: float
    ) -> tuple[Vector, Vector]:
        model: QuadraticModel
        if len(y) > LARGEST_DENSE:
            product, diagonal = f.hessian_operator(y), f.hessian_diagonal(y)
            model = Implicit(
                lambda d: product(d) + c * d, c + (np.zeros_like(y) if diagonal is None else diagonal)
            )
        else:
            self.matrix = f.hessian(y) + c * np.eye(len(y)) if self.matrix is None else self.matrix
            model = Dense(self.matrix)
        y, g, steps = proximal_descent(
            f.gradient, lambda d: c * d, term, model, (y, g, g + c * y - q), tol, _KEPT + 1
        )
        self.matrix = self.matrix if steps <= _KEPT else None
        return y, g

    def argmin(
        self, f: Objective, c: float, q: Vector, y: Vector, g: Vector, tol: float
    ) -> tuple[Vector, Vector]:
        """The minimiser and ∇f there, starting from y with g = ∇f(y)."""
        r = g + c * y - q
        size = dnrm2(r)
        if not math.isfinite(size):
            return np.full_like(y, np.nan), g
        goal = tol * size
        for _ in range(_MOST_STEPS):
            if size <= goal:
                break
            fresh, d = self.inverse is None, self._direction(f, c, y, r, goal / size)
            search, slope, short = SlopeSearch(NEWTON_OVERSHOOT), r.dot(d), dnrm2(d) <= _SHORT * dnrm2(y)
            while search.going:
                point = y + search.t * d
                gradient = f.gradient(point)
                residual = gradient + c * point - q
                search.take(0.0 if short else residual.dot(d) / slope, (point, gradient, residual))
            y, g, r = search.found or (y, g, r)
            last, size = size, dnrm2(r)
            if size > max(_SLOW * last, goal):
                if short or (fresh and not search.found):
                    break
                self.inverse = None
        return y, g

    def _direction(self, f: Objective, c: float, y: Vector, r: Vector, share: float) -> Vector:
        if len(y) > LARGEST_DENSE:
            return _by_products(f, c, y, r, share)
        if self.inverse is None:
            H = f.hessian(y)
            H[np.diag_indices_from(H)] += c
            self.inverse, _ = dpotri(positive_factor(H), overwrite_c=True)
        return dsymv(-1.0, self.inverse, r)


def _by_products(f: Objective, c: float, y: Vector, r: Vector, share: float) -> Vector:
    product = f.hessian_operator(y)
    d = conjugate_gradients(lambda d: product(d) + c * d, -r, share / 2)
    return d if -math.inf < r.dot(d) < 0 else -r
