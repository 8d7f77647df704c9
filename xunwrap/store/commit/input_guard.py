"""Finding the files that lazy data read, so as not to overwrite them or miss a change in them."""

import io
import os
import posixpath
import stat
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path, PurePath, PurePosixPath
from types import FunctionType
from typing import Any, Self

import cloudpickle
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from xunwrap.fingerprint import fingerprint
from xunwrap.plan.internals import in_memory, managed_file, unwrapped_store
from xunwrap.plan.source import Images, Source
from xunwrap.read.files import File, InStore
from xunwrap.store.commit.target import Target

LOOKUPS_AT_ONCE = 8
"""Calls of `version` at a time. A judgement, to hide the latency of a network."""
_READ_NOTHING = {"_thread", "_contextvars", "multiprocessing", "logging"}
"""Modules whose objects (locks, loggers) may fail to pickle, but never refer to an input."""
_VERSION_FIELDS = ("size", "ETag", "etag", "generation", "mtime", "LastModified", "last_modified")
"""The keys under which fsspec's file systems report a file's size, version or time."""


@dataclass
class Inputs:
    """The possible sources of lazy data, collected from the objects in their task graph."""

    files: set[File] = field(default_factory=set)
    """For a Zarr array, the file of its metadata."""
    stores: list[Store] = field(default_factory=list)
    """Zarr stores that have no path or URL."""
    names: set[str] = field(default_factory=set)
    """Strings that look like paths, which a task might open."""
    unknown: list[str] = field(default_factory=list)
    """The types of objects that could not be inspected, and so might read any file."""

    @classmethod
    def of(cls, lazy: Any) -> Self:
        """Find the files that `lazy` reads: a Dataset, or a list of sources or dask arrays."""
        found = cls()
        with Path(os.devnull).open("wb") as nowhere:
            try:
                roots = list(lazy.variables.values()) if isinstance(lazy, xr.Dataset) else lazy
                _InputFinder(nowhere, found).dump(roots)
            except Exception as error:
                found.unknown.append(f"object that cannot be examined ({error})")
        return found

    def check_not_in(self, target: Target, names: Iterable[str] = ("",), *, strict: bool) -> None:
        """Raise `ValueError` if one of `names` in `target` is an input, or a folder that holds one.

        The name "" is `target` itself. With `strict`, raise also if that cannot be ruled out.
        """
        place, read = _address(target.store), self._addresses()
        held = {holder for address in read for holder in _with_parents(address)}
        for name in names:
            shown = f"{target.name}/{name}".removeprefix("./") if name else target.name
            if place is None:
                is_read = any(store == unwrapped_store(target.store) for store in self.stores)
            else:
                is_read = _identity(posixpath.join(place.url, target.key(name))) in held
            if is_read:
                raise ValueError(f"the data are read from {shown} itself; name another output")
            if strict and (source := self._unchecked_source(target, place, read)):
                raise ValueError(
                    f"cannot tell whether the data are read from {shown}, because of {source}; "
                    "name another output, or remove the old one yourself"
                )

    def _addresses(self) -> list[str]:
        found = [part for file in self.files for part in file.url.split("::")]
        for path in [path for path in found if path.lower().endswith(".vrt")]:
            found += _files_of_vrt(path)
        return [*found, *self.names]

    def _unchecked_source(self, target: Target, place: File | None, read: list[str]) -> str | None:
        """Describe a source that might be `target` under another name, if there is one."""
        if self.unknown:
            return f"the {self.unknown[0]} that they use"
        if target.is_transaction:
            return None  # Any other session reads a snapshot, which stays as it is.
        for store in self.stores:
            if not isinstance(store, MemoryStore) and not target.in_memory:
                return f"the {type(store).__name__} that they come from"
        if place is None and not isinstance(unwrapped_store(target.store), MemoryStore):
            arrays = [file for file in self.files if file.name in ("zarr.json", ".zarray")]
            return f"their source {arrays[0].parent}" if arrays else None
        web = [url for url in read if File(url).is_web and place and f"/{place.name}/" in url]
        return f"their source {File(web[0])}" if web else None


class InputWatch:
    """Detects input files that change while they are in use."""

    def __init__(self, lazy: Any) -> None:
        self._versions = {file: version(file) for file in Inputs.of(lazy).files}
        self.stamp = _stamp(lazy, self._versions) if isinstance(lazy, list) else None
        """For a list of sources: a checksum that stays the same only while their values do."""

    def check(self) -> None:
        for file, before in self._versions.items():
            if version(file) != before:
                raise OSError(f"{file} changed while it was being read")


def version(file: File) -> list[Any] | None:
    """Return metadata that change when a file is modified or replaced; `None` if they
    cannot be read.
    """
    file = getattr(file, "archive", file)
    try:
        if file.is_local:
            status = Path(file.url).stat()
            is_file = stat.S_ISREG(status.st_mode)
            return [status.st_size, status.st_mtime_ns, status.st_ino] if is_file else None
        file.filesystem.invalidate_cache()
        info = file.filesystem.info(file.url)
        return [info.get(name) for name in _VERSION_FIELDS] if info["type"] == "file" else None
    except Exception:
        return None


def can_stamp(sources: list[Any]) -> bool:
    return all(isinstance(s, Source) and isinstance(s.array, Images) for s in sources)


def _stamp(sources: list[Any], versions: Mapping[File, Any]) -> str | None:
    """Return a stamp of the input files, or `None` unless each has a time or an ETag."""
    if not can_stamp(sources):
        return None
    if not all(known and any(known[1:]) and f.suffix != ".vrt" for f, known in versions.items()):
        return None
    readers = repr([[s.array.readers[i] for i in product(*s.picks[:-2])] for s in sources])
    if not versions or " at 0x" in readers or "..." in readers:
        return None
    files = sorted(repr(item) for item in versions.items())
    return fingerprint([readers, files, [(repr(s.picks[-2:]), s.convert) for s in sources]])


class _InputFinder(cloudpickle.Pickler):
    """A pickler that records the inputs it meets. Its output is discarded.

    Pickling is the only traversal that reaches into every kind of dask layer and lazy array.
    """

    def __init__(self, file: Any, found: Inputs) -> None:
        super().__init__(file)
        self._found = found

    def persistent_id(self, thing: Any) -> int | None:
        if isinstance(thing, str) and ("/" in thing or "." in thing) and len(thing) < 4096:
            self._found.names.add(thing)
        return None

    def reducer_override(self, thing: Any) -> Any:
        """Skip an object, by pickling `int()` in its place, if it is recorded or unpicklable."""
        if not isinstance(thing, type) and self._record(thing):
            return int, ()
        if isinstance(thing, type | FunctionType) or type(thing) in self.dispatch_table:
            return super().reducer_override(thing)
        try:
            return thing.__reduce_ex__(self.proto)
        except Exception:
            self._found.unknown.append(type(thing).__name__)
            return int, ()

    def _record(self, thing: Any) -> bool:
        """Record what `thing` reads, and return True if its contents need no further search."""
        library = type(thing).__module__.partition(".")[0]
        if isinstance(thing, InStore):
            self._add_store(thing.store, "")
        elif isinstance(thing, File):
            self._found.files.add(thing)
        elif isinstance(thing, zarr.Array | zarr.AsyncArray):
            metadata = "zarr.json" if thing.metadata.zarr_format == 3 else ".zarray"
            self._add_store(thing.store, posixpath.join(thing.path, metadata))
        elif isinstance(thing, Store):
            self._add_store(thing, "")
        elif isinstance(thing, xr.Variable) and in_memory(thing):
            self._record(thing.values)
        elif isinstance(thing, np.ndarray):
            self._add_path(getattr(thing, "filename", None))
            self._record(thing.base)
            return not thing.dtype.hasobject
        elif isinstance(thing, PurePath):
            self._found.names.add(str(thing))
        elif isinstance(thing, io.IOBase) or type(thing).__name__.startswith("DatasetReader"):
            self._add_stream(thing)
        elif library == "h5py" and hasattr(thing, "file"):
            self._add_path(thing.file.filename)
        else:
            self._add_path(managed_file(thing))
            return library in _READ_NOTHING
        return True

    def _add_store(self, store: Store, key: str) -> None:
        if place := _address(store):
            self._found.files.add(place / key)
        else:
            self._found.stores.append(unwrapped_store(store))

    def _add_stream(self, stream: Any) -> None:
        if hasattr(stream, "fs"):
            self._found.files.add(_on_filesystem(stream.fs, stream.path))
        else:
            self._add_path(getattr(stream, "name", None))

    def _add_path(self, path: Any) -> None:
        if isinstance(path, str | PurePath):
            self._found.files.add(File(str(path)))


def _address(store: Store) -> File | None:
    """Return a store's path or URL, if it has one."""
    store = unwrapped_store(store)
    if isinstance(store, FsspecStore):
        return _on_filesystem(store.fs, store.path)
    path = store.root if isinstance(store, LocalStore) else getattr(store, "path", None)
    return File(path.as_posix()) if isinstance(path, Path) else None


def _on_filesystem(filesystem: Any, path: str) -> File:
    while inner := getattr(filesystem, "sync_fs", None) or getattr(filesystem, "fs", None):
        filesystem = inner
    options = {k: v for k, v in filesystem.storage_options.items() if k != "asynchronous"}
    return File(filesystem.unstrip_protocol(path).removeprefix("file://"), options)


def _files_of_vrt(path: str) -> list[str]:
    import rasterio

    with suppress(OSError), warnings.catch_warnings(action="ignore"), rasterio.open(path) as raster:
        return list(raster.files)
    return []


def _identity(address: str) -> Any:
    """Return a key that is equal for all names of a file: device and inode, or a URL
    without its scheme.

    So links, mounts and letter case do not hide a local file. `None` if it does not exist.
    """
    address = address.removeprefix("file://")
    if "://" in address:
        return posixpath.normpath(address.rpartition("://")[2]).strip("/")
    try:
        status = Path(address).expanduser().stat()
    except (OSError, ValueError, RuntimeError):
        return None
    return status.st_dev, status.st_ino


def _with_parents(address: str) -> set[Any]:
    """Return the `_identity` of a file and of each folder above it, with and without
    links resolved.
    """
    if (own := _identity(address)) is None:
        return set()
    if isinstance(own, str):
        return {own, *map(str, PurePosixPath(own).parents)}
    path = Path(address.removeprefix("file://")).expanduser()
    folders = {*Path(os.path.normpath(path.absolute())).parents, *path.resolve().parents}
    return {own, *(_identity(str(folder)) for folder in folders)} - {None}
