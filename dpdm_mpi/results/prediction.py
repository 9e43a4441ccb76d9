"""Applying a run's model to a file, a piece at a time and without MPI."""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.data.pieces import Piece, applicable_options, open_for_prediction, pieces
from dpdm_mpi.data.readers.base import Reader
from dpdm_mpi.data.roles import LABEL, WEIGHT, offset_of
from dpdm_mpi.data.schema import Caution
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.options import converted, texts
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.family import Classifier, Tally
from dpdm_mpi.results.files import atomically
from dpdm_mpi.results.folder import RESULT_FILES
from dpdm_mpi.results.model import Model, read_model
from dpdm_mpi.results.weights_file import FORMULA_STARTS, as_text
from dpdm_mpi.textio import counted, opened, plain_number, quoted

# Options that may differ from the fit's.
READING = ("missing", "encoding", "separator", "decimal", "sheet", "date_format")
_AUC_BINS = 1 << 14  # More than in a fit, since no histogram is sent between ranks here.
_CELLS_AT_ONCE = 1 << 18  # The most output cells that are held in memory.
_HEADER_BYTES = 1 << 20  # As much of an existing file as is read to recognise it.


@dataclass(frozen=True)
class Predicted:
    rows: int
    scores: dict[str, Any] | None  # As in the summary, on the rows that have a label.
    notes: tuple[str, ...]


def predict(
    run: Path,
    data: str,
    out: Path,
    warn: Callable[[str], None],
    keep: Any = None,
    overwrite: bool = False,
    **reading: Any,
) -> Predicted:
    """Write a prediction for each row of `data` to `out`, which appears only once it is complete."""
    if stray := sorted(reading.keys() - set(READING)):
        raise InputError("does not apply to predict", setting=stray[0])
    model, summary = read_model(run)
    if summary.status != "converged":
        warn(f"the run in {run} did not converge: {summary.message}")
    if out.is_dir():
        raise InputError(f"{out} is a folder; name a file", setting="out")
    given = applicable_options(model.reading, data) | {
        name: value for name, value in reading.items() if value is not None
    }
    given["dates"] = model.schema.details.get("dates", ())
    if given.get("date_format") and not given["dates"]:
        raise InputError("does not apply, since the fit has no column of dates", setting="date_format")
    spec = DataSpec.take(given, path=data, keep_totals=True)
    reader = open_for_prediction(spec, model.schema)
    kept = reader.find(converted("keep", keep, texts)) if keep else {}
    reader.copied, order = list(kept.values()), _order(model)
    computed = ["prediction", *(f"probability_{model.schema.class_names[k]}" for k in order)]
    if twice := [name for name in kept if name in computed]:
        raise InputError(
            f"names {quoted(twice[0])}, and the output has its own column of that name", setting="keep"
        )
    inputs = [*map(Path, reader.files), *(run / name for name in RESULT_FILES)]
    if out.resolve() in {path.resolve() for path in inputs}:
        raise InputError(f"{out} is an input, and would be lost; choose another", setting="out")
    if out.exists() and not overwrite and not _holds_predictions(out, model, reader, list(kept)):
        fix = f"choose another, or replace it with {spell('overwrite', True)}"
        raise InputError(f"{out} exists, and is not a file of predictions; {fix}", setting="out")
    # Without quotes, a spreadsheet that splits at semicolons or tabs could find a formula inside a class.
    quoting: Any = csv.QUOTE_NONNUMERIC if {";", "\t"} & set("".join(computed)) else csv.QUOTE_MINIMAL
    notes, rows, blank = dict[str, str](), 0, 0
    family = model.family
    found: Tally | None = None
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with atomically(out) as file:
            writer = csv.writer(file, lineterminator="\n", quoting=quoting)
            writer.writerow([*kept, *computed])
            most = _CELLS_AT_ONCE // (len(kept) + len(computed))
            for piece in pieces(reader, family.target, most, notes):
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
    for note in said:
        if isinstance(note, Caution):
            warn(note)
    if blank:
        said.append(f"no prediction, but an empty line, for {counted(blank, 'row')} with empty cells")
    if found and (unscored := rows - blank - found.rows):
        said.append(f"not scored: {counted(unscored, 'row')} whose label or weight is missing or unknown")
    return Predicted(rows, family.scores(found) if found else None, tuple(said))


def _holds_predictions(out: Path, model: Model, reader: Reader, kept: Sequence[str]) -> bool:
    """Whether a file is empty, or has the header that a prediction for these data may have been given.

    A table that has all the model's features is taken for data, unless this prediction keeps them too.
    """
    try:
        with opened(str(out)) as file:
            first = file.readline(_HEADER_BYTES).decode("utf-8-sig")
        header = next(csv.reader([first]))
        at = header.index("prediction")
        copied = header[:at]
        if copied and header[-1] == "prediction":  # That word alone may head a column of any table.
            reader.find(copied)
    except (ValueError, csv.Error):  # InputError is a ValueError too.
        return out.is_file() and not out.stat().st_size
    features = {column.name for column in model.schema.columns} or set(model.schema.names or ())
    is_data = features and features <= set(copied) and copied != kept
    return not is_data and all(name.startswith("probability_") for name in header[at + 1 :])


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


def _shown(name: str) -> str:
    """A class's name, behind an apostrophe if a spreadsheet would run it as a formula."""
    return as_text(name) if name[:1] in FORMULA_STARTS and plain_number(name) is None else name


@np.errstate(all="ignore")
def _cells(model: Model, order: list[int], eta: Matrix) -> list[list[Any]]:
    predicted = model.family.predict(eta)
    if not isinstance(model.family, Classifier):
        return predicted[:, None].tolist()
    names, likeliest = list(map(_shown, model.schema.class_names)), model.family.likeliest(eta).tolist()
    return [[names[k], *shares] for k, shares in zip(likeliest, predicted[:, order].tolist(), strict=True)]


def _lines(model: Model, order: list[int], eta: Matrix, piece: Piece) -> Iterator[list[Any]]:
    rows = zip(_cells(model, order, eta), piece.usable.tolist(), *piece.copies, strict=True)
    for cells, usable, *copies in rows:
        yield copies + (cells if usable else [""] * len(cells))
