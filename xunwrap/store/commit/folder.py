"""A `Target` on a local file system."""

import errno
import io
import itertools
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from uuid import uuid4

from zarr.storage import LocalStore

from xunwrap.store.commit.target import INSIDE, PARTIAL, Listed, Target

ReadRange = Callable[[int, int], bytes]
"""Reads so many bytes from a start, which counts from the end of the file if it is negative.

A length of -1 reads to the end.
"""

_PROCESS_TOKEN, _file_numbers = uuid4().hex[:16], itertools.count()


@dataclass(frozen=True)
class Folder(Target):
    """A local path, which may also name a single file. Moves and writes use atomic renames."""

    store: LocalStore

    @classmethod
    def at(cls, place: str | os.PathLike[str]) -> Self:
        """Return the target at `place`, with links to folders resolved so that each
        output has one path.

        The path is absolute, since dask workers have their own working directories.
        """
        path = Path(place).expanduser()
        path = path.parent.resolve() / path.name if path.is_file() else path.resolve()
        name = os.fspath(place).rstrip("/")
        return cls(LocalStore(path), name if Path(name).name == path.name else str(path))

    @property
    def path(self) -> Path:
        return self.store.root

    @property
    def parent(self) -> Self:
        return type(self)(LocalStore(self.path.parent), str(Path(self.name).parent))

    def __truediv__(self, name: str) -> Self:
        return type(self)(LocalStore(self.path / name), f"{self.name}/{name}")

    def work_areas(self) -> list[Target]:
        beside = Folder.at(f"{self.path}.work")
        if os.path.ismount(self.path) and not beside.path.exists():
            return [self / INSIDE]
        return [beside, self / INSIDE] if self.path.is_dir() else [beside]

    def has(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def present(self, names: Iterable[str]) -> set[str]:
        return set(filter(self.has, names))

    def stamp(self, name: str) -> list[int] | None:
        """Return a file's size in bytes and modification time in ns, or `None` if it does
        not exist.
        """
        status = (self.path / name).lstat() if self.has(name) else None
        return status and [status.st_size, status.st_mtime_ns]

    def move_from(self, source: Self, moves: Mapping[str, str]) -> None:
        with self.writing():
            for name, key in moves.items():
                if source.has(key):
                    (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                    _move(source.path / key, self.path / name)

    def put_all(self, contents: Mapping[str, bytes | None]) -> None:
        self.put({name: value for name, value in contents.items() if value is not None})
        self.remove(*(name for name, value in contents.items() if value is None))

    def remove_if_empty(self) -> None:
        with suppress(OSError):
            for path in self.path.glob(f"xunwrap-*{PARTIAL}"):
                path.unlink()
            if not self.children():
                self.path.rmdir()

    def _children(self) -> list[str]:
        try:
            return [path.name for path in self.path.iterdir()]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def _listing(self) -> dict[str, Listed]:
        found, folders = {}, [""] * self.path.is_dir()
        for folder in folders:
            with os.scandir(f"{self.path}/{folder}") as entries:
                for entry in entries:
                    if entry.name.endswith(PARTIAL):
                        found[folder + entry.name] = Listed(0)  # It may be gone by now.
                    elif entry.is_dir(follow_symlinks=False):
                        folders += [f"{folder}{entry.name}/"] * (entry.name != INSIDE)
                    else:
                        status = entry.stat(follow_symlinks=False)
                        found[folder + entry.name] = Listed(status.st_size, status.st_mtime)
        return found

    def _get(self, names: Iterable[str]) -> list[bytes | None]:
        return [_read(self.path / name) for name in names]

    def _put(self, name: str, value: bytes) -> None:
        # Plain strings and system calls: each call lets another thread take the GIL.
        path = f"{self.path}/{name}"
        partial = f"{path}.{_PROCESS_TOKEN}-{os.getpid()}-{next(_file_numbers)}{PARTIAL}"
        try:
            _write_new(partial, value)
            os.replace(partial, path)  # noqa: PTH105
        except BaseException:
            with suppress(OSError):
                Path(partial).unlink()
            raise

    def read_ranges(self, name: str) -> AbstractContextManager[ReadRange | None]:
        """Open a file to read parts of it. It gives `None` if there is no such file."""
        return _ranges_of(f"{self.path}/{name}")

    def _remove(self, name: str) -> None:
        _delete(self.path / name)


def _write_new(path: str, value: bytes) -> None:
    flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | getattr(os, "O_BINARY", 0)
    try:
        descriptor = os.open(path, flags, 0o666)
    except FileNotFoundError:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, flags, 0o666)
    try:
        rest = memoryview(value)
        while rest:
            rest = rest[os.write(descriptor, rest) :]
    finally:
        os.close(descriptor)


@contextmanager
def _ranges_of(path: str) -> Iterator[ReadRange | None]:
    def read(start: int, length: int) -> bytes:
        stream.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
        return stream.read(length)

    try:
        stream = io.FileIO(path)
    except (FileNotFoundError, NotADirectoryError):
        yield None
        return
    with stream:
        yield read


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    elif os.path.lexists(path):
        path.unlink(missing_ok=True)


def _move(source: Path, path: Path) -> None:
    try:
        source.replace(path)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        # The destination is on another file system. Copying keeps the source, so it can be redone.
        partial = path.with_name(f".{path.name}{PARTIAL}")
        _delete(partial)
        (shutil.copytree if source.is_dir() else shutil.copy2)(source, partial)
        if source.is_dir():
            _delete(path)
        partial.replace(path)
