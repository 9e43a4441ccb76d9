"""Products with a Hessian, from differences of gradients: H·s ≈ ∇f(x + s) − ∇f(x).

The caller chooses the step s, since only it knows a norm in which "short" has a meaning. `probe` is a
gradient that returns NaN or infinity outside its domain, such as `Objective.probe`.
"""

from collections.abc import Callable

import numpy as np

from dpdm_mpi.arrays import Operator, Vector

# A step of this share of the point's length is clear of rounding, even for a gradient in single precision.
SAFE_STEP = 1e-4
# A step that leaves the domain is multiplied by this. The sign tries the other side of a boundary.
_CUT = -0.01
_MOST_CUTS = 6


def gradient_change(probe: Operator, x: Vector, step: Vector, g: Vector | None = None) -> Vector:
    """H·step, by a forward difference from g = ∇f(x), or without g by a central difference.

    A step that leaves the domain is shortened, and the difference is scaled back up. The result is not finite
    if no step stays inside.
    """

    def difference(share: float) -> Vector:
        ahead = probe(x + share * step)
        return (ahead - g) / share if g is not None else (ahead - probe(x - share * step)) / (2 * share)

    for cuts in range(_MOST_CUTS):
        change = difference(_CUT**cuts)
        if np.isfinite(change).all():
            # The first step that fits may still end close to the boundary, where the curvature soars.
            return difference(_CUT**cuts * abs(_CUT)) if cuts else change
    return change


def hessian_products(
    probe: Operator,
    x: Vector,
    reach: float,
    g: Vector | None = None,
    norm: Callable[[Vector], float | np.floating] = np.linalg.norm,
) -> Operator:
    """The map d ↦ H·d, by `gradient_change` over steps whose `norm` is `reach`."""

    def product(d: Vector) -> Vector:
        h = reach / (float(norm(d)) or 1.0)
        return gradient_change(probe, x, h * d, g) / h

    return product
