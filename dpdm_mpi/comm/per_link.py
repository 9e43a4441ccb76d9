"""The exchange where links differ, fail, or carry few bits: each neighbour gets a message of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.comm.compression import EXACT, pack, packed_size, unpack
from dpdm_mpi.comm.exchange import Exchange


class PerLinkExchange(Exchange):
    """Both ends of a link keep the vector that it last carried, and compress only the difference from that.

    Differences shrink as a run converges, and so do their compression errors, so no accuracy is lost.
    """

    up_in: Callable[[int], Mask] | None = None  # From an iteration to the links that are up in it.
    _starting = True  # The rounds of `init` are not compressed, since that would undo a warm start.

    def restart_accounts(self, tallies: dict[str, Any]) -> dict[str, Any]:
        self._starting = False
        return super().restart_accounts(tallies)

    def begin(self, iteration: int) -> None:
        self.up = self.up_in(iteration) if self.up_in else self.up

    def _swap(
        self,
        kind: str,
        rows: Matrix,
        exact: int,
        masks: tuple[Mask, Mask] | None = None,
        category: str = "vector",
    ) -> list[Matrix]:
        """One round. Returns the vectors as the neighbours now know them, and as this node knows theirs.

        The first matrix has a single row for as long as all neighbours have been sent the same messages.
        """
        n = rows.shape[1]
        send_to, receive_from = masks or (self.up, self.up)
        channel = self._channels.get(kind) or self._open(kind, (0,), category, bind=False)
        if kind not in self.memory:
            self.memory[kind] = [np.zeros((1, n)), np.zeros((self.degree, n))]
        carried = self.memory[kind]
        if len(carried[0]) < self.degree and (len(rows) > 1 or not send_to.all()):
            carried[0] = carried[0].repeat(self.degree, axis=0)
        sent, received = carried
        compressed = 0 if self.bits == EXACT or self._starting else n - exact
        messages = [b""] * len(sent)
        for k in range(len(sent)) if self.degree else ():
            q = rows[k % len(rows)]
            if send_to[k] and not (self._starting and self.bits < EXACT and (q == sent[k]).all()):
                head = pack(q[:compressed] - sent[k, :compressed], self.bits) if compressed else b""
                messages[k] = head + q[compressed:].tobytes()
                self._apply(sent[k], messages[k], compressed)
        idle = masks is not None and not (send_to.any() or receive_from.any())
        messages *= self.degree // len(sent)
        for k, message in enumerate(self._pairs(channel, messages, send_to, receive_from, idle)):
            if message:
                self._apply(received[k], message, compressed)
        return carried

    def _apply(self, row: Vector, message: Any, compressed: int) -> None:
        """Bring a link's vector up to date. Its first `compressed` entries came as differences."""
        if compressed:
            row[:compressed] += unpack(message, compressed, self.bits)
        if compressed < len(row):
            row[compressed:] = unpack(
                message, len(row) - compressed, EXACT, packed_size(compressed, self.bits)
            )

    def gather(self, kind: str, q: Vector, exact: int = 0, category: str = "vector") -> Matrix:
        sent, received = self._swap(kind, q[None], exact, category=category)
        theirs, n = received.copy(), len(q) - exact
        if self.bits < EXACT:  # Then q − theirs is the same difference at both ends, with opposite signs.
            theirs[:, :n] = q[:n] - (sent[:, :n] - received[:, :n])
        if not self.reliable:
            theirs[~self.up] = q
        return theirs

    def gather_scalar(self, kind: str, value: float) -> Vector:
        return self.gather(kind, np.array([value], np.float64), 1, "scalar")[:, 0]

    def gather_some(self, kind: str, q: Vector, send_to: Mask, receive_from: Mask, exact: int = 0) -> Matrix:
        return self._swap(kind, q[None], exact, (send_to & self.up, receive_from & self.up))[1].copy()

    def scatter(self, kind: str, blocks: Matrix) -> Matrix:
        return self._swap(kind, blocks, 0)[1].copy()
