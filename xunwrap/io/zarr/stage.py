"""A result that is stored in the work area on the way to the output, for the next step to read."""

import json
from collections.abc import Collection, Hashable
from contextlib import suppress
from dataclasses import replace

import xarray as xr

from xunwrap.chunks.sources import source_of
from xunwrap.fingerprint import fingerprint
from xunwrap.io.commit.work import Work
from xunwrap.io.zarr import ledger as records
from xunwrap.io.zarr.blocks import Blocks
from xunwrap.io.zarr.build import Build
from xunwrap.io.zarr.layout import main_image
from xunwrap.io.zarr.partition import Partition
from xunwrap.io.zarr.writer import partition_of
from xunwrap.schema import LAYERS


def fill(build: Build, title: str, progress: bool) -> dict[str, Exception]:
    """Store and verify what is lacking, and give the errors of the pairs that failed."""
    try:
        failures = build.fill(title, progress)
        build.verify()
    except Exception:
        if not build.ledger.finished:
            with suppress(OSError):
                build.work.discard(build.target)
        raise
    return failures


def finished_pairs(build: Build) -> xr.Dataset:
    """What a stage holds, without dask."""
    data, ledger = records.opened(build.target), build.ledger
    del data.attrs[records.STATUS]
    for dim in () if build.partition.together else ledger.labels:
        lacking = {p.region[dim].start for p in ledger.parts if p.name not in ledger.finished}
        if lacking:
            data = data.isel({dim: sorted(set(range(data.sizes[dim])) - lacking)})
    return data


def identity(build: Build) -> str:
    """A checksum that changes whenever the pixels of a stage do."""
    return fingerprint(json.dumps(build.ledger.attrs, sort_keys=True))


def stored(work: Work, data: xr.Dataset, names: Collection[Hashable]) -> xr.Dataset:
    """`data`, with those of the variables `names` that have to be computed read from a stage."""
    lazy = [name for name in names if source_of(data.variables[name]) is None]
    lazy = [name for name in lazy if data[name].dtype.kind in "biufc"]
    if not any(data[name].ndim >= 2 for name in lazy):
        return data
    # Only values pass through the store, so that it sets no limits on names and attributes.
    keys = {name: name if name in LAYERS else f"v{number}" for number, name in enumerate(lazy)}
    bare = xr.Dataset({key: (data[name].dims, data[name].data) for name, key in keys.items()})
    bare.attrs = {key: data.attrs[key] for key in ["options"] if isinstance(data.attrs.get(key), str)}
    partition, target = partition_of(bare), work.scratch("computed.zarr")
    if isinstance(partition, Blocks) or main_image(bare).name in partition.origins:
        build = Build.draft(work, partition, target, progress=False)
    else:
        # Pairs that are not known to be independent go into one graph, and are computed once.
        whole = Partition(bare.drop_attrs(), replace(partition.layout, stack=()))
        build = Build.anew(work, whole, target)
    for error in fill(build, "", progress=False).values():
        raise error
    values, data = records.opened(target), data.copy()
    for name, key in keys.items():
        variable = values.variables[key]
        variable.attrs, variable.encoding = data[name].attrs, data[name].encoding
        data[name] = variable
    return data
