"""NumPy's `.npy`: an image, or a stack of them along the leading axes."""

import math
from tokenize import TokenError

import numpy as np

from xunwrap.data.grid import Grid
from xunwrap.read.band import Band, check_count
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats.raw import RawPixels
from xunwrap.read.names import role_of
from xunwrap.read.options import Options


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return file.suffix == ".npy"


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    shape, by_column, dtype, start = _header(file)
    if len(shape) < 2 or dtype.kind not in "fciub":
        raise ValueError(f"{file} holds {dtype} of the shape {shape}, which is not an image")
    grid = Grid((shape[-2], shape[-1]))
    check_count(math.prod(shape[:-2]))
    if file.size() < start + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{file} is truncated: it is too short for {shape} of {dtype.name}")
    strides = [
        dtype.itemsize * math.prod(shape[:axis] if by_column else shape[axis + 1 :])
        for axis in range(len(shape))
    ]
    return [
        Band(
            file,
            "npy",
            role_of(file.name),
            grid,
            dtype.newbyteorder("="),
            RawPixels(
                file,
                dtype,
                start + sum(i * stride for i, stride in zip(index, strides)),
                (strides[-2], strides[-1]),
            ),
            label=" ".join(map(str, index)),
            zero_is_data=dtype.kind == "f",
        )
        for index in np.ndindex(shape[:-2])
    ]


def _header(file: File) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """Return the shape, whether the order is Fortran's, the dtype, and the offset of the
    data in bytes.
    """
    with file.open() as stream:
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        try:
            return (*read(stream), stream.tell())
        except (SyntaxError, TokenError, TypeError) as error:
            raise ValueError(f"{file} has a damaged header: {error}") from None
