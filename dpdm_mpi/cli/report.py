"""Plot run folders, or trees of them, as figures, LaTeX tables and one web page. Needs no MPI.

dpdm report runs/paper
dpdm report first second --out figures --panels iterations volume
dpdm report duel --labels dpdm=DPDM 'gt=Gradient tracking' --order gt dpdm --columns rounds seconds
"""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from dpdm_mpi.cli.display import Printer
from dpdm_mpi.cli.flags import add_options
from dpdm_mpi.reporting.report import Layout, write_report


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folders", nargs="*", type=Path, metavar="FOLDER", help="default: runs")
    add_options(parser, Layout)


def run(given: dict[str, Any]) -> int:
    write_report(given["folders"] or [Path("runs")], Layout.take(given), Printer())
    return 0
