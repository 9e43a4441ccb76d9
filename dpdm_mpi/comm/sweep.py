"""One pass of Python objects up a tree and down again, in stages that can run between a method's rounds."""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.activity import sleep_until
from dpdm_mpi.comm.tree import Tree

TAG = 1  # The method's own messages have tag 0.
_LONG = 1 << 16


class Sweep:
    """Each node joins its children's values to its own, in a fixed order; `finish` runs on rank 0.

    A message that is sent at one stage is received at the next. With a round of the method in between it has
    crossed the same link by then, so no one waits.
    """

    def __init__(
        self,
        comm: Comm,
        tree: Tree,
        value: Any,
        join: Callable[[Any, Any], Any],
        finish: Callable[["Sweep"], Any],
    ) -> None:
        self._comm, self._tree, self.value, self._join, self.finish = comm, tree, value, join, finish
        self.stage, self._requests = -1, list[Any]()
        self.bytes_sent, self._ascended = 0, False
        self.bytes_below = self.longest = 0  # Of the messages that came up: all of them, and the longest.
        self.on_send: Callable[[int], None] = lambda nbytes: None  # Told, on rank 0, of what goes down.

    def advance(self, stage: int, sleeping: bool = False) -> None:
        """Do what is due up to this stage. The last is twice the tree's height."""
        before, self.stage = self.stage, stage
        if stage >= self._tree.height - self._tree.level:
            self.ascend(sleeping)
        self._descend(before, stage, sleeping)

    def ascend(self, sleeping: bool) -> None:
        """This rank's part of the upward half, unless that is done."""
        tree = self._tree
        if not self._ascended:
            self._ascended = True
            for child in tree.children:
                message = receive(self._comm, child, sleeping)
                value, below = pickle.loads(message)
                self.value = self._join(self.value, value)
                self.bytes_below, self.longest = (
                    self.bytes_below + below + len(message),
                    max(self.longest, len(message)),
                )
            if tree.parent is not None:
                self._send(pickle.dumps((self.value, self.bytes_below), 5), (tree.parent,))

    def _descend(self, before: int, stage: int, sleeping: bool) -> None:
        tree = self._tree
        message: bytes | bytearray
        if before < tree.height + tree.level <= stage:
            if tree.parent is None:
                self.value = self.finish(self)
                message = pickle.dumps(self.value, 5) if tree.children else b""
                self.on_send(len(message))
            else:
                if self.bytes_sent > _LONG:  # It may move only while this rank is inside MPI.
                    self._requests[0].Wait()
                message = receive(self._comm, tree.parent, sleeping)
            self._send(message, tree.children)
            self.value = self.value if tree.parent is None else pickle.loads(message)
        if stage >= 2 * tree.height:
            for request in self._requests:
                request.Wait()

    def _send(self, message: bytes | bytearray, ranks: tuple[int, ...]) -> None:
        self._requests += [self._comm.Isend(message, rank, TAG) for rank in ranks]
        self.bytes_sent += len(message) * len(ranks)


def receive(comm: Comm, rank: int, sleeping: bool, unlimited: bool = False) -> bytearray:
    """The next message of the tree from this rank, whatever its length."""
    from mpi4py.MPI import Status

    status = Status()
    if sleeping:
        sleep_until(partial(comm.Iprobe, rank, TAG, status), unlimited)
    else:
        comm.Probe(rank, TAG, status)
    message = bytearray(status.Get_count())
    comm.Recv(message, rank, TAG)
    return message
