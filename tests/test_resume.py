"""Stopping and resuming through the command line."""

import json
import shutil
import signal
from pathlib import Path

import pytest
from batches import assert_refused, batch
from kills import bits, survive_kills
from support import dpdm, started, summary, wait_for

from dpdm_mpi import InputError
from dpdm_mpi.results.identity import require_same

FLAGS = ("--dim", 8, "--cond", 10, "--method", "dpdm")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert dpdm(2, *FLAGS, "--out", folder).returncode == 0
    return folder


@pytest.fixture(scope="module")
def stopped_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    assert dpdm(2, *FLAGS, "--max-iter", 20, "--checkpoint-every", 5, "--out", folder).returncode == 3
    return folder


@pytest.fixture
def stopped(stopped_once, tmp_path):
    return shutil.copytree(stopped_once, tmp_path / "run")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("ranks", "number"), [(2, signal.SIGUSR1), (None, signal.SIGTERM), (None, signal.SIGINT)]
)
def test_a_signal_leaves_a_checkpoint_and_exit_75(tmp_path, ranks, number):
    flags = (*FLAGS, "--tol", 0, "--out", tmp_path)
    with started(ranks, "-m", "dpdm_mpi", *flags, "--max-iter", 10**9) as job:
        wait_for((tmp_path / "history.csv").exists, job)
        job.send_signal(number)
        job.communicate(timeout=30)
    assert job.returncode == 75 and summary(tmp_path)["status"] == "interrupted"
    k = summary(tmp_path)["iterations"]
    assert dpdm(ranks, *flags, "--max-iter", k + 3, "--resume").returncode == 0
    assert (summary(tmp_path)["resumed_from"], summary(tmp_path)["iterations"]) == (k, k + 3)


def test_a_time_limit_stops_after_some_progress_and_resumes(unbroken, tmp_path):
    first = dpdm(2, *FLAGS, "--max-seconds", "1ms", "--out", tmp_path, "--resume")
    assert first.returncode == 75 and "starting afresh" in first.stdout
    assert summary(tmp_path)["iterations"] == 1
    assert dpdm(2, *FLAGS, "--out", tmp_path, "--resume", "--exchange", "p2p").returncode == 0
    assert bits(tmp_path) == bits(unbroken)


def test_a_finished_run_is_left_alone(unbroken):
    before = contents(unbroken)
    done = dpdm(2, *FLAGS, "--out", unbroken, "--resume")
    assert done.returncode == 0 and "has finished" in done.stdout
    assert contents(unbroken) == before


@pytest.mark.parametrize("damaged", ["rank-00001.npz", "manifest.json"])
def test_a_truncated_checkpoint_falls_back_to_the_one_before(unbroken, stopped, damaged):
    assert sorted(int(path.name) for path in (stopped / "checkpoints").iterdir()) == [15, 20]
    file = stopped / "checkpoints/0000000020" / damaged
    file.write_bytes(file.read_bytes()[:100])
    done = dpdm(2, *FLAGS, "--out", stopped, "--resume")
    assert done.returncode == 0 and done.stderr.count("is damaged") == 1 and damaged in done.stderr
    assert summary(stopped)["resumed_from"] == 15 and bits(stopped) == bits(unbroken)


@pytest.mark.parametrize(
    ("ranks", "changes"),
    [(3, {"2 ranks": ""}), (2, {"--seed 0": "--seed 1", "--beta": "--beta 0.1", "--method": "--method gt"})],
)
def test_another_run_is_refused_by_name(stopped, ranks, changes):
    (stopped / "summary.json").unlink()
    before, same = contents(stopped), f"{' '.join(map(str, FLAGS))} --out run --resume"
    done = batch(ranks, stopped.parent, **{named: f"{same} {flags}" for named, flags in changes.items()})
    for named, result in done.items():
        assert_refused(result, named)
    assert contents(stopped) == before


def test_other_data_and_another_graph_are_refused_but_a_moved_file_is_not(small_data, tmp_path):
    text, flags = small_data[0].read_text(), "--out run --resume --max-seconds 1ms --data"
    (tmp_path / "moved.svm").write_text(text)
    (tmp_path / "longer.svm").write_text(text + "1 1:1\n")
    files = {"first": "small.svm", "moved": "moved.svm", "data": "longer.svm"}
    files["graph"] = "moved.svm --topology path"
    done = batch(3, tmp_path, **{name: f"{flags} {file}" for name, file in files.items()})
    assert (done["first"].code, done["moved"].code) == (75, 75)
    assert_refused(done["graph"], "another graph")
    assert_refused(done["data"], "other data")


def test_a_newer_format_is_refused_untouched(stopped):
    manifest = stopped / "checkpoints/0000000020/manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    before = contents(stopped)
    done = dpdm(2, *FLAGS, "--out", stopped, "--resume")
    assert done.returncode == 2 and "upgrade" in done.stderr and contents(stopped) == before


@pytest.mark.slow
def test_seeded_kills_resume_to_the_same_bits(tmp_path):
    kills, in_checkpoints = survive_kills(tmp_path, kills=4, seed=1)
    assert kills == 4 and in_checkpoints >= 1


def test_a_setting_that_a_release_lacked_counts_as_a_change():
    with pytest.raises(InputError, match=r"l1 0\.0, which is now 1"):
        require_same({"ranks": 2}, {"ranks": 2, "l1": 1}, Path("run"), ())
