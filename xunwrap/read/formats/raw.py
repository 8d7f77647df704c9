"""Raw binary rasters: without a header, given `width=`, and for formats with a text header."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from xunwrap.data.grid import Grid
from xunwrap.kernels.windows import Window
from xunwrap.read.band import Band, Read, check_count
from xunwrap.read.files import Catalog, File
from xunwrap.read.names import role_of
from xunwrap.read.options import Options

COMPLEX_SUFFIXES = {".int", ".diff", ".flat", ".filt", ".flt", ".sm", ".adf", ".cpx", ".c8"}
SUFFIXES = {".int", ".diff", ".flat", ".unw", ".cor", ".cc", ".coh", ".pha", ".phs", ".img"}
"""A file with one of these is meant to be an image, so a missing header is reported."""
INTERLEAVES = {name: name for name in ("bil", "bip", "bsq")}
"""Bands interleaved by line, interleaved by pixel, or sequential."""
_READ_BYTES = 2**20
"""The most that one read of several lines takes. More needs fewer calls, but a larger buffer."""
_SKIP_BYTES = 2**17
"""The longest gap between two lines of a window that is read, and not skipped by a seek.

A longer one wastes more reading, and a shorter one makes more calls. Both sizes are judgements.
"""


@dataclass(frozen=True)
class RawPixels:
    """An image that begins at byte `start`, with `strides` bytes to the next row and column."""

    file: File
    dtype: np.dtype
    start: int
    strides: tuple[int, int]

    @contextmanager
    def open(self) -> Iterator[Read]:
        with self.file.open() as stream:
            yield partial(self._read, stream)

    def _read(self, stream: IO[bytes], window: Window) -> np.ndarray:
        order = -1 if self.strides[0] < self.strides[1] else 1
        (lines, pixels), (line_step, step) = window[::order], self.strides[::order]
        shape = (lines.stop - lines.start, pixels.stop - pixels.start)
        length = (shape[1] - 1) * step + self.dtype.itemsize
        # Each read releases the GIL and then waits to get it back. That costs more than reading
        # the unwanted bytes between two lines, so lines with short gaps are read together.
        skip = min(_SKIP_BYTES, 16 * length)
        together = max(_READ_BYTES // line_step, 1) if line_step <= length + skip else 1
        values = np.empty(shape, self.dtype.newbyteorder("="))
        is_whole = length == line_step == values.strides[0] and self.dtype.isnative
        together = shape[0] if is_whole else together
        size = (together - 1) * line_step + length
        buffer = values.reshape(-1).view(np.uint8) if is_whole else np.empty(size, np.uint8)
        for first in range(0, shape[0], together):
            part = values[first : first + together]
            wanted = buffer[: (len(part) - 1) * line_step + length]
            stream.seek(self.start + (lines.start + first) * line_step + pixels.start * step)
            if stream.readinto(wanted.data) < wanted.size:  # type: ignore[attr-defined]
                raise OSError("the file is truncated")
            if not is_whole:
                part[:] = np.ndarray(part.shape, self.dtype, wanted, strides=(line_step, step))
        return values if order == 1 else values.T


@dataclass(frozen=True)
class RawLayout:
    """The layout of a raw file: `count` bands on `grid`, after `start` bytes of header."""

    grid: Grid
    dtype: np.dtype
    count: int = 1
    interleave: str = "bil"
    start: int = 0

    @property
    def size(self) -> int:
        """The file's expected size in bytes."""
        rows, columns = self.grid.shape
        return self.start + rows * columns * check_count(self.count) * self.dtype.itemsize

    def band(self, file: File, options: Options, index: int = -1, **fields: Any) -> Band:
        """Return the band at `index`, given its other `fields`.

        By default the last, after amplitude.
        """
        if (size := file.size()) != self.size:
            rows, columns = self.grid.shape
            raise ValueError(
                f"{file} has {size:,} bytes, but its header describes {self.size:,} "
                f"({self.count} x {rows} x {columns} of {self.dtype.name}); "
                + ("it is truncated, or " if size < self.size else "")
                + "the header belongs to another file"
            )
        item = self.dtype.itemsize
        line = item * self.grid.shape[1]
        to_band, *strides = {
            "bil": (line, line * self.count, item),
            "bip": (item, line * self.count, item * self.count),
            "bsq": (line * self.grid.shape[0], line, item),
        }[self.interleave]
        dtype = self.dtype
        if "byte_order" in options:
            dtype = dtype.newbyteorder(options["byte_order"])
        start = self.start + to_band * (index % self.count)
        pixels = RawPixels(file, dtype, start, (strides[0], strides[1]))
        fields.setdefault("role", role_of(file.name))
        return Band(file, grid=self.grid, dtype=dtype.newbyteorder("="), pixels=pixels, **fields)


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    """Claim whatever no other format has, if `width=` is given."""
    return "width" in options and file.suffix != ".vrt"


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    if "width" not in options:
        raise ValueError(f"{file} is read as raw binary, which needs width=")
    width, dtype, size = int(options["width"]), _dtype(file, options), file.size()
    rows, rest = divmod(size, width * dtype.itemsize)
    if rest or not rows:
        raise ValueError(
            f"{file} has {size:,} bytes, which is not a whole number of rows of {width} "
            f"{dtype.name} values; it is truncated, or width= or dtype= is wrong"
        )
    return [RawLayout(Grid((rows, width)), dtype).band(file, options, format="raw")]


def given_dtype(file: File, options: Options) -> np.dtype | None:
    """Return the user's `dtype=`, or None for a coherence, mask or components, which it
    does not cover.
    """
    is_companion = role_of(file.name) in ("coherence", "mask", "conncomp")
    return None if is_companion or "dtype" not in options else np.dtype(options["dtype"])


def _dtype(file: File, options: Options) -> np.dtype:
    if (given := given_dtype(file, options)) is not None:
        return given
    role = role_of(file.name)
    if role in ("mask", "conncomp"):
        return np.dtype("u1")
    if role in ("unwrapped", "coherence"):
        return np.dtype(">f4" if np.dtype(options.get("dtype", "<f4")).str[0] == ">" else "<f4")
    if file.suffix in COMPLEX_SUFFIXES:
        return np.dtype("<c8")
    raise ValueError(f"{file} has no header; give its type, such as dtype='float32'")
