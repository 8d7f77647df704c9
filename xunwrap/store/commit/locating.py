"""Converting the `store` argument of `to_zarr` into a `Target`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ObjectStore

from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.remote import Obstore, Url
from xunwrap.store.commit.session import Session
from xunwrap.store.commit.target import Target

StoreLike: TypeAlias = str | os.PathLike[str] | Store | fsspec.FSMap


def target_at(place: StoreLike, storage_options: Mapping[str, Any] | None = None) -> Target:
    """Return the `Target` for a path, a URL, an fsspec mapping or a Zarr store."""
    if isinstance(place, str):
        place = place.removeprefix("file://")
    if isinstance(place, str) and "://" in place:
        return Url(_remote(place, dict(storage_options or {})), place.rstrip("/"))
    if storage_options:
        raise ValueError(f"storage_options need a URL such as s3://..., but got {place}")
    if isinstance(place, str | os.PathLike):
        if Path(place).expanduser().is_file():
            raise FileExistsError(f"{place} is a file, but a store is a folder; name another")
        return Folder.at(place)
    if isinstance(place, fsspec.FSMap):
        local = getattr(place.fs, "local_file", False) and "file" in place.fs.protocol
        return Folder.at(place.root) if local else Url(FsspecStore.from_mapper(place), place.root)
    library = type(place).__module__.partition(".")[0]
    if not isinstance(place, Store) and library in ("icechunk", "obstore"):
        place = ObjectStore(place) if library == "obstore" else getattr(place, "store", place)
    if not isinstance(place, Store):
        raise TypeError(f"store takes a path, a URL or a Zarr store, not {place!r}")
    if place.read_only or not place.supports_deletes:
        raise ValueError(f"{place} is read-only or cannot replace what it holds; use another")
    if isinstance(place, LocalStore):
        return Folder.at(place.root)
    if library == "icechunk":
        return Session(place, "the Icechunk session")
    if isinstance(place, ObjectStore):
        return Obstore(place, str(place.store))
    return (Url if isinstance(place, FsspecStore) else Target)(place, str(place))  # type: ignore[arg-type]


def _remote(url: str, options: dict[str, Any]) -> FsspecStore:
    try:
        return FsspecStore.from_url(url.rstrip("/"), storage_options=options)
    except ImportError as error:
        if url.startswith("s3"):
            raise ImportError("S3 needs the extra 's3': pip install 'xunwrap[s3]'") from error
        raise
