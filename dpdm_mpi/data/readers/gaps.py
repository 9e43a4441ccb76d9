"""What becomes of the rows of a table that have empty cells."""

import re
from collections import Counter
from collections.abc import Collection, Mapping

from dpdm_mpi.data.readers.causes import Cause, Fix
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import counted, quoted

_LABELS_KEPT = 50
_MEANINGS = "if an empty cell means 'as above', zero or none, write that into the cells first"
_REGION_CODE = re.compile(r"[A-Z]{2,5}")  # Beside EU and APAC, NA is North America, or Namibia.


class Gaps:
    """Decides on the rows with empty cells in one pass over a table, and counts them.

    `needed` names the columns that have a role, the label first. `width` counts the features and the label.
    """

    def __init__(self, path: str, missing: str, needed: list[str], width: int) -> None:
        self._path, self._missing, self.needed, self._width = path, missing, needed, width
        self.cells = Counter[str]()  # By column.
        self.spelled_na: set[str] = set()  # The columns in which an empty cell was written as NA.
        self.kept: dict[int, list[str]] | None = None  # When predicting: the empty columns, by line.
        self.rows = self.dropped = self.filled = 0
        self.lost_labels: set[str] = set()  # Some labels of rows that were dropped.
        self.first: tuple[int, str, str, str] | None = None  # Line, path, column and text.

    def admit(self, line: int, label: str, holes: dict[str, str]) -> bool:
        """Whether to keep a row. `holes` has the text of each of its empty cells, by column.

        A row that is to be refused is read as if filled, so that its other faults show too.
        """
        if self.kept is not None:
            self.kept[line] = list(holes)
            return True
        self.first = self.first or (line, self._path, *next(iter(holes.items())))
        self.cells.update(holes.keys())
        self.spelled_na.update(name for name, text in holes.items() if text == "NA")
        self.rows += 1
        # A row is dropped, even when filling, if a role's cell or all of its features are empty.
        if (
            self._missing != "drop"
            and holes.keys().isdisjoint(self.needed)
            and len(holes) < max(2, self._width - 1)
        ):
            self.filled += len(holes)
            return True
        self.dropped += 1
        if self.needed[0] not in holes and len(self.lost_labels) < _LABELS_KEPT:
            self.lost_labels.add(label)
        return False


def gap_cause(
    parts: list[Gaps],
    rows: int,
    texts: Mapping[str, Counter[str]],
    unread: Collection[str],
    single_valued: Collection[str],
) -> Cause | None:
    """Why empty cells are refused. It shows the first, since 'NA' may have been meant as a category.

    `rows` counts the rows that filling would keep, and `texts` the categories of each text column. `unread`
    are the columns that the advice on other causes leaves out. A `single_valued` column would be constant
    without its empty cells, so they are probably its second value.
    """
    if not (firsts := [part.first for part in parts if part.first]):
        return None
    (line, path, name, text), cells = min(firsts), sum((part.cells for part in parts), Counter[str]())
    found = f"column {quoted(name)} is empty" + (f" ({quoted(text)})" if text else "")
    if cells.total() > 1:
        where = ", ".join(f"{count} in {quoted(name)}" for name, count in cells.most_common(8))
        found += f", the first of {cells.total()} empty cells in {counted(sum(p.rows for p in parts), 'row')}"
        found += f" ({where}{', ...' if len(cells) > 8 else ''})"
    fixes = f"use {spell('missing', 'drop')}, {spell('missing', 'fill')} or {spell('drop_columns')}"
    if text:
        fixes += f", or {spell('categorical')} if {quoted(text)} is a category"
    spelled = [name for name in texts if any(name in part.spelled_na for part in parts)]
    coded = [name for name in spelled if all(map(_REGION_CODE.fullmatch, texts[name]))]
    fix: Fix = (*(("categorical", n) for n in coded), *(("drop_columns", n) for n in unread if n in cells))
    rest = Counter({name: count for name, count in cells.items() if name not in {*coded, *unread}})
    features = Counter({name: count for name, count in rest.items() if name not in parts[0].needed})
    said = f"{found}; {fixes}"
    if sparse := [name for name, count in features.most_common() if 2 * count >= max(rows, 4)]:
        return Cause(path, line, f"{said}. Half or more of {quoted(sparse[0])} is empty: {_MEANINGS}")
    if ticked := [name for name in features if name in single_valued]:
        return Cause(path, line, f"{said}. {quoted(ticked[0])} has only one other value: {_MEANINGS}")
    # An empty cell may mean unknown, zero or 'as above', so a filled value can be false and bend the fit. To
    # drop its row adds nothing false, and is advised unless that would lose most of the table.
    incomplete = min(sum(part.rows - part.dropped for part in parts), features.total())
    if not rows or 2 * incomplete > rows:
        return Cause(path, line, f"{said}. Fill only if the values are unknown: {_MEANINGS}")
    return Cause(path, line, said, (*fix, ("missing", "drop")) if rest else fix)
