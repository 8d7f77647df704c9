"""Writing a result to Zarr."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr

from xunwrap.chunks.execute import execute, shares_memory
from xunwrap.chunks.jobs import Job
from xunwrap.io.zarr import ledger as records
from xunwrap.io.zarr.layout import StoreLayout
from xunwrap.io.zarr.partition import Partition
from xunwrap.io.zarr.prepare import Mode, prepare
from xunwrap.io.zarr.summary import FailedPairsError, Summary, labelled_share
from xunwrap.io.zarr.target import StoreLike, Target
from xunwrap.progress import Progress, announce_compiling
from xunwrap.schema import as_dataset

_CLOSURE_ERRORS = ("closure_errors_before", "closure_errors_after")


def to_zarr(
    data: xr.Dataset | xr.DataArray,
    store: StoreLike,
    *,
    overwrite: bool = False,
    append: bool = False,
    zarr_format: int = 3,
    sharded: bool = True,
    overviews: Sequence[int] = (),
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Summary:
    """Compute a result and stream it into a cloud-optimized Zarr store.

    The work runs a few pairs at a time on the active dask scheduler. If it is broken off, the
    same call goes on where it stopped: it checks that options and input are unchanged, and skips
    the finished pairs. The attribute `xunwrap_status` says whether a store is finished.

    Parameters
    ----------
    store
        A folder, a URL such as "s3://bucket/stack.zarr", or a Zarr store.
    overwrite
        Replace a Zarr store that is there, finished or not.
    append
        Add the pairs that the store lacks, after those that it has. The data may hold only the
        new pairs, or the old ones too. A store that is not there yet is made.
    zarr_format
        3, or 2 for older readers. Version 2 has no shards.
    sharded
        Use shards: above 1 GB a variable, the chunks of each tile then share one file. GDAL before
        3.13 needs False.
    overviews
        Factors, such as (4, 16). For each, the group "overviews/4" holds every 4th pixel.
    storage_options
        Credentials and other settings for a URL, as fsspec takes them.
    progress
        Show a progress bar, and print the summary.

    Returns
    -------
    Summary
        The number of pairs, the share of pixels labelled, the closure errors and the time.

    Raises
    ------
    FileExistsError
        If a finished store, or anything else, is already there.
    ValueError
        If the store was begun with other options or other input. The difference is named.
    FailedPairsError
        If some pairs could not be read or unwrapped. All others are stored first.

    Examples
    --------
    >>> import tempfile, xarray as xr, xunwrap
    >>> out = xunwrap.simulate_stack(shape=(64, 64), dates=3).unwrap.coarse_fine()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     summary = out.unwrap.to_zarr(f"{folder}/stack.zarr", progress=False)
    ...     status = xr.open_zarr(f"{folder}/stack.zarr").attrs["xunwrap_status"]
    >>> summary.written, status
    (3, 'finished')
    """
    if overwrite and append:
        raise ValueError("both overwrite and append were asked for; keep one")
    partition = partition_of(data, zarr_format, sharded, overviews)
    mode: Mode = "overwrite" if overwrite else "append" if append else "new"
    summary = write(
        partition, Target.at(store, storage_options), mode, title="computing", progress=progress
    )
    if progress:
        print(summary)
    return summary


def partition_of(
    data: xr.Dataset | xr.DataArray, zarr_format: int, sharded: bool, overviews: Sequence[int]
) -> Partition:
    """Check the result and the options, and fix the form of the store."""
    data = as_dataset(data)
    if taken := [name for name in records.RESERVED if name in data.variables]:
        raise ValueError(f"a store keeps the name {taken[0]!r} for itself; rename that variable")
    layout = StoreLayout.of(data, zarr_format, sharded, overviews)
    data = data.copy()
    for name in data.coords:
        if not layout.is_image(data.variables[name]):
            data.variables[name].load()
    return Partition(data, layout)


def write(
    partition: Partition, target: Target, mode: Mode, *, title: str, progress: bool
) -> Summary:
    """Store the parts that `target` lacks, and seal it if it then has them all."""
    started = time.perf_counter()
    if target.in_memory and not shares_memory():
        raise ValueError("other processes cannot write to a store in memory; use a path or a URL")
    partition, ledger = prepare(partition, target, mode, progress=progress)
    skipped = ledger.finished_pairs
    parts = [part for part in partition.parts if part.name not in ledger.finished]

    def record(job: Job, entry: Any) -> None:
        ledger.finished[job.name] = entry
        ledger.save(target)

    total = skipped + sum(part.size for part in parts)
    bar = Progress(title, total, skipped, show=progress and bool(parts))
    with bar, announce_compiling(progress):
        failures = execute(partition.writes(parts, ledger.labels, target), record, bar)
    if failures and len(ledger.parts) == 1:
        raise next(iter(failures.values()))
    for part in ledger.parts:
        if part.name not in ledger.finished:
            failures.setdefault(part.name, LookupError("unfinished, and not in this input"))
    if not failures and not records.is_finished(target):
        records.seal(target)
    summary = Summary(
        store=target.name,
        pairs=sum(part.size for part in ledger.parts),
        written=ledger.finished_pairs - skipped,
        skipped=skipped,
        labelled=labelled_share(ledger.finished),
        closure_errors=_closure_errors(partition.data, target),
        seconds=time.perf_counter() - started,
    )
    if failures:
        raise FailedPairsError(failures, summary) from next(iter(failures.values()))
    return summary


def _closure_errors(data: xr.Dataset, target: Target) -> tuple[int, int] | None:
    """Read back from the store, since the lazy variables would be computed a second time."""
    if not all(name in data and data[name].ndim == 1 for name in _CLOSURE_ERRORS):
        return None
    arrays = (zarr.open_array(target.store, path=name, mode="r") for name in _CLOSURE_ERRORS)
    before, after = (int(np.nansum(array[...])) for array in arrays)
    return before, after
