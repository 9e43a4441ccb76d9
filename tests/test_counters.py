"""The reported calls and bytes against those that a PMPI interposer sees."""

import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import pytest
from support import MPIEXEC, ROOT, python, summary

Call = namedtuple("Call", "rank kind peer tag nbytes")
# Preloaded into the ranks only: the launcher must not load MPI.
PRELOADING = """import os, sys
os.environ['LD_PRELOAD'] = sys.argv[1]
os.execv(sys.executable, [sys.executable, *sys.argv[2:]])"""
SHORT = ("-m", "dpdm_mpi", "--dim", 7, "--topology", "path", "--tol", 0, "--max-iter", 30, "--out", "run")


@pytest.fixture(scope="module")
def interposer(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("needs LD_PRELOAD and a C compiler")
    library = tmp_path_factory.mktemp("pmpi") / "counter.so"
    compiler = Path(MPIEXEC).with_name("mpicc")
    subprocess.run([compiler, "-shared", "-fPIC", ROOT / "tests/pmpi_counter.c", "-o", library], check=True)
    return library


@pytest.fixture
def watched(interposer, tmp_path):
    """Runs `python ARGS`, and returns its messages, rank 0's job-wide calls, and the bytes of all calls."""

    def run(ranks, *args, code=0):
        done = python(ranks, "-c", PRELOADING, interposer, *args, cwd=tmp_path)
        assert done.returncode == code, done.stderr
        lines = [(k, line.split()) for k in range(ranks) for line in (tmp_path / f"calls-{k}").open()]
        calls = [Call(rank, kind, *map(int, numbers)) for rank, (kind, *numbers) in lines]
        job_wide = [call.kind for call in calls if call.peer < 0 and call.rank == 0]
        return [call for call in calls if call.peer >= 0], job_wide, sum(call.nbytes for call in calls)

    return run


@pytest.mark.parametrize(
    "flags",
    [
        "dpdm --exchange p2p",
        "gdpdm+ --exchange persistent",
        "dbfgs",
        "dpdm-edge --wire-bits 4 --link-loss 0.3",
    ],
)
def test_counters_equal_the_interposers(watched, tmp_path, flags):
    messages, job_wide, nbytes = watched(3, *SHORT, "--method", *flags.split())
    found = summary(tmp_path / "run")
    traffic, own = found["communication"], [message for message in messages if message.tag == 0]
    assert not any("reduce" in name for name in job_wide)
    by_rank = [sum(message.nbytes for message in own if message.rank == rank) for rank in range(3)]
    assert by_rank == [rank["bytes_sent"] + rank["startup_bytes"] for rank in found["ranks"]]
    assert sum(by_rank) == traffic["bytes_sent"] + traffic["setup"]["bytes_sent"] > 0
    assert len(own) == traffic["messages"] + 4 * traffic["setup"]["rounds"]
    assert nbytes == found["total"]["bytes_sent"]
    assert found["total"]["hops_estimated"] == ("--link-loss" not in flags)


def test_a_centralized_methods_sums_are_counted(watched, tmp_path):
    messages, job_wide, _ = watched(3, *SHORT, "--method", "central-lbfgs")
    traffic = summary(tmp_path / "run")["communication"]
    assert (
        sum("Allreduce" in name for name in job_wide) == traffic["global_rounds"] + traffic["setup"]["rounds"]
    )
    assert all(message.tag for message in messages)


@pytest.mark.parametrize(
    "flags",
    [
        "dpdm-edge --emulate-latency 100us --checkpoint-every 20",
        "central-lbfgs --emulate-latency 100us",
        "nids --link-loss 0.5 --neighbors-only",
    ],
)
def test_emulated_jobs_keep_to_the_edges_and_count_every_byte(watched, tmp_path, flags):
    messages, job_wide, nbytes = watched(3, *SHORT, "--method", *flags.split())
    total = summary(tmp_path / "run")["total"]
    assert {abs(message.rank - message.peer) for message in messages} == {1}
    assert not any("reduce" in name for name in job_wide)
    assert (total["bytes_sent"], total["hops_estimated"], total["opening_hops"]) == (nbytes, False, 3 * 2)


def test_each_resent_message_of_a_reduction_is_a_hop(watched, tmp_path):
    """On a path all messages of a reduction go one after another, and under loss none overlaps a round."""
    messages, _, _ = watched(3, *SHORT, "--method", "nids", "--link-loss", 0.5)
    found = summary(tmp_path / "run")
    total, of_reductions = found["total"], sum(message.tag == 1 for message in messages)
    of_timings = sum(message.tag == 2 and message.rank == 0 for message in messages)
    rounds = total["method"]["hops"] + found["communication"]["setup"]["rounds"]
    assert total["hops"] == of_reductions + of_timings + rounds
    assert of_reductions > 1.2 * 4 * total["collectives"]


TABLE = ("--data", ROOT / "examples/pumps.csv", "--intercept", "--drop-columns", "temperature")
ALONG_A_PATH = ("-m", "dpdm_mpi", "--neighbors-only", "--topology", "path", "--out", "run")
SCRIPT = f"""import dpdm_mpi
problem = dpdm_mpi.load({str(ROOT / "examples/train.svm")!r}, neighbors_only=True, topology="path")
assert dpdm_mpi.solve(problem, method="nids", tol=1e-2, out="run").success"""


@pytest.mark.parametrize(
    ("args", "code"),
    [
        ((*ALONG_A_PATH, *TABLE, "--label", "failed", "--checkpoint-every", 20, "--trace"), 0),
        ((*ALONG_A_PATH, *TABLE, "--label", "none such"), 2),
        (("-c", SCRIPT), 0),
    ],
    ids=["command", "bad input", "python"],
)
def test_no_message_leaves_the_edges(watched, args, code):
    messages, job_wide, _ = watched(4, *args, code=code)
    assert 0 < len(job_wide) <= 4, job_wide
    assert {abs(message.rank - message.peer) for message in messages} == {1}


def test_the_total_of_a_solve_from_python_covers_the_history_that_every_rank_gets(watched, tmp_path):
    script = (
        "import dpdm_mpi; dpdm_mpi.solve(lambda x: x - 1, [0.0], method='gt', tol=0, max_iter=300, out='run')"
    )
    _, _, nbytes = watched(3, "-c", script)
    assert nbytes == summary(tmp_path / "run")["total"]["bytes_sent"]
