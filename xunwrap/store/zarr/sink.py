"""`ZarrSink`: the arrays of a store under construction, as the tasks write and read them."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from xunwrap.plan.source import Region, Source
from xunwrap.store.commit.inputs import InputWatch
from xunwrap.store.commit.target import Target
from xunwrap.store.zarr.chunk_files import ChunkFiles
from xunwrap.store.zarr.geozarr import overview_path
from xunwrap.store.zarr.layout import ZarrStage


class ZarrSink:
    def __init__(self, target: Target, stage: ZarrStage) -> None:
        levels = (1, *stage.split.overviews)
        self._arrays = {
            (str(name), level): ChunkFiles.of(target, f"{overview_path(level)}/{name}".lstrip("/"))
            for (name, variable), level in product(stage.variables.items(), levels)
            if level == 1 or (name in stage.data.data_vars and stage.split.is_image(variable))
        }

    def write(self, name: str, level: int, region: Region, values: np.ndarray) -> int:
        array = self._arrays[name, level]
        with array.folder.writing():
            return array.write(region, values)

    def source(self, name: str, level: int = 1) -> Source:
        array = self._arrays[name, level]
        return Source.of(array, array.shape, array.dtype)

    def watch(self, sources: Sequence[Source]) -> InputWatch:
        return InputWatch(sources)
