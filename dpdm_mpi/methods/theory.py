"""The paper's Theorem 3.7, with the constants that its proof supports. docs/theory.md lists the changes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.options import converted, number


@dataclass(frozen=True)
class Guarantee:
    """Step sizes with which DPDM is proven to converge, and the proven rate. `guarantee` returns this.

    With the steps `beta` and `gamma`, every iteration multiplies the potential 7·(dual gap) + (primal gap) by
    `rate` or less.

    Attributes
    ----------
    beta : float
        The primal step size β.
    gamma : float
        The dual step size γ that has the best proven rate.
    gamma_max : float
        With this β, every positive γ below this value is proven to converge.
    decrease : float
        1 − `rate`. It is stored because it is often too small to be recovered from `rate`.
    rate : float
        The factor by which the potential falls in an iteration.

    Examples
    --------
    >>> from dpdm_mpi import guarantee
    >>> proven = guarantee(mu=1, L=10, psi_min=0.1, psi_max=1, alpha=2.8, topology="paper-d036")
    >>> proven.gamma < proven.gamma_max
    True
    >>> print(f"{proven.decrease:.2e}, {proven.iterations(1e-20):.1e}")
    2.21e-07, 2.1e+08
    """

    beta: float
    gamma: float
    gamma_max: float
    decrease: float

    @property
    def rate(self) -> float:
        return 1 - self.decrease

    def iterations(self, factor: float) -> int:
        """Return the number of iterations that is proven to multiply the potential by `factor` or less.

        The potential is proportional to the squared error, so a factor of 1e-20 stands for ten digits.
        """
        if not 0 < factor <= 1:
            raise InputError(f"factor must be above 0 and at most 1, not {factor}")
        return math.ceil(math.log(factor) / math.log1p(-self.decrease))


def guarantee(
    *,
    mu: float,
    L: float,
    psi_min: float,
    psi_max: float,
    alpha: float,
    topology: Any,
    nodes: int | None = None,
    theta: float = 0.0,
    omega_min: float = 0.3,
    inner_steps: int = 1,
    r_start: float = 1.0,
) -> Guarantee:
    """Compute step sizes with which DPDM or GDPDM is proven to converge, and the proven rate.

    This evaluates the paper's Theorem 3.7, with the constants that its proof supports. It needs no MPI.

    Parameters
    ----------
    mu, L : float
        A lower and an upper bound on the eigenvalues of every node's Hessian ∇²f_i.
    psi_min, psi_max : float
        A lower and an upper bound on the eigenvalues of every node's quasi-Newton matrix H_i over the whole
        run. They are an assumption of the theorem, which the solver does not enforce.
    alpha : float
        The method's penalty α on disagreement between neighbours.
    topology : str, path or networkx.Graph
        The graph: a name such as ``"ring"``, a file, or a networkx graph.
    nodes : int, optional
        The number of nodes, if `topology` does not determine it.
    theta, omega_min, r_start : float, optional
        The method's settings of these names.
    inner_steps : int, default 1
        The number S of primal steps in an iteration. It is 1 for DPDM, and larger for GDPDM.

    Returns
    -------
    Guarantee
        The step sizes ``beta`` and ``gamma``, the ``rate``, and ``iterations(factor)``.

    Raises
    ------
    InputError
        If an argument is out of range, the graph has one node, or `theta` is too large for the theorem.

    Examples
    --------
    >>> from dpdm_mpi import guarantee
    >>> proven = guarantee(mu=1, L=10, psi_min=0.1, psi_max=1, alpha=2.8, topology="paper-d036")
    >>> print(f"beta {proven.beta:.3g}, gamma {proven.gamma:.3g}")
    beta 0.0376, gamma 1.53e-05
    """
    positive = {
        "mu": mu,
        "L": L,
        "psi_min": psi_min,
        "psi_max": psi_max,
        "alpha": alpha,
        "omega_min": omega_min,
    }
    for name, value in positive.items():
        converted(name, value, number(float, at_least=0, above=0, parse=False))
    for name, value in (("theta", theta), ("r_start", r_start)):
        converted(name, value, number(float, at_least=0, parse=False))
    converted("inner_steps", inner_steps, number(int, 1, parse=False))
    if mu > L or psi_min > psi_max:
        raise InputError("mu must be at most L, and psi_min at most psi_max")
    graph = topology if isinstance(topology, Topology) else build_topology(topology, nodes)
    if graph.size < 2:
        raise InputError("the theorem needs at least two nodes")
    rho = graph.rho
    if theta * alpha * rho * psi_max >= 1:
        raise InputError(
            f"theta must be below 1/(alpha·rho·psi_max) = {1 / (alpha * rho * psi_max):.3g}, "
            "or the primal step need not descend"
        )

    L_aug = L + alpha * rho
    mu_g, L_g = graph.sigma / L_aug, rho / mu
    # The dual scaling P is at most 1/omega_min, except in the first iteration, where it is not clipped.
    P_max = max(1 / omega_min, 1 / (1 + r_start))
    alpha_max = alpha + rho * P_max / (1 - float(graph.self_weights.max()))
    beta = (0.5 if inner_steps == 1 else 1.0) / (psi_max * L_aug)
    # H − θα·HZH lies between H − θαρ·H², which is concave in H, and H.
    beta_1 = beta * min(psi * (1 - theta * alpha * rho * psi) for psi in (psi_min, psi_max))

    # These give the fraction by which the dual and the primal gap fall in an iteration, as functions of the
    # scaled dual step e = L_g·γ·alpha_max.
    def dual(e: float) -> float:
        return 4 / 7 * (1 - 4 * e) * e * mu_g * alpha / (L_g * alpha_max)

    def primal(e: float) -> float:
        if inner_steps == 1:
            return 1.5 * beta_1 * mu - 9 * (3 + 4 * e) * e
        growth = math.log1p(4 * (3 + 4 * e) * e * L_aug / mu)
        return -math.expm1(growth + inner_steps * math.log1p(-beta_1 * mu))

    # `primal` falls with e, and `dual` rises up to e = 1/8.
    best = _last_true(lambda e: primal(e) >= dual(e), 1 / 8)
    limit = _last_true(lambda e: primal(e) > 0, 1 / 4)
    return Guarantee(beta, best / (L_g * alpha_max), limit / (L_g * alpha_max), dual(best))


def _last_true(holds: Callable[[float], bool], high: float) -> float:
    """Find by bisection the largest point of [0, high] at which `holds` is true.

    A library's root finder could return a point just past the boundary, where the theorem does not apply.
    """
    low = 0.0
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
