"""Whole scripts that search over estimators on several ranks."""

import pytest
from support import ROOT, python


def test_the_example_equals_scikit_learn_on_the_pooled_rows():
    done = python(3, ROOT / "examples/grid_search.py")
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    ours, theirs = done.stdout.splitlines()
    assert ours.removeprefix("3 ranks") == theirs.removeprefix("scikit-learn")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("afterwards", "words"),
    [("", "the same number of fits"), ("world.recv()", "(stall_timeout 8)")],
)
def test_unequal_numbers_of_fits_end_with_a_message(afterwards, words):
    script = f"""
import numpy as np
from sklearn.model_selection import cross_val_score
from dpdm_mpi.estimators import Ridge, Scorer
from mpi4py.MPI import COMM_WORLD as world

rank = world.rank
X = np.random.default_rng(rank).random((12, 2))
cross_val_score(Ridge(options={{"stall_timeout": 8}}), X, X[:, 0], scoring=Scorer(), cv=2 + rank)
{afterwards}
"""
    done = python(2, "-c", script)
    assert done.returncode != 0 and done.stderr.count(words) == 1, done.stderr


@pytest.mark.slow
def test_worker_processes_are_refused():
    script = """
from sklearn.model_selection import cross_val_score
from dpdm_mpi.estimators import Ridge

cross_val_score(Ridge(), [[0], [1], [2], [3]], [0, 1, 2, 3], cv=2, n_jobs=2, error_score="raise")
"""
    done = python(2, "-c", script)
    assert done.returncode != 0 and "leave n_jobs at 1" in done.stderr, done.stderr
