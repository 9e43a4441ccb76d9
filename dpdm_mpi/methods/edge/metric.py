"""What dpdm-edge asks of its matrices, dense or limited-memory, and how a node describes its own."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple, Protocol

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.numerics.quadratic_models import QuadraticModel
from dpdm_mpi.problems.objective import Objective


class Kind(IntEnum):
    NOTHING = 0
    PAIR = 1  # The vector is y, and s is the sender's last move.
    ADD = 2  # B ← scale·B + wwᵀ
    SUBTRACT = 3  # B ← scale·B − wwᵀ
    DIAGONAL = 4  # A new B with this diagonal. A limited-memory one also has the w sent since the last.


class Update(NamedTuple):
    """One change to a node's B. The owner decides it, and every holder of a copy applies the same."""

    kind: Kind
    vector: Vector
    scale: float = 1.0


class Move(NamedTuple):
    """Where a node's step ended, the gradient there, and the changes in both."""

    x: Vector
    g: Vector
    s: Vector
    y: Vector
    told: Vector  # The move that the neighbours see, which differs from s by rounding.
    seen: Matrix  # With `relaxed`, as in the method's state before this iteration's round.
    relaxed: Matrix


class Root(Protocol):
    """R, with RᵀR about a node's B."""

    @property
    def diagonal(self) -> Vector:
        """Of RᵀR, or of its diagonal part."""

    def times(self, s: Vector) -> Vector: ...
    def solve(self, z: Vector) -> Vector: ...
    def transposed(self, z: Vector) -> Vector: ...
    def solve_transposed(self, w: Vector) -> Vector: ...


class Metric(Protocol):
    """Index 0 is this node and k + 1 is neighbour k. E = 2·Σ_j M_ij."""

    weights: Vector

    def refresh(self, alpha: float, t: int, mine: Matrix, theirs: Matrix, in_step: Mask) -> bool:
        """Called before every iteration. Whether M_ij and E have changed.

        `mine` and `theirs` are the x̄ of each edge's ends, and `in_step` the edges with no packet overdue.
        """

    def pull(self, gaps: Matrix) -> Vector:
        """Σ_j M_ij·gaps[j], for gaps of shape (degree, p)."""

    def stiffness(self, s: Vector) -> Vector:
        """E·s."""

    def solve(self, G: Vector) -> Vector:
        """(∇²f_i + E)⁻¹G, as well as this node knows its Hessian."""

    def model(self, diagonal: Vector) -> QuadraticModel:
        """∇²f_i + E + a diagonal, as well as this node knows its Hessian."""

    def next_update(self, f: Objective, move: Move, t: int) -> Update | None:
        """What to tell the neighbours after this move, if anything. May evaluate gradients."""

    def apply(self, j: int, s: Vector, update: Update, t: int) -> None:
        """Apply the update that node j made in iteration t, after the move s."""

    def root(self, j: int) -> Root:
        """For rounding. It depends only on the updates of node j that have been applied."""
