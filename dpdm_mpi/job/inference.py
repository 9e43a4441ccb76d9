"""Standard errors: when they may be asked for, and how they travel with a run's last reduction."""

from dataclasses import dataclass

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.covariance import Covariance, Sums, packed, unpacked
from dpdm_mpi.comm.collectives import Pending
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.job.job import Job
from dpdm_mpi.job.request import JobSpec
from dpdm_mpi.options import Options, one_of
from dpdm_mpi.results.summary import StandardErrors

# Rank 0 holds the sums of its children, H, its factor, its inverse and their products. Each is p × p.
_MATRICES_IN_MEMORY = 10
NOT_CONVERGED = "the fit did not converge"


@dataclass(frozen=True)
class Inference(Options):
    """Standard errors"""

    standard_errors: str | None = one_of(
        None,
        ("model", "robust"),
        "give standard errors for a fit with --reg 0, from the inverse Hessian (model) or the HC0 "
        "sandwich (robust)",
    )


def require_unpenalised(spec: JobSpec) -> None:
    """Refuse standard errors for a fit whose coefficients they would not describe."""
    problem, term = spec.problem, spec.term.name
    if not problem.data:
        raise InputError(f"needs a regression on {spell('data')}", setting="standard_errors")
    fixes = [f"pass {spell('reg', 0)}"] if problem.reg else []
    fixes += [f"leave out {spell(name)}" for name in ("l1", "bounds", "prox") if getattr(spec.term, name)]
    if fixes:
        cause = f"would mislead, since {spell(term) if term else 'the L2 penalty'} biases the coefficients"
        raise InputError(f"{cause}; for an unpenalised fit, {' and '.join(fixes)}", setting="standard_errors")
    if problem.loss_scale_in_force != "sum":
        cause = "needs the rows of all ranks to count alike"
        raise InputError(f"{cause}; pass {spell('loss_scale', 'sum')}", setting="standard_errors")


def require_feasible(job: Job) -> None:
    """Refuse before the solve what would fail after it. All ranks decide alike, with no communication."""
    from dpdm_mpi.problems.base_levels import require_base_levels  # Late, because it imports scipy.sparse.

    dim, memory = job.problem.objective.dim, job.session.placement.memory
    if (needed := _MATRICES_IN_MEMORY * 8 * dim**2) > memory:
        cause = f"needs {needed / 1e9:.3g} GB for the covariance of {dim:,} coefficients"
        advice = f"and a rank has {memory / 1e9:.3g} GB; fit fewer columns, or run fewer ranks on each host"
        raise InputError(f"{cause}, {advice}", setting="standard_errors")
    assert job.problem.schema
    require_base_levels(job.problem.spec, job.problem.schema)


class QueuedErrors:
    """Standard errors that the next reduction will bring, at the price of no reduction of their own.

    After its upward half, rank 0 has `record`. `x` is the solution in the problem's variables, or None if
    the run did not converge.
    """

    def __init__(self, job: Job, kind: str, x: Vector | None) -> None:
        self.record = StandardErrors(kind, withheld=NOT_CONVERGED)
        self._dim = job.problem.objective.dim
        self._on_root: Matrix | None = None
        # The command only writes the covariance, on rank 0. From Python, every rank returns it.
        self._for_all_ranks = job.session.command is None
        self._sent: Pending[Vector | None] | None = None
        if x is not None:
            self._estimator = Covariance(job.variables, kind)
            self._sent = job.world.later(self._estimator.own_sums(x), Sums.join, self._finish)

    def _finish(self, sums: Sums) -> Vector | None:
        self.record, covariance = self._estimator.estimate(sums)
        if covariance is None:
            return None
        self._on_root = covariance
        return packed(covariance) if self._for_all_ranks else None

    @property
    def covariance(self) -> Matrix | None:
        if self._on_root is not None:
            return self._on_root
        triangle = self._sent.value if self._sent else None
        return None if triangle is None else unpacked(triangle, self._dim)
