"""scikit-learn estimators that fit one model to the rows of all ranks.

All ranks call `fit` together, each with its own rows or with None. Every rank ends with the same fitted
estimator, which pickles and predicts without MPI. `StandardScaler` and `Scorer` work on all ranks' rows too,
for pipelines and searches. docs/scikit-learn.md has more.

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
    For LogisticRegression and Ridge it can also be indexed, since scikit-learn's is an array.
summary_ : dict
    The run's summary, with its scores and its communication cost.
"""

try:
    from sklearn.utils.validation import validate_data as _validate_data  # noqa: F401
except ImportError as error:
    _FIX = "install it with: pip install 'dpdm-mpi[sklearn]'"
    raise ImportError(f"the estimators need scikit-learn 1.6 or later ({error}); {_FIX}") from error

from dpdm_mpi.estimators.logistic import LogisticRegression
from dpdm_mpi.estimators.regressors import ElasticNet, Lasso, PoissonRegressor, Ridge
from dpdm_mpi.estimators.scaler import StandardScaler
from dpdm_mpi.estimators.scorer import Scorer

__all__ = [
    "ElasticNet",
    "Lasso",
    "LogisticRegression",
    "PoissonRegressor",
    "Ridge",
    "Scorer",
    "StandardScaler",
]
