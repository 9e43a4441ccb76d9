"""What the user said about a non-smooth term."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Mask, Vector
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.numerics.terms import Given, Separable, Term
from dpdm_mpi.options import Options, number, option, text
from dpdm_mpi.plugins import load_object
from dpdm_mpi.problems.custom import real_vector

_BOUNDS = "a lower and an upper bound, in that order, such as 0,inf"


def _sides(value: Any) -> Any:
    if isinstance(value, str):
        return [float(side) if side.strip() else None for side in value.split(",")]
    if hasattr(value, "lb"):
        return value.lb, value.ub
    # As in scipy, a tuple for each variable.
    return zip(*value, strict=True) if all(isinstance(item, tuple) for item in value) else value


def _bounds(value: Any) -> tuple[Vector, Vector]:
    """None, or nothing, leaves a side open."""
    try:
        sides = zip(_sides(value), (-math.inf, math.inf), strict=True)
        low, high = (np.where(np.equal(side, np.array(None)), end, side).astype(float) for side, end in sides)
        if max(low.ndim, high.ndim) <= 1 and np.all((low <= high) & (low < math.inf) & (high > -math.inf)):
            return low, high
    except (TypeError, ValueError):
        pass
    raise ValueError(_BOUNDS)


def _function(value: Any) -> Any:
    if not callable(
        function := load_object(value) if isinstance(value, str) and ":" in text(value) else value
    ):
        raise ValueError("a function of a vector and a step")
    return function


@dataclass(frozen=True)
class TermSpec(Options):
    """Non-smooth terms"""

    l1: float = option(0.0, number(float, 0), "TAU", "the strength of the L1 penalty, as in the lasso")
    bounds: Any = option(None, _bounds, "LOW,HIGH", "keep every coefficient but the intercept in this range")
    prox: Any = option(
        None,
        _function,
        "MODULE:FUNCTION",
        "add a non-smooth term of your own, given by its proximal operator",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prox and (self.l1 or self.bounds):
            raise InputError(
                f"stands for the whole term, so it cannot go with {spell(self.name)}", setting="prox"
            )

    @property
    def name(self) -> str:
        """Of a setting that is in force, if one is."""
        return "l1" if self.l1 else "bounds" if self.bounds else "prox" if self.prox else ""

    def title(self) -> str:
        """The end of the problem's one-line description."""
        parts = [f"l1 {self.l1:g}"] if self.l1 else []
        if self.bounds and max(side.size for side in self.bounds) == 1:
            parts.append("bounds {:g} to {:g}".format(*(side.item() for side in self.bounds)))
        elif self.bounds or self.prox:
            parts.append("bounds" if self.bounds else "a prox")
        return "".join(f", {part}" for part in parts)

    def record(self, dim: int = 0) -> dict[str, Any]:
        """What defines the term. A function shows only by what it makes of one vector of `dim` entries."""
        shown = self.bounds or ()
        if self.prox and dim:
            probe = np.random.default_rng(0).standard_normal(dim)
            shown = [real_vector(Given(self.prox).prox(probe, step), "prox") for step in (1e-3, 1.0)]
        digest = hashlib.sha256(
            b"".join(part.astype("<f4" if self.prox else "<f8").tobytes() + b"," for part in shown)
        )
        return {
            "l1": self.l1,
            "bounds or prox": digest.hexdigest()[:16] if shown else bool(self.prox) or None,
        }

    def build(self, weights: Mask) -> Term:
        """In the user's units. `weights` marks the variables that are not intercepts."""
        if self.prox:
            return Given(self.prox)
        low, high = np.full((2, len(weights)), [[-math.inf], [math.inf]])
        for side, given in zip((low, high), self.bounds or (), strict=False):
            if given.size not in (1, weights.sum()):
                cause = f"has {given.size} entries a side, but there are {weights.sum()} weights"
                raise InputError(
                    cause if weights.all() else f"{cause} besides the intercept", setting="bounds"
                )
            side[weights] = given
        return Separable(np.where(weights, self.l1, 0.0), low, high)
