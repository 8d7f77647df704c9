"""The place that is written to: a folder, a URL or a Zarr store, seen as keys and bytes."""

import os
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

import cloudpickle
import fsspec
import numpy as np
import xarray as xr
from zarr.abc.store import Store
from zarr.buffer import cpu, default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from xunwrap.chunks.execute import WriteError
from xunwrap.chunks.internals import in_zarr_loop

StoreLike: TypeAlias = str | os.PathLike[str] | Store | fsspec.FSMap

ROOT_KEYS = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata"}
_PARTIAL = ".partial"


@dataclass(frozen=True)
class Target:
    """A store, and what to call it in messages."""

    store: Store
    name: str

    @classmethod
    def at(cls, place: StoreLike, storage_options: Mapping[str, Any] | None = None) -> Self:
        if isinstance(place, str):
            place = place.removeprefix("file://")
        if isinstance(place, str) and "://" in place:
            return cls(_remote(place, dict(storage_options or {})), place)
        if storage_options:
            raise ValueError(f"storage_options need a URL such as s3://..., but got {place}")
        if isinstance(place, str | os.PathLike):
            # Absolute, since workers have their own working directories.
            folder = Path(place).expanduser().resolve()
            if folder.is_file():
                raise FileExistsError(f"{place} is a file, but a store is a folder; name another")
            return cls(LocalStore(folder), os.fspath(place))
        if isinstance(place, fsspec.FSMap):
            return cls(FsspecStore.from_mapper(place), place.root)
        if not isinstance(place, Store):
            raise TypeError(f"store takes a path, a URL or a Zarr store, not {place!r}")
        if place.read_only or not place.supports_deletes:
            raise ValueError(f"{place} is read-only or cannot replace what it holds; use another")
        return cls(place, str(place))

    @property
    def in_memory(self) -> bool:
        return isinstance(self.store, MemoryStore) or self.name.startswith("memory://")

    def children(self) -> set[str]:
        """The names at the top of the store."""

        async def listed() -> list[str]:
            return [name async for name in self.store.list_dir("")]

        with self._reading():
            names = in_zarr_loop(listed())
        return {name for name in names if name and not name.endswith(_PARTIAL)}

    def get(self, key: str) -> bytes | None:
        if isinstance(self.store, LocalStore) and not self.store.root.exists():
            return None  # Asking the store would create its folder.
        with self._reading():
            value = in_zarr_loop(self.store.get(key, default_buffer_prototype()))
        return None if value is None else value.to_bytes()

    def put(self, key: str, value: bytes) -> None:
        with self.writing():
            in_zarr_loop(self.store.set(key, cpu.Buffer.from_bytes(value)))

    def delete(self, key: str) -> None:
        with self.writing():
            in_zarr_loop(self.store.delete(key))

    def delete_tree(self, name: str) -> None:
        with self.writing():
            if isinstance(self.store, LocalStore):
                in_zarr_loop(self.store.delete(name))
            else:
                in_zarr_loop(self.store.delete_dir(name))

    def sweep(self) -> None:
        """Remove the temporary files that a killed process left in a folder."""
        if isinstance(self.store, LocalStore):
            for path in self.store.root.rglob(f"*{_PARTIAL}"):
                path.unlink(missing_ok=True)

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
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

    def is_read_by(self, data: xr.Dataset) -> bool:
        """Whether computing `data` would read from this store."""
        with Path(os.devnull).open("wb") as nowhere:
            finder = _StoreFinder(nowhere)
            with suppress(pickle.PicklingError, TypeError):
                finder.dump(dict(data.variables))
        return any(
            _location(store).is_relative_to(_location(self.store)) for store in finder.stores
        )


class _StoreFinder(cloudpickle.Pickler):
    """Pickling is the one walk that reaches into every kind of dask layer and lazy array."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.stores: list[Store] = []

    def persistent_id(self, obj: Any) -> int | None:
        if isinstance(obj, Store):
            self.stores.append(obj)
        return 0 if isinstance(obj, Store | np.ndarray) else None


def _location(store: Store) -> Path:
    path = store.root if isinstance(store, LocalStore) else getattr(store, "path", str(store))
    return Path(path).resolve()


def _remote(url: str, options: dict[str, Any]) -> Store:
    try:
        return FsspecStore.from_url(url, storage_options=options)
    except ImportError as error:
        if url.startswith("s3"):
            raise ImportError("S3 needs the extra 's3': pip install 'xunwrap[s3]'") from error
        raise
