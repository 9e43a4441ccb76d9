"""The local problem of admm and sonata: argmin f(y) + (c/2)‖y‖² − qᵀy, plus any non-smooth term."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.methods.base import Method, parameter
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.numerics.newton import Newton, Point
from dpdm_mpi.numerics.quadratic_models import Dense, Implicit, QuadraticModel
from dpdm_mpi.numerics.terms import Term
from dpdm_mpi.problems.objective import Objective

# A Hessian is kept for as long as it predicts the change of gradient over each step to within this share.
_KEPT_MISMATCH = 0.03
# Over a step this short, as a share of ‖y‖, the Hessian is constant: only rounding can hold the residual up.
_NOISE = 1e-11
_CG_ACCURACY = 0.01


@dataclass(frozen=True)
class SolvesLocally(Method):
    # The first residual vanishes as the method converges, so the limit is exact whatever the share.
    local_tol: float = parameter(
        1e-3, "the share of its first residual that a local solve may leave", above=0, below=1
    )


@dataclass
class LocalSolver:
    """Newton's method with a Hessian that is kept from call to call. Part of a method's state."""

    matrix: Matrix | None = None  # ∇²f + cI at some earlier point, so c must be the same in every call.

    def __post_init__(self) -> None:
        self._dense: Dense | None = None  # Holds the matrix's factor.

    def argmin(
        self, f: Objective, c: float, q: Vector, y: Vector, g: Vector, tol: float, term: Term | None = None
    ) -> tuple[Vector, Vector]:
        """The minimiser and ∇f there, starting from y with g = ∇f(y)."""
        start = Point(y, g, g + c * y - q)
        if not np.isfinite(start.total).all():
            return np.full_like(y, np.nan), g

        def revise(before: Point, after: Point) -> QuadraticModel | None:
            if term is None and dnrm2(after.total) <= tol * dnrm2(start.total):
                return None
            if self._dense is not None:
                predicted = self._dense.times(after.x - before.x)
                if not dnrm2(after.total - before.total - predicted) <= _KEPT_MISMATCH * dnrm2(predicted):
                    self.matrix = self._dense = None
            return self._model(f, c, after.x)

        newton = Newton(f.gradient, lambda d: c * d, term, accuracy=tol if term else 0.0, noise=_NOISE)
        found = newton.minimise(start, self._model(f, c, y), revise)
        if not found.converged:
            self.matrix = self._dense = None
        return found.x, found.g

    def _model(self, f: Objective, c: float, y: Vector) -> QuadraticModel:
        if len(y) > dense_limits.LOCAL_HESSIAN:
            product, diagonal = f.hessian_operator(y), f.hessian_diagonal(y)
            floor = c + f.curvature_floor()
            guess = floor if diagonal is None else c + diagonal
            return Implicit(lambda d: product(d) + c * d, guess, floor, _CG_ACCURACY)
        if self.matrix is None:
            self.matrix = f.hessian(y) + c * np.eye(len(y))
        self._dense = self._dense or Dense(self.matrix)
        return self._dense
