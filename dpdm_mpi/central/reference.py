"""The reference solution z*, against which a run's error is measured: given by the user, or computed."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.error_bound import error_bound
from dpdm_mpi.central.minimiser import minimise, minimise_clustered
from dpdm_mpi.central.nonsmooth import nonsmooth_bound, snap
from dpdm_mpi.central.summed_objective import SummedObjective
from dpdm_mpi.central.variables import Variables
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.numerics import dense_limits
from dpdm_mpi.problems.custom import real_vector
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.results.folder import SOLUTION

_AIM = 1e-14  # The relative error to which z* is computed, where rounding allows.
_WORST_ACCURACY = 1e-6  # A z* whose error may be larger is of no use.


@dataclass(frozen=True)
class Reference:
    z: Vector | None  # In the problem's variables.
    source: str  # For the user: where it is from, or why there is none.
    # Only for one that was computed: bounds on its two relative errors, and z in the scaled variables.
    accuracy: float | None = None
    hessian_accuracy: float = 0.0
    scaled: Vector | None = None


def given_vector(source: Any, dim: int | None, setting: str, world: Collectives) -> Vector:
    """From an array, or else from a .npy file, a text file of numbers or a run folder. Collective."""
    is_file = isinstance(source, str | os.PathLike)
    what = f"{spell(setting)} {source}" if is_file else f"{spell(setting)} on rank {world.rank}"
    values = world.from_root(lambda: _read_vector(Path(source), what)) if is_file else source
    with world.shared_errors():
        vector = real_vector(values, what)
        if dim not in (None, len(vector)):
            raise InputError(f"{what} has {len(vector)} entries, but the problem has p = {dim}")
    return vector


def _read_vector(path: Path, what: str) -> Any:
    file = path / SOLUTION if path.is_dir() else path
    try:
        with file.open("rb") as stream:
            binary = stream.read(6) == b"\x93NUMPY"
        return np.load(file) if binary else np.array(file.read_text("utf-8-sig").split(), float)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {what}: {getattr(error, 'strerror', error)}") from error


def find_reference(choice: Any, problem: Problem, variables: Variables, world: Collectives) -> Reference:
    """`choice` is auto, compute, none, a file or an array. Collective, and outside the solve's clock."""
    dim = problem.objective.dim
    if not (isinstance(choice, str) and choice in ("auto", "compute", "none")):
        z = problem.from_original(world.bcast(given_vector(choice, dim, "reference", world)))
        return Reference(z, str(choice) if isinstance(choice, str | os.PathLike) else "given")
    if choice == "none" or world.along_edges:
        return Reference(None, "none")
    if choice == "auto" and dim > dense_limits.SUMMED_HESSIAN and problem.spec.problem != "quadratic":
        return Reference(None, "none (at this p it could cost more than the solve)")
    dense = (
        problem.objective.has_hessian
        and dim <= dense_limits.SUMMED_HESSIAN
        and 100 * dim**2 <= variables.memory
    )
    summed = SummedObjective(variables.objective, world)
    if found := summed.direct(lambda: _computed(summed, variables, dense)):
        return found
    failure = "Newton's method found no minimiser; is the objective strongly convex?"
    if choice == "compute":
        raise InputError(f"{spell('reference', choice)}: {failure}")
    return Reference(None, f"none ({failure})")


def _computed(summed: SummedObjective, variables: Variables, dense: bool) -> Reference | None:
    scaling, term = variables.scaling, variables.term
    problem = variables.problem
    if problem.spec.problem == "quadratic" and not term and len(problem.x0) > dense_limits.STOPPING_HESSIAN:
        x, g, hessian, converged = minimise_clustered(summed, scaling)
    else:
        x, g, hessian, converged = minimise(summed, scaling.from_problem(problem.x0), scaling, term, dense)
    if term:
        point = snap(summed, term, x)
        x, bound = point.x, nonsmooth_bound(summed, term, point, scaling, _AIM)
        if bound.singular and bound.step < np.inf:
            return Reference(None, "none (the minimiser is not unique)")
    elif converged:
        bound = error_bound(summed, hessian, x, g, _AIM)
    else:
        return None
    z = scaling.to_problem(x, accurately=True)
    accuracy = max(bound.distance / (float(np.linalg.norm(z)) + 1), 1e-16)
    source = f"Newton's method, accurate to {accuracy:.0e}"
    usable = max(accuracy, bound.hessian) <= _WORST_ACCURACY
    return Reference(z, source, accuracy, bound.hessian, x) if usable else None
