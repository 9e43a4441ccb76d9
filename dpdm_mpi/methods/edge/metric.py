"""What dpdm-edge needs of its matrices, whether they are dense or limited-memory.

B_j is node j's published estimate of its curvature, of which node j and its neighbours hold equal copies.
M_ij is the metric of an edge, made from B_i and B_j. E = 2·Σ_j M_ij.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple, Protocol

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.methods.edge.edges import Edges
from dpdm_mpi.numerics.quadratic_models import QuadraticModel
from dpdm_mpi.problems.objective import Objective


class Kind(IntEnum):
    """How an update's vector w changes B."""

    NOTHING = 0
    PAIR = 1  # A BFGS update, in which y is w and s is the sender's last move.
    ADD = 2  # B ← scale·B + wwᵀ
    SUBTRACT = 3  # B ← scale·B − wwᵀ
    DIAGONAL = 4  # B ← diag(w). In limited memory, the terms added since the last diagonal are kept.


class Update(NamedTuple):
    """One change to a node's B. The owner decides it, and every holder of a copy applies it."""

    kind: int  # A Kind.
    vector: Vector
    scale: float = 1.0


class Move(NamedTuple):
    """Where a node's local step ended, the gradient there, and the changes in both."""

    x: Vector
    g: Vector
    s: Vector
    y: Vector
    decoded_s: Vector  # The move as the neighbours will decode it. It differs from s under compression.


class Root(Protocol):
    """A matrix R for which RᵀR is a node's B. The methods apply R, R⁻¹, Rᵀ and R⁻ᵀ."""

    @property
    def diagonal(self) -> Vector:
        """The diagonal of B or, in limited memory, its diagonal part."""

    def times(self, s: Vector) -> Vector: ...
    def solve(self, z: Vector) -> Vector: ...
    def transposed(self, z: Vector) -> Vector: ...
    def solve_transposed(self, w: Vector) -> Vector: ...


class Metric(Protocol):
    """All the matrices of one node. The index j is 0 for this node, and k + 1 for neighbour k."""

    weights: Vector  # The mixing weights w_ij, with 0 for a link that is never up.

    def refresh(self, alpha: float, t: int, edges: Edges) -> bool:
        """Bring M_ij and E up to date if that is due in iteration t. Return whether they have changed."""

    def edge_sum(self, gaps: Matrix) -> Vector:
        """Σ_j M_ij·gaps[j], for gaps of shape (degree, p)."""

    def E_times(self, s: Vector) -> Vector:
        """E·s."""

    def solve(self, b: Vector) -> Vector:
        """(∇²f_i + E)⁻¹b, with this node's estimate of its Hessian."""

    def model(self, diagonal: Vector) -> QuadraticModel:
        """∇²f_i + E + diag(diagonal), with the same estimate."""

    def next_update(self, f: Objective, move: Move, edges: Edges, t: int) -> Update | None:
        """The change to B_i, if any, to send after this move. Finding it may cost gradients."""

    def apply(self, j: int, s: Vector, update: Update, t: int) -> None:
        """Apply the update that node j made in iteration t, after the move s."""

    def root(self, j: int) -> Root:
        """A root of B_j, for compression. It depends only on the updates that have been applied."""
