"""dpdm-edge's primal step: L-BFGS on the node's own augmented Lagrangian."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.blas import daxpy

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.numerics.line_search import DEEPEST_CUT, shortening
from dpdm_mpi.problems.objective import Operator

_PAIRS = 5
_MOST_TRIALS = 40
_NEAR = 0.03  # Over this share of ‖x‖ a gradient may be interpolated.
_ROUNDING = 1e-15  # Of ‖x‖.

# A step s above E·s, as one (2, p) array; the change of gradient y; and sᵀy.
Pair = tuple[Matrix, Vector, float]


def descend(
    gradient: Operator,
    x: Vector,
    g: Vector,
    G: Vector,
    solve: Callable[[Vector], Matrix],
    accuracy: float,
    most: int,
) -> tuple[Vector, Vector, Vector]:
    """Minimise f plus a quadratic with Hessian E, from x, where ∇f = g and the sum has gradient G.

    It ends when the residual has fallen to the share `accuracy`, or after `most` steps. `solve` applies an
    approximate inverse of the sum's Hessian, and gives the result above E times it. Returns the new x, ∇f
    there, and E times the move. scipy's L-BFGS takes no such preconditioner, and needs function values.
    """
    pairs: deque[Pair] = deque(maxlen=_PAIRS)
    enough, interpolated, size = 0.0, False, float(np.linalg.norm(x))
    descent, E_move = -G, np.zeros_like(x)
    for _ in range(most):
        s, Es = step = _two_loop(descent, pairs, solve)
        slope, length = float(s.dot(descent)), float(np.linalg.norm(s))
        if not slope > enough:
            break
        for _ in range(_MOST_TRIALS):
            new = gradient(x + s)
            y = daxpy(Es, new - g)
            curvature = float(s.dot(y))
            if (cut := shortening(slope, curvature)) == 1:
                interpolated = False
                break
            near = cut > DEEPEST_CUT and length < _NEAR * size
            step *= cut
            slope, length = cut * slope, cut * length
            if near:
                new, y, curvature, interpolated = g + cut * (new - g), cut * y, slope, True
                break
        else:
            break
        x, g = x + s, new
        descent -= y
        E_move += Es
        enough = enough or accuracy**2 * slope
        if not curvature > 0 or length < _ROUNDING * size:
            break
        pairs.append((step, y, curvature))
    return x, gradient(x) if interpolated else g, E_move


def _two_loop(q: Vector, pairs: Sequence[Pair], solve: Callable[[Vector], Matrix]) -> Matrix:
    q, shares = q.copy(), []
    for step, y, sy in reversed(pairs):
        shares.append(step[0].dot(q) / sy)
        daxpy(y, q, a=-shares[-1])
    result = solve(q)
    for step, y, sy in pairs:
        daxpy(step.ravel(), result.ravel(), a=shares.pop() - y.dot(result[0]) / sy)
    return result
