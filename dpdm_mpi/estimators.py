"""scikit-learn estimators that fit one model to the rows of all ranks.

All ranks call `fit` together, each with its own rows or with None. Every rank ends with the same fitted
estimator, which pickles and predicts without MPI. docs/models.md has more.

Parameters
----------
fit_intercept : bool, default True
    Whether to fit an intercept, which is not penalised.
tol : float, default 1e-10
    The relative error in the coefficients at which the fit stops.
max_iter : int, optional
    A limit on the iterations. A fit that does not converge gives a ConvergenceWarning.
topology, method, neighbors_only, comm
    The graph, the method, whether to do without global collectives, and the communicator, as in `solve`.
options : dict, optional
    Further keywords of `solve`.

Attributes
----------
n_features_in_ : int
feature_names_in_ : ndarray of str
    The columns' names, if X had them.
n_iter_ : int
summary_ : dict
    The run's summary, with its scores and its communication cost.
"""

from __future__ import annotations

import dataclasses
import math
import warnings
from contextlib import closing
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import d2_tweedie_score
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    _FIX = "install it with: pip install 'dpdm-mpi[sklearn]'"
    raise ImportError(f"the estimators need scikit-learn 1.6 or later ({error}); {_FIX}") from error
from scipy.special import log_softmax

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.arrays import Arrays, as_two_classes
from dpdm_mpi.data.roles import WEIGHT
from dpdm_mpi.errors import InputError
from dpdm_mpi.options import converted, number
from dpdm_mpi.problems.families import FAMILIES

if TYPE_CHECKING:
    from dpdm_mpi.data.schema import Shard
    from dpdm_mpi.problems.spec import ProblemSpec

__all__ = ["ElasticNet", "Lasso", "LogisticRegression", "PoissonRegressor", "Ridge"]

# scikit-learn reads an estimator's parameters from its __init__. As a dataclass, each estimator gets an
# __init__ that lists the inherited parameters too.
_ONLY_INIT: dict[str, Any] = {"eq": False, "repr": False, "kw_only": True}


def _positional(default: Any) -> Any:
    return dataclasses.field(default=default, kw_only=False)


@dataclasses.dataclass(**_ONLY_INIT)
class _Linear(BaseEstimator):
    fit_intercept: bool = True
    tol: float = 1e-10
    max_iter: int | None = None
    topology: Any = "ring"
    method: Any = "auto"
    neighbors_only: bool = False
    comm: Any = None
    options: dict[str, Any] | None = None  # More keywords of `solve`.

    _problem = "ridge"

    def _penalties(self, weight: float) -> tuple[float, float]:
        """`solve`'s `reg` and `l1`, for rows of this total weight. A bad parameter raises InputError."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model to the rows of all ranks. Every rank must call this.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features), or None
            This rank's rows. A rank without rows passes None for X and y.
        y : array-like of shape (n_rows,), or None
            This rank's targets.
        sample_weight : array-like of shape (n_rows,), optional
            A weight for each row, which must not be negative.

        Returns
        -------
        self
            The fitted estimator, the same on every rank.

        Raises
        ------
        ValueError
            On every rank, if any rank's input is bad.

        Examples
        --------
        >>> from dpdm_mpi.estimators import Ridge
        >>> Ridge(alpha=0).fit([[1.0], [2.0]], [3.0, 5.0], sample_weight=[1, 4]).coef_.round(6)
        array([2.])
        """
        from dpdm_mpi.api import load, solve
        from dpdm_mpi.problems.from_data import Rows

        own_fault, agreed = None, []

        def read() -> Arrays:
            nonlocal own_fault
            try:
                return self._arrays(X, y, sample_weight)
            except Exception as error:  # The other ranks must hear of it, whatever it is.
                own_fault = error
                raise ValueError(error) from error

        def adapt(spec: ProblemSpec, shard: Shard) -> tuple[ProblemSpec, Shard]:
            agreed.append(shard)
            spec, shard = self._adapted(spec, shard)
            return dataclasses.replace(spec, reg=self._penalties(agreed[0].totals[0])[0]), shard

        shared = {field.name for field in dataclasses.fields(_Linear)}  # `solve` compares these itself.
        own = {name: value for name, value in self.get_params(deep=False).items() if name not in shared}
        network = {"comm": self.comm, "topology": self.topology, "neighbors_only": self.neighbors_only}
        try:
            problem = load(
                Rows(read, adapt, own), problem=self._problem, intercept=self.fit_intercept, **network
            )
        except InputError:
            if own_fault:
                raise own_fault from None
            raise
        options = {"method": self.method, "tol": self.tol, "max_iter": self.max_iter}
        if l1 := self._penalties(agreed[0].totals[0])[1]:
            options["l1"] = l1
        with closing(problem):
            result = solve(problem, **options | (self.options or {}))

        schema = agreed[0].schema
        self.n_features_in_, self.n_iter_, self.summary_ = schema.width, result.nit, result.summary
        if schema.names:
            self.feature_names_in_ = np.array(schema.names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        sets = result.x.reshape(-1, schema.width + bool(result.summary["settings"]["problem"]["intercept"]))
        self._keep(sets[:, : schema.width].copy(), sets[:, schema.width :].sum(axis=1), schema.classes)
        if not result.success:
            warnings.warn(f"{type(self).__name__}: {result.message}", ConvergenceWarning, stacklevel=2)
        return self

    def _arrays(self, X: Any, y: Any, weights: Any) -> Arrays:
        self._penalties(1.0)
        if not isinstance(self.options, dict | None):
            raise InputError("must be a dict of keywords of solve", setting="options")
        if X is None or getattr(X, "shape", ())[:1] == (0,) or (isinstance(X, list) and not X):
            return Arrays(np.zeros((0, 0)), () if y is None else y)
        numeric, seen = not isinstance(self, ClassifierMixin), type(self)()  # A failed fit changes nothing.
        X, y = validate_data(seen, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=numeric)
        if not numeric:
            check_classification_targets(y)
        weights = np.full(len(y), weights) if isinstance(weights, Real) else weights
        return Arrays(X, y, weights, names=tuple(getattr(seen, "feature_names_in_", ())) or None)

    def _adapted(self, spec: ProblemSpec, shard: Shard) -> tuple[ProblemSpec, Shard]:
        return spec, shard

    def _keep(self, coefficients: Matrix, intercepts: Vector, classes: tuple[Any, ...]) -> None:
        self.coef_, self.intercept_ = coefficients[0], intercepts[0]

    def _linear_predictor(self, X: Any) -> Matrix:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_clone__(self) -> Any:
        """A communicator cannot be copied, so the clone shares it."""
        given = self.get_params(deep=False) | {"comm": None}
        return type(self)(**clone(given, safe=False) | {"comm": self.comm})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"comm": None}


@dataclasses.dataclass(**_ONLY_INIT)
class LogisticRegression(ClassifierMixin, _Linear):
    """Logistic regression, which is multinomial for more than two classes.

    It minimises C·Σ w·loss + l1_ratio·‖z‖₁ + (1 − l1_ratio)/2·‖z‖² over the rows of all ranks.

    Parameters
    ----------
    penalty : {"elasticnet", "l2", "l1", None}, default "elasticnet"
        "l2" and "l1" stand for an `l1_ratio` of 0 and 1, and None for no penalty.
    C : float, default 1.0
        The inverse of the penalty's strength.
    l1_ratio : float, default 0.0
        The L1 norm's share of the penalty, from 0 to 1.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class. "balanced" counts the classes over all ranks.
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

    penalty: str | None = _positional("elasticnet")
    C: float = 1.0
    l1_ratio: float = 0.0
    class_weight: dict[Any, float] | str | None = None

    _problem = "multinomial"

    def _penalties(self, weight: float) -> tuple[float, float]:
        strength = (
            0.0 if math.inf == self.C else 1 / converted("C", self.C, number(float, above=0, parse=False))
        )
        ratios = {"elasticnet": _ratio(self.l1_ratio), "l2": 0.0, "l1": 1.0, None: 0.0}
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
        return np.array([_amount("class_weight", given.get(label, 1)) for label in classes])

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


@dataclasses.dataclass(**_ONLY_INIT)
class _Regressor(RegressorMixin, _Linear):
    alpha: float = _positional(1.0)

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


class Ridge(_Regressor):
    """Least squares with an L2 penalty: Σ w·(y − prediction)² + alpha·‖z‖², over the rows of all ranks.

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
    >>> from dpdm_mpi.estimators import Ridge
    >>> model = Ridge(alpha=2).fit([[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0])
    >>> model.coef_.round(6)
    array([1.])
    """

    def _penalties(self, weight: float) -> tuple[float, float]:
        return _amount("alpha", self.alpha), 0.0


class Lasso(_Regressor):
    """Least squares with an L1 penalty: half the mean squared error over all ranks' rows + alpha·‖z‖₁.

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
    >>> from dpdm_mpi.estimators import Lasso
    >>> model = Lasso(alpha=1).fit([[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0])
    >>> model.coef_.round(6)
    array([0.5])
    """

    def _penalties(self, weight: float) -> tuple[float, float]:
        return 0.0, weight * _amount("alpha", self.alpha)


@dataclasses.dataclass(**_ONLY_INIT)
class ElasticNet(_Regressor):
    """Least squares with L1 and L2 penalties.

    It minimises half the mean squared error over all ranks' rows, plus
    alpha·(l1_ratio·‖z‖₁ + (1 − l1_ratio)/2·‖z‖²).

    Parameters
    ----------
    alpha : float, default 1.0
        The strength of the penalty.
    l1_ratio : float, default 0.5
        The L1 norm's share of the penalty, from 0 to 1.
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
        strength, ratio = weight * _amount("alpha", self.alpha), _ratio(self.l1_ratio)
        return strength * (1 - ratio), strength * ratio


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
        return weight * _amount("alpha", self.alpha), 0.0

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


def _amount(name: str, value: Any) -> float:
    return converted(name, value, number(float, 0, parse=False))


def _ratio(value: Any) -> float:
    if _amount("l1_ratio", value) > 1:
        raise InputError(f"must be at most 1, not {value}", setting="l1_ratio")
    return value
