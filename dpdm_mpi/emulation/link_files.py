"""Text files about a graph's links: what each costs, and which are up in each iteration."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dpdm_mpi.emulation.link import Link
from dpdm_mpi.graphs.graph import Graph
from dpdm_mpi.options import duration, rate, text
from dpdm_mpi.textio import Decoder, FileError, opened, quoted

_ROW = "two ranks, a latency and perhaps a bandwidth, as in: 0 1 20ms 100Mbit"
_LINE = "the links that are up, as in 0-1 2-3; or all, or none"


class EdgeNumbers(dict[tuple[int, int], int]):
    """From a pair of ranks, either way round, to its row in the graph's edges."""

    def __init__(self, graph: Graph) -> None:
        pairs = list(enumerate(graph.edges.tolist()))
        super().__init__({pair: k for k, (i, j) in pairs for pair in ((i, j), (j, i))})

    def __missing__(self, pair: tuple[int, int]) -> int:
        raise ValueError(f"the graph has no edge between ranks {pair[0]} and {pair[1]}")


@dataclass(frozen=True)
class LinkFile:
    """Read whole before the graph is known, so that ranks can check that they have the same."""

    path: str
    lines: tuple[tuple[int, str], ...]

    @classmethod
    def read(cls, name: Any) -> "LinkFile":
        if isinstance(name, LinkFile):
            return name
        with opened(path := text(name)) as file:
            content = file.read()
        decoder = Decoder(path, content, None, "encoding, UTF-8", "text")
        decoded = decoder.normalize(decoder.convert(content, 1, True), 1).decode(errors="replace")
        lines = [
            (k, line.partition("#")[0].strip().rstrip(",;")) for k, line in enumerate(decoded.split("\n"), 1)
        ]
        if not any(line for _, line in lines):
            raise FileError(path, 0, "names no link")
        return cls(path, tuple((k, line) for k, line in lines if line))

    def costs(self, graph: Graph, default: Link) -> list[Link]:
        """The cost of each edge. `default` supplies what the file leaves out."""
        numbers, found = EdgeNumbers(graph), dict[int, tuple[int, Link]]()
        for place, (line, row) in enumerate(self.lines):
            if place == 0 and not re.search(r"\b\d|bandwidth.*latency", row, re.I):  # A heading.
                continue
            cells = _cells(row)
            if not (len(cells) in (3, 4) and cells[0].isdecimal() and cells[1].isdecimal()):
                raise FileError(self.path, line, f"expected {_ROW}; not {quoted(row)}")
            try:
                edge = numbers[int(cells[0]), int(cells[1])]
            except ValueError as error:
                raise FileError(self.path, line, str(error)) from None
            try:
                rates = [math.inf if cell == "inf" else rate(cell) for cell in cells[3:]]
                link = Link(duration(cells[2]), *rates or [default.bandwidth])
            except ValueError as error:
                raise FileError(self.path, line, f"expected {error}, in {quoted(row)}") from None
            if found.setdefault(edge, (line, link))[1] != link:
                cause = f"line {found[edge][0]} gives this link another cost; it has one for both directions"
                raise FileError(self.path, line, cause)
        if not found:
            raise FileError(self.path, 0, "names no link")
        return [found[edge][1] if edge in found else default for edge in range(len(graph.edges))]

    def schedule(self, graph: Graph) -> Iterator[Iterable[int]]:
        """For each line, the edges that are up."""
        numbers = EdgeNumbers(graph)
        for line, row in self.lines:
            words = re.split(r"[\s,;]+", row)
            pairs = [re.fullmatch(r"(\d+)-(\d+)", word) for word in words]
            if row in ("all", "none"):
                yield range(len(graph.edges)) if row == "all" else ()
                continue
            if not all(pairs):
                raise FileError(self.path, line, f"expected {_LINE}; not {quoted(row)}")
            try:
                yield [numbers[int(pair[1]), int(pair[2])] for pair in pairs if pair]
            except ValueError as error:
                raise FileError(self.path, line, str(error)) from None


def _cells(row: str) -> list[str]:
    """Split at one kind of separator, so that an empty cell or a decimal comma cannot shift the rest."""
    if separator := ";" if ";" in row else "," if row.count(",") > 1 else "":
        return [cell.strip().strip('"') for cell in row.split(separator)]
    return re.sub(r"(?<=\d) (?=[^\W\d])(?!inf)", "", row).split()  # A unit may stand after a space.


def costs_text(graph: Graph, links: Sequence[Link]) -> str:
    """What `LinkFile.costs` reads."""
    pairs = zip(graph.edges.tolist(), links, strict=True)
    rows = [f"{i} {j} {link.latency:.3e} {link.bandwidth:.3e}\n" for (i, j), link in pairs]
    return "".join(["# rank, rank, latency in seconds, bandwidth in bytes a second\n", *rows])
