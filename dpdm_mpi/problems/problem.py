"""One rank's part of a problem."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dpdm_mpi.arrays import Mask, Vector
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.data.schema import Schema
from dpdm_mpi.numerics.terms import Separable, Term
from dpdm_mpi.problems.objective import Objective
from dpdm_mpi.problems.probed_scaling import Rescaled, probe_scaling
from dpdm_mpi.problems.scaling import Scaling
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.problems.term_spec import TermSpec


class Scored(NamedTuple):
    """A solution's scores, under "train" and "test"."""

    overall: dict[str, Pending[Any]]  # On all ranks' rows, queued for the next reduction.
    own: dict[str, Any]  # On this rank's rows.


@dataclass(frozen=True)
class Problem:
    """This rank's objective, and what results and checkpoints need to know about the whole."""

    spec: ProblemSpec
    objective: Objective
    x0: Vector
    title: str
    # What defines the problem, as JSON values. A checkpoint is refused if any of it differs.
    defining: dict[str, Any]
    # What else the summary records: paths, shapes, how the file was read.
    details: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    names: tuple[str, ...] | None = None
    warm: bool = False  # Some rank starts away from 0.
    term_spec: TermSpec = field(default_factory=TermSpec)
    term: Term | None = None  # The non-smooth term that is added to Σf_i, in the objective's variables.

    @property
    def identity(self) -> dict[str, Any]:
        """`defining`, with the fingerprints filled in. A reduction must have delivered them."""
        return {key: item.value if isinstance(item, Pending) else item for key, item in self.defining.items()}

    def with_preset(self, preset: str) -> Problem:
        return replace(self, spec=replace(self.spec, preset=preset))

    def with_term(self, spec: TermSpec) -> Problem:
        term, defining = spec.build(self._not_intercepts()), self.defining | spec.record(self.objective.dim)
        if isinstance(term, Separable):  # Bounds are in the user's units. L1, like L2, is not converted.
            unit = np.where(
                self._not_intercepts(), self.from_original(self._not_intercepts().astype(float)), 1.0
            )
            term = replace(term, low=term.low * unit, high=term.high * unit)
        return replace(self, title=self.title + spec.title(), defining=defining, term_spec=spec, term=term)

    def _not_intercepts(self) -> Mask:
        """The variables to which an L1 penalty and bounds apply."""
        return np.ones(self.objective.dim, bool)

    def within_bounds(self, w: Vector) -> Vector:
        """Clip a result in the user's units, since the change of units may have rounded it past a bound."""
        term = self.term_spec.build(self._not_intercepts()) if self.term_spec.bounds else None
        return term.clip(w) if isinstance(term, Separable) else w

    @property
    def diagnose_at(self) -> float:
        """The iteration from which a run that is still going should ask whether there is a minimiser."""
        return math.inf if self.objective.convexity else 300

    def find_scaling(self, world: Collectives) -> Scaling:
        """The change of variables under which the problem is well scaled. Collective."""
        # The quadratic's eigenvectors are random, so its variables are scaled alike already. A user's prox
        # works only in the user's units.
        if self.spec.problem == "quadratic" or self.term_spec.prox:
            return Scaling(np.ones(self.objective.dim), self.objective.dim**0.5)
        return probe_scaling(self.objective, self.x0, world, mix=not self.term)

    def rescaled(self, scaling: Scaling) -> Objective:
        return Rescaled(self.objective, scaling)

    @property
    def schema(self) -> Schema | None:
        """How rows became features, if there were any."""
        return None

    def name_of(self, column: int) -> str:
        return self.names[column] if self.names else f"column {column + 1}"

    def to_original(self, z: Vector) -> Vector:
        """From the objective's variables to the units of the user's file."""
        return z

    def from_original(self, w: Vector) -> Vector:
        return w

    def scores(self, w: Vector, world: Collectives) -> Scored:
        """The scores of a solution in the original units."""
        return Scored({}, {})

    def intercept_gain(self, z: Vector, world: Collectives) -> Pending[float] | None:
        """For a fit that may lack an intercept by mistake, the share of its loss that one would remove."""
        return None


def digest(world: Collectives, *arrays: np.ndarray) -> Pending[str]:
    """A short fingerprint of arrays that are spread over the ranks."""
    local = hashlib.sha256()
    for array in arrays:
        local.update(str(array.shape).encode())
        local.update(np.ascontiguousarray(array).ravel().data)
    return world.collect(local.digest(), lambda each: hashlib.sha256(b"".join(each)).hexdigest()[:16])
