"""Telling a launcher from its environment, and refusing one that cannot start the library."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import dpdm, python

from dpdm_mpi.cli.main import main
from dpdm_mpi.system import launcher
from dpdm_mpi.system.launcher import Build, cannot_start, launched_by, srun_plugin

BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
SRUN = BATCH | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}
PMI, PMIX = {"PMI_SIZE": "4", "PMI_RANK": "3"}, {"PMIX_RANK": "3"}
HYDRA = PMI | {"MPI_LOCALNRANKS": "4"}
OPEN_MPIEXEC = PMIX | {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "3"}
# The step in which an mpiexec starts one helper on each of two hosts.
HELPERS = BATCH | {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1"}

MPICH = "MPICH Version:      5.0.2\nMPICH configure:    --with-pm=hydra"
OPEN_MPI_4, OPEN_MPI_5 = "Open MPI v4.1.4, package: Debian OpenMPI", "Open MPI v5.0.11, package: Open MPI"


@pytest.fixture
def environment(monkeypatch):
    return lambda variables: monkeypatch.setattr(os, "environ", dict(variables))


def open_mpi_4(folder, *plugins):
    (folder / "openmpi").mkdir()
    for plugin in plugins:
        (folder / "openmpi" / f"mca_pmix_{plugin}.so").touch()
    return Build(OPEN_MPI_4, (folder / "libmpi.so.40",))


@pytest.mark.parametrize(
    ("variables", "name"),
    [
        (SRUN, "srun"),
        (SRUN | PMI, "srun --mpi=pmi2"),
        (SRUN | PMIX, "srun --mpi=pmix"),
        (HELPERS | PMIX | HYDRA, "MPICH's mpiexec"),
        (HELPERS | {"PMI_SIZE": "2"} | OPEN_MPIEXEC, "Open MPI's mpiexec"),
    ],
)
def test_the_innermost_launcher_gives_size_and_rank(environment, variables, name):
    environment(variables)
    assert launched_by()[:3] == (name, 4, 3)


@pytest.mark.parametrize("variables", [{}, BATCH, SRUN | {"SLURM_PTY_PORT": "4000"}, {"PMI_SIZE": "²"}])
def test_a_serial_command_has_no_launcher(environment, variables):
    environment(variables)
    assert launched_by() is None


@pytest.mark.parametrize(
    ("variables", "refused"),
    [
        (HYDRA, {"4", "5"}),
        (HELPERS | PMIX | HYDRA, {"4", "5"}),
        (OPEN_MPIEXEC, {"mpich"}),
        (HELPERS | OPEN_MPIEXEC, {"mpich"}),
        (SRUN, {"4", "5"}),  # MPICH starts, and is refused once it reports a size of 1.
        (SRUN | PMI, {"4", "5"}),
        (SRUN | PMIX, {"mpich"}),
        (SRUN | {"SLURM_STEP_NUM_TASKS": "1"}, {"4"}),
        (SRUN | PMIX | {"SLURM_STEP_NUM_TASKS": "1"}, set()),
        (PMI | PMIX, set()),
        (PMI, set()),
    ],
)
def test_what_is_refused_before_mpi_starts(environment, tmp_path, variables, refused):
    builds = {"mpich": Build(MPICH), "4": open_mpi_4(tmp_path, "ext3x"), "5": Build(OPEN_MPI_5)}
    environment(variables)
    assert {name for name, mpi in builds.items() if cannot_start(launched_by(), mpi)} == refused


@pytest.mark.parametrize("variables", [SRUN, SRUN | PMI, SRUN | PMIX])
def test_a_build_that_may_work_gets_its_chance(environment, tmp_path, variables):
    environment(variables)
    for mpi in (
        Build(f"{MPICH} --with-pmix=/opt/pmix"),
        Build(MPICH, (Path("/lib/libpmix.so.2"),)),
        Build("MPI VERSION    : CRAY MPICH version 8.1.28"),
        Build("Intel(R) MPI Library 2021.11 for Linux* OS"),
        Build(OPEN_MPI_4),
        open_mpi_4(tmp_path, "ext3x", "s2"),
    ):
        assert not cannot_start(launched_by(), mpi)
        assert srun_plugin(mpi) is None


def test_srun_plugins():
    assert [srun_plugin(Build(text)) for text in (MPICH, OPEN_MPI_5)] == ["pmi2", "pmix"]


def test_processes_that_are_each_rank_0_are_refused(tmp_path):
    done = dpdm(None, cwd=tmp_path, env=SRUN | {"SLURM_PROCID": "0"}, timeout=60)
    assert done.returncode == 2
    assert done.stderr.count("the launcher does not match the MPI library") == 1
    assert "srun --mpi=" in done.stderr
    assert not list(tmp_path.iterdir())


def test_the_check_can_be_turned_off_and_mpi_is_still_finalized():
    program = "from dpdm_mpi.system.launcher import start_mpi; import mpi4py\n"
    program += "print(start_mpi().size, mpi4py.rc.finalize)"
    done = python(
        None, "-c", program, env={"SLURM_STEP_NUM_TASKS": "4", "DPDM_LAUNCHER_CHECK": "0"}, timeout=60
    )
    assert done.stdout == "1 True\n", done.stderr


@pytest.mark.parametrize(
    ("asked", "level"), [({}, "SERIALIZED"), ({"MPI4PY_RC_THREAD_LEVEL": "multiple"}, "MULTIPLE")]
)
def test_no_more_thread_support_is_asked_for_than_is_needed(asked, level):
    program = "from dpdm_mpi.system.launcher import start_mpi; start_mpi(); from mpi4py import MPI\n"
    done = python(None, "-c", f"{program}print(MPI.Query_thread() == MPI.THREAD_{level})", env=asked)
    assert done.stdout == "True\n", done.stderr


def test_sigusr1_never_reaches_a_handler_that_mpi_installs():
    program = """
import ctypes, os, signal
from dpdm_mpi.system.signals import StopRequest
request, libc = StopRequest(), ctypes.CDLL(None)
with request.listening_after():
    libc.signal(signal.SIGUSR1, libc.abort)
    os.kill(os.getpid(), signal.SIGUSR1)
print(request.signal == signal.SIGUSR1)
"""
    assert python(None, "-c", program).stdout == "True\n"


def test_an_independent_task_may_solve_alone():
    program = "from mpi4py import MPI; import dpdm_mpi\n"
    program += "print(dpdm_mpi.solve(lambda x: x - 2, [0.0], comm=MPI.COMM_SELF).x.round(6))"
    done = python(None, "-c", program, env={"SLURM_STEP_NUM_TASKS": "4"})
    assert done.stdout == "[2.]\n", done.stderr


def test_each_srun_task_runs_a_serial_command(environment, tmp_path, capsys):
    environment(SRUN | PMIX)
    save = ["--save", str(tmp_path / "g.edges")]
    assert [main(["topology", graph, *save]) for graph in ("path:3", "path:3", "star:3")] == [0, 0, 2]
    assert main(["report", str(tmp_path / "none")]) == 2
    assert capsys.readouterr().err.count("dpdm: error") == 2


def test_under_mpiexec_a_serial_command_runs_once_and_says_so(environment, capsys):
    environment(HYDRA | {"PMI_RANK": "1"})
    assert main(["topology", "path:3"]) == 0
    said = capsys.readouterr()
    assert not said.out and "only rank 0" in said.err


@pytest.mark.parametrize("words", [["topology", "paper-d036"], ["--dim", "3", "--out", "run"]])
def test_a_reader_that_leaves_early_is_no_error(tmp_path, words):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "dpdm_mpi", *words]
    done = subprocess.run(command, cwd=tmp_path, stdout=writing, stderr=subprocess.PIPE, timeout=60)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "run/summary.json").exists() == ("--out" in words)


def test_ranks_given_different_files_are_refused(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.svm").write_text("1 1:1\n-1 1:2\n" * 3)
    second = (":", "-n", 1, sys.executable, "-m", "dpdm_mpi", "--data", "b.svm")
    done = dpdm(1, "--data", "a.svm", *second, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("put {rank} in the name") == 1


def test_a_missing_library_gets_the_install_command(tmp_path):
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py" / "__init__.py").write_text("class rc:\n    initialize, finalize = True, None\n")
    (tmp_path / "mpi4py" / "MPI.py").write_text("raise RuntimeError('cannot load MPI library\\nlibmpi.so')")
    done = dpdm(None, "doctor", env={"PYTHONPATH": str(tmp_path)}, timeout=60)
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1
    assert "pip install mpich" in done.stderr


THROTTLE = "MPIR_CVAR_CH4_PROGRESS_THROTTLE"
POLLS = f"{THROTTLE}_NO_PROGRESS_COUNT"


@pytest.mark.parametrize(
    ("given", "added"),
    [
        ({"MPI_LOCALNRANKS": "5"}, {THROTTLE: "1", POLLS: "200"}),
        ({"MPI_LOCALNRANKS": "4", "PMI_SIZE": "64"}, {}),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "5"}, {}),
        ({"MPI_LOCALNRANKS": "5", POLLS: "7"}, {THROTTLE: "1"}),
        ({"MPI_LOCALNRANKS": "5", "MPICH_CH4_PROGRESS_THROTTLE": "0"}, {POLLS: "200"}),
    ],
)
def test_mpich_is_told_to_yield_only_where_ranks_outnumber_cores(monkeypatch, given, added):
    environment = dict(given)
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", environment)
        patch.setattr(launcher, "launcher_cores", lambda: 4)
        launcher.yield_if_oversubscribed()
    assert environment == given | added
