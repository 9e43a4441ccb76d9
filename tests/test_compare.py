"""dpdm compare: its table against the runs, and what it refuses."""

import json
import signal

import pytest
from batches import assert_refused, batch, csv_rows
from support import history, started, summary, wait_for

from dpdm_mpi.errors import InputError
from dpdm_mpi.methods.dpdm import GDPDM
from dpdm_mpi.methods.registry import METHODS
from dpdm_mpi.studies.entries import distinct, file_name, parse_entries

DIM, TOL = 6, 1e-6
SMALL = f"--dim {DIM} --cond 3 --tol {TOL} --topology path"
OWN_METHOD = """
from dpdm_mpi.errors import InputError
from dpdm_mpi.methods.baselines.first_order import EXTRA

class Greedy(EXTRA):
    def prepare(self, facts):
        raise InputError("needs a terabyte")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("compare")


@pytest.fixture(scope="module")
def ran(folder):
    (folder / "own.py").write_text(OWN_METHOD)
    (folder / "again").mkdir()
    (folder / "again" / "notes.txt").write_text("mine")
    return batch(
        3,
        folder,
        mixed=f"compare {SMALL} --out mixed --methods gt:alpha=9 own:Greedy gt,dpdm,central-lbfgs",
        alone=f"{SMALL} --out alone --method dpdm",
        every=f"compare {SMALL} --out every --methods all --max-iter 3",
        repeated=f"compare {SMALL} --out repeated --methods nids --repeat 3",
        blind=f"compare {SMALL} --out blind --methods nids --reference none",
        first=f"compare {SMALL} --out again --methods nids,extra",
        second=f"compare {SMALL} --out again --methods nids --overwrite",
        taken=f"compare {SMALL} --out mixed --methods nids",
        single=f"compare {SMALL} --out alone --methods nids --overwrite",
        no_data="compare --data absent.svm --out mixed --overwrite",
        unknown=f"compare {SMALL} --out never --methods gt,newton",
    )


def rows(folder):
    return {row["label"]: row for row in json.loads((folder / "comparison.json").read_text())["rows"]}


def test_a_method_that_diverges_or_cannot_start_is_a_row(ran, folder):
    assert ran["mixed"].code == 0
    statuses = [row["status"] for row in csv_rows(folder / "mixed" / "comparison.csv")]
    assert statuses == ["diverged", "refused", "converged", "converged", "converged"]
    assert "needs a terabyte" in ran["mixed"].out


def test_costs_are_those_of_the_first_iteration_within_tolerance(ran, folder):
    row, run = rows(folder / "mixed")["gt"], history(folder / "mixed" / "gt")
    first = next(state for state in run if float(state["relative_error"]) <= TOL)
    assert (row["iterations"], row["seconds"]) == (int(first["iteration"]), float(first["seconds"]))
    assert row["rounds"] == 2 * row["iterations"]
    assert row["volume"] == row["rounds"] * 2 * DIM  # The paper's formula: a path of 3 has 2 edges.
    assert row["bytes_sent"] == 16 * row["volume"]
    assert 0 < row["compute_seconds"] < row["seconds"]


def test_the_centralized_method_has_no_volume(ran, folder):
    row = rows(folder / "mixed")["central-lbfgs"]
    assert row["centralized"] and row["volume"] is None and row["rounds"] > 0


def test_an_entrant_runs_as_it_would_alone(ran, folder):
    entered, alone = folder / "mixed" / "dpdm", folder / "alone"
    assert (entered / "solution.npy").read_bytes() == (alone / "solution.npy").read_bytes()
    assert summary(entered)["iterations"] == summary(alone)["iterations"]


def test_every_method_can_enter(ran, folder):
    assert [row["method"] for row in rows(folder / "every").values()] == list(METHODS)


def test_repeats_give_a_median_and_a_range(ran, folder):
    row = rows(folder / "repeated")["nids"]
    assert row["repeats"] == 3 and row["seconds_min"] < row["seconds"] < row["seconds_max"]


def test_it_needs_no_reference(ran, folder):
    row = rows(folder / "blind")["nids"]
    assert row["status"] == "converged" and row["relative_error"] is None


def test_overwriting_drops_the_earlier_runs_and_nothing_else(ran, folder):
    assert ran["second"].code == 0
    assert [path.parent.name for path in (folder / "again").glob("*/summary.json")] == ["nids"]
    assert (folder / "again" / "notes.txt").read_text() == "mine"


def test_bad_input_changes_nothing(ran, folder):
    assert_refused(ran["taken"], "--overwrite")
    assert_refused(ran["single"], "a single run")
    assert_refused(ran["no_data"], "absent.svm")
    assert_refused(ran["unknown"], "unknown method 'newton'")
    assert len(rows(folder / "mixed")) == 5 and not (folder / "never").exists()


def test_a_signal_leaves_the_table_so_far(tmp_path):
    flags = [
        "--dim",
        4,
        "--tol",
        0,
        "--max-iter",
        10**9,
        "--methods",
        "gt:alpha=9,gt,nids",
        "--out",
        tmp_path,
    ]
    with started(None, "-m", "dpdm_mpi", "compare", *flags) as process:
        wait_for((tmp_path / "gt" / "history.csv").exists, process)
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 75
    assert [row["status"] for row in rows(tmp_path).values()] == ["diverged", "interrupted"]
    assert not json.loads((tmp_path / "comparison.json").read_text())["complete"]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("dpdm:label=DPDM tuned", ["DPDM tuned"]),
        ("gt:label=a b c:alpha=0.1 nids", ["a b c", "nids"]),
        ("gt:label=slow extra,nids", ["slow", "extra", "nids"]),
        ("dpdm_mpi.methods.baselines.first_order:GradientTracking:alpha=0.1", ["gt:alpha=0.1"]),
    ],
)
def test_a_label_may_have_spaces_and_defaults_to_the_methods_name(text, labels):
    assert [entry.label for entry in parse_entries([text], None)] == labels


def test_a_method_has_one_count_of_iterations(tmp_path):
    done = batch(2, tmp_path, run="compare --dim 20 --cond 30 --methods dpdm,dpdm-edge,nids --out c")["run"]
    rows = csv_rows(tmp_path / "c/comparison.csv")
    assert any(int(row["iterations"]) < summary(tmp_path / "c" / row["folder"])["iterations"] for row in rows)
    for row in rows:
        assert f"{row['label']}: converged in {row['iterations']} iterations" in done.out


def test_settings_and_labels():
    entries = parse_entries(["gt,gt", "gdpdm:inner-steps=3,beta=0.2:label=three"], None)
    assert [entry.label for entry in entries] == ["gt", "gt#2", "three"]
    assert entries[2].choice.build() == GDPDM(inner_steps=3, beta=0.2)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (",", "names no method"),
        ("gt:alpha", "NAME=VALUE"),
        ("gt:alpha=big", "must be a finite number"),
        ("dpdm:theta=dense", "must be a finite number"),
        ("gt:alpha=-1", "above 0"),
        ("gt:alpha=nan", "finite"),
        ("gt:theta=1", "no setting theta"),
        ("gdpdm:inner-steps=2.5", "whole number"),
    ],
)
def test_bad_entries(spec, words):
    with pytest.raises(InputError, match=words):
        parse_entries([spec], None)


def test_labels_become_distinct_folders_inside_the_comparison():
    assert distinct(map(file_name, ["../up", "a/b", "A b", ".."])) == ["up", "a-b", "A-b-2", "run"]
