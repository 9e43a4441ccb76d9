"""The two halves of a reduction, as calls of their own."""

import operator

import pytest

from dpdm_mpi.errors import InputError

pytestmark = pytest.mark.mpi


def refuse(_):
    raise InputError("refused")


def test_the_halves_carry_the_queue_and_cost_one_reduction(world):
    before, finished = world.calls, []
    queued = world.later(1, operator.add, lambda count: finished.append(count) or -count)
    total = world.reduce(2, operator.add)
    assert (total, finished) == ((None, []) if world.rank else (2 * world.size, [world.size]))
    assert world.reply(f"from {world.rank}") == "from 0"
    assert queued.value == -world.size
    assert world.calls - before == (world.size > 1)


@pytest.mark.parametrize("source", ["last rank", "finish", "between the halves"])
def test_an_error_takes_the_place_of_the_reply(world, source):
    with pytest.raises(InputError, match="refused"):
        if source == "last rank" and world.rank == world.size - 1:
            world.fail(InputError("refused"))
        if source == "finish":
            world.later(0, operator.add, refuse)
        world.reduce(1, operator.add)
        if world.rank == 0:
            assert source == "between the halves"
            world.fail(InputError("refused"))
        world.reply(None)
    assert world.sum(1) == world.size
