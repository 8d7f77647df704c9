"""Steps that take all pairs of a stack at once, in blocks, after a sample of its cells.

Stacks are stored pair by pair. Rechunking them into blocks of all pairs would take a dask task for
each pair and block, so each block reads its own window from the store instead.
"""

from collections import ChainMap, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data.places import Pixel
from xunwrap.kernels.windows import Window
from xunwrap.plan.lazy import source_of
from xunwrap.plan.parts import labels_of
from xunwrap.plan.step import Layers, Output, Round, Sample, Step
from xunwrap.stack.correction import CELL
from xunwrap.stack.offsets import CellSample, sample_cell

_BYTES_PER_VALUE = 32
"""The memory for each pair and pixel of a block, as `benchmarks.closure` measures it."""
_BLOCK_VALUES = 2**24
"""The most values of one layer in a block. More needs more memory, and fewer makes more tasks:
the second table of `benchmarks.closure` gives both."""
_CHUNK_SIDE = 256
"""The side, in pixels, assumed for a store's chunks. It affects only how reads are grouped."""
_SAMPLED_CELLS = 6
"""The cells sampled along each side of the image, a judgement. Every block waits for them, so more
delay the first result; fewer can miss a pair's only data."""


def joint_step(
    title: str,
    stack: xr.Dataset,
    layers: Mapping[str, xr.Variable],
    dims: Sequence[Hashable],
    outputs: Mapping[str, Output],
    only_round: Round | None,
    sample: Sample | None,
    options: str | None = None,
) -> Step:
    """Return a step on the layers of `stack`, in blocks that shrink as pairs are added."""
    sizes = {dim: stack.sizes[dim] for dim in dims}
    block = _block(layers, sizes)
    values = sizes[dims[0]] * prod(min(side, sizes[dim]) for side, dim in zip(block, dims[1:]))
    return Step(
        title,
        layers,
        sizes,
        outputs,
        [only_round] if only_round else [],
        block,
        sample=sample,
        joint=True,
        options=options,
        names=labels_of(stack, dims[:1]),
        memory=_BYTES_PER_VALUE * values,
    )


def cell_sample(
    combine: Callable[[list[CellSample]], Any], shape: Sequence[int], point: Pixel | None = None
) -> Sample:
    """Apply `combine` to cells spread over a stack of `shape`, and to the cell of `point`."""
    corners, groups = _sampled_corners(shape[1:], point), defaultdict(list)
    # Cells in one chunk of a store are read together, in a window no larger than a block.
    side = min(_CHUNK_SIDE, _block_side(shape[0]))
    for corner in corners:
        groups[corner[0] // side, corner[1] // side].append(corner)
    windows: Any = [
        tuple(slice(min(at), min(max(at) + CELL, size)) for at, size in zip(zip(*group), shape[1:]))
        for group in groups.values()
    ]
    return Sample(windows, partial(_sample_window, corners, point), partial(_in_order, combine))


def _sampled_corners(shape: Sequence[int], point: Pixel | None) -> list[Pixel]:
    """Return the upper left pixels of the sampled cells. They do not depend on the chunking."""
    spread = (np.arange(_SAMPLED_CELLS) + 0.5) / _SAMPLED_CELLS
    starts = ((spread * -(-size // CELL)).astype(int) * CELL for size in shape)
    corners = set(product(*(start.tolist() for start in starts)))
    if point is not None:
        corners.add((point[0] // CELL * CELL, point[1] // CELL * CELL))
    return [(y, x) for y, x in sorted(corners)]


def _sample_window(
    corners: list[Pixel], point: Pixel | None, window: Window, layers: Layers
) -> dict[Pixel, CellSample]:
    samples, (rows, columns) = {}, layers["unwrapped_phase"].shape[1:]
    for corner in corners:
        y, x = corner[0] - window[0].start, corner[1] - window[1].start
        if 0 <= y < rows and 0 <= x < columns:
            cell = {name: layer[..., y : y + CELL, x : x + CELL] for name, layer in layers.items()}
            samples[corner] = sample_cell(corner, cell, point)
    return samples


def _in_order(combine: Callable[..., Any], windows: list[dict[Pixel, CellSample]]) -> Any:
    samples = ChainMap(*windows)
    return combine([samples[corner] for corner in sorted(samples)])


def _block_side(pairs: int) -> int:
    """Return the largest power of two that keeps a block within `_BLOCK_VALUES`, from
    `CELL` to 1024.
    """
    return min(max(2 ** int(np.log2(_BLOCK_VALUES / pairs) / 2), CELL), 1024)


def _block(layers: Mapping[str, xr.Variable], sizes: Mapping[Hashable, int]) -> list[int]:
    """Return a block's shape in whole cells: `_block_side`, or a computed layer's chunks
    if smaller.
    """
    pair, *dims = sizes
    side = _block_side(sizes[pair]) ** (2 // len(dims))
    cube = next((v for v in layers.values() if pair in v.dims and not source_of(v)), None)
    if cube is None:
        return [side] * len(dims)
    return [min(-(-max(cube.chunksizes[dim]) // CELL) * CELL, side) for dim in dims]
