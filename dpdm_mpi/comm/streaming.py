"""Every rank's large object, brought to rank 0 one at a time along the tree of the reductions."""

import pickle
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from dpdm_mpi.comm.activity import ACTIVITY, sleep_until
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.reduction import TREE_TAG, receive


def stream_to_root(world: Collectives, value: Any, consume: Callable[[Iterator[Any]], None]) -> None:
    """Collective. Rank 0's `consume` must take all the values; every rank returns once it has returned.

    A rank sends only when its parent asks, and one message at a time, so no rank holds more than a few.
    An empty message asks a child for its values, or marks the end of them.
    """
    world.complete()
    comm, tree = world.comm, world.tree
    if comm is None or world.size == 1:
        return consume(iter([value]))

    def next_message(rank: int, unlimited: bool = False) -> bytearray:
        with ACTIVITY.waiting("a collective call"):
            message = receive(comm, rank, TREE_TAG, sleeping=True, unlimited=unlimited)
        ACTIVITY.completed += 1
        return message

    def subtree() -> Iterator[bytes | bytearray]:
        yield pickle.dumps(value, 5)
        for child in tree.children:
            comm.Send(b"", child, TREE_TAG)
            yield from iter(partial(next_message, child), b"")

    if tree.parent is None:
        consume(map(pickle.loads, subtree()))
    else:
        next_message(tree.parent, unlimited=True)  # A stall is noticed by the ranks whose turn it is.
        for message in subtree():
            with ACTIVITY.waiting("a collective call"):
                sleep_until(comm.Issend(message, tree.parent, TREE_TAG).Test)
        comm.Send(b"", tree.parent, TREE_TAG)
    world.release()
