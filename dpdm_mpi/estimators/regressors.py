"""The estimators of a numeric target."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import InputError
from dpdm_mpi.estimators.linear import ONLY_INIT, IterationCount, Linear, amount, checked_ratio, positional
from dpdm_mpi.problems.families import FAMILIES


@dataclasses.dataclass(**ONLY_INIT)
class _Regressor(RegressorMixin, Linear):
    alpha: float = positional(1.0)

    def predict(self, X: Any) -> Vector:
        """The expected target of each row.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)

        Returns
        -------
        ndarray of shape (n_rows,)

        Examples
        --------
        >>> from dpdm_mpi.estimators import Ridge
        >>> model = Ridge(alpha=0).fit([[1.0], [2.0]], [3.0, 5.0])
        >>> model.predict([[3.0]]).round(6)
        array([7.])
        """
        return FAMILIES[self._problem].predict(self._linear_predictor(X))


@dataclasses.dataclass(**ONLY_INIT)
class _LeastSquares(_Regressor):
    positive: bool = False
    random_state: Any = None

    def _bounds(self) -> tuple[float, float] | None:
        if not isinstance(self.positive, bool | np.bool_):
            raise InputError(f"must be True or False, not {self.positive!r}", setting="positive")
        return (0.0, math.inf) if self.positive else None


class Ridge(_LeastSquares):
    """Least squares with an L2 penalty: Σ w·(y − prediction)² + alpha·‖z‖², over the rows of all ranks.

    Parameters
    ----------
    alpha : float, default 1.0
        The strength of the penalty.
    positive : bool, default False
        Whether the coefficients must not be negative.
    random_state : optional
        It has no effect, since the fit draws no random numbers.
    fit_intercept, tol, max_iter, topology, method, neighbors_only, comm, options
        The settings that all estimators share; see `dpdm_mpi.estimators`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float

    Examples
    --------
    >>> from dpdm_mpi.estimators import Ridge
    >>> model = Ridge(alpha=2).fit([[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0])
    >>> model.coef_.round(6)
    array([1.])
    """

    _count = IterationCount

    def _penalties(self, weight: float) -> tuple[float, float]:
        return amount("alpha", self.alpha), 0.0


class Lasso(_LeastSquares):
    """Least squares with an L1 penalty: half the mean squared error over all ranks' rows + alpha·‖z‖₁.

    Parameters
    ----------
    alpha : float, default 1.0
        The strength of the penalty.
    positive : bool, default False
        Whether the coefficients must not be negative.
    random_state : optional
        It has no effect, since the fit draws no random numbers.
    fit_intercept, tol, max_iter, topology, method, neighbors_only, comm, options
        The settings that all estimators share; see `dpdm_mpi.estimators`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float

    Examples
    --------
    >>> from dpdm_mpi.estimators import Lasso
    >>> model = Lasso(alpha=1).fit([[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0])
    >>> model.coef_.round(6)
    array([0.5])
    """

    def _penalties(self, weight: float) -> tuple[float, float]:
        return 0.0, weight * amount("alpha", self.alpha)

    def _l2_penalty(self, value: Any) -> str:
        return f"ElasticNet(alpha={self.alpha or value or 1:g}, l1_ratio=0.5)"


@dataclasses.dataclass(**ONLY_INIT)
class ElasticNet(_LeastSquares):
    """Least squares with L1 and L2 penalties.

    It minimises half the mean squared error over all ranks' rows, plus
    alpha·(l1_ratio·‖z‖₁ + (1 − l1_ratio)/2·‖z‖²).

    Parameters
    ----------
    alpha : float, default 1.0
        The strength of the penalty.
    l1_ratio : float, default 0.5
        The L1 norm's share of the penalty, from 0 to 1.
    positive : bool, default False
        Whether the coefficients must not be negative.
    random_state : optional
        It has no effect, since the fit draws no random numbers.
    fit_intercept, tol, max_iter, topology, method, neighbors_only, comm, options
        The settings that all estimators share; see `dpdm_mpi.estimators`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float

    Examples
    --------
    >>> from dpdm_mpi.estimators import ElasticNet
    >>> model = ElasticNet(alpha=1).fit([[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0])
    >>> model.coef_.round(3)
    array([0.714])
    """

    l1_ratio: float = 0.5

    def _penalties(self, weight: float) -> tuple[float, float]:
        strength, ratio = weight * amount("alpha", self.alpha), checked_ratio(self.l1_ratio)
        return strength * (1 - ratio), strength * ratio

    def _l2_penalty(self, value: Any) -> str:
        return "alpha·(1 − l1_ratio)" if value is None else f"alpha={self.alpha or value:g}, l1_ratio=0.5"


class PoissonRegressor(_Regressor):
    """Poisson regression with a log link: half the mean deviance over all ranks' rows + alpha/2·‖z‖².

    Parameters
    ----------
    alpha : float, default 1.0
        The strength of the penalty.
    fit_intercept, tol, max_iter, topology, method, neighbors_only, comm, options
        The settings that all estimators share; see `dpdm_mpi.estimators`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float

    Examples
    --------
    >>> from dpdm_mpi.estimators import PoissonRegressor
    >>> model = PoissonRegressor(alpha=0).fit([[0.0], [1.0], [2.0]], [1, 2, 4])
    >>> model.predict([[3.0]]).round(6)
    array([8.])
    """

    _problem = "poisson"

    def _penalties(self, weight: float) -> tuple[float, float]:
        return weight * amount("alpha", self.alpha), 0.0

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D², the share of the Poisson deviance that the fit explains on these rows alone.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
        sample_weight : array-like of shape (n_rows,), optional

        Returns
        -------
        float

        Examples
        --------
        >>> from dpdm_mpi.estimators import PoissonRegressor
        >>> model = PoissonRegressor(alpha=0).fit([[0.0], [1.0]], [1, 2])
        >>> model.score([[2.0], [3.0]], [4, 8]) > 0.999
        True
        """
        return float(d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
