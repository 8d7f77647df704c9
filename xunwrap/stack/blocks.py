"""Lazy work on all pairs of a stack at once: on a sample of cells, or on every block.

Stacks are stored pair by pair. Cutting their chunks into blocks of all pairs would take a task for
each pair and block, so a block reads what is stored by itself.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.chunks.mapping import Result, gather, map_blocks
from xunwrap.chunks.sources import source_of
from xunwrap.kernels.windows import Window
from xunwrap.stack.mend import CELL
from xunwrap.stack.reference import CellSample, Pixel, sample_cell

_BLOCK_VALUES = 2**24
_SAMPLED_CELLS = 6
"""Cells along each side that are sampled, so that one block never needs the whole stack read."""


def over_samples(
    combine: Callable[[list[CellSample]], Any],
    layers: Mapping[str, xr.Variable],
    dims: Sequence[Hashable],
    point: Pixel | None = None,
) -> da.Array:
    """The lazy scalar `combine(samples)`, for cells spread over the image and that of `point`."""
    shape = [layers["unwrapped_phase"].sizes[dim] for dim in dims[1:]]
    sample = partial(sample_cell, reference=point)
    return gather(combine, sample, layers, dims, _sampled_cells(shape, point), stored(layers))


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


def _sampled_cells(shape: Sequence[int], point: Pixel | None) -> list[Window]:
    """Cells that depend on the image's shape and the reference alone."""
    spread = (np.arange(_SAMPLED_CELLS) + 0.5) / _SAMPLED_CELLS
    starts = ((spread * -(-size // CELL)).astype(int) * CELL for size in shape)
    corners = set(product(*(start.tolist() for start in starts)))
    if point is not None:
        corners.add((point[0] // CELL * CELL, point[1] // CELL * CELL))
    return [(slice(y, y + CELL), slice(x, x + CELL)) for y, x in sorted(corners)]


def _block(
    computed: list[xr.Variable], dims: Sequence[Hashable], shape: Sequence[int]
) -> list[int]:
    """Whole cells: what suits memory, and at most the chunks of a cube that is computed."""
    side = min(max(2 ** int(np.log2(_BLOCK_VALUES / shape[0]) / 2), CELL), 1024)
    cube = next((layer for layer in computed if layer.ndim == 3), None)
    if cube is None:
        return [side] * 2
    return [min(-(-max(cube.chunksizes[dim]) // CELL) * CELL, side) for dim in dims[1:]]
