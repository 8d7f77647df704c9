"""`Target`s on object stores, through fsspec or obstore.

Their own ways to delete are not used. Those take a name for a glob pattern, and S3's deletion of
many keys at once reports success when it has refused them.
"""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from zarr.storage import FsspecStore

from xunwrap.plan.internals import in_zarr_loop
from xunwrap.store.commit.target import INSIDE, Listed, Target, concurrently

_TIME_FIELDS = ("LastModified", "last_modified", "mtime", "updated")
"""The keys under which fsspec's file systems report a file's time."""


@dataclass(frozen=True)
class Url(Target):
    store: FsspecStore

    def work_areas(self) -> list[Target]:
        if "/" not in self.store.path:
            return [self / INSIDE]
        beside = FsspecStore(self.store.fs, path=f"{self.store.path}.work")
        return [Url(beside, f"{self.name}.work"), self / INSIDE]

    def remove_if_empty(self) -> None:
        pass

    def _path(self, key: str) -> str:
        return f"{self.store.path}/{key}".rstrip("/")

    def _children(self) -> list[str]:
        self.store.fs.invalidate_cache()
        return super()._children()

    def _found(self, path: str) -> dict[str, Any]:
        self.store.fs.invalidate_cache()
        return dict(in_zarr_loop(self.store.fs._find(path, detail=True)))

    def _listing(self) -> dict[str, Listed]:
        start = f"{self._path(self.prefix)}/"
        return {
            path.removeprefix(start): Listed(info["size"], _time(info))
            for path, info in self._found(start).items()
            if path.startswith(start)
        }

    def _remove(self, name: str) -> None:
        own = self._path(self.key(name))
        paths = [path for path in self._found(own) if f"{path}/".startswith(f"{own}/")]
        concurrently(self._delete, (path.removeprefix(f"{self.store.path}/") for path in paths))

    async def _delete(self, key: str) -> None:
        with suppress(FileNotFoundError, KeyError):
            await self.store.fs._rm_file(self._path(key))

    async def _copy(self, source: Self, key: str, name: str) -> None:
        await self.store.fs._cp_file(source._path(source.key(key)), self._path(self.key(name)))


@dataclass(frozen=True)
class Obstore(Target):
    store: Any
    """Zarr's `ObjectStore`."""

    @property
    def in_memory(self) -> bool:
        return type(self.store.store).__name__ == "MemoryStore"

    def _children(self) -> list[str]:
        """A local store keeps empty folders, which count as nothing."""
        found = self.store.store.list_with_delimiter(self.prefix)
        folders = [path for path in found["common_prefixes"] if any(self.store.store.list(path))]
        paths = [*folders, *(entry["path"] for entry in found["objects"])]
        return [path.rpartition("/")[2] for path in paths]

    def _listing(self) -> dict[str, Listed]:
        start = f"{self.prefix}/".lstrip("/")
        return {
            entry["path"].removeprefix(start): Listed(entry["size"], _time(entry))
            for entry in self.store.store.list(self.prefix).collect()
        }

    def _remove(self, name: str) -> None:
        if self.has(name) or not name:
            below = [(self / name).key(key) for key in (self / name)._listing()]
            concurrently(self._delete, below or [self.key(name)] * bool(name))

    def remove_if_empty(self) -> None:
        pass

    async def _copy(self, source: Self, key: str, name: str) -> None:
        await self.store.store.copy_async(source.key(key), self.key(name))


def _time(info: Any) -> float | None:
    time = next(filter(None, map(info.get, _TIME_FIELDS)), None)
    return time.timestamp() if isinstance(time, datetime) else time if type(time) is float else None
