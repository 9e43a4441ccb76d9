"""The contract of a family, which holds all that a loss means, and the bases that most families share.

Throughout, `eta` is the rows' linear predictor Xz + offset, `y` their targets and `w` their sample weights.
All are (rows,), except that `eta` is (rows, classes) for several classes. The families themselves are in
families.py. Neither module imports SciPy, because every command needs the families' names at start-up.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.roles import NUMBERS, Target
from dpdm_mpi.problems.auc import Histogram
from dpdm_mpi.problems.offset_grid import OffsetGrid

Scores = dict[str, Any]
PerRow = Vector | float  # A number for each row, or one for all.


class Tally(NamedTuple):
    """Sums over some rows, from which scores follow. Tallies of ranks, or of a file's pieces, are joined."""

    rows: int
    weight: float  # Σw
    loss: float  # Σw·loss
    statistics: Any  # Whatever else the family's scores need.


class Family(ABC):
    """A convex loss of a row's linear predictor and target.

    Only the loss and its two derivatives are required. The defaults describe a loss that takes any numbers,
    predicts the linear predictor itself, and is scored by its mean alone.
    """

    target: Target = NUMBERS
    # A bound on |loss‴|/loss″, which the error bound relies on. It is 0 for a quadratic, and inf if unknown.
    curvature_rate: float = math.inf
    # Why an unpenalised fit can lack a minimiser, for the user. Empty if there always is one.
    no_minimiser: str = ""
    # For standard errors: whether the targets' variance has an unknown factor, which Pearson's χ² estimates,
    # and whether a coefficient over its error then follows Student's t.
    estimates_dispersion: bool = False
    uses_students_t: bool = False

    @abstractmethod
    def losses(self, eta: Vector, y: Vector) -> Vector:
        """Each row's loss."""

    @abstractmethod
    def slopes(self, eta: Vector, y: Vector) -> Vector:
        """Each row's loss′, the derivative by eta. This may overwrite `eta`."""

    @abstractmethod
    def curvatures(self, eta: Vector, y: Vector) -> Vector:
        """Each row's loss″."""

    def expected_curvatures(self, eta: Vector, y: Vector) -> Vector:
        """Each row's loss″, averaged over the targets that the model expects: the Fisher information."""
        return self.curvatures(eta, y)

    def predict(self, eta: Vector) -> Vector:
        """The inverse link: each row's expected target or, for classes, (rows, classes) probabilities."""
        return eta

    def start(self, totals: Vector) -> float:
        """The linear predictor that all rows start from. `totals` is `Shard.totals`."""
        return 0.0

    def start_with_offset(self, tally: Tally) -> float:
        """What is added to every row's offset at the start. NaN if the offsets overflow the loss."""
        return 0.0

    def intercept_fault(self, totals: Vector) -> str:
        """Why an intercept would have no finite best value with these `Shard.totals`, if that is so."""
        return ""

    def typical(self, y: Vector, classes: int, offset: PerRow) -> tuple[PerRow, PerRow]:
        """Guesses at each row's loss″ and |Xz| at the solution, from which the variables are scaled."""
        return 1.0, y - offset

    def slope_errors(self, eta: Vector, y: Vector) -> Vector:
        """How far rounding moves each row's loss′, in units of the unit roundoff."""
        return self.curvatures(eta, y) * eta

    def unbounded_side(self, y: Vector) -> Vector:
        """For each row, ±1 if its loss keeps falling as eta → ±∞, and else 0. See `no_minimiser`."""
        return np.zeros_like(y)

    @np.errstate(all="ignore")
    def tally(
        self, eta: Matrix, y: Vector, w: Vector | None, bins: int = 512, offset: Vector | None = None
    ) -> Tally:
        """The sums for the scores of these rows. `bins` limits the size of the histogram behind an AUC.

        `eta` includes any `offset`. The constant model that the fit is compared with keeps that offset.
        """
        w = np.ones(len(y)) if w is None else w
        rows, used = len(y), w > 0
        eta, y, w = eta[used], y[used], w[used]
        statistics = self._statistics(eta, y, w, bins, None if offset is None else offset[used])
        return Tally(rows, float(w.sum()), w.dot(self.losses(eta, y)), statistics)

    @np.errstate(all="ignore")
    def join(self, a: Tally, b: Tally) -> Tally:
        """The tally of the rows of both."""
        return Tally(a.rows + b.rows, a.weight + b.weight, a.loss + b.loss, self._joined(a, b))

    @np.errstate(all="ignore")
    def scores(self, tally: Tally) -> Scores:
        """Weighted means, and under "constant" those of the best constant prediction. None is undefined."""
        loss = np.float64(tally.loss) / tally.weight
        fitted, constant = self._scores(loss, tally)
        scores = {"rows": tally.rows, **_as_json({"loss": loss} | fitted)}
        return scores | {"constant": _as_json(constant)} if constant else scores

    def own_scores(self, tally: Tally) -> Scores:
        """The scores without those of a constant. Rows that have no weight have no scores."""
        if not tally.weight:
            return {"rows": tally.rows}
        return {name: value for name, value in self.scores(tally).items() if name != "constant"}

    def _statistics(self, eta: Matrix, y: Vector, w: Vector, bins: int, offset: Vector | None) -> Any:
        return None

    def _joined(self, a: Tally, b: Tally) -> Any:
        """The statistics of the rows of both."""
        return None

    def _scores(self, loss: float, tally: Tally) -> tuple[Scores, Scores]:
        """The fit's scores besides its mean `loss`, and the best constant's scores."""
        return {}, {}


def _as_json(scores: Scores) -> dict[str, float | None]:
    return {name: float(value) if np.isfinite(value) else None for name, value in scores.items()}


class _NullModel(NamedTuple):
    """The best constant prediction for some rows, after `Deviance.without_offset`."""

    mean: float
    weight: float
    loss: float  # Σw·loss


class Deviance(Family):
    """A generalised linear model. The loss must be half the unit deviance, and so 0 at a perfect prediction.

    The best constant prediction is then the mean target. Its loss on a union of groups of rows is the loss
    within each group plus the loss of the groups' means, so a tally needs only a mean and that loss.
    """

    estimates_dispersion = True

    def expected_curvatures(self, eta: Vector, y: Vector) -> Vector:
        return self.curvatures(eta, self.predict(eta))  # loss″ is linear in y.

    def link(self, mean: Vector) -> Vector:
        """The linear predictor at which `predict` gives this mean."""
        return mean

    def named_scores(self, deviance: float, explained: float) -> Scores:
        """What to report, given the mean deviance and the share of the null deviance that is explained."""
        return {"deviance": deviance, "d2": explained}

    def without_offset(self, y: Vector, w: Vector, offset: Vector) -> tuple[Vector, Vector]:
        """Targets and weights whose weighted loss at any eta is that of these rows at eta + offset."""
        return y - offset, w

    @np.errstate(all="ignore")
    def start_with_offset(self, tally: Tally) -> float:
        null = tally.statistics
        if not np.isfinite([*null, tally.loss]).all():
            return math.nan
        return float(np.nan_to_num(self.link(null.mean), neginf=0.0))

    def _statistics(self, eta: Matrix, y: Vector, w: Vector, bins: int, offset: Vector | None) -> _NullModel:
        return (
            self._null_model(y, w) if offset is None else self._null_model(*self.without_offset(y, w, offset))
        )

    def _null_model(self, y: Vector, w: Vector) -> _NullModel:
        mean = w.dot(y) / (w.sum() or 1.0)
        missed = (y != mean) & (w > 0)  # The link may be infinite at a mean on the edge of the domain.
        losses = self.losses(self.link(np.full(missed.sum(), mean)), y[missed])
        return _NullModel(mean, w.sum(), w[missed].dot(losses))

    def _joined(self, a: Tally, b: Tally) -> _NullModel:
        means, weights, within = np.transpose([a.statistics, b.statistics])
        between = self._null_model(means, weights)
        return between._replace(loss=within.sum() + between.loss)

    def _scores(self, loss: float, tally: Tally) -> tuple[Scores, Scores]:
        null = np.maximum(tally.statistics.loss, 0.0) / tally.weight
        return self.named_scores(2 * loss, 1 - loss / null), {"loss": null} | self.named_scores(2 * null, 0)


class LogLink(Deviance):
    """A generalised linear model that predicts exp(eta), for targets that are not negative."""

    def link(self, mean: Vector) -> Vector:
        return np.log(mean)

    def predict(self, eta: Vector) -> Vector:
        with np.errstate(over="ignore"):  # The line search shortens a step that overflows.
            return np.exp(eta)

    def start(self, totals: Vector) -> float:
        # At eta = 0, targets in the millions would have a curvature that is a million times off.
        weight, total = totals
        return math.log(total / weight) if total else 0.0

    def without_offset(self, y: Vector, w: Vector, offset: Vector) -> tuple[Vector, Vector]:
        # This holds if the variance is a power of the mean, as it is in all Tweedie families.
        exposure = self.predict(offset)
        return y / exposure, w * self.curvatures(offset, exposure) / self.curvatures(np.zeros(1), np.ones(1))

    def typical(self, y: Vector, classes: int, offset: PerRow) -> tuple[Vector, Vector]:
        # A fitted mean lies between the row's target and the constant model's, which is kept above 0.
        exposure = self.predict(np.broadcast_to(offset, len(y)))
        rate = y.sum() / (exposure.sum() or 1.0)
        eta = np.log((y + (rate or 1e-6) * exposure) / 2)
        return self.curvatures(eta, y), np.abs(eta - offset) + 1

    def slope_errors(self, eta: Vector, y: Vector) -> Vector:
        return self.curvatures(eta, y) * (np.abs(eta) + 1)  # The exponential is itself rounded.


class _ClassCounts(NamedTuple):
    right: float  # The weight of the rows whose class is predicted.
    totals: Vector  # The weight of each class.
    histogram: Histogram | None  # For two classes only.
    offsets: OffsetGrid | None


class Classifier(Family):
    """A negative log-likelihood of classes. It is scored by accuracy and, for two classes, by the AUC."""

    no_minimiser = "the classes are separable, wholly or in part, so the weights grow without end"

    def unbounded_side(self, y: Vector) -> Vector:
        return y

    def likeliest(self, eta: Matrix) -> np.ndarray:
        """The position of each row's predicted class among the columns of `predict`."""
        return eta.argmax(axis=1) if self.target.several else (eta > 0).astype(np.intp)

    def start_with_offset(self, tally: Tally) -> float:
        return float(np.nan_to_num(tally.statistics.offsets.best_intercept(self.slopes)))

    def _statistics(
        self, eta: Matrix, y: Vector, w: Vector, bins: int, offset: Vector | None
    ) -> _ClassCounts:
        if self.target.several:
            actual, classes, histogram = y.astype(np.intp), eta.shape[1], None
        else:
            actual, classes, histogram = (y > 0).astype(np.intp), 2, Histogram.of(eta, y, w, bins)
        right = w.dot(self.likeliest(eta) == actual)
        offsets = None if offset is None else OffsetGrid.of(offset, y, w)
        return _ClassCounts(right, np.bincount(actual, w, classes).astype(float), histogram, offsets)

    def _joined(self, a: Tally, b: Tally) -> _ClassCounts:
        one, other = a.statistics, b.statistics
        histogram = one.histogram and one.histogram.join(other.histogram)
        offsets = one.offsets and one.offsets.join(other.offsets)
        return _ClassCounts(one.right + other.right, one.totals + other.totals, histogram, offsets)

    def _scores(self, loss: float, tally: Tally) -> tuple[Scores, Scores]:
        right, totals, histogram, offsets = tally.statistics
        shares = totals / tally.weight
        fitted = {"accuracy": np.float64(right) / tally.weight}
        constant = {"loss": 0 - (shares * np.log(shares + (shares == 0))).sum(), "accuracy": shares.max()}
        if histogram:
            fitted["auc"], fitted["auc_error"] = histogram.auc()
            constant["auc"] = 0.5
        if offsets:  # Its predictions differ from row to row, and only their loss is known.
            least = offsets.total(self.losses, offsets.best_intercept(self.slopes))
            constant = {"loss": np.float64(least) / tally.weight}
        return fitted, constant
