"""These tests run under mpiexec, and every rank asserts."""

import atexit
import shutil
import tempfile
from pathlib import Path

import pytest
from mpi4py import MPI

from dpdm_mpi.comm.collectives import Collectives

# A round takes milliseconds once ranks outnumber cores, so a test counts as slow on more ranks than these.
MOST_QUICK_RANKS = 3
MOST_QUICK_RANKS_BY_FILE = {
    "test_api.py": 2,
    "test_checkpoints.py": 2,
    "test_data.py": 2,
    "test_raw_units.py": 2,
    "test_released_python.py": 2,
}


@pytest.hookimpl(tryfirst=True)  # Before -m selects by marker.
def pytest_collection_modifyitems(items):
    for item in items:
        if MPI.COMM_WORLD.size > MOST_QUICK_RANKS_BY_FILE.get(item.path.name, MOST_QUICK_RANKS):
            item.add_marker(pytest.mark.slow)


def pytest_sessionfinish(session, exitstatus):
    """On some numbers of ranks no test is slow, and `-m slow` then rightly selects none."""
    if exitstatus == pytest.ExitCode.NO_TESTS_COLLECTED and session.config.option.markexpr == "slow":
        session.exitstatus = pytest.ExitCode.OK


@pytest.fixture(autouse=True, scope="session")
def under_mpi(pytestconfig):
    if not pytestconfig.getoption("--with-mpi"):
        pytest.exit("run these with --with-mpi, or they are all skipped", returncode=2)


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def world(comm):
    with Collectives(comm) as world:
        yield world


@pytest.fixture
def shared_path(comm):
    """A temporary folder that is the same on every rank."""
    path = comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)
    yield Path(path)
    # No barrier: after a failure on one rank it would hang the job that -x is about to end.
    if comm.rank == 0:
        atexit.register(shutil.rmtree, path, ignore_errors=True)
