"""Stages: intermediate results stored as Zarr in the work area for the next step to read."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import count

import xarray as xr

from xunwrap.data.decoding import PACKING
from xunwrap.data.schema import LAYERS, image_dims, main_image
from xunwrap.plan.rewiring import Rewiring, worth_storing
from xunwrap.plan.sources import source_of
from xunwrap.plan.tracing import trace
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import Work
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.blocks import Blocks, partition_of
from xunwrap.store.zarr.build import Build
from xunwrap.store.zarr.chunk_files import ChunkFiles
from xunwrap.store.zarr.jobs import Variables
from xunwrap.store.zarr.partition import Partition
from xunwrap.store.zarr.summary import FailedPairsError

COMPUTED = "computed.zarr"
"""The stage that holds a lazy result before it is exported."""


def fill(build: Build, title: str, progress: bool) -> dict[str, Exception]:
    """`Build.fill` and then `Build.verify`. A stage that fails with no finished part is deleted."""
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
    """The finished pairs of a stage, opened lazily without dask."""
    data, ledger = _opened(build), build.ledger
    # A store lists its arrays in no fixed order.
    variables = {
        n: data.variables[n] for n in build.partition.data.variables if n in data.variables
    }
    data = xr.Dataset(variables, attrs=data.attrs).set_coords([*variables.keys() & data.coords])
    for name in records.UNFINISHED:
        del data.attrs[name]
    for dim in () if build.partition.is_joint else ledger.labels:
        lacking = {p.region[dim].start for p in ledger.parts if p.name not in ledger.finished}
        if lacking:
            data = data.isel({dim: sorted(set(range(data.sizes[dim])) - lacking)})
    return data


def stored(work: Work, data: xr.Dataset, *, progress: bool, title: str = "computing") -> xr.Dataset:
    """Compute the lazy numeric variables into a stage, and return `data` reading from it.

    Variables that only read a file are left as they are.
    """
    data = with_stored_input(work, data, progress)
    lazy = {
        name: variable
        for name, variable in data.variables.items()
        if source_of(variable) is None and variable.dtype.kind in "biufc"
    }
    if not any(variable.ndim >= 2 for variable in lazy.values()):
        return data
    rewiring = _store(work, lazy, work.scratch(COMPUTED), title, progress)
    return _rewired(data, lazy, rewiring)


def with_stored_input(work: Work, data: xr.Dataset, progress: bool) -> xr.Dataset:
    """Stage the input of each step that needs all pairs at once, and return `data` reading it.

    Unwrapping needs all pixels of a pair, and loop closure all pairs of a pixel. Computed in one
    dask graph, they would hold the whole stack in memory.
    """
    numbers = count()
    while layers := worth_storing(data.variables.values()):
        target = work.scratch(f"input-{next(numbers)}.zarr")
        rewiring = _store(work, dict(layers.items()), target, "preparing the stack", progress)
        data = _rewired(data, data.variables, rewiring)
    return data


def _store(
    work: Work, variables: Variables, target: Target, title: str, progress: bool
) -> Rewiring:
    """Write `variables` to the stage `target`, and return their replacement in dask graphs."""
    # Only the values are stored, so Zarr's limits on names and attributes do not apply.
    keys = {name: name if name in LAYERS else f"v{i}" for i, name in enumerate(variables)}
    bare = xr.Dataset({keys[name]: (v.dims, v.data) for name, v in variables.items()})
    main = main_image(bare)
    if origin := trace(main.variable, image_dims(main)):
        bare.attrs["options"] = origin.step.options
    partition = partition_of(bare)
    if origin or isinstance(partition, Blocks):
        build = Build.draft(work, partition, target, progress)
    else:
        # Pairs that are not known to be independent go into one graph, and are computed once.
        build = Build.created(work, Partition(bare, replace(partition.layout, stack=())), target)
    skipped = build.pairs_done
    if failures := fill(build, title, progress):
        raise FailedPairsError(failures, build.summary(skipped)) from next(iter(failures.values()))
    values = _opened(build).variables
    return Rewiring({v.data.name: values[keys[name]] for name, v in variables.items()})


def _opened(build: Build) -> xr.Dataset:
    """Open a stage, with its images read through `ChunkFiles` for speed."""
    data, layout = records.opened(build.target), build.partition.layout
    direct = {
        name: ChunkFiles.of(build.target, str(name)).variable(variable)
        for name, variable in data.data_vars.variables.items()
        if layout.is_image(variable) and _is_plain(variable)
    }
    return data.assign(direct)


def _is_plain(variable: xr.Variable) -> bool:
    """Whether xarray returns the stored values unchanged: no scale, offset or non-NaN fill."""
    packing = [variable.encoding[name] for name in PACKING if name in variable.encoding]
    return variable.dtype.kind in "iufc" and all(value != value for value in packing)


def _rewired(data: xr.Dataset, names: Iterable[Hashable], rewiring: Rewiring) -> xr.Dataset:
    lazy = [name for name in names if data.variables[name].chunks is not None]
    return data.assign({name: rewiring.variable(data.variables[name]) for name in lazy})
