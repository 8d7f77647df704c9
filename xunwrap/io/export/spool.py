"""Computing a Dataset once into raw files, from which any format can be written at leisure.

GDAL and HDF5 cannot take blocks from several processes. Raw files can.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.chunks.sources import BLOCK_SIZE
from xunwrap.kernels.windows import Window

_STRIP_PIXELS = 2**22


@dataclass(frozen=True)
class Spool:
    """An array in a raw file, little-endian and row by row."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def start(self, index: tuple[int, ...]) -> int:
        """The byte at which the image, row or pixel `index` begins."""
        padded = index + (0,) * (len(self.shape) - len(index))
        return int(np.ravel_multi_index(padded, self.shape)) * self.dtype.itemsize

    def __setitem__(self, key: tuple[slice, ...], block: np.ndarray) -> None:
        block = np.ascontiguousarray(block, self.dtype)
        with self.path.open("r+b") as stream:
            for index in np.ndindex(block.shape[:-1]):
                stream.seek(self.start(tuple(s.start + i for s, i in zip(key, (*index, 0)))))
                stream.write(block[index].tobytes())

    def window(self, index: tuple[int, ...], window: Window) -> np.ndarray:
        return np.array(
            np.memmap(self.path, self.dtype, "r", self.start(index), self.shape[-2:])[window]
        )

    def strips(self, index: tuple[int, ...]) -> Iterator[np.ndarray]:
        """The image `index`, a few rows at a time."""
        rows, columns = self.shape[-2:]
        step = max(_STRIP_PIXELS // columns, 1)
        for row in range(0, rows, step):
            count = min(step, rows - row) * columns
            values = np.fromfile(self.path, self.dtype, count, offset=self.start((*index, row)))
            yield values.reshape(-1, columns)


def spool(
    data: xr.Dataset, dims: tuple[Hashable, Hashable], folder: Path
) -> tuple[dict[Hashable, Spool], xr.Dataset]:
    """Each variable that has the image's `dims`, with those last; and the rest, in memory."""
    spools, blocks = {}, []
    for number, (name, array) in enumerate(data.data_vars.items()):
        if set(dims) <= set(array.dims):
            array = array.transpose(..., *dims)
            if array.chunks is None:
                array = array.chunk(dict.fromkeys(array.dims, 1) | dict.fromkeys(dims, BLOCK_SIZE))
            dtype = array.dtype.newbyteorder("<")
            spools[name] = Spool(folder / f"{number}.raw", array.shape, dtype)
            with spools[name].path.open("wb") as stream:
                stream.truncate(math.prod(array.shape) * dtype.itemsize)
            blocks.append(array.data)
    writes = da.store(blocks, list(spools.values()), lock=False, compute=False)  # type: ignore[arg-type]
    rest = data.drop_vars(list(spools))
    lazy = {
        name: variable for name, variable in rest.variables.items() if variable.chunks is not None
    }
    _, computed = dask.compute(writes, {name: variable.data for name, variable in lazy.items()})
    return spools, rest.assign({name: lazy[name].copy(data=computed[name]) for name in lazy})
