"""Tunes a method on one problem and stores the best run. The command and Python both call this."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from dpdm_mpi.comm.cost import Phase
from dpdm_mpi.job.job import build_job
from dpdm_mpi.job.request import Request
from dpdm_mpi.job.session import Session
from dpdm_mpi.studies.compare import Comparison, check_room
from dpdm_mpi.studies.trials import Plan, Trial, Tuned, require_searchable, search_settings

NOT_FOR_TUNE = ("checkpoint_every", "checkpoint_interval", "resume")


@dataclass(frozen=True)
class TuneRequest(Request):
    plan: Plan = field(kw_only=True)

    def common(self) -> dict[str, object]:
        return super().common() | {"the search": (self.plan.axes, self.plan.goal, self.plan.budget)}


def parse(given: dict[str, Any], size: int) -> TuneRequest:
    given["out"] = given.get("out") or None  # An unset shell variable must not mean the working folder.
    plan = Plan.take(given, choice=None)
    base = Request.parse(given, NOT_FOR_TUNE)
    require_searchable(base.settings, plan.goal, size)
    return TuneRequest(**vars(base), plan=replace(plan, choice=base.methods[0]))


def tune(request: TuneRequest, session: Session, on_trial: Callable[[Trial, bool], None]) -> Tuned:
    """Search for the best settings, and store their run if it converged and there is a folder. Collective."""
    plan, settings = request.plan, request.settings
    with session.folder() as folder:
        if folder:
            session.world.from_root(lambda: check_room(folder.path, [], request.output.overwrite))
        job = build_job(request.job, session).announce(settings).with_reference(request.job.reference)
        comparison = Comparison.of(job, replace(settings, max_seconds=0.0))
        with session.stop_request.while_solving():
            tuned = search_settings(job, plan, replace(settings, trace=False), on_trial)
        if not (folder and tuned.success and tuned.ending != "interrupted"):
            return tuned
        best = tuned.method
        session.world.ledger.begin(Phase.PREPARATION)  # The stored run is not charged for the search.
        noted = tuned.record(plan.goal)
        stored = comparison.store(f"{best.name}, tuned", best, job.prepare(best), folder, **noted)
    return replace(tuned, ending="interrupted") if stored.status == "interrupted" else tuned
