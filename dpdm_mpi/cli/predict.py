"""Apply the fit in a run folder to a file, with or without labels. This needs
no MPI. The output has one row for each row of the file, in the same order.
The file is read as the training data was, unless flags say otherwise.

Example:
  dpdm predict runs/pumps --data new.csv --keep id --out predictions.csv
"""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from dpdm_mpi.cli.display import Printer, score_lines
from dpdm_mpi.data.schema import Caution
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import as_flag
from dpdm_mpi.results.prediction import READING, predict
from dpdm_mpi.textio import counted


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the run folder of the fit")
    parser.add_argument("--data", required=True, metavar="FILE", help="rows with the columns of the fit")
    parser.add_argument(
        "--out", required=True, type=Path, metavar="FILE.csv", help="where the predictions go"
    )
    parser.add_argument(
        "--keep", action="append", metavar="A,B,...", help="copy these columns into the output"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace --out even if it is not a file of predictions"
    )
    for field in DataSpec.fields():
        if field.name in READING:
            parser.add_argument(
                as_flag(field.name), metavar=field.metadata["metavar"], help=field.metadata["help"]
            )


def run(given: dict[str, Any]) -> int:
    printer = Printer()
    done = predict(warn=printer.on_warning, **given)
    for note in done.notes:
        if not isinstance(note, Caution):  # That was shown as a warning.
            printer.on_note("note", note)
    if done.scores:
        printer.say("\n".join(score_lines("scores", done.scores)))
    printer.on_note("results", f"{counted(done.rows, 'row')} in {given['out']}")
    return 0
