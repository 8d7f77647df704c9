"""Running a function on windows that hold all pairs of a stack, in a graph that stays small.

Stacks are stored pair by pair, and cutting their chunks into such windows takes a task per pair
and window: over a million for 200 pairs of 20,000 x 20,000. So wherever a layer comes straight
from a file or from memory, the window's own task reads it.
"""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import getter
from dask.base import tokenize

from xunwrap.stack.mend import CELL

_BLOCK_VALUES = 2**24
_LARGE_BLOCK_VALUES = 2**27
_OBJECT = np.empty((0, 0), object)


@dataclass(frozen=True)
class _Stored:
    """A layer that can be read by window."""

    array: Any
    dims: tuple[Hashable, ...]
    order: tuple[Hashable, ...]
    name: str

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise load the whole layer to hash it."""
        return self.name

    def read(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        window = {dim: slice(at[0], at[-1] + 1) for dim, at in zip(self.order[-2:], (rows, cols))}
        key = tuple(
            window.get(dim, slice(0, size)) for dim, size in zip(self.dims, self.array.shape)
        )
        return np.asarray(self.array[key]).transpose([self.dims.index(dim) for dim in self.order])


class Blocks:
    """The layers of a stack, each with the dimensions `dims` or just the last two of them."""

    def __init__(self, layers: Mapping[str, xr.Variable], dims: tuple[Hashable, ...]) -> None:
        self.shape = tuple(layers["unwrapped_phase"].sizes[dim] for dim in dims)
        self._layers = {name: _readable(layer, dims) for name, layer in layers.items()}
        self._forms = {name: (layer.dtype, layer.ndim) for name, layer in layers.items()}
        self.tile = self._choose_tile()

    def map(self, name: str, function: Callable[..., Any], *args: da.Array) -> da.Array:
        """A task `name` per block, of `function(layers, corner, *args)`, for scalar `args`."""
        return self._map(name, function, (slice(None), slice(None)), self.tile, args)

    def cell(self, name: str, function: Callable[..., Any], corner: tuple[int, int]) -> da.Array:
        """The same for the one cell at `corner`."""
        rows, cols = (slice(start, start + CELL) for start in corner)
        return self._map(name, function, (rows, cols), (CELL, CELL), ())

    def layers(self) -> dict[str, da.Array]:
        """The layers themselves, chunked by block."""
        results = self.map("read", _as_read)
        return {name: self.unpack(results, name, *form) for name, form in self._forms.items()}

    def unpack(self, results: da.Array, name: str, dtype: Any, ndim: int) -> da.Array:
        """The item `name` of each block's result: a cube, an image, or its sum over all blocks."""
        axes = {"new_axes": {"p": self.shape[0]}} if ndim != 2 else {}
        if ndim == 1:
            axes["adjust_chunks"] = {"y": 1, "x": 1}
        index = "yx" if ndim == 2 else "pyx"
        meta = np.empty((0,) * len(index), dtype)
        parts = da.blockwise(_item, index, results, "yx", name, None, meta=meta, **axes)
        return parts.sum(axis=(1, 2)) if ndim == 1 else parts

    def _map(
        self,
        name: str,
        function: Callable[..., Any],
        window: tuple[slice, slice],
        tile: tuple[int, int],
        args: tuple[da.Array, ...],
    ) -> da.Array:
        inputs: list[Any] = []
        for size, part, length, axis in zip(self.shape[1:], window, tile, "yx"):
            inputs += [da.arange(*part.indices(size), chunks=length), axis]
        for layer in self._layers.values():
            if layer.ndim:
                layer = layer[..., *window].rechunk(dict(zip((-2, -1), tile)))
            inputs += [layer, "pyx"[3 - layer.ndim :]]
        for arg in args:
            inputs += [arg, ""]
        task = partial(_run, function, tuple(self._layers))
        return da.blockwise(
            task, "yx", *inputs, concatenate=True, align_arrays=False, meta=_OBJECT, token=name
        )

    def _choose_tile(self) -> tuple[int, int]:
        """Whole cells: the chunks of a layer that is computed, or else what suits memory."""
        pairs, rows, cols = self.shape
        computed = [layer for layer in self._layers.values() if layer.ndim == 3]
        if not computed:
            side = 2 ** int(np.log2(_BLOCK_VALUES / pairs) / 2)
            return (min(max(side, CELL), 1024),) * 2
        height, width = (-(-int(size) // CELL) * CELL for size in computed[0].chunksize[1:])
        if (values := pairs * min(height, rows) * min(width, cols)) > _LARGE_BLOCK_VALUES:
            warnings.warn(
                f"one chunk of all {pairs} pairs takes {4 * values / 1e9:.1f} GB a variable; "
                "to close loops in less memory, write the stack with unwrap.to_zarr and open that",
                stacklevel=5,
            )
        return height, width


def _run(
    function: Callable[..., Any],
    names: tuple[str, ...],
    rows: np.ndarray,
    cols: np.ndarray,
    *args: Any,
) -> Any:
    layers = {
        name: layer.read(rows, cols) if isinstance(layer, _Stored) else layer
        for name, layer in zip(names, args)
    }
    return function(layers, (int(rows[0]), int(cols[0])), *args[len(names) :])


def _as_read(layers: Mapping[str, np.ndarray], corner: tuple[int, int]) -> Mapping[str, np.ndarray]:
    return layers


def _item(result: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    return result[name][:, None, None] if result[name].ndim == 1 else result[name]


def _readable(layer: xr.Variable, dims: tuple[Hashable, ...]) -> da.Array:
    """A scalar that holds the layer as `_Stored`, or else the layer itself in the order `dims`."""
    order = dims[-layer.ndim :]
    if layer.chunks is None:
        source, token = layer, tokenize(layer._data)
    else:
        source, token = _source(layer.data), layer.data.name
    if source is None:
        return layer.transpose(*order).data
    name = f"stored-{tokenize(token, layer.dims, order)}"
    graph = {(name,): _Stored(source, layer.dims, order, name)}
    return da.Array(graph, name, (), meta=np.empty((), object))


def _source(array: da.Array) -> Any:
    """What `array` merely cuts into chunks, if it comes from `open_stack` or from xarray.

    Dask has no public way to ask, so anything unexpected gives None, and the slower path.
    """
    layers, original = array.dask.layers, f"original-{array.name}"
    layer = layers.get(array.name)
    if len(layers) == 1:
        readers = getattr(layer, "io_deps", {}).values()
        return next((reader.whole for reader in readers if hasattr(reader, "whole")), None)
    task = getattr(layer, "task", None)
    # A getter with keywords holds a lock, which a direct read would ignore.
    plain = getattr(task, "func", None) is getter and not getattr(task, "kwargs", None)
    return layers[original][original] if plain and layers.keys() == {array.name, original} else None
