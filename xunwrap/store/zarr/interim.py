"""Stores in the work area, which hold a stage's result for the later stages to read."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace

import xarray as xr

from xunwrap.plan.lazy import from_source, selected
from xunwrap.plan.parts import parts_of
from xunwrap.plan.planning import Interim
from xunwrap.plan.source import Source
from xunwrap.read.checksums import Checksums
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import Work
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.build import Build
from xunwrap.store.zarr.compare import Mode
from xunwrap.store.zarr.layout import ZarrStage
from xunwrap.store.zarr.sink import ZarrSink
from xunwrap.store.zarr.summary import FailedPairsError


def short_lived(stage: ZarrStage, target: Target) -> ZarrStage:
    """Return `stage` as it suits a store that this run reads back and then deletes.

    On a disk it gets one file for each block, and its floats are not compressed, which would save
    only a sixth of their size. An object store is read by whole files, and keeps the usual layout.
    """
    if not isinstance(target, Folder):
        return stage
    return replace(stage, split=replace(stage.split, packed=True, is_compressed=False))


def fill(build: Build, progress: bool) -> dict[str, Exception]:
    """Call `Build.fill` and then `Build.verify`.

    A store that fails with no finished part is deleted.
    """
    try:
        failures = build.fill(progress)
        build.verify()
        if build.written:
            build.save()
    except Exception:
        if not build.ledger.finished:
            with suppress(OSError):
                build.work.discard(build.target)
        raise
    return failures


def store(work: Work, interim: Interim, target: Target, mode: Mode, progress: bool) -> Build:
    """Write a stage to `target`, from where the plan then reads its variables."""
    stage = short_lived(interim.stage, target)
    # Without a step, checking a finished part would cost as much as writing it again.
    build = (
        Build.draft(work, stage, target, progress, "overwrite" if mode == "overwrite" else "new")
        if stage.step
        else Build.created(work, stage, target)
    )
    skipped = build.pairs_done
    if failures := fill(build, progress):
        if interim.labels.keys() == stage.labels.keys():
            parts = (
                parts_of(labels, build.ledger.block) for labels in (stage.labels, interim.labels)
            )
            names = {numbered.name: named.name for numbered, named in zip(*parts)}
            failures = {names.get(name, name): error for name, error in failures.items()}
        first = next(iter(failures.values()))
        if not stage.step:
            work.discard(target)
        if stage.step or build.pairs_done:
            raise FailedPairsError(failures, build.summary(skipped)) from first
        raise first  # It is not the fault of any one pair.
    sink = ZarrSink(target, stage)
    for name, array in interim.awaited.items():
        array.array = sink.source(str(name)).array
    return build


def finished_pairs(build: Build) -> xr.Dataset:
    """Return the finished pairs of a store, which may be more than those of its stage."""
    stage, stored, ledger = build.stage, records.opened(build.target), build.ledger
    sink = ZarrSink(build.target, stage)
    checked = {}
    # Pairs that an earlier run has stored may have been damaged since.
    if ledger.checksums and ledger.finished.keys() - build.written:
        checked = Checksums.of(
            records.root_of(build.target), ledger.attrs, build.target.name
        ).arrays

    def source(name: Hashable) -> Source:
        files = sink.source(str(name))
        return (
            replace(files, array=replace(checked[str(name)], array=files.array))
            if checked
            else files
        )

    data = reading(stage, stored, source)
    for name in records.UNFINISHED:
        del data.attrs[name]
    for dim in () if stage.is_joint else ledger.labels:
        lacking = {p.region[dim].start for p in ledger.parts if p.name not in ledger.finished}
        if lacking:
            data = selected(data, {dim: sorted(set(range(data.sizes[dim])) - lacking)})
    return data


def reading(
    stage: ZarrStage, small: xr.Dataset, source: Callable[[Hashable], Source]
) -> xr.Dataset:
    """Return the stage's Dataset, with its images from `source` and all else from `small`."""
    variables = {}
    for name, given in stage.data.variables.items():
        if stage.split.is_image(given) and name in stage.variables:
            values = from_source(source(name), stage.split.block_shape(given))
            variables[name] = xr.Variable(given.dims, values, given.attrs, given.encoding)
        else:
            variables[name] = small.variables[name]
    return xr.Dataset(variables, attrs=small.attrs).set_coords([*stage.data.coords])
