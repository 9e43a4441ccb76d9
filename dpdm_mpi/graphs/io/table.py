"""Splits a text file into rows of cells, without its comments, title lines and empty columns."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from dpdm_mpi.errors import spell
from dpdm_mpi.graphs.io.labels import is_number
from dpdm_mpi.graphs.io.options import SEPARATORS, GraphFile
from dpdm_mpi.textio import listed

# A line that starts like this holds reading options, as in `# dpdm: header=no`.
DIRECTIVE = "# dpdm:"
# Matches a comment line. Spreadsheet errors such as #N/A are not comments: each stands for a damaged edge.
_COMMENT = re.compile(r"#(?!N/A|NAME\?|[A-Z/0]+!)|%|//|```|sep=.?$")
_QUOTED = re.compile(r'"[^"]*"')
# Matches a comment at the end of a line, in group 1. Not every # starts a comment: "Room #2" is a name.
_TRAILING_COMMENT = re.compile(r'"[^"]*"|(\s#(?:\s.*)?$|(?<=[\d}])\s+#.*)')
_ATTRIBUTES = re.compile(r"""[\s,;|](?:\{(['"].*)?\}|"\{('.*)\}")$""")
# Matches a quoted cell, in group 1, or else the white space between two cells.
_QUOTED_OR_SPACE = re.compile(r'(?<!\S)("(?:[^"]|"")*")|\s+')


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The rows of a file. There is at least one row, and no row ends in an empty cell.

    `file` includes any options that a directive in the text gave.
    """

    file: GraphFile
    rows: list[Row]
    notes: tuple[str, ...]

    def require_width(self, rows: list[Row], width: int) -> None:
        for line, cells in rows:
            if len(cells) != width:
                found = f"expected {width} cells but found {len(cells)}"
                raise self.file.fault(f"{found}: {listed(cells)}", line)


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of cells in a row. Later rows win a tie, since titles come first."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def read_table(file: GraphFile, text: str) -> Table:
    lines, attributes = [], False
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip()
        if bare.startswith(DIRECTIVE):
            file = file.with_defaults(bare.removeprefix(DIRECTIVE))
        if not bare or _COMMENT.match(bare):
            continue
        if "#" in line:
            line = _TRAILING_COMMENT.sub(lambda match: "" if match[1] else match[0], line)
        if "{" in line and (found := _ATTRIBUTES.search(line.rstrip())):  # networkx's data column
            line, attributes = line[: found.start()], attributes or any(found.groups())
        lines.append((number, line.rstrip()))
    separator = SEPARATORS.get(file.separator) or _detect_separator([line for _, line in lines[:200]])
    rows = [Row(number, cells) for number, line in lines if (cells := _split(file, number, line, separator))]
    if not rows:
        raise file.fault("holds no graph: it is empty, or all comments")
    titles = _count_titles(rows)
    notes = [f"skipped the title on line {row.line}" for row in rows[:titles]]
    if attributes:
        notes.append(f"ignored the edge attributes in braces; mixing weights come from {spell('weights')}")
    # Dropping columns would shift the ones that the user has counted.
    return Table(file, rows[titles:] if file.columns else _without_empty_columns(rows[titles:]), tuple(notes))


def _detect_separator(lines: list[str]) -> str:
    """Return the first separator that at least half of the lines contain, or else a space.

    Tabs and semicolons are tried before commas, because beside them a comma is a decimal mark or part of a
    name.
    """
    unquoted = [_QUOTED.sub("q", line).strip() for line in lines]
    for mark in "\t;,|":
        if 2 * sum(mark in line for line in unquoted) >= len(lines):
            padding = mark == "\t" and all(",\t" in line for line in unquoted if mark in line)
            return "," if padding else mark
    return " "


def _split(file: GraphFile, number: int, line: str, separator: str) -> list[str]:
    if separator == "\t" and "\t" not in line:  # Editors mix tabs and spaces.
        separator = " "
    try:
        if '"' not in line:
            cells = line.split(None if separator == " " else separator)
        else:
            tight = _without_padding(line, separator)
            cells = next(csv.reader([tight], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise file.fault("a quotation mark is not closed, or text follows it", number) from None
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_padding(line: str, separator: str) -> str:
    """Remove the white space beside quoted cells that the csv module would refuse."""
    if separator == " ":
        return _QUOTED_OR_SPACE.sub(lambda match: match[1] or " ", line)
    return re.sub(rf'" +(?={re.escape(separator)})', '"', line)


def _count_titles(rows: list[Row]) -> int:
    """Count the title lines above the table, up to five.

    A title is prose that does not have the table's width, and whose first words appear nowhere in the table.
    """
    width = usual_width(rows)
    for count, (_, cells) in enumerate(rows[:-1][:5]):
        filled = [cell for cell in cells if cell]
        # A header may lack the cell above the row names.
        if width < 2 or (len(filled) > 1 and len(cells) in (width - 1, width)):
            return count
        words, later = " ".join(filled).split(), rows[count + 1 :]
        if is_number(words[0]) or not any(map(str.isalpha, "".join(words))):
            return count
        names = {name for name in words[:2] + filled[:2] if not is_number(name)}
        if any(names.intersection(row.cells) for row in later):
            return count
        if len(words) == 1 and not is_number(rows[-1].cells[-1]):  # It could be a node with no edges.
            return count
    return min(len(rows) - 1, 5)


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    if any(all(row.cells) for row in rows if len(row.cells) >= len(rows[-1].cells)):
        return rows
    used = sorted({k for row in rows for k, cell in enumerate(row.cells) if cell})
    return [Row(line, [cells[k] for k in used if k < len(cells)]) for line, cells in rows]
