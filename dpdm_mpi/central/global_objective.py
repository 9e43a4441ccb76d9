"""Σf_i as rank 0 sees it: it asks questions, and gets the sums of the nodes' answers, never their rows.

Work on the sum is written as a generator that yields questions, so that it does not depend on how they
travel. Rank 0 takes every decision, so hosts that round differently cannot branch apart.
"""

from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.linalg import norm
from scipy.linalg.lapack import dtrttp

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.errors import unshared_errors
from dpdm_mpi.numerics.conjugate_gradients import LEAST_CURVATURE, conjugate_gradients
from dpdm_mpi.problems.objective import Objective, Operator

T = TypeVar("T")
Question = tuple[Any, ...]  # The name of a method of `Answers`, and its arguments.
Inquiry = Generator[Question, Any, T]

_STEP = (
    1e-4  # Of central differences, as a share of the distance over which the gradient changes by its size.
)


class Largest(float):
    """An answer of which the largest is wanted, and not the sum."""

    def __add__(self, other: float) -> "Largest":
        return Largest(max(self, other))


class Linearization(NamedTuple):
    gradient: Vector
    noise: Vector  # The squares of the gradient's likely rounding errors.
    hessian: (
        Matrix  # Its upper triangle, if it is exact; all of it, if measured; or its diagonal, if not dense.
    )
    floor: Vector
    energy: float  # xᵀHx
    curvature_rate: Largest


def add(first: Any, second: Any) -> Any:
    """Two nodes' answers as one."""
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    return first + second


class Answers:
    """One node's side."""

    def __init__(self, f: Objective) -> None:
        self._f = f
        self._product: Operator = np.zeros_like
        self._diagonal = np.zeros(0)

    def to(self, question: Question) -> Any:
        with np.errstate(all="ignore"), unshared_errors():
            return getattr(self, question[0])(*question[1:])

    def gradient(self, x: Vector) -> Vector:
        return self._f.probe(x)

    def noisy_gradient(self, x: Vector) -> tuple[Vector, Vector]:
        g = self._f.probe(x)
        return g, self._f.gradient_noise(x, g) ** 2 if np.isfinite(g).all() else np.zeros_like(g)

    def linearize(self, x: Vector, dense: bool, rough: bool) -> tuple[Any, ...]:
        """Fixes the point of `product`. A `rough` model serves for a step, and never for a bound."""
        f, (g, noise) = self._f, (self._f.gradient(x), 0 * x) if rough else self.noisy_gradient(x)
        self._product = f.hessian_operator(x) if f.has_hessian else _differences(f, x, g)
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
        """For each row g, this node's term of a bound on gᵀH⁻¹g; and its part of a guess at H⁻¹ of the first.

        However g is split into parts r_i, gᵀH⁻¹g ≤ Σ r_iᵀH_i⁻¹r_i. Each node takes its share of the diagonal.
        """
        share, own = self._diagonal / diagonal, np.where(self._diagonal > 0, self._diagonal, 1.0)
        floor, terms, steps = np.maximum(self._f.curvature_floor(), LEAST_CURVATURE * own), [], []
        for r in share * vectors:
            solving = conjugate_gradients(r, own, floor, lambda step, r=r: 0.5 * abs(step.dot(r)) ** 0.5)  # type: ignore[misc]
            question, found = advance(solving, None)
            while question:
                question, found = advance(solving, self._product(question[1]))
            terms.append(found.d.dot(r) + found.remainder**2)
            steps.append(share * found.d)
        return np.array(terms), steps[0]

    def energies(self, x: Vector, d: Vector) -> Vector:
        """dᵀHd and xᵀHx, with the Hessian at x."""
        f = self._f
        product = f.hessian_operator(x) if f.has_hessian else _differences(f, x, f.gradient(x))
        return np.array([q.dot(product(q)) if q.any() else 0.0 for q in (d, x)])

    def separation(self, directions: Matrix) -> Matrix:
        return self._f.separation(directions)


def _differences(f: Objective, x: Vector, g: Vector) -> Operator:
    """Hessian products by central differences, with a step that suits x and g whatever their units."""
    pilot = np.random.default_rng(0).standard_normal(len(x))
    curvature = float(norm(Objective.hessian_operator(f, x)(pilot)) / norm(pilot))
    # The least step is for a solution at 0, where neither x nor g shows a scale.
    reach = _STEP * (float(norm(x)) + (min(float(norm(g)) / curvature, 1e3) if curvature > 0 else 0) + 1e-6)

    def product(d: Vector) -> Vector:
        h = reach / (float(norm(d)) or 1.0)
        return (f.gradient(x + h * d) - f.gradient(x - h * d)) / (2 * h)

    return product


def _estimated_diagonal(product: Operator, dim: int) -> Vector:
    """The lengths of the Hessian's rows, which are no less than its diagonal."""
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (4, dim))
    return np.sqrt(np.mean([product(probe) ** 2 for probe in probes], axis=0))


def advance(inquiry: Inquiry[T], total: Any) -> tuple[Question | None, Any]:
    """On rank 0: the next question, or else the result."""
    try:
        with np.errstate(all="ignore"):
            return inquiry.send(total), None
    except StopIteration as end:
        return None, end.value


def converse(world: Collectives, answers: Answers, respond: Callable[[Any], Any], message: Any) -> Any:
    """One sweep for each question: the answers go up, and what `respond` makes of their sum comes down."""
    while message[0] is not None:
        message = world.combine(answers.to(message[0]), add, respond)
    return message[1]


def inquire(world: Collectives, answers: Answers, inquiry: Inquiry[T]) -> T:
    """Run `inquiry` on rank 0, and return its result on every rank. Collective."""
    respond = partial(advance, inquiry)
    return converse(world, answers, respond, world.from_root(partial(respond, None)))
