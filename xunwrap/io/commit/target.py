"""A place that is written to, seen as names and bytes: any Zarr store, or a URL."""

import asyncio
import posixpath
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any, Self

from zarr.abc.store import Store
from zarr.buffer import cpu, default_buffer_prototype
from zarr.storage import FsspecStore, MemoryStore

from xunwrap.chunks.execute import WriteError
from xunwrap.chunks.internals import in_zarr_loop

INSIDE = ".xunwrap-work"
"""The work area of an output that has no room beside it. It is no part of the output."""
PARTIAL = ".partial"
_REQUESTS_AT_ONCE = 32


@dataclass(frozen=True)
class Target:
    """The keys below `prefix` in a store, and what to call them in messages."""

    store: Store
    name: str
    prefix: str = ""

    def __truediv__(self, name: str) -> Self:
        return replace(self, name=f"{self.name}/{name}", prefix=self.key(name))

    def key(self, name: str) -> str:
        return "/".join(filter(None, (self.prefix, name)))

    @property
    def in_memory(self) -> bool:
        return isinstance(self.store, MemoryStore) or self.name.startswith("memory://")

    def work_areas(self) -> list["Target"]:
        """Where work on this output may lie, the better place first."""
        store = self.store
        if not isinstance(store, FsspecStore) or "/" not in store.path:
            return [self / INSIDE]
        beside = FsspecStore(store.fs, path=f"{store.path}.work")
        return [Target(beside, f"{self.name}.work"), self / INSIDE]

    def children(self) -> set[str]:
        """The names at the top."""
        with self._reading():
            names = self._children()
        return {name for name in names if name not in ("", INSIDE) and not name.endswith(PARTIAL)}

    def sizes(self) -> dict[str, int]:
        """The bytes of each key, at any depth."""
        with self._reading():
            sizes = self._sizes()
        return {k: n for k, n in sizes.items() if not (k.startswith(INSIDE) or k.endswith(PARTIAL))}

    def has(self, name: str) -> bool:
        folder, _, last = name.rpartition("/")
        return last in (self / folder).children()

    def present(self, names: Iterable[str]) -> set[str]:
        """Those of many names that are there."""
        keys = set(self.sizes() if (names := set(names)) else ())
        return names & keys.union(*(map(str, PurePosixPath(key).parents) for key in keys))

    def get(self, name: str) -> bytes | None:
        return self.get_all([name])[0]

    def get_all(self, names: Iterable[str]) -> list[bytes | None]:
        with self._reading():
            return self._get(names)

    def put(self, contents: Mapping[str, bytes]) -> None:
        """Replace each key at one stroke, in the order given."""
        with self.writing():
            for name, value in contents.items():
                self._put(name, value)

    def remove(self, *names: str) -> None:
        """Delete keys with all below them, if they are there."""
        with self.writing():
            for name in names:
                self._remove(name)

    def take(self, source: Self, moves: Mapping[str, str]) -> None:
        """Give each name in `moves` what `source` has under its value. Safe to repeat."""
        names = {key: name for name, key in moves.items()}
        shared = posixpath.commonpath([posixpath.dirname(key) for key in names])
        copies = []
        for key in (posixpath.join(shared, key) for key in (source / shared).sizes()):
            moved = key
            while moved and moved not in names:
                moved = posixpath.dirname(moved)
            if moved:
                copies.append((key, names[moved] + key.removeprefix(moved)))
        with self.writing():
            # The top comes last, since it tells readers that the rest is there.
            for at_top in (False, True):
                batch = [copy for copy in copies if ("/" not in copy[1]) == at_top]
                _each(lambda copy: self._copy(source, *copy), batch)

    def sweep(self) -> None:
        """Remove the temporary files that a killed process left."""

    def remove_if_empty(self) -> None:
        """Take away the bare folder, where there is such a thing."""
        if not isinstance(self.store, FsspecStore) and not self.children():
            self.remove("")

    @contextmanager
    def writing(self, *passed: type[Exception]) -> Iterator[None]:
        """Any error but the `passed` ones is a failed write."""
        try:
            yield
        except Exception as error:
            if isinstance(error, (WriteError, *passed)):
                raise
            raise WriteError(
                f"could not write to {self.name} ({type(error).__name__}: {error}); "
                "finished pairs are kept, so run again once that is mended"
            ) from error

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Object stores raise errors of their own classes, as for missing credentials."""
        try:
            yield
        except Exception as error:
            raise OSError(
                f"could not look into {self.name} ({type(error).__name__}: {error}); "
                "check the name, the permissions and any storage options"
            ) from error

    def _children(self) -> list[str]:
        async def listed() -> list[str]:
            return [name async for name in self.store.list_dir(self.prefix)]

        if isinstance(self.store, FsspecStore):
            self.store.fs.invalidate_cache()
        return in_zarr_loop(listed())

    def _sizes(self) -> dict[str, int]:
        store, start = self.store, f"{self.prefix}/".lstrip("/")

        async def listed() -> dict[str, int]:
            if not isinstance(store, FsspecStore):
                return {key: await store.getsize(key) async for key in store.list_prefix(start)}
            store.fs.invalidate_cache()
            found = await store.fs._find(f"{store.path}/{start}", detail=True)
            return {k.removeprefix(f"{store.path}/"): info["size"] for k, info in found.items()}

        return {key.removeprefix(start): size for key, size in in_zarr_loop(listed()).items()}

    def _get(self, names: Iterable[str]) -> list[bytes | None]:
        values = _each(
            lambda name: self.store.get(self.key(name), default_buffer_prototype()), names
        )
        return [None if value is None else value.to_bytes() for value in values]

    def _put(self, name: str, value: bytes) -> None:
        in_zarr_loop(self.store.set(self.key(name), cpu.Buffer.from_bytes(value)))

    def _remove(self, name: str) -> None:
        if not isinstance(self.store, FsspecStore):
            in_zarr_loop(self.store.delete(self.key(name)))
        in_zarr_loop(self.store.delete_dir(self.key(name)))

    async def _copy(self, source: Self, key: str, name: str) -> None:
        here, there, key, name = self.store, source.store, source.key(key), self.key(name)
        if isinstance(here, FsspecStore) and isinstance(there, FsspecStore):
            await here.fs._cp_file(f"{there.path}/{key}", f"{here.path}/{name}")
        elif (value := await there.get(key, default_buffer_prototype())) is not None:
            await here.set(name, value)


def _each(request: Callable[[Any], Awaitable[Any]], items: Iterable[Any]) -> list[Any]:
    """Several requests at a time. None is still under way when an error is raised."""

    async def together(batch: list[Any]) -> list[Any]:
        return await asyncio.gather(*map(request, batch), return_exceptions=True)

    items, results = list(items), []
    for start in range(0, len(items), _REQUESTS_AT_ONCE):
        for result in in_zarr_loop(together(items[start : start + _REQUESTS_AT_ONCE])):
            if isinstance(result, BaseException):
                raise result
            results.append(result)
    return results
