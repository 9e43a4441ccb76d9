"""A failing rank ends the job. The time-outs here are the check: a hang fails the test."""

import pytest
from support import dpdm, history, python, started, wait_for

FAULTY = """
import os, signal, time
import numpy as np

def make(rank, size):
    calls = 0
    def grad(x):
        nonlocal calls
        calls += 1
        if rank == 1 and calls == 300:
            open("struck", "w").close()
            {fault}
        return x - rank
    return grad, np.zeros(3)
"""
ENDLESS = ("--method", "gt", "--alpha", 0.01, "--reference", "none", "--tol", 0, "--max-iter", 10**9)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raise KeyError('oops')", "rank 1 failed: KeyError: 'oops'"),
        ("raise SystemExit(0)", "rank 1 failed: SystemExit"),
        ("np.ones(10**15)", "rank 1 failed: out of memory"),
        ("return x[:2]", "rank 1 failed: ValueError: the gradient has shape (2,)"),
        ("os.kill(os.getpid(), signal.SIGKILL)", ""),
        ("time.sleep(1000)", "rank 1 has stalled"),
        ("os.kill(os.getpid(), signal.SIGSTOP)", "rank 1 has stalled"),
    ],
)
def test_the_job_ends_within_ten_seconds_and_keeps_its_history(tmp_path, fault, words):
    (tmp_path / "faulty.py").write_text(FAULTY.format(fault=fault))
    flags = ("--problem", "faulty:make", *ENDLESS, "--stall-timeout", 2, "--out", "run")
    with started(3, "-m", "dpdm_mpi", *flags, cwd=tmp_path) as job:
        wait_for((tmp_path / "struck").exists, job)
        _, errors = job.communicate(timeout=10)
    assert job.returncode == 1 if "failed" in words else job.returncode != 0
    assert words in errors and errors.count("dpdm: ") == bool(words)
    assert len(history(tmp_path / "run")) > 200


def test_an_exception_inside_solve_ends_a_users_script(tmp_path):
    (tmp_path / "script.py").write_text(
        FAULTY.format(fault="1 / 0")
        + "import dpdm_mpi\nfrom mpi4py.MPI import COMM_WORLD as comm\n"
        + "dpdm_mpi.solve(*make(comm.rank, comm.size), method='gt', tol=0)\n"
    )
    done = python(3, "script.py", cwd=tmp_path, timeout=30)
    assert done.returncode == 1 and "rank 1 failed: ZeroDivisionError" in done.stderr


@pytest.mark.parametrize("flags", [(), ("--checkpoint-every", 5)])
def test_a_write_that_fails_ends_the_job(tmp_path, flags):
    """A file-size limit, set once MPI has its shared memory, fails writes as a full disk does."""
    (tmp_path / "limited.py").write_text(
        "import resource\n"
        "def make(rank, size):\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
        "    return (lambda x: x - rank), [0.0] * 2000\n"
    )
    done = dpdm(2, "--problem", "limited:make", *ENDLESS, *flags, "--out", "run", cwd=tmp_path, timeout=30)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "failed" in done.stderr and ("checkpoints" if flags else "history.csv") in done.stderr
    assert history(tmp_path / "run") and not list(tmp_path.glob("run/checkpoints/*/manifest.json"))


def test_two_jobs_cannot_share_a_folder(tmp_path):
    flags = ("--dim", 5, *ENDLESS, "--emulate-latency", "10ms", "--out", tmp_path, "--resume")
    with started(2, "-m", "dpdm_mpi", *flags) as first:
        wait_for((tmp_path / "history.csv").exists, first)
        second = dpdm(2, *flags)
        assert first.poll() is None
    assert second.returncode == 2 and "in use by another job" in second.stderr
