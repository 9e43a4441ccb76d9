"""The fit that all estimators share: from scikit-learn's arguments to `load` and `solve`, and back."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.arrays import Arrays
from dpdm_mpi.errors import InputError, as_keyword, spelling
from dpdm_mpi.estimators.ranks import OnRanks, has_no_rows, session_options, sharing_faults
from dpdm_mpi.estimators.traps import data_warnings, scoring_warnings, signs_of
from dpdm_mpi.options import converted, number

if TYPE_CHECKING:
    from dpdm_mpi.comm.collectives import Collectives
    from dpdm_mpi.data.schema import Shard
    from dpdm_mpi.job.python_calls import LoadedProblem
    from dpdm_mpi.problems.spec import ProblemSpec

# scikit-learn reads an estimator's parameters from its __init__. As a dataclass, each estimator gets an
# __init__ that lists the inherited parameters too.
ONLY_INIT: dict[str, Any] = {"eq": False, "repr": False, "kw_only": True}


def positional(default: Any) -> Any:
    return dataclasses.field(default=default, kw_only=False)


class IterationCount(int):
    """An int, as `n_iter_` has always been here, that can also be read as scikit-learn's array of one."""

    shape = (1,)

    def __getitem__(self, index: Any) -> Any:
        return np.array([int(self)])[index]

    def item(self) -> int:
        return int(self)

    def max(self, *_: object, **__: object) -> int:
        return int(self)

    def tolist(self) -> list[int]:
        return [int(self)]


@dataclasses.dataclass(**ONLY_INIT)
class Linear(OnRanks):
    fit_intercept: bool = True
    tol: float = 1e-10
    max_iter: int | None = None
    topology: Any = "ring"
    method: Any = "auto"
    neighbors_only: bool = False
    comm: Any = None
    options: dict[str, Any] | None = None  # More keywords of `solve`.

    _problem = "ridge"
    _count = int  # The type of `n_iter_`.

    def _penalties(self, weight: float) -> tuple[float, float]:
        """`solve`'s `reg` and `l1`, for rows of this total weight. A bad parameter raises InputError."""
        raise NotImplementedError

    def _bounds(self) -> tuple[float, float] | None:
        return None

    def _l2_penalty(self, value: Any) -> str:
        """How a user asks this estimator for an L2 penalty, or with None what sets its strength."""
        return as_keyword("alpha", value)

    def _spell(self, name: str, value: object) -> str:
        """A setting of `solve` in the estimator's terms, so that a message's advice can be followed."""
        if name == "reg":
            return self._l2_penalty(value)
        if name == "standardize":
            return "dpdm_mpi.estimators.StandardScaler in a pipeline"
        if name == "problem" and value == "ridge":
            return "a regressor, such as Ridge"
        name = {"intercept": "fit_intercept", "bounds": "positive"}.get(name, name)
        if value is None or hasattr(self, name):
            return as_keyword(name, value)
        return as_keyword("options", {name: value})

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
        from dpdm_mpi.api import solve

        with spelling(self._spell):
            problem, shard, traps = sharing_faults(partial(self._arrays, X, y, sample_weight), self._load)
            with closing(problem):
                options = {"method": self.method, "tol": self.tol, "max_iter": self.max_iter}
                options |= {"l1": self._penalties(shard.totals[0])[1], "bounds": self._bounds()}
                result = solve(problem, **options | (self.options or {}))

        schema = shard.schema
        self.n_features_in_ = schema.width
        self.n_iter_ = self._count(result.nit)
        self.summary_ = result.summary
        if schema.names:
            self.feature_names_in_ = np.array(schema.names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        sets = result.x.reshape(-1, schema.width + bool(result.summary["settings"]["problem"]["intercept"]))
        self._keep(sets[:, : schema.width].copy(), sets[:, schema.width :].sum(axis=1), schema.classes)
        if len(result.summary["ranks"]) > 1:
            for trap in traps + scoring_warnings():
                warnings.warn(f"{type(self).__name__}: {trap}", stacklevel=2)
        if not result.success:
            warnings.warn(f"{type(self).__name__}: {result.message}", ConvergenceWarning, stacklevel=2)
        return self

    def _load(self, read: Callable[[], Arrays]) -> tuple[LoadedProblem, Shard, list[str]]:
        """Collective. The problem, the shard before any class weights, and warnings about the ranks' rows."""
        from dpdm_mpi.job.python_calls import load_problem
        from dpdm_mpi.problems.from_data import Rows

        shards, traps = [], []

        def adapt(spec: ProblemSpec, shard: Shard) -> tuple[ProblemSpec, Shard]:
            shards.append(shard)
            reg = self._penalties(shard.totals[0])[0]
            spec, shard = self._adapted(spec, shard)
            return dataclasses.replace(spec, reg=reg), shard

        def look_for_traps(world: Collectives) -> None:
            signs = signs_of(shards[0].features, shards[0].targets, world.rank) if world.size > 1 else None
            traps.append(world.collect(signs, data_warnings))

        # `solve` compares the shared parameters itself, and `random_state` has no effect.
        skipped = {"random_state", *(field.name for field in dataclasses.fields(Linear))}
        own = {name: value for name, value in self.get_params(deep=False).items() if name not in skipped}
        options = {"problem": self._problem, "intercept": self.fit_intercept} | session_options(self)
        problem = load_problem(None, Rows(read, adapt, own), self.comm, options, look_for_traps)
        return problem, shards[0], traps[0].value

    def _arrays(self, X: Any, y: Any, weights: Any) -> Arrays:
        self._penalties(1.0)
        self._bounds()
        if not isinstance(self.options, dict | None):
            raise InputError("must be a dict of keywords of solve", setting="options")
        if has_no_rows(X):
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


def amount(name: str, value: Any) -> float:
    return converted(name, value, number(float, 0, parse=False))


def checked_ratio(value: Any) -> float:
    if amount("l1_ratio", value) > 1:
        raise InputError(f"must be at most 1, not {value}", setting="l1_ratio")
    return value
