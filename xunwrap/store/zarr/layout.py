"""The blocks, shards, chunks and compression of a store, and its skeleton."""

import json
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import isqrt
from numbers import Integral
from typing import Any, Literal, Self
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from xunwrap.data.grid import Grid
from xunwrap.data.schema import grid_mapping, ground_dims, is_closed, is_georeferencing, main_image
from xunwrap.plan.lazy import outputs_within
from xunwrap.plan.parts import Split
from xunwrap.plan.stage import Stage
from xunwrap.store.commit.target import INSIDE
from xunwrap.store.zarr.geozarr import conventions_in, describe, overview_path

_CHUNK_SIDE = 256
"""The preferred side of a chunk in pixels, by convention.

Larger chunks make reading one pixel's time series slower. Smaller ones make more files.
"""
_MOST_FILES = 4096
"""Chunks share a file only if the main image variable would otherwise have more files than this.

Xarray's own `to_zarr` refuses to copy shards of several chunks unless told to align them, so a
small value makes `test_xarray_copies_a_store_of_many_chunks` fail. A large one makes many files.
"""
_BLOCK_SIDE = 2048
"""The side of a block in pixels, if the data have no dask chunks or too large ones."""
_LARGEST_BLOCK_SIDE = 4096
"""Like `_BLOCK_SIDE`, a judgement: larger blocks need more memory, smaller ones more tasks."""
_RESERVED = ("ledger", "overviews")
_BLOSC: Mapping[str, Any] = {"cname": "lz4", "clevel": 5}
"""Zstandard makes a result 5% smaller than LZ4, but takes four times as long."""


@dataclass(frozen=True)
class StoreLayout(Split):
    """How a store is divided into files, and georeferenced."""

    grid: Grid
    mapping: str | None
    """The name of the CF grid mapping variable."""
    zarr_format: Literal[2, 3]
    sharded: bool
    packed: bool
    """Whether a shard holds all chunks of a block, and not just one chunk."""
    is_compressed: bool = True
    """Whether floats are compressed. Labels and masks always are, since they shrink many times."""

    @classmethod
    def of(
        cls, data: xr.Dataset, zarr_format: int, sharded: bool, overviews: Sequence[int]
    ) -> Self:
        """Blocks follow the dask chunks of the phase, so that writing needs no rechunking.

        A block holds one pair, unless all pairs were computed together and share their chunks.
        """
        if zarr_format not in (2, 3):
            raise ValueError(f"zarr_format={zarr_format!r} is unknown; choose 3 or 2")
        if not np.iterable(overviews) or not all(
            isinstance(factor, Integral) and factor > 1 for factor in overviews
        ):
            raise ValueError(f"overviews={overviews!r} must list whole factors, such as (4, 16)")
        image = main_image(data)
        dims = tuple(map(str, ground_dims(image)))
        stack = tuple(str(dim) for dim in image.dims if dim not in dims)
        if len(dims) == 1 and len(overviews):
            raise ValueError("a list of points has no overviews; leave overviews= out")
        chunks = {dim: max(sizes) for dim, sizes in image.variable.chunksizes.items()}
        is_joint = is_closed(data) or any(step.joint for step, _ in outputs_within(image.variable))
        is_joint &= all(chunks.get(dim) == data.sizes[dim] for dim in stack)
        block = {dim: data.sizes[dim] if is_joint else 1 for dim in stack}
        block |= {d: _block_side(chunks.get(d), data.sizes[d], 2 // len(dims)) for d in dims}
        mapping, grid = grid_mapping(data, image), Grid((1, 1))  # A list has none.
        if len(dims) == 2:
            rows, columns = (data.sizes[dim] for dim in dims)
            grid = Grid.of(data, image) if mapping else Grid((rows, columns))
        return cls(
            image.name,
            dims,
            stack,
            block,
            tuple(sorted({int(factor) for factor in overviews})),
            grid,
            mapping,
            2 if zarr_format == 2 else 3,
            bool(sharded) and zarr_format == 3,
            image.size > _MOST_FILES * _CHUNK_SIDE**2,
        )

    def skeleton(self, data: xr.Dataset) -> dict[str, bytes]:
        """Return the keys and bytes of a store with the metadata and small variables of `data`."""
        keys: dict[str, Any] = {}
        images = [name for name in data.data_vars if self.is_image(data.variables[name])]
        for factor in (1, *self.overviews):
            level = self._without_pixels(
                data if factor == 1 else data[images].drop_attrs(deep=False)
            )
            level = level.isel(dict.fromkeys(self.dims, slice(None, None, factor))).copy()
            overviews = self.overviews if factor == 1 else ()
            describe(
                level, self.grid.thinned(factor), self.dims, self.mapping, overviews, self.main
            )
            if factor > 1:
                level.attrs["zarr_conventions"] = conventions_in(level.attrs)
            with without_format_warnings(), zarr.config.set({"array.order": "C"}):
                level.to_zarr(  # type: ignore[call-overload]
                    MemoryStore(keys),
                    group=overview_path(factor) or None,
                    mode="a",
                    compute=False,
                    consolidated=False,
                    safe_chunks=False,
                    write_empty_chunks=True,
                    zarr_format=self.zarr_format,
                    encoding={name: self._encoding(v) for name, v in level.variables.items()},
                )
        return {key: value.to_bytes() for key, value in keys.items()}

    def _without_pixels(self, data: xr.Dataset) -> xr.Dataset:
        """Return `data` with placeholders for streamed variables, and without its files'
        encoding.
        """
        variables = {}
        for name, variable in data.variables.items():
            if self.is_streamed(variable):
                dtype = variable.dtype.newbyteorder("=")
                values = placeholder(variable.shape, dtype)
            else:
                values = variable.values
                # Zarr 3 specifies strings of variable length only.
                if values.dtype.kind in "UOT":
                    values = np.array(values.tolist(), str)
                    values = values.astype(object) if self.zarr_format == 3 else values
            variables[name] = xr.Variable(variable.dims, values, _storable(variable.attrs))
        coords = {*data.coords, self.mapping} & set(variables)
        return xr.Dataset(variables, attrs=_storable(data.attrs)).set_coords(coords)

    def _encoding(self, variable: xr.Variable) -> dict[str, Any]:
        encoding: dict[str, Any] = {}
        if not self.is_streamed(variable):
            unfilled = variable.dtype.kind == "f" and "_FillValue" not in variable.attrs
            fill = {"_FillValue": None} if unfilled else {}
            return {"chunks": variable.shape, **fill}
        encoding["chunks"] = self.chunk_shape(variable)
        if self.is_image(variable) and self.sharded:
            encoding["shards"] = self.block_shape(variable) if self.packed else encoding["chunks"]
        if variable.dtype.kind == "f" and self.zarr_format == 3:
            encoding["fill_value"] = np.nan
        return {**encoding, "compressors": self.compressors(variable.dtype)}

    def compressors(self, dtype: np.dtype) -> list[Any]:
        blosc = {
            **_BLOSC,
            **({} if self.is_compressed or dtype.kind not in "fc" else {"clevel": 0}),
        }
        if self.zarr_format == 2:
            return [{"id": "blosc", "shuffle": 1, **blosc}]
        return [BloscCodec(shuffle="shuffle", **blosc)]

    def chunk_shape(self, variable: xr.Variable) -> tuple[int, ...]:
        block = self.block_shape(variable)
        if not self.is_image(variable):
            return block
        sides, power = zip(variable.dims, block), 2 // len(self.dims)
        return tuple(_chunk_side(side, power) if dim in self.dims else 1 for dim, side in sides)


ZarrStage = Stage[StoreLayout]


def stage_of(
    data: xr.Dataset, zarr_format: int = 3, sharded: bool = True, overviews: Sequence[int] = ()
) -> ZarrStage:
    """Check a result and the options of its store. No pixel is read."""
    if taken := [name for name in _RESERVED if name in data.variables]:
        raise ValueError(f"the name {taken[0]!r} is reserved in a store; rename that variable")
    layout, data = StoreLayout.of(data, zarr_format, sharded, overviews), data.copy()
    for name in data.coords:
        if not layout.is_image(data.variables[name]):
            data.variables[name].load()
    return Stage(data, layout)


def placeholder(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Return a lazy array that is never computed. Its name spares dask the making of one."""
    return da.empty(shape, dtype=dtype, chunks=-1, name=f"placeholder-{uuid4().hex}")


def array_path(name: Hashable, level: int) -> str:
    return f"{overview_path(level)}/{name}".lstrip("/")


def arrays_of(stage: ZarrStage) -> dict[str, tuple[Hashable, int]]:
    """Map the path of each array that tasks write to its variable and its overview level."""
    return {
        array_path(name, level): (name, level)
        for name, variable in stage.variables.items()
        for level in (1, *stage.split.overviews)
        if level == 1 or (name in stage.data.data_vars and stage.split.is_image(variable))
    }


@contextmanager
def without_format_warnings() -> Iterator[None]:
    """Zarr warns that consolidated metadata is an extension of version 3; readers may ignore it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", f"Object at {INSIDE} is not recognized")
        yield


def _storable(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """JSON has no NaN, so that becomes text. As a `missing_value` it is dropped."""
    return {
        name: value if name == "_FillValue" else _with_finite_numbers(value)
        for name, value in attrs.items()
        if not is_georeferencing(name)
        and not (name == "missing_value" and _with_finite_numbers(value) == "NaN")
    }


def _with_finite_numbers(value: Any) -> Any:
    """Return `value` with "NaN", "Infinity" and "-Infinity" for those numbers, as Zarr
    spells them.
    """
    if isinstance(value, np.ndarray | np.floating):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _with_finite_numbers(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_with_finite_numbers, value))
    return json.dumps(value) if isinstance(value, float) and not np.isfinite(value) else value


def _block_side(chunk: int | None, size: int, power: int) -> int:
    """Return a block's side on an axis of `size` pixels whose largest dask chunk is `chunk`.

    A block that spans the axis is rounded up to whole chunks of `_CHUNK_SIDE`, if it exceeds one.
    For a list of points the `power` is 2, so that its blocks and chunks hold as many as an image's.
    """
    side = _BLOCK_SIDE**power if chunk is None or chunk > _LARGEST_BLOCK_SIDE**power else chunk
    if side < size:
        return side
    unit = _CHUNK_SIDE**power
    return size if size <= unit else -(-size // unit) * unit


def _chunk_side(block: int, power: int) -> int:
    """Return the divisor of `block` that is nearest to `_CHUNK_SIDE**power`, by ratio."""
    small = [side for side in range(1, isqrt(block) + 1) if block % side == 0]
    divisors = [*small, *(block // side for side in reversed(small))]
    return min(divisors, key=lambda side: abs(np.log(side / _CHUNK_SIDE**power)))
