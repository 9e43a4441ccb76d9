"""The losses that `--problem` can name. To add one, write its class here and enter it in FAMILIES."""

import math

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.roles import SEVERAL_CLASSES, TWO_CLASSES, Domain, Target
from dpdm_mpi.problems.family import Classifier, Deviance, Family, LogLink, PerRow, Scores


def softmax(eta: Matrix) -> Matrix:
    """The softmax of each row. Importing scipy.special for it would take longer than many fits do."""
    probabilities = np.exp(eta - eta.max(axis=1, keepdims=True))
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return probabilities


class Logistic(Classifier):
    """loss = log(1 + exp(−y·eta)), with y = ±1."""

    target = TWO_CLASSES
    curvature_rate = 1.0

    def losses(self, eta: Vector, y: Vector) -> Vector:
        return np.logaddexp(0, -y * eta)

    def slopes(self, eta: Vector, y: Vector) -> Vector:
        # −y/(1 + exp(y·eta)), in place. It is faster than scipy's expit, and overflow gives the right limit.
        eta *= y
        with np.errstate(over="ignore"):
            np.exp(eta, out=eta)
        np.subtract(-1.0, eta, out=eta)
        return np.divide(y, eta, out=eta)

    def curvatures(self, eta: Vector, y: Vector) -> Vector:
        e = np.exp(-np.abs(eta))
        return e / (1 + e) ** 2

    def predict(self, eta: Vector) -> Matrix:
        return softmax(np.column_stack([np.zeros_like(eta), eta]))

    def typical(self, y: Vector, classes: int, offset: PerRow) -> tuple[float, float]:
        return 0.25, 2.0


class Multinomial(Classifier):
    """loss = log Σ_k exp(eta_k) − eta_y, where y numbers the classes from 0."""

    target = SEVERAL_CLASSES
    # A row's Hessian changes by at most exp of the largest change in a difference eta_j − eta_k.
    curvature_rate = math.sqrt(2)

    def losses(self, eta: Matrix, y: Vector) -> Vector:
        return np.logaddexp.reduce(eta, axis=1) - eta[np.arange(len(y)), y.astype(np.intp)]

    def slopes(self, eta: Matrix, y: Vector) -> Matrix:
        # The other classes' probabilities add up to 1 − p_y without the cancellation of that subtraction.
        slopes, actual = softmax(eta), (np.arange(len(y)), y.astype(np.intp))
        slopes[actual] = 0
        slopes[actual] = -slopes.sum(axis=1)
        return slopes

    def curvatures(self, eta: Matrix, y: Vector) -> Matrix:
        """The diagonal of each row's Hessian, diag(p) − ppᵀ."""
        probabilities = softmax(eta)
        return probabilities * (1 - probabilities)

    def predict(self, eta: Matrix) -> Matrix:
        return softmax(eta)

    def typical(self, y: Vector, classes: int, offset: PerRow) -> tuple[float, float]:
        return 1 / classes, 2 * math.sqrt(classes)

    def slope_errors(self, eta: Matrix, y: Vector) -> Matrix:
        return self.curvatures(eta, y) * np.abs(eta).max(axis=1, keepdims=True)


class LeastSquares(Deviance):
    """loss = ½(eta − y)²."""

    curvature_rate = 0.0
    uses_students_t = True

    def losses(self, eta: Vector, y: Vector) -> Vector:
        return (eta - y) ** 2 / 2

    def slopes(self, eta: Vector, y: Vector) -> Vector:
        return np.subtract(eta, y, out=eta)

    def curvatures(self, eta: Vector, y: Vector) -> Vector:
        return np.ones_like(eta)

    def named_scores(self, deviance: float, explained: float) -> Scores:
        return {"rmse": np.sqrt(deviance), "r2": explained}


class Poisson(LogLink):
    """loss = exp(eta) − y·eta + y·log y − y."""

    target = Target(Domain("Poisson regression needs a count that is not negative", lambda y: y >= 0))
    curvature_rate = 1.0
    no_minimiser = "some columns single out rows whose counts are all 0, so the weights grow without end"
    estimates_dispersion = False

    def losses(self, eta: Vector, y: Vector) -> Vector:
        return self.predict(eta) - y + y * (np.log(y + (y == 0)) - eta)

    def slopes(self, eta: Vector, y: Vector) -> Vector:
        return np.subtract(self.predict(eta), y, out=eta)

    def curvatures(self, eta: Vector, y: Vector) -> Vector:
        return self.predict(eta)

    def unbounded_side(self, y: Vector) -> Vector:
        return -1.0 * (y == 0)

    def intercept_fault(self, totals: Vector) -> str:
        return "" if totals[1] else "every count that has any weight is 0"


class Gamma(LogLink):
    """loss = y/mean − log(y/mean) − 1, with mean = exp(eta)."""

    target = Target(Domain("gamma regression needs a target above 0", lambda y: y > 0))
    curvature_rate = 1.0

    def losses(self, eta: Vector, y: Vector) -> Vector:
        log_ratio = np.log(y) - eta
        return np.expm1(log_ratio) - log_ratio

    def slopes(self, eta: Vector, y: Vector) -> Vector:
        return 1 - self.curvatures(eta, y)

    def curvatures(self, eta: Vector, y: Vector) -> Vector:
        return y * self.predict(-eta)


FAMILIES: dict[str, Family] = {
    "logistic": Logistic(),
    "multinomial": Multinomial(),
    "ridge": LeastSquares(),
    "poisson": Poisson(),
    "gamma": Gamma(),
}
