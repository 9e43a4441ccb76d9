"""Minimise a sum of convex functions, such as the loss of a regression
whose rows lie at several sites. Each MPI rank is a node of a graph, holds
one of the functions, and talks to its neighbours.

Examples:
  # Fit a logistic regression on 4 ranks, with nothing to tune.
  mpiexec -n 4 dpdm --data examples/train.svm --intercept --out fit
  # Apply that fit to new rows.
  dpdm predict fit --data examples/test.svm --out predictions.csv
  # Run the paper's method, DPDM, on the paper's quadratic problem.
  mpiexec -n 10 dpdm
"""

from argparse import ArgumentParser
from typing import Any

from dpdm_mpi.cli import display, flags
from dpdm_mpi.job.inference import Inference
from dpdm_mpi.job.session import Session
from dpdm_mpi.job.solve import parse, solve
from dpdm_mpi.results.folder import NEW_FOLDER


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_options(parser, *flags.JOB_OPTIONS, Inference)
    flags.add_method_flags(parser)
    flags.feature(parser, "reg", "l1", "standardize", "test", "resume", "emulate_latency")


def run(given: dict[str, Any], session: Session, printer: display.Printer) -> int:
    request = session.request(parse, {"out": NEW_FOLDER} | given)
    printer.progress.expect_runs(request.settings.warmup + request.settings.repeat)
    done = solve(request, session)
    stopped = done.summary.status == "interrupted"
    printer.on_result(done)
    hint = f"; to continue, give the same flags and --out {display.quoted(done.folder)} --resume"
    printer.on_note("results", f"{done.folder}{hint if stopped else ''}")
    return display.exit_code(done.summary.success, stopped)
