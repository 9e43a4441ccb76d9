"""Run the experiments of section 4 of the DPDM paper, with dpdm-edge and
central-lbfgs beside the paper's methods.

Examples:
  # Use small sizes, to see that everything works.
  mpiexec -n 10 dpdm reproduce --data data --quick
  # Use the paper's sizes. If this is stopped, the same command continues it.
  mpiexec -n 10 dpdm reproduce --data data
"""

import dataclasses
from argparse import SUPPRESS, ArgumentParser
from pathlib import Path
from typing import Any

from dpdm_mpi.cli import display
from dpdm_mpi.cli.flags import add_options
from dpdm_mpi.comm.activity import ACTIVITY, sleep_until
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import InputError
from dpdm_mpi.job.session import Session
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import Method
from dpdm_mpi.studies import paper, tables
from dpdm_mpi.studies.costs import timing_caveats
from dpdm_mpi.studies.reproduction import Archive, PaperRequest, Selection, run_cases, select
from dpdm_mpi.system.watchdog import StallLimit


class _CasePrinter(display.Printer):
    """Leaves out the lines on each run's method and reference, since there are so many runs."""

    def __init__(self, rank: int, usual: display.Printer) -> None:
        super().__init__(rank)
        self.verbose, self.progress = usual.verbose, usual.progress

    def on_method(self, asked: Method, prepared: Method) -> None:
        if self.verbose:
            super().on_method(asked, prepared)

    def on_note(self, label: str, text: str) -> None:
        ACTIVITY.completed += 1  # Tell the watchdog of progress, since drawing figures makes no rounds.
        if self.verbose or label != "reference":
            super().on_note(label, text)


def add_arguments(parser: ArgumentParser) -> None:
    plain = ("exchange", "emulate_latency", "emulate_bandwidth")  # The rest would change the experiments.
    others = [field.name for field in Network.fields(without=plain)]
    add_options(parser, PaperRequest, Network, StallLimit, without=others)
    parser.add_argument("--data-dir", dest="data", default=SUPPRESS, metavar="DIR", help="the same as --data")


def run(given: dict[str, Any], session: Session, printer: display.Printer) -> int:
    request = session.request(lambda rest, _: PaperRequest.take(rest, network=Network.take(rest)), given)
    chosen = session.world.from_root(lambda: select(request, session.world.size))
    out = request.folder
    printer = _CasePrinter(session.world.rank, printer)
    session = dataclasses.replace(session, listener=printer)
    archive = Archive(out, request.overwrite, printer.on_warning)
    with session.folder():
        for note in chosen.missing:
            printer.on_warning(note)
        printer.say(display.placement_line(session.placement))
        printer.on_note("runs", f"{tables.CELL_LEGEND}, to {chosen.scale.tol:g}")
        settings = RunSettings(chosen.scale.tol, repeat=request.repeat, network=request.network)
        if not run_cases(chosen.experiments, settings, archive, session):
            again = "drop --overwrite" if request.overwrite else "run the same command again"
            printer.on_note("results", f"{out}; interrupted, {again} to go on")
            return display.exit_code(False, interrupted=True)
        if session.world.rank == 0:
            _tabulate(chosen, archive, printer)
            if not request.no_figures:
                _draw(out, printer)
        assert session.world.comm is not None
        # Wait for rank 0 without a time limit. Its own watchdog notices if it stalls.
        sleep_until(session.world.comm.Ibarrier().Test, unlimited=True)
    for note in chosen.missing:
        printer.on_note("left out", note)
    printer.on_note("results", str(out))
    return 0


def _tabulate(chosen: Selection, archive: Archive, printer: display.Printer) -> None:
    results = archive.results(chosen.scale)
    tables.write_results(archive.path, results, paper.EXPERIMENTS)
    for name in chosen.experiments:
        printer.say(f"\n{tables.overview(name, paper.EXPERIMENTS[name], results[name])}\n")
    rows = [row for name in chosen.experiments for some in results[name].values() for row in some]
    for caveat in timing_caveats(rows):
        printer.on_note("note", caveat)
    printer.on_note("tables", f"{archive.path / tables.RESULTS_MD}, and {tables.RESULTS_CSV}")


def _draw(out: Path, printer: display.Printer) -> None:
    from dpdm_mpi.reporting.report import Layout, write_report

    # Include the experiments of earlier commands, so that running one more does not shrink the page.
    folders = [out / name for name in paper.EXPERIMENTS if (out / name).is_dir()]
    try:
        write_report(
            folders, Layout(out=str(out / "report"), title="The experiments of the DPDM paper"), printer
        )
    except InputError as error:
        printer.on_warning(f"no figures: {error}; then run `dpdm report {display.quoted(out)}`")
