"""A StandardScaler whose means and variances are those of all ranks' rows."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import preprocessing

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import InputError
from dpdm_mpi.estimators.ranks import OnRanks, has_no_rows, pooled


class _Moments(NamedTuple):
    """For each column, over its values that are not NaN."""

    weight: Vector
    mean: Vector
    variance: Vector
    names: tuple[str, ...]


class StandardScaler(OnRanks, preprocessing.StandardScaler):
    """Centres and scales each column by its mean and variance over the rows of all ranks.

    All ranks call `fit`, `partial_fit` or `fit_transform` together. `transform` needs no MPI. The attributes
    are those of scikit-learn's StandardScaler, and are the same on every rank.

    Parameters
    ----------
    copy, with_mean, with_std : bool, default True
        As in scikit-learn.
    topology, neighbors_only, comm
        As for the estimators; see `dpdm_mpi.estimators`.
    options : dict, optional
        It may hold `stall_timeout`.

    Examples
    --------
    >>> from dpdm_mpi.estimators import StandardScaler
    >>> StandardScaler().fit_transform([[1.0], [5.0]]).tolist()
    [[-1.0], [1.0]]
    """

    def __init__(
        self,
        *,
        copy: bool = True,
        with_mean: bool = True,
        with_std: bool = True,
        topology: Any = "ring",
        neighbors_only: bool = False,
        comm: Any = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(copy=copy, with_mean=with_mean, with_std=with_std)
        self.topology = topology
        self.neighbors_only = neighbors_only
        self.comm = comm
        self.options = options

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "StandardScaler":
        """Find the moments of all ranks' rows. A rank without rows passes None."""
        return self._add_rows(X, sample_weight, None)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "StandardScaler":
        """Add a batch of rows from each rank to those seen so far."""
        return self._add_rows(X, sample_weight, getattr(self, "_moments", None))

    def transform(self, X: Any, copy: bool | None = None) -> Any:
        """Scale these rows. None stays None, so that a rank without rows can fit a pipeline."""
        if not has_no_rows(X):
            return super().transform(X, copy)
        return None if X is None else np.zeros((0, self.n_features_in_))

    def _add_rows(self, X: Any, weights: Any, earlier: _Moments | None) -> "StandardScaler":
        what = "StandardScaler", self.with_mean, self.with_std, earlier is None
        moments = pooled(self, what, partial(self._own_moments, X, weights), partial(_joined, earlier))
        self._moments = moments
        weight, mean, variance, names = moments
        self.n_features_in_ = len(mean)
        if names:
            self.feature_names_in_ = np.array(names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self.n_samples_seen_ = weight[0] if np.ptp(weight) == 0 else weight
        self.mean_ = mean if self.with_mean or self.with_std else None
        self.var_ = self.scale_ = None
        if self.with_std:
            # As in scikit-learn, a column is constant if its variance is within the rounding of its sums.
            rounding = weight * np.finfo(float).eps
            constant = variance <= rounding * variance + (rounding * mean) ** 2
            self.var_, self.scale_ = variance, np.where(constant, 1.0, np.sqrt(variance))
        return self

    def _own_moments(self, X: Any, weights: Any) -> _Moments | None:
        if has_no_rows(X) or (weights is not None and not np.asarray(weights).any()):
            return None
        with np.errstate(invalid="ignore", divide="ignore"):  # A column may be all NaN on this rank.
            own = preprocessing.StandardScaler(with_mean=self.with_mean).fit(X, sample_weight=weights)
        weight = np.broadcast_to(own.n_samples_seen_, own.mean_.shape)
        return _Moments(weight, own.mean_, own.var_, tuple(getattr(own, "feature_names_in_", ())))


def _joined(earlier: _Moments | None, parts: list[_Moments]) -> _Moments:
    parts = [earlier, *parts] if earlier else parts
    names = next((part.names for part in parts if part.names), ())
    width = len(parts[0].mean)
    for part in parts:
        if len(part.mean) != width:
            cause = f"X has {len(part.mean)} features, but StandardScaler is expecting {width} features"
            raise InputError(f"{cause} as input, as in another rank's or an earlier batch's rows")
        if part.names and part.names != names:
            raise InputError("give every rank and batch the same columns in the same order")
    weights = np.array([part.weight for part in parts])
    means = np.nan_to_num([part.mean for part in parts])
    variances = np.nan_to_num([part.variance for part in parts])
    with np.errstate(invalid="ignore"):
        shares = weights / weights.sum(axis=0)
    mean = (shares * means).sum(axis=0)
    return _Moments(
        weights.sum(axis=0), mean, (shares * (variances + (means - mean) ** 2)).sum(axis=0), names
    )
