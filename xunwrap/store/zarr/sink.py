"""`ZarrSink`: the arrays of a store under construction, as the tasks write and read them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from xunwrap.plan.digest import as_text, checksum
from xunwrap.plan.receipt import Receipt
from xunwrap.plan.source import Region, Source
from xunwrap.read.checksums import COMMON_TABLE, PARTS_TABLE
from xunwrap.store.commit.claim import Lease
from xunwrap.store.commit.input_guard import InputWatch
from xunwrap.store.commit.target import Target
from xunwrap.store.zarr.chunk_files import ChunkFiles
from xunwrap.store.zarr.layout import ZarrStage, array_path, arrays_of


class ZarrSink:
    def __init__(
        self,
        target: Target,
        stage: ZarrStage,
        checksums: Mapping[str, Any] | None = None,
        lease: Lease | None = None,
    ) -> None:
        """`checksums` is the ledger's. Each write first checks the `lease`."""
        self._target, self._lease = target.for_tasks(), lease
        self._checksums = {k: v for k, v in (checksums or {}).items() if k != "small"}
        paths = [*arrays_of(stage), *([PARTS_TABLE, COMMON_TABLE] if checksums else [])]
        self._arrays = {p: ChunkFiles.of(self._target, p, stage.split.zarr_format) for p in paths}

    def write(self, name: str, level: int, region: Region, values: np.ndarray) -> int:
        if self._lease:
            self._lease.check()
        array = self._arrays[array_path(name, level)]
        with array.folder.writing():
            return array.write(region, values)

    def chunk_of(self, name: str, level: int) -> tuple[str, Sequence[int]] | None:
        path = array_path(name, level)
        return (path, self._checksums["arrays"][path]["chunk"]) if self._checksums else None

    def record(self, corner: Mapping[Hashable, int] | None, receipt: Receipt) -> None:
        if not self._checksums:
            return
        table = COMMON_TABLE if corner is None else PARTS_TABLE
        at = [corner[dim] // side for dim, side in self._checksums["parts"]] if corner else []
        found = np.sort(np.concatenate([np.empty(0, np.uint32), *receipt.chunks]))
        row = np.pad(found, (self._arrays[table].shape[-1] - found.size, 0))
        region = (*(slice(i, i + 1) for i in at), slice(0, row.size))
        self.write(table, 1, region, row[(None,) * len(at)])
        receipt.chunks, receipt.chunks_total = [], as_text(checksum(row, [0]))
        receipt.sessions = Receipt.total(receipt, Receipt(sessions=self.changes())).sessions

    def changes(self) -> list[Any]:
        return self._target.changes()

    def source(self, name: str, level: int = 1) -> Source:
        array = self._arrays[array_path(name, level)]
        return Source.of(array, array.shape, array.dtype)

    def watch(self, sources: Sequence[Source]) -> InputWatch:
        return InputWatch(sources)
