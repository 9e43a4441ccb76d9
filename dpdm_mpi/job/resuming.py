"""Decides what `resume` does with a folder, and refuses one that a user's functions no longer match.

results/identity.py compares all that can be written down. A gradient or prox is compared here, by the probes
that the folder holds. Releases up to 0.2.0 stored none, so their folders are judged by what else they hold:
a solution must still be one, and a gradient in the method's state must still be the gradient.
"""

import dataclasses
from typing import NoReturn

import numpy as np
from numpy.linalg import norm

from dpdm_mpi.arrays import Vector
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.job.job import Job
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import Method
from dpdm_mpi.numerics.cholesky import Cholesky
from dpdm_mpi.numerics.terms import Given
from dpdm_mpi.problems.probes import (
    Probes,
    beside_start,
    differing,
    has_user_functions,
    probe,
    value_and_allowance,
)
from dpdm_mpi.problems.scaling import Scaling
from dpdm_mpi.results.checkpoint import Checkpoints, Saved
from dpdm_mpi.results.folder import SOLUTION
from dpdm_mpi.results.summary import Summary

# The methods whose released checkpoints hold ∇f_i(x) in the field `g`. DPDM divides it by `rescale`.
_KEEP_THEIR_GRADIENT = ("dpdm", "gdpdm", "gdpdm+", "dpdm-edge", "admm", "sonata")
# The Hessian's rows are measured along this many random directions. Their lengths are then within a factor
# of 10 but for a chance of 1e-7, and a solution is given a margin of 30 for that and for the prox.
_HESSIAN_DIRECTIONS = 8
_SOLUTION_MARGIN = 30.0
_CHANGES = {
    "gradient": "other data, another penalty or another start point: the gradient function's values differ",
    "prox": "another prox",
    "solution": "another gradient function or prox: its solution does not solve this problem",
}


def resume(
    job: Job, asked: Method, store: Checkpoints, settings: RunSettings
) -> tuple[Job, tuple[Summary, Vector] | None]:
    """Collective. The job, and the summary and solution of a stored run that has done what is asked.

    If there is none, `store.resumed` is the checkpoint to go on from, if there is one. The job is then set to
    work in that checkpoint's variables.
    """
    path, warn = store.folder.path, job.session.listener.on_warning
    done, finished = store.summary(), None
    verified = not has_user_functions(job.problem)
    if done:
        x = job.world.from_root(lambda: np.load(path / SOLUTION))
        verified = _verify_result(job, store, done, x) or verified
        finished = (done, x) if _has_done(done, settings) else None
    if finished and verified:
        return job, finished
    if saved := store.newest(warn):
        job = _in_saved_variables(job, saved)
        verified = _verify_checkpoint(job, store, saved, asked) or verified
    elif done and not finished and done.status != "interrupted":
        advice = f"use another {spell('out')}, with {spell('x0', str(path))} for a warm start"
        raise InputError(f"{path} holds a finished run and no checkpoint to take further; {advice}")
    if (saved or finished) and not verified:
        cause = f"{path} was stored by an earlier release, and holds too little to show"
        warn(f"{cause} that your functions are unchanged; if they have changed, use another {spell('out')}")
    store.resumed = None if finished else saved
    return job, finished


def _has_done(done: Summary, settings: RunSettings) -> bool:
    if done.status == "interrupted":
        return False
    tighter = done.status == "converged" and settings.tol < done.tol
    return settings.max_iter <= done.iterations or not (tighter or done.reason == "iterations")


def _in_saved_variables(job: Job, saved: Saved) -> Job:
    job = dataclasses.replace(job, unscaled=not saved.load("scaled", None))
    if scaling := saved.load("scaling", Scaling(job.problem.x0)):
        job.variables.scaling = scaling
    if job.variables.precondition:
        if "preconditioner" not in saved.snapshot:  # The identity of an older format does not say so.
            raise InputError("was not given to the run that is to be resumed", setting="precondition")
        job.variables.saved_factor = Cholesky(saved.load("preconditioner", None))
    return job


def _refuse(store: Checkpoints, changed: str) -> NoReturn:
    raise InputError(f"cannot resume {store.folder.path}: it was run with {_CHANGES[changed]}")


def _verify_result(job: Job, store: Checkpoints, done: Summary, x: Vector) -> bool:
    """Refuse a finished run of other functions. Returns whether the folder holds enough to tell."""
    if len(x) != job.problem.objective.dim:  # The data's fingerprint does not see empty sparse columns.
        raise InputError(f"cannot resume {store.folder.path}: it was run with other data, of p = {len(x)}")
    if done.probes:
        return _verify_probes(job, store, done.probes, job.problem.from_original(x))
    if done.status == "converged" and has_user_functions(job.problem):
        return _verify_solution(job, store, job.problem.from_original(x), done.error_limit)
    return False


def _verify_checkpoint(job: Job, store: Checkpoints, saved: Saved, asked: Method) -> bool:
    """Refuse a checkpoint of other functions. Returns whether it holds enough to tell."""
    state, reference = saved.snapshot["progress"]["state"], saved.snapshot["reference"]
    if len(state["x"]) != job.problem.objective.dim:
        raise InputError(f"cannot resume {store.folder.path}: it was run with other data")
    if saved.probes:
        return _verify_probes(job, store, saved.probes, saved.snapshot["probed_at"])
    if not has_user_functions(job.problem):
        return True
    verified = False
    if reference.get("accuracy") is not None:  # z* was computed.
        verified = _verify_solution(job, store, reference["z"], reference["accuracy"])
    if asked.name in _KEEP_THEIR_GRADIENT:
        gradient, allowance = value_and_allowance(job.start(asked).f.probe, state["x"])
        stored = state["g"] * saved.method_settings.get("rescale", 1.0)
        if any(job.world.allgather(bool((np.abs(gradient - stored) > allowance).any()))):
            _refuse(store, "gradient")
        verified = verified or not isinstance(job.problem.term, Given)
    return verified


def _verify_probes(job: Job, store: Checkpoints, stored: dict[str, Probes], x: Vector) -> bool:
    points = {"start": beside_start(job.problem), "iterate": x}
    found = {place: probe(job.problem, point, job.world) for place, point in points.items()}
    for place, pending in found.items():
        if changed := differing(stored[place], pending.result()):
            _refuse(store, changed)
    return True


def _verify_solution(job: Job, store: Checkpoints, x: Vector, error: float) -> bool:
    """Refuse x if a gradient step from it is longer than its relative `error` allows.

    That is certain only in one direction: an ill-conditioned problem can change a little and pass.
    """
    f, term = job.problem.objective, job.problem.term
    directions = np.random.default_rng(0).standard_normal((_HESSIAN_DIRECTIONS, f.dim))
    with np.errstate(all="ignore"):
        sums = job.world.sum([f.probe(x), *map(f.hessian_operator(x), directions)])

    def step_length() -> float:
        rows = np.sqrt(np.mean(sums[1:] ** 2, axis=0))
        if not (np.isfinite(sums).all() and rows.any()):
            return np.nan
        step = 1 / norm(rows) if isinstance(term, Given) else 1 / np.where(rows, rows, rows.max())
        moved = x - step * sums[0]
        return float(np.abs(x - (term.prox(moved, step) if term else moved)).max() / (norm(x) + 1))

    length = job.world.from_root(step_length)
    if length > _SOLUTION_MARGIN * max(error, 1e-13):  # Below 1e-13 the gradient's rounding decides.
        _refuse(store, "solution")
    return not np.isnan(length)
