"""The ways to move one round's messages. All fill the same buffers, so iterates do not depend on them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm import Comm

TRANSPORTS = ("blocking", "persistent", "p2p")

Round = Callable[[], object]


def graph_communicator(comm: Comm, neighbors: Sequence[int]) -> Comm:
    # Reordering, and the non-adjacent constructor, have both hung Open MPI.
    graph = comm.Create_dist_graph_adjacent(neighbors, neighbors, reorder=False)
    graph.Set_name("dpdm-method")
    if list(graph.Get_dist_neighbors()[0]) != list(neighbors):
        raise RuntimeError("the MPI library changed the order of this rank's neighbours")
    return graph


class Transport:
    """A distributed-graph communicator, and the requests bound to it."""

    def __init__(self, comm: Comm, neighbors: Sequence[int], name: str, borrowed: bool = False) -> None:
        """`borrowed` says that `comm` is such a communicator already."""
        from mpi4py import MPI

        self._mpi = MPI
        self.name = name
        self.neighbors = list(neighbors)
        self.comm = comm if borrowed else graph_communicator(comm, self.neighbors)
        self._borrowed = borrowed
        self._requests: list[Any] = []

    def free(self) -> None:
        for request in self._requests:
            request.Free()
        if not self._borrowed:
            self.comm.Free()

    def bind(self, send: Vector | Matrix, received: Matrix) -> Round:
        """A call that runs one round on these buffers. A 2-D `send` holds one row for each neighbour."""
        if self.name == "p2p":
            return self._bind_pairs(send, received)
        call = "Neighbor_allgather" if send.ndim == 1 else "Neighbor_alltoall"
        # Naming the datatype saves mpi4py a look-up on every call.
        buffers = [send, self._mpi.DOUBLE], [received, self._mpi.DOUBLE]
        if self.name == "persistent":
            try:
                request = getattr(self.comm, f"{call}_init")(*buffers)
            except NotImplementedError:  # Libraries before MPI 4, such as Open MPI 4.1.
                self.name = "blocking"
            else:
                self._requests.append(request)
                start, wait = request.Start, request.Wait
                return lambda: (start(), wait())
        return partial(getattr(self.comm, call), *buffers)

    def _bind_pairs(self, send: Vector | Matrix, received: Matrix) -> Round:
        links = list(enumerate(self.neighbors))
        requests = [self.comm.Recv_init(received[k], j, 0) for k, j in links]
        requests += [self.comm.Send_init(send if send.ndim == 1 else send[k], j) for k, j in links]
        self._requests += requests
        start, wait = self._mpi.Prequest.Startall, self._mpi.Request.Waitall
        return lambda: (start(requests), wait(requests))

    def swap(self, outgoing: dict[int, bytes], sources: Sequence[int], tag: int) -> list[Any]:
        """One round on some links: send each rank its message, of any length, and return those of `sources`.

        It is point to point, since a collective needs the lengths beforehand, and zero counts trip Open MPI.
        """
        requests, status, received = self.send_all(outgoing, tag), self._mpi.Status(), []
        for rank in sources:
            self.comm.Probe(rank, tag, status)
            received.append(np.empty(status.Get_count(), np.uint8).data)
            requests.append(self.comm.Irecv(received[-1], rank, tag))
        self._mpi.Request.Waitall(requests)
        return received

    def send_all(self, outgoing: dict[int, bytes], tag: int) -> list[Any]:
        return [self.comm.Isend(message, rank, tag) for rank, message in outgoing.items()]
