"""Keeping a task's result in a temporary file, so that memory does not grow with the image."""

import pickle
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import dask
import numpy as np
import psutil

T = TypeVar("T")

# Values share a file, which is freed with the last of them. Smaller files would meet the limit on
# open files, and larger ones would free their disk space later.
# A thread's first file is small and each further one is larger, up to the second size.
_FIRST_FILE_BYTES, _FILE_BYTES, _GROWTH = 2**24, 2**29, 1.25
_LEAST_FREE_SHARE = 0.05  # of the disk, which is left for the output

_this_thread = threading.local()


class _File:
    """A temporary file without a name, so that nothing is left of it after a kill."""

    def __init__(self, folder: str, room: float) -> None:
        self.stream = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.lock, self.size, self.room = threading.Lock(), 0, room
        weakref.finalize(self, _close, self.stream)


class Spilled(Generic[T]):
    """A value whose arrays lie in a temporary file.

    If there is no room, the value is dropped, or if it is `needed`, it stays in memory.
    """

    def __init__(self, value: T | None, needed: bool = False) -> None:
        buffers: list[pickle.PickleBuffer] = []
        self._head = pickle.dumps(value, 5, buffer_callback=buffers.append)
        self._sizes = [buffer.raw().nbytes for buffer in buffers]
        self._place: tuple[_File, int] | None = None
        with suppress(OSError):
            self._place = _append(buffers)
        self._needed, self._held = needed, value if needed and self._place is None else None

    def load(self) -> T | None:
        """Return the value, or `None` if it was dropped."""
        if self._place is None:
            return self._held
        file, start = self._place
        arrays = [np.empty(size, np.uint8) for size in self._sizes]
        with file.lock, suppress(OSError):
            file.stream.seek(start)
            if [file.stream.readinto(array.data) for array in arrays] == self._sizes:
                return pickle.loads(self._head, buffers=arrays)
        if self._needed:
            raise OSError("a temporary file cannot be read back; check the disk that holds TMPDIR")
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        """When sent to another worker, the value is spilled there."""
        return Spilled, (self.load(), self._needed)

    def __sizeof__(self) -> int:
        """Return the bytes of a transfer, so that a worker fetches no more at once than
        it can hold.
        """
        return sum(self._sizes)


def _append(buffers: list[pickle.PickleBuffer]) -> tuple[_File, int] | None:
    folder = dask.config.get("temporary-directory", None) or _default_folder()
    total, _, free = shutil.disk_usage(folder)
    if free < _LEAST_FREE_SHARE * total + _FILE_BYTES:
        return None
    file = getattr(_this_thread, "file", lambda: None)()
    if file is None or file.size > file.room:
        file = _File(folder, min(file.room * _GROWTH, _FILE_BYTES) if file else _FIRST_FILE_BYTES)
        _this_thread.file = weakref.ref(file)
    with file.lock:
        start = file.stream.seek(file.size)
        file.stream.writelines(buffer.raw() for buffer in buffers)
        file.stream.flush()
        file.size = file.stream.tell()
    return file, start


@cache
def _default_folder() -> str:
    """Return the usual temporary folder, unless that is itself in memory, as on many
    Linux systems.
    """
    usual = Path(tempfile.gettempdir()).resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if usual.is_relative_to(m.mountpoint)]
    kind = mounts and max(mounts, key=lambda mount: len(mount.mountpoint)).fstype
    return "/var/tmp" if kind == "tmpfs" else str(usual)


def _close(stream: Any) -> None:
    with suppress(OSError):
        stream.close()
