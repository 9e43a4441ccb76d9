"""A pipeline inside a grid search, on sites whose columns have different means.

    mpiexec -n 3 python examples/grid_search.py

Each rank splits its own rows into folds, and fold k of the search is every rank's fold k together. As a
check, rank 0 then repeats the search with scikit-learn alone, on the pooled rows and the same folds.
"""

import numpy as np
from mpi4py import MPI
from sklearn import linear_model, preprocessing
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline

from dpdm_mpi.estimators import Ridge, Scorer, StandardScaler

GRID = {"ridge__alpha": [0.01, 1.0, 100.0]}
FOLDS = 3


def site(rank):
    """Make one site's rows, their targets, and the fold of each row."""
    rng = np.random.default_rng(rank)
    count = 20 + 5 * rank
    X = (rng.standard_normal((count, 4)) + 2 * rank) * [1, 10, 100, 1]
    y = X @ [1.0, 0.1, 0.0, 0.5] + 2 * rng.standard_normal(count)
    return X, y, np.arange(count) % FOLDS


comm = MPI.COMM_WORLD
X, y, folds = site(comm.rank)
pipeline = make_pipeline(StandardScaler(), Ridge())
search = GridSearchCV(pipeline, GRID, scoring=Scorer("r2"), cv=PredefinedSplit(folds)).fit(X, y)

if comm.rank == 0:
    X, y, folds = map(np.concatenate, zip(*map(site, range(comm.size)), strict=True))
    pipeline = make_pipeline(preprocessing.StandardScaler(), linear_model.Ridge())
    pooled = GridSearchCV(pipeline, GRID, scoring="r2", cv=PredefinedSplit(folds)).fit(X, y)
    for name, found in ((f"{comm.size} ranks", search), ("scikit-learn", pooled)):
        scores, coefficients = found.cv_results_["mean_test_score"], found.best_estimator_[-1].coef_
        print(f"{name}: {found.best_params_}, R2 {scores.round(6)}, coefficients {coefficients.round(6)}")
