"""A user's script in which one rank never reaches the solver. A hang fails the test."""

import pytest
from support import python

SCRIPT = """
import sys
import dpdm_mpi
from dpdm_mpi.system.launcher import launcher_rank

{first}
if launcher_rank() == 1:
    {leave}
print(dpdm_mpi.solve(lambda x: x - 2, [0.0], {options}).x.round(6))
"""


@pytest.mark.parametrize(
    ("first", "leave", "options", "words"),
    [
        ("import mpi4py.MPI", "1 / 0", "", "rank 1 failed before it reached the solver"),
        ("", "1 / 0", "", "rank 1 failed before it reached the solver"),
        ("import mpi4py.MPI", "sys.exit()", "stall_timeout=1", "waited 1 s in 'the first collective call'"),
        ("dpdm_mpi.solve(lambda x: x, [1.0])", "sys.exit()", "", "rank 1 has finished its script"),
    ],
)
def test_the_others_do_not_wait_for_ever(first, leave, options, words):
    done = python(2, "-c", SCRIPT.format(first=first, leave=leave, options=options), timeout=60)
    assert done.returncode != 0 and done.stderr.count(words) == 1


def test_a_failure_sends_nothing_that_the_script_could_receive():
    script = """
import time
import dpdm_mpi
from mpi4py.MPI import COMM_WORLD as world

world.Barrier()
assert world.rank == 1
time.sleep(1.5)
print("a message" if world.Iprobe(source=0) else "no message")
"""
    done = python(2, "-c", script, timeout=60)
    assert done.stdout == "no message\n" and "AssertionError" in done.stderr


def test_ranks_on_another_communicator_finish():
    """Rank 2 is late, after an exception that it caught, so rank 0 waits long enough to hear of rank 1."""
    script = """
import time
import dpdm_mpi
from mpi4py.MPI import COMM_WORLD as world

comm, solve = world.Split(world.rank % 2), dpdm_mpi.solve
world.Barrier()
try:
    assert world.rank == 0
except AssertionError:
    if world.rank == 1:
        raise
    time.sleep(1.5)
print(solve(lambda x: x - 2, [0.0], comm=comm).x.round(6))
"""
    done = python(3, "-c", script, timeout=60)
    assert done.stdout.count("[2.]") == 2 and "AssertionError" in done.stderr and "dpdm:" not in done.stderr


def test_the_wait_in_mpi_init_is_covered_too():
    script = """
import time
import dpdm_mpi
from dpdm_mpi.system import launcher

launcher._INIT_SECONDS = 0
if launcher.launcher_rank() == 1:
    time.sleep(1000)
dpdm_mpi.solve(lambda x: x, [1.0], stall_timeout=0.5)
"""
    done = python(2, "-c", script, timeout=60)
    assert done.returncode != 0 and "wait_for_all_ranks_to_start_mpi" in done.stderr
