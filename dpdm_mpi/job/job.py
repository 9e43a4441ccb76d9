"""A problem on a graph on some ranks: what any number of runs can share."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from dpdm_mpi.central.reference import Reference, find_reference, given_vector
from dpdm_mpi.central.variables import Start, Variables
from dpdm_mpi.comm.collectives import Collectives, Pending
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.job.session import Needs, Session
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import Method, Preset
from dpdm_mpi.methods.registry import MethodChoice
from dpdm_mpi.options import Options, option, switch
from dpdm_mpi.problems.build import build_problem, custom_problem
from dpdm_mpi.problems.custom import Custom
from dpdm_mpi.problems.problem import Problem, digest
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.problems.term_spec import TermSpec
from dpdm_mpi.results.folder import Output
from dpdm_mpi.results.identity import run_identity
from dpdm_mpi.textio import listed


@dataclass(frozen=True)
class JobSpec(Options):
    """Start and reference"""

    problem: ProblemSpec
    graph: GraphSpec
    source: Problem | Custom | None = None  # From Python: what is solved in place of a built problem.
    term: TermSpec = field(default_factory=TermSpec)
    x0: Any = option(None, None, "FILE", "start from this vector, or from a run folder's solution")
    reference: Any = option(
        "auto", None, "FROM", "z*: auto (compute unless p is large), compute, none, a file"
    )
    unscaled: bool = switch("keep dpdm-edge and central-* in the problem's own units, however awkward")

    @classmethod
    def parse(cls, given: dict[str, Any]) -> JobSpec:
        source, preset = given.pop("source", None), given.get("preset")
        parts: dict[str, Any] = {"term": TermSpec.take(given), "graph": GraphSpec.take(given)}
        if source is None:
            return cls.take(given, problem=ProblemSpec.parse(given), **parts)
        given.pop("preset", None)
        if isinstance(source, Problem):
            source = source.with_preset(preset) if preset else source
        spec = source.spec if isinstance(source, Problem) else ProblemSpec("python:gradient", preset=preset)
        return cls.take(given, problem=spec, source=source, **parts)

    @property
    def preset(self) -> Preset | None:
        return Preset(self.problem.preset, self.problem.cond) if self.problem.preset else None


@dataclass(frozen=True)
class Request:
    """All that a solve, a comparison or a search was told."""

    job: JobSpec
    settings: RunSettings
    output: Output
    methods: tuple[MethodChoice, ...] = ()

    @classmethod
    def parse(cls, given: dict[str, Any], without: Collection[str] = ()) -> Request:
        """Leaves in `given` what is none of these. A user's own method has the first claim on a name."""
        method, job, output = MethodChoice.claim(given), JobSpec.parse(given), Output.take(given, without)
        settings = RunSettings.take(given, without, network=Network.take(given))
        for name in ("checkpoint_every", "checkpoint_interval", "trace"):
            if getattr(settings, name) and output.out is None:
                raise InputError(f"needs {spell('out')}", setting=name)
        if settings.network.neighbors_only and not (
            isinstance(job.reference, str) and job.reference in ("auto", "none")
        ):
            raise InputError(
                f"has no z*, so it cannot go with {spell('reference')}", setting="neighbors_only"
            )
        return cls(job, settings, output, (method.completed(given, job.preset),))

    def needs(self) -> Needs:
        return Needs(self.common(), self.job.graph, self.settings.network, self.output.out)

    def common(self) -> dict[str, object]:
        job, methods = self.job, [choice.build() for choice in self.methods]
        vectors = [
            v if isinstance(v, str | None) else isinstance(v, os.PathLike) for v in (job.x0, job.reference)
        ]
        others = vectors, job.unscaled, self.output.out is None, self.output.resume
        return (job.problem.common() | self.settings.record()) | {
            "the method or its settings": [(method.name, dataclasses.astuple(method)) for method in methods],
            "l1, bounds or prox": job.term.record(),
            "x0, reference, unscaled, out or resume": others,
        }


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
        """Collective."""
        return self.variables.start(method.takes_scaling and not self.unscaled)

    def prepare(self, method: Method) -> Method:
        """Collective."""
        self.session.network.admit(method)
        if self.problem.term and not method.takes_terms:
            cause = f"cannot go with {method.name}, which needs a smooth objective"
            raise InputError(
                f"{cause}; use dpdm-edge, extra, nids or admm", setting=self.problem.term_spec.name
            )
        return method.prepare(self.start(method).info)

    def announce(self, settings: RunSettings) -> Job:
        self.session.listener.on_job(self.problem, self.topology, self.session.placement, settings.network)
        return self

    def announce_scaling(self, method: Method) -> None:
        """Collective."""
        scaling, tell = self.variables.scaling, self.session.listener.on_note
        if self.start(method).scaled:
            tell("units", "the method works in rescaled variables; results and errors are in your units")
        if dropped := [self.problem.name_of(k) for k in scaling.dependent if k not in scaling.ambiguous]:
            tell("note", f"dropped {listed(dropped)}: with no penalty, it adds nothing to the other columns")

    def with_reference(self, choice: Any) -> Job:
        """Collective. Left until the other input has been checked, since it can take a while."""
        reference = (
            choice
            if isinstance(choice, Reference)
            else find_reference(choice, self.problem, self.variables, self.world)
        )
        self.session.listener.on_note("reference", reference.source)
        return dataclasses.replace(self, reference=reference)

    def with_session(self, **changes: Any) -> Job:
        return dataclasses.replace(self, session=dataclasses.replace(self.session, **changes))

    def identity(self, asked: Method) -> dict[str, Any]:
        network = self.session.network
        given = {"x0": self.x0_digest and self.x0_digest.value} | network.identity(network.on(self.topology))
        return run_identity(TermSpec().record() | self.problem.identity | given, self.topology, asked)


def build_job(spec: JobSpec, session: Session, topology: Topology | None = None) -> Job:
    """Collective. The job has no reference solution yet."""
    world, memory, x0_digest = session.world, session.placement.memory, None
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
    return Job(
        session, problem, topology, Variables(problem, topology, world, memory), x0_digest, spec.unscaled
    )
