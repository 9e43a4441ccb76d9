"""Checks the names that a file gives its nodes, and assigns each node a rank."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.graphs.graph import MAX_NODES, Graph, from_pairs
from dpdm_mpi.graphs.io.options import GraphFile
from dpdm_mpi.textio import counted, quoted, some

_NUMBER = re.compile(r"[-+]?(\d{1,400}(\.\d{0,400})?|\.\d{1,400})([eE][-+]?\d{1,3})?", re.ASCII)
_MISSING = {"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "<NA>", "-", "?"}


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def is_numbering(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in (0, 1))


def canonical(label: str) -> str:
    """Write a whole number in one way, so that 01, 1.0 and 1e0 become 1. Other labels are unchanged."""
    if is_number(label) and (value := Decimal(label)) == int(value):
        return str(int(value))
    return label


def rank_order(labels: Collection[str]) -> list[str]:
    """Sort labels into the order of their ranks, which does not depend on their order in the source.

    Numbers are sorted by value. Names are sorted by character, except that n2 comes before n10.
    """
    if all(map(is_number, labels)):
        return sorted(labels, key=lambda label: (Decimal(label), label))

    def natural(label: str) -> tuple[list[str | Decimal], str]:
        return [Decimal(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", label))], label

    return sorted(labels, key=natural)


def check_names(file: GraphFile, first_line: dict[str, int]) -> None:
    if len(first_line) > MAX_NODES:
        raise file.fault(f"names {len(first_line)} nodes, and the limit is {MAX_NODES}")
    for cell, line in first_line.items():
        if not cell:
            raise file.fault("a node's name is empty", line)
        if re.search("[\udc80-\udcff]", cell):
            fix = f"save the file as UTF-8, or name its encoding as in {file.using('encoding=cp1252')}"
            raise file.fault(f"a node's name is not UTF-8; {fix}", line)


def node_names(file: GraphFile, first_line: dict[str, int]) -> tuple[dict[str, str], list[str]]:
    """Return the node that each cell of a table stands for, and notes for the user.

    `first_line` maps each distinct cell to the line on which it first appears. A cell that looks like a
    mistake, or like another spelling of a node, is refused unless the user gave `labels=text`.
    """
    check_names(file, first_line)
    if file.labels == "text":
        return {cell: cell for cell in first_line}, []
    numbers = sum(map(is_number, first_line))
    for cell, line in first_line.items():
        if doubt := _suspicion(cell, numbers, len(first_line) - numbers):
            fix = f"if it names a node, use {file.using('labels=text')}"
            raise file.fault(f"{quoted(cell)} {doubt}; {fix}", line)
    names = {cell: canonical(" ".join(cell.split())) for cell in first_line}
    twins = _first_collision(names)
    notes = [f"took {twins[0]!r} and {twins[1]!r} as one node; labels=text keeps them apart"] if twins else []
    spelling = {name: cell for cell, name in reversed(names.items())}
    if twins := _first_collision({cell: _folded(name) for name, cell in spelling.items()}):
        one, other = sorted(twins, key=first_line.__getitem__)
        fix = f"spell it one way or, if they are two, use {file.using('labels=text')}"
        raise file.fault(f"{other!r} may be the same node as {one!r}; {fix}", first_line[other])
    return names, notes


def _folded(name: str) -> str:
    """Remove the differences of case, Unicode form and final punctuation from a name."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".,;:")


def _suspicion(cell: str, numbers: int, words: int) -> str:
    """Return why a cell is more likely a mistake than a node, or "" if it is not.

    `numbers` and `words` count the file's distinct cells that are numbers and that are not.
    """
    if is_number(cell):
        if words > numbers:
            return "is a number, but most nodes have names"
        return "" if Decimal(cell) == int(Decimal(cell)) else "is not a whole number"
    if cell in _MISSING or cell.startswith("#"):
        return "looks like a missing value or a comment"
    if any(cell.count(left) != cell.count(right) for left, right in ("()", "[]", "{}")):
        return "has an unmatched bracket (write an edge as two cells, with no brackets round them)"
    if not "".join(cell.split()).isprintable():
        return "has an invisible character"
    return "is not a number, as other nodes are" if numbers >= words else ""


def _first_collision(keys: dict[str, str]) -> tuple[str, str] | None:
    """Return the first two labels that map to the same key, if any do."""
    seen: dict[str, str] = {}
    for label, key in keys.items():
        if seen.setdefault(key, label) != label:
            return seen[key], label
    return None


def from_labelled(nodes: Collection[str], ends: Sequence[str], notes: Iterable[str] = ()) -> Graph:
    """Build a graph from named nodes.

    `ends` lists the first edge's two nodes, then the second's, and so on.
    """
    labels = rank_order(nodes)
    rank = {label: k for k, label in enumerate(labels)}
    pairs = np.fromiter(map(rank.__getitem__, ends), np.int64, len(ends)).reshape(-1, 2)
    return from_ranks(labels, pairs, notes)


def from_ranks(labels: Sequence[str], pairs: NDArray[np.int64], notes: Iterable[str] = ()) -> Graph:
    """Build a graph from pairs of ranks, with a note on each correction made. `labels` are in rank order."""
    graph = from_pairs(len(labels), pairs, labels)
    notes = list(notes)
    loops = pairs[pairs[:, 0] == pairs[:, 1], 0]
    if len(loops):
        at = some([labels[rank] for rank in np.unique(loops)])
        notes.append(f"dropped {counted(len(loops), 'self-loop')}, at {at}")
    if repeats := len(pairs) - len(loops) - len(graph.edges):
        notes.append(f"merged {counted(repeats, 'repeated or reversed edge')}")
    if graph.labels:
        notes.append(f"ranks 0 to {graph.size - 1} are the nodes {some(labels)}, in that order")
    return Graph(graph.size, graph.edges, graph.labels, tuple(notes))
