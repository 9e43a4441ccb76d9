"""What the user asked for: the flags of the command, or the keywords from Python, parsed."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.job.session import Needs
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import Preset
from dpdm_mpi.methods.registry import MethodChoice
from dpdm_mpi.options import Options, option, switch
from dpdm_mpi.problems.custom import Custom
from dpdm_mpi.problems.problem import Problem
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.problems.term_spec import TermSpec
from dpdm_mpi.results.folder import Output


@dataclass(frozen=True)
class JobSpec(Options):
    """Start and reference"""

    problem: ProblemSpec
    graph: GraphSpec
    source: Problem | Custom | None = None  # From Python: what is solved in place of a built problem.
    term: TermSpec = field(default_factory=TermSpec)
    x0: Any = option(None, None, "FILE", "start from this vector, or from a run folder's solution")
    reference: Any = option(
        "auto",
        None,
        "FROM",
        "the reference solution z*, from which errors are measured: compute, none, a file, or auto, which"
        " computes it unless there are many variables",
    )
    unscaled: bool = switch("do not let a method rescale the variables, even if their sizes differ widely")
    precondition: bool = switch(
        "run the method in variables in which the nodes' mean Hessian is about the identity"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.precondition and self.unscaled:
            cause = f"changes the variables, so it cannot go with {spell('unscaled', True)}"
            raise InputError(cause, setting="precondition")
        if self.precondition and self.term.name:
            cause = f"mixes the variables, so it cannot go with {spell(self.term.name)}, which acts on yours"
            raise InputError(cause, setting="precondition")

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
    standard_errors: str | None = field(default=None, kw_only=True)  # Only a solve takes them.

    @classmethod
    def parse(cls, given: dict[str, Any], without: Collection[str] = ()) -> Request:
        """Takes its settings out of `given`. The method's own settings win where names clash."""
        method = MethodChoice.claim(given)
        job = JobSpec.parse(given)
        output = Output.take(given, without)
        settings = RunSettings.take(given, without, network=Network.take(given))
        for name in ("checkpoint_every", "checkpoint_interval", "trace"):
            if getattr(settings, name) and output.out is None:
                raise InputError(f"needs {spell('out')}", setting=name)
        needs_reference = not (isinstance(job.reference, str) and job.reference in ("auto", "none"))
        if settings.network.neighbors_only and needs_reference:
            raise InputError(
                f"has no z*, so it cannot go with {spell('reference')}", setting="neighbors_only"
            )
        return cls(job, settings, output, (method.completed(given, job.preset),))

    def needs(self) -> Needs:
        return Needs(self.common(), self.job.graph, self.settings.network, self.output.out)

    def common(self) -> dict[str, object]:
        """What all ranks must agree on, by the words that a message would use. Vectors may differ."""
        job = self.job
        # An open choice has no settings to check, and to build it would import a method that may not run.
        methods = [None if choice.open else choice.build() for choice in self.methods]
        vectors = [
            v if isinstance(v, str | None) else isinstance(v, os.PathLike) for v in (job.x0, job.reference)
        ]
        others = vectors, job.unscaled, self.output.out is None, self.output.resume
        return (job.problem.common() | self.settings.record()) | {
            "the method or its settings": [m and (m.name, dataclasses.astuple(m)) for m in methods],
            "l1, bounds or prox": job.term.record(),
            spell("standard_errors"): self.standard_errors,
            "precondition": job.precondition,
            "x0, reference, unscaled, out or resume": others,
        }
