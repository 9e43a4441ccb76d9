"""The contract between a method and the driver."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

from dpdm_mpi.arrays import Vector
from dpdm_mpi.comm.neighborhood import Neighborhood
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.numerics.terms import Term
from dpdm_mpi.options import converted, number
from dpdm_mpi.problems.objective import Objective

M = TypeVar("M", bound="Method")

# The default of a setting that a preset or `prepare` will fill in.
AUTO: Any = None


def parameter(
    default: Any,
    help: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    tune: bool = False,
) -> Any:
    """A setting of a method. It becomes the flag of its name; `tune` lets `dpdm tune` search it."""
    metadata = {"help": help, "above": above, "at_least": at_least, "tune": tune}
    return dataclasses.field(default=default, metadata=metadata)


def three_digits(value: float) -> float:
    """For derived steps, so that the printed ones are those in force."""
    return float(f"{value:.3g}")


def type_name(field: dataclasses.Field[Any]) -> str:
    """'float', 'int' or 'bool', whether or not the annotation is a string."""
    return str(getattr(field.type, "__name__", field.type))


@dataclass(frozen=True)
class Node:
    """All that one rank's method may touch."""

    f: Objective
    net: Neighborhood
    rank: int
    x0: Vector
    # For a warm start, the dual variables that make x0 a fixed point if it is optimal; else zeros. Σv0 = 0.
    v0: Vector
    term: Term | None = None  # This node's share of a non-smooth term, with `prox(v, step)`.


@dataclass(frozen=True)
class Curvature:
    """Eigenvalues of the local Hessians at the start point, estimated by Lanczos."""

    smallest: float  # μ: the least over all nodes, and positive
    largest: float  # L: the greatest over all nodes
    typical: float  # The mean eigenvalue, averaged over nodes
    strongly_convex: bool = True  # No node has shown that it is not.


@dataclass(frozen=True)
class JobInfo:
    """What set-up knows of the job. The same on every rank."""

    dim: int
    topology: Topology
    memory: int  # Bytes that one rank may take, given the ranks that share its host.
    measure: Callable[[], Curvature]

    @cached_property
    def curvature(self) -> Curvature:
        """Measured on first use, which is collective: ask on every rank or on none."""
        return self.measure()

    def require(self, nbytes: float, what: str, advice: str) -> None:
        """Refuse at once what could only end in an out-of-memory kill."""
        if nbytes > self.memory:
            raise InputError(
                f"{what} would take {nbytes / 1e9:.3g} GB a rank at p = {self.dim}, "
                f"and a rank has {self.memory / 1e9:.3g} GB; {advice}"
            )


@dataclass(frozen=True)
class Preset:
    """One of the paper's experiments: 'quadratic' with its κ_f, or the name of a data set."""

    name: str
    cond: float = 100.0


@dataclass(frozen=True)
class Method(ABC):
    """Frozen settings, plus `init` and `step` over an explicit state.

    The state is a dataclass with the iterate in `x`. It is also the checkpoint, so whatever a step carries
    over must be in it: arrays, numbers, None, and lists or dataclasses of those. Lists of dataclasses, and
    dataclass-valued fields, keep the shape that `init` gave them.
    """

    name: ClassVar[str]
    centralized: ClassVar[bool] = False
    # Run on well-scaled variables where the problem's own are not. That would change a published method.
    takes_scaling: ClassVar[bool] = False
    takes_terms: ClassVar[bool] = False  # It heeds `Node.term`.
    stands_rounding: ClassVar[bool] = True  # It may run with fewer wire bits.
    stands_loss: ClassVar[bool] = False  # It may run where links fail.

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, kind = getattr(self, field.name), {"int": int, "float": float}.get(type_name(field))
            if value is not AUTO and kind:
                limits = field.metadata.get("at_least"), field.metadata.get("above")
                converted(field.name, value, number(kind, *limits, parse=False))

    def filled(self: M, **values: Any) -> M:
        """A copy in which the settings that are still AUTO take these values."""
        unset = {name: value for name, value in values.items() if getattr(self, name) is AUTO}
        return dataclasses.replace(self, **unset)

    def with_preset(self: M, preset: Preset) -> M:
        """Fill in the paper's settings for this experiment, where it has any for this method."""
        return self

    def prepare(self: M, job: JobInfo) -> M:
        """Fill in every setting that is still AUTO. May raise InputError, on all ranks alike."""
        return self

    def form(self) -> str:
        """A few words for the set-up lines on how the method holds its matrices, if it has any."""
        return ""

    @abstractmethod
    def init(self, node: Node) -> Any:
        """The state before iteration 0. Its rounds and time count as set-up."""

    @abstractmethod
    def step(self, node: Node, state: Any) -> None:
        """One iteration, in place."""
