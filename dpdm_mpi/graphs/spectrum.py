"""Computes σ and ρ, the smallest positive and the largest eigenvalue of Z = I − W on a connected graph.

Small graphs use a dense eigensolver. On a large, well-connected graph, Lanczos's method converges in few
steps, while the factors of Z would be dense. On a ring or a grid, Lanczos's method is slow, while the factors
are sparse. So Lanczos's method runs on Z for as much work as a factorisation would take. If it has not
converged by then, it runs on the inverse of Z, or of a shifted Z.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.graphs.graph import Graph

# The largest graph that uses the dense eigensolver. Methods derive their step sizes from σ and ρ, so changing
# this limit would change the last bits of some runs.
MOST_DENSE_NODES = 1024
_EPSILON = float(np.finfo(float).eps)


def spectrum(graph: Graph, edge_weights: Vector) -> tuple[float, float]:
    """Return (σ, ρ). Both are 1 for a single node."""
    if graph.size == 1:
        return 1.0, 1.0
    if graph.size > MOST_DENSE_NODES:
        return sparse_spectrum(graph, edge_weights)
    Z = graph.dense_adjacency(-edge_weights)
    np.fill_diagonal(Z, -Z.sum(axis=1))
    values = np.linalg.eigvalsh(Z)
    return float(values[1]), float(values[-1])


def sparse_spectrum(graph: Graph, edge_weights: Vector) -> tuple[float, float]:
    from scipy.sparse.csgraph import laplacian

    n = graph.size
    Z = laplacian(graph.adjacency(edge_weights)).tocsr()
    steps = int(np.clip(_factorising_work(Z) / (Z.nnz + 10 * n), 200, 10 * n))
    sigma, converged = _lanczos(lambda q: -(Z @ q), n, steps)
    sigma = -sigma if converged else _smallest_by_inverse(Z)
    rho, converged = _lanczos(Z.dot, n, steps)
    return sigma, rho if converged else _largest_by_inverse(Z, rho)


def _lanczos(multiply: Callable[[Vector], Vector], n: int, steps: int) -> tuple[float, bool]:
    """Estimate a symmetric operator's largest eigenvalue on the vectors that sum to 0.

    Returns the estimate, which approaches the eigenvalue from below, and whether it converged.

    This is the plain Lanczos recurrence, which keeps two vectors. SciPy's eigsh keeps all vectors and so has
    to restart. It then stalls on close eigenvalues, such as those of a long path attached to a well-connected
    graph.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    w = np.random.RandomState(0).standard_normal(n)
    w -= w.mean()
    q, beta = np.zeros(n), math.sqrt(w @ w)
    alphas: list[float] = []
    betas: list[float] = []
    value = -math.inf
    scale = 0.0
    next_check = 16
    for k in range(1, steps + 1):
        previous_q, q = q, w / beta
        w = multiply(q) - beta * previous_q
        alphas.append(float(q @ w))
        w -= alphas[-1] * q
        w -= w.mean()
        beta = math.sqrt(w @ w)
        scale = max(scale, abs(alphas[-1]))
        exhausted = beta <= 16 * _EPSILON * scale
        if exhausted or k == next_check:
            next_check = k + k // 2
            previous_value, value = value, alphas[0]
            if betas:
                value = eigvalsh_tridiagonal(alphas, betas, select="i", select_range=(k - 1, k - 1))[0]
            if exhausted or value - previous_value <= 1e-12 * abs(value) + 8 * _EPSILON * scale:
                return float(value), True
        betas.append(beta)
    return float(value), False


def _factorising_work(Z: Any) -> float:
    """Estimate the operations of factorising Z, assuming that each row's band fills in after reordering."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    place = np.argsort(reverse_cuthill_mckee(Z, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[Z.indices], Z.indptr[:-1])
    return float(np.square(widths, dtype=float).sum())


def _factors(A: Any) -> Any:
    """Return LU factors without pivoting. A is positive definite exactly if U's diagonal is positive."""
    from scipy.sparse.linalg import splu

    return splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _smallest_by_inverse(Z: Any) -> float:
    """Return σ as the reciprocal of the largest eigenvalue of Z's pseudo-inverse.

    Fixing node 0 at zero makes Z non-singular, and changes each solution only by a constant.
    """
    n, solve = Z.shape[0], _factors(Z[1:, 1:]).solve

    def inverse(q: Vector) -> Vector:
        x = np.append(0.0, solve(q[1:]))
        return x - x.mean()

    return 1 / _lanczos(inverse, n, 10 * n)[0]


def _largest_by_inverse(Z: Any, below: float) -> float:
    """Return ρ from the inverse of shift·I − Z, raising the shift from the estimate `below` until past ρ."""
    from scipy.sparse import identity

    n, margin = Z.shape[0], 1e-5
    while True:
        shift = below * (1 + margin)
        factors = _factors(shift * identity(n) - Z)
        if factors.U.diagonal().min() > 0:
            return shift - 1 / _lanczos(factors.solve, n, 10 * n)[0]
        margin *= 4
