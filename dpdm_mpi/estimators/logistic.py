"""The classifier."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.arrays import as_two_classes
from dpdm_mpi.data.roles import WEIGHT
from dpdm_mpi.errors import InputError
from dpdm_mpi.estimators.linear import ONLY_INIT, IterationCount, Linear, amount, checked_ratio, positional
from dpdm_mpi.options import converted, number

if TYPE_CHECKING:
    from dpdm_mpi.data.schema import Shard
    from dpdm_mpi.problems.spec import ProblemSpec


@dataclasses.dataclass(**ONLY_INIT)
class LogisticRegression(ClassifierMixin, Linear):
    """Logistic regression, which is multinomial for more than two classes.

    It minimises C·Σ w·loss + l1_ratio·‖z‖₁ + (1 − l1_ratio)/2·‖z‖² over the rows of all ranks.

    Parameters
    ----------
    penalty : {"elasticnet", "l2", "l1", None}, default "elasticnet"
        "l2" and "l1" stand for an `l1_ratio` of 0 and 1, and None for no penalty.
    C : float, default 1.0
        The inverse of the penalty's strength.
    l1_ratio : float, default 0.0
        The L1 norm's share of the penalty, from 0 to 1. None means 0.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class. "balanced" counts the classes over all ranks.
    random_state : optional
        It has no effect, since the fit draws no random numbers.
    fit_intercept, tol, max_iter, topology, method, neighbors_only, comm, options
        The settings that all estimators share; see `dpdm_mpi.estimators`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels that occur on any rank, sorted.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)

    Examples
    --------
    >>> from dpdm_mpi.estimators import LogisticRegression
    >>> model = LogisticRegression().fit([[-2.0], [-1.0], [1.0], [2.0]], ["no", "no", "yes", "yes"])
    >>> model.predict([[3.0]]).tolist()
    ['yes']
    >>> model.predict_proba([[0.0]]).round(6)
    array([[0.5, 0.5]])
    """

    penalty: str | None = positional("elasticnet")
    C: float = 1.0
    l1_ratio: float | None = 0.0
    class_weight: dict[Any, float] | str | None = None
    random_state: Any = None

    _problem = "multinomial"
    _count = IterationCount

    def _l2_penalty(self, value: Any) -> str:
        return "1/C" if value is None else f'penalty="l2", C={1 / value:g}'

    def _penalties(self, weight: float) -> tuple[float, float]:
        strength = (
            0.0 if math.inf == self.C else 1 / converted("C", self.C, number(float, above=0, parse=False))
        )
        ratio = 0.0 if self.l1_ratio is None else checked_ratio(self.l1_ratio)
        ratios = {"elasticnet": ratio, "l2": 0.0, "l1": 1.0, None: 0.0}
        if self.penalty not in ratios:
            raise InputError(
                f'must be "elasticnet", "l2", "l1" or None, not {self.penalty!r}', setting="penalty"
            )
        strength *= self.penalty is not None
        return strength * (1 - ratios[self.penalty]), strength * ratios[self.penalty]

    def _adapted(self, spec: ProblemSpec, shard: Shard) -> tuple[ProblemSpec, Shard]:
        classes = shard.schema.classes
        if self.class_weight is not None:
            factors = self._class_weights(classes, shard.totals)
            weights = factors[shard.targets.astype(np.intp)] * (1 if shard.weights is None else shard.weights)
            shard = dataclasses.replace(
                shard, columns=shard.columns | {WEIGHT: weights}, totals=factors * shard.totals
            )
        if len(classes) == 2:
            return dataclasses.replace(spec, problem="logistic"), as_two_classes(shard)
        return spec, shard

    def _class_weights(self, classes: tuple[Any, ...], totals: Vector) -> Vector:
        given = self.class_weight
        if given == "balanced":
            return totals.mean() / (totals + (totals == 0))
        if not isinstance(given, dict):
            raise InputError(f'must be a dict, "balanced" or None, not {given!r}', setting="class_weight")
        if (strays := given.keys() - set(classes)) and set(classes) - given.keys():
            raise InputError(
                f"names {min(map(repr, strays))}, which is no class of y", setting="class_weight"
            )
        return np.array([amount("class_weight", given.get(label, 1)) for label in classes])

    def _keep(self, coefficients: Matrix, intercepts: Vector, classes: tuple[Any, ...]) -> None:
        self.coef_, self.intercept_, self.classes_ = coefficients, intercepts, np.array(classes)

    def decision_function(self, X: Any) -> Matrix:
        """The linear predictor of each row. With two classes, a positive value favours `classes_[1]`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)

        Returns
        -------
        ndarray of shape (n_rows,) for two classes, and else (n_rows, n_classes)

        Examples
        --------
        >>> from dpdm_mpi.estimators import LogisticRegression
        >>> model = LogisticRegression().fit([[-1.0], [1.0]], ["no", "yes"])
        >>> model.decision_function([[-1.0], [1.0]]).round(2)
        array([-0.67,  0.67])
        """
        eta = self._linear_predictor(X)
        return eta[:, 0] if len(self.classes_) == 2 else eta

    def _each_class(self, X: Any) -> Matrix:
        eta = self._linear_predictor(X)
        return np.hstack([np.zeros_like(eta), eta]) if len(self.classes_) == 2 else eta

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each row.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)

        Returns
        -------
        ndarray of shape (n_rows,)

        Examples
        --------
        >>> from dpdm_mpi.estimators import LogisticRegression
        >>> model = LogisticRegression().fit([[-1.0], [1.0]], ["no", "yes"])
        >>> model.predict([[2.0]]).tolist()
        ['yes']
        """
        places = self._each_class(X).argmax(axis=1)
        return self.classes_[places]

    def predict_log_proba(self, X: Any) -> Matrix:
        """The logarithm of each class's probability, in the order of `classes_`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)

        Returns
        -------
        ndarray of shape (n_rows, n_classes)

        Examples
        --------
        >>> from dpdm_mpi.estimators import LogisticRegression
        >>> model = LogisticRegression().fit([[-1.0], [1.0]], ["no", "yes"])
        >>> model.predict_log_proba([[0.0]]).round(3)
        array([[-0.693, -0.693]])
        """
        return log_softmax(self._each_class(X), axis=1)

    def predict_proba(self, X: Any) -> Matrix:
        """The probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)

        Returns
        -------
        ndarray of shape (n_rows, n_classes)

        Examples
        --------
        >>> from dpdm_mpi.estimators import LogisticRegression
        >>> model = LogisticRegression().fit([[-1.0], [1.0]], ["no", "yes"])
        >>> model.predict_proba([[1.0]]).round(2)
        array([[0.34, 0.66]])
        """
        return np.exp(self.predict_log_proba(X))
