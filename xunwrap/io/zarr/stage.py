"""A result that is stored in the work area on the way to the output, for the next step to read."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import count

import xarray as xr

from xunwrap.chunks.rewiring import Rewiring, worth_storing
from xunwrap.chunks.sources import source_of
from xunwrap.chunks.tracing import trace
from xunwrap.io.commit.target import Target
from xunwrap.io.commit.work import Work
from xunwrap.io.zarr import ledger as records
from xunwrap.io.zarr.blocks import Blocks, partition_of
from xunwrap.io.zarr.build import Build
from xunwrap.io.zarr.jobs import Variables
from xunwrap.io.zarr.layout import main_image
from xunwrap.io.zarr.partition import Partition
from xunwrap.io.zarr.summary import FailedPairsError
from xunwrap.schema import LAYERS, image_dims

COMPUTED = "computed.zarr"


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
    # A store lists its arrays in no fixed order.
    variables = {
        n: data.variables[n] for n in build.partition.data.variables if n in data.variables
    }
    data = xr.Dataset(variables, attrs=data.attrs).set_coords([*variables.keys() & data.coords])
    for name in records.UNFINISHED:
        del data.attrs[name]
    for dim in () if build.partition.together else ledger.labels:
        lacking = {p.region[dim].start for p in ledger.parts if p.name not in ledger.finished}
        if lacking:
            data = data.isel({dim: sorted(set(range(data.sizes[dim])) - lacking)})
    return data


def stored(work: Work, data: xr.Dataset, *, progress: bool, title: str = "computing") -> xr.Dataset:
    """`data`, with the variables that have to be computed read from a stage."""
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
    """`data`, whose steps on all pairs at once, such as loop closure, read what is stored first.

    Unwrapping needs all places of a pair, and closure all pairs of a place. In one graph they would
    hold the stack in memory.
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
    # Only values pass through the store, so that it sets no limits on names and attributes.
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
        build = Build.anew(work, Partition(bare, replace(partition.layout, stack=())), target)
    skipped = build.pairs_done
    if failures := fill(build, title, progress):
        raise FailedPairsError(failures, build.summary(skipped)) from next(iter(failures.values()))
    values = records.opened(target).variables
    return Rewiring({v.data.name: values[keys[name]] for name, v in variables.items()})


def _rewired(data: xr.Dataset, names: Iterable[Hashable], rewiring: Rewiring) -> xr.Dataset:
    lazy = [name for name in names if data.variables[name].chunks is not None]
    return data.assign({name: rewiring.variable(data.variables[name]) for name in lazy})
