"""dpdm compare with --tune and --seeds, against the tuner and single comparisons."""

import json
import signal
import statistics
import subprocess

import pytest
from batches import assert_refused, batch, csv_rows
from released import V2
from support import python, started, summary, wait_for

from dpdm_mpi.studies.costs import Costs, notes, over_seeds, text_table
from dpdm_mpi.studies.tables import read_comparison

SMALL = "--dim 4 --cond 3 --tol 1e-4"
REFUSALS = {
    "--tune 0": "--tune must be at least 1",
    "--tune 3 --tol 0": "must be above 0",
    "--goal seconds": "--goal needs --tune",
    "--seeds 0": "--seeds must be at least 1",
    "--seeds 1.5": "a whole number",
    "--seeds 1000000000": "at most 1000",
    "--seeds 2 --data rows.svm": "needs a random problem",
    "--seeds 2 --reference z.npy": "its own solution",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("protocol")


@pytest.fixture(scope="module")
def ran(folder):
    return batch(
        2,
        folder,
        tuned=f"compare {SMALL} --tune 5 --out tuned --methods gt,dpdm:gamma=1,nids:alpha=0.1,central-lbfgs",
        tuner=f"tune {SMALL} --budget 5 --method gt --out tuner",
        plain=f"compare {SMALL} --methods gt --out plain",
        seeds=f"compare {SMALL} --seed 4 --seeds 3 --methods gt,nids --out seeds",
        last=f"compare {SMALL} --seed 6 --methods gt,nids --out last",
        both=f"compare {SMALL} --seeds 2 --tune 2 --methods gt --out again",
        replaced=f"compare {SMALL} --methods nids --out again --overwrite",
        **{flags: f"compare {flags} --out never" for flags in REFUSALS},
    )


def test_every_entry_has_the_same_budget_and_keeps_what_it_fixed(ran, folder):
    gt, dpdm, fixed, central = rows = read_comparison(folder / "tuned")
    assert [(row.tuning_budget, row.trials) for row in rows] == [(5, 5), (5, 5), (5, 0), (5, 0)]
    assert "alpha" in dpdm.tuned and "gamma" not in dpdm.tuned
    assert fixed.tuned is None and central.converged
    assert summary(folder / "tuned" / fixed.folder)["settings"]["method"]["alpha"] == 0.1
    assert f"alpha={gt.tuned['alpha']:.3g}" in ran["tuned"].out and "nothing to tune" in ran["tuned"].out
    assert csv_rows(folder / "tuned/comparison.csv")[0]["tuned"] == f"alpha={gt.tuned['alpha']}"


def test_tuning_finds_what_the_tuner_does_and_is_not_charged_to_the_run(ran, folder):
    gt, (plain,) = read_comparison(folder / "tuned")[0], read_comparison(folder / "plain")
    entered, alone = summary(folder / "tuned/gt"), summary(folder / "tuner")
    assert entered["study"]["trials"] == alone["study"]["trials"]
    assert gt.tuned == {"alpha": alone["settings"]["method"]["alpha"]}
    assert gt.rounds < gt.untuned_cost == plain.rounds
    assert gt.total_gradients < plain.total_gradients


def test_seeds_give_the_medians_of_ordinary_runs(ran, folder):
    runs = [run for run in csv_rows(folder / "seeds/seeds.csv") if run["label"] == "gt"]
    assert [run["folder"] for run in runs] == ["gt-seed-4", "gt-seed-5", "gt-seed-6"]
    assert len({run["relative_error"] for run in runs}) == 3
    row = read_comparison(folder / "seeds")[0]
    assert row.seconds == statistics.median(float(run["seconds"]) for run in runs)
    counts = sorted(int(run["iterations"]) for run in runs)
    assert [row.iterations_min, row.iterations, row.iterations_max] == counts
    among, alone = folder / "seeds/gt-seed-6", folder / "last/gt"
    assert (among / "solution.npy").read_bytes() == (alone / "solution.npy").read_bytes()
    for cost in ("gradients", "hops"):
        assert summary(among)["total"][cost] == summary(alone)["total"][cost]
    table = json.loads((folder / "seeds/comparison.json").read_text())
    assert table["complete"] and table["problem"].endswith("seeds 4 to 6")


def test_released_columns_keep_their_places(ran, folder):
    released = list(csv_rows(V2 / "comparison/comparison.csv")[0])
    assert list(csv_rows(folder / "seeds/comparison.csv")[0])[: len(released)] == released


def test_overwriting_drops_the_runs_of_every_seed(ran, folder):
    assert (ran["both"].code, ran["replaced"].code) == (0, 0)
    assert [path.parent.name for path in (folder / "again").glob("*/summary.json")] == ["nids"]
    assert not (folder / "again/seeds.csv").exists()


@pytest.mark.parametrize("flags", REFUSALS)
def test_bad_input(ran, folder, flags):
    assert_refused(ran[flags], REFUSALS[flags])
    assert not (folder / "never").exists()


def test_one_seed_that_fails_is_not_hidden_by_the_median():
    runs = [Costs("gt", status, "", iterations=9) for status in ("converged", "diverged", "converged")]
    row = over_seeds(runs)
    assert row.status == "diverged" and "gt: converged on 2 of 3 seeds" in notes([row])
    assert "gt: no memory" in text_table([over_seeds([Costs("gt", "refused", "no memory")] * 2)])


def test_the_keywords_work_on_a_loaded_problem():
    program = """
import dpdm_mpi
problem = dpdm_mpi.load(dim=3, cond=2)
(row,) = dpdm_mpi.compare(problem, "nids", tol=1e-3, seeds=2, tune=2, goal="seconds")
print(row.seeds_converged, row.trials, *row.tuned)
"""
    done = python(None, "-c", program)
    assert done.stdout.split() == ["2", "2", "alpha"], done.stderr


def test_a_signal_during_a_search_leaves_the_table_so_far(tmp_path):
    flags = "--dim 4 --cond 1e9 --tol 1e-12 --max-iter 1000000000 --tune 9 --goal seconds --seeds 2"
    command = ["compare", *flags.split(), "--methods", "gt:alpha=9,gt", "--out", tmp_path]
    with started(None, "-m", "dpdm_mpi", *command) as process:
        wait_for((tmp_path / "comparison.json").exists, process)
        with pytest.raises(subprocess.TimeoutExpired):  # Meanwhile the endless first trial begins.
            process.wait(1)
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 75
    assert [row.status for row in read_comparison(tmp_path)] == ["diverged", "interrupted"]
