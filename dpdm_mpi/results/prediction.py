"""Applying a run's model to a file, a piece at a time and without MPI."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix
from dpdm_mpi.data.pieces import Piece, followed, pieces
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.multinomial import softmax
from dpdm_mpi.problems.scores import Tally, tally
from dpdm_mpi.results.files import atomically
from dpdm_mpi.results.folder import RESULT_FILES
from dpdm_mpi.results.model import Model, read_model
from dpdm_mpi.textio import counted

# Options that may differ from the fit's.
READING = ("missing", "encoding", "separator", "decimal", "sheet", "date_format")
_BINS = 1 << 14  # For the AUC. Nothing is sent here, so they can be many.
_CELLS = 1 << 18  # Of the output, made at once.


@dataclass(frozen=True)
class Predicted:
    rows: int
    scores: dict[str, Any] | None  # As in the summary, on the rows that have a label.
    notes: tuple[str, ...]


def predict(run: Path, data: str, out: Path, warn: Callable[[str], None], **reading: Any) -> Predicted:
    """`out` appears only once it is complete."""
    if stray := sorted(reading.keys() - set(READING)):
        raise InputError("does not apply to predict", setting=stray[0])
    model, summary = read_model(run)
    if summary.status != "converged":
        warn(f"the run in {run} did not converge: {summary.message}")
    if out.resolve() in {Path(data).resolve(), *((run / name).resolve() for name in RESULT_FILES)}:
        raise InputError(f"{out} is an input, and would be lost; choose another", setting="out")
    if out.is_dir():
        raise InputError(f"{out} is a folder; name a file", setting="out")
    given = followed(model.reading, data) | {
        name: value for name, value in reading.items() if value is not None
    }
    given["dates"] = model.schema.details.get("dates", ())
    if given.get("date_format") and not given["dates"]:
        raise InputError("does not apply, since the fit has no column of dates", setting="date_format")
    spec = DataSpec.take(given, path=data, keep_totals=True)
    notes, rows, blank = dict[str, str](), 0, 0
    found: Tally | None = None
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with atomically(out) as file:
            writer, order = csv.writer(file, lineterminator="\n"), _order(model)
            writer.writerow(["prediction", *(f"probability_{model.schema.class_names[k]}" for k in order)])
            most = _CELLS // (len(order) + 1)
            for piece in pieces(spec, model.schema, model.problem == "poisson", most, notes):
                margins = Design(piece.features, model.intercept).margins(model.coefficients)
                writer.writerows(_lines(model, order, margins, piece))
                rows, blank = rows + len(margins), blank + int((~piece.usable).sum())
                if (scored := piece.usable & np.isfinite(piece.targets + piece.weights)).any():
                    own = tally(
                        model.problem, margins[scored], piece.targets[scored], piece.weights[scored], _BINS
                    )
                    found = found.join(own) if found else own
    except OSError as error:
        raise InputError(f"cannot write to {spell('out')} {out}: {error.strerror}") from error
    said = list(notes.values())
    if blank:
        said.append(f"no prediction, but an empty line, for {counted(blank, 'row')} with empty cells")
    if found and (unscored := rows - blank - found.rows):
        said.append(f"not scored: {counted(unscored, 'row')} whose label or weight is missing or unknown")
    return Predicted(rows, found.scores() if found else None, tuple(said))


def _order(model: Model) -> list[int]:
    """The classes' places, as their labels sort."""
    labels, names = model.schema.labels, model.schema.class_names
    keys: Any = model.schema.classes or names
    if labels and not labels.against_rest and type(labels.negative[0]) is type(labels.positive):
        keys = labels.negative[0], labels.positive
    return sorted(range(len(names)), key=keys.__getitem__)


@np.errstate(all="ignore")
def _cells(model: Model, order: list[int], margins: Matrix) -> list[list[Any]]:
    if not order:
        return (np.exp(margins) if model.problem == "poisson" else margins)[:, None].tolist()
    each = margins if margins.ndim > 1 else np.column_stack([np.zeros_like(margins), margins])
    names, best = model.schema.class_names, each.argmax(axis=1).tolist()
    return [[names[k], *shares] for k, shares in zip(best, softmax(each)[:, order].tolist(), strict=True)]


def _lines(model: Model, order: list[int], margins: Matrix, piece: Piece) -> Iterator[list[Any]]:
    for cells, usable in zip(_cells(model, order, margins), piece.usable.tolist(), strict=True):
        yield cells if usable else [""] * len(cells)
