"""dpdm-edge's primal step: a few quasi-Newton steps on the node's own augmented Lagrangian."""

from collections import deque

from dpdm_mpi.arrays import Operator, Vector
from dpdm_mpi.numerics.newton import Point

_PAIRS = 5


class SecantCorrected:
    """A preconditioner, corrected by the last few steps as in L-BFGS. SciPy's L-BFGS takes none."""

    def __init__(self, preconditioner: Operator) -> None:
        self._preconditioner = preconditioner
        self._pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=_PAIRS)

    def revise(self, before: Point, after: Point) -> "SecantCorrected | None":
        s, y = after.x - before.x, after.total - before.total
        self._pairs.append((s, y, curvature := float(s.dot(y))))
        return self if curvature > 0 else None

    def solve(self, b: Vector) -> Vector:
        shares = []
        for s, y, curvature in reversed(self._pairs):
            shares.append(s.dot(b) / curvature)
            b = b - shares[-1] * y
        d = self._preconditioner(b)
        for s, y, curvature in self._pairs:
            d += (shares.pop() - y.dot(d) / curvature) * s
        return d
