"""Newton's method on Σf_i, in the scaled variables: its step, and the minimiser that is the reference.

Only gradients are compared. Solvers that compare function values stall near 1e-8, where those stop changing.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.linalg.lapack import dpotrf, dtpttr, dtrtri

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.global_objective import Inquiry, Linearization
from dpdm_mpi.numerics.conjugate_gradients import LEAST_CURVATURE, Step, conjugate_gradients
from dpdm_mpi.numerics.line_search import SlopeSearch
from dpdm_mpi.problems.scaling import Scaling

LARGEST_DENSE = 400  # Up to this p the nodes' Hessians are summed; past it, their products.


class Model:
    """The Hessian of the sum at one point."""

    def __init__(self, point: Vector, found: Linearization, scaling: Scaling, dense: bool) -> None:
        self.point, self.found, p = point, found, len(point)
        self.matrix: Matrix | None = None
        self._root: Matrix | None = None  # Of the inverse.
        self.diagonal, self.error, self.singular = found.hessian, 0.0, False
        self.dense = dense
        if self.dense:
            self._factorize(found.hessian, p)
        self.singular = self.singular or not (np.isfinite(self.diagonal) & (self.diagonal > 0)).all()
        self.diagonal = np.where(self.diagonal > 0, self.diagonal, self.diagonal.max())
        self._floor = np.maximum(found.floor, LEAST_CURVATURE * self.diagonal)
        # The longest that a vector of H-norm 1 can be: in u, and in the problem's variables.
        self.reach, self.problem_reach = self._floor.min() ** -0.5, scaling.norm(self._floor**-0.5)
        if self._root is not None:
            self.reach, self.problem_reach = (
                norm(R, 2 if p <= 100 else None) for R in (self._root, scaling.to_problem(self._root.T))
            )

    def _factorize(self, summed: Matrix, p: int) -> None:
        H = summed
        if summed.ndim == 1:
            H = dtpttr(p, summed)[0]
            H += np.triu(H, 1).T
        self.matrix, self.diagonal = (H + H.T) / 2, H.diagonal()
        if not (np.isfinite(H).all() and self.diagonal.max() > 0):
            self.singular = True
            return
        unit = np.where(self.diagonal > 0, self.diagonal, self.diagonal.max()) ** -0.5
        if p > LARGEST_DENSE:  # A tenth of the time of the eigenvectors.
            R, failed = dpotrf(unit[:, None] * H * unit, overwrite_a=True)
            inverse = np.eye(p) if failed else dtrtri(R, overwrite_c=True)[0]
            self._root, self.singular = unit[:, None] * inverse, bool(failed or norm(inverse) > 1e7)
            return
        values, vectors = np.linalg.eigh(unit[:, None] * self.matrix * unit)
        # A measured Hessian is as far from the true one as it is from being symmetric.
        noise = norm(unit[:, None] * (H - H.T) * unit) / p**0.5 + 1e-15 * values[-1]
        self.singular = not values[0] > 4 * noise
        self.error = 0.0 if self.singular else float(noise / values[0])
        self._root = unit[:, None] * vectors / np.sqrt(np.maximum(values, 4 * noise))

    def rough_solve(self, g: Matrix) -> Matrix:
        """H⁻¹g for each row if H is dense, else with its diagonal."""
        return g / self.diagonal if self._root is None else g.dot(self._root).dot(self._root.T)

    def solve(self, g: Vector, accuracy: float, enough: float = 0.0) -> Inquiry[Step]:
        """Until what remains is below `accuracy` times the step, in both norms, or below `enough`."""
        step = Step(self.rough_solve(g), 0.0)
        if not self.dense:

            def allowed(d: Vector) -> float:
                return max(enough, accuracy * min(abs(d.dot(g)) ** 0.5, float(norm(d)) / self.reach))

            step = yield from conjugate_gradients(g, self.diagonal, self._floor, allowed)
        return Step(step.d, math.inf) if self.singular else step

    def energy(self, x: Vector) -> float:
        """xᵀHx, for an x near the point."""
        return self.found.energy if self.matrix is None else float(x.dot(self.matrix).dot(x))


def linearize(x: Vector, scaling: Scaling, dense: bool = False, rough: bool = False) -> Inquiry[Model]:
    dense = dense or len(x) <= LARGEST_DENSE
    return Model(x, Linearization(*(yield "linearize", x, dense, rough)), scaling, dense)


class Minimum(NamedTuple):
    x: Vector
    model: Model | None  # From close by, if x is the minimiser.


def minimise(x: Vector, scaling: Scaling, most_steps: int = 100, dense: bool = False) -> Inquiry[Minimum]:
    """One sweep a step, or so: the Hessian comes with the gradient at the full step, which is usual."""
    rough = len(x) <= LARGEST_DENSE
    model = yield from linearize(x, scaling, dense, rough)
    g, last = model.found.gradient, math.inf
    for _ in range(most_steps):
        d = -(yield from model.solve(g, 0.3)).d
        length = float(norm(d) / (norm(x + d) or scaling.length))
        if not math.isfinite(length):
            break
        settled = length < 1e-14 or last / 2 < length < 1e-6 or norm(x + d) < 1e-15 * scaling.length
        if settled and not rough:
            return Minimum(x + d, None if model.singular else model)
        # Close by, or for a quadratic, the last Hessian serves as well.
        stale = rough or (model.found.curvature_rate > 0 and (length > 1e-3 or length > last / 10 > 1e-7))
        search, rough = SlopeSearch(), rough and length > 0.03 and model.found.curvature_rate > 0
        while search.going:
            point = x + search.t * d
            model = (yield from linearize(point, scaling, dense, rough)) if stale else model
            gradient = model.found.gradient if stale else (yield "gradient", point)
            # At rounding level the slopes are noise.
            search.take(0.0 if length < 1e-8 else float(gradient.dot(d) / g.dot(d)), (point, gradient, model))
        if search.found is None:
            break
        (x, g, model), last = search.found, length
    return Minimum(x, None)
