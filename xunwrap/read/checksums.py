"""Checking what is read from a store against the checksums that xunwrap recorded in it.

Each chunk has a checksum of its values, so a store may be copied with another compression. A table
holds these, in one row for each part. The ledger has the checksum of each row, and is read when the
store is opened. So a store that is replaced afterwards fails the check too.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zarr

from xunwrap.plan.digest import checksum, chunk_checksums
from xunwrap.plan.parts import COMMON, block_parts, parts_of
from xunwrap.plan.source import Region, within

PARTS_TABLE, COMMON_TABLE = "ledger/parts", "ledger/common"
_MOST_CACHED_BYTES = 2**27
_rows: dict[int, np.ndarray] = {}
"""The rows that this process has read, by their checksums."""


class DamageError(OSError):
    """A store no longer holds what was written to it."""


def forget_rows() -> None:
    """Make this process read the tables again."""
    _rows.clear()


def damage_error(store: str, what: str, cause: object = "") -> DamageError:
    return DamageError(
        f"{what} in {store} is not as it was written{f' ({cause})' if cause else ''}. If the store "
        "has been replaced, open it again. If it is damaged, run `xunwrap info --verify` on it, "
        "and then the run that wrote it. If you have edited it, open it with xarray"
    )


@dataclass(frozen=True)
class Table:
    """The checksums of the chunks, for a grid of parts."""

    array: zarr.Array
    totals: np.ndarray
    """The checksum of each part's row."""
    names: str
    """Of the parts, one on each line. Every task carries them, and one text is small."""

    def name(self, index: Sequence[int]) -> str:
        return self.names.split("\n")[np.ravel_multi_index((0, *index), (1, *self.totals.shape))]

    def rows(self, parts: Region) -> dict[tuple[int, ...], np.ndarray | None]:
        """Return the sorted row of each part, counted from the first; `None` if it fails
        its check.
        """
        totals = np.asarray(self.totals[parts])
        found = {index: _rows.get(int(total)) for index, total in np.ndenumerate(totals)}
        if any(row is None for row in found.values()):
            stored = np.asarray(self.array[(*parts, slice(None))])
            if (len(_rows) + len(found)) * (4 * stored.shape[-1] + 256) > _MOST_CACHED_BYTES:
                _rows.clear()
            for index, total in np.ndenumerate(totals):
                if checksum(stored[index], [0]) == total:
                    found[index] = _rows[int(total)] = stored[index].copy()
        return found


@dataclass(frozen=True)
class CheckedArray:
    """A Zarr array that names its store when a read fails. With a `table`, it checks each chunk."""

    array: Any
    store: str
    path: str
    table: Table | None = None
    chunk: Sequence[int] = ()
    sides: Mapping[int, int] | None = None
    """For each axis along which the array is cut into parts, the length of a part."""
    by_image: bool = False
    """Whether a part is one image, whose checksums do not depend on its place in the stack."""

    def __getitem__(self, region: Region) -> np.ndarray:
        """Return the values in a region without steps."""
        if self.table is None or any(span.start >= span.stop for span in region):
            try:
                return np.asarray(self.array[region])
            except Exception as error:
                raise OSError(f"cannot read {self.path} in {self.store}: {error}") from error
        whole = tuple(
            slice(span.start // side * side, min(-(-span.stop // side) * side, size))
            for span, side, size in zip(region, self.chunk, self.array.shape)
        )
        sides = self.sides or {}
        parts = tuple(slice(whole[a].start // n, -(-whole[a].stop // n)) for a, n in sides.items())
        try:
            values, rows = np.asarray(self.array[whole]), self.table.rows(parts)
        except (RuntimeError, ValueError, EOFError, SystemError, IndexError) as error:
            if any(span.stop - span.start > 1 for span in parts):
                for index in np.ndindex(*(span.stop - span.start for span in parts)):
                    self[self.region_of([s.start + i for s, i in zip(parts, index)], whole)]
            raise self._error([span.start for span in parts], error) from error
        for index, row in rows.items():
            part = [span.start + i for span, i in zip(parts, index)]
            own = self.region_of(part, whole)
            corner = [0 if self.by_image and a in sides else s.start for a, s in enumerate(own)]
            block = np.asarray(values[within(own, whole)])
            found = chunk_checksums(self.path, block, corner, self.chunk)[1]
            if row is None or (row.take(np.searchsorted(row, found), mode="clip") != found).any():
                raise self._error(part)
        return np.asarray(values[within(region, whole)])

    def region_of(self, part: Sequence[int], outer: Region) -> Region:
        """Return the piece of `outer` that belongs to the part with this index."""
        region = list(outer)
        for i, (axis, side) in zip(part, (self.sides or {}).items()):
            span = outer[axis]
            region[axis] = slice(max(span.start, i * side), min(span.stop, (i + 1) * side))
        return tuple(region)

    def _error(self, part: Sequence[int], cause: object = "") -> DamageError:
        assert self.table is not None
        return damage_error(self.store, f"the {self.path} of {self.table.name(part)}", cause)


@dataclass(frozen=True)
class Checksums:
    """The checksums that are recorded in one store."""

    arrays: dict[str, CheckedArray]
    """By their paths."""
    small: dict[str, str]
    """`small_checksum` of each variable that is written with the metadata."""
    root: zarr.Group
    store: str

    @classmethod
    def of(cls, root: zarr.Group, ledger: Mapping[str, Any], store: str) -> Self:
        """`ledger` holds the attributes of that group. A variable that was removed is skipped."""
        spec, totals = ledger["checksums"], part_totals(ledger["finished"])
        if spec["joint"]:
            sizes = zip(spec["parts"], ledger["recipe"]["the image size"])
            parts = block_parts({dim: (side, size) for (dim, side), size in sizes})
        else:
            parts = parts_of(dict(ledger["labels"]), ledger["block"])
        tables = {}
        for path, own in ((PARTS_TABLE, parts), (COMMON_TABLE, [COMMON])):
            if not isinstance(array := root.get(path), zarr.Array):
                raise damage_error(store, f"the table {path}")
            known = np.array([int(totals.get(part.name) or "0", 16) for part in own], np.uint64)
            if known.size != np.prod(array.shape[:-1]):
                raise damage_error(store, f"the table {path}")
            names = "\n".join(part.name.replace("\n", " ") for part in own)
            tables[path] = Table(array, known.reshape(array.shape[:-1]), names)
        arrays = {}
        for path, about in spec["arrays"].items():
            if isinstance(array := root.get(path), zarr.Array):
                table = tables[COMMON_TABLE if about["axes"] is None else PARTS_TABLE]
                sides = {a: side for a, (_, side) in zip(about["axes"] or (), spec["parts"])}
                if tuple(-(-array.shape[a] // n) for a, n in sides.items()) != table.totals.shape:
                    raise damage_error(store, f"the shape of {path}")
                chunk, by_image = about["chunk"], not spec["joint"]
                arrays[path] = CheckedArray(array, store, path, table, chunk, sides, by_image)
        return cls(arrays, spec["small"], root, store)

    def damaged_small(self) -> list[str]:
        """Return the small variables, such as coordinates, that are lost or have other values."""
        return [
            name for name, known in self.small.items() if small_checksum(self.root, name) != known
        ]


def part_totals(finished: Mapping[str, Any]) -> dict[str, str | None]:
    """Return the checksum of each finished part's row, from the ledger's entries."""
    each = (entry.get("blocks") or {name: entry.get("chunks")} for name, entry in finished.items())
    return {name: total for own in each for name, total in own.items()}


def small_checksum(root: zarr.Group, path: str) -> str | None:
    """Return a checksum of an array's stored values, or `None` if they cannot be decoded."""
    try:
        values = np.asarray(root[path][...])  # type: ignore[index]
    except (KeyError, RuntimeError, ValueError, EOFError, SystemError):
        return None
    return hashlib.sha256(repr(values.tolist()).encode()).hexdigest()[:16]
