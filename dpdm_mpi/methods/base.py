"""The contract between a method and the driver that runs it.

A method is a frozen dataclass of settings. The driver calls `prepare` to derive the settings that were left
open, `init` to make the state, and then `step` once per iteration. `Method` has a whole example.
"""

import dataclasses
import math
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

# The default of a setting that a preset or `Method.prepare` will fill in. `parameter` has an example.
AUTO: Any = None


def parameter(
    default: Any,
    help: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    tune: bool = False,
) -> Any:
    """Declare a setting of a `Method`, which becomes a keyword of `solve` and a flag of the command.

    Annotate the field as ``float``, ``int`` or ``bool``.

    Parameters
    ----------
    default : float, int, bool or AUTO
        The value if the user gives none. `AUTO` means that `Method.prepare` derives the value.
    help : str
        The setting's description in ``dpdm --help``.
    above, at_least : float, optional
        A strict and an inclusive lower limit. A value that violates one raises `InputError`.
    below : float, optional
        A strict upper limit.
    tune : bool, default False
        Whether `tune` searches this setting when the user names no settings to search.

    Returns
    -------
    dataclasses.Field
        The field, to be assigned in the body of the class.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from dpdm_mpi import AUTO, Method, parameter
    >>> @dataclass(frozen=True)
    ... class Descent(Method):
    ...     name = "descent"
    ...     alpha: float = parameter(AUTO, "the step size", above=0, tune=True)
    ...     def init(self, node): ...  # See Method for these two.
    ...     def step(self, node, state): ...
    >>> Descent().alpha is AUTO
    True
    >>> Descent().filled(alpha=0.5).alpha, Descent(alpha=0.1).filled(alpha=0.5).alpha
    (0.5, 0.1)
    >>> Descent(alpha=0)
    Traceback (most recent call last):
    dpdm_mpi.errors.InputError: alpha must be above 0, not 0
    """
    metadata = {"help": help, "above": above, "at_least": at_least, "below": below, "tune": tune}
    return dataclasses.field(default=default, metadata=metadata)


def three_digits(value: float) -> float:
    """Round a derived step size to three digits, so that the printed value is exactly the one in use."""
    return float(f"{value:.3g}")


def type_name(field: dataclasses.Field[Any]) -> str:
    """Return the name of a field's type, such as 'float', whether or not its annotation is a string."""
    return str(getattr(field.type, "__name__", field.type))


@dataclass(frozen=True)
class Node:
    """One rank's view of the problem and the network, which `Method.init` and `Method.step` receive.

    Attributes
    ----------
    f : Objective
        This node's function f_i, with ``gradient(x)`` and ``hessian(x)``. The Hessian is computed by finite
        differences if the objective has no formula for it.
    net : Neighborhood
        The links to the neighbours. ``net.mix(kind, q)`` returns (Wq)_i for the mixing matrix W, and
        ``net.gather(kind, q)`` returns the neighbours' vectors as rows. Each such call is one round, which is
        counted under the name ``kind``. All nodes must make the same rounds in the same order.
    rank : int
        This node's number.
    x0 : ndarray of shape (p,)
        The start point.
    v0 : ndarray of shape (p,)
        In a warm start, the dual variables that make an optimal `x0` a fixed point; otherwise zeros. They sum
        to zero over the nodes.
    term : Term or None
        This node's share of the non-smooth term, with ``prox(v, step)``, if the problem has such a term.
    memory : float
        The bytes that this rank may use, for a state that grows.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from dpdm_mpi import Method, Node, solve
    >>> @dataclass
    ... class State:
    ...     x: object
    >>> class Descent(Method):
    ...     name = "descent"
    ...     def init(self, node: Node):
    ...         return State(node.x0.copy())
    ...     def step(self, node: Node, state):
    ...         state.x = node.net.mix("x", state.x) - 0.5 * node.f.gradient(state.x)
    >>> solve(lambda x: x - 3, [0.0], method=Descent()).x.round(6).tolist()
    [3.0]
    """

    f: Objective
    net: Neighborhood
    rank: int
    x0: Vector
    v0: Vector
    term: Term | None = None
    memory: float = math.inf


@dataclass(frozen=True)
class Curvature:
    """Eigenvalues of the local Hessians, estimated by Lanczos."""

    smallest: float  # μ: the least over all nodes, and positive
    largest: float  # L: the greatest over all nodes
    typical: float  # The mean eigenvalue, averaged over nodes
    strongly_convex: bool = True  # No node has shown that it is not.


@dataclass(frozen=True)
class JobInfo:
    """The facts from which `Method.prepare` derives settings. They are the same on every rank.

    Attributes
    ----------
    dim : int
        The number of variables, p.
    topology : Topology
        The graph. Its ``sigma`` and ``rho`` are the smallest positive and the largest eigenvalue of I − W.
    memory : int
        The bytes that one rank may use, given the other ranks on its host.
    measure : callable
        Estimates the curvature. Read `curvature` instead, which keeps the estimate.
    curvature : Curvature
        The ``smallest``, ``typical`` and ``largest`` eigenvalue of the nodes' Hessians at the start point.
    curvature_near_solution : Curvature
        The same with each node at its own minimiser, which takes it some Newton steps to find. The
        ``smallest`` and ``largest`` eigenvalues cover the start point as well.
    measure_near_solution : callable, optional
        Estimates that curvature. Without it, the curvature at the start point stands in.
    preconditioned : bool, default False
        Whether the variables have been changed so that the nodes' mean Hessian is the identity.

    Examples
    --------
    The driver makes this object. One made by hand can test a method's `prepare`:

    >>> from dpdm_mpi.graphs.build import build_topology
    >>> from dpdm_mpi.methods.base import Curvature, JobInfo
    >>> ring = build_topology("ring", 4)
    >>> job = JobInfo(dim=20, topology=ring, memory=10**9, measure=lambda: Curvature(1.0, 10.0, 4.0))
    >>> job.curvature.largest, round(job.topology.sigma, 3)
    (10.0, 0.667)
    """

    dim: int
    topology: Topology
    memory: int
    measure: Callable[[], Curvature]
    measure_near_solution: Callable[[], Curvature] | None = None
    preconditioned: bool = False

    @cached_property
    def curvature(self) -> Curvature:
        """Measure the curvature on first use. That is collective, so read it on every rank or on none."""
        return self.measure()

    @cached_property
    def curvature_near_solution(self) -> Curvature:
        """Measure the curvature at the nodes' own minimisers on first use, which is collective as well."""
        return self.measure_near_solution() if self.measure_near_solution else self.curvature

    def require(self, nbytes: float, what: str, advice: str) -> None:
        """Raise InputError if `what` needs more bytes than a rank has, before the system kills the job."""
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
    """The base class of an optimization method: frozen settings, and `init` and `step` over a state.

    Subclass it as a frozen dataclass whose fields are made by `parameter`. Pass an instance to `solve`, or
    give the command ``--method MODULE:CLASS``. Define `init` and `step`; the hooks `prepare`, `with_preset`
    and `form` are optional. The driver does the counting, timing, stopping and checkpointing.

    Attributes
    ----------
    name : str
        The method's name in the output. Every subclass must set this class attribute; the others have
        defaults.
    centralized : bool, default False
        Whether the method sums over all ranks, where a decentralized method talks to neighbours only.
    takes_scaling : bool, default False
        Whether a badly scaled problem is given to the method in rescaled variables. Published methods leave
        this off, because it would change their iterates.
    takes_terms : bool, default False
        Whether the method handles `Node.term`, and so can solve problems with a non-smooth term.
    stands_rounding : bool, default True
        Whether the method may run with compressed messages (``wire_bits`` below 64).
    stands_loss : bool, default False
        Whether the method may run while links fail.

    Notes
    -----
    The state is a dataclass with the iterate in its field ``x``. A checkpoint stores the state and nothing
    else of the method, so the state must hold everything that one step passes to the next. It may contain
    arrays, numbers, None, and lists or dataclasses of those. A field that holds a dataclass, or a list of
    dataclasses, must keep the structure that `init` gave it.

    Examples
    --------
    Gradient tracking, with a step size that is derived from the problem unless the user gives one:

    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from dpdm_mpi import AUTO, Method, parameter, solve
    >>> @dataclass
    ... class State:
    ...     x: np.ndarray
    ...     gradient: np.ndarray
    ...     tracker: np.ndarray  # This node's estimate of the mean gradient.
    >>> @dataclass(frozen=True)
    ... class Tracking(Method):
    ...     name = "tracking"
    ...     alpha: float = parameter(AUTO, "the step size", above=0)
    ...
    ...     def prepare(self, job):
    ...         return self.filled(alpha=0.1 / job.curvature.largest)
    ...
    ...     def init(self, node):
    ...         gradient = node.f.gradient(node.x0)
    ...         return State(node.x0.copy(), gradient, gradient.copy())
    ...
    ...     def step(self, node, state):
    ...         state.x = node.net.mix("x", state.x) - self.alpha * state.tracker
    ...         gradient = node.f.gradient(state.x)
    ...         state.tracker = node.net.mix("tracker", state.tracker) + gradient - state.gradient
    ...         state.gradient = gradient
    >>> result = solve(lambda x: x - 3, np.zeros(2), method=Tracking())
    >>> result.success, result.x.round(6).tolist()
    (True, [3.0, 3.0])
    """

    name: ClassVar[str]
    centralized: ClassVar[bool] = False
    takes_scaling: ClassVar[bool] = False
    takes_terms: ClassVar[bool] = False
    stands_rounding: ClassVar[bool] = True
    stands_loss: ClassVar[bool] = False
    # Every node takes Newton steps on the whole objective. The monitor then expects a sudden end, and sums a
    # dense Hessian at any p. It is not for users' methods.
    whole_newton: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            kind = {"int": int, "float": float}.get(type_name(field))
            if value is not AUTO and kind:
                limits = {name: field.metadata.get(name) for name in ("at_least", "above", "below")}
                converted(field.name, value, number(kind, **limits, parse=False))

    def filled(self: M, **values: Any) -> M:
        """Return a copy in which the settings that are still AUTO take the given values."""
        unset = {name: value for name, value in values.items() if getattr(self, name) is AUTO}
        return dataclasses.replace(self, **unset)

    def with_preset(self: M, preset: Preset) -> M:
        """Fill in the paper's settings for this experiment, if the paper has any for this method."""
        return self

    def prepare(self: M, job: JobInfo) -> M:
        """Return a copy with a value for every setting that is still AUTO, usually by calling `filled`.

        Every rank calls this once before `init`. If it raises InputError on any rank, all ranks raise one.
        """
        return self

    def iterations_that_fit(self, dim: int, memory: int) -> float:
        """Return how many iterations a state that grows can take in `memory` bytes. The run stops there."""
        return math.inf

    def form(self) -> str:
        """Return a few words on how the method stores its matrices, to be printed after its name."""
        return ""

    @abstractmethod
    def init(self, node: Node) -> Any:
        """Return the state before the first iteration. Rounds and time spent here count as set-up."""

    @abstractmethod
    def step(self, node: Node, state: Any) -> None:
        """Do one iteration, updating `state` in place."""
