"""Which rows a rank takes, found with no communication. A `Picker` sees each batch once, in order."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.arrays import Vector
from dpdm_mpi.data.classes import decide
from dpdm_mpi.data.labels import RoleColumns
from dpdm_mpi.data.readers.base import Batch, Indices, Reader, block_starts
from dpdm_mpi.data.roles import Target

# Given the number of data rows before a batch, and the batch, returns the positions of the rows to take.
Picker = Callable[[int, Batch], Indices]
Keys = NDArray[np.uint64]

# The most distinct targets that one pass counts. With more, bins are merged and further passes refine them.
_BINS = 1 << 18


def every_row(before: int, batch: Batch) -> Indices:
    return np.arange(len(batch))


def round_robin(rank: int, size: int) -> Picker:
    return lambda before, batch: np.arange((rank - before) % size, len(batch), size)


def between(start: int, stop: int) -> Picker:
    return lambda before, batch: np.arange(max(start - before, 0), min(stop - before, len(batch)))


def contiguous(rank: int, size: int, total: int) -> Picker:
    return between(*block_starts(size, total)[rank : rank + 2])


def by_label(rank: int, size: int, reader: Reader, target: Target) -> Picker:
    """This rank's block of the rows as a stable sort by target would order them, in bounded memory."""
    labels, mapping = RoleColumns(reader, target, strict=True), None

    def keys() -> Iterator[Keys]:
        return (_sort_keys(labels.targets(mapping, batch)) for batch in reader.batches())

    if target.classify:
        if not sum(len(labels.targets(None, batch)) for batch in reader.batches()):
            return every_row
        mapping = decide(reader, reader.path, [labels.summary()], target)[0]
        values, counts = labels.histogram(mapping)
        bins, shift = _sort_keys(values), 0
    else:
        bins, counts, shift = _histogram(keys())
    if not len(bins):
        return every_row
    # Each end of the block is given by a key, and by how many rows with that key come before the end.
    ends, ties = _locate(bins, counts, block_starts(size, int(counts.sum()))[rank : rank + 2])
    while shift:
        coarse = np.uint64(shift)
        bins, counts, shift = _histogram(found[np.isin(found >> coarse, ends)] for found in keys())
        below = np.append(0, counts.cumsum())[np.searchsorted(bins, ends << (coarse - np.uint64(shift)))]
        ends, ties = _locate(bins, counts, below + ties)

    def pick(before: int, batch: Batch) -> Indices:
        found, past = _sort_keys(labels.targets(mapping, batch)), []
        for side, key in enumerate(ends):
            equal = found == key
            past.append((found > key) | (equal & (equal.cumsum() > ties[side])))
            ties[side] -= np.count_nonzero(equal)
        return np.flatnonzero(past[0] & ~past[1])

    return pick


def _sort_keys(targets: Vector) -> Keys:
    """Unsigned integers in the order of the targets."""
    bits = targets.view(np.uint64)
    return np.where(targets < 0, ~bits, bits | np.uint64(1 << 63))


def _histogram(pieces: Iterable[Keys]) -> tuple[Keys, Indices, int]:
    """The sorted values of key >> shift and their counts, at a shift that leaves at most _BINS of them."""
    bins, counts, shift = np.zeros(0, np.uint64), np.zeros(0, np.intp), 0
    for keys in _joined(pieces):
        bins = np.append(bins, keys >> np.uint64(shift))
        counts = np.append(counts, np.ones(len(keys), np.intp))
        while True:
            bins, places = np.unique(bins, return_inverse=True)
            counts = np.bincount(places, counts).astype(np.intp)
            if len(bins) <= _BINS:
                break
            bins, shift = bins >> np.uint64(4), shift + 4
    return bins, counts, shift


def _joined(pieces: Iterable[Keys]) -> Iterator[Keys]:
    """The keys in longer pieces, since each piece costs a sort of the whole histogram."""
    waiting, count = [], 0
    for piece in pieces:
        waiting.append(piece)
        count += len(piece)
        if count >= _BINS:
            yield np.concatenate(waiting)
            waiting, count = [], 0
    if count:
        yield np.concatenate(waiting)


def _locate(bins: Keys, counts: Indices, positions: Indices) -> tuple[Keys, Indices]:
    """The bin at each position of the sorted rows, and the position within it. The end is in the last bin."""
    ends = counts.cumsum()
    at = np.minimum(np.searchsorted(ends, positions, "right"), len(bins) - 1)
    return bins[at], positions - (ends - counts)[at]
