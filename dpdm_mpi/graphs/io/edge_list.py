"""Reads a table as a list of edges.

The reader must decide whether the first row is a header, and which two columns hold the edges' ends. Where
the table allows two readings, it refuses the file and names the option that settles the question.
"""

import re

from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs.graph import Graph
from dpdm_mpi.graphs.io.labels import canonical, from_labelled, is_number, is_numbering, node_names
from dpdm_mpi.graphs.io.table import Row, Table, usual_width
from dpdm_mpi.textio import listed, quoted

# Pairs of column titles that mark an edge's two ends.
_END_TITLES = [
    *[("source", "target"), ("source", "destination"), ("source", "dest"), ("src", "dst"), ("src", "dest")],
    *[("from", "to"), ("origin", "destination"), ("start", "end"), ("tail", "head"), ("sender", "receiver")],
]
# These titles could just as well be the names of two nodes.
_AMBIGUOUS_END_TITLES = [
    *[("u", "v"), ("i", "j"), ("1", "2"), ("a", "b"), ("v1", "v2")],
    *[("row", "col"), ("row", "column")],
]
_ROW_NUMBER_TITLES = {"", "id", "index", "key", "edge", "edgeid", "no", "unnamed0"}


def _normalized(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.casefold())


def named_ends(cells: list[str], short: bool = False) -> tuple[int, int] | None:
    """Return the two node columns of a header such as `id,Source,Target`, or None if it names no such pair.

    With `short`, ambiguous titles such as `u,v` count too.
    """
    words = [
        "" if is_number(cell) else re.sub("node|vertex|rank|id$", "", _normalized(cell)) for cell in cells
    ]
    pairs = _END_TITLES + _AMBIGUOUS_END_TITLES if short else _END_TITLES
    for one, other in pairs:
        if one in words and other in words:
            return words.index(one), words.index(other)
    return None


def read_edges(table: Table) -> Graph:
    file, rows = table.file, table.rows
    notes = list(table.notes)
    header = None
    if file.header == "yes" or (not file.header and _starts_with_header(table)):
        header, rows = rows[0], rows[1:]
        notes.append(f"skipped the header on line {header.line}")
    if not rows:
        raise file.fault(f"has a header and no edges; if that line is an edge, use {file.using('header=no')}")
    width = max(usual_width(rows), 2)
    left, right = _columns(table, header, rows, width)
    if not file.columns and (width == 2 or header is None):
        table.require_width(rows, width)
    first_line: dict[str, int] = {}
    ends: list[str] = []
    for line, cells in rows:
        if len(cells) <= max(left, right):
            raise file.fault(f"expected nodes in columns {left + 1} and {right + 1}: {listed(cells)}", line)
        ends += cells[left], cells[right]
        first_line.setdefault(cells[left], line)
        first_line.setdefault(cells[right], line)
    names, remarks = node_names(file, first_line)
    if not file.columns:
        remarks += _check_other_columns(table, header, rows, width, (left, right))
    return from_labelled(set(names.values()), [names[end] for end in ends], notes + remarks)


def _starts_with_header(table: Table) -> bool:
    """Whether the first row is a header. Raises InputError if it could as well be an edge.

    The evidence is whether its cells are known titles, whether they recur as nodes further down, and whether
    they are text above columns of numbers.
    """
    file = table.file
    first, *rest = table.rows
    if not rest:
        return named_ends(first.cells) is not None
    if not first.cells[0]:  # pandas and R leave the cell above the row numbers empty.
        return len(first.cells) > 2
    columns = file.node_columns or (0, 1)
    ends = {cell for k, cell in enumerate(first.cells) if k in columns}
    later = {cells[k] for _, cells in rest for k in columns if k < len(cells)}
    if all(map(is_number, ends)):
        if list(map(canonical, first.cells)) == [str(len(later)), str(len(rest))]:
            raise _ambiguous_first_row(table, "the numbers of nodes and edges")
        return False
    recurs = bool(ends & later)
    self_loop = len(ends) < 2 and recurs
    if self_loop or len(first.cells) < 2 or any(map(is_number, ends)):
        return False
    titled = len(first.cells) > 2 and not any(map(is_number, first.cells))
    if named_ends(first.cells, short=titled and not recurs):
        if recurs and not titled and not any(row.cells == first.cells for row in rest):
            raise _ambiguous_first_row(table, "a header")
        return True
    if titled and not recurs and is_number(rest[0].cells[-1]):
        return True
    if recurs or file.labels:
        return False
    if 2 * sum(map(is_number, later)) > len(later):
        return True
    # Skipping a true edge could hide that the graph is disconnected. So `node1 node2` is a header only if no
    # other node has a name of that form.
    own, others = ({re.sub(r"\d+$", "", cell) for cell in cells} for cells in (ends, later))
    if _normalized(first.cells[0]).startswith("node") and not own & others:
        return True
    # A fault further down, such as brackets round each edge, says more than a question about the header.
    node_names(file, {cells[k]: line for line, cells in reversed(rest) for k in columns if k < len(cells)})
    raise _ambiguous_first_row(table, "a header", "an edge that is not connected to the rest")


def _ambiguous_first_row(table: Table, reading: str, other: str = "an edge") -> InputError:
    file, first = table.file, table.rows[0]
    fix = f"use {file.using('header=yes')} to skip it, or header=no"
    return file.fault(f"{listed(first.cells)} could be {reading} or {other}; {fix}", first.line)


def _titles(header: Row, rows: list[Row], width: int) -> list[str]:
    """Return a title for each column. R writes no title above its row numbers, so an empty one is added."""
    short = len(header.cells) == width - 1 and is_numbering([row.cells[0] for row in rows])
    return ["", *header.cells] if short else header.cells


def _columns(table: Table, header: Row | None, rows: list[Row], width: int) -> tuple[int, int]:
    """Return the indices of the two columns that hold the nodes, or raise InputError if that is unclear."""
    file = table.file
    if chosen := file.node_columns:
        return chosen
    if width == 2:
        return 0, 1
    if header:
        titles = _titles(header, rows, width)
        if len(titles) >= width and (named := named_ends(titles, short=True)):
            # A row may lack its last cells, but one with too many has had a cell cut in two.
            table.require_width([row for row in rows if len(row.cells) > len(titles)], len(titles))
            return named
        if len(titles) == width == 3 and not header.cells[0]:
            return 1, 2
    table.require_width(rows, width)
    numbered = is_numbering([row.cells[0] for row in rows]) and _later_columns_form_graph(rows)
    if width > 3:
        left = 1 if numbered else _likeliest_first_end(rows, width)
        fix = f"name the two that hold the nodes, as in {file.using(f'columns={left + 1}+{left + 2}')}"
        shape = f"a table of {len(rows)} by {width} cells is not a square matrix"
        raise file.fault(f"{shape}, and an edge list has two or three columns; if it is one, {fix}")
    if header:
        doubtful = _normalized(header.cells[0]) in _ROW_NUMBER_TITLES
    else:  # A third column of text is no weight, and may hold the edges' second ends.
        doubtful = not is_number(rows[0].cells[2]) and _likeliest_first_end(rows, width) > 0
    if numbered or doubtful:
        fix = f"if it numbers the rows, use {file.using('columns=2+3')}, and otherwise columns=1+2"
        raise file.fault(f"the first column could be nodes or row numbers; {fix}", rows[0].line)
    return 0, 1


def _likeliest_first_end(rows: list[Row], width: int) -> int:
    """Find the two adjacent columns that share the most values, and return the index of the first."""
    values = [{row.cells[k] for row in rows} for k in range(width)]
    return max(range(width - 1), key=lambda k: len(values[k] & values[k + 1]))


def _later_columns_form_graph(rows: list[Row]) -> bool:
    """Whether the second and third columns would make as good a graph as the first and second."""
    ends = [canonical(cell) for row in rows for cell in row.cells[1:3]]
    if not all(end.isdigit() for end in ends) or len({row.cells[2] for row in rows}) == 1:
        return False
    graph = from_labelled(set(ends), ends)
    return 2 * len(graph.edges) >= len(rows) and not graph.unreachable()


def _check_other_columns(
    table: Table, header: Row | None, rows: list[Row], width: int, ends: tuple[int, int]
) -> list[str]:
    """Return a note on the columns that are ignored, or refuse a value that casts doubt on its line.

    For example, a weight of 0 may mean that the line's two nodes are not linked.
    """
    file, titles = table.file, _titles(header, rows, width) if header else []
    numbering = {k for k, title in enumerate(titles) if _normalized(title) in _ROW_NUMBER_TITLES}
    extras = sorted(set(range(width)) - numbering - set(ends))
    keep = f"to take every line as one edge, use {file.using(f'columns={ends[0] + 1}+{ends[1] + 1}')}"
    for k in extras:
        values = {cells[k]: line for line, cells in reversed(rows) if k < len(cells)}
        for value, line in sorted(values.items(), key=lambda item: item[1]):
            number = value.replace(",", ".")
            if canonical(number) == "0" or value.casefold() in ("false", "no"):
                raise file.fault(f"{value!r} in column {k + 1} may mean that there is no edge; {keep}", line)
            if header is None and not is_number(number):
                raise file.fault(f"{quoted(value)} in column {k + 1} is not a weight; {keep}", line)
    ignored = ", ".join(str(k + 1) for k in extras)
    return [f"ignored column {ignored}; mixing weights come from {spell('weights')}"] if extras else []
