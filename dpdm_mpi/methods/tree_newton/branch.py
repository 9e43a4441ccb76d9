"""One edge of the tree, as one of its ends sees it: the last message each way."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsymv, dsyrk

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.methods.tree_newton.matrices import corrected, correction


@dataclass
class Branch:
    """All that lies behind one neighbour, as the quadratic with the gradient r + A·(x − point).

    Until the first message has come, it is zero.
    """

    link: int  # The neighbour's place in `Neighborhood.neighbors`.
    point: Vector
    r: Vector
    A: Matrix  # Its upper triangle.
    nodes: int = 0  # How many nodes it stands for.
    # The Cholesky factors of A, and of the neighbour's copy of the matrix that this node sends.
    received: Matrix | None = None
    sent: Matrix | None = None
    due: bool = True  # That copy may be out of date.

    def gradient(self, x: Vector) -> Vector:
        return self.r + dsymv(1.0, self.A, x - self.point)

    def write(self, x: Vector, r: Vector, nodes: int, A: Matrix | None, accuracy: float) -> bytes:
        """The message to this neighbour. `A` is None if it cannot have changed."""
        tail = b"" if A is None else correction(A, self.sent, accuracy)
        if tail:
            self.sent = corrected(self.sent, tail, len(x))
        self.due = bool(tail)  # The next message can correct this one's rounding.
        return np.concatenate([x, r, [nodes]]).tobytes() + tail

    def read(self, message: bytes) -> bool:
        """Take in the neighbour's message, and return whether it changes the Hessian of the model."""
        p = len(self.r)
        head = np.frombuffer(message, np.float64, 2 * p + 1)
        tail, nodes = message[head.nbytes :], self.nodes
        self.point, self.r, self.nodes = head[:p].copy(), head[p:-1].copy(), int(head[-1])
        if tail:
            self.received = corrected(self.received, tail, p)
            self.A = dsyrk(1.0, self.received, trans=1)
        return bool(tail) or self.nodes != nodes
