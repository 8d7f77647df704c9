"""Local, remote and zipped files, and the cached listings of their folders."""

import glob
import os
import posixpath
import re
import zipfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import IO, Any, Self, TypeVar
from urllib.request import url2pathname

import fsspec
from zarr.abc.store import Store

from xunwrap.data.text import text_of
from xunwrap.read.options import Paths

MAX_HEADER_BYTES = 4 * 2**20
"""Limits the memory that a wrong file can take. Larger kinds of header pass their own limit."""
_ZARR_MARKS = {"zarr.json", ".zgroup", ".zmetadata"}
_HYP3_ZIP = re.compile(r"S1\w+_INT\d+_\w+\.zip")
_IN_A_ZIP = re.compile(r"zip://(.*?)::(.+)")

T = TypeVar("T")


@dataclass(frozen=True)
class File:
    """An absolute path with forward slashes, or a URL. It pickles, and holds nothing open."""

    url: str
    storage: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    """fsspec's options for the URL."""

    def __str__(self) -> str:
        """Return the address without a query or a password, either of which may be a secret."""
        return self.url if self.is_local else re.sub(r"(?<=://)[^/]*@|\?.*", "", self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def name(self) -> str:
        return posixpath.basename(str(self))

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1].lower()

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def parent(self) -> Self:
        return replace(
            self, url=posixpath.dirname(self.url.split("?")[0] if self.is_web else self.url)
        )

    @property
    def filesystem(self) -> Any:
        return fsspec.url_to_fs(self.url, **self.storage)[0]

    def __truediv__(self, name: str) -> Self:
        return replace(self, url=posixpath.join(self.url, name))

    def open(self) -> IO[bytes]:
        if self.is_local:
            return Path(self.url).open("rb")
        return self.filesystem.open(self.url, "rb", block_size=2**20)

    def size(self) -> int:
        return Path(self.url).stat().st_size if self.is_local else self.filesystem.size(self.url)

    def text(self, limit: int = MAX_HEADER_BYTES) -> str:
        with self.open() as stream:
            return text_of(stream, str(self), limit)

    def is_zarr(self) -> bool:
        if self.suffix == ".zarr" or self.is_web:
            return self.suffix == ".zarr"
        return any(self.filesystem.isfile((self / mark).url) for mark in _ZARR_MARKS)


@dataclass(frozen=True)
class Zipped(File):
    """A member of a zip file. Its address is that of the archive, as if that were a folder."""

    archive: File = field(kw_only=True)

    @property
    def member(self) -> str:
        return self.url.removeprefix(f"{self.archive}/")

    def open(self) -> IO[bytes]:
        with _open_zip(self.archive) as archive:
            return archive.open(self.member)


@dataclass(frozen=True)
class InStore(File):
    """A Zarr store that is given as an object. Its address only describes it."""

    store: Store = field(kw_only=True, repr=False, compare=False)

    def is_zarr(self) -> bool:
        return True


def _open_zip(file: File) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(file.url if file.is_local else file.open())
    except zipfile.BadZipFile:
        raise ValueError(f"{file} is truncated or is not a zip file; download it again") from None


class Catalog:
    """A cache of folder listings and parsed headers, for one call. Names match in any case."""

    def __init__(self, storage: Mapping[str, Any]) -> None:
        self._storage = dict(storage)
        self._folders: dict[File, dict[str, File]] = {}
        self._parsed: dict[Hashable, Any] = {}
        self._subfolders: dict[File, list[File]] = {}
        self.damaged: dict[File, str] = {}
        """Why a zip file could not be listed."""
        self.passed_over: dict[str, str] = {}
        """Why a header, table or geometry file that was found could not be used, by its name."""
        self.opened = ExitStack()
        """Closes the files that stay open between reads."""

    def expand(self, source: Paths) -> dict[File, bool]:
        """Return each file that `source` covers: True if it was named, and False if found
        in a folder.
        """
        if isinstance(source, Store):
            return {InStore(f"store://{type(source).__name__}.zarr", store=source): True}
        is_list = isinstance(source, Iterable) and not isinstance(source, str | os.PathLike)
        items: list[Any] = list(source) if is_list else [source]  # type: ignore[arg-type]
        if not all(isinstance(item, str | os.PathLike) for item in items):
            raise TypeError(
                f"expected a path, a URL or a list of them, not {type(source).__name__}"
            )
        found: dict[File, bool] = {}
        for text in map(os.fspath, items):
            if inside := _IN_A_ZIP.fullmatch(text):
                found |= self._matching_members(*inside.groups())
                continue
            for file in self._matches(text):
                if file.suffix == ".dim":
                    data = self.files_in(file.parent / f"{file.stem}.data")
                    found |= {f: found.get(f, False) for f in data}
                if file.is_web or file.is_zarr() or not file.filesystem.isdir(file.url):
                    found[self._raster_of(file)] = True
                else:
                    found |= {f: found.get(f, False) for f in self._walk(file, set())}
        for file in [file for file in found if file.suffix == ".zip"]:
            is_unpacked = file.parent / file.stem in self._folders
            if not is_unpacked and (found[file] or _HYP3_ZIP.fullmatch(file.name)):
                try:
                    found |= dict.fromkeys(self._members(file), False)
                except (OSError, ValueError) as error:
                    self.damaged[file] = str(error)
        return found

    def _matching_members(self, pattern: str, archives: str) -> dict[File, bool]:
        """Return the members that fsspec's `zip://PATTERN::ARCHIVE` names: files, or a folder."""
        found: dict[File, bool] = {}
        for file in (file for zipped in self._matches(archives) for file in self._members(zipped)):
            if fnmatchcase(file.member, pattern):
                found[file] = file.suffix != ".txt" and pattern != "*"
            elif file.member.startswith(f"{pattern}/".replace("//", "/").lstrip("/")):
                found[file] = False
        if not found:
            raise FileNotFoundError(f"{File(archives)} holds no GeoTIFF at {pattern!r}")
        return found

    def _members(self, file: File) -> list[Zipped]:
        """Return the GeoTIFFs of a zip file, and the text files that describe them."""
        with _open_zip(file) as archive:
            names = sorted(n for n in archive.namelist() if n.endswith((".tif", ".tiff", ".txt")))
        members = [Zipped(f"{file}/{name}", archive=file) for name in names]
        members = [member for member in members if not _is_hidden(member.name)]
        if all(member.suffix == ".txt" for member in members):
            raise ValueError(f"{file} holds no GeoTIFF, and only those are read in place; unzip it")
        for member in members:
            self._folders.setdefault(member.parent, {})[member.name.lower()] = member
        return members

    def above(self, file: File, path: str, levels: int) -> File | None:
        """Return the file at the relative `path`, searched for in the `levels` folders
        above `file`.
        """
        for _ in range(0 if file.is_web else levels):
            file = file.parent
            if self.parsed(file / path, _is_file):
                return file / path
        return None

    def beside(self, file: File, name: str) -> File | None:
        """Return the file called `name` in the folder of `file`."""
        if file.is_web and not isinstance(file, Zipped):
            wanted = file.parent / name
            return wanted if file.filesystem.exists(wanted.url) else None
        return self._listing(file.parent).get(name.lower())

    def files_in(self, folder: File) -> list[File]:
        return list(self._listing(folder).values())

    def folders_in(self, folder: File) -> list[File]:
        self._listing(folder)
        return self._subfolders.get(folder, [])

    def folders(self) -> list[File]:
        return list(self._folders)

    def is_listed(self, file: File) -> bool:
        return file.name.lower() in self._folders.get(file.parent, {})

    def ending_in(self, endings: tuple[str, ...]) -> tuple[File, ...]:
        """Return the files seen so far whose names end in one of `endings`."""
        key = (endings, len(self._folders))
        if key not in self._parsed:
            entries = (entry for listing in self._folders.values() for entry in listing.items())
            self._parsed[key] = tuple(file for name, file in entries if name.endswith(endings))
        return self._parsed[key]

    def parsed(self, what: Hashable, parse: Callable[..., T], *more: Hashable) -> T:
        """Return `parse(what, *more)`, cached by `parse` and `what`, since many pairs
        share a header.
        """
        if (parse, what) not in self._parsed:
            self._parsed[parse, what] = parse(what, *more)
        return self._parsed[parse, what]

    def pass_over(self, file: object, cause: object, outcome: str = "not used") -> None:
        """Record that the stack is opened without `file`, for `open_stack` to warn of it."""
        self.passed_over[str(file)] = f"{outcome}, since {str(cause).replace(str(file), 'it')}"

    def baseline(
        self, pair: Sequence[Any], tables: Iterable[tuple[File, Mapping[Any, float]]]
    ) -> tuple[float, File] | None:
        """Return a pair's bperp, secondary minus reference, and the first table with both dates.

        Each table comes with its bperp by date. If none has them, all are passed over.
        """
        lacking = []
        for table, known in tables:
            if set(pair) <= known.keys():
                return known[pair[1]] - known[pair[0]], table
            lacking += [table] * bool(known)
        for table in lacking:
            self.pass_over(table, "it lacks their dates", "not used for some pairs")
        return None

    def _raster_of(self, file: File) -> File:
        """Return the raster that belongs to `file` if that is a header, or else `file`."""
        if file.suffix == ".vrt" and not self.beside(file, f"{file.stem}.xml"):
            return file
        if file.suffix in (".xml", ".rsc", ".hdr", ".vrt"):
            return self.beside(file, file.stem) or self.beside(file, f"{file.stem}.img") or file
        return file

    def _matches(self, text: str) -> list[File]:
        """Return the file or folder at a path or URL, or else those that match it as a glob."""
        if not text:
            raise ValueError("the path is empty; name a file or a folder")
        if text.startswith("file://"):
            text = url2pathname(text.removeprefix("file://"))
        if "://" in text:
            file = File(text.rstrip("/"), self._storage)
            file.filesystem.invalidate_cache()
        else:
            file = File(Path(os.path.abspath(Path(text).expanduser())).as_posix())  # noqa: PTH100
        if (file.is_web and file.is_zarr()) or file.filesystem.exists(file.url):
            return [file]
        # Brackets are more often part of a folder's name than a character class.
        for pattern in (file.url.replace("[", "[[]"), file.url):
            if glob.has_magic(file.url) and (urls := _glob(file, pattern)):
                return [replace(file, url=url) for url in sorted(urls)]
        raise FileNotFoundError(f"{file} does not exist, and matches no file")

    def _listing(self, folder: File) -> dict[str, File]:
        if folder not in self._folders:
            try:
                self._list(folder)
            except OSError:
                self._folders[folder] = {}
        return self._folders[folder]

    def _list(self, folder: File) -> list[File]:
        """Record the files of `folder`, and return its subfolders."""
        files, folders = {}, []
        for name, is_folder in sorted(_entries(folder)):
            if is_folder:
                folders.append(folder / name)
            else:
                files[name.lower()] = folder / name
        self._folders[folder], self._subfolders[folder] = files, folders
        return folders

    def _walk(self, folder: File, seen: set[str]) -> Iterator[File]:
        """Yield the files in and below `folder`, with a Zarr store as one.

        `seen` stops link loops.
        """
        real = os.path.realpath(folder.url) if folder.is_local else folder.url
        if real in seen:
            return
        seen.add(real)
        subfolders = self._list(folder)
        if _ZARR_MARKS & self._folders[folder].keys():
            yield folder
            return
        yield from self.files_in(folder)
        for subfolder in subfolders:
            yield from self._walk(subfolder, seen)


def _is_file(file: File) -> bool:
    return bool(file.name) and file.filesystem.isfile(file.url)


def _entries(folder: File) -> list[tuple[str, bool]]:
    """Return the name of each visible entry, and whether it is a folder. HTTP has no listing."""
    if folder.is_web:
        return []
    if folder.is_local:
        with os.scandir(folder.url) as entries:
            found = [(entry.name, entry.is_dir()) for entry in entries]
    else:
        listing = folder.filesystem.ls(folder.url, detail=True)
        found = [(posixpath.basename(e["name"]), e["type"] == "directory") for e in listing]
    return [entry for entry in found if not _is_hidden(entry[0])]


def _is_hidden(name: str) -> bool:
    hidden = not name or name.startswith(".") or name in ("__MACOSX", "lost+found")
    return hidden and name not in _ZARR_MARKS


def _glob(file: File, pattern: str) -> list[str]:
    if file.is_local:
        return [Path(path).as_posix() for path in glob.glob(pattern, recursive=True)]  # noqa: PTH207
    filesystem = file.filesystem
    return [] if file.is_web else [filesystem.unstrip_protocol(p) for p in filesystem.glob(pattern)]
