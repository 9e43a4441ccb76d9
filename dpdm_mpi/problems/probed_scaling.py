"""The change of variables for an objective that shows only its gradient, from differences of gradients."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.numerics.differences import SAFE_STEP, gradient_change
from dpdm_mpi.numerics.line_search import line_search
from dpdm_mpi.problems.objective import Objective
from dpdm_mpi.problems.scaling import Scaling, power_of_two

_MOST_PROBES = 60  # Gradients for one estimate of the Hessian's diagonal.
# The variables are left alone if the Hessian's condition number is below the first of these, and the expected
# size of a variable is within the second's factor of 1.
_HARMLESS_CONDITION, _HARMLESS_SIZE = 1e5, 1e3
_WHITENED_VARIABLES = 64
# A measured Hessian shows eigenvalues down to this share of the largest, and each further pass sees as far
# again.
_RESOLUTION, _PASSES = 1e-6, 4
# No quadratic's slope grows by this, times √p, along the step that its diagonal suggests.
_SOARING_SLOPE = 1e3
_MOST_MOVES = 8  # Line searches towards a point where the curvature can be measured.


class Rescaled(Objective):
    """f(T·u)."""

    def __init__(self, f: Objective, scaling: Scaling) -> None:
        self._f, self._scaling, self.dim, self.has_hessian = f, scaling, f.dim, f.has_hessian

    def gradient(self, x: Vector) -> Vector:
        return self._scaling.transposed(self._f.gradient(self._scaling.to_problem(x)))

    def probe(self, x: Vector) -> Vector:
        return self._scaling.transposed(self._f.probe(self._scaling.to_problem(x)))

    def hessian_operator(self, x: Vector) -> Operator:
        if not self.has_hessian:
            return super().hessian_operator(x)
        T, product = self._scaling, self._f.hessian_operator(self._scaling.to_problem(x))
        return lambda d: T.transposed(product(T.to_problem(d)))


def probe_scaling(f: Objective, x0: Vector, world: Collectives, mix: bool = True) -> Scaling:
    """Collective. If the curvature soars on the way downhill, it is measured there, and runs start there."""
    x = x0
    with np.errstate(all="ignore"):
        for moves in range(_MOST_MOVES + 1):
            g = f.gradient(x)
            own = _diagonal(f, x, g)
            soars = np.full(f.dim, _overshoots(f, x, g, own))
            diagonal, G, soaring, squares, position = world.sum([own, g, soars, g**2, x**2 / world.size])
            if not soaring.any() or moves == _MOST_MOVES:
                break
            t = line_search(partial(_summed_slope, f, x, d := _step(G, diagonal), G, world), 0.0, False)
            if t is None or t == 1:  # No step is sound, or the whole step is.
                break
            x = x + t * d
        scaling = _scaling_at(f, x, diagonal, squares, position, world, mix)
    return scaling if x is x0 else replace(scaling, start=scaling.from_problem(x))


def _summed_slope(
    f: Objective, x: Vector, d: Vector, G: Vector, world: Collectives, t: float
) -> tuple[float, float]:
    """A trial of the line search. Every rank divides the same two sums, so all take the same branch."""
    slope, first_slope = world.sum([d.dot(f.probe(x + t * d)), d.dot(G) / world.size])
    return slope / first_slope, t


def _step(g: Vector, diagonal: Vector) -> Vector:
    return np.where(diagonal > 0, -g / diagonal, 0.0)


def _overshoots(f: Objective, x: Vector, g: Vector, diagonal: Vector) -> bool:
    d = _step(g, diagonal)
    return not abs(d.dot(f.probe(x + d))) <= _SOARING_SLOPE * f.dim**0.5 * -d.dot(g)


def _scaling_at(
    f: Objective,
    x: Vector,
    diagonal: Vector,
    squares: Vector,
    position: Vector,
    world: Collectives,
    mix: bool,
) -> Scaling:
    """Scales by the Hessian's diagonal and, to `mix`, whitens the most curved variables."""
    if not (np.isfinite([diagonal, squares]).all() and (curved := diagonal > 0).any()):
        return Scaling(np.ones(f.dim), float(np.sqrt(position.sum())) + 1)
    diagonal[~curved] = np.median(diagonal[curved])
    # One unit of u is about the distance to the solution, or to 0 if that is further.
    energy = float((world.size * squares / diagonal + diagonal * position).mean()) or float(diagonal.mean())
    scale = power_of_two(np.sqrt(energy / diagonal))
    plain = Scaling(np.ones(f.dim), float(norm(scale)))
    alike = (
        diagonal.max() < _HARMLESS_CONDITION * diagonal.min()
        and 1 / _HARMLESS_SIZE < np.median(scale) < _HARMLESS_SIZE
    )
    if alike and f.dim > _WHITENED_VARIABLES:
        return plain
    block = np.sort(np.argsort(-diagonal, kind="stable")[:_WHITENED_VARIABLES])
    forward, backward = np.diag(scale[block]), np.diag(1 / scale[block])
    for done in range(_PASSES if mix else 0):
        H = _block_hessian(f, x, Scaling(scale, 1.0, block, forward, backward)) / energy
        values, vectors = world.combine(H, np.add, lambda H: np.linalg.eigh(np.nan_to_num(H + H.T) / 2))
        if not values[-1] > 0:
            break
        if (
            not done
            and alike
            and values[0] * _HARMLESS_CONDITION > values[-1] * (scale.max() / scale.min()) ** 2
        ):
            return plain
        roots = np.sqrt(np.maximum(values, _RESOLUTION * values[-1]))
        forward, backward = forward.dot(vectors / roots), (vectors * roots).T.dot(backward)
        if values[0] > 10 * _RESOLUTION * values[-1]:
            return Scaling(scale, f.dim**0.5, block, forward, backward)
    return plain if alike else Scaling(scale, f.dim**0.5)  # The Hessian at x is singular.


class _LengthSearch:
    """Limits the factors by which the probes' length is changed.

    On an exponential those factors would swing to and fro for ever, so each swing tightens the limit.
    """

    def __init__(self) -> None:
        self._most, self._last = 1 / SAFE_STEP, 1.0

    def limit(self, factor: float) -> float:
        if min(factor, self._last) < 0.1 and max(factor, self._last) > 10:
            self._most = max(self._most**0.5, 1.5)
        self._last = factor
        return min(max(factor, 1 / self._most), self._most)


def _diagonal(f: Objective, x: Vector, g: Vector) -> Vector:
    """The Hessian's diagonal to within a small factor, from a few gradients whatever p is.

    Each variable's step is adjusted until random steps change every entry of the gradient by alike energies,
    as in Ruiz's equilibration, and all are adjusted until the change is small but clear of rounding.
    """
    rng, steps = np.random.default_rng(0), SAFE_STEP * np.where(x != 0, np.abs(x), 0.01)
    changes, settled, search = np.zeros(len(x)), 0, _LengthSearch()
    for _ in range(_MOST_PROBES // 2):
        probes = [gradient_change(f.probe, x, steps * rng.choice([-1.0, 1.0], len(x)), g) for _ in range(2)]
        changes = np.hypot(*probes) / 2**0.5
        energies = steps * changes
        if not np.isfinite(norm(energies)) or not (seen := energies > 0).any():
            steps *= search.limit(0.0 if energies.any() else np.inf)
            if not g.any() or steps.max() > 1e15:
                break
            continue
        typical = float(np.exp(np.log(energies[seen]).mean()))
        # An entry that has not changed either has no curvature, or needs a longer step to show it.
        shape = np.where(
            seen,
            np.sqrt(typical / np.where(seen, energies, 1)),
            np.where((g != 0) & (steps < 1e15), 8.0, 1.0),
        )
        wanted = SAFE_STEP * float(norm((steps * g)[seen]) + typical * norm((x / steps)[seen]))
        factor = wanted / float(norm(energies)) or 1.0
        settled = settled + 1 if 0.1 < factor < 10 and np.abs(np.log(shape)).max() < np.log(6) else 0
        if settled == 2:
            break
        factor = search.limit(factor)
        steps, changes = steps * shape * factor, changes * shape * factor
    return np.nan_to_num(changes / steps, posinf=0.0)


def _block_hessian(f: Objective, x: Vector, scaling: Scaling) -> Matrix:
    """The Hessian in the scaled variables of the block, by central differences."""
    moves = np.zeros((len(scaling.block), len(x)))
    moves[:, scaling.block] = SAFE_STEP * scaling.forward.T
    changes = np.array([gradient_change(f.probe, x, move) for move in moves])
    return scaling.transposed(changes)[:, scaling.block] / SAFE_STEP
