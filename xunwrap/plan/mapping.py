"""Running a NumPy function lazily, over overlapping blocks of images."""

from collections.abc import Callable, Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xunwrap.kernels.windows import Window, with_margin
from xunwrap.plan.lazy import from_step
from xunwrap.plan.source import BLOCK_SIZE, within
from xunwrap.plan.step import Block, Mapped, Output, Round, Step


def map_arrays(
    function: Callable[..., np.ndarray],
    arrays: Sequence[xr.Variable | xr.DataArray | da.Array | None],
    halo: int,
    dtype: DTypeLike,
    *,
    bands: int | None = None,
    align: Sequence[int] = (1, 1),
) -> da.Array:
    """Call `function(origin, *images)` on each block with its halo, and crop what it returns.

    `origin` is the image's row and column of the first pixel. The function returns an image, or
    `bands` of them. The first array has all dimensions, as `(*stack, y, x)`; bare dask arrays have
    the last of them. The rows and columns of the blocks are multiples of `align`.
    """
    shape = np.shape(arrays[0])  # type: ignore[arg-type]
    dims = next((a.dims for a in arrays if hasattr(a, "dims")), tuple(range(len(shape))))  # type: ignore[union-attr]
    inputs = {
        str(number): xr.as_variable(a if hasattr(a, "dims") else (dims[-a.ndim :], a))
        for number, a in enumerate(arrays)
        if a is not None
    }
    sizes = {dim: size for layer in inputs.values() for dim, size in layer.sizes.items()}
    step = Step(
        "mapping",
        inputs,
        {dim: sizes[dim] for dim in dims},
        {"image": Output(dtype, (bands,) if bands else ())},
        [Round("map", partial(_mapped, function, len(arrays)))],
        [max(BLOCK_SIZE // side, 1) * side for side in align],
        partial(_with_halo, halo, shape[-2:]),
    )
    return from_step(step)["image"]


def _with_halo(halo: int, shape: tuple[int, int], core: Window) -> Window:
    return with_margin(core, halo, shape)[0]


def _mapped(function: Callable[..., np.ndarray], count: int, block: Block, _: None) -> Mapped:
    origin = block.window[0].start, block.window[1].start
    image = function(origin, *(block.layers.get(str(number)) for number in range(count)))
    rows, columns = within(block.core, block.window)
    return Mapped({"image": image[..., rows, columns]})
