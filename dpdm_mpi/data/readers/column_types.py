"""The types that a Parquet file or a workbook declares for its columns, and which may replace which.

A text file declares none, so its columns are guessed from their cells. A declared type is recorded with the
model, in `Schema.details["types"]`, and a file to test or predict on is checked against it.
"""

from collections.abc import Collection, Iterable

from dpdm_mpi.data.schema import Column, Schema
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import FileError, quoted

# Each is also the word that messages use.
NUMBER, BOOLEAN, TEXT = "numbers", "booleans", "text"
DATE, TIME, DURATION = "dates", "times of day", "durations"
NUMERIC = frozenset({NUMBER, BOOLEAN})  # These mean the same, since a boolean is read as 0 or 1.
MOMENTS = frozenset({DATE, TIME})
READABLE = NUMERIC | MOMENTS | {TEXT, DURATION}

Types = dict[str, str]  # By column. A column that has no value, or no declared type, is absent.


def agreed(files: Iterable[tuple[str, Types]], converted: Collection[str]) -> Types:
    """The types that the files share. Only columns that the user has `converted` may differ between files."""
    first: dict[str, tuple[str, str]] = {}
    mixed = set()
    for path, types in files:
        for name, own in types.items():
            other_path, other = first.setdefault(name, (path, own))
            if own == other or {own, other} == NUMERIC:
                continue
            if name not in converted:
                cause = f"column {quoted(name)} holds {own} here, and {other} in {other_path}"
                raise FileError(path, 0, f"{cause}; store it alike, or name it in {spell('categorical')}")
            mixed.add(name)
    return {name: own for name, (_, own) in first.items() if name not in mixed}


def accepted(
    model: Schema, column: Column, has_date_format: bool, sheet: bool
) -> tuple[str, Collection[str]]:
    """A column's type in the training data, and the types that it may have in another file or `sheet`."""
    trained = model.types.get(column.name)
    if trained in MOMENTS:
        return trained, {trained, TEXT}  # Text is parsed as dates.
    if column.name in model.details.get("dates", ()):  # Numbers such as 20240131 need a format.
        return DATE, MOMENTS | ({TEXT, NUMBER} if has_date_format else {TEXT})
    if trained:
        return trained, NUMERIC if trained in NUMERIC else {trained}
    # The model records no type, since its training file was text or an earlier release stored it.
    if column.categories is not None:
        return TEXT, READABLE if column.literal else {TEXT, BOOLEAN}
    # Those releases took numbers from durations, and from a sheet's text.
    return NUMBER, NUMERIC | ({DURATION, TEXT} if sheet else {DURATION})
