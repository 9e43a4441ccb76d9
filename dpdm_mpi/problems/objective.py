"""What a method sees of its node's f_i."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.numerics.differences import SAFE_STEP, hessian_products
from dpdm_mpi.problems.scaling import ROUNDING

# Forward differences lose ε/h to rounding and h to the third derivative. This h leans towards the latter,
# because rounding is what hides the small eigenvalues of an ill-conditioned problem.
_FORWARD_STEP = 1e-6
_NOISE_STEP = 1e-9  # Over this share of ‖x‖, a second difference of gradients shows rounding alone.
# While Newton's steps are longer than this share of ‖x‖, `rough_hessian` serves as well as the exact one.
ROUGH_HESSIAN_ABOVE = 0.03


def counted(product: Operator) -> Operator:
    """A product with a Hessian that is counted in the job's cost, as one gradient."""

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

    @property
    def has_hessian_matrix(self) -> bool:
        """Whether the formula gives the whole matrix at once, and not only its products with vectors."""
        return self.has_hessian

    @abstractmethod
    def gradient(self, x: Vector) -> Vector:
        """∇f_i(x), (p,), as a new array."""

    def probe(self, x: Vector) -> Vector:
        """The gradient at a point that no method chose. Outside the function's domain it is not finite."""
        return self.gradient(x)

    def hessian_operator(self, x: Vector) -> Operator:
        """The map d ↦ ∇²f_i(x)d."""
        reach = _FORWARD_STEP * (float(norm(x)) + 1.0)
        return hessian_products(self.probe, x.copy(), reach, self.probe(x))

    def accurate_hessian_operator(self, x: Vector, g: Vector | None = None) -> Operator:
        """The same map for an error bound: without a formula, by central differences. g is ∇f_i(x)."""
        if self.has_hessian:
            return self.hessian_operator(x)
        g = self.probe(x) if g is None else g
        pilot = np.random.default_rng(0).standard_normal(len(x))
        curvature = float(norm(self.hessian_operator(x)(pilot)) / norm(pilot))
        to_minimum = min(float(norm(g)) / curvature, 1e3) if curvature > 0 else 0.0
        # The last term is for a solution at 0, where neither x nor g shows a scale.
        return hessian_products(self.probe, x, SAFE_STEP * (float(norm(x)) + to_minimum + 1e-6))

    def hessian(self, x: Vector) -> Matrix:
        """∇²f_i(x), (p, p), as a new array that the caller may overwrite."""
        product = self.hessian_operator(x)
        columns = np.array([product(unit) for unit in np.eye(self.dim)])
        return (columns + columns.T) / 2

    def rough_hessian(self, x: Vector) -> Matrix:
        """A cheaper Hessian that is good enough far from the solution, where an objective has one."""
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
        """The likely rounding error in each entry of g = ∇f_i(x)."""
        moves = _NOISE_STEP * norm(x) * np.random.default_rng(0).standard_normal((4, self.dim))
        differences = [self.probe(x + move) + self.probe(x - move) - 2 * g for move in moves]
        # A second difference has 6 times the variance of one gradient. The margin is for so few samples, and
        # for errors that a change of variables has made alike in all entries.
        return np.sqrt(2 * np.mean(np.square(differences), axis=0)) + ROUNDING * np.abs(g)

    def separation(self, direction: Vector) -> Matrix:
        """(2, k): how fast the rows gain, and how fast they lose, along this direction and k − 1 others.

        A row gains if its loss falls for ever along a direction, and loses if its loss rises in the end.
        """
        return np.zeros((2, 1))
