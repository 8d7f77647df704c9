"""`Target`: key-value access to any Zarr store. Its variants are in the files beside this."""

import asyncio
import posixpath
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any, ClassVar, NamedTuple, Self

from zarr.abc.store import Store
from zarr.buffer import cpu, default_buffer_prototype
from zarr.storage import MemoryStore

from xunwrap.plan.internals import in_zarr_loop
from xunwrap.plan.runner import WriteError

INSIDE = ".xunwrap-work"
"""The work area inside an output, used if none can be made beside it. Listings leave it out."""
PARTIAL = ".partial"
"""The suffix of a file that is still being written."""
_REQUESTS_AT_ONCE = 32
"""A judgement: more hide an object store's latency better, but need more connections."""


class Listed(NamedTuple):
    size: int
    """In bytes."""
    time: float | None = None
    """Of the last change, in seconds, if the store tells it."""


@dataclass(frozen=True)
class Target:
    """The keys below `prefix` in a store. `name` is how messages refer to them."""

    store: Store
    name: str
    prefix: str = ""
    is_transaction: ClassVar[bool] = False
    """Whether readers see no change until the store's owner commits, so that no swap is needed."""

    def __truediv__(self, name: str) -> Self:
        return replace(self, name=f"{self.name}/{name}", prefix=self.key(name))

    def key(self, name: str) -> str:
        return "/".join(filter(None, (self.prefix, name)))

    @property
    def in_memory(self) -> bool:
        return isinstance(self.store, MemoryStore) or self.name.startswith("memory://")

    def work_areas(self) -> list["Target"]:
        """Return the possible work areas of this output, the preferred one first."""
        return [self / INSIDE]

    @contextmanager
    def in_use(self) -> Iterator[Self]:
        """Yield the target that a run writes to, for as long as it lasts."""
        yield self

    def for_tasks(self) -> Self:
        """Return the target as tasks get it, perhaps in other processes."""
        return self

    def changes(self) -> list[Any]:
        """Return what a task must return to `merge`, for its writes to count."""
        return []

    def merge(self, changes: list[Any]) -> None:
        pass

    def children(self) -> set[str]:
        """Return the names of the top-level files and folders."""
        with self._reading():
            names = self._children()
        return {name for name in names if name not in ("", INSIDE) and not name.endswith(PARTIAL)}

    def listing(self, *, tidy: bool = False) -> dict[str, Listed]:
        """Return all keys, at any depth.

        `tidy` removes the temporary files that a killed process left.
        """
        with self._reading():
            found = {key: v for key, v in self._listing().items() if not key.startswith(INSIDE)}
        if tidy:
            self.remove(*(key for key in found if key.endswith(PARTIAL)))
        return {key: listed for key, listed in found.items() if not key.endswith(PARTIAL)}

    def has(self, name: str) -> bool:
        folder, _, last = name.rpartition("/")
        return last in (self / folder).children()

    def present(self, names: Iterable[str]) -> set[str]:
        """Return the `names` that exist, as keys or as folders. It takes a single listing."""
        keys = set(self.listing() if (names := set(names)) else ())
        return names & keys.union(*(map(str, PurePosixPath(key).parents) for key in keys))

    def get(self, name: str) -> bytes | None:
        return self.get_all([name])[0]

    def get_all(self, names: Iterable[str]) -> list[bytes | None]:
        with self._reading():
            return self._get(names)

    def put(self, contents: Mapping[str, bytes]) -> None:
        """Write the keys in the order given, each atomically."""
        with self.writing():
            for name, value in contents.items():
                self._put(name, value)

    def put_all(self, contents: Mapping[str, bytes | None]) -> None:
        """Write many keys in any order, and delete those whose content is `None`."""

        def request(name: str) -> Awaitable[None]:
            if (value := contents[name]) is None:
                return self._delete(self.key(name))
            return self.store.set(self.key(name), cpu.Buffer.from_bytes(value))

        with self.writing():
            concurrently(request, contents)

    def remove(self, *names: str) -> None:
        """Delete keys and everything below them. Missing ones are ignored."""
        with self.writing():
            for name in names:
                self._remove(name)

    def move_from(self, source: Self, moves: Mapping[str, str]) -> None:
        """Bring in files or folders; `moves` maps each name here to its path in `source`.

        They are copied, or in a `Folder` renamed. It is safe to repeat after an interruption.
        """
        names = {key: name for name, key in moves.items()}
        shared = posixpath.commonpath([posixpath.dirname(key) for key in names])
        copies = []
        for key in (posixpath.join(shared, key) for key in (source / shared).listing()):
            moved = key
            while moved and moved not in names:
                moved = posixpath.dirname(moved)
            if moved:
                copies.append((key, names[moved] + key.removeprefix(moved)))
        with self.writing():
            # Top-level keys go last: they hold the root metadata, by which readers open a store.
            for at_top in (False, True):
                batch = [copy for copy in copies if ("/" not in copy[1]) == at_top]
                concurrently(lambda copy: self._copy(source, *copy), batch)

    def remove_if_empty(self) -> None:
        """Remove the folder itself if it is empty."""
        if not self.children():
            self.remove("")

    @contextmanager
    def writing(self, *passed: type[Exception]) -> Iterator[None]:
        """Turn every exception, except those of the types `passed`, into a `WriteError`."""
        try:
            yield
        except Exception as error:
            if isinstance(error, (WriteError, *passed)):
                raise
            raise WriteError(
                f"could not write to {self.name} ({type(error).__name__}: {error}); "
                "finished pairs are kept, so fix the cause and run again"
            ) from error

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Turn every exception into an `OSError`, since object stores raise their own classes."""
        try:
            yield
        except Exception as error:
            raise OSError(
                f"could not read {self.name} ({type(error).__name__}: {error}); "
                "check the name, the permissions and any storage options"
            ) from error

    def _children(self) -> list[str]:
        async def listed() -> list[str]:
            return [name async for name in self.store.list_dir(self.prefix)]

        return in_zarr_loop(listed())

    def _listing(self) -> dict[str, Listed]:
        store, start = self.store, f"{self.prefix}/".lstrip("/")

        async def listed() -> list[str]:
            return [key async for key in store.list_prefix(start)]

        sizes = concurrently(store.getsize, keys := in_zarr_loop(listed()))
        return {key.removeprefix(start): Listed(size) for key, size in zip(keys, sizes)}

    def _get(self, names: Iterable[str]) -> list[bytes | None]:
        values = concurrently(
            lambda name: self.store.get(self.key(name), default_buffer_prototype()), names
        )
        return [None if value is None else value.to_bytes() for value in values]

    def _put(self, name: str, value: bytes) -> None:
        in_zarr_loop(self.store.set(self.key(name), cpu.Buffer.from_bytes(value)))

    def _remove(self, name: str) -> None:
        in_zarr_loop(self._delete(self.key(name)))
        in_zarr_loop(self.store.delete_dir(self.key(name)))

    async def _delete(self, key: str) -> None:
        await self.store.delete(key)

    async def _copy(self, source: Self, key: str, name: str) -> None:
        if (
            value := await source.store.get(source.key(key), default_buffer_prototype())
        ) is not None:
            await self.store.set(self.key(name), value)


def concurrently(request: Callable[[Any], Awaitable[Any]], items: Iterable[Any]) -> list[Any]:
    """Await `request` for each item, in batches. An error is raised once its batch has ended."""

    async def gathered(batch: list[Any]) -> list[Any]:
        return await asyncio.gather(*map(request, batch), return_exceptions=True)

    items, results = list(items), []
    for start in range(0, len(items), _REQUESTS_AT_ONCE):
        for result in in_zarr_loop(gathered(items[start : start + _REQUESTS_AT_ONCE])):
            if isinstance(result, BaseException):
                raise result
            results.append(result)
    return results
