"""Scores a fitted estimator on the rows of all ranks, from sums and counts that each rank contributes."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import kl_div
from sklearn import metrics
from sklearn.base import BaseEstimator, ClassifierMixin, is_classifier

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import InputError
from dpdm_mpi.estimators.ranks import OnRanks, has_no_rows, pooled
from dpdm_mpi.estimators.regressors import PoissonRegressor
from dpdm_mpi.problems.auc import Histogram

_MAX_AUC_BINS = 1 << 16  # The AUC is exact for up to this many rows. A rank's message is at most 1.5 MB.


class _Metric(NamedTuple):
    tally: Callable[[Any, Any, np.ndarray, Vector], Any]  # Of the estimator and a rank's X, y and weights.
    finish: Callable[[list[Any]], float]  # Of all ranks' tallies.


@dataclass(frozen=True)
class Scorer:
    """A value for `scoring` that scores the rows of all ranks, so that every rank picks the same model.

    All ranks call it together, each with its own rows or with None. It uses the ranks and the graph of the
    estimator that it scores, or of the last step of a pipeline.

    Parameters
    ----------
    metric : str, optional
        One of scikit-learn's names for a score, such as "neg_log_loss"; docs/scikit-learn.md lists them. The
        default is the estimator's own: accuracy, R², or D² for `PoissonRegressor`.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from dpdm_mpi.estimators import Ridge, Scorer
    >>> search = GridSearchCV(Ridge(), {"alpha": [0.1, 10]}, scoring=Scorer("neg_mean_squared_error"), cv=2)
    >>> search.fit([[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 4.0, 6.0]).best_params_
    {'alpha': 0.1}
    """

    metric: str | None = None

    def __post_init__(self) -> None:
        if self.metric not in (None, *_METRICS):
            cause = f"{self.metric!r} cannot be found from sums over the ranks"
            raise InputError(f"{cause}; choose from {', '.join(_METRICS)}", setting="metric")

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        parts = [estimator, *estimator.get_params(deep=True).values()]
        model = next((part for part in reversed(parts) if isinstance(part, OnRanks)), OnRanks())
        own_score = "d2_poisson" if isinstance(model, PoissonRegressor) else "r2"
        name = self.metric or ("accuracy" if is_classifier(estimator) else own_score)

        def tally() -> Any:
            if has_no_rows(X):
                return None
            targets = np.ravel(y)
            weights = np.ones(len(targets)) if sample_weight is None else np.asarray(sample_weight, float)
            return _METRICS[name].tally(estimator, X, targets, weights) if weights.any() else None

        return float(pooled(model, name, tally, _METRICS[name].finish))

    def _accept_sample_weight(self) -> bool:
        """scikit-learn's searches ask this of each scorer in a dict."""
        return True


def _mean(name: str, then: Callable[[float], float] = float) -> _Metric:
    """A score that is a function of a weighted mean over rows."""

    def tally(estimator: Any, X: Any, y: np.ndarray, w: Vector) -> tuple[float, float]:
        if name == "neg_log_loss":  # It must be told the classes that this rank lacks.
            loss = metrics.log_loss(y, estimator.predict_proba(X), sample_weight=w, labels=estimator.classes_)
            return -loss, w.sum()
        return metrics.get_scorer(name)(estimator, X, y, sample_weight=w), w.sum()

    def finish(parts: list[tuple[float, float]]) -> float:
        scores, weights = np.transpose(parts)
        return then(np.average(scores, weights=weights))

    return _Metric(tally, finish)


def _explained(deviance: Callable[[Any, Any], Any]) -> _Metric:
    """The share of the deviance about the mean that the predictions explain."""

    def tally(estimator: Any, X: Any, y: np.ndarray, w: Vector) -> tuple[float, ...]:
        mean = np.average(y, weights=w)
        return w.sum(), mean, w @ deviance(y, mean), w @ deviance(y, estimator.predict(X))

    def finish(parts: list[tuple[float, ...]]) -> float:
        weights, means, within, residual = np.transpose(parts)
        total = within.sum() + weights @ deviance(means, np.average(means, weights=weights))
        return 1 - residual.sum() / total if total else float(not residual.any())

    return _Metric(tally, finish)


class _Echo(ClassifierMixin, BaseEstimator):
    """Predicts its input, which lets scikit-learn's scorers read a table of counts."""

    def predict(self, X: np.ndarray) -> np.ndarray:
        return X


def _confusion(estimator: Any, X: Any, y: np.ndarray, w: Vector) -> Counter[tuple[Any, Any]]:
    predicted = estimator.predict(X)
    labels, codes = np.unique(np.concatenate([y, predicted]), return_inverse=True)
    table = np.zeros((len(labels), len(labels)))
    np.add.at(table, (codes[: len(y)], codes[len(y) :]), w)
    names = labels.tolist()
    return Counter({(names[i], names[j]): table[i, j] for i, j in np.argwhere(table)})


def _from_confusion(name: str, parts: list[Counter[tuple[Any, Any]]]) -> float:
    table = sum(parts[1:], parts[0])
    true, predicted = map(np.array, zip(*table, strict=True))
    echo = _Echo()
    echo.classes_ = np.union1d(true, predicted)
    return metrics.get_scorer(name)(echo, predicted, true, sample_weight=np.array(list(table.values())))


def _histogram(estimator: Any, X: Any, y: np.ndarray, w: Vector) -> Histogram:
    if len(estimator.classes_) != 2:
        raise InputError(f"roc_auc needs two classes, and there are {len(estimator.classes_)}")
    signs = np.where(y == estimator.classes_[1], 1.0, -1.0)
    return Histogram.of(estimator.decision_function(X), signs, w, _MAX_AUC_BINS)


_MEANS = (
    "neg_mean_squared_error",
    "neg_mean_absolute_error",
    "neg_mean_absolute_percentage_error",
    "neg_mean_squared_log_error",
    "neg_mean_poisson_deviance",
    "neg_mean_gamma_deviance",
    "neg_log_loss",
)
_OF_COUNTS = ["accuracy", "balanced_accuracy", "matthews_corrcoef"] + [
    score + average
    for score in ("f1", "precision", "recall", "jaccard")
    for average in ("", "_macro", "_micro", "_weighted")
]
_METRICS = {
    "r2": _explained(lambda y, mean: (y - mean) ** 2),
    "d2_poisson": _explained(kl_div),
    "neg_root_mean_squared_error": _mean("neg_mean_squared_error", lambda score: -math.sqrt(-score)),
    **{name: _mean(name) for name in _MEANS},
    "roc_auc": _Metric(_histogram, lambda parts: reduce(Histogram.join, parts).auc()[0]),
    **{name: _Metric(_confusion, partial(_from_confusion, name)) for name in _OF_COUNTS},
}
