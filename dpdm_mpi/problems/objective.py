"""What a method sees of its node's f_i."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.problems.scaling import ROUNDING

Operator = Callable[[Vector], Vector]

# Forward differences lose ε/h to rounding and h to the third derivative. This h leans towards the latter,
# because rounding is what hides the small eigenvalues of an ill-conditioned problem.
_DIFFERENCE_STEP = 1e-6
_NOISE_STEP = 1e-9


def counted(product: Operator) -> Operator:
    """A Hessian's product that goes on the bill, as a gradient does."""

    def call(d: Vector) -> Vector:
        ACTIVITY.gradients += 1
        return product(d)

    return call


class Objective(ABC):
    """Only `gradient` is required; curvature falls back on differences of gradients."""

    dim: int
    # A modulus of strong convexity that is known to hold, or 0.
    convexity: float = 0.0
    has_hessian: bool = False  # The Hessian comes from a formula.

    @abstractmethod
    def gradient(self, x: Vector) -> Vector:
        """∇f_i(x), (p,), as a new array."""

    def probe(self, x: Vector) -> Vector:
        """The gradient at a point that no method chose, or NaN outside the function's domain."""
        try:
            return self.gradient(x)
        except (ArithmeticError, ValueError):
            return np.full(self.dim, np.nan)

    def hessian_operator(self, x: Vector) -> Operator:
        """The map d ↦ ∇²f_i(x)d."""
        x, g = x.copy(), self.gradient(x)
        reach = _DIFFERENCE_STEP * (float(np.linalg.norm(x)) + 1.0)

        def product(d: Vector) -> Vector:
            h = reach / (float(np.linalg.norm(d)) or 1.0)
            return (self.gradient(x + h * d) - g) / h

        return product

    def hessian(self, x: Vector) -> Matrix:
        """∇²f_i(x), (p, p), as a new array that the caller may overwrite."""
        product = self.hessian_operator(x)
        columns = np.array([product(unit) for unit in np.eye(self.dim)])
        return (columns + columns.T) / 2

    def rough_hessian(self, x: Vector) -> Matrix:
        """One that is good enough far from the solution, where that saves much."""
        return self.hessian(x)

    def hessian_diagonal(self, x: Vector) -> Vector | None:
        """The Hessian's diagonal where it costs about one gradient, else None."""
        return None

    # What error bounds need, where an objective knows it.

    def curvature_floor(self) -> Vector:
        """A diagonal that the Hessian is above everywhere."""
        return np.full(self.dim, self.convexity)

    def curvature_rate(self) -> float:
        """M: over a distance r, no curvature changes by more than the factor exp(M·r)."""
        return math.inf

    def gradient_noise(self, x: Vector, g: Vector) -> Vector:
        """The likely rounding error in each entry of g = ∇f_i(x).

        Over steps this short, what a second difference shows is rounding alone.
        """
        moves = _NOISE_STEP * np.linalg.norm(x) * np.random.default_rng(0).standard_normal((4, self.dim))
        differences = [self.gradient(x + move) + self.gradient(x - move) - 2 * g for move in moves]
        return np.sqrt(np.mean(np.square(differences), axis=0) / 2) + ROUNDING * np.abs(g)

    def separation(self, direction: Vector) -> Matrix:
        """(2, k): how fast rows' margins rise, and fall, along this direction and k − 1 others."""
        return np.zeros((2, 1))
