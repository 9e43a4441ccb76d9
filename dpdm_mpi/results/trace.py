"""A timeline of all ranks in the Chrome trace format, which Perfetto opens."""

import json
from collections.abc import Iterable, Iterator
from typing import IO, Any

from dpdm_mpi.arrays import Matrix

# A rank keeps this many spans and this many rounds. Dropping later ones bounds the memory and the file.
MAX_EVENTS_PER_RANK = 20_000


class Timeline:
    """One rank's spans (iterations and other named intervals) and rounds, timed by its own clock."""

    def __init__(self) -> None:
        self.spans: list[tuple[str, float, float]] = []
        self.rounds: list[tuple[str, float, float, float]] = []

    def add_span(self, name: str, began: float, ended: float) -> None:
        if len(self.spans) < MAX_EVENTS_PER_RANK:
            self.spans.append((name, began, ended))

    def add_rounds(self, rounds: Matrix, kinds: list[str]) -> None:
        room = MAX_EVENTS_PER_RANK - len(self.rounds)
        for k, began, ended, wait in rounds[:room].tolist():
            self.rounds.append((kinds[int(k)], began, ended, wait))

    def origin(self, host: str) -> dict[str, float]:
        return {host: self.spans[0][1]} if self.spans else {}

    def slices(self) -> Iterator[tuple[str, str, float, float]]:
        """Yield (name, category, start, end). The time of an iteration outside its rounds is compute."""
        position = 0
        for name, began, ended in self.spans:
            if name != "iteration":
                yield name, name, began, ended
                continue
            if len(self.rounds) == MAX_EVENTS_PER_RANK and ended > self.rounds[-1][2]:
                return
            yield name, name, began, ended
            while position < len(self.rounds) and self.rounds[position][1] < ended:
                kind, entered, left, wait = self.rounds[position]
                yield "compute", "compute", began, entered
                yield f"round {kind}", "communication", entered, left
                if wait:
                    yield "waiting", "waiting", entered, min(left, entered + wait)
                began, position = left, position + 1
            yield "compute", "compute", began, ended


def earliest(own: dict[str, float], theirs: dict[str, float]) -> dict[str, float]:
    """Merge two ranks' results of `Timeline.origin`, keeping the earliest time on each host."""
    own.update({host: min(began, own.get(host, began)) for host, began in theirs.items()})
    return own


def write_trace(
    file: IO[str], timelines: Iterable[tuple[int, str, Timeline]], origins: dict[str, float]
) -> None:
    """Write the trace, given (rank, host, timeline) for each rank, with rank 0 first.

    `origins` has the start of each host's first span, which becomes time 0. The ranks of one host share a
    clock, and different hosts are aligned by the barrier that opens the run.
    """
    file.write('{"displayTimeUnit": "ms", "traceEvents": [\n')
    for rank, host, timeline in timelines:
        place = {"pid": rank, "tid": rank}
        name = {"name": "process_name", "ph": "M", "args": {"name": f"rank {rank} on {host}"}}
        file.write((",\n" if rank else "") + json.dumps(name | place))
        for label, category, began, ended in timeline.slices():
            # Whole nanoseconds at both ends keep nested slices from overlapping by a rounding error.
            start, end = (round((t - origins[host]) * 1e9) for t in (began, ended))
            event: dict[str, Any] = {"name": label, "cat": category, "ph": "X"}
            file.write(",\n" + json.dumps(event | {"ts": start / 1e3, "dur": (end - start) / 1e3} | place))
    file.write("\n]}\n")
