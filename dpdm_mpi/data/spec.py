"""What the user said about a data file."""

import re
from dataclasses import dataclass
from typing import Any

from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.options import Options, number, one_of, option, switch, text, texts

PARTITIONS = ("round-robin", "contiguous", "by-label")
FORMATS = ("libsvm", "csv", "parquet", "npz")
# The widest public LIBSVM set has about 55 million columns. Past this, an index is an ID or a typing error.
MAX_WIDTH = 100_000_000
_LINES = re.compile(r"(?:(?![\d-]+,)(.+?):)?(\d{1,18})(?:-(\d{1,18}))?(?:, ?|\Z)", re.A)


def _separator(value: Any) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}.get(text(value), value)
    if len(text(mark)) != 1 or text(mark) in '"\r\n':
        raise ValueError("one character, 'tab' or 'space'")
    return text(mark)


@dataclass(frozen=True)
class DataSpec(Options):
    """Data"""

    path: str
    partition: str = one_of(
        "round-robin", PARTITIONS, "how the rows of a single file are divided among the ranks"
    )
    label: str | None = option(
        None, text, "COLUMN", "what to predict: a column's name or number, or an array of a .npz file"
    )
    positive: str | None = option(None, text, "CLASS", "fit this class against all the others")
    sample_weight: str | None = option(
        None, text, "COLUMN", "the column, or the array of a .npz file, that holds each row's weight"
    )
    offset: str | None = option(None, text, "COLUMN", "add this column to each row's linear predictor")
    exposure: str | None = option(
        None, text, "COLUMN", "use the logarithm of this column, such as years at risk, as an offset"
    )
    data_format: str | None = one_of(
        None, FORMATS, "the file's format (default: detected from its content and name)"
    )
    encoding: str | None = option(
        None, text, "NAME", "the text encoding, such as cp1252, of a file that has no byte-order mark"
    )
    index_base: int | None = one_of(
        None, (0, 1), "LIBSVM: the index of the first feature (default: 0 if 0 occurs, else 1)"
    )
    width: int | None = option(
        None, number(int, 1), "P", "LIBSVM: the number of features (default: up to the largest index)"
    )
    separator: str | None = option(
        None, _separator, "CHAR", "CSV: what separates the cells: one character, 'tab' or 'space'"
    )
    decimal: str | None = one_of(None, (".", ","), "CSV: the decimal mark (default: detected)")
    header_line: int | None = option(
        None, number(int, 0), "K", "CSV: the number of the line that names the columns, or 0 for none"
    )
    columns: tuple[str, ...] = option((), texts, "A,B,...", "tables: use only these columns as features")
    drop_columns: tuple[str, ...] = option((), texts, "A,B,...", "tables: leave these columns out")
    categorical: tuple[str, ...] = option(
        (), texts, "A,B,...", "tables: one-hot encode these columns, even if they hold numbers"
    )
    missing: str = one_of("refuse", ("refuse", "drop", "fill"), "tables: what to do about empty cells")
    dates: tuple[str, ...] = option(
        (), texts, "A,B,...", "tables: read these columns of dates or times as seconds"
    )
    date_format: str | None = option(
        None, text, "FORMAT", "tables: the strptime format of dates that are not ISO 8601"
    )
    skip_lines: tuple[str, ...] = option(
        (), texts, "K,K-L,...", "tables: leave out these lines; FILE:K names a line of one file only"
    )
    keep_totals: bool = switch("tables: accept a row as data even if it is the sum of other rows")
    sheet: str | None = option(
        None, text, "NAME", "the sheet of a workbook to read (default: the first that has the --label column)"
    )

    def skipped(self, path: str, training: bool) -> list[range]:
        """The lines to leave out of a file. Lines given without a file's name apply to the training data."""
        items = (found.groups() for item in self.skip_lines for found in _LINES.finditer(item))
        own = (item[1:] for item in items if item[0] == path or (training and item[0] is None))
        return [range(int(first), int(last or first) + 1) for first, last in own]

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.width or 0) > MAX_WIDTH:
            raise InputError(f"must be from 1 to {MAX_WIDTH:,}, not {self.width}", setting="width")
        if "{rank}" in self.path and self.partition != "round-robin":
            cause = "with {rank} in the name, each rank takes the whole of its own file"
            raise InputError(f"{spell('partition', self.partition)} has nothing to split: {cause}")
        if odd := [item for item in self.skip_lines if not item or _LINES.sub("", item)]:
            raise InputError(f"must be like 7,10-12 or FILE:7, not {odd[0]!r}", setting="skip_lines")
        if self.date_format is not None and not self.dates:
            raise InputError(f"needs the columns to be named in {spell('dates')}", setting="date_format")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            cause = f"{self.encoding} is not a text encoding; try utf-8, cp1252 or utf-16"
            raise InputError(cause, setting="encoding") from None
