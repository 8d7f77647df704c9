"""The dask tasks that store one part of a result and take the checksums of its input."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xunwrap.plan.digest import checksum, combine
from xunwrap.plan.graph import regular_chunks
from xunwrap.plan.jobs import Job
from xunwrap.plan.sources import Region, regions
from xunwrap.store.zarr.chunk_files import ChunkFiles
from xunwrap.store.zarr.geozarr import overview_path
from xunwrap.store.zarr.layout import StoreLayout
from xunwrap.version import __version__

Variables = dict[Hashable, xr.Variable]
Arrays = Callable[[str], ChunkFiles]
"""The arrays of a store, by their paths."""
TaskReport = list[tuple[str, str, Any]]
"""What a task returns: tuples (kind, variable, value), such as ("bytes", "conncomp", 512)."""

RESHAPED_INPUT = "input in its other form"
"""The kind of checksum taken of a mask with its stack dimensions added or removed."""

_COUNTED: Mapping[str, Callable[[np.ndarray], np.ndarray]] = {
    "unwrapped_phase": np.isfinite,
    "conncomp": lambda labels: labels > 0,
}
"""The pixels that a ledger entry counts: those with a phase, and those in a connected component."""


def new_job(name: str, pairs: int) -> Job:
    """A job whose result is the part's entry in the ledger."""
    return Job(name, pairs, _ledger_entry)


def add_checksums(job: Job, kind: str, variables: Variables, layout: StoreLayout) -> None:
    """Add a task for each block of each variable, which reports its checksum under `kind`."""
    for name, variable in variables.items():
        chunks = variable.chunks or regular_chunks(layout.block_shape(variable), variable.shape)
        for region, block in job.read(variable, chunks):
            job.add("checksum", partial(_checksum, kind, str(name), region), block)


def add_tile_checksums(job: Job, keys: Sequence[Any]) -> None:
    """Report the input checksums that the tile tasks `keys` compute while unwrapping."""
    for key in keys:
        job.add("checksum", _as_report, TaskRef(key))


def add_writes(
    job: Job, variables: Variables, corner: Mapping[str, int], layout: StoreLayout, arrays: Arrays
) -> dict[Hashable, list[TaskRef]]:
    """Add a task to write each block, and return the tasks of each variable.

    `corner` is the offset of the variables in the store's arrays. A task waits only for its own
    block, which frees memory early.
    """
    written = {}
    for name, variable in variables.items():
        chunks = regular_chunks(layout.block_shape(variable), variable.shape)
        offsets = [corner.get(str(dim), 0) for dim in variable.dims]
        write = partial(_write, arrays(str(name)), str(name))
        written[name] = [
            job.add("write", partial(write, _shifted(at, offsets)), block)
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
    """Add the tasks that write the overviews of whole images, once the tasks `after` are done.

    Each level is subsampled from the coarsest stored level whose factor divides its own.
    """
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
            thin = partial(_subsample, arrays(paths[0]), arrays(paths[1]), paths[1])
            written[factor] = [
                job.add("thin", partial(thin, _shifted(at, offsets), steps), ready)
                for at in product(*regions(regular_chunks(shape, sizes)))
            ]


def _shifted(region: Region, offsets: Sequence[int]) -> Region:
    return tuple(slice(span.start + by, span.stop + by) for span, by in zip(region, offsets))


def _checksum(kind: str, name: str, region: Region, block: np.ndarray) -> TaskReport:
    return [(kind, name, checksum(np.asarray(block), [span.start for span in region]))]


def _as_report(sums: Mapping[str, int]) -> TaskReport:
    return [("input", name, value) for name, value in sums.items()]


def _write(array: ChunkFiles, name: str, region: Region, block: np.ndarray) -> TaskReport:
    block = np.asarray(block)
    with array.folder.writing():
        size = array.write(region, block)
    counted = [("pixels", name, int(_COUNTED[name](block).sum()))] if name in _COUNTED else []
    return [("bytes", name, size), *counted]


def _subsample(
    parent: ChunkFiles,
    array: ChunkFiles,
    name: str,
    region: Region,
    steps: list[int],
    _: TaskReport,
) -> TaskReport:
    wide = tuple(slice(s.start * step, s.stop * step, step) for s, step in zip(region, steps))
    with array.folder.writing():
        return [("bytes", name, array.write(region, parent.select(wide)))]


def _nothing(*_: Any) -> TaskReport:
    return []


def _ledger_entry(reports: Sequence[TaskReport]) -> dict[str, Any]:
    """Combine the reports of a job's tasks into the part's ledger entry."""
    values: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for kind, name, value in chain(*reports):
        values[kind][name].append(value)
    return {
        **{
            kind: {name: combine(parts) for name, parts in values[kind].items()}
            for kind in ("input", "variables", *{RESHAPED_INPUT} & values.keys())
        },
        "pixels": {name: sum(parts) for name, parts in values["pixels"].items()},
        "bytes": sum(map(sum, values["bytes"].values())),
        "summaries": {name: only for name, (only,) in values["summaries"].items()},
        "version": __version__,
    }
