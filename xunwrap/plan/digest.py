"""A checksum of an array that is the same however the array is cut into blocks.

Each value is multiplied by a pseudo-random odd number for its place on each axis, and all are
added modulo 2**64. It tells changed input from unchanged; it is no defence against forgery.
The stored checksums of earlier releases must stay valid, so the arithmetic is fixed.
"""

from collections.abc import Iterable, Sequence

import numpy as np

CHECKSUMS = "checksums"
"""An output that a step may have: for each block, what its input adds to each layer's checksum."""


def checksum(block: np.ndarray, corner: Sequence[int]) -> int:
    """What `block`, whose first value lies at `corner` of its array, adds to the checksum."""
    native = np.ascontiguousarray(block, block.dtype.newbyteorder("="))
    words = native.view(f"u{min(native.itemsize, 4)}")
    starts = [*corner] or [0]
    starts[-1] *= max(native.itemsize // 4, 1)
    for axis in reversed(range(words.ndim)):
        weights = _weights(axis, starts[axis], words.shape[-1])
        words = np.einsum("...i,i->...", words, weights, dtype=np.uint64)
    return int(words)


def combine(checksums: Iterable[int]) -> str:
    """The checksum of an array from those of its blocks."""
    return f"{sum(checksums) % 2**64:016x}"


def _weights(axis: int, start: int, count: int) -> np.ndarray:
    """The SplitMix64 sequence, which can be entered at any place."""
    state = np.arange(start + 1, start + count + 1, dtype=np.uint64) + np.uint64(axis << 40)
    state *= np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (state ^ (state >> np.uint64(31))) | np.uint64(1)
