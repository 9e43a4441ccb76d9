"""Measuring the local Hessians' spectra, from which methods derive their steps."""

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.errors import InputError
from dpdm_mpi.methods.base import Curvature
from dpdm_mpi.problems.objective import Objective

_LANCZOS_STEPS = 40
_FLAT = 1e-9  # Differences of gradients cannot tell this share of the largest curvature from none.
# A least eigenvalue below this share of the largest is taken for that of a singular Hessian.
_SINGULAR = 1e-12
_SINGULAR_NEAR_SOLUTION = 1e-15  # Raw units can bring a true one this low, and DPDM diverges if it is missed.


def measure_curvature(objective: Objective, x: Vector, world: Collectives) -> Pending[Curvature | None]:
    """The result is None where there is no curvature. Only four numbers leave each rank."""
    with np.errstate(all="ignore"):
        return world.collect(local_spectrum(objective, x), summed_up)


def measure_near_solution(objective: Objective, x0: Vector, own: Vector, world: Collectives) -> Curvature:
    """The curvature at each rank's `own` minimiser, with the extreme eigenvalues also taken at the start x0.

    A logistic loss is at its flattest near the solution, and a robust loss far from it.
    """
    with np.errstate(all="ignore"):
        at_start = local_spectrum(objective, x0)
        near = at_start if np.array_equal(own, x0) else local_spectrum(objective, own)
    if not near[1] > 0:  # The minimiser shows no curvature, as that of x⁴ does not.
        near = at_start
    largest = at_start[1] if near[1] < at_start[1] < np.inf else near[1]
    spectrum = min(near[0], at_start[0] if at_start[0] > 0 else np.inf), largest, *near[2:]
    return checked(world.collect(spectrum, lambda nodes: summed_up(nodes, _SINGULAR_NEAR_SOLUTION)).result())


def checked(curvature: Curvature | None) -> Curvature:
    if curvature is None:
        raise InputError("the objective shows no curvature at the start point; give the step sizes yourself")
    return curvature


def _known_convexity(objective: Objective) -> float:
    """The modulus of strong convexity, or NaN if unknown. An unpenalised loss that flattens has none."""
    flattens = not objective.curvature_floor().any() and 0 < objective.curvature_rate() < np.inf
    return objective.convexity or (0.0 if flattens else np.nan)


def summed_up(
    nodes: list[tuple[float, float, float, float]], singular: float = _SINGULAR
) -> Curvature | None:
    spectra, known = np.array(nodes)[:, :3], np.array(nodes)[:, 3]
    smallest, largest, typical = spectra[:, 0].min(), spectra[:, 1].max(), spectra[:, 2].mean()
    if not (np.isfinite(spectra).all() and largest > 0):
        return None
    strong = bool(np.where(np.isnan(known), spectra[:, 0] > _FLAT * largest, known > 0).all())
    # A node whose own Hessian is singular gives no usable bound, though the sum may be strongly convex.
    if smallest < singular * largest:
        smallest = 1e-6 * largest
    return Curvature(float(smallest), float(largest), float(max(typical, smallest)), strong)


def local_spectrum(objective: Objective, x: Vector) -> tuple[float, float, float, float]:
    return *_eigenvalues(objective, x), _known_convexity(objective)


def _eigenvalues(objective: Objective, x: Vector) -> tuple[float, float, float]:
    """The least, greatest and mean eigenvalue, by Lanczos.

    ARPACK iterates until both ends have converged, which can take longer than the solve. A fixed few steps
    find the top, and the residual says how far below the lowest Ritz value the bottom may lie.
    """
    product = objective.hessian_operator(x)
    steps = min(len(x), _LANCZOS_STEPS)
    basis, T = np.zeros((steps, len(x))), np.zeros((steps + 1, steps + 1))
    q = np.random.default_rng(0).standard_normal(len(x))
    for k in range(steps):
        basis[k] = q / np.linalg.norm(q)
        q = product(basis[k])
        T[k, k] = basis[k].dot(q)
        for _ in range(2):
            q -= basis[: k + 1].dot(q).dot(basis[: k + 1])
        T[k + 1, k] = np.linalg.norm(q)
        if not T[k + 1, k] > 1e-10 * abs(T[0, 0]):
            break
    if not np.isfinite(T).all():
        return np.nan, np.nan, np.nan
    values, vectors = np.linalg.eigh(T[: k + 1, : k + 1])
    lowest = max(values[0] - T[k + 1, k] * abs(vectors[-1, 0]), objective.convexity)
    diagonal = objective.hessian_diagonal(x)
    mean = T[0, 0] if diagonal is None else diagonal.mean()
    return float(lowest if lowest > 0 else values[0] / 10), float(values[-1]), float(mean)
