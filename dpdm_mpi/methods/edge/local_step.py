"""dpdm-edge's primal step: a few quasi-Newton steps on the node's own augmented Lagrangian."""

from collections import deque

from dpdm_mpi.arrays import Operator, Vector
from dpdm_mpi.methods.base import Node
from dpdm_mpi.methods.edge import schedule
from dpdm_mpi.methods.edge.coordinate_penalties import CoordinatePenalties
from dpdm_mpi.methods.edge.metric import Metric
from dpdm_mpi.numerics.line_search import QUASI_NEWTON_OVERSHOOT
from dpdm_mpi.numerics.newton import Minimum, Newton, Point

_SECANT_PAIRS = 5  # Few are needed, since most local steps end after one to four L-BFGS steps.


def local_step(node: Node, M: Metric | CoordinatePenalties, start: Point, t: int) -> Minimum:
    """Minimise f_i, the node's non-smooth term and a quadratic with Hessian E, as exactly as t demands."""
    accuracy, most_steps = schedule.local_accuracy(t), schedule.local_steps(t)
    newton = Newton(node.f.gradient, M.E_times, node.term, accuracy, most_steps, QUASI_NEWTON_OVERSHOOT)
    if isinstance(M, CoordinatePenalties):  # There is a non-smooth term, so the steps are proximal.
        return newton.minimise(start, M.model())
    model = _PreconditionedLBFGS(M.solve)
    return newton.minimise(start, model, model.revise)


class _PreconditionedLBFGS:
    """The two-loop recursion around any preconditioner. `numerics.bfgs` starts only from a multiple of I."""

    def __init__(self, preconditioner: Operator) -> None:
        self._preconditioner = preconditioner
        self._pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=_SECANT_PAIRS)

    def revise(self, before: Point, after: Point) -> "_PreconditionedLBFGS | None":
        s, y = after.x - before.x, after.total - before.total
        curvature = float(s.dot(y))
        self._pairs.append((s, y, curvature))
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
