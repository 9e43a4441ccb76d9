"""What resuming a run that has finished returns: its stored result, with standard errors added if need be."""

import operator
from dataclasses import replace
from pathlib import Path

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.comm.cost import Cost
from dpdm_mpi.errors import InputError
from dpdm_mpi.job.inference import QueuedErrors
from dpdm_mpi.job.job import Job
from dpdm_mpi.job.run import Solution
from dpdm_mpi.job.total import RankCosts, with_total
from dpdm_mpi.results.coefficients import write_errors
from dpdm_mpi.results.files import write_json
from dpdm_mpi.results.folder import COVARIANCE, HISTORY, SUMMARY
from dpdm_mpi.results.history import read_history
from dpdm_mpi.results.summary import Summary


def stored_solution(
    job: Job, folder: Path, summary: Summary, x: Vector, standard_errors: str | None
) -> Solution:
    """Collective. No iteration is made, and the folder changes only if it lacks the errors asked for."""
    listener, covariance = job.session.listener, None
    if summary.standard_errors and summary.standard_errors.kind == standard_errors:
        covariance = job.world.from_root(lambda: _read_covariance(folder))
    if standard_errors and covariance is None and summary.status == "converged":
        listener.on_note("resume", f"the run in {folder} has finished, and only its standard errors are new")
        summary, covariance = _add_errors(job, folder, summary, x, standard_errors)
    else:
        listener.on_note("resume", f"the run in {folder} has finished, and is left as it is")
    history = None
    if job.session.returns_history:
        history = job.world.from_root(lambda: read_history(folder / HISTORY))
    return Solution(summary, x, x.copy(), folder, history, covariance)


def _read_covariance(folder: Path) -> Matrix | None:
    try:
        return np.load(folder / COVARIANCE)
    except (OSError, ValueError, EOFError):  # It is then computed again.
        return None


def _add_errors(
    job: Job, folder: Path, stored: Summary, x: Vector, kind: str
) -> tuple[Summary, Matrix | None]:
    """Compute and store the errors. The summary's total grows by all that this job has spent."""
    world, summary = job.world, None
    errors = QueuedErrors(job, kind, job.problem.from_original(x))
    if costs := world.reduce({world.rank: RankCosts(world.ledger.total(), Cost())}, operator.ior):
        summary = replace(
            stored, standard_errors=errors.record, left_out=job.variables.scaling.left_out or None
        )
        summary = with_total(summary, world, [costs[rank] for rank in range(world.size)], stored.total)
        try:
            write_errors(folder, summary, job.problem.names, x, errors.covariance)
            write_json(folder / SUMMARY, summary)
        except OSError as error:
            world.fail(InputError(f"cannot write {error.filename}: {error.strerror}"))
    return world.reply(summary), errors.covariance
