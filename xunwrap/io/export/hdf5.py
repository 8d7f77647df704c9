"""Writing HDF5, whose library crashes the process when it cannot close a file."""

import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any


class Shielded(io.RawIOBase):
    """A file that tells HDF5 of no failed write, but holds that and all later ones in memory.

    Call `check` between blocks of data, so that this stays little.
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


def write_shielded(path: Path, write: Callable[[Shielded], None]) -> None:
    """Call `write` in a thread of its own, where Ctrl-C cannot break into a call from HDF5."""
    with path.open("w+b", buffering=0) as stream, ThreadPoolExecutor(1) as pool:
        file = Shielded(stream)
        try:
            pool.submit(write, file).result()
        except KeyboardInterrupt:
            file.error = InterruptedError()
            raise
    file.check()
