"""One solve from its settings to its result, for the command and for Python: defaults and resuming."""

import dataclasses
import operator
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

from dpdm_mpi.arrays import Vector
from dpdm_mpi.central.reference import Reference
from dpdm_mpi.comm.collectives import Pending
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.job.automatic import resolve
from dpdm_mpi.job.finished import stored_solution
from dpdm_mpi.job.inference import NOT_CONVERGED, Inference, require_feasible, require_unpenalised
from dpdm_mpi.job.job import build_job
from dpdm_mpi.job.request import JobSpec, Request
from dpdm_mpi.job.resuming import resume
from dpdm_mpi.job.run import Solution, run
from dpdm_mpi.job.session import Session
from dpdm_mpi.methods.base import Preset
from dpdm_mpi.methods.registry import MethodChoice
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.results.checkpoint import Checkpoints, stored_method
from dpdm_mpi.results.folder import NEW_FOLDER


def parse(given: dict[str, Any], size: int) -> Request:
    standard_errors = Inference.take(given).standard_errors
    request = dataclasses.replace(Request.parse(given), standard_errors=standard_errors)
    if standard_errors:
        require_unpenalised(request.job)
    settings, output = request.settings, request.output
    if output.resume and output.out in (None, NEW_FOLDER):
        raise InputError(f"needs {spell('out')}, the folder of the run", setting="resume")
    if output.resume and output.overwrite:
        raise InputError(f"cannot go with {spell('overwrite')}", setting="resume")
    if (settings.repeat > 1 or settings.warmup) and (settings.checkpoints or output.resume):
        cause = f"are for timing, and cannot go with checkpoints or {spell('resume')}"
        raise InputError(f"and {spell('warmup')} {cause}", setting="repeat")
    return dataclasses.replace(request, methods=(_with_default(request.methods[0], request.job, size),))


def _with_default(method: MethodChoice, job: JobSpec, size: int) -> MethodChoice:
    """The paper's quadratic on the default graph gets the paper's method, with its steps on 10 nodes."""
    default_problem = job.problem == ProblemSpec(seed=job.problem.seed) and not job.term.name
    default_graph = job.graph.names(size) == GraphSpec().names(size)
    if not (default_problem and default_graph and method.name == "auto"):
        return method
    if size == 10:
        return dataclasses.replace(method, preset=Preset("quadratic"))
    return dataclasses.replace(method, name="dpdm") if method.automatic() == "dpdm-edge" else method


def solve(
    request: Request, session: Session, callback: Callable[[int, Vector], bool] | None = None
) -> Solution:
    """Collective. Build the job, resume it if that was asked for, and run it."""
    done = _solve(request, session, callback)
    errors = done.summary.standard_errors
    if request.standard_errors and (not errors or errors.withheld):
        cause = errors.withheld if errors else NOT_CONVERGED
        session.listener.on_warning(f"there are no standard errors: {cause}")
    return done


def _solve(request: Request, session: Session, callback: Callable[[int, Vector], bool] | None) -> Solution:
    world, listener = session.world, session.listener
    settings, output = request.settings, request.output
    called_back: Pending[bool] = world.later(callback is not None, operator.or_)
    with session.folder(output.resume or output.overwrite) as folder:
        job = build_job(request.job, session)
        if request.standard_errors:
            require_feasible(job)
        choice, resumed = request.methods[0], None
        if folder and output.resume and choice.open:
            resumed = world.from_root(partial(stored_method, folder.path))
        asked = resolve(choice, job, resumed).build()
        store = Checkpoints(folder, world, partial(job.identity, asked)) if folder else None
        if store and output.resume:
            job, finished = resume(job, asked, store, settings)
            if finished:
                return stored_solution(job, store.folder.path, *finished, request.standard_errors)
        saved = store.resumed if store else None
        method = dataclasses.replace(asked, **saved.method_settings) if saved else job.prepare(asked)
        listener.on_method(asked, method)
        job.announce(settings)
        if job.variables.precondition:
            listener.on_detail("units", "the method works in whitened variables; results are in your units")
        if (most := job.within_memory(method, settings).max_iter) < settings.max_iter:
            listener.on_note("memory", f"a rank's memory has room for only {most} iterations")
        stored = saved and not world.along_edges and saved.load("reference", Reference(None, ""))
        job = job.with_reference(stored or request.job.reference)
        if output.resume:
            start = f"from iteration {saved.iteration}" if saved else "no checkpoint, so starting afresh"
            listener.on_note("resume", start)
        if settings.tol or job.start(method).scaled:
            job.announce_scaling(method)
        # Every rank must know that stops can come after any iteration, even if it has no callback itself.
        hook = (callback or (lambda k, x: False)) if called_back.result() else None
        # A script's own signal handlers are left alone unless it has asked for checkpoints.
        stoppable = session.command is not None or settings.checkpoints or output.resume
        with session.stop_request.while_solving() if stoppable else nullcontext():
            return run(job, method, settings, store, callback=hook, standard_errors=request.standard_errors)
