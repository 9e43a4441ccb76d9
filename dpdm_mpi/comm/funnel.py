"""Every rank's large object, brought to rank 0 one at a time along the tree of a sweep."""

import pickle
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from dpdm_mpi.comm.activity import ACTIVITY, sleep_until
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.sweep import TAG, receive


def funnel(world: Collectives, value: Any, consume: Callable[[Iterator[Any]], None]) -> None:
    """Collective. Rank 0's `consume` must take all the values; every rank returns once it has returned.

    A rank sends only when its parent asks, and a message at a time, so none holds more than a few.
    """
    world.complete()
    comm, tree = world.comm, world.tree
    if comm is None or world.size == 1:
        return consume(iter([value]))

    def hear(rank: int, unlimited: bool = False) -> bytearray:
        ACTIVITY.waiting_in = "a collective call"
        message = receive(comm, rank, sleeping=True, unlimited=unlimited)
        ACTIVITY.waiting_in = None
        ACTIVITY.completed += 1
        return message

    def subtree() -> Iterator[bytes | bytearray]:
        yield pickle.dumps(value, 5)
        for child in tree.children:
            comm.Send(b"", child, TAG)
            yield from iter(partial(hear, child), b"")

    if tree.parent is None:
        consume(map(pickle.loads, subtree()))
    else:
        hear(tree.parent, unlimited=True)  # The ranks whose turn it is notice a stall.
        for message in subtree():
            ACTIVITY.waiting_in = "a collective call"
            sleep_until(comm.Issend(message, tree.parent, TAG).Test)
        comm.Send(b"", tree.parent, TAG)
        hear(tree.parent, unlimited=True)
    for child in tree.children:
        comm.Send(b"", child, TAG)
