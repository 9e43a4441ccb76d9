"""The Hessian of Σf_i at one point, on rank 0: as a Newton step's model, and as an error bound needs it."""

import math
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.linalg.lapack import dpotri, dtpttr

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.summed_objective import Linearization, SummedObjective
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.numerics.conjugate_gradients import Solution
from dpdm_mpi.numerics.quadratic_models import Dense, Implicit, QuadraticModel
from dpdm_mpi.problems.scaling import Scaling

_NEWTON_STEP_ACCURACY = 0.3  # Of conjugate gradients. Each Newton step then still gains half a digit.
_LARGEST_SPECTRAL_NORM = 100  # Past this p the Frobenius norm, which is larger, is much quicker to compute.


class SummedHessian:
    """Known by its products with vectors. Points and vectors are in the scaled variables."""

    model: QuadraticModel
    error = 0.0  # The share by which the true Hessian may differ from this one, in any direction.

    def __init__(self, objective: SummedObjective, point: Vector, found: Linearization, scaling: Scaling):
        self.point, self.scaling = point, scaling
        self.gradient, self.noise, self.curvature_rate = found.gradient, found.noise, found.curvature_rate
        self._take(objective, found)

    def _take(self, objective: SummedObjective, found: Linearization) -> None:
        self.model = self._implicit = Implicit(
            objective.product, found.hessian, found.floor, _NEWTON_STEP_ACCURACY
        )
        self._energy = found.energy
        self._positive = bool((np.isfinite(found.hessian) & (found.hessian > 0)).all())

    @property
    def singular(self) -> bool:
        """Whether it is known to be. Products show a singular Hessian only when a solve breaks down."""
        return not self._positive

    @cached_property
    def reach(self) -> float:
        """The greatest length of a vector whose norm in H is 1."""
        return self._implicit.floor.min() ** -0.5

    @cached_property
    def problem_reach(self) -> float:
        """The same length in the problem's variables."""
        return self.scaling.norm(self._implicit.floor**-0.5)

    def energy(self, x: Vector) -> float:
        """xᵀHx, for an x near the point."""
        return self._energy

    def rough_solve(self, b: Vector) -> Vector:
        """H⁻¹b as well as it is known with no communication."""
        return b / self.model.diagonal

    def solve(self, b: Vector, accuracy: float, enough: float) -> Solution:
        """See `Implicit.solve_with_bound`."""
        return self._implicit.solve_with_bound(b, accuracy, enough)

    def noise_in_step(self) -> tuple[float, float]:
        """How far the gradient's rounding is likely to move a Newton step: in H's norm, and in length."""
        spread = self.rough_solve(np.sqrt(self.noise))
        return math.sqrt(np.sqrt(self.noise).dot(spread)), float(norm(self.scaling.to_problem(spread)))


class DenseHessian(SummedHessian):
    """Summed as a matrix. Its inverse is formed only for a bound."""

    def _take(self, objective: SummedObjective, found: Linearization) -> None:
        H, self._asymmetry = found.hessian, 0.0
        measured = H.ndim == 2
        self.model = self._dense = Dense((H + H.T) / 2 if measured else dtpttr(len(self.point), H)[0])
        self._positive = bool(np.isfinite(H).all() and (self._dense.upper.diagonal() > 0).all())
        if measured:  # Differences of gradients are about as far from the truth as from being symmetric.
            self._asymmetry = _scaled_norm(H - H.T, 1 / self.model.diagonal) / len(H) ** 0.5

    @cached_property
    def _inverse(self) -> Matrix:
        inverse = dpotri(self._dense.factor.R)[0]
        for k in range(len(inverse)):  # Row by row, to need no second matrix.
            inverse[k:, k] = inverse[k, k:]
        return inverse

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        diagonal = self.model.diagonal
        rounding = 1e-15 * _scaled_norm(self._dense.upper, 1 / diagonal)
        return (self._asymmetry + rounding) * _scaled_norm(self._inverse, diagonal)

    @property
    def singular(self) -> bool:
        return not (self._positive and self._dense.factor.shift == 0 and self.error < 0.25)

    @cached_property
    def reach(self) -> float:
        return _root_of_norm(self._inverse)

    @cached_property
    def problem_reach(self) -> float:
        to_problem = self.scaling.to_problem
        return self.reach if self.scaling.identity else _root_of_norm(to_problem(to_problem(self._inverse).T))

    def energy(self, x: Vector) -> float:
        return float(x.dot(self.model.times(x)))

    def rough_solve(self, b: Vector) -> Vector:
        return self.model.solve(b)

    def solve(self, b: Vector, accuracy: float, enough: float) -> Solution:
        return Solution(self.model.solve(b), 0.0)

    def noise_in_step(self) -> tuple[float, float]:
        rows = self._inverse if self.scaling.identity else self.scaling.to_problem(self._inverse)
        squared_length = self.noise.dot(np.einsum("ij,ij->i", rows, rows))
        return math.sqrt(abs(self.noise.dot(self._inverse.diagonal()))), math.sqrt(squared_length)


def hessian_at(
    objective: SummedObjective, x: Vector, scaling: Scaling, dense: bool = False, rough: bool = False
) -> SummedHessian:
    """One reduction, which brings the gradient too. A small Hessian is `dense` in any case."""
    dense = dense or len(x) <= dense_limits.STOPPING_HESSIAN
    kind = DenseHessian if dense else SummedHessian
    return kind(objective, x, objective.linearize(x, dense, rough), scaling)


def _scaled_norm(A: Matrix, weights: Vector) -> float:
    """The Frobenius norm of √weights·A·√weights."""
    return math.sqrt(np.einsum("ij,ij,j->i", A, A, weights).dot(weights))


def _root_of_norm(A: Matrix) -> float:
    exact = len(A) <= _LARGEST_SPECTRAL_NORM and np.isfinite(A).all()
    return math.sqrt(norm(A, 2 if exact else None))
