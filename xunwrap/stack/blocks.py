"""Lazy mapping of a function of all pairs over the blocks of a stack, or over a sample of cells.

Stacks are stored pair by pair. Rechunking them into blocks of all pairs would take a dask task for
each pair and block, so each block reads its own window from the store instead.
"""

from collections import ChainMap, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.plan.mapping import Result, gather, map_blocks
from xunwrap.plan.sources import source_of
from xunwrap.stack.correction import CELL
from xunwrap.stack.reference import CellSample, Pixel, sample_cell

_BLOCK_VALUES = 2**24
"""The most values of one layer in a block. More needs more memory, and fewer makes more tasks:
the second table of `benchmarks.closure` gives both."""
_CHUNK_SIDE = 256
"""The side, in pixels, assumed for a store's chunks. It affects only how reads are grouped."""
_SAMPLED_CELLS = 6
"""The cells sampled along each side of the image, a judgement. Every block waits for them, so more
delay the first result; fewer can miss a pair's only data."""


def over_samples(
    combine: Callable[[list[CellSample]], Any],
    layers: Mapping[str, xr.Variable],
    dims: Sequence[Hashable],
    point: Pixel | None = None,
) -> da.Array:
    """`combine(samples)` as a lazy 0-d object array.

    The samples are of cells spread over the image, and of the cell that contains `point`.
    """
    shape = [layers["unwrapped_phase"].sizes[dim] for dim in dims[1:]]
    corners, groups = _sampled_corners(shape, point), defaultdict(list)
    # Cells in one chunk of a store are read together, in a window no larger than a block.
    side = min(_CHUNK_SIDE, _block_side(layers["unwrapped_phase"].sizes[dims[0]]))
    for corner in corners:
        groups[corner[0] // side, corner[1] // side].append(corner)
    spans = ([slice(min(at), max(at) + CELL) for at in zip(*group)] for group in groups.values())
    windows = [(rows, columns) for rows, columns in spans]
    sample = partial(_sample_window, corners, point)
    return gather(partial(_in_order, combine), sample, layers, dims, windows, stored(layers))


def over_blocks(
    function: Callable[..., Mapping[str, np.ndarray]],
    layers: Mapping[str, xr.Variable],
    dims: Sequence[Hashable],
    results: Mapping[str, Result],
    args: Sequence[da.Array],
    title: str,
) -> dict[str, da.Array]:
    """`map_blocks` for a function of all pairs, in blocks that shrink as pairs are added."""
    shape, reread = [layers["unwrapped_phase"].sizes[dim] for dim in dims], stored(layers)
    return map_blocks(
        function,
        layers,
        dims,
        results,
        block=_block([layers[name] for name in layers if name not in reread], dims, shape),
        whole_stack=True,
        reread=reread,
        args=args,
        title=title,
    )


def stored(layers: Mapping[str, xr.Variable]) -> list[str]:
    """The names of the layers that are in a file or in memory, and need no computing."""
    return [name for name, layer in layers.items() if source_of(layer) is not None]


def _sampled_corners(shape: Sequence[int], point: Pixel | None) -> list[Pixel]:
    """The upper left pixels of the sampled cells. They do not depend on the chunking."""
    spread = (np.arange(_SAMPLED_CELLS) + 0.5) / _SAMPLED_CELLS
    starts = ((spread * -(-size // CELL)).astype(int) * CELL for size in shape)
    corners = set(product(*(start.tolist() for start in starts)))
    if point is not None:
        corners.add((point[0] // CELL * CELL, point[1] // CELL * CELL))
    return [(y, x) for y, x in sorted(corners)]


def _sample_window(
    corners: list[Pixel], point: Pixel | None, origin: Pixel, layers: Mapping[str, np.ndarray]
) -> dict[Pixel, CellSample]:
    samples, (rows, columns) = {}, layers["unwrapped_phase"].shape[1:]
    for corner in corners:
        y, x = corner[0] - origin[0], corner[1] - origin[1]
        if 0 <= y < rows and 0 <= x < columns:
            cell = {name: layer[..., y : y + CELL, x : x + CELL] for name, layer in layers.items()}
            samples[corner] = sample_cell(corner, cell, point)
    return samples


def _in_order(combine: Callable[..., Any], windows: list[dict[Pixel, CellSample]]) -> Any:
    samples = ChainMap(*windows)
    return combine([samples[corner] for corner in sorted(samples)])


def _block_side(pairs: int) -> int:
    """The largest power of two that keeps a block within `_BLOCK_VALUES`, from `CELL` to 1024."""
    return min(max(2 ** int(np.log2(_BLOCK_VALUES / pairs) / 2), CELL), 1024)


def _block(
    computed: list[xr.Variable], dims: Sequence[Hashable], shape: Sequence[int]
) -> list[int]:
    """A block's shape in whole cells: `_block_side`, or a computed layer's chunks if smaller."""
    side = _block_side(shape[0])
    cube = next((layer for layer in computed if layer.ndim == 3), None)
    if cube is None:
        return [side] * 2
    return [min(-(-max(cube.chunksizes[dim]) // CELL) * CELL, side) for dim in dims[1:]]
