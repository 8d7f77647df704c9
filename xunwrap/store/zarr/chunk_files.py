"""Reading and writing the chunk files of a Zarr array, as its own metadata prescribe.

Zarr does the encoding, unless the metadata are exactly those that xunwrap writes: C order, and
Blosc alone. Its event loop costs about a millisecond per chunk, several times as much as
compressing the chunk, and the Rust pipeline zarrs was no faster at writing.
A shard file holds its compressed chunks, then a table of each chunk's offset and length (two
little-endian uint64), then the CRC-32C of that table.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import Any, Self

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from xunwrap.plan.source import Index, Region
from xunwrap.store.commit.folder import Folder, ReadRange
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import OVERWRITE

_ABSENT = 2**64 - 1
"""The offset and length of a missing chunk in a shard's table, fixed by the Zarr 3 format."""
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}


@dataclass(frozen=True)
class ChunkFiles:
    """One array of a store. A file is a shard, or else a chunk."""

    folder: Target
    shape: Index
    dtype: np.dtype
    fill: Any
    chunk: Index
    shard: Index | None
    codec: Blosc | None
    """`None` if the metadata are not xunwrap's own."""
    document: tuple[str, bytes]
    """The name and the content of the array's metadata."""

    @classmethod
    def of(cls, store: Target, path: str, zarr_format: int) -> Self:
        folder, name = store / path, ".zarray" if zarr_format == 2 else "zarr.json"
        if (text := folder.get(name)) is None:
            raise OSError(f"{folder.name} is missing; start anew with {OVERWRITE}")
        array = _in_memory((name, text), {})
        geometry = array.shape, array.dtype, array.fill_value, array.chunks, array.shards
        codec = _plain_codec(json.loads(text)) if array.dtype.isnative else None
        return cls(folder, *geometry, codec, (name, text))

    def write(self, region: Region, values: np.ndarray) -> int:
        """Write `region`, which must consist of whole files, and return the bytes written."""
        cells, files = list(_cells(region, self.shard or self.chunk)), dict[str, Any]()
        if self.codec:
            for index, part, _ in cells:
                files[self._key(index)] = self._encoded_file(np.asarray(values[part]))
        else:
            array = _in_memory(self.document, written := dict[str, Any]())
            array[region] = values
            for key in (array.metadata.encode_chunk_key(index) for index, _, _ in cells):
                files[key] = written[key].to_bytes() if key in written else None
        self.folder.put_all(files)
        return sum(map(len, filter(None, files.values())))

    def _read(self, region: Region) -> np.ndarray:
        values = np.empty([span.stop - span.start for span in region], self.dtype)
        sides = self.shard or self.chunk
        cells = list(_cells(region, sides))
        is_local = isinstance(self.folder, Folder)
        # Zarr reads byte ranges, which is better for a small window of a remote shard.
        is_window = sides != self.chunk and 4 * values.size < len(cells) * prod(sides)
        if not self.codec or (is_window and not is_local):
            array = zarr.open_array(self.folder.store, path=self.folder.prefix, mode="r")
            return np.asarray(array[region])
        scratch = np.empty(self.chunk, self.dtype)
        for (_, part, wanted), file in zip(cells, self._opened([cell[0] for cell in cells])):
            table = self._table(file) if file and self.shard else None
            for index, inner, cut in _cells(wanted, self.chunk):
                target = values[part or ...][inner or ...]
                place = (0, -1) if table is None else table[index].tolist()
                if file is None or place[0] == _ABSENT:
                    target[...] = self.fill or 0
                elif target.shape == self.chunk and target.flags.c_contiguous:
                    self.codec.decode(file(*place), target)
                else:
                    self.codec.decode(file(*place), scratch)
                    target[...] = scratch[cut]
        return values

    def _opened(self, indices: list[Index]) -> Iterator[ReadRange | None]:
        """Yield each of these files in turn, or `None` if it is absent.

        Remote ones are fetched whole.
        """
        if isinstance(self.folder, Folder):
            for index in indices:
                with self.folder.read_ranges(self._key(index)) as read:
                    yield read
        else:
            for content in self.folder.get_all(map(self._key, indices)):
                yield None if content is None else partial(_range_of, memoryview(content))

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        """Read by NumPy's basic indexing.

        Strided selections are read file by file, to bound the memory.
        """
        picks = [np.arange(size)[pick] for pick, size in zip(key, self.shape)]
        flat = [pick.reshape(-1) for pick in picks]
        if all(pick.size and pick[-1] - pick[0] == pick.size - 1 for pick in flat):
            values = self._read(tuple(slice(pick[0], pick[-1] + 1) for pick in flat))
        else:
            values = np.empty([pick.size for pick in flat], self.dtype)
            for group in product(*map(_by_file, flat, self.shard or self.chunk)):
                chosen = [pick[part] for pick, part in zip(flat, group)]
                block = self._read(tuple(slice(c.min(), c.max() + 1) for c in chosen))
                values[np.ix_(*group)] = block[np.ix_(*(c - c.min() for c in chosen))]
        return values.reshape([size for pick in picks for size in pick.shape])

    def _key(self, index: Index) -> str:
        names = map(str, index)
        return (
            (".".join(names) or "0") if self.document[0] == ".zarray" else "/".join(["c", *names])
        )

    def _encoded_file(self, values: np.ndarray) -> bytes | None:
        if self.shard is None:
            return self._encoded_chunk(values)
        table = np.full((*self._counts, 2), _ABSENT, "<u8")
        chunks, offset = [], 0
        for index, part, _ in _cells(tuple(slice(0, n) for n in values.shape), self.chunk):
            if encoded := self._encoded_chunk(values[part]):
                table[index] = offset, len(encoded)
                chunks.append(encoded)
                offset += len(encoded)
        check = google_crc32c.value(table.tobytes()).to_bytes(4, "little")
        return b"".join([*chunks, table.tobytes(), check]) if chunks else None

    def _encoded_chunk(self, values: np.ndarray) -> bytes | None:
        """Return the compressed chunk, padded to full size; `None` if it holds only the
        fill value.
        """
        if self.fill is not None and self._is_fill(values.flat[0]) and self._is_fill(values):
            return None
        if values.shape != self.chunk:
            beyond = [(0, side - size) for side, size in zip(self.chunk, values.shape)]
            values = np.pad(values, beyond, constant_values=self.fill or 0)
        assert self.codec is not None
        return self.codec.encode(np.ascontiguousarray(values, self.dtype))

    def _is_fill(self, values: np.ndarray) -> bool:
        return bool((values == self.fill if self.fill == self.fill else values != values).all())

    def _table(self, shard: ReadRange) -> np.ndarray:
        """Return the offset and the length of each chunk of a shard."""
        size, end = 16 * prod(self._counts) + 4, b""
        with suppress(OSError):  # The file may be shorter than its table.
            end = bytes(shard(-size, size))
        if len(end) < size or google_crc32c.value(end[:-4]) != int.from_bytes(end[-4:], "little"):
            raise OSError(f"a file in {self.folder.name} is damaged; remove that store")
        return np.frombuffer(end[:-4], "<u8").reshape(*self._counts, 2)

    @cached_property
    def _counts(self) -> Index:
        """The chunks of a shard along each axis."""
        return tuple(whole // side for whole, side in zip(self.shard or self.chunk, self.chunk))


def _range_of(content: memoryview, start: int, length: int) -> Any:
    return content[start:][: None if length < 0 else length]


def _in_memory(document: tuple[str, bytes], keys: dict[str, Any]) -> zarr.Array:
    """Return an array with this metadata, whose chunks go to `keys`."""
    keys[document[0]] = cpu.Buffer.from_bytes(document[1])
    return zarr.open_array(MemoryStore(keys), zarr_format=2 if document[0] == ".zarray" else 3)


def _plain_codec(metadata: dict[str, Any]) -> Blosc | None:
    """Return the array's Blosc, if that alone turns a C-ordered chunk into its bytes."""
    if metadata["zarr_format"] == 2:
        blosc = metadata["compressor"] or {}
        layout = metadata["order"], metadata.get("dimension_separator", "."), blosc.get("id")
        is_plain = layout == ("C", ".", "blosc") and not metadata["filters"]
    else:
        codecs, keys = metadata["codecs"], metadata["chunk_key_encoding"]
        is_plain = keys == {"name": "default", "configuration": {"separator": "/"}}
        if [codec["name"] for codec in codecs] == ["sharding_indexed"]:
            shard = codecs[0]["configuration"]
            is_plain &= shard["index_codecs"] == [_LITTLE_ENDIAN, {"name": "crc32c"}]
            is_plain &= shard.get("index_location", "end") == "end"
            codecs = shard["codecs"]
        is_plain &= [codec["name"] for codec in codecs[1:]] == ["blosc"]
        is_plain &= codecs[0] in (_LITTLE_ENDIAN, {"name": "bytes"})
        blosc = codecs[-1].get("configuration")
    return Blosc(blosc["cname"], blosc["clevel"], Blosc.SHUFFLE) if is_plain else None


def _by_file(picks: np.ndarray, side: int) -> list[np.ndarray]:
    """Group the positions in `picks` by the file, of `side` indices, that each falls in."""
    return [np.flatnonzero(picks // side == file) for file in np.unique(picks // side)]


def _cells(region: Region, sides: Sequence[int]) -> Iterator[tuple[Index, Region, Region]]:
    """Yield each cell that `region` touches in a regular grid of cells of the shape `sides`.

    Each item is the cell's index, the overlap relative to `region`, and the overlap relative to the
    cell.
    """

    def along(span: slice, side: int) -> Iterator[tuple[int, slice, slice]]:
        for i in range(span.start // side, -(-span.stop // side)):
            start, stop = max(span.start, i * side), min(span.stop, (i + 1) * side)
            yield i, *(slice(start - at, stop - at) for at in (span.start, i * side))  # type: ignore[misc]

    if not region:
        yield (), (), ()
    for cell in product(*map(along, region, sides)) if region else ():
        yield tuple(zip(*cell))  # type: ignore[misc]
