"""Compression of vectors to a few bits a number: whole multiples of a step, with a step for each block.

Unpacking is one multiplication, so every host gets the same bits from a message.
"""

from typing import Any

import numpy as np

from dpdm_mpi.arrays import Vector

EXACT = 64
WIDTHS = (EXACT, 32, 16, 8, 4)
_BLOCK = 32  # The numbers that share a step.
# A step is rounded up to the 16 bits of its double that follow the sign. Those give any size to within 3%.
_DROPPED = np.uint64(47)
_CARRY = np.uint64((1 << 47) - 1)
_INTEGERS = {32: "<i4", 16: "<i2", 8: "i1", 4: "i1"}


def packed_size(count: int, bits: int) -> int:
    return 8 * count if bits == EXACT else 2 * -(-count // _BLOCK) + -(-count * bits // 8)


def pack(values: Vector, bits: int) -> bytes:
    """A block that holds an infinity or a NaN unpacks as NaN or infinity."""
    if bits == EXACT:
        return values.tobytes()
    count = len(values)
    blocks = np.zeros((-(-count // _BLOCK), _BLOCK))
    blocks.ravel()[:count] = values
    least = np.abs(blocks).max(axis=1) / (2 ** (bits - 1) - 1)
    codes = (least.view(np.uint64) + _CARRY) >> _DROPPED
    with np.errstate(all="ignore"):  # A step of 0 makes every multiple right.
        blocks /= (codes << _DROPPED).view(np.float64)[:, None]
        multiples = np.rint(blocks, out=blocks).astype(_INTEGERS[bits]).ravel()
    if bits == 4:
        multiples = (multiples[0:count:2] & 15) | (multiples[1 : count + 1 : 2] << 4)
    return codes.astype("<u2").tobytes() + multiples[:count].tobytes()


def unpack(message: Any, count: int, bits: int, offset: int = 0) -> Vector:
    """At 64 bits the result is a view of the message."""
    if bits == EXACT:
        return np.frombuffer(message, np.float64, count, offset)
    codes = np.frombuffer(message, "<u2", -(-count // _BLOCK), offset)
    steps = (codes.astype(np.uint64) << _DROPPED).view(np.float64)
    length = (count + 1) // 2 if bits == 4 else count
    multiples = np.frombuffer(message, _INTEGERS[bits], length, offset + codes.nbytes)
    if bits == 4:
        multiples = np.column_stack([multiples << 4 >> 4, multiples >> 4]).ravel()
    return steps.repeat(_BLOCK)[:count] * multiples[:count]
