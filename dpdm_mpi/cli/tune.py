"""Search for the settings with which a method reaches the tolerance in the
fewest rounds or seconds, and print them as flags.

Examples:
  # Find the best step size of gradient tracking.
  mpiexec -n 4 dpdm tune --data FILE --method gt
  # Fix one of DPDM's settings, and search the others for the least time.
  mpiexec -n 10 dpdm tune --preset quadratic --method dpdm --gamma 1 --goal seconds --budget 40
"""

import shlex
from argparse import ArgumentParser
from itertools import count
from typing import Any

from dpdm_mpi.cli import display, flags
from dpdm_mpi.job.session import Session
from dpdm_mpi.studies.trials import Plan, Trial, Tuned, flags_of
from dpdm_mpi.studies.tune import NOT_FOR_TUNE, parse, tune
from dpdm_mpi.textio import counted

_ENDINGS = {
    "budget": "the budget is spent",
    "settled": "no nearby setting is better",
    "time": "--max-seconds has passed",
    "interrupted": "stopped by a signal",
}


def add_arguments(parser: ArgumentParser) -> None:
    stored = "store a run of the best settings, with the trials in its summary"
    parser.add_argument("--out", metavar="DIR", help=stored)
    flags.add_options(parser, Plan, *flags.JOB_OPTIONS, without=(*NOT_FOR_TUNE, "out"))
    flags.add_method_flags(parser)


def _outcome(trial: Trial, goal: str) -> str:
    if trial.status == "converged":
        cost = display.seconds_text(trial.cost) if goal == "seconds" else f"{trial.cost:.0f} rounds"
        others = f"{trial.scalar_rounds:.0f} scalar rounds, {trial.gradients:.0f} gradients"
        return f"{cost}, {counted(trial.iterations, 'iteration')}, {others}"
    words = {"cut": "cut short", "max_iter": "not converged", "time": "out of time"}
    return f"{words.get(trial.status, trial.status)} after {counted(trial.iterations, 'iteration')}"


def run(given: dict[str, Any], session: Session, printer: display.Printer) -> int:
    request = session.request(parse, given)
    plan = request.plan
    numbers = count(1)
    printer.progress.expect_runs(plan.budget * (request.settings.repeat if plan.goal == "seconds" else 1))

    def show(trial: Trial, best: bool) -> None:
        method = trial.choice.build()
        values = ", ".join(f"{axis.name} {getattr(method, axis.name)}" for axis in plan.axes)
        text = f"{values}: {_outcome(trial, plan.goal)}{' (best so far)' if best else ''}"
        printer.on_note(f"trial {next(numbers)}", text)

    tuned = tune(request, session, show)
    if plan.goal == "seconds" and session.placement.oversubscribed:
        printer.on_warning(display.OVERSUBSCRIBED)
    if plan.goal == "seconds" and request.settings.network.link:
        printer.on_warning("these timings are those of emulated links")
    printer.say(_conclusion(tuned, plan.goal))
    if request.output.out and tuned.success and tuned.ending != "interrupted":
        printer.on_note("results", request.output.out)
    return display.exit_code(tuned.success, tuned.ending == "interrupted")


def _conclusion(tuned: Tuned, goal: str) -> str:
    best = tuned.best
    lines = [
        ("search", f"{counted(len(tuned.trials), 'trial')}; {_ENDINGS[tuned.ending]}"),
        ("start", _outcome(tuned.start, goal)),
    ]
    if best.status == "converged":
        settings = [f"{name.replace('_', '-')}={value}" for name, value in best.choice.given]
        lines += [
            ("best", _outcome(best, goal) + (" (the start)" if best.choice == tuned.start.choice else "")),
            ("compare", f"--methods {shlex.quote(':'.join([best.choice.name, *settings]))}"),
            ("flags", shlex.join(flags_of(best.choice))),
        ]
    else:
        advice = "raise --budget, --max-iter or --tol, or give a better start"
        lines.append(("best", f"no trial converged; {advice}. Nearest: {shlex.join(flags_of(best.choice))}"))
    return "\n".join(display.line(*line) for line in lines)
