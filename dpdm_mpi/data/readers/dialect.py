"""Where a table starts in a text file and what separates its cells, and its records under those rules."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, takewhile

from dpdm_mpi.data.readers.base import Span
from dpdm_mpi.data.readers.cells import EMPTY_AMONG_NUMBERS, clean, marks_that_fit
from dpdm_mpi.data.readers.stream import TextFile
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import FileError

Record = tuple[int, list[str]]  # The line on which it starts, and its cells.

# In order of preference: a file with semicolons and decimal commas splits evenly at its commas too.
SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 1 << 18
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;]*')


@dataclass(frozen=True)
class Dialect:
    separator: str
    header_line: int  # 0 without a header.
    start: int  # The line of the header, or else of the first row.
    first: list[str]  # That line's cells.
    skipped: int  # Lines of text above it.
    keep_blank: bool = False  # A record whose cells are all empty is a row, though an empty line is not.


def _lines(file: TextFile, span: Span | None = None) -> Iterator[str]:
    texts = (file.decode(line, block) for line, block in file.blocks(span))
    return chain.from_iterable(map(io.StringIO, texts))


def _split(
    path: str, lines: Iterator[str], separator: str, start: int, strict: bool, keep_blank: bool = False
) -> Iterator[Record]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = start
    try:
        for cells in reader:
            after = start + reader.line_num
            if strict and after > line + 1 and _holds_rows(cells, separator):
                raise FileError(path, line, f"a quotation mark here takes in the rows up to line {after - 1}")
            if any(map(str.strip, cells)) or (keep_blank and (len(cells) > 1 or cells == [""])):
                yield line, cells
            line = after
    except csv.Error as error:
        cause = "a quotation mark is not closed, or text follows the closing one"
        if "limit" in str(error):
            limit = csv.field_size_limit()
            cause = f"a cell is over the limit of {limit} characters; is a quotation mark open?"
        raise FileError(path, line, cause) from None


def _holds_rows(cells: list[str], separator: str) -> bool:
    """Two stray quotes in one column, such as ditto marks, make valid CSV with the rows between in a cell."""
    return any(0 < cell.count("\n") * (len(cells) - 1) == cell.count(separator) for cell in cells)


def records(file: TextFile, dialect: Dialect, span: Span | None = None) -> Iterator[Record]:
    """The records below the header that are not blank. Strict, since a stray quote would merge rows.

    A span that ends inside quotes is a fault, so if all spans can be read, each began at a record.
    """
    if span and span[0]:
        return _split(file.path, _lines(file, span), dialect.separator, 1, strict=True)
    lines = islice(_lines(file, span), dialect.start - 1, None)
    found = _split(file.path, lines, dialect.separator, dialect.start, True, dialect.keep_blank)
    if (first := next(found, None)) is None:
        raise FileError(file.path, dialect.start, "the text ends before the table starts")
    return found if dialect.header_line else chain([first], found)


def header_names(cells: list[str]) -> list[str]:
    names = [clean(cell) for cell in cells]
    names[0] = names[0].removeprefix("# ")  # As numpy.savetxt writes a header.
    return names


def without_trailing_blanks(cells: list[str]) -> list[str]:
    return cells[: 1 + max((k for k, cell in enumerate(cells) if cell.strip()), default=0)]


def one_column(file: TextFile, name: str | None) -> Dialect | None:
    """The dialect of a file with a single column: the one named or, with no name, a number a line."""
    line, first = next(_split(file.path, _lines(file), "\t", 1, strict=False), (0, []))
    if len(first) != 1:
        return None
    text = header_names(first)[0]
    fits = text.casefold() == name.casefold() if name else "." in marks_that_fit(text)
    return Dialect("\t", line if name else 0, line, first, 0) if fits else None


def detect(file: TextFile, separator: str | None, header_line: int | None, name: str | None) -> Dialect:
    """Find the separator and the header, unless they are given. `name` is a column's name, if known."""
    start = header_line or 1
    lines = _sample(islice(_lines(file), start - 1, None))
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0].rstrip("\n"))):
        separator, lines[0] = separator or hint[1], "\n"

    splits: dict[str, list[Record]] = {candidate: [] for candidate in separator or SEPARATORS + " "}
    for candidate, found in splits.items():
        with suppress(FileError):  # The sample may end inside quotes. The full pass reports real faults.
            found.extend(_split(file.path, iter(lines), candidate, start, strict=False))
    if name is not None and (
        commented := _comment_header(file.path, lines, start, splits, name, header_line)
    ):
        return commented
    headers = {candidate: _header_with(name, found) for candidate, found in splits.items()}
    scores = {candidate: _commonest_width(found)[1] for candidate, found in splits.items()}
    if len(splits) > 1 and 2 * max(scores[candidate] for candidate in SEPARATORS) > len(splits[" "]):
        del splits[" "]  # Spaces also occur inside cells, so they are the last resort.
    separator = max(splits, key=lambda candidate: (headers[candidate] is not None, scores[candidate]))
    found = splits[separator]
    if header_line and (not found or found[0][0] != header_line):
        cause = f"{spell('header_line')} names a line that is empty or past the end"
        raise FileError(file.path, header_line, cause)
    if not scores[separator]:
        fix = f"if there are more, name the {spell('separator')}"
        raise FileError(file.path, 0, f"found one column only; {fix}")

    at = 0 if header_line else headers[separator]
    if at is None:
        at = _first_below_title(found)
        if header_line is None and name is None and not _is_header(file.path, found[at:]):
            header_line = 0
    line, first = found[at]
    # Sorting a sheet can move its header down among the rows, which must not then be skipped as a title.
    full = [record for record in found[:at] if _filled(record[1]) >= max(2, 0.75 * _filled(first))]
    full = [(above, cells) for above, cells in full if len(cells) >= _filled(first) and cells[0][:1] != "#"]
    if len(full) > 1 or (full and any(_kinds(full[0][1], True))):
        cause = f"this looks like data, but the table starts on line {line}"
        raise _unclear_header(file.path, full[0][0], cause)
    if header_line != 0 and _has_row_names(first, found[at + 1 :], lines[found[-1][0] - start], separator):
        first = ["", *first]
    return Dialect(separator, 0 if header_line == 0 else line, line, first, at)


def _comment_header(
    path: str,
    lines: list[str],
    start: int,
    splits: dict[str, list[Record]],
    name: str,
    header_line: int | None,
) -> Dialect | None:
    """numpy.savetxt writes the header as a comment, with whatever its caller put between the names."""
    above = list(takewhile(lambda line: line.startswith("#") or not line.strip(), lines))
    marked = [k for k, line in enumerate(above) if line.strip()]
    if not marked or (header_line and marked[-1]):
        return None
    line = start + marked[-1]
    for separator, found in splits.items():
        below = [cells for at, cells in found if at > line][:20]
        if not below or not any(_kinds(below[0], True)):
            continue
        if any(at == line and len(cells) == len(below[0]) for at, cells in found):
            continue  # An ordinary header, whose first name may well start with '#'.
        for between in dict.fromkeys(separator + SEPARATORS + " "):
            split = list(_split(path, iter([lines[marked[-1]][1:]]), between, line, strict=False))
            if split and {len(cells) for cells in below} == {len(split[0][1])} != {1}:
                named = _header_with(name, split) is not None and _header_with(name, [(0, below[0])]) is None
                if named or not (name or any(_kinds(below[0], False))):
                    return Dialect(separator, line, line, split[0][1], len(marked) - 1)
    return None


def _has_row_names(header: list[str], below: list[Record], line: str, separator: str) -> bool:
    """R's write.table starts each row with its name, and gives that column no place in the header."""
    below = below[:-1] or below  # The last may be a footer, or cut off by the sample's end.
    if not below or any(len(cells) != len(header) + 1 for _, cells in below):
        return False
    names = [cells[0] for _, cells in below]
    if any(marks_that_fit(name) and not name.isdecimal() for name in names) and not line.startswith('"'):
        return False
    # A decimal comma without quotation marks makes every row a cell longer too.
    plausible = separator != "," or line.startswith('"') or names == [str(k + 1) for k in range(len(names))]
    return plausible and len(set(names)) == len(names) and any(cells[-1].strip() for _, cells in below)


def _sample(lines: Iterator[str]) -> list[str]:
    sample, size = [], 0
    for line in islice(lines, _SAMPLE_LINES):
        sample.append(line)
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(sample) >= 10:
            break
    return sample


def _filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _kinds(cells: list[str], number: bool) -> list[bool]:
    """For each cell, whether it holds a number or, if not `number`, whether it holds text."""
    texts = map(clean, cells)
    return [text not in EMPTY_AMONG_NUMBERS and bool(marks_that_fit(text)) == number for text in texts]


def _commonest_width(found: list[Record]) -> tuple[int, int]:
    """The commonest number of cells among records that have several, and how many records have it."""
    return [*Counter(len(cells) for _, cells in found if len(cells) > 1).most_common(1), (1, 0)][0]


def _header_with(name: str | None, found: list[Record]) -> int | None:
    """The first of the longest records with this name in it, since a title may mention the name too."""
    if not name:
        return None
    wanted = clean(name).casefold()
    hits = [
        k
        for k, (_, cells) in enumerate(found)
        # The test on the joined cells only saves cleaning each cell of a wide sample.
        if len(cells) > 1
        and wanted in clean(" ".join(cells)).casefold()
        and wanted in map(str.casefold, header_names(cells))
    ]
    return max(hits, key=lambda k: len(without_trailing_blanks(found[k][1])), default=None)


def _first_below_title(found: list[Record]) -> int:
    """The first record that is no title: it has a second cell filled, or starts with a number."""
    for k, (_, cells) in enumerate(found):
        comment = cells[0].startswith("#") and len(cells) != _commonest_width(found)[0]
        if not comment and (_filled(cells) > 1 or any(_kinds(cells, True))):
            return k
    return 0


def _is_header(path: str, found: list[Record]) -> bool:
    """Whether the first record names the columns, judged by which cells are numbers in it and below it."""
    (line, first), below = found[0], [cells for _, cells in found[1:20] if len(cells) == len(found[0][1])]
    numeric = [any(column) for column in zip(*(_kinds(cells, True) for cells in below), strict=True)]
    words = _kinds(header_names(first), False)
    words_over_numbers = any(word and number for word, number in zip(words, numeric, strict=False))
    numbers = [clean(cell) for cell, number in zip(first, _kinds(first, True), strict=True) if number]
    if words_over_numbers and not numbers:
        return True
    # pandas numbers the columns that have no name, and years make names too.
    counting = len(numbers) > 1 and all(text.isdecimal() and len(text) < 9 for text in numbers)
    counting = counting and all(int(text) == int(numbers[0]) + k for k, text in enumerate(numbers))
    if numbers and not words_over_numbers and not counting:
        return False
    raise _unclear_header(path, line, "this may be a header or a row of data")


def _unclear_header(path: str, line: int, cause: str) -> FileError:
    fix = f"with {spell('header_line', 'K')}, or {spell('header_line', 0)} if there is none"
    return FileError(path, line, f"{cause}; say which line is the header {fix}")
