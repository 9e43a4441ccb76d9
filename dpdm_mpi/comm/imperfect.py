"""The exchange where links differ, fail, or carry few bits: each neighbour gets a message of its own."""

from typing import Any

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.comm import Comm
from dpdm_mpi.comm.conditions import Conditions
from dpdm_mpi.comm.emulation import Link
from dpdm_mpi.comm.exchange import Exchange
from dpdm_mpi.comm.rounding import EXACT, pack, packed_size, unpack


def open_exchange(comm: Comm, conditions: Conditions, transport: str, **options: bool) -> Exchange:
    if conditions.alike:
        return Exchange(comm, conditions.graph, transport, conditions.link, **options)
    return ImperfectExchange(comm, conditions, **options)


class ImperfectExchange(Exchange):
    """Both ends of a link keep what it has carried so far, and a rounded message is the difference from that.

    Differences shrink as a run converges, and their rounding with them, so no accuracy is lost.
    """

    def __init__(self, comm: Comm, conditions: Conditions, **options: bool) -> None:
        super().__init__(comm, conditions.graph, "p2p", conditions.route.link, **options)
        edges, outages = conditions.graph.edges_of(comm.Get_rank()), conditions.outages
        self.bits, self.reliable = conditions.bits, outages is None
        self._links = [conditions.links[k] if conditions.links else conditions.link or Link() for k in edges]
        self._jitter, self._random = (
            conditions.jitter,
            np.random.default_rng([conditions.seed, comm.Get_rank()]),
        )
        self._up_in = outages.among(edges) if outages else None
        self.up = outages.share[edges] > 0 if outages else self.up
        self._starting = True  # Rounding a start point would undo a warm start.

    def restart_accounts(self, tallies: dict[str, Any]) -> dict[str, Any]:
        self._starting = False
        return super().restart_accounts(tallies)

    def begin(self, iteration: int) -> None:
        self.up = self._up_in(iteration) if self._up_in else self.up

    def _delay(self, k: int, nbytes: int) -> float:
        return self._links[k].seconds(nbytes) + (self._jitter and self._random.exponential(self._jitter))

    def _swap(
        self,
        kind: str,
        rows: Matrix,
        exact: int,
        masks: tuple[Mask, Mask] | None = None,
        category: str = "vector",
    ) -> list[Matrix]:
        """What the links have carried each way. One row of the first stands for all, while they are alike."""
        n, (send_to, receive_from) = rows.shape[1], masks or (self.up, self.up)
        channel = self._channels.get(kind) or self._open(kind, (0,), category, bind=False)
        if kind not in self.memory:
            self.memory[kind] = [np.zeros((1, n)), np.zeros((self.degree, n))]
        carried = self.memory[kind]
        if len(carried[0]) < self.degree and (len(rows) > 1 or not send_to.all()):
            carried[0] = carried[0].repeat(self.degree, axis=0)
        (told, heard), rounded = carried, 0 if self.bits == EXACT or self._starting else n - exact
        messages = [b""] * len(told)
        for k in range(len(told)) if self.degree else ():
            q = rows[k % len(rows)]
            if send_to[k] and not (self._starting and self.bits < EXACT and (q == told[k]).all()):
                head = pack(q[:rounded] - told[k, :rounded], self.bits) if rounded else b""
                messages[k] = head + q[rounded:].tobytes()
                self._take(told[k], messages[k], rounded)
        idle = masks is not None and not (send_to.any() or receive_from.any())
        messages *= self.degree // len(told)
        for k, message in enumerate(self._pairs(channel, messages, send_to, receive_from, idle)):
            if message:
                self._take(heard[k], message, rounded)
        return carried

    def _take(self, row: Vector, message: Any, rounded: int) -> None:
        if rounded:
            row[:rounded] += unpack(message, rounded, self.bits)
        if rounded < len(row):
            row[rounded:] = unpack(message, len(row) - rounded, EXACT, packed_size(rounded, self.bits))

    def gather(self, kind: str, q: Vector, exact: int = 0, category: str = "vector") -> Matrix:
        told, heard = self._swap(kind, q[None], exact, category=category)
        theirs, n = heard.copy(), len(q) - exact
        if self.bits < EXACT:  # Then q − theirs is the same difference at both ends, with opposite signs.
            theirs[:, :n] = q[:n] - (told[:, :n] - heard[:, :n])
        if not self.reliable:
            theirs[~self.up] = q
        return theirs

    def gather_scalar(self, kind: str, value: float) -> Vector:
        return self.gather(kind, np.array([value], np.float64), 1, "scalar")[:, 0]

    def gather_some(self, kind: str, q: Vector, send_to: Mask, receive_from: Mask, exact: int = 0) -> Matrix:
        return self._swap(kind, q[None], exact, (send_to & self.up, receive_from & self.up))[1].copy()

    def scatter(self, kind: str, blocks: Matrix) -> Matrix:
        return self._swap(kind, blocks, 0)[1].copy()
