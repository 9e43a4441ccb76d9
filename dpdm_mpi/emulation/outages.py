"""Which links are up in each iteration. Both ends of a link compute the same answer, with no message."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.arrays import Mask, Vector
from dpdm_mpi.emulation.link_files import EdgeNumbers, LinkFile
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.graph import Graph

Schedule = Callable[[int], Iterable[tuple[int, int]]]
_SAMPLED = 200  # A schedule function is asked for this many iterations, to find each link's uptime.
_DRAWN = 256  # The iterations whose losses are drawn at once. A change would change every seed's outages.


class Outages:
    """A link is up if the schedule names it, or there is no schedule, and it is not lost by chance."""

    def __init__(self, graph: Graph, loss: float, seed: int, schedule: LinkFile | Schedule | None) -> None:
        self._graph, self._loss, self._seed, self._numbers = graph, loss, seed, EdgeNumbers(graph)
        self._function = schedule if callable(schedule) else None
        self.table = np.ones((1, len(graph.edges)), bool)  # A file's lines, or a function's first answers.
        if isinstance(schedule, LinkFile):
            self.table = np.array([self._mask(edges) for edges in schedule.schedule(graph)])
        elif schedule is not None:
            self.table = np.array([self._ask(schedule, k) for k in range(_SAMPLED)])
        # Each edge's share of the time up.
        self.uptime: Vector = self.table.mean(axis=0) * (1 - loss)
        if schedule and (cut := Graph(graph.size, graph.edges[self.uptime > 0]).unreachable()):
            when = f" in the first {_SAMPLED} iterations" if self._function else ""
            raise InputError(f"never links rank {cut[0]} to the rest{when}", setting="link_schedule")

    def _mask(self, edges: Iterable[int]) -> Mask:
        up = np.zeros(len(self._graph.edges), bool)
        up[list(edges)] = True
        return up

    def _ask(self, function: Schedule, k: int) -> Mask:
        answer: Any = function(k)
        try:
            pairs = answer.edges() if hasattr(answer, "edges") else answer
            return self._mask([self._numbers[i, j] for i, j in pairs])
        except (TypeError, ValueError) as error:
            cause = f"must return pairs of ranks that are edges; at iteration {k}: {error}"
            raise InputError(cause, setting="link_schedule") from None

    def among(self, edges: NDArray[np.intp]) -> Callable[[int], Mask]:
        """From an iteration, counted from 0, to those of these edges that are up in it."""

        @lru_cache(1)
        def spared(block: int) -> Mask:
            draws = [np.random.default_rng([self._seed, edge, block]).random(_DRAWN) for edge in edges]
            return self._loss <= np.reshape(draws, (-1, _DRAWN)).T

        def up(k: int) -> Mask:
            late = self._function if k >= _SAMPLED else None
            planned = self._ask(late, k) if late else self.table[k % len(self.table)]
            return planned[edges] & spared(k // _DRAWN)[k % _DRAWN]

        return up
