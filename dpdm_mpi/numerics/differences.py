"""Products with a Hessian, from differences of gradients: H·s ≈ ∇f(x + s) − ∇f(x).

The caller chooses the step s, since only it knows a norm in which "short" has a meaning. `probe` is a
gradient that returns NaN or infinity outside its domain, such as `Objective.probe`.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.blas import dsyrk, dtrmm, dtrsm

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.numerics.cholesky import Cholesky

# A step of this share of the point's length is clear of rounding, even for a gradient in single precision.
SAFE_STEP = 1e-4
# A step that leaves the domain is multiplied by this. The sign tries the other side of a boundary.
_CUT = -0.01
_MOST_CUTS = 6
# A measured curvature below this share of the frame's is noise. It is about the root of the machine epsilon.
_LEAST_MEASURED_CURVATURE = 1e-8
_SUSPECT_CURVATURE = 10  # Times the frame's. Beyond this, the steps may have been too long.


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


def probe_length(frame: Cholesky, x: Vector, g: Vector) -> float:
    """A safe length of step at x, in the norm ‖R·s‖. The Newton step sets the scale where x is near 0."""
    return SAFE_STEP * float(np.linalg.norm(frame.times(x)) + np.linalg.norm(frame.solve_transposed(g)))


def measure_hessian(
    probe: Operator, x: Vector, g: Vector, frame: Cholesky, shorten: float = 1.0
) -> Matrix | None:
    """The upper triangle of the Hessian at x, from p gradients, or None if a gradient is not finite.

    g is ∇f(x), and `frame` is the factor R of a matrix RᵀR that resembles the Hessian. The steps are the
    columns of R⁻¹, which keeps their errors small beside the curvature in every direction, whatever the units
    of x. The result is positive definite: the eigenvalues of R⁻ᵀHR⁻¹ are replaced by their absolute values,
    and raised to the level of the noise.
    """
    length = shorten * (probe_length(frame, x, g) or SAFE_STEP)  # If x and g are 0, nothing shows a scale.
    R = frame.R
    A = dtrsm(length, R, np.eye(len(x), order="F"), overwrite_b=True)
    for column in A.T:
        column[:] = gradient_change(probe, x, column, g)
    A = dtrsm(0.5 / length, R, A, trans_a=1, overwrite_b=True)
    A += A.T
    if not np.isfinite(A).all():
        return None
    driver = "evd" if len(A) > 1 else "ev"  # SciPy 1.11 gives the first too little workspace at order 1.
    values, A = eigh(A, overwrite_a=True, check_finite=False, driver=driver)
    A *= np.sqrt(np.maximum(np.abs(values), _LEAST_MEASURED_CURVATURE))
    return dsyrk(1.0, dtrmm(1.0, R, A, trans_a=1, overwrite_b=True))


def measure_local_hessian(probe: Operator, x: Vector, g: Vector, frame: Cholesky) -> Matrix | None:
    """`measure_hessian`, repeated with shorter steps for as long as that lowers a suspiciously high result.

    Far from the solution of an exponential, even a small share of the Newton step reaches a vast curvature.
    """
    expected, found, excess = frame.diagonal, None, np.inf
    for cuts in range(_MOST_CUTS):
        B = measure_hessian(probe, x, g, frame, abs(_CUT) ** cuts)
        if B is None:
            continue
        before, excess = excess, (B.diagonal() / expected).max()
        if excess > before / 2:
            break
        found = B
        if excess < _SUSPECT_CURVATURE:
            break
    return found
