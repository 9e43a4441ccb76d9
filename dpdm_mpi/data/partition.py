"""Which rows a rank takes, found with no communication. Rows are numbered from 0 over the whole table."""

import sys
from bisect import bisect_left

import numpy as np

from dpdm_mpi.data.classes import decide
from dpdm_mpi.data.labels import RoleColumns
from dpdm_mpi.data.readers.base import Indices, Reader, block_starts
from dpdm_mpi.data.roles import Target

Rows = range | Indices  # The numbers of some rows, in increasing order.
EVERY_ROW = range(sys.maxsize)


def own_rows(partition: str, rank: int, size: int, reader: Reader, target: Target) -> Rows:
    """A rank's rows of a shared file. Except for round-robin, finding them takes a pass over the file."""
    if partition == "round-robin" or size == 1:
        return EVERY_ROW[rank::size]
    if partition == "contiguous":
        return range(*block_starts(size, sum(map(len, reader.batches())))[rank : rank + 2])
    labels, mapping = RoleColumns(reader, target, strict=True), None
    for batch in reader.batches():
        labels.keep(batch)
    if target.classify and (seen := labels.summary()).lowest:
        mapping = decide(reader, reader.path, [seen], target)[0]
    order = np.argsort(labels.targets(mapping), kind="stable")
    return np.sort(np.array_split(order, size)[rank])


def within(rows: Rows, start: int, stop: int) -> Indices:
    """Those of the rows whose numbers are from `start` up to `stop`."""
    own = rows[bisect_left(rows, start) : bisect_left(rows, stop)]
    return np.arange(own.start, own.stop, own.step) if isinstance(own, range) else own
