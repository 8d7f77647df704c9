"""A checksum of an array that is the same however the array is cut into blocks.

Each value is multiplied by a pseudo-random odd number for its place on each axis, and all are
added modulo 2**64. It tells changed input from unchanged; it is no defence against forgery.
The stored checksums of earlier releases must stay valid, so the arithmetic is fixed.
"""

import zlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from xunwrap.kernels.jit import kernel

_NAN = np.float32("nan").view(np.uint32)


def checksum(block: np.ndarray, corner: Sequence[int], *, canonical: bool = False) -> int:
    """Return what `block`, whose first value lies at `corner` of its array, adds to the checksum.

    With `canonical`, all NaNs count as one value, and -0 as 0: a store need not keep them apart.
    """
    return int(_cell_sums(block, corner, np.shape(block), canonical).sum())


def chunk_checksums(
    path: str, block: np.ndarray, corner: Sequence[int], chunk: Sequence[int]
) -> tuple[int, np.ndarray]:
    """Return the canonical `checksum` of a block of whole chunks, and a 32-bit one for each chunk.

    Those also depend on the array's `path` and the chunk's place, even if all its values are 0.
    """
    sums = _cell_sums(block, corner, chunk, True)
    places = np.array([zlib.crc32(path.encode()) * 2 + 1], np.uint64)
    for axis, (start, side, count) in enumerate(zip(corner, chunk, sums.shape)):
        places = places[..., None] * _weights(axis + 8, start // side, count)
    return int(sums.sum()), ((sums + places[0]) >> np.uint64(32)).astype(np.uint32)


def _cell_sums(
    block: np.ndarray, corner: Sequence[int], cell: Sequence[int], canonical: bool
) -> np.ndarray:
    native = np.ascontiguousarray(block, block.dtype.newbyteorder("="))
    is_single = native.dtype in (np.float32, np.complex64)
    if canonical and native.dtype.kind in "fc" and not is_single:
        native = np.where(np.isnan(native), np.nan, native + 0).astype(native.dtype)
    words = native.view(f"u{min(native.itemsize, 4)}").astype(np.uint32, copy=False)
    starts, sides, per_value = [*corner] or [0], [*cell] or [1], max(native.itemsize // 4, 1)
    rows, side = words.reshape(-1, words.shape[-1]), sides[-1] * per_value
    rows.flags.writeable = False  # so that the kernel is compiled for one type of array only
    sums = np.empty((len(rows), -(-rows.shape[1] // side)), np.uint64)
    weights = _weights(words.ndim - 1, starts[-1] * per_value, rows.shape[1])
    _row_sums(rows, weights, side, canonical and is_single, sums)
    sums = sums.reshape(*words.shape[:-1], -1)
    for axis, size in enumerate(words.shape[:-1]):
        weights = _weights(axis, starts[axis], size).reshape(-1, *[1] * (sums.ndim - axis - 1))
        sums = np.add.reduceat(sums * weights, range(0, size, sides[axis]), axis)
    return sums


def as_text(total: int) -> str:
    """Return the checksum of an array, from the sum of those of its blocks."""
    return f"{total % 2**64:016x}"


@lru_cache(maxsize=1024)
def _weights(axis: int, start: int, count: int) -> np.ndarray:
    """Return the SplitMix64 sequence, which can be entered at any place."""
    state = np.arange(start + 1, start + count + 1, dtype=np.uint64) + np.uint64(axis << 40)
    state *= np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (state ^ (state >> np.uint64(31))) | np.uint64(1)


@kernel
def _row_sums(
    rows: np.ndarray, weights: np.ndarray, side: int, canonical: bool, sums: np.ndarray
) -> None:
    for row in range(rows.shape[0]):
        for cell in range(sums.shape[1]):
            words = rows[row, cell * side : (cell + 1) * side]
            own, total = weights[cell * side : (cell + 1) * side], np.uint64(0)
            for i in range(words.size):
                word = np.uint64(words[i])
                size = word & np.uint64(0x7FFFFFFF)
                plain = np.uint64(_NAN) if size > np.uint64(0x7F800000) else word if size else size
                total += (plain if canonical else word) * own[i]
            sums[row, cell] = total
