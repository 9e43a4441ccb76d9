"""What a method sees of the network."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.graphs.topology import Topology


class Neighborhood(ABC):
    """One node's links to its neighbours, which a method finds in ``node.net``.

    Each call that takes a `kind` is one round, which every node must make. The `kind` names the round in the
    timings, and keeps one message length for a whole run. Received blocks have one row for each neighbour, in
    the order of `neighbors`, and are valid until the next round of that kind.

    Where messages are compressed or links fail, `gather` and `gather_scalar` return values from which the
    disagreements still sum to zero over the nodes. For a dead link they return this node's own value.

    Attributes
    ----------
    neighbors : tuple of int
        The neighbours' ranks, in ascending order.
    degree : int
        The number of neighbours.
    weights : ndarray of shape (degree,)
        The mixing weights w_ij.
    self_weight : float
        The mixing weight w_ii.
    up : ndarray of bool, of shape (degree,)
        The links that are up in this iteration.
    bits : int
        The bits for each number of a vector message.
    reliable : bool
        Whether every link is up in every iteration.

    Examples
    --------
    Decentralized gradient descent mixes the iterates in one round, and then takes a gradient step.

    >>> from dataclasses import dataclass
    >>> from dpdm_mpi import Method, solve
    >>> @dataclass
    ... class State:
    ...     x: object
    >>> class Descent(Method):
    ...     name = "descent"
    ...     def init(self, node):
    ...         return State(node.x0.copy())
    ...     def step(self, node, state):
    ...         net = node.net
    ...         mixed = net.self_weight * state.x + net.weights @ net.gather("x", state.x)
    ...         state.x = mixed - 0.5 * node.f.gradient(state.x)
    >>> solve(lambda x: x - 3, [0.0], method=Descent()).x.round(6).tolist()
    [3.0]
    """

    bits = 64
    reliable = True
    graph: Topology  # The whole graph, without the links that are never up.

    def __init__(self, neighbors: Sequence[int], weights: Vector) -> None:
        self.neighbors = tuple(neighbors)
        self.degree = len(self.neighbors)
        self.weights = weights
        self.self_weight = 1.0 - float(weights.sum())
        self.up = np.ones(self.degree, bool)
        self._differences: dict[int, Matrix] = {}

    @abstractmethod
    def gather(self, kind: str, q: Vector, exact: int = 0) -> Matrix:
        """Send q, (n,), to every neighbour; return theirs, (degree, n).

        The last `exact` entries are never compressed.
        """

    @abstractmethod
    def gather_scalar(self, kind: str, value: float) -> Vector:
        """A scalar round: send one number to every neighbour; return theirs, (degree,)."""

    @abstractmethod
    def gather_some(self, kind: str, q: Vector, send_to: Mask, receive_from: Mask, exact: int = 0) -> Matrix:
        """As `gather`, on the marked links only; other rows keep their last value. Both ends must agree."""

    @abstractmethod
    def scatter(self, kind: str, blocks: Matrix) -> Matrix:
        """Send row k of blocks, (degree, n), to neighbour k; return what each addressed to this node.

        The row of a dead link keeps its last value.
        """

    @abstractmethod
    def post(self, kind: str, messages: Sequence[bytes | None]) -> list[Any]:
        """Send each neighbour its bytes, as they are; return theirs, or None where the link is down.

        None in place of a message leaves that link unused, on which both ends must agree.
        """

    @abstractmethod
    def global_sum(self, kind: str, q: Vector) -> Vector:
        """The sum over all nodes, as a new array. Refused unless the method says that it is centralized."""

    def disagreement_with(self, q: Vector, theirs: Matrix) -> Vector:
        """(Zq)_i from blocks already received, as a new array.

        Summing w_ij(q_i − q_j) makes rounding shrink with the disagreement. The form q_i − Σ w_ij q_j
        leaves a bias of ε‖q‖ a round, which a dual variable would add up without end.
        """
        differences = self._differences.get(len(q))
        if differences is None:
            differences = self._differences[len(q)] = np.empty((self.degree, len(q)))
        return self.weights.dot(np.subtract(q, theirs, out=differences))

    def disagreement(self, kind: str, q: Vector) -> Vector:
        """(Zq)_i = q_i − (Wq)_i, as a new array."""
        return self.disagreement_with(q, self.gather(kind, q))

    def mix(self, kind: str, q: Vector) -> Vector:
        """(Wq)_i, as a new array."""
        return q - self.disagreement(kind, q)
