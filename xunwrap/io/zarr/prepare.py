"""Getting a store ready for a result: new, resumed, grown or replaced, or else refused."""

from dataclasses import replace
from typing import Any, Literal

import xarray as xr

from xunwrap.chunks.execute import execute
from xunwrap.chunks.jobs import Job
from xunwrap.io.zarr import ledger as records
from xunwrap.io.zarr.ledger import Ledger
from xunwrap.io.zarr.pairs import Labels
from xunwrap.io.zarr.partition import Partition
from xunwrap.io.zarr.recipe import differences, entry, recipe_of
from xunwrap.io.zarr.target import Target
from xunwrap.progress import Progress
from xunwrap.schema import GEOMETRY

Mode = Literal["new", "reuse", "append", "overwrite"]
"""What a finished store means: an error, nothing to do, room for more pairs, or nothing."""

_OVERWRITE = "overwrite=True (--overwrite)"
_APPEND = "append=True (--append)"


class MismatchError(ValueError):
    """The store was begun with other options or other input."""


def prepare(
    partition: Partition, target: Target, mode: Mode, *, progress: bool
) -> tuple[Partition, Ledger]:
    """Make `target` ready to take the pixels. A refusal changes nothing in it."""
    if mode == "overwrite" or records.is_vacant(target):
        return partition, _create(partition, target)
    ledger = Ledger.read(target)
    if ledger is None:
        raise FileExistsError(f"{target.name} exists; name another output, or pass {_OVERWRITE}")
    if mode == "new" and records.is_finished(target):
        raise FileExistsError(
            f"{target.name} exists and is finished; name another output, or pass {_OVERWRITE} "
            f"to replace it or {_APPEND} to add pairs"
        )
    if records.format_of(target) == 1:
        partition = _as_format_1(partition, ledger)
    if difference := differences(ledger.recipe, recipe_of(partition.data, partition.layout)):
        raise _refusal(target, difference)
    added = _added(partition, ledger.labels, target, append=mode == "append")
    if partition.indivisible and records.is_finished(target):
        raise _refusal(target, "it is finished, and these pairs are computed together")
    if partition.indivisible or (not ledger.finished and partition.labels == ledger.labels):
        return partition, _create(partition, target)
    partition = Partition(
        partition.data, replace(partition.layout, block=ledger.block, packed=ledger.packed)
    )
    _check_input(partition, ledger, target, progress)
    if added:
        _grow(partition, ledger, target, *added)
    return partition, ledger


def _as_format_1(partition: Partition, ledger: Ledger) -> Partition:
    """Without what results did not yet carry when the store was begun."""
    carried = ["coherence", *GEOMETRY, *partition.data.coords]
    lacking = [
        n for n in carried if n != partition.layout.mapping and entry(n) not in ledger.recipe
    ]
    return replace(partition, data=partition.data.drop_vars(lacking, errors="ignore"))


def check_replaceable(target: Target) -> None:
    """Overwriting empties a folder, so it is for Zarr stores only."""
    if target.children() and not target.children() & {"zarr.json", ".zgroup", ".zattrs"}:
        raise FileExistsError(
            f"{target.name} is not a Zarr store, so it is not overwritten; name another output"
        )


def _create(partition: Partition, target: Target) -> Ledger:
    check_replaceable(target)
    if target.children() and target.is_read_by(partition.data):
        raise ValueError(f"the data are read from {target.name} itself; name another output")
    skeleton = partition.layout.skeleton(partition.data.assign_attrs(records.UNFINISHED))
    ledger = Ledger(
        recipe_of(partition.data, partition.layout),
        partition.layout.block,
        partition.labels,
        partition.layout.packed,
    )
    records.clear(target, partition.layout.zarr_format)
    ledger.lay_out(target, skeleton)
    return ledger


def _added(
    partition: Partition, stored: Labels, target: Target, *, append: bool
) -> tuple[str, list[int]] | None:
    """The dimension along which the data have pairs that the store lacks, and their positions."""
    changed = [dim for dim in stored if partition.labels[dim] != stored[dim]]
    if changed and partition.layout.pairs_per_block > 1:
        raise _refusal(target, "it has other pairs, and these are computed together")
    added = {}
    for dim in changed:
        known, given = set(stored[dim]), set(partition.labels[dim])
        new = [i for i, name in enumerate(partition.labels[dim]) if name not in known]
        if new and not append:
            extra = f"{dim} {partition.labels[dim][new[0]]} is not in the store"
            raise _refusal(target, f"{extra}, and adding it needs {_APPEND}")
        if known - given and not append:
            raise _refusal(target, f"{dim} {min(known - given)} is missing from the input")
        if new:
            added[dim] = new
    if added and len(changed) > 1:
        raise _refusal(target, f"it grows along one dimension at a time, but {changed} differ")
    return next(iter(added.items()), None)


def _check_input(partition: Partition, ledger: Ledger, target: Target, show: bool) -> None:
    """Read the input of the finished pairs again, which is far quicker than unwrapping it."""
    parts = [part for part in partition.parts if part.name in ledger.finished]
    changed: list[str] = []

    def compare(job: Job, result: Any) -> None:
        then = ledger.finished[job.name]
        names = [
            name
            for kind in ("input", "variables")
            if kind in then  # Format 1 has only the first.
            for name in {**result[kind], **then[kind]}
            if result[kind].get(name) != then[kind].get(name)
        ]
        if names := list(dict.fromkeys(names)):
            layers = " and ".join("phase" if name == "signal" else name for name in names)
            changed.append(f"the {layers} of {job.name}")

    jobs = (
        partition.checksums(part, of_input="signal" in ledger.finished[part.name]["input"])
        for part in parts
    )
    total = sum(part.size for part in parts)
    with Progress("checking the input", total, 0, show=show and bool(total)) as bar:
        failures = execute(jobs, compare, bar)
    for name, error in failures.items():
        raise OSError(
            f"the input of {name} cannot be read to compare it with {target.name} ({error}); "
            f"mend it, or leave it out and pass {_APPEND}"
        ) from error
    if changed:
        more = f", and in {len(changed) - 1} more" if len(changed) > 1 else ""
        raise _refusal(target, f"the input has changed in {min(changed)}{more}")


def _grow(partition: Partition, ledger: Ledger, target: Target, dim: str, added: list[int]) -> None:
    stored = xr.open_zarr(target.store, consolidated=False, chunks=None)
    skeleton = partition.layout.skeleton(
        partition.grown(stored, dim, added).assign_attrs({records.STATUS: "unfinished"})
    )
    new = [partition.labels[dim][i] for i in added]
    ledger.labels = {**ledger.labels, dim: ledger.labels[dim] + new}
    ledger.lay_out(target, skeleton)


def _refusal(target: Target, reason: str) -> MismatchError:
    return MismatchError(
        f"cannot go on with {target.name}: {reason}; to start anew name another output, "
        f"or pass {_OVERWRITE}"
    )
