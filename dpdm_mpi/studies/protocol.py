"""What makes a comparison fair: the same tuning budget for every entry, and several seeds of the problem."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.job.job import Job
from dpdm_mpi.job.request import JobSpec, Request
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import Method
from dpdm_mpi.options import Options, number, one_of, option
from dpdm_mpi.studies.costs import settings_text
from dpdm_mpi.studies.entries import Entry
from dpdm_mpi.studies.trials import GOALS, Plan, open_settings, require_searchable, search_settings
from dpdm_mpi.textio import counted

# Tables are rewritten after every run, so a mistyped count must not be taken at its word.
_MAX_SEEDS = 1000


@dataclass(frozen=True)
class Protocol(Options):
    """Tuning and seeds"""

    tune: int | None = option(None, number(int, 1), "N", "first tune every entry, with at most N trials each")
    goal: str | None = one_of(None, GOALS, "what --tune minimises (default: rounds)")
    seeds: int = option(1, number(int, 1), "K", "run K seeds of the quadratic, from --seed on; give medians")

    def check(self, request: Request, ranks: int) -> None:
        """Refuse a protocol that does not suit the rest of the request."""
        if self.goal and not self.tune:
            raise InputError(f"needs {spell('tune')}", setting="goal")
        if self.tune:
            require_searchable(request.settings, self.goal or "rounds", ranks)
        if self.seeds == 1:
            return
        if self.seeds > _MAX_SEEDS:
            raise InputError(f"must be at most {_MAX_SEEDS}, not {self.seeds}", setting="seeds")
        if request.job.problem.problem != "quadratic":
            advice = f"to time this problem several times, use {spell('repeat')}"
            raise InputError(
                f"needs a random problem, and only the quadratic is one; {advice}", setting="seeds"
            )
        reference = request.job.reference
        if not (isinstance(reference, str) and reference in ("auto", "compute", "none")):
            cause = (
                f"gives each seed its own solution, so it cannot go with one that {spell('reference')} names"
            )
            raise InputError(cause, setting="seeds")

    def seed_range(self, job: JobSpec) -> range:
        return range(job.problem.seed, job.problem.seed + self.seeds)


def with_seeds(title: str, seeds: Sequence[int]) -> str:
    """Turn the title of one seed's problem into that of all these seeds."""
    return re.sub(r"\bseed \d+", f"seeds {min(seeds)} to {max(seeds)}", title) if len(seeds) > 1 else title


class Tuning(NamedTuple):
    method: Method  # With the best settings.
    noted: dict[str, Any]  # For the summary of its run. The keys under "tuning" are fields of `Costs`.


def tune_entry(job: Job, entry: Entry, settings: RunSettings, protocol: Protocol) -> Tuning | None:
    """Collective. Search the settings that the entry leaves open. None if a signal stopped the search."""
    assert protocol.tune
    goal = protocol.goal or "rounds"
    facts: dict[str, Any] = {"tuning_goal": goal, "tuning_budget": protocol.tune, "trials": 0}
    if not open_settings(entry.choice):
        return Tuning(entry.choice.build(), {"tuning": facts})
    plan = Plan(entry.choice, goal, protocol.tune)
    started = perf_counter()
    with job.session.stop_request.while_solving():
        search = search_settings(job, plan, replace(settings, trace=False), lambda trial, best: None)
    if search.ending == "interrupted":
        return None
    found = {axis.name: getattr(search.method, axis.name) for axis in plan.axes}
    facts |= {
        "trials": len(search.trials),
        "tuned": found,
        "untuned_cost": search.start.cost if search.start.status == "converged" else None,
        "tuning_seconds": perf_counter() - started,
    }
    outcome = f"{settings_text(found, '.3g')}, after {counted(len(search.trials), 'trial')}"
    job.session.listener.on_note("tuned", f"{entry.label}: {outcome}")
    return Tuning(search.method, search.record(goal) | {"tuning": facts})
