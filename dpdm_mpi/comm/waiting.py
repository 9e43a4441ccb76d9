"""Telling the wait for a late neighbour from the transfer, by comparing the two ends' clocks."""

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.comm.cost import Cost, Ledger
from dpdm_mpi.comm.exchange import Exchange

_MOST_DRIFT = 1e-3  # Seconds a second between two clocks. NTP allows each half of that.


def waiting_times(own: Matrix, theirs: np.ndarray, sent: Mask, received: Mask) -> Vector:
    """For each round, how long this rank was in it before its last neighbour came.

    `own` is (rounds, 2) entry and exit times, `theirs` (degree, rounds, 2), and the masks (degree, rounds)
    say which links a round used. No one has a message before its sender has entered the round, which brackets
    the offset between two clocks.
    """
    highest = np.where(received, own[:, 1] - theirs[:, :, 0], np.inf)
    lowest = np.where(sent, own[:, 0] - theirs[:, :, 1], -np.inf)
    offsets = [_offset(own[:, 0] - own[0, 0], low, high) for low, high in zip(lowest, highest, strict=True)]
    last_arrival = np.where(received, theirs[:, :, 0] + offsets, -np.inf).max(axis=0)
    return np.clip(last_arrival - own[:, 0], 0, own[:, 1] - own[:, 0])


def _offset(times: Vector, lowest: Vector, highest: Vector) -> Vector:
    """The offset of a neighbour's clock at each time, between these bounds.

    It is zero if that fits, as on one host. Otherwise, since clocks drift, it is the straight line that keeps
    farthest from both bounds, whose slope is found by bisection.
    """
    if lowest.max() <= 0 <= highest.min():
        return np.zeros_like(times)
    if np.isinf(lowest).all() or np.isinf(highest).all():  # The link was used one way only.
        return np.full_like(times, lowest.max() if np.isinf(highest).all() else highest.min())
    drift, step = 0.0, _MOST_DRIFT
    for _ in range(24):
        low, high = lowest - drift * times, highest - drift * times
        step /= 2
        drift += step * np.sign(times[low.argmax()] - times[high.argmin()])
    return (low.max() + high.min()) / 2 + drift * times


def measure_waiting(exchange: Exchange, ledger: Ledger) -> Matrix:
    """Empty the exchange's log, and add the waiting times to its counters. Neighbours call this together.

    Returns the logged rounds, (rounds, 4): channel number, entry, exit, and seconds of waiting.
    """
    if not exchange.log:
        return np.empty((0, 4))
    log = np.array(exchange.log).reshape(-1, 3)
    used = np.ones((2, exchange.degree, len(log)), bool)
    for number, masks in exchange.partial.items():
        used[:, :, number] = masks
    exchange.log.clear()
    exchange.partial.clear()
    theirs = _neighbors_times(exchange, ledger, log[:, 1:], used.max(axis=(0, 2)))
    waits = waiting_times(log[:, 1:], theirs, *used)
    by_kind = np.bincount(log[:, 0].astype(int), waits, len(exchange.kinds))
    for kind, seconds in zip(exchange.kinds, by_kind, strict=True):
        exchange.tallies[kind].waiting += float(seconds)
    return np.column_stack([log, waits])


def _neighbors_times(exchange: Exchange, ledger: Ledger, own: Matrix, links: Mask) -> np.ndarray:
    """The first time is sent as a double, and the others as differences in single precision."""
    message = np.concatenate([own[0, :1].view(np.float32), np.diff(own.ravel()).astype(np.float32)])
    with ACTIVITY.waiting("the monitor"):
        received = exchange.swap_timings(message.tobytes(), links)
    ledger.charge(Cost(1, message.nbytes, message.nbytes * len(received)))
    theirs = np.zeros((exchange.degree, len(message)), np.float32)
    theirs[links] = np.frombuffer(b"".join(received), np.float32).reshape(-1, len(message))
    first = theirs[:, :2].copy().view(np.float64)
    # The first time is added last, since it is large enough to round every partial sum.
    since_first = np.cumsum(theirs[:, 2:], axis=1, dtype=np.float64)
    return np.column_stack([first, first + since_first]).reshape(-1, *own.shape)
