"""dpdm-edge on hard problems of benchmarks/stress.py, with all nodes in this process."""

import numpy as np
import pytest
from problems import Quadratics
from scipy.linalg import eigvalsh
from support import ROOT

from dpdm_mpi.methods.edge.sketching import Sketch, column_scales, nystrom


@pytest.fixture
def case(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from stress import Case

    return lambda number: Case(0, number)


@pytest.mark.parametrize(("number", "form"), [(14, "limited"), (38, "dense")])
def test_a_metric_that_softens_does_not_throw_x_away(case, number, form):
    """Poisson rows on nodes that lack features. If softening is unchecked, the error rises without end."""
    outcome = case(number).solve(form, most=120)
    assert outcome.peak < 10 and outcome.error < 0.5


@pytest.mark.parametrize("number", [4, 9, 19])
def test_limited_memory_copes_with_a_condition_number_of_a_million(case, number):
    problem = case(number)
    assert problem.cond == 1e6 and problem.solve("limited", most=400).verdict == "solved"


def test_a_sketch_finds_a_stiff_direction_among_many_columns():
    rng, p = np.random.default_rng(0), 20_000
    stiff = rng.standard_normal(p) / p**0.5
    H = Sketch(np.ones(p), stiff[None], np.array([100.0]))
    _, images = column_scales(H.times, H.base, rng)
    values, rows = nystrom(H.times, Sketch(H.base, H.rows[:0], np.zeros(0)), images, 2, rng)
    assert values == pytest.approx([101, 1], rel=0.05)
    assert abs(rows[0] @ stiff) == pytest.approx(10, rel=0.05)


def test_a_sketch_never_exceeds_its_matrix():
    A, old = (
        Quadratics(1, p=12, cond=1e6).A[0],
        Sketch(np.geomspace(1, 9, 12), np.zeros((0, 12)), np.zeros(0)),
    )
    _, rows = nystrom(lambda S: S @ A, old, old.rows, 5, np.random.default_rng(0))
    assert len(rows) == 5 and eigvalsh(rows.T @ rows, A).max() == pytest.approx(1, abs=1e-6)
