"""From a description of the problem to this rank's part of it."""

import inspect
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.plugins import load_object
from dpdm_mpi.problems.custom import Custom, checked
from dpdm_mpi.problems.problem import Problem, digest
from dpdm_mpi.problems.quadratic import Quadratic
from dpdm_mpi.problems.spec import ProblemSpec

if TYPE_CHECKING:
    from dpdm_mpi.problems.from_data import Rows


def build_problem(spec: ProblemSpec, world: Collectives, memory: int, rows: "Rows | None" = None) -> Problem:
    """This rank's part of the problem. `memory` is how many bytes one rank may use. Collective."""
    if spec.data:
        from dpdm_mpi.problems.from_data import data_problem  # Late, because it imports scipy.sparse.

        return data_problem(spec, world, rows)
    if spec.problem != "quadratic":
        with world.shared_errors():
            function, x0 = _call_factory(spec.problem, world)
        return custom_problem(spec, Custom(function), x0, world, spec.problem)
    if 16 * spec.dim**2 > memory:
        raise InputError(
            f"the quadratic with {spell('dim', spec.dim)} would take {16e-9 * spec.dim**2:.3g} GB a rank, "
            f"and a rank has {memory / 1e9:.3g} GB"
        )
    return Problem(
        spec,
        Quadratic(spec.dim, spec.cond, spec.seed, world.rank),
        np.zeros(spec.dim),
        f"quadratic, p = {spec.dim}, condition number {spec.cond:g}, seed {spec.seed}",
        {"problem": "quadratic", "dim": spec.dim, "cond": spec.cond, "seed": spec.seed},
    )


def _call_factory(reference: str, world: Collectives) -> tuple[Any, Any]:
    contract = f"{spell('problem', reference)} must take (rank, size) and return (gradient function, x0)"
    factory = load_object(reference)
    try:
        inspect.signature(factory).bind(world.rank, world.size)
    except (TypeError, ValueError) as error:
        raise InputError(f"{contract}: {error}") from error
    made = factory(world.rank, world.size)
    if not (isinstance(made, tuple) and len(made) == 2):
        raise InputError(f"{contract}; on rank {world.rank} it returned {type(made).__name__}")
    return made


def custom_problem(spec: ProblemSpec, user: Custom, x0: Any, world: Collectives, name: str) -> Problem:
    """The problem of a user's gradient. Collective: a fault on any rank raises an InputError on all."""
    with world.shared_errors():
        objective, start = checked(user, x0, world.rank)
    own = objective.dim, bool(start.any()), objective.hess is not None, objective.hessp is not None
    dims, away, have_hess, have_hessp = zip(*world.allgather(own), strict=True)
    # Only what all ranks have is used, since it decides the method and how Hessians are summed.
    hess, hessp = user.hess if all(have_hess) else None, user.hessp if all(have_hessp) else None
    objective = replace(objective, hess=hess, hessp=hessp)
    for rank, dim in enumerate(dims):
        if dim != dims[0]:
            raise InputError(
                f"ranks disagree on p: x0 has {dims[0]} entries on rank 0 and {dim} on rank {rank}"
            )
    # The data behind a function cannot be seen, so the gradient at x0 stands in for it. probes.py sees more.
    fingerprint = digest(world, start, objective.gradient(start))
    identity = {"problem": name, "dim": objective.dim, "data": fingerprint}
    return Problem(spec, objective, start, f"{name}, p = {objective.dim}", identity, warm=any(away))
