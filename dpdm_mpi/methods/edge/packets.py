"""dpdm-edge's one round: each node sends a packet with its x and, if it has one, an update of its B.

A packet is a header byte, x, the update's vector, and the update's scale unless that is 1. Every holder of a
node's B, the node included, reads the same packets in the same order, even those that an outage has delayed.
Otherwise the two ends of an edge would hold different M_ij, Σv would drift from 0, and the limit be wrong.

Under compression, x travels as its difference from the last x. Each vector is first transformed by a root of
B, so that its error is small in the norm of B, in directions of low and of high curvature alike.
"""

import math
import struct
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.compression import EXACT, pack, packed_size, unpack
from dpdm_mpi.methods.base import Node
from dpdm_mpi.methods.edge.edges import Edges
from dpdm_mpi.methods.edge.metric import Kind, Metric, Move, Update
from dpdm_mpi.numerics.newton import Minimum, Point

# The header is the update's Kind plus these flags.
_HAS_SCALE = 8
_OMITS_X = 16
_SCALE = struct.Struct("<d")
_LEAST_DIAGONAL_BITS = 16  # A diagonal is rare, and the corrections that follow it rely on its accuracy.
_NOISE_MOVE_SHARE = 1e-11  # Over a move below this share of ‖x‖, a change of gradient is mostly noise.


class Packets:
    """Writes this node's packets, and reads everyone's into `edges.x` and the metric."""

    def __init__(self, node: Node, metric: Metric, edges: Edges) -> None:
        self._node, self._metric, self._edges = node, metric, edges
        self._dim, self._bits = len(node.x0), node.net.bits
        self._x_bytes = packed_size(self._dim, self._bits)

    def exchange(self, before: Point, after: Minimum, t: int) -> None:
        """Make the round of iteration t, whose local step went from `before` to `after`."""
        packet = self._write(before, after, t)
        for j, message in enumerate([packet, *self._node.net.post("x+B", self._messages(packet))]):
            if message is not None:
                self._read(j, message, t)

    def _write(self, before: Point, after: Minimum, t: int) -> bytes:
        x, last = after.x, self._edges.x[0]
        body = pack(x if self._bits == EXACT else self._metric.root(0).times(x - last), self._bits)
        move = Move(x, after.g, x - before.x, after.g - before.g, self._decode_x(0, body, 0) - last)
        moved = np.linalg.norm(move.s) > _NOISE_MOVE_SHARE * np.linalg.norm(x)
        update = self._metric.next_update(self._node.f, move, self._edges, t) if moved else None
        if update is None:
            return bytes([Kind.NOTHING]) + body
        body += self._encode_vector(update)
        if update.scale == 1:
            return bytes([update.kind]) + body
        return bytes([update.kind + _HAS_SCALE]) + body + _SCALE.pack(update.scale)

    def _messages(self, packet: bytes) -> list[bytes]:
        """Add the packet to each link's backlog, and empty the backlogs of live links into their messages."""
        messages = []
        links = zip(self._edges.backlogs, self._node.net.up, self._metric.weights, strict=True)
        for backlog, up, weight in links:
            # The previous x need not be sent, unless a difference or a BFGS pair builds on it.
            if backlog and self._bits == EXACT and Kind.PAIR not in (packet[0], backlog[-1][0]):
                backlog[-1] = bytes([backlog[-1][0] + _OMITS_X]) + backlog[-1][1 + self._x_bytes :]
            backlog.append(packet)
            messages.append(b"".join(backlog) if up else b"")
            if up or not weight:
                backlog.clear()
        return messages

    def _read(self, j: int, message: Any, t: int) -> None:
        """Apply node j's packets, the last of which is that of iteration t."""
        packets, end = [], 0
        while end < len(message):
            header, x_at = message[end], end + 1
            vector_at = x_at if header & _OMITS_X else x_at + self._x_bytes
            kind = header % _HAS_SCALE
            end = vector_at + (packed_size(self._dim, self._vector_bits(kind)) if kind else 0)
            scale = 1.0
            if header & _HAS_SCALE:
                (scale,) = _SCALE.unpack_from(message, end)
                end += _SCALE.size
            packets.append((x_at, vector_at, kind, scale))
        last = self._edges.x[j]
        for sent_in, (x_at, vector_at, kind, scale) in enumerate(packets, t + 1 - len(packets)):
            x = self._decode_x(j, message, x_at) if x_at < vector_at else last
            if kind != Kind.NOTHING:
                vector = self._decode_vector(j, message, vector_at, kind, scale)
                self._metric.apply(j, x - last, Update(kind, vector, scale), sent_in)
            last[:] = x

    def _decode_x(self, j: int, message: Any, at: int) -> Vector:
        values = unpack(message, self._dim, self._bits, at)
        return values if self._bits == EXACT else self._edges.x[j] + self._metric.root(j).solve(values)

    def _vector_bits(self, kind: int) -> int:
        return max(self._bits, _LEAST_DIAGONAL_BITS) if kind == Kind.DIAGONAL else self._bits

    def _encode_vector(self, update: Update) -> bytes:
        kind, w, _ = update
        if self._bits < EXACT:
            root = self._metric.root(0)
            w = np.log(w / root.diagonal) if kind == Kind.DIAGONAL else root.solve_transposed(w)
        return pack(w, self._vector_bits(kind))

    def _decode_vector(self, j: int, message: Any, at: int, kind: int, scale: float) -> Vector:
        values = unpack(message, self._dim, self._vector_bits(kind), at)
        if self._bits == EXACT:
            return values.copy()
        root = self._metric.root(j)
        if kind == Kind.DIAGONAL:
            return root.diagonal * np.exp(values)
        if kind == Kind.SUBTRACT:  # B must stay positive definite, by a margin as large as the compression's.
            longest = math.sqrt(scale * (1 - 2.0**-self._bits))
            values *= min(1.0, longest / (float(np.linalg.norm(values)) or 1.0))
        return root.transposed(values)
