"""Detects scripts that are right on one process, and wrong without an error on several ranks."""

import inspect
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dpdm_mpi.arrays import Mask

_SAMPLED_ROWS = 64  # Ranks compare the rows with the smallest hashes, and so all sample the same rows.
# Rows can recur by chance. If 95% of a rank's own rows are distinct, two ranks share about 10% by chance. Two
# random halves of one table share 50%.
_MIN_DISTINCT_SHARE = 0.95
_MIN_SHARED_SHARE = 0.35
_VARIANCE_TOLERANCE = 1e-6  # A scaler may have worked in float32.


class Signs(NamedTuple):
    """What one rank's rows show of the traps."""

    rank: int
    checksum: tuple[int, int]  # The number of rows and the sum of their hashes, whatever their order.
    sample: np.ndarray  # The smallest hashes, or none if rows often recur.
    scaled: Mask  # The columns that a scaler seems to have been fitted to.


def signs_of(X: Any, y: np.ndarray, rank: int) -> Signs | None:
    """None for a rank without rows."""
    if not X.shape[0]:
        return None
    hashes = _row_hashes(X, y)
    distinct = np.unique(hashes)
    telling = len(distinct) >= max(_MIN_DISTINCT_SHARE * len(hashes), _SAMPLED_ROWS // 4)
    sample = distinct[: _SAMPLED_ROWS if telling else 0]
    return Signs(rank, (len(hashes), int(hashes.sum(dtype=np.uint64))), sample, _scaled_columns(X))


def _row_hashes(X: Any, y: np.ndarray) -> np.ndarray:
    factors = np.random.RandomState(0).uniform(1, 2, X.shape[1])
    # Unlike BLAS, einsum adds up each row in the same way wherever it stands.
    sums = X @ factors if sp.issparse(X) else np.einsum("ij,j->i", X, factors)
    if y.dtype.kind in "fiub":
        sums = sums + np.pi * y
    # Multiplicative hashing, by 2**64 over the golden ratio.
    return (sums.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)).astype(np.uint32)


def _scaled_columns(X: Any) -> Mask:
    """The columns with a variance of 1, or with one row at 0, one at 1 and all others between."""
    count = X.shape[0]
    if sp.issparse(X):
        X = sp.csr_array(X)
        squares = X.multiply(X).sum(axis=0)
        low, high = (np.ravel(end.toarray()) for end in (X.min(axis=0), X.max(axis=0)))
    else:
        squares, low, high = np.einsum("ij,ij->j", X, X), X.min(axis=0), X.max(axis=0)
    spread = squares - X.sum(axis=0) ** 2 / count
    # scikit-learn divides by the count, and pandas by one less.
    scaled = np.isclose(spread, [[count], [count - 1]], rtol=_VARIANCE_TOLERANCE, atol=0).any(axis=0)
    scaled &= (low % 1 != 0) | (high % 1 != 0)  # Whole numbers, such as ±1, can have that variance by design.
    if not sp.issparse(X) and count > 2:
        for column in np.flatnonzero((np.abs(low) < 1e-12) & (np.abs(high - 1) < 1e-12)):
            values = X[:, column]
            scaled[column] |= np.count_nonzero((values == low[column]) | (values == high[column])) == 2
    return scaled


def data_warnings(all_signs: list[Signs | None]) -> list[str]:
    signs = [own for own in all_signs if own]
    if len(signs) < 2:
        return []
    if pair := _sharing_rows(signs):
        return [
            f"ranks {pair[0]} and {pair[1]} were given the same rows, or many of them. The fit is to all "
            "ranks' rows together, so these count several times, which weakens the penalty of Ridge and "
            "LogisticRegression. Give each rank its own rows, such as X[rank::size], or pass "
            "comm=MPI.COMM_SELF to fit on each rank alone"
        ]
    scaled = np.flatnonzero(np.all([own.scaled for own in signs], axis=0))
    if not len(scaled):
        return []
    return [
        f"column {scaled[0]} of X seems to have been standardised on each rank's own rows, so it means "
        "something else on each rank and the fit is wrong. Use dpdm_mpi.estimators.StandardScaler, which "
        "scales by all ranks' rows"
    ]


def _sharing_rows(signs: list[Signs]) -> tuple[int, int] | None:
    """Two ranks with the same rows, or the first rank and one that has many of its rows."""
    first, holders = signs[0], dict[tuple[int, int], int]()
    for own in signs:
        holder = holders.setdefault(own.checksum, own.rank)
        if holder != own.rank:
            return holder, own.rank
        if own is not first and len(own.sample) and len(first.sample):
            shared = len(np.intersect1d(own.sample, first.sample))
            if shared > _MIN_SHARED_SHARE * min(len(own.sample), len(first.sample)):
                return first.rank, own.rank
    return None


def scoring_warnings() -> list[str]:
    """Warn if this fit belongs to a search or cross-validation that scores only this rank's rows.

    scikit-learn does not tell an estimator how it will be scored, so this looks in the caller's frame.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "_fit_and_score":
        frame = frame.f_back
    scorer = frame.f_locals.get("scorer") if frame else None
    if not any(map(_is_local, getattr(scorer, "_scorers", {"": scorer}).values())):
        return []
    return [
        "each rank is scoring its own rows, so the ranks will get different scores and may choose different "
        "models. Pass scoring=dpdm_mpi.estimators.Scorer(), which scores all ranks' rows"
    ]


def _is_local(scorer: Any) -> bool:
    if hasattr(getattr(scorer, "_estimator", None), "scoring"):  # A nested search has a scorer of its own.
        return False
    function = getattr(scorer, "_score_func", type(scorer))
    return getattr(function, "__module__", "").startswith("sklearn.")
