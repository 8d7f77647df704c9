"""Writing HDF5 files safely: the HDF5 library crashes the process if it cannot close a file."""

import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

CHUNK_SIDE = 256
"""The side of an HDF5 chunk in pixels, by convention.

Larger chunks make reading a small window slower. Smaller ones make reading whole images slower.
"""


def chunk_shape(shape: tuple[int, ...], side: int = CHUNK_SIDE) -> tuple[int, ...]:
    """Return the chunks of an array (..., rows, columns): one image deep, and at most
    `side` square.
    """
    return (*(1 for _ in shape[:-2]), *(min(size, side) for size in shape[-2:]))


class DeferredErrorFile(io.RawIOBase):
    """A file that hides write errors, such as a full disk, from HDF5 and raises them in `check`.

    The failed write and all later ones are held in memory, so that HDF5 can still close the file.
    Call `check` between blocks of data, to keep that memory small.
    """

    def __init__(self, stream: io.FileIO) -> None:
        self._stream, self._at, self._size = stream, 0, 0
        self._held: list[tuple[int, bytes]] = []
        self.error: BaseException | None = None

    def check(self) -> None:
        if self.error:
            raise self.error

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def write(self, data: Any) -> int:
        rest = values = memoryview(data).cast("B")
        try:
            self._stream.seek(self._at)
            while rest and not self.error:
                rest = rest[self._stream.write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        if rest:
            self._held.append((self._at, bytes(values)))
        self._at += len(values)
        self._size = max(self._size, self._at)
        return len(values)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._at
        count = max(min(len(view), self._size - start), 0)
        self._stream.seek(start)
        view[:count] = self._stream.read(count).ljust(count, b"\0")
        for at, values in self._held:
            first, last = max(at, start), min(at + len(values), start + count)
            if first < last:
                view[first - start : last - start] = values[first - at : last - at]
        self._at += count
        return count

    def truncate(self, size: int | None = None) -> int:
        self._size = self._at if size is None else size
        try:
            self._stream.truncate(self._size)
        except OSError as error:
            self.error = self.error or error
        return self._size


def write_hdf5(path: Path, write: Callable[[DeferredErrorFile], None]) -> None:
    """Call `write` on the new file `path`, in a thread, so Ctrl-C cannot interrupt an HDF5 call."""
    with path.open("w+b", buffering=0) as stream, ThreadPoolExecutor(1) as pool:
        file = DeferredErrorFile(stream)
        try:
            pool.submit(write, file).result()
        except KeyboardInterrupt:
            file.error = InterruptedError()
            raise
    file.check()
