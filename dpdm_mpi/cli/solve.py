"""Minimise a sum of objectives, one per MPI rank, by messages between graph neighbours.

mpiexec -n 10 dpdm                            the paper's DPDM on its quadratic
mpiexec -n 4 dpdm --data FILE --out DIR       logistic regression, with nothing to tune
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


def run(given: dict[str, Any], session: Session, printer: display.Printer) -> int:
    done = solve(session.request(parse, {"out": NEW_FOLDER} | given), session)
    stopped = done.summary.status == "interrupted"
    printer.on_result(done)
    hint = f"; go on with the same flags and --out {display.quoted(done.folder)} --resume"
    printer.on_note("results", f"{done.folder}{hint if stopped else ''}")
    return display.exit_code(done.summary.success, stopped)
