"""Iterations on public data stay as the paper's matrix form and the first release have them."""

import pytest
from launching import solves
from support import public_data

CASES = [
    ("mushrooms", {}, 118),
    ("mushrooms", {"partition": "by-label"}, 189),
    ("mushrooms", {"loss_scale": "node-mean"}, 56),
    ("a9a", {}, 119),
    ("australian", {}, 116),
    ("abalone", {"problem": "ridge"}, 75),
]


PRESETS = [
    ("mushrooms", {"method": "gdpdm", "inner_steps": 2}, 105),
    ("ijcnn1", {"method": "gdpdm+"}, 44),
    ("w8a", {"method": "dpdm"}, 38),
    ("a9a", {"method": "dpdm"}, 55),
]
pytestmark = pytest.mark.timeout(300)


@pytest.fixture(scope="module")
def runs():
    cases = [(name, more | {"preset": name}) for name, more, _ in PRESETS] + [case[:2] for case in CASES]
    given = [{"data": public_data(f"{name}.bz2"), "topology": "paper-d036"} | more for name, more in cases]
    return solves(10, given, timeout=280)


def test_presets_take_the_iterations_of_the_matrix_form(runs):
    for run, (name, _, expected) in zip(runs, PRESETS, strict=False):
        first = run["at_tolerance"]["iteration"]
        assert run["status"] == "converged" and first == pytest.approx(expected, rel=0.05), name
        assert run["iterations"] <= first + 1


def test_dpdm_edge_needs_no_more_iterations_than_it_did(runs):
    for run, (name, more, documented) in zip(runs[len(PRESETS) :], CASES, strict=True):
        assert run["status"] == "converged" and run["iterations"] <= 1.1 * documented, (name, more)
