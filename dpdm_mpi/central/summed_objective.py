"""The objective Σf_i as rank 0 sees it: it asks for a derivative, and gets the sum of the nodes' parts.

    summed = SummedObjective(f, world)
    size = summed.direct(lambda: norm(summed.gradient(x)))

Every rank makes both calls, but the function runs on rank 0 alone while the others answer its requests. So
rank 0 takes every decision, and hosts that round differently cannot branch apart. A request costs one
reduction, and no rank sees another's rows.
"""

from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
from numpy.linalg import norm
from scipy.linalg.lapack import dtrttp

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.errors import unshared_errors
from dpdm_mpi.numerics.conjugate_gradients import conjugate_gradients
from dpdm_mpi.numerics.quadratic_models import LEAST_CURVATURE
from dpdm_mpi.problems.objective import Objective

T = TypeVar("T")
P = ParamSpec("P")


class Largest(float):
    """A part of which rank 0 wants the largest over the nodes, and not the sum."""

    def __add__(self, other: float) -> "Largest":
        return Largest(max(self, other))


class Linearization(NamedTuple):
    """The derivatives at one point, and what an error bound needs to know about them."""

    gradient: Vector
    noise: Vector  # The squares of the gradient's likely rounding errors.
    # If dense, the packed upper triangle of an exact Hessian or the whole of a measured one; else a diagonal.
    hessian: Matrix
    floor: Vector  # A diagonal matrix that the Hessian is above, everywhere.
    energy: float  # xᵀHx, unless the Hessian is dense.
    curvature_rate: Largest


class LocalPart:
    """One node's part of each sum. `SummedObjective` says what the sums are."""

    def __init__(self, f: Objective) -> None:
        self._f = f
        self._product: Operator = np.zeros_like
        self._diagonal = np.zeros(0)

    def gradient(self, x: Vector) -> Vector:
        return self._f.probe(x)

    def noisy_gradient(self, x: Vector) -> tuple[Vector, Vector]:
        g = self._f.probe(x)
        return g, self._f.gradient_noise(x, g) ** 2 if np.isfinite(g).all() else np.zeros_like(g)

    def gradient_and_floor(self, x: Vector) -> tuple[Vector, Vector, Vector, Largest]:
        return *self.noisy_gradient(x), self._f.curvature_floor(), Largest(self._f.curvature_rate())

    def linearize(self, x: Vector, dense: bool, rough: bool) -> tuple[Any, ...]:
        f = self._f
        g, noise = (f.probe(x), np.zeros_like(x)) if rough else self.noisy_gradient(x)
        self._product = f.accurate_hessian_operator(x, g)
        if not dense:
            known = f.hessian_diagonal(x)
            hessian = self._diagonal = _estimated_diagonal(self._product, f.dim) if known is None else known
        elif f.has_hessian:
            hessian = dtrttp((f.rough_hessian if rough else f.hessian)(x).T)[0]
        else:
            hessian = np.array([self._product(unit) for unit in np.eye(f.dim)])
        energy = float(x.dot(self._product(x))) if x.any() and not dense else 0.0
        return g, noise, hessian, f.curvature_floor(), energy, Largest(f.curvature_rate())

    def product(self, d: Vector) -> Vector:
        return self._product(d)

    def split(self, vectors: Matrix, diagonal: Vector) -> tuple[Vector, Vector]:
        share = self._diagonal / diagonal
        own = np.where(self._diagonal > 0, self._diagonal, 1.0)
        floor = np.maximum(self._f.curvature_floor(), LEAST_CURVATURE * own)

        def solved(r: Vector) -> tuple[float, Vector]:
            d, remainder = conjugate_gradients(
                self._product, r, own, floor, lambda d: 0.5 * abs(d.dot(r)) ** 0.5
            )
            return d.dot(r) + remainder**2, d

        terms, steps = zip(*map(solved, share * vectors), strict=True)
        return np.array(terms), share * steps[0]

    def energies(self, x: Vector, d: Vector) -> Vector:
        product = self._f.accurate_hessian_operator(x)
        return np.array([q.dot(product(q)) if q.any() else 0.0 for q in (d, x)])

    def separation(self, direction: Vector) -> Matrix:
        return self._f.separation(direction)


class _Request(NamedTuple):
    part: Callable[..., Any]  # A method of LocalPart.
    arguments: tuple[Any, ...]


class SummedObjective:
    """Only `direct` is collective. The other methods are for the function that it runs on rank 0."""

    def __init__(self, f: Objective, world: Collectives) -> None:
        self._own, self._world = LocalPart(f), world

    def direct(self, work: Callable[[], T], after_queue: Callable[[], None] = lambda: None) -> T:
        """Run `work` on rank 0 while the other ranks answer its requests, and return its result on all.

        The first reduction carries the queue of `Collectives.later`. Its results reach rank 0 before `work`
        starts, and every rank calls `after_queue` once they have reached all.
        """
        world, self._after_queue = self._world, [after_queue]
        world.reduce(None, lambda own, theirs: None)
        if world.rank == 0:
            with np.errstate(all="ignore"), unshared_errors():
                result = work()
            return self._reply(result)
        while isinstance(message := self._reply(None), _Request):
            self._answer(message)
        return message

    def _reply(self, message: Any) -> Any:
        message = self._world.reply(message)
        if self._after_queue:
            self._after_queue.pop()()
        return message

    def _answer(self, request: _Request) -> Any:
        with np.errstate(all="ignore"), unshared_errors():
            own = request.part(self._own, *request.arguments)
        return self._world.reduce(own, add_parts)

    def _sum(self, part: Callable[Concatenate[LocalPart, P], T], *arguments: P.args, **_: P.kwargs) -> T:
        return self._answer(self._reply(_Request(part, arguments)))

    def gradient(self, x: Vector) -> Vector:
        """∇f(x), which is not finite outside the objective's domain."""
        return self._sum(LocalPart.gradient, x)

    def noisy_gradient(self, x: Vector) -> tuple[Vector, Vector]:
        """∇f(x), and the squares of its likely rounding errors."""
        return self._sum(LocalPart.noisy_gradient, x)

    def gradient_and_floor(self, x: Vector) -> tuple[Vector, Vector, Vector, Largest]:
        """The `gradient`, `noise`, `floor` and `curvature_rate` of a `Linearization`."""
        return self._sum(LocalPart.gradient_and_floor, x)

    def linearize(self, x: Vector, dense: bool, rough: bool = False) -> Linearization:
        """This also fixes the point of `product` and `split`. A `rough` result is unfit for a bound."""
        return Linearization(*self._sum(LocalPart.linearize, x, dense, rough))

    def product(self, d: Vector) -> Vector:
        """H·d."""
        return self._sum(LocalPart.product, d)

    def split(self, vectors: Matrix, diagonal: Vector) -> tuple[Vector, Vector]:
        """An upper bound on gᵀH⁻¹g for each row g, and a guess at H⁻¹g for the first, in one reduction.

        However g is split into parts r_i, gᵀH⁻¹g ≤ Σ r_iᵀH_i⁻¹r_i. Each node takes the share of g that it has
        of H's `diagonal`, and solves with its own Hessian.
        """
        return self._sum(LocalPart.split, vectors, diagonal)

    def energies(self, x: Vector, d: Vector) -> Vector:
        """dᵀHd and xᵀHx, with the Hessian at x."""
        return self._sum(LocalPart.energies, x, d)

    def separation(self, direction: Vector) -> Matrix:
        """See `Objective.separation`."""
        return self._sum(LocalPart.separation, direction)


def add_parts(first: Any, second: Any) -> Any:
    """Two nodes' parts of a sum as one."""
    return tuple(map(add_parts, first, second)) if isinstance(first, tuple) else first + second


def _estimated_diagonal(product: Operator, dim: int) -> Vector:
    """The lengths of the Hessian's rows, which are no less than its diagonal, from four random products."""
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (4, dim))
    return norm([product(probe) for probe in probes], axis=0) / 2
