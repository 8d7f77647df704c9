"""`to_zarr`: deciding whether to create, resume, append to or replace a store, and doing so."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

import xarray as xr

from xunwrap.data.schema import as_dataset
from xunwrap.plan.execute import shares_memory
from xunwrap.plan.rewiring import worth_storing
from xunwrap.store.commit.places import StoreLike, target_at
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import OVERWRITE, Work, claimed
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.blocks import partition_of
from xunwrap.store.zarr.build import Build, metadata_swap
from xunwrap.store.zarr.compare import (
    APPEND,
    IN_PLACE,
    MismatchError,
    Mode,
    check_recipe,
    compare,
    mismatch_error,
    new_pairs,
)
from xunwrap.store.zarr.ledger import ROOT_KEYS, Ledger
from xunwrap.store.zarr.partition import Partition
from xunwrap.store.zarr.stage import with_stored_input
from xunwrap.store.zarr.summary import FailedPairsError, Summary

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

    The pairs are computed a few at a time on the active dask scheduler. If the run is
    interrupted, the same call resumes it: it checks that options and input are unchanged, and
    skips the finished pairs (after `close_loops`, the finished blocks). The attribute
    `xunwrap_status` says whether a store is finished. A finished store is replaced only once the
    new one is complete.

    Parameters
    ----------
    store
        A folder, a URL such as "s3://bucket/stack.zarr", or a Zarr store.
    overwrite
        Replace an existing Zarr store, finished or not.
    append
        Add the pairs that the store lacks, after those that it has. The data may hold only the
        new pairs, or the old ones too. A store that does not exist yet is created.
    zarr_format
        3, or 2 for older readers. Version 2 has no shards.
    sharded
        Use Zarr's sharding: if a variable exceeds 1 GB, the chunks of each tile then share one
        file. GDAL before 3.13 needs False.
    overviews
        Subsampling factors, such as (4, 16). The group "overviews/4" then holds every 4th row and
        column of each image.
    storage_options
        Credentials and other settings for a URL, as fsspec takes them.
    progress
        Show a progress bar, and print the summary.

    Returns
    -------
    Summary
        The number of pairs, the share of valid pixels in a connected component, the closure errors
        and the time.

    Raises
    ------
    FileExistsError
        If a finished store, or anything else, is already there, or another run is writing there.
    ValueError
        If the store was begun with other options or other input (the message names the
        difference), or if the data are read from the store that they would replace.
    FailedPairsError
        If some pairs could not be read or unwrapped. All others are computed and kept first.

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
    partition = partition_of(as_dataset(data), zarr_format, sharded, overviews)
    mode: Mode = "overwrite" if overwrite else "append" if append else "new"
    output = target_at(store, storage_options)
    with claimed(output, partition.data, overwrite=overwrite) as work:
        summary = write(work, partition, mode, title="computing", progress=progress)
    if progress:
        print(summary)
    return summary


def write(
    work: Work,
    partition: Partition,
    mode: Mode,
    *,
    title: str,
    progress: bool,
    note: dict[str, Any] | None = None,
) -> Summary:
    """Write the result to a claimed output. `note`, by default the ledger, is for `Work.finish`."""
    started = time.perf_counter()
    if work.output.in_memory and not shares_memory():
        raise ValueError("other processes cannot write to a store in memory; use a path or a URL")
    if worth_storing(partition.data.variables.values()):
        _check_before_staging(work, partition, mode)
        data, form = with_stored_input(work, partition.data, progress), partition.layout
        partition = partition_of(data, form.zarr_format, form.sharded, form.overviews)
    failures: dict[str, Exception] = {}
    build = _already_written(work, partition, progress) if note is None else None
    build = build or _build_for(work, partition, mode, progress)
    skipped = build.pairs_done
    if build.target is not work.output or not records.is_finished(work.output):
        failures = build.fill(title, progress)
        if not failures:
            _publish(build, note or {"ledger": build.ledger.attrs})
    closed = not failures and _CLOSURE_ERRORS[0] in partition.data
    summary = replace(
        build.summary(skipped),
        closure_errors=closure_errors(records.opened(work.output)) if closed else None,
        seconds=time.perf_counter() - started,
    )
    if failures:
        raise FailedPairsError(failures, summary) from next(iter(failures.values()))
    return summary


def interrupted_build(work: Work, partition: Partition, progress: bool) -> Build | None:
    """The complete `Build` of a run interrupted in its final swap, if it made this same result."""
    if not work.ended or "ledger" not in work.ended:
        return None
    ledger = Ledger.of(deepcopy(work.ended["ledger"]))
    with suppress(MismatchError):
        compare(partition, ledger, work.area, "new", progress=progress)
        if all(part.name in ledger.finished for part in partition.parts):
            return Build(work, partition, work.output, ledger)
    return None


def check_replaceable(work: Work) -> None:
    """Raise unless the output is empty, or a Zarr store that is not an input.

    Overwriting empties the folder, so it is never done to any other folder.
    """
    output = work.output
    if children := output.children():
        if not children & {"zarr.json", ".zgroup", ".zattrs"}:
            raise FileExistsError(f"{output.name} exists and is no Zarr store; name another output")
        work.inputs.check_not_in(output, strict=False)


def closure_errors(stored: xr.Dataset) -> tuple[int, int] | None:
    """The totals before and after loop closure. Pass stored data, as lazy ones are recomputed."""
    if not all(name in stored and stored[name].ndim == 1 for name in _CLOSURE_ERRORS):
        return None
    before, after = (int(stored[name].sum()) for name in _CLOSURE_ERRORS)
    return before, after


def _check_before_staging(work: Work, partition: Partition, mode: Mode) -> None:
    """Raise now for an output that would be refused later, after hours of unwrapping."""
    output, ledger = work.output, Ledger.read(work.output)
    check_replaceable(work)
    if records.is_vacant(output):
        return
    if mode == "overwrite":
        work.inputs.check_not_in(output, strict=True)
    elif ledger and (work.ended or not records.is_finished(output)):
        check_recipe(partition, ledger, output, mode)
    elif not (ledger and mode == "append" and not partition.is_joint):
        raise _exists_error(output, partition, mode)


def _already_written(work: Work, partition: Partition, progress: bool) -> Build | None:
    """`interrupted_build`, if the output is finished and that run wrote it without a note."""
    is_there = work.ended and "job" not in work.ended and records.is_finished(work.output)
    return interrupted_build(work, partition, progress) if is_there else None


def _build_for(work: Work, partition: Partition, mode: Mode, progress: bool) -> Build:
    """The store to fill: the output itself, or one in the work area if the output has a result."""
    output = work.output
    ledger, finished = Ledger.read(output), records.is_finished(output)
    if ledger and finished and mode == "append":
        return _build_for_append(work, partition, ledger, progress)
    check_replaceable(work)
    if (ledger and not finished) or records.is_vacant(output):
        try:
            return Build.resumed(work, partition, output, mode, progress)
        except MismatchError:
            if mode != "overwrite":
                raise
    if mode == "overwrite":
        work.inputs.check_not_in(output, strict=True)
        return Build.draft(work, partition, work.scratch("new.zarr"), progress)
    raise _exists_error(output, partition, mode)


def _exists_error(output: Target, partition: Partition, mode: Mode) -> Exception:
    remedy = f"name another output, or pass {OVERWRITE}"
    if Ledger.read(output) is None:
        return FileExistsError(f"{output.name} exists; {remedy}{IN_PLACE * (mode == 'append')}")
    if mode == "append":
        return mismatch_error(
            output.name, "it is finished, and its pairs are computed together", mode
        )
    more = "" if partition.is_joint else f" or {APPEND} to add pairs"
    return FileExistsError(f"{output.name} exists and is finished; {remedy} to replace it{more}")


def _build_for_append(work: Work, partition: Partition, ledger: Ledger, progress: bool) -> Build:
    output, addition = work.output, work.scratch("added.zarr")
    if partition.is_joint:
        raise _exists_error(output, partition, "append")
    partition = compare(partition, ledger, output, "append", progress=progress)
    if new_pairs(partition, ledger):
        return Build.addition(work, partition, ledger, addition, progress)
    work.discard(addition)
    return Build(work, partition, output, ledger)


def _publish(build: Build, note: dict[str, Any]) -> None:
    """Verify the store, mark it finished, and swap it into the output if it was built elsewhere."""
    work, keys = build.work, build.verify()
    swap = metadata_swap(work, work.output, build.final_metadata(keys))
    if build.target is work.output:
        work.finish(replace(swap, removed=[records.ENTRIES]), note)
        return
    own = {*ROOT_KEYS, records.GROUP}
    if build.inherited:
        names, removed = [key for key in keys if key.partition("/")[0] not in own], []
    else:
        names, removed = sorted(build.target.children() - own), swap.needed
        swap = replace(swap, needed=[])
    moves = {name: f"{work.path_of(build.target)}/{name}" for name in names}
    # The root metadata go first: without them no reader can open a mix of old and new data.
    removed = [*sorted(ROOT_KEYS), *removed]
    work.finish(replace(swap, moves=moves | swap.moves, removed=removed), note)
