"""How a result is cut into shards and chunks, and the empty store that has this form."""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, Self

import dask.array as da
import numpy as np
import xarray as xr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from xunwrap.io.commit.target import INSIDE
from xunwrap.io.grid import Grid
from xunwrap.io.zarr.geozarr import describe, overview_path
from xunwrap.schema import grid_mapping, image_dims, is_georeferencing

_CHUNK_SIDE = 256
# Xarray's own `to_zarr` refuses to copy shards of several chunks unless told to align them. So
# chunks share a file only where a variable would otherwise have more files than this.
_MOST_FILES = 4096
_SHARD_SIDE = 2048
_LARGEST_SHARD_SIDE = 4096
_BLOSC: Mapping[str, Any] = {"cname": "zstd", "clevel": 1}


@dataclass(frozen=True)
class StoreLayout:
    """The form of a store. One task writes one block, and no two blocks share a file."""

    grid: Grid
    dims: tuple[str, str]
    mapping: str | None
    """The name of the CF grid mapping variable."""
    stack: tuple[str, ...]
    block: Mapping[str, int]
    zarr_format: Literal[2, 3]
    sharded: bool
    packed: bool
    """Whether a shard is a whole block, and not a single chunk."""
    overviews: tuple[int, ...]

    @classmethod
    def of(
        cls, data: xr.Dataset, zarr_format: int, sharded: bool, overviews: Sequence[int]
    ) -> Self:
        """Blocks follow the dask chunks of the phase, so that writing moves no data."""
        if zarr_format not in (2, 3):
            raise ValueError(f"zarr_format={zarr_format!r} is unknown; choose 3 or 2")
        if not np.iterable(overviews) or not all(
            isinstance(factor, Integral) and factor > 1 for factor in overviews
        ):
            raise ValueError(f"overviews={overviews!r} must list whole factors, such as (4, 16)")
        image = main_image(data)
        y, x = map(str, image_dims(image))
        stack = tuple(str(dim) for dim in image.dims if dim not in (y, x))
        chunks = {dim: max(sizes) for dim, sizes in image.variable.chunksizes.items()}
        block = {dim: chunks.get(dim, 1) for dim in stack}
        block |= {dim: _block_side(chunks.get(dim), data.sizes[dim]) for dim in (y, x)}
        mapping = grid_mapping(data, image)
        return cls(
            Grid.of(data, image) if mapping else Grid((data.sizes[y], data.sizes[x])),
            (y, x),
            mapping,
            stack,
            block,
            2 if zarr_format == 2 else 3,
            bool(sharded) and zarr_format == 3,
            image.size > _MOST_FILES * _CHUNK_SIDE**2,
            tuple(sorted({int(factor) for factor in overviews})),
        )

    @property
    def pairs_per_block(self) -> int:
        return int(np.prod([self.block[dim] for dim in self.stack]))

    def is_image(self, variable: xr.Variable) -> bool:
        return set(self.dims) <= set(variable.dims)

    def is_streamed(self, variable: xr.Variable) -> bool:
        """Whether tasks write the variable. The rest are small, and go in with the metadata."""
        large = self.is_image(variable) or variable.chunks is not None
        return large and variable.dtype.kind in "biufc"

    def block_shape(self, variable: xr.Variable) -> tuple[int, ...]:
        return tuple(self.block.get(str(dim), size) for dim, size in variable.sizes.items())

    def skeleton(self, data: xr.Dataset) -> dict[str, bytes]:
        """The keys of a store that has the metadata and small variables of `data`, but no pixel."""
        keys: dict[str, Any] = {}
        images = [name for name in data.data_vars if self.is_image(data.variables[name])]
        for factor in (1, *self.overviews):
            level = self._hollow(data if factor == 1 else data[images].drop_attrs(deep=False))
            level = level.isel(dict.fromkeys(self.dims, slice(None, None, factor))).copy()
            overviews = self.overviews if factor == 1 else ()
            describe(level, self.grid.thinned(factor), self.dims, self.mapping, overviews)
            with without_format_warnings():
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

    def _hollow(self, data: xr.Dataset) -> xr.Dataset:
        """`data` without pixels, and without the encoding of the files that it came from."""
        variables = {}
        for name, variable in data.variables.items():
            if self.is_streamed(variable):
                dtype = variable.dtype.newbyteorder("=")
                values = da.empty(variable.shape, dtype=dtype, chunks=-1)
            else:
                values = variable.values
                # Zarr 3 specifies strings of variable length only.
                if values.dtype.kind in "UOT":
                    values = np.array(values.tolist(), str)
                    values = values.astype(object) if self.zarr_format == 3 else values
            variables[name] = xr.Variable(variable.dims, values, _own_attrs(variable.attrs))
        coords = {*data.coords, self.mapping} & set(variables)
        return xr.Dataset(variables, attrs=_own_attrs(data.attrs)).set_coords(coords)

    def _encoding(self, variable: xr.Variable) -> dict[str, Any]:
        encoding: dict[str, Any] = {}
        if not self.is_streamed(variable):
            unfilled = variable.dtype.kind == "f" and "_FillValue" not in variable.attrs
            fill = {"_FillValue": None} if unfilled else {}
            return {"chunks": variable.shape, **fill}
        block = self.block_shape(variable)
        encoding["chunks"] = block
        if self.is_image(variable):
            encoding["chunks"] = tuple(
                _chunk_side(side) if dim in self.dims else 1
                for dim, side in zip(variable.dims, block)
            )
            if self.sharded:
                encoding["shards"] = block if self.packed else encoding["chunks"]
        if self.zarr_format == 2:
            return {**encoding, "compressors": [{"id": "blosc", "shuffle": 1, **_BLOSC}]}
        if variable.dtype.kind == "f":
            encoding["fill_value"] = np.nan
        return {**encoding, "compressors": [BloscCodec(shuffle="shuffle", **_BLOSC)]}


@contextmanager
def without_format_warnings() -> Iterator[None]:
    """Zarr warns that consolidated metadata is an extension of version 3; readers may ignore it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", f"Object at {INSIDE} is not recognized")
        yield


def main_image(data: xr.Dataset) -> xr.DataArray:
    images = [array for array in data.data_vars.values() if array.ndim >= 2]
    if not images:
        raise ValueError(f"found no image among the variables {list(data)}; unwrap first")
    image = data.get("unwrapped_phase", max(images, key=lambda array: array.ndim))
    if 0 in image.shape:
        raise ValueError(f"there is nothing to write, as the sizes are {dict(image.sizes)}")
    return image


def _own_attrs(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    return {name: value for name, value in attrs.items() if not is_georeferencing(name)}


def _block_side(chunk: int | None, size: int) -> int:
    side = _SHARD_SIDE if chunk is None or chunk > _LARGEST_SHARD_SIDE else chunk
    if side < size:
        return side
    return size if size <= _CHUNK_SIDE else -(-size // _CHUNK_SIDE) * _CHUNK_SIDE


def _chunk_side(block: int) -> int:
    """The divisor of `block` that is nearest to the ideal side, by ratio."""
    divisors = [side for side in range(1, block + 1) if block % side == 0]
    return min(divisors, key=lambda side: abs(np.log(side / _CHUNK_SIDE)))
