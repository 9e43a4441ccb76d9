"""Rank 0's answers to the stopping rule's questions about one iterate."""

import math
from dataclasses import dataclass

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.diagnosis import FLAT, SOUND, diagnose
from dpdm_mpi.central.error_bound import ErrorBounds
from dpdm_mpi.central.global_objective import Inquiry
from dpdm_mpi.central.nonsmooth import Settled, bound_at, settle
from dpdm_mpi.central.reference import Reference
from dpdm_mpi.loop.stopping import PROMISE, Errors
from dpdm_mpi.numerics.terms import Term
from dpdm_mpi.problems.scaling import Scaling


@dataclass
class Observed:
    """The last iterate that the monitor has taken in. Part of the checkpoint."""

    mean: Vector  # In the method's variables.
    error: float | None = None
    consensus: float = 0.0
    expansion_point: Vector | None = None  # Of the last Hessian, so that a resumed run gets the same bounds.


class Examiner:
    def __init__(
        self, scaling: Scaling, reference: Reference, tol: float, floor: Vector, term: Term | None
    ) -> None:
        self._scaling, self._reference, self._tol, self._term = scaling, reference, tol, term
        self._bounds, self._singular = ErrorBounds(scaling, floor=floor), False
        self._settled: Settled | None = None
        self.exact = reference.z is not None
        self.x = scaling.scale
        self.found: Errors | None = None  # For the iterate in hand.

    def look_at(self, observed: Observed, x: Vector, live: Observed | None = None) -> None:
        """`x` is the scaled mean. If `observed` is a copy, it is `live` that gets the consensus error."""
        self.found = self.found if live else None
        self._observed, self._live, self.x = observed, live or observed, x
        self._settled = None

    def _settle(self, term: Term) -> Inquiry[Settled]:
        self._settled = self._settled or (yield from settle(term, self.x))
        return self._settled

    def result(self) -> Inquiry[Vector | None]:
        """In the problem's variables, where it is not simply the mean."""
        return self._scaling.to_problem((yield from self._settle(self._term)).x) if self._term else None

    def errors(self, tight: bool) -> Inquiry[Errors]:
        self.found = yield from self._errors(tight)
        return self.found

    def _errors(self, tight: bool) -> Inquiry[Errors]:
        seen, reference, term = self._observed, self._reference, self._term
        x = (yield from self._settle(term)).x if term else self.x
        if reference.scaled is not None and seen.error is not None:
            # The reference has bounds of its own, so one product with its Hessian settles the rest.
            error, size = yield "energies", reference.scaled, x - reference.scaled
            hessian = math.sqrt(abs(error) / size) if size > 0 else math.inf
            hessian += reference.hessian_accuracy
            if hessian <= PROMISE * self._tol:
                return Errors(seen.error + (reference.accuracy or 0.0), hessian)
        if term:
            bound = yield from bound_at(term, (yield from self._settle(term)), self._scaling, self._tol)
        else:
            seen.expansion_point = self._bounds.expansion_point(x, seen.expansion_point)
            bound = yield from self._bounds.at(x, seen.expansion_point, self._tol, tight or self.exact)
        self._singular = bound.singular
        size, moved = (float(np.linalg.norm(self._scaling.to_problem(q))) for q in (x, x - self.x))
        apart = moved + self._live.consensus * (size + moved + 1)
        relative = (bound.distance + apart) / (max(size - bound.distance, 0) + 1)
        found = max(relative, seen.error or 0.0), bound.hessian
        return Errors(*(math.inf if math.isnan(value) else value for value in found))

    def diagnosis(self) -> Inquiry[str]:
        if self._term:  # It may well make a minimiser where the smooth part has none.
            return FLAT if self._singular else SOUND
        return (yield from diagnose(self.x, self._scaling))
