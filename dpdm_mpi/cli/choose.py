"""Find the quickest method for your network. This runs each method once, and
predicts its whole job's time over a grid of latencies and bandwidths. The
runs compute no reference solution z*, unless you pass --reference.

Examples:
  mpiexec -n 10 dpdm choose --data FILE
  mpiexec -n 4 dpdm choose --data FILE --methods dpdm-edge,admm --latency 2ms,40ms --bandwidth 50Mbit
  # Predict from the runs of an earlier `dpdm compare`.
  dpdm choose --comparison runs/duel --latency 80ms
"""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from dpdm_mpi.cli import compare, display, flags
from dpdm_mpi.cli.display import seconds_text
from dpdm_mpi.errors import InputError
from dpdm_mpi.job.session import Session
from dpdm_mpi.reporting.drawing import require_matplotlib
from dpdm_mpi.results.folder import NEW_FOLDER
from dpdm_mpi.studies.choose import STEM, USUAL_METHODS, Cell, Choice, ChooseRequest, Grid, choose
from dpdm_mpi.studies.costs import aligned


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_options(parser, Grid)
    compare.add_arguments(parser, USUAL_METHODS.replace(",", ", "))


def run(given: dict[str, Any], session: Session, printer: display.Printer) -> int:
    choice, folder = choose(session.request(ChooseRequest.parse, {"out": NEW_FOLDER} | given), session)
    if choice.cells:
        printer.say(f"\nThe whole job's predicted time: {choice.title}\n\n{_tables(choice)}\n")
    for label, cause in choice.left_out.items():
        printer.on_note("left out", f"{label}: {cause}")
    for note in _notes(choice):
        printer.on_note("note", note)
    if choice.cells:
        printer.on_note("results", f"{folder / STEM}.csv, and .json")
        if session.world.rank == 0:
            _draw(choice, folder, printer)
    return display.exit_code(bool(choice.cells), choice.interrupted)


def _tables(choice: Choice) -> str:
    """Format the predicted times and, if any runs were emulated, their comparison with the predictions."""

    def leading_cells(cell: Cell) -> list[str]:
        bits = display.size_text(8 * cell.link.bandwidth).removesuffix("B")
        return [seconds_text(cell.link.latency), f"{bits}bit/s", cell.winner]

    labels = [row.label for row in choice.entrants]
    heading = ["latency", "bandwidth", "winner"]
    times = [
        [*leading_cells(cell), *(seconds_text(cell.seconds[label]) for label in labels)]
        for cell in choice.cells
    ]
    tables = [[[*heading, *labels], *times]]
    if checks := [(cell, cell.measured) for cell in choice.cells if cell.measured]:
        tables.append([[*heading, "predicted", "emulated", "error"]])
        for cell, measured in checks:
            error = f"{cell.predicted / measured - 1:+.0%}"
            tables[-1].append(
                [*leading_cells(cell), seconds_text(cell.predicted), seconds_text(measured), error]
            )
    return "\n\n".join("\n".join(map("  ".join, aligned(table, 3))) for table in tables)


def _notes(choice: Choice) -> list[str]:
    notes = list(choice.notes) if choice.cells else ["no method converged, so there is no winner"]
    if central := [row.label for row in choice.entrants if row.centralized]:
        notes.append(f"{', '.join(central)}: centralized, with each sum counted at the fewest hops possible")
    if any(row.oversubscribed for row in choice.entrants):
        notes.append("ranks outnumbered cores, which adds to every time; distrust the fast networks' winners")
    return notes


def _draw(choice: Choice, folder: Path, printer: display.Printer) -> None:
    try:
        require_matplotlib("the map needs")
    except InputError as error:
        printer.on_warning(str(error))
        return
    from dpdm_mpi.reporting.winners import write_map

    write_map(choice, folder)
    printer.on_note("map", f"{folder / STEM}.png, and .pdf")
