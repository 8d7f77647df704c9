"""Running a NumPy image function lazily, over overlapping blocks.

The blocks depend only on the image's shape and the halo, never on how the input is chunked, so
the result is the same bit for bit for any chunking.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xunwrap.estimate.phasor import check_coherence, to_interferogram
from xunwrap.layers import Layers

BLOCK_SIZE = 1024


@dataclass(frozen=True)
class Block:
    """Part of one image, with its halo. The image's own border has no halo."""

    interferogram: np.ndarray
    """complex64 and C-ordered; 0 where there is no data."""
    coherence: np.ndarray | None
    """float32 from 0 to 1; 0 where there is no data."""
    origin: tuple[int, int]
    """The image's row and column of this block's first pixel."""


def map_images(
    function: Callable[[Block], np.ndarray],
    layers: Layers,
    halo: int,
    dtype: DTypeLike,
    *,
    bands: int | None = None,
) -> da.Array:
    """Apply `function` to every block of every image, and crop `halo` pixels from its answers.

    It returns an array of the block's shape, or `bands` of them stacked. The result has the shape
    of `layers.signal`, after a first axis for the bands if there are any.
    """
    arrays = [layers.signal, layers.coherence, layers.mask]
    return map_arrays(partial(_on_clean_block, function), arrays, halo, dtype, bands=bands)


def map_arrays(
    function: Callable[..., np.ndarray],
    arrays: Sequence[xr.DataArray | da.Array | None],
    halo: int,
    dtype: DTypeLike,
    *,
    bands: int | None = None,
) -> da.Array:
    """As `map_images`, for `function(origin, *images)` on raw arrays, shaped by the first."""
    assert arrays[0] is not None
    *stack, rows, cols = arrays[0].shape
    sides = (_block_sides(rows, halo), _block_sides(cols, halo))
    chunks = (*((1,) * size for size in stack), *sides)
    inputs = [None if array is None else _with_halo(array, sides, halo) for array in arrays]
    return da.map_blocks(
        partial(_run_block, function, sides, halo, np.dtype(dtype)),
        *inputs,
        chunks=chunks if bands is None else ((bands,), *chunks),
        new_axis=None if bands is None else 0,
        meta=np.empty((0,) * (len(chunks) + (bands is not None)), dtype),
        token="xunwrap-blockwise",
    )


def _block_sides(length: int, halo: int) -> tuple[int, ...]:
    """Equal blocks, but that the last takes in a remainder thinner than the halo."""
    size = max(BLOCK_SIZE, halo)
    count = max((length - max(halo, 1)) // size, 0)
    return (size,) * count + (length - count * size,)


def _with_halo(
    array: xr.DataArray | da.Array, sides: tuple[tuple[int, ...], ...], halo: int
) -> da.Array:
    chunks = (1,) * (array.ndim - 2) + sides
    variable = xr.DataArray(array).variable
    data = variable.chunk(dict(zip(variable.dims, chunks))).data
    depth = {array.ndim - 2 + axis: halo for axis in (0, 1) if len(sides[axis]) > 1}
    return da.overlap.overlap(data, depth, "none", allow_rechunk=False) if depth else data


def _run_block(
    function: Callable[..., np.ndarray],
    sides: tuple[tuple[int, ...], ...],
    halo: int,
    dtype: np.dtype,
    *blocks: np.ndarray,
    block_id: tuple[int, ...],
) -> np.ndarray:
    origin, crop = [], []
    for lengths, index in zip(sides, block_id[-2:]):
        margin = halo if index else 0
        origin.append(sum(lengths[:index]) - margin)
        crop.append(slice(margin, margin + lengths[index]))
    images = (None if block is None else block.reshape(block.shape[-2:]) for block in blocks)
    result = np.array(function(tuple(origin), *images)[..., *crop], dtype)
    return result.reshape(result.shape[:-2] + blocks[0].shape[:-2] + result.shape[-2:])


def _on_clean_block(
    function: Callable[[Block], np.ndarray],
    origin: tuple[int, int],
    signal: np.ndarray,
    coherence: np.ndarray | None,
    mask: np.ndarray | None,
) -> np.ndarray:
    interferogram = to_interferogram(signal, coherence, mask)
    if coherence is not None:
        check_coherence(signal, coherence, mask)
        coherence = np.where(interferogram != 0, coherence, 0).clip(0, 1)
        coherence = coherence.astype(np.float32, order="C")
    return function(Block(interferogram, coherence, origin))
