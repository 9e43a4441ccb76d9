"""Choose the penalty by cross-validation, and fit all rows with the best one.

Examples:
  # Try 20 L2 penalties on 5 folds.
  mpiexec -n 4 dpdm cv --data FILE --intercept --out fit
  # Follow the path of the lasso.
  mpiexec -n 4 dpdm cv --data FILE --l1 auto --reg 0 --standardize
  # Try three penalties, leaving out one site at a time.
  mpiexec -n 4 dpdm cv --data 'site{rank}.csv' --reg 0.1,1,10 --folds sites
"""

import math
from argparse import ArgumentParser
from typing import Any

from dpdm_mpi.cli import display, flags
from dpdm_mpi.job.session import Session
from dpdm_mpi.reporting.cv_figure import draw_into
from dpdm_mpi.results.folder import NEW_FOLDER
from dpdm_mpi.studies.cv.fitter import Interrupted
from dpdm_mpi.studies.cv.request import AUTO, NOT_FOR_CV, SITES, Plan, parse
from dpdm_mpi.studies.cv.study import cross_validate
from dpdm_mpi.textio import counted


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_options(parser, Plan)
    flags.add_options(parser, *flags.JOB_OPTIONS, without=(*NOT_FOR_CV, "l1", "reg"))
    flags.add_method_flags(parser)
    flags.feature(parser, "standardize", "test")


def _most_fits(plan: Plan, ranks: int) -> int:
    """Each setting is fitted to all rows and once for each fold, and the final fit comes last."""
    lengths = [plan.auto_length if values == AUTO else len(values) for values in (plan.l1, plan.reg)]
    folds = ranks if plan.folds == SITES else int(plan.folds)
    return math.prod(lengths) * (folds + 1) + 1


def run(given: dict[str, Any], session: Session, printer: display.Printer) -> int:
    request = session.request(parse, {"out": NEW_FOLDER} | given)
    printer.progress.expect_runs(_most_fits(request.plan, session.world.size))
    try:
        outcome = cross_validate(request, session)
    except Interrupted:
        printer.on_note("status", "stopped by a signal before the final fit, so nothing is stored")
        return display.exit_code(False, True)
    if not (done := outcome.solution):
        return display.exit_code(False, False)
    assert done.folder and done.summary.study
    printer.on_result(done)
    study = done.summary.study["cross_validation"]
    earlier = f"{counted(study['fits'], 'earlier fit')} of {counted(study['iterations'], 'iteration')} in all"
    printer.on_note("note", f"the whole job includes {earlier}; the other costs are the final fit's")
    if session.world.rank == 0:
        draw_into(done.folder, outcome.curves, printer)
    if outcome.failures:
        left_out = counted(len(outcome.failures), "setting")
        printer.on_warning(f"the choice ignores {left_out} for which a fit did not converge")
    printer.on_note("results", str(done.folder))
    return display.exit_code(outcome.success, done.summary.status == "interrupted")
