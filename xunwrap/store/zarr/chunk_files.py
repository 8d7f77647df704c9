"""Reading and writing the chunk files of xunwrap's Zarr arrays directly, without Zarr's event loop.

That loop costs about a millisecond per chunk, several times as much as compressing the chunk. The
Rust pipeline zarrs was no faster at writing. The arrays must be C-ordered and compressed by Blosc
alone. A shard file holds its compressed chunks, then a table of each chunk's offset and length (two
little-endian uint64), then the CRC-32C of that table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc
from zarr.storage import FsspecStore

from xunwrap.plan.source import Index, Region
from xunwrap.store.commit.target import Target

_ABSENT = 2**64 - 1
"""The offset and length of a missing chunk in a shard's table, fixed by the Zarr 3 format."""


@dataclass(frozen=True)
class ChunkFiles:
    """One array of a store. A file is a shard, or else a chunk."""

    folder: Target
    shape: Index
    dtype: np.dtype
    fill: Any
    chunk: Index
    shard: Index | None
    codec: Blosc
    zarr_format: int

    @classmethod
    def of(cls, store: Target, path: str) -> Self:
        array = zarr.open_array(store.store, path=store.key(path), mode="r")
        codec: Any = array.compressors[0]
        codec = Blosc(getattr(codec.cname, "value", codec.cname), codec.clevel, Blosc.SHUFFLE)
        geometry = array.shape, array.dtype, array.fill_value, array.chunks, array.shards
        return cls(store / path, *geometry, codec, array.metadata.zarr_format)

    def write(self, region: Region, values: np.ndarray) -> int:
        """Write `region`, which must consist of whole files, and return the bytes written."""
        metadata = ".zarray" if self.zarr_format == 2 else "zarr.json"
        if not isinstance(self.folder.store, FsspecStore) and self.folder.get(metadata) is None:
            raise FileNotFoundError("it is gone, or not on a disk that all workers share")
        files = {
            self._key(index): self._encoded_file(np.asarray(values[part]))
            for index, part, _ in _cells(region, self.shard or self.chunk)
        }
        self.folder.put_all(files)
        return sum(map(len, filter(None, files.values())))

    def _read(self, region: Region) -> np.ndarray:
        values = np.empty([span.stop - span.start for span in region], self.dtype)
        cells = list(_cells(region, self.shard or self.chunk))
        files = self.folder.get_all(self._key(index) for index, _, _ in cells)
        chunk = np.empty(self.chunk, self.dtype)
        for (_, part, wanted), file in zip(cells, files):
            for index, inner, cut in _cells(wanted, self.chunk):
                if encoded := file and self._chunk_bytes(file, index):
                    self.codec.decode(encoded, chunk)
                values[part or ...][inner] = chunk[cut] if encoded else self.fill or 0
        return values

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        """NumPy's basic indexing. Strided selections are read file by file, to bound the memory."""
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
        return (".".join(names) or "0") if self.zarr_format == 2 else "/".join(["c", *names])

    def _encoded_file(self, values: np.ndarray) -> bytes | None:
        if self.shard is None:
            return self._encoded_chunk(values)
        table = np.full((*np.floor_divide(self.shard, self.chunk), 2), _ABSENT, "<u8")
        chunks, offset = [], 0
        for index, part, _ in _cells(tuple(slice(0, n) for n in values.shape), self.chunk):
            if encoded := self._encoded_chunk(values[part]):
                table[index] = offset, len(encoded)
                chunks.append(encoded)
                offset += len(encoded)
        check = google_crc32c.value(table.tobytes()).to_bytes(4, "little")
        return b"".join([*chunks, table.tobytes(), check]) if chunks else None

    def _encoded_chunk(self, values: np.ndarray) -> bytes | None:
        """The compressed chunk, padded to full size; `None` if it holds only the fill value."""
        parts = values.flat[:1], values
        if self.fill is not None and all(self._is_fill(part) for part in parts):
            return None
        if values.shape != self.chunk:
            beyond = [(0, side - size) for side, size in zip(self.chunk, values.shape)]
            values = np.pad(values, beyond, constant_values=self.fill or 0)
        return self.codec.encode(np.ascontiguousarray(values, self.dtype))

    def _is_fill(self, values: np.ndarray) -> bool:
        return bool((values == self.fill if self.fill == self.fill else values != values).all())

    def _chunk_bytes(self, file: bytes, index: Index) -> memoryview | None:
        if self.shard is None:
            return memoryview(file)
        counts = np.floor_divide(self.shard, self.chunk)
        table = file[-16 * counts.prod() - 4 : -4]
        if google_crc32c.value(table) != int.from_bytes(file[-4:], "little"):
            raise OSError(f"a file in {self.folder.name} is damaged; remove that store")
        offset, length = np.frombuffer(table, "<u8").reshape(*counts, 2)[index].tolist()
        return None if offset == _ABSENT else memoryview(file)[offset : offset + length]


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

    for cell in product(*map(along, region, sides)):
        yield tuple(tuple(axis[k] for axis in cell) for k in range(3))  # type: ignore[misc]
