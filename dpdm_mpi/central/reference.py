"""Where z* comes from."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.error_bound import ErrorBounds
from dpdm_mpi.central.global_objective import Answers, Inquiry, inquire
from dpdm_mpi.central.newton import minimise
from dpdm_mpi.central.nonsmooth import bound_at, minimise_with, settle
from dpdm_mpi.central.variables import Variables
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.numerics.terms import Term
from dpdm_mpi.problems.custom import real_vector
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.problems.scaling import Scaling
from dpdm_mpi.results.folder import SOLUTION

# Past this, Newton's method can take more Hessian products than the solve takes gradients.
_LARGEST_AUTOMATIC = 2000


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
    if choice == "auto" and dim > _LARGEST_AUTOMATIC and problem.spec.problem != "quadratic":
        return Reference(None, "none (at this p it could cost more than the solve)")
    # Summed Hessians take a tenth of the sweeps that their products would.
    dense = problem.objective.has_hessian and dim <= _LARGEST_AUTOMATIC and 100 * dim**2 <= variables.memory
    inquiry = _computed(variables.scaling.from_problem(problem.x0), variables.scaling, dense, variables.term)
    if found := inquire(world, Answers(variables.objective), inquiry):
        return found
    failure = "Newton's method found no minimiser; is the objective strongly convex?"
    if choice == "compute":
        raise InputError(f"{spell('reference', choice)}: {failure}")
    return Reference(None, f"none ({failure})")


def _computed(start: Vector, scaling: Scaling, dense: bool, term: Term | None) -> Inquiry[Reference | None]:
    if term:
        point = yield from settle(term, (yield from minimise_with(term, start, scaling, dense)))
        x, bound = point.x, (yield from bound_at(term, point, scaling, 1e-14))
    else:
        x, model = yield from minimise(start, scaling, dense=dense)
        if model is None:
            return None
        bound = yield from ErrorBounds(scaling, model).at(x, model.point, 1e-14)
    z = scaling.to_problem(x, accurately=True)
    accuracy = max(bound.distance / (float(np.linalg.norm(z)) + 1), 1e-16)
    source = f"Newton's method, accurate to {accuracy:.0e}"
    return Reference(z, source, accuracy, bound.hessian, x) if max(accuracy, bound.hessian) <= 1e-6 else None
