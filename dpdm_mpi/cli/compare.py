"""Run several methods on one problem, and tabulate what each spends to reach the tolerance.

mpiexec -n 10 dpdm compare --preset quadratic --methods dpdm,gt,extra
mpiexec -n 4 dpdm compare --data FILE --methods dpdm-edge gt gt:alpha=0.001 gdpdm:inner-steps=4:label=four
mpiexec -n 4 dpdm compare --dim 50 --methods dpdm,gt,nids --tune 20 --seeds 5
"""

from argparse import SUPPRESS, ArgumentParser
from typing import Any

from dpdm_mpi.cli import display, flags
from dpdm_mpi.job.session import Session
from dpdm_mpi.methods.registry import METHODS
from dpdm_mpi.results.folder import NEW_FOLDER
from dpdm_mpi.studies.compare import NOT_FOR_COMPARE, USUAL_METHODS, compare, parse
from dpdm_mpi.studies.costs import text_table
from dpdm_mpi.studies.protocol import Protocol


def add_arguments(parser: ArgumentParser, usual: str | None = None) -> None:
    """`dpdm choose` passes its own `usual` methods. It neither tunes them nor varies the seed."""
    parser.add_argument(
        "--methods",
        nargs="+",
        action="extend",
        default=SUPPRESS,
        metavar="NAME[:SETTING=VALUE...]",
        help=f"separated by commas or spaces, from {', '.join(METHODS)}, MODULE:CLASS and all. The settings "
        f"are the method's flags in `dpdm --help-all`, and label (default: {usual or USUAL_METHODS})",
    )
    if usual is None:
        flags.add_options(parser, Protocol)
    flags.add_options(parser, *flags.JOB_OPTIONS, without=NOT_FOR_COMPARE)


def run(given: dict[str, Any], session: Session, printer: display.Printer) -> int:
    rows, folder = compare(session.request(parse, {"out": NEW_FOLDER} | given), session)
    printer.say(f"\n{text_table(rows)}\n")
    printer.on_note("results", f"{folder}; plot them with `dpdm report {display.quoted(folder)}`")
    return display.exit_code(True, any(row.status == "interrupted" for row in rows))
