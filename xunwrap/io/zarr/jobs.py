"""The dask tasks that store one part of a result and take the checksums of its input."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
import zarr

from xunwrap.chunks.graph import regular_chunks
from xunwrap.chunks.jobs import Job
from xunwrap.chunks.sources import Region, regions
from xunwrap.io.zarr.digest import checksum, combine
from xunwrap.io.zarr.geozarr import overview_path
from xunwrap.io.zarr.layout import StoreLayout
from xunwrap.io.zarr.target import Target
from xunwrap.version import __version__

Variables = dict[Hashable, xr.Variable]
Receipt = tuple[str, str, int]
"""What a task hands back: the kind of figure, the variable, and the figure."""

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
) -> None:
    """Each block has its own task, which waits for nothing else and so frees memory early."""
    for name, variable in variables.items():
        shape = layout.block_shape(variable)
        offsets = [corner.get(str(dim), 0) for dim in variable.dims]
        written = {
            1: [
                job.add("write", partial(_write, target, str(name), _moved(at, offsets)), block)
                for at, block in job.read(variable, regular_chunks(shape, variable.shape))
            ]
        }
        thinned = [dim in layout.dims for dim in variable.dims]
        # Each overview is read back from the last level that it can be thinned from.
        for factor in layout.overviews if layout.is_image(variable) else ():
            parent = max(level for level in written if factor % level == 0)
            ready = job.add("wait", _nothing, *written[parent])
            steps = [factor // parent if thin else 1 for thin in thinned]
            sizes = [-(-n // factor) if thin else n for n, thin in zip(variable.shape, thinned)]
            paths = [f"{overview_path(level)}/{name}" for level in (parent, factor)]
            written[factor] = [
                job.add("thin", partial(_thin, target, paths, _moved(at, offsets), steps), ready)
                for at in product(*regions(regular_chunks(shape, sizes)))
            ]


def _moved(region: Region, offsets: Sequence[int]) -> Region:
    return tuple(slice(span.start + by, span.stop + by) for span, by in zip(region, offsets))


def _checksum(kind: str, name: str, region: Region, block: np.ndarray) -> Receipt:
    return kind, name, checksum(np.asarray(block), [span.start for span in region])


def _write(target: Target, name: str, region: Region, block: np.ndarray) -> Receipt | None:
    block = np.asarray(block)
    with target.writing():
        _open(target, name)[region] = block
    return ("pixels", name, int(_COUNTED[name](block).sum())) if name in _COUNTED else None


def _thin(
    target: Target, paths: Sequence[str], region: Region, steps: Sequence[int], _: None
) -> None:
    wide = tuple(slice(s.start * step, s.stop * step, step) for s, step in zip(region, steps))
    with target.writing():
        _open(target, paths[1])[region] = _open(target, paths[0])[wide]


def _open(target: Target, path: str) -> zarr.Array:
    """Opened anew in each task, so that a worker that cannot see the store fails."""
    try:
        return zarr.open_array(target.store, path=path, mode="r+")
    except FileNotFoundError as error:
        raise FileNotFoundError("it is gone, or not on a disk that all workers share") from error


def _nothing(*_: Any) -> None:
    return None


def _entry(receipts: Sequence[Receipt | None]) -> dict[str, Any]:
    figures: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for kind, name, figure in filter(None, receipts):
        figures[kind][name].append(figure)
    return {
        **{
            kind: {name: combine(parts) for name, parts in figures[kind].items()}
            for kind in ("input", "variables")
        },
        "pixels": {name: sum(parts) for name, parts in figures["pixels"].items()},
        "version": __version__,
    }
