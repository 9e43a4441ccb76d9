"""Iterations on public data, through the command on the paper's graph, stay near the documented counts."""

import shlex

import pytest
from batches import batch
from support import history, public_data, summary

pytestmark = pytest.mark.slow

# Each preset's method, and the first iteration within tolerance of the paper's matrix form.
PRESETS = {
    "mushrooms": ("gdpdm --inner-steps 2", 105),
    "ijcnn1": ("gdpdm+", 44),
    "w8a": ("dpdm", 38),
    "a9a": ("dpdm", 55),
}
# The iterations of dpdm-edge in docs/benchmarks.md, for each data set and further flags.
BY_LABEL = "--partition by-label"
NODE_MEAN = "--loss-scale node-mean"
DOCUMENTED = {
    "mushrooms": {"": 104, BY_LABEL: 131, NODE_MEAN: 56},
    "ijcnn1": {"": 129, BY_LABEL: 113, NODE_MEAN: 65},
    "w8a": {"": 148, BY_LABEL: 170, NODE_MEAN: 57},
    "a9a": {"": 115, BY_LABEL: 122, NODE_MEAN: 54},
    "australian": {"": 89, BY_LABEL: 93},
    "abalone": {"--problem ridge": 75, f"--problem ridge {BY_LABEL}": 74},
}


def data_flags(name):
    return f"--data {shlex.quote(str(public_data(f'{name}.bz2')))} --topology paper-d036"


def test_presets_take_the_iterations_of_the_matrix_form(tmp_path):
    commands = {
        name: f"{data_flags(name)} --preset {name} --method {method} --out {name}"
        for name, (method, _) in PRESETS.items()
    }
    for name, outcome in batch(10, tmp_path, **commands).items():
        assert outcome.code == 0, outcome
        rows = history(tmp_path / name)
        first = next(int(row["iteration"]) for row in rows if float(row["relative_error"]) <= 1e-10)
        assert first == pytest.approx(PRESETS[name][1], rel=0.05), name
        assert summary(tmp_path / name)["iterations"] <= first + 1, name


@pytest.mark.parametrize("name", DOCUMENTED)
def test_dpdm_edge_takes_at_most_a_tenth_more_iterations_than_documented(tmp_path, name):
    cases = {f"run-{k}": flags for k, flags in enumerate(DOCUMENTED[name])}
    commands = {
        out: f"{data_flags(name)} --method dpdm-edge {flags} --out {out}" for out, flags in cases.items()
    }
    for out, outcome in batch(10, tmp_path, **commands).items():
        assert outcome.code == 0, outcome
        assert summary(tmp_path / out)["iterations"] <= 1.1 * DOCUMENTED[name][cases[out]], cases[out]
