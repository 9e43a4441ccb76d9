"""A diagonal that is added to an edge's metric where bounds hold its two ends apart.

The dual may have far to go before either end lets go, and it moves by only the metric times the gap. Both
ends work the diagonal out from the points that both have seen.
"""

from dataclasses import dataclass

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector

_STANDING = 1e-6  # Moves below this share of the gap show that both ends are held.
_IMBALANCE, _FACTOR = 10, 2
_ROUNDING = 1e-12


@dataclass
class Braces:
    diagonals: Matrix  # (degree, p)
    last: Matrix  # (degree, 2, p): the ends' points when the edge was last up.

    @classmethod
    def start(cls, degree: int, dim: int) -> "Braces":
        return cls(np.zeros((degree, dim)), np.full((degree, 2, dim), np.inf))

    def pull(self, gaps: Matrix) -> Vector:
        return np.einsum("jk,jk->k", self.diagonals, gaps)

    def adapt(self, seen: Matrix, up: Mask, first: Vector) -> None:
        """Balance each gap against the ends' moves. `first` is each edge's least brace."""
        ends = np.stack(np.broadcast_arrays(seen[0], seen[1:][up]), axis=1)
        gap, moves = np.abs(ends[:, 0] - ends[:, 1]), np.abs(ends - self.last[up]).sum(axis=1)
        gap *= gap > _ROUNDING * np.abs(ends).sum(axis=1)
        diagonals, self.last[up] = self.diagonals[up], ends
        diagonals[_IMBALANCE * moves < gap] *= _FACTOR
        diagonals[_IMBALANCE * gap < moves] /= _FACTOR
        self.diagonals[up] = np.maximum(diagonals, first[up, None] * (moves < _STANDING * gap))
