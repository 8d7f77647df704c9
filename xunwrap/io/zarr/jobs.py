"""The dask tasks that store one part of a result and take the checksums of its input."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np
import xarray as xr
import zarr
from dask.task_spec import TaskRef
from zarr.storage import WrapperStore

from xunwrap.chunks.graph import regular_chunks
from xunwrap.chunks.jobs import Job
from xunwrap.chunks.sources import Region, regions
from xunwrap.io.commit.target import Target
from xunwrap.io.zarr.digest import checksum, combine
from xunwrap.io.zarr.geozarr import overview_path
from xunwrap.io.zarr.layout import StoreLayout
from xunwrap.version import __version__

Variables = dict[Hashable, xr.Variable]
Receipts = list[tuple[str, str, Any]]
"""What a task hands back. Each is the kind of figure, the variable, and the figure."""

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


def add_writes(
    job: Job, variables: Variables, corner: Mapping[str, int], layout: StoreLayout, target: Target
) -> dict[Hashable, list[TaskRef]]:
    """Each block has its own task, which waits for nothing else and so frees memory early."""
    written = {}
    for name, variable in variables.items():
        chunks = regular_chunks(layout.block_shape(variable), variable.shape)
        offsets = [corner.get(str(dim), 0) for dim in variable.dims]
        written[name] = [
            job.add("write", partial(_write, target, str(name), _moved(at, offsets)), block)
            for at, block in job.read(variable, chunks)
        ]
    return written


def add_overviews(
    job: Job,
    variables: Variables,
    corner: Mapping[str, int],
    layout: StoreLayout,
    target: Target,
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
            steps = [factor // parent if thin else 1 for thin in thinned]
            sizes = [-(-n // factor) if thin else n for n, thin in zip(variable.shape, thinned)]
            paths = [f"{overview_path(level)}/{name}".lstrip("/") for level in (parent, factor)]
            written[factor] = [
                job.add("thin", partial(_thin, target, paths, _moved(at, offsets), steps), ready)
                for at in product(*regions(regular_chunks(shape, sizes)))
            ]


def _moved(region: Region, offsets: Sequence[int]) -> Region:
    return tuple(slice(span.start + by, span.stop + by) for span, by in zip(region, offsets))


def _checksum(kind: str, name: str, region: Region, block: np.ndarray) -> Receipts:
    return [(kind, name, checksum(np.asarray(block), [span.start for span in region]))]


def _write(target: Target, name: str, region: Region, block: np.ndarray) -> Receipts:
    block, store = np.asarray(block), _Counting(target.store)
    with target.writing():
        _open(store, target.key(name))[region] = block
    counted = [("pixels", name, int(_COUNTED[name](block).sum()))] if name in _COUNTED else []
    return [("bytes", name, sum(store.sizes.values())), *counted]


def _thin(
    target: Target, paths: Sequence[str], region: Region, steps: Sequence[int], _: Receipts
) -> Receipts:
    wide = tuple(slice(s.start * step, s.stop * step, step) for s, step in zip(region, steps))
    store = _Counting(target.store)
    with target.writing():
        _open(store, target.key(paths[1]))[region] = _open(store, target.key(paths[0]))[wide]
    return [("bytes", paths[1], sum(store.sizes.values()))]


class _Counting(WrapperStore):
    """Notes the size of each file that is written, for the store to be verified by."""

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self.sizes: dict[str, int] = {}

    async def set(self, key: str, value: Any) -> None:
        await super().set(key, value)
        self.sizes[key] = len(value)


def _open(store: _Counting, path: str) -> zarr.Array:
    """Opened anew in each task, so that a worker that cannot see the store fails."""
    try:
        return zarr.open_array(store, path=path, mode="r+")
    except FileNotFoundError as error:
        raise FileNotFoundError("it is gone, or not on a disk that all workers share") from error


def _nothing(*_: Any) -> Receipts:
    return []


def _entry(receipts: Sequence[Receipts]) -> dict[str, Any]:
    figures: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for kind, name, figure in chain(*receipts):
        figures[kind][name].append(figure)
    return {
        **{
            kind: {name: combine(parts) for name, parts in figures[kind].items()}
            for kind in ("input", "variables")
        },
        "pixels": {name: sum(parts) for name, parts in figures["pixels"].items()},
        "bytes": sum(map(sum, figures["bytes"].values())),
        "summaries": {name: only for name, (only,) in figures["summaries"].items()},
        "version": __version__,
    }
