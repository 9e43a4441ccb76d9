"""Which method runs when the user names neither a method nor a setting of one."""

from dataclasses import replace

from dpdm_mpi.comm.compression import EXACT
from dpdm_mpi.job.job import Job
from dpdm_mpi.methods.registry import MethodChoice
from dpdm_mpi.numerics import dense_limits


def resolve(choice: MethodChoice, job: Job, resumed: str | None = None) -> MethodChoice:
    """`resumed` is the method of the run that is to go on, which an earlier release may have chosen."""
    if not choice.open:
        return choice
    if resumed in ("tree-newton", "dpdm-edge"):
        return replace(choice, name=resumed)
    return replace(choice, name="tree-newton" if _tree_is_quicker(job) else "dpdm-edge")


def _tree_is_quicker(job: Job) -> bool:
    """From facts that are the same on every rank. docs/benchmarks.md has the measurements."""
    f, network = job.problem.objective, job.session.network
    formula = f.has_hessian_matrix
    largest = dense_limits.TREE_NEWTON if formula else dense_limits.TREE_NEWTON_BY_DIFFERENCES
    if formula and job.problem.term and not f.curvature_floor().any():
        largest = dense_limits.SUMMED_HESSIAN  # On a pure lasso with few rows, dpdm-edge may never finish.
    if f.dim > largest or network.wire_bits < EXACT:
        return False
    from dpdm_mpi.methods.tree_newton.method import TreeNewton

    return TreeNewton.nbytes(f.dim, network.on(job.topology).usable) <= job.variables.memory / 2
