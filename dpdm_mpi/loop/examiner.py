"""Rank 0's answers to the stopping rule's questions about one iterate."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.diagnosis import Diagnosis, diagnose
from dpdm_mpi.central.error_bound import Bound, bound_by_penalty, error_bound
from dpdm_mpi.central.nonsmooth import Snapped, nonsmooth_bound, snap
from dpdm_mpi.central.own_points import AtOwnPoints
from dpdm_mpi.central.reference import Reference
from dpdm_mpi.central.summed_hessian import DenseHessian, SummedHessian, hessian_at
from dpdm_mpi.central.summed_objective import SummedObjective
from dpdm_mpi.loop.stopping import BOUND_SLACK, GUARANTEE, Errors
from dpdm_mpi.methods.base import Method
from dpdm_mpi.numerics.terms import Term
from dpdm_mpi.problems.scaling import Scaling

_SAME_HESSIAN = 1e-6  # Within this share of ‖x‖, the last summed Hessian is used again.


@dataclass
class Observed:
    """The last iterate that the monitor has taken in. Part of the checkpoint."""

    mean: Vector  # In the method's variables.
    error: float | None = None
    consensus: float = 0.0
    expansion_point: Vector | None = None  # Of the last Hessian, so that a resumed run gets the same bounds.


class Examiner:
    """`floor` is a diagonal that the Hessian is above, in the problem's variables."""

    def __init__(
        self,
        objective: SummedObjective,
        scaling: Scaling,
        reference: Reference,
        tol: float,
        floor: Vector,
        term: Term | None,
        method: Method,
    ) -> None:
        self._objective, self._scaling, self._term = objective, scaling, term
        self._reference, self._tol, self._floor = reference, tol, floor
        self._hessian: SummedHessian | None = None
        self._snapped: Snapped | None = None
        self._singular, self._dense = False, method.whole_newton
        # A method that takes the problem's own variables converges only where those are well conditioned.
        self._try_penalty = not method.takes_scaling and floor.all()
        self._offered: AtOwnPoints | None = None
        self.exact = reference.z is not None
        self.x = np.zeros_like(floor)
        self.found: Errors | None = None  # For the iterate in hand.

    def look_at(self, observed: Observed, x: Vector, live: Observed | None = None) -> None:
        """`x` is the scaled mean. If `observed` is a copy, it is `live` that gets the consensus error."""
        self.found = self.found if live else None
        self._observed, self._live, self.x = observed, live or observed, x
        self._snapped = None
        self._at_zero = False

    def offer(self, parts: AtOwnPoints | None) -> None:
        """Keep the derivatives that came with the iterate, from which a bound needs no further reduction."""
        self._offered = parts

    def _snap(self, term: Term) -> Snapped:
        self._snapped = self._snapped or snap(self._objective, term, self.x)
        return self._snapped

    def result(self) -> Vector | None:
        """The answer in the problem's variables, where it is not simply the mean."""
        if self._at_zero:
            return np.zeros_like(self.x)
        return self._scaling.to_problem(self._snap(self._term).x) if self._term else None

    def errors(self, tight: bool) -> Errors:
        x = self._snap(self._term).x if self._term else self.x
        self.found = self._against_reference(x) or self._by_bound(x, tight)
        return self.found

    def _against_reference(self, x: Vector) -> Errors | None:
        """A computed z* has bounds of its own, so one product with the Hessian settles the rest."""
        reference, error = self._reference, self._observed.error
        if reference.scaled is None or error is None:
            return None
        off, size = self._objective.energies(reference.scaled, x - reference.scaled)
        hessian = reference.hessian_accuracy + (math.sqrt(abs(off) / size) if size > 0 else math.inf)
        return (
            Errors(error + (reference.accuracy or 0.0), hessian) if hessian <= GUARANTEE * self._tol else None
        )

    def _by_bound(self, x: Vector, tight: bool) -> Errors:
        objective, scaling, parts = self._objective, self._scaling, self._offered
        size, snapped_by = (float(norm(scaling.to_problem(q))) for q in (x, x - self.x))
        if self._term:
            bound = nonsmooth_bound(
                objective, self._term, self._snap(self._term), scaling, self._tol, self._dense
            )
        elif parts:
            hessian = DenseHessian(objective, x, parts.moved_to(x), scaling)
            spread = math.sqrt(parts.squares) + float(norm(x - parts.mean))
            bound = error_bound(objective, hessian, x, hessian.gradient, self._tol, spread=spread)
        else:
            bound = self._smooth_bound(x, tight)
        if parts:  # The mean distance from x is no more than its root mean square.
            disagreement = math.sqrt(parts.problem_squares / parts.nodes)
        else:
            disagreement = snapped_by + self._live.consensus * (size + snapped_by + 1)
        self._singular, self._at_zero = bound.singular, bound.at_zero
        relative = (bound.distance + disagreement) / (max(size - bound.distance, 0) + 1)
        found = max(relative, self._observed.error or 0.0), bound.hessian
        relative, in_hessian = (math.inf if math.isnan(value) else value for value in found)
        return Errors(relative, in_hessian, unique=not bound.singular)

    def _smooth_bound(self, x: Vector, tight: bool) -> Bound:
        if self._try_penalty and not (tight or self.exact):
            bound = bound_by_penalty(self._objective, x, self._scaling)
            relative = bound.distance / (float(norm(self._scaling.to_problem(x))) + 1)
            if max(relative / BOUND_SLACK, bound.hessian / GUARANTEE) <= self._tol / 2:
                return bound
        point = self._observed.expansion_point
        if point is None or not norm(x - point) <= _SAME_HESSIAN * norm(x):
            point = self._observed.expansion_point = x
        if self._hessian is None or not np.array_equal(self._hessian.point, point):
            self._hessian = hessian_at(self._objective, point, self._scaling, self._dense)
        g = self._hessian.gradient if self._hessian.point is x else self._objective.gradient(x)
        floor = None if tight or self.exact else self._floor
        return error_bound(self._objective, self._hessian, x, g, self._tol, floor)

    def diagnosis(self) -> Diagnosis:
        if self._term:  # A term may well make a minimiser where the smooth part has none.
            return Diagnosis.FLAT if self._singular else Diagnosis.SOUND
        self._hessian = None  # The nodes' products will no longer be those of this Hessian.
        return diagnose(self._objective, self.x, self._scaling)
