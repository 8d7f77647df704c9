"""The dask tasks that store one part of a result and take the checksums of its input."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xunwrap.chunks.digest import checksum, combine
from xunwrap.chunks.graph import regular_chunks
from xunwrap.chunks.jobs import Job
from xunwrap.chunks.sources import Region, regions
from xunwrap.io.zarr.chunk_files import ChunkFiles
from xunwrap.io.zarr.geozarr import overview_path
from xunwrap.io.zarr.layout import StoreLayout
from xunwrap.version import __version__

Variables = dict[Hashable, xr.Variable]
Arrays = Callable[[str], ChunkFiles]
"""The arrays of a store, by their paths."""
Receipts = list[tuple[str, str, Any]]
"""What a task hands back. Each is the kind of figure, the variable, and the figure."""

OTHER_FORM = "input in its other form"

_COUNTED: Mapping[str, Callable[[np.ndarray], np.ndarray]] = {
    "unwrapped_phase": np.isfinite,
    "conncomp": lambda labels: labels > 0,
}


def new_job(name: str, pairs: int) -> Job:
    """A job whose result is the part's entry in the ledger."""
    return Job(name, pairs, _entry)


def add_checksums(job: Job, kind: str, variables: Variables, layout: StoreLayout) -> None:
    for name, variable in variables.items():
        chunks = variable.chunks or regular_chunks(layout.block_shape(variable), variable.shape)
        for region, block in job.read(variable, chunks):
            job.add("checksum", partial(_checksum, kind, str(name), region), block)


def add_taken_checksums(job: Job, keys: Sequence[Any]) -> None:
    """Of the input, from the tasks that take them on their way."""
    for key in keys:
        job.add("checksum", _as_receipts, TaskRef(key))


def add_writes(
    job: Job, variables: Variables, corner: Mapping[str, int], layout: StoreLayout, arrays: Arrays
) -> dict[Hashable, list[TaskRef]]:
    """Each block has its own task, which waits for nothing else and so frees memory early."""
    written = {}
    for name, variable in variables.items():
        chunks = regular_chunks(layout.block_shape(variable), variable.shape)
        offsets = [corner.get(str(dim), 0) for dim in variable.dims]
        write = partial(_write, arrays(str(name)), str(name))
        written[name] = [
            job.add("write", partial(write, _moved(at, offsets)), block)
            for at, block in job.read(variable, chunks)
        ]
    return written


def add_overviews(
    job: Job,
    variables: Variables,
    corner: Mapping[str, int],
    layout: StoreLayout,
    arrays: Arrays,
    after: Mapping[Hashable, list[TaskRef]],
) -> None:
    """Of whole images. Each is read back from the last level that it can be thinned from."""
    for name, variable in variables.items():
        shape, written = layout.block_shape(variable), {1: after.get(name, [])}
        offsets = [corner.get(str(dim), 0) for dim in variable.dims]
        thinned = [dim in layout.dims for dim in variable.dims]
        for factor in layout.overviews if layout.is_image(variable) else ():
            parent = max(level for level in written if factor % level == 0)
            ready = job.add("wait", _nothing, *written[parent])
            steps = [factor // parent if cut else 1 for cut in thinned]
            sizes = [-(-n // factor) if cut else n for n, cut in zip(variable.shape, thinned)]
            paths = [f"{overview_path(level)}/{name}".lstrip("/") for level in (parent, factor)]
            thin = partial(_thin, arrays(paths[0]), arrays(paths[1]), paths[1])
            written[factor] = [
                job.add("thin", partial(thin, _moved(at, offsets), steps), ready)
                for at in product(*regions(regular_chunks(shape, sizes)))
            ]


def _moved(region: Region, offsets: Sequence[int]) -> Region:
    return tuple(slice(span.start + by, span.stop + by) for span, by in zip(region, offsets))


def _checksum(kind: str, name: str, region: Region, block: np.ndarray) -> Receipts:
    return [(kind, name, checksum(np.asarray(block), [span.start for span in region]))]


def _as_receipts(sums: Mapping[str, int]) -> Receipts:
    return [("input", name, value) for name, value in sums.items()]


def _write(array: ChunkFiles, name: str, region: Region, block: np.ndarray) -> Receipts:
    block = np.asarray(block)
    with array.folder.writing():
        size = array.write(region, block)
    counted = [("pixels", name, int(_COUNTED[name](block).sum()))] if name in _COUNTED else []
    return [("bytes", name, size), *counted]


def _thin(
    parent: ChunkFiles, array: ChunkFiles, name: str, region: Region, steps: list[int], _: Receipts
) -> Receipts:
    wide = tuple(slice(s.start * step, s.stop * step, step) for s, step in zip(region, steps))
    with array.folder.writing():
        return [("bytes", name, array.write(region, parent.picked(wide)))]


def _nothing(*_: Any) -> Receipts:
    return []


def _entry(receipts: Sequence[Receipts]) -> dict[str, Any]:
    figures: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for kind, name, figure in chain(*receipts):
        figures[kind][name].append(figure)
    return {
        **{
            kind: {name: combine(parts) for name, parts in figures[kind].items()}
            for kind in ("input", "variables", *{OTHER_FORM} & figures.keys())
        },
        "pixels": {name: sum(parts) for name, parts in figures["pixels"].items()},
        "bytes": sum(map(sum, figures["bytes"].values())),
        "summaries": {name: only for name, (only,) in figures["summaries"].items()},
        "version": __version__,
    }
