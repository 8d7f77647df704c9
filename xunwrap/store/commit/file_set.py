"""Writing a set of ordinary files, perhaps among other tools' files, so that all or none appear."""

import filecmp
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from xunwrap.store.commit.earlier import is_exported, named_alike
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.work import OVERWRITE, Swap, Work


class Product(NamedTuple):
    """Files of one folder that are written together, such as a raster and its headers."""

    paths: Sequence[Path]
    write: Callable[..., None]
    """Called with a temporary path of the same name for each of `paths`. Must raise if it fails."""


class Files:
    """The files of a claimed output: inside it if it is a folder, and otherwise beside it."""

    def __init__(
        self, work: Work, products: Sequence[Product], *, replace_own: bool = False
    ) -> None:
        """With `replace_own`, an earlier run's files may be replaced if they are unchanged."""
        assert isinstance(work.output, Folder)
        self._work, self._products, self._replace_own = work, products, replace_own
        self.paths = [path for product in products for path in product.paths]
        inside = all(work.output.path in path.parents for path in self.paths)
        self._folder = work.output if inside else work.output.parent
        self._names = [path.relative_to(self._folder.path).as_posix() for path in self.paths]

    def stamps(self) -> dict[str, list[int] | None]:
        return {name: self._folder.stamp(name) for name in self._names}

    def adopt(self, pairs: Iterable[str]) -> None:
        """Record the files of these pairs, and those of no one pair, as an earlier run's."""

        def dates(name: str) -> frozenset[str]:
            return frozenset(digits[-6:] for digits in re.findall(r"\d{6,8}", name))

        known = {frozenset(), *map(dates, pairs)}
        is_one = self._folder is not self._work.output
        own = {n: s for n, s in self.stamps().items() if s and (is_one or dates(n) in known)}
        self._work.written = own | self._work.written

    def are_unchanged(self) -> bool:
        """Tell whether every file exists exactly as an earlier run recorded it."""
        return all(
            stamp and stamp == self._work.written.get(n) for n, stamp in self.stamps().items()
        )

    def check(self) -> dict[str, list[int] | None]:
        """Raise if an existing file may not be replaced. Return each file's `Folder.stamp`."""
        work, stamps = self._work, self.stamps()
        for path in self.paths:
            if path.is_dir():
                raise IsADirectoryError(f"{path} is a folder; name a file")
            if blocked := next((folder for folder in path.parents if folder.is_file()), None):
                raise FileExistsError(f"{blocked} is a file, but a folder is needed; name another")
        if existing := [name for name, stamp in stamps.items() if stamp]:
            work.inputs.check_not_in(self._folder, existing, strict=True)
        for name in () if work.overwrite else existing:
            if stamps[name] != work.written.get(name) or not (self._replace_own or work.ended):
                raise self._exists_error(name)
        return stamps

    def write(self, note: dict[str, Any], verify: Callable[[], None] = lambda: None) -> None:
        """Write the files in the work area, call `verify`, and swap them in. See `Work.finish`."""
        work, drafts = self._work, self._work.scratch("files")
        assert isinstance(drafts, Folder)
        self.check()
        try:
            drafts.remove("")
            with drafts.writing(ValueError, TypeError, MemoryError, Warning):
                for product in self._products:
                    self._draft(product, drafts.path)
            verify()
            stamps = self.check()
            self._check_identical(drafts.path, stamps)
        except BaseException:
            with suppress(OSError):
                work.claim.check()
                drafts.remove("")
            raise
        moves = {name: f"{work.path_of(drafts)}/{name}" for name in self._names}
        into = "output" if self._folder is work.output else "parent"
        written = {name: drafts.stamp(name) for name in self._names}
        removed = self._rest_of_earlier(stamps) if work.overwrite or self._replace_own else []
        work.finish(Swap(into, moves, removed, replaced=stamps, written=written), note)
        for name in removed:
            if (folder := (self._folder.path / name).parent) != self._folder.path:
                with suppress(OSError):
                    folder.rmdir()

    def _rest_of_earlier(self, stamps: dict[str, list[int] | None]) -> list[str]:
        """Return the other files of the export that this one replaces.

        If none is, warn of any such.
        """
        work, folder = self._work, self._folder
        if not folder.path.is_dir():
            return []
        alike = named_alike(folder.path, self._names, any_date=folder is work.output)
        ours = [name for name in alike if is_exported(folder.path / name)]
        if not work.overwrite:
            return [name for name in ours if folder.stamp(name) == work.written.get(name)]
        if ours and any(is_exported(folder.path / name) for name in stamps):
            with suppress(ValueError):
                work.inputs.check_not_in(folder, ours, strict=True)
                return ours
        if ours:
            warnings.warn(
                f"{folder.name} also holds {len(ours)} files of an earlier export, such as "
                f"{ours[0]}; remove them if they are not to be read with the new ones",
                stacklevel=2,
            )
        return []

    def _draft(self, product: Product, folder: Path) -> None:
        paths = [folder / path.relative_to(self._folder.path) for path in product.paths]
        for parent in {path.parent for path in paths}:
            parent.mkdir(parents=True, exist_ok=True)
        product.write(*paths)
        if empty := [path for path in paths if not path.stat().st_size]:
            raise OSError(f"{empty[0].name} is empty after writing")

    def _check_identical(self, drafts: Path, stamps: dict[str, list[int] | None]) -> None:
        """Without `overwrite` or `replace_own`, an existing file must equal the new one.

        This lets the user repeat a run that was interrupted during or after its final swap.
        """
        for name in () if self._work.overwrite or self._replace_own else filter(stamps.get, stamps):
            if not filecmp.cmp(drafts / name, self._folder.path / name, shallow=False):
                raise self._exists_error(name)

    def _exists_error(self, name: str) -> FileExistsError:
        path = Path(self._folder.name, name)
        if self._replace_own:
            return FileExistsError(
                f"{path} exists, and xunwrap did not write it or it has been changed since; "
                "move it away, and run again"
            )
        return FileExistsError(f"{path} exists; name another output, or pass {OVERWRITE}")
