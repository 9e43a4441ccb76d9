"""The summed gradient and Hessian at the mean of the iterates, in the reduction that also finds that mean.

No node knows the mean beforehand. So each linearises its f_i at its own x_i, and two such parts are joined by
moving both gradients along their Hessians to the common mean. The error of that is of second order in the
nodes' disagreement, and the error bound allows for it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dspmv

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.summed_objective import Linearization, LocalPart, add_parts
from dpdm_mpi.problems.objective import Objective
from dpdm_mpi.problems.scaling import Scaling


class AtOwnPoints(NamedTuple):
    """The linearization of some nodes' objective at their mean, in the scaled variables."""

    nodes: int
    mean: Vector
    found: Linearization
    squares: float = 0.0  # Σ‖x_i − mean‖²
    problem_squares: float = 0.0  # The same in the problem's variables.

    @staticmethod
    def possible(f: Objective) -> bool:
        """It takes an exact Hessian, and a known limit on how fast that changes."""
        return f.has_hessian and f.curvature_rate() < math.inf

    @classmethod
    def of_node(cls, f: Objective, x: Vector) -> "AtOwnPoints":
        return cls(1, x, Linearization(*LocalPart(f).linearize(x, dense=True, rough=False)))

    def moved_to(self, x: Vector) -> Linearization:
        found = self.found
        return found._replace(gradient=found.gradient + dspmv(len(x), 1.0, found.hessian, x - self.mean))

    def join(self, other: "AtOwnPoints", scaling: Scaling) -> "AtOwnPoints":
        nodes, gap = self.nodes + other.nodes, other.mean - self.mean
        mean = self.mean + other.nodes / nodes * gap
        weight = self.nodes * other.nodes / nodes  # As when two sample variances are pooled.
        return AtOwnPoints(
            nodes,
            mean,
            Linearization(*add_parts(self.moved_to(mean), other.moved_to(mean))),
            self.squares + other.squares + weight * float(gap.dot(gap)),
            self.problem_squares
            + other.problem_squares
            + weight * float(np.sum(scaling.to_problem(gap) ** 2)),
        )
