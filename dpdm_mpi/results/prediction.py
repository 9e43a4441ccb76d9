"""Applying a run's model to a file, a piece at a time and without MPI."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.pieces import Piece, applicable_options, pieces
from dpdm_mpi.data.roles import LABEL, WEIGHT, offset_of
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.family import Classifier, Tally
from dpdm_mpi.results.files import atomically
from dpdm_mpi.results.folder import RESULT_FILES
from dpdm_mpi.results.model import Model, read_model
from dpdm_mpi.textio import counted

# Options that may differ from the fit's.
READING = ("missing", "encoding", "separator", "decimal", "sheet", "date_format")
_AUC_BINS = 1 << 14  # More than in a fit, since no histogram is sent between ranks here.
_CELLS_AT_ONCE = 1 << 18  # The most output cells that are held in memory.


@dataclass(frozen=True)
class Predicted:
    rows: int
    scores: dict[str, Any] | None  # As in the summary, on the rows that have a label.
    notes: tuple[str, ...]


def predict(run: Path, data: str, out: Path, warn: Callable[[str], None], **reading: Any) -> Predicted:
    """Write a prediction for each row of `data` to `out`, which appears only once it is complete."""
    if stray := sorted(reading.keys() - set(READING)):
        raise InputError("does not apply to predict", setting=stray[0])
    model, summary = read_model(run)
    if summary.status != "converged":
        warn(f"the run in {run} did not converge: {summary.message}")
    if out.resolve() in {Path(data).resolve(), *((run / name).resolve() for name in RESULT_FILES)}:
        raise InputError(f"{out} is an input, and would be lost; choose another", setting="out")
    if out.is_dir():
        raise InputError(f"{out} is a folder; name a file", setting="out")
    given = applicable_options(model.reading, data) | {
        name: value for name, value in reading.items() if value is not None
    }
    given["dates"] = model.schema.details.get("dates", ())
    if given.get("date_format") and not given["dates"]:
        raise InputError("does not apply, since the fit has no column of dates", setting="date_format")
    spec = DataSpec.take(given, path=data, keep_totals=True)
    notes, rows, blank = dict[str, str](), 0, 0
    family = model.family
    found: Tally | None = None
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with atomically(out) as file:
            writer, order = csv.writer(file, lineterminator="\n"), _order(model)
            writer.writerow(["prediction", *(f"probability_{model.schema.class_names[k]}" for k in order)])
            most = _CELLS_AT_ONCE // (len(order) + 1)
            for piece in pieces(spec, model.schema, family.target, most, notes):
                piece, offset = _with_offset(model, spec, piece, rows)
                eta = Design(piece.features, model.intercept).times(model.coefficients)
                eta = eta if offset is None else eta + offset
                writer.writerows(_lines(model, order, eta, piece))
                rows, blank = rows + len(eta), blank + int((~piece.usable).sum())
                scored = piece.usable & np.isfinite([*piece.columns.values()]).all(axis=0)
                if scored.any():
                    y, w = piece.columns[LABEL][scored], piece.columns[WEIGHT][scored]
                    own = family.tally(
                        eta[scored], y, w, _AUC_BINS, None if offset is None else offset[scored]
                    )
                    found = family.join(found, own) if found else own
    except OSError as error:
        raise InputError(f"cannot write to {spell('out')} {out}: {error.strerror}") from error
    said = list(notes.values())
    if blank:
        said.append(f"no prediction, but an empty line, for {counted(blank, 'row')} with empty cells")
    if found and (unscored := rows - blank - found.rows):
        said.append(f"not scored: {counted(unscored, 'row')} whose label or weight is missing or unknown")
    return Predicted(rows, family.scores(found) if found else None, tuple(said))


def _with_offset(model: Model, spec: DataSpec, piece: Piece, rows_before: int) -> tuple[Piece, Vector | None]:
    """The piece, in which a row that lacks an offset is not usable, and its offsets if the model has any."""
    columns = {role: piece.columns[role] for role in model.offset_roles}
    for role, values in columns.items():
        lacking = piece.usable & np.isnan(values)
        if lacking.any() and spec.missing != "drop":
            cell = f"row {rows_before + lacking.argmax() + 1} has no usable {model.reading[role.name]!r}"
            fix = f"{spell('missing', 'drop')} leaves such a row's prediction empty"
            raise InputError(f"{spec.path}: {cell}: {role.domain.rule}; {fix}")
        piece = piece._replace(usable=piece.usable & ~lacking)
    return piece, offset_of(columns)


def _order(model: Model) -> list[int]:
    """The classes' positions in the order of their labels, which is that of the output's columns."""
    labels, names = model.schema.labels, model.schema.class_names
    keys: Any = model.schema.classes or names
    if labels and not labels.against_rest and type(labels.negative[0]) is type(labels.positive):
        keys = labels.negative[0], labels.positive
    return sorted(range(len(names)), key=keys.__getitem__)


@np.errstate(all="ignore")
def _cells(model: Model, order: list[int], eta: Matrix) -> list[list[Any]]:
    predicted = model.family.predict(eta)
    if not isinstance(model.family, Classifier):
        return predicted[:, None].tolist()
    names, likeliest = model.schema.class_names, model.family.likeliest(eta).tolist()
    return [[names[k], *shares] for k, shares in zip(likeliest, predicted[:, order].tolist(), strict=True)]


def _lines(model: Model, order: list[int], eta: Matrix, piece: Piece) -> Iterator[list[Any]]:
    for cells, usable in zip(_cells(model, order, eta), piece.usable.tolist(), strict=True):
        yield cells if usable else [""] * len(cells)
