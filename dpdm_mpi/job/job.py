"""A problem on a graph on some ranks: what any number of runs can share."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from dpdm_mpi.central.reference import Reference, find_reference, given_vector
from dpdm_mpi.central.variables import Start, Variables
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.comm.compression import EXACT
from dpdm_mpi.comm.cost import Phase
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.job.request import JobSpec
from dpdm_mpi.job.session import Session
from dpdm_mpi.loop.driver import Hooks, LoopResult, Task, drive
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import Method
from dpdm_mpi.problems.build import build_problem, custom_problem
from dpdm_mpi.problems.custom import Custom
from dpdm_mpi.problems.problem import Problem, digest
from dpdm_mpi.problems.term_spec import TermSpec
from dpdm_mpi.results.history import Row
from dpdm_mpi.results.identity import run_identity
from dpdm_mpi.textio import listed


@dataclass(frozen=True)
class Job:
    session: Session
    problem: Problem
    topology: Topology
    variables: Variables
    x0_digest: Pending[str] | None = None  # Of a start point that the user chose.
    unscaled: bool = False  # Every method is to work in the problem's own variables.
    reference: Reference = field(default_factory=lambda: Reference(None, "none"))

    @property
    def world(self) -> Collectives:
        return self.session.world

    def start(self, method: Method) -> Start:
        """Collective. The objective and the start point in the variables that the method works in."""
        precondition = self.variables.precondition
        scaled = (method.takes_scaling or precondition) and not self.unscaled
        return self.variables.start(scaled, measure_early=not (method.whole_newton or precondition))

    def within_memory(self, method: Method, settings: RunSettings) -> RunSettings:
        """The settings with no more iterations than the method's state has room for."""
        fit = method.iterations_that_fit(self.problem.objective.dim, self.variables.memory)
        if fit >= settings.max_iter:
            return settings
        if not settings.tol:  # Then every iteration was asked for.
            cause = f"can be at most {fit:.0f}, since {self.out_of_room(method)}"
            raise InputError(cause, setting="max_iter")
        return dataclasses.replace(settings, max_iter=int(fit))

    def out_of_room(self, method: Method) -> str:
        """Why a run cannot go past `Method.iterations_that_fit`, and what to do about it."""
        advice = f", or give {spell('memory')} a number of pairs" if hasattr(method, "memory") else ""
        return (
            f"{method.name} would outgrow a rank's {self.variables.memory / 1e9:.3g} GB; "
            f"run fewer ranks on each host{advice}"
        )

    def prepare(self, method: Method) -> Method:
        """Collective. The method with its automatic settings filled in."""
        require_suited(method, self.session.network)
        if self.problem.term and not method.takes_terms:
            cause = f"cannot go with {method.name}, which needs a smooth objective"
            raise InputError(
                f"{cause}; use tree-newton, dpdm-edge, extra, nids or admm",
                setting=self.problem.term_spec.name,
            )
        info = self.start(method).info
        if method.prepare.__module__.startswith("dpdm_mpi."):  # These decide from `info` alone.
            return method.prepare(info)
        return self.world.agreed(lambda: method.prepare(info))

    def drive(self, method: Method, settings: RunSettings, hooks: Hooks) -> LoopResult:
        """Collective. Iterate a method that has been prepared."""
        session, start = self.session, self.start(method)
        task = Task(
            self.variables, start, self.reference, self.topology, session.stop_request, session.started
        )
        settings = self.within_memory(method, settings)
        session.listener.on_run(method, settings)

        def on_rows(rows: Sequence[Row]) -> None:
            hooks.on_rows(rows)
            session.listener.on_rows(rows)

        if start.whitened:
            from dpdm_mpi.central.preconditioner import Preconditioned

            method = cast(Method, Preconditioned(method, start.whitened))
        return drive(task, method, settings, dataclasses.replace(hooks, on_rows=on_rows))

    def announce(self, settings: RunSettings) -> Job:
        self.session.listener.on_job(self.problem, self.topology, self.session.placement, settings.network)
        return self

    def announce_scaling(self, method: Method) -> None:
        """Collective. Tell the user of any rescaling, and of columns that were dropped."""
        scaling, listener = self.variables.scaling, self.session.listener
        if self.start(method).scaled and not self.variables.precondition:
            listener.on_detail("units", "the method works in rescaled variables; results are in your units")
        if dropped := [self.problem.name_of(k) for k in scaling.dependent if k not in scaling.ambiguous]:
            cause = "with no penalty, it adds nothing to the other columns"
            listener.on_note("note", f"dropped {listed(dropped)}: {cause}")

    def with_reference(self, choice: Any) -> Job:
        """Collective. The job with z*, which can take a while, so check all other input first."""
        self.world.ledger.switch(Phase.SETUP)
        reference = choice
        if not isinstance(choice, Reference):
            reference = find_reference(choice, self.problem, self.variables, self.world)
        # A z* that the user gave, or one that could not be found, changes what the errors mean.
        is_routine = reference.scaled is not None or reference.source == "none"
        listener = self.session.listener
        (listener.on_detail if is_routine else listener.on_note)("reference", reference.source)
        return dataclasses.replace(self, reference=reference)

    def with_session(self, **changes: Any) -> Job:
        return dataclasses.replace(self, session=dataclasses.replace(self.session, **changes))

    def identity(self, asked: Method) -> dict[str, Any]:
        """What a resumed run must share with the first."""
        network = self.session.network
        given = {"x0": self.x0_digest and self.x0_digest.value} | network.identity(network.on(self.topology))
        given["precondition"] = self.variables.precondition
        return run_identity(TermSpec().record() | self.problem.identity | given, self.topology, asked)


def build_job(spec: JobSpec, session: Session, topology: Topology | None = None) -> Job:
    """Collective. The job has no reference solution yet."""
    world, memory = session.world, session.placement.memory
    x0_digest = None
    topology = topology or session.topology
    if isinstance(spec.source, Custom):
        if spec.x0 is None:
            raise InputError("is needed with a gradient function", setting="x0")
        start = given_vector(spec.x0, None, "x0", world)
        problem = custom_problem(spec.problem, spec.source, start, world, "custom gradient")
    else:
        problem = spec.source or build_problem(spec.problem, world, memory)
        if spec.x0 is not None:
            start = problem.from_original(given_vector(spec.x0, problem.objective.dim, "x0", world))
            problem, x0_digest = dataclasses.replace(problem, x0=start), digest(world, start)
            problem = dataclasses.replace(problem, warm=any(world.allgather(bool(start.any()))))
    if spec.term.name:
        with world.shared_errors():
            problem = problem.with_term(spec.term)
        world.require_alike({"what prox returns": problem.defining["bounds or prox"]})
    world.confirm()
    variables = Variables(problem, topology, world, memory, spec.precondition)
    return Job(session, problem, topology, variables, x0_digest, spec.unscaled)


def require_suited(method: Method, network: Network) -> None:
    """Refuse a method that cannot run on this network."""
    if method.centralized and network.neighbors_only:
        raise InputError(f"cannot run {method.name}, which sums over all ranks", setting="neighbors_only")
    if network.wire_bits < EXACT and (method.centralized or not method.stands_rounding):
        cause = f"cannot go with {method.name}, which needs exact messages"
        raise InputError(f"{cause}; {spell('method', 'dpdm-edge')} does not", setting="wire_bits")
    if network.lossy and not method.stands_loss:
        cause = f"cannot go with {method.name}, which is not known to converge when links fail"
        advice = f"use {spell('method', 'dpdm-edge')}, or set stands_loss in a class of your own"
        raise InputError(f"{cause}; {advice}", setting="link_loss" if network.link_loss else "link_schedule")
