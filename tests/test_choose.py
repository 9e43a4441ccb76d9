"""dpdm choose: its predictions, its checks by emulation, and its files."""

import json
from pathlib import Path

import pytest
from batches import assert_refused, batch, csv_rows
from support import summary

from dpdm_mpi.emulation.link import Link
from dpdm_mpi.errors import InputError
from dpdm_mpi.studies.choose import Cell, Grid, cells_to_check, predict

SMALL = "choose --dim 40 --cond 3 --tol 1e-6"
# This method would be the quickest, were it to count: it diverges within a few rounds.
METHODS = "--methods central-newton,central-lbfgs,extra:alpha=1e30:label=wild"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("choose")


@pytest.fixture(scope="module")
def ran(folder):
    return batch(
        2,
        folder,
        first=f"{SMALL} {METHODS} --latency 5ms 1000s --bandwidth 1kbit,1Gbit --checks 1 --out first",
        stored="choose --comparison first --latency 5ms --bandwidth 1Gbit --out stored",
        none=f"{SMALL} --methods nids --max-iter 2 --out none",
        taken="choose --comparison first --out first",
        stray="choose --comparison first --dim 3",
        absent="choose --comparison absent --out never",
        endless="choose --tol 0",
        unit="choose --latency 5Mbit",
    )


def rows(folder):
    return json.loads((folder / "winners.json").read_text())["rows"]


def test_few_sums_win_on_long_links_and_short_messages_on_thin_ones(ran, folder):
    assert ran["first"].code == 0
    winners = {
        (row["latency"], row["bandwidth"]): row["label"] for row in rows(folder / "first") if row["winner"]
    }
    assert winners[1000, 1.25e8] == "central-newton" and winners[0.005, 125] == "central-lbfgs"
    assert len(winners) == 4 and len(csv_rows(folder / "first" / "winners.csv")) == 8
    assert (folder / "first" / "winners.pdf").exists()


def test_a_prediction_is_the_whole_job_with_its_hops_and_bytes(ran, folder):
    for row in rows(folder / "first"):
        total = summary(folder / "first" / row["label"])["total"]
        links = total["hops"] * row["latency"] + total["path_bytes"] / row["bandwidth"]
        assert row["seconds"] == pytest.approx(total["seconds"] + links)


def test_a_check_delays_every_hop_of_a_cell_that_is_quick(ran, folder):
    (checked,) = (row for row in rows(folder / "first") if row["measured_seconds"])
    hops = summary(folder / "first" / checked["label"])["total"]["hops"]
    assert checked["winner"] and (checked["latency"], checked["bandwidth"]) == (0.005, 1.25e8)
    assert checked["measured_seconds"] > 0.8 * hops * 0.005 and "emulated" in ran["first"].out


def test_a_method_that_did_not_converge_never_wins(ran, folder):
    assert list(json.loads((folder / "first" / "winners.json").read_text())["left_out"]) == ["wild"]
    assert ran["none"].code == 3 and "no winner" in ran["none"].out
    assert not (folder / "none" / "winners.json").exists()


def test_a_stored_comparison_gives_the_same_times(ran, folder):
    again = [row["seconds"] for row in rows(folder / "stored")]
    assert again == [row["seconds"] for row in rows(folder / "first")[2:4]]


def test_runs_without_a_whole_bill_are_refused():
    with pytest.raises(InputError, match="run them again"):
        predict(Path(__file__).parent / "fixtures" / "v1" / "comparison", Grid())


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("taken", "already holds a winners.json"),
        ("stray", "--dim cannot go with --comparison"),
        ("absent", "holds no comparison.json"),
        ("endless", "--tol must be above 0"),
        ("unit", "--latency must be a time"),
    ],
)
def test_bad_input_is_refused(ran, name, words):
    assert_refused(ran[name], words)


def test_checks_keep_to_their_time_and_cover_different_winners():
    times = [("a", 1), ("a", 4), ("a", 5), ("b", 2), ("b", 50)]
    cells = [Cell(Link(k, k), {label: seconds}) for k, (label, seconds) in enumerate(times)]
    assert [cell.predicted for cell in cells_to_check(cells, 2, 10)] == [5, 2]
    assert [cell.predicted for cell in cells_to_check(cells, 3, 1.5)] == [1]
    assert not cells_to_check(cells, 3, 0.5) and not cells_to_check(cells, 0, 10)
