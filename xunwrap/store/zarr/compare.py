"""Checking that a store was begun with the same options and input, before resuming or appending."""

import re
from dataclasses import replace
from typing import Any, Literal

from xunwrap.data.schema import GEOMETRY
from xunwrap.plan.execute import execute
from xunwrap.plan.jobs import Job
from xunwrap.plan.progress import Progress
from xunwrap.read import metadata
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import OVERWRITE
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.jobs import RESHAPED_INPUT
from xunwrap.store.zarr.ledger import Ledger
from xunwrap.store.zarr.pairs import parts_of
from xunwrap.store.zarr.partition import COMMON, Partition
from xunwrap.store.zarr.recipe import attributes_of, differences, facts_of, recipe_of, variable_key
from xunwrap.version import __version__

Mode = Literal["new", "append", "overwrite"]
"""What a run requires of a store in order to keep its finished parts.

- "new": the same pairs, in any order.
- "append": any pairs. Those that the store lacks are added.
- "overwrite": the same pairs in the same order, written by this version of xunwrap.
"""

APPEND = "append=True (--append)"
IN_PLACE = f" in place of {APPEND}"
_FORMAT_1_ATTRIBUTES = ("wavelength", "nlooks", "azimuth_looks", "range_looks")
_FIRST_PAIR_ATTRIBUTES = {f"the attribute {key}" for key in (*metadata.KEYS, *metadata.REFERENCE)}
_DEFAULT_TILES = 2048, 1024
"""The default tile side for large images, in the release that wrote format 1 and now.

A call that leaves `tile` at its default must be able to resume a store of either.
"""


class MismatchError(ValueError):
    """The store was begun with other options or other input."""


def mismatch_error(name: str, reason: str, mode: Mode) -> MismatchError:
    """The error for the store `name`, with the remedy that suits `mode`."""
    instead = IN_PLACE * (mode == "append")
    return MismatchError(
        f"cannot resume {name}: {reason}; to start afresh, name another output "
        f"or pass {OVERWRITE}{instead}"
    )


def ledger_for(partition: Partition) -> Ledger:
    """The ledger of a new store for `partition`, with no finished part."""
    data, layout, labels = partition.data, partition.layout, partition.labels
    facts = facts_of(data, layout, parts_of(labels, layout.block))
    attributes = attributes_of(data, layout)
    return Ledger(recipe_of(data, layout), layout.block, labels, layout.packed, attributes, facts)


def compare(
    partition: Partition, ledger: Ledger, target: Target, mode: Mode, *, progress: bool
) -> Partition:
    """Raise `MismatchError` if options or input differ from `ledger`. `target` is only read.

    Returns `partition` adapted to the store's layout. If the pairs are computed jointly, changed
    input is no error: the affected parts are removed from `ledger`, to be recomputed.
    """
    partition, given = check_recipe(partition, ledger, target, mode)
    if not partition.is_joint:
        layout = replace(partition.layout, block=ledger.block, packed=ledger.packed)
        partition = replace(partition, layout=layout)
    changed = _changed(partition, ledger, target.name, mode, progress)
    if partition.is_joint:
        kept = {part.name for part in partition.ready(ledger.finished)} - changed.keys()
        kept -= {COMMON.name} if changed else set()
        same_form = (ledger.block, ledger.packed) == (given.block, given.packed)
        ledger.finished = {k: v for k, v in ledger.finished.items() if k in kept and same_form}
    elif changed:
        more = f", and in {len(changed) - 1} more" if len(changed) > 1 else ""
        first = f"the {changed[min(changed)]} of {min(changed)}"
        raise mismatch_error(target.name, f"the input has changed in {first}{more}", mode)
    return partition


def check_recipe(
    partition: Partition, ledger: Ledger, target: Target, mode: Mode
) -> tuple[Partition, Ledger]:
    """The checks of `compare` that read no pixels. Returns the partition and its new ledger."""
    is_format_1 = records.format_of(target) == 1
    if is_format_1 and mode != "overwrite":
        partition = _as_format_1(partition, ledger)
    given = ledger_for(partition)
    if is_format_1:
        _complete_format_1(ledger, given, partition, target)
    if reason := _difference(ledger, given, mode):
        raise mismatch_error(target.name, reason, mode)
    return partition, given


def new_pairs(partition: Partition, ledger: Ledger) -> tuple[str, list[int]] | None:
    """The dimension and the positions in the data of the pairs that the store lacks, if any."""
    for dim, names in partition.labels.items():
        known = set(ledger.labels[dim])
        if new := [i for i, name in enumerate(names) if name not in known]:
            return dim, new
    return None


def _as_format_1(partition: Partition, ledger: Ledger) -> Partition:
    """Drop the variables copied from the input, such as coherence, that a format 1 store lacks."""
    carried = ["coherence", *GEOMETRY, *partition.data.coords]
    lacking = [
        n for n in carried if n != partition.layout.mapping and variable_key(n) not in ledger.recipe
    ]
    return replace(partition, data=partition.data.drop_vars(lacking, errors="ignore"))


def _complete_format_1(ledger: Ledger, given: Ledger, partition: Partition, target: Target) -> None:
    """Make a format 1 ledger and the ledger `given` comparable, by changing both in place.

    Format 1 records no attributes or per-pair values, so these are read from the store. It also has
    another default tile, and names a custom solver without the checksum of its code.
    """
    stored, layout = records.opened(target), partition.layout
    small = stored[[name for name in stored.variables if variable_key(name) in given.recipe]]
    ledger.facts = (
        facts_of(small, layout, ledger.parts) if given.labels.keys() == ledger.labels.keys() else {}
    )
    kept = {f"the attribute {name}" for name in _FORMAT_1_ATTRIBUTES}
    attributes = attributes_of(stored, layout)
    ledger.attributes = {k: v for k, v in attributes.items() if k in kept}
    given.attributes = {k: v for k, v in given.attributes.items() if k in kept}
    sides = [partition.data.sizes[dim] for dim in layout.dims]
    then, now = ([min(side, default) for side in sides] for default in _DEFAULT_TILES)
    if [list(each.recipe.get("tile", ())) for each in (ledger, given)] == [then, now]:
        given.recipe["tile"] = ledger.recipe["tile"]
    if isinstance(given.recipe.get("fine"), str):
        given.recipe["fine"] = re.sub(r" \[\w{16}\]$", "", given.recipe["fine"])


def _difference(stored: Ledger, given: Ledger, mode: Mode) -> str:
    """Why the store cannot be resumed, in words, or "" if it can."""
    attributes = given.attributes
    if [names[:1] for names in stored.labels.values()] != [n[:1] for n in given.labels.values()]:
        # These attributes come from the first pair's header, and the first pairs differ.
        attributes = {k: v for k, v in attributes.items() if k not in _FIRST_PAIR_ATTRIBUTES}
        attributes |= {k: v for k, v in stored.attributes.items() if k in _FIRST_PAIR_ATTRIBUTES}
    if found := differences(stored.recipe | stored.attributes, given.recipe | attributes):
        return found
    if mode == "overwrite" and any(e["version"] != __version__ for e in stored.finished.values()):
        return "it was written by another version of xunwrap"
    if found := _other_pairs(stored, given, mode):
        return found
    for part, facts in given.facts.items():
        known = stored.facts.get(part, {})
        if found := differences(known, {name: facts.get(name) for name in known}):
            return f"in {part}, {found}"
    return ""


def _other_pairs(stored: Ledger, given: Ledger, mode: Mode) -> str:
    """Why the difference between the two lists of pairs is not allowed, or "" if it is."""
    changed = [dim for dim in stored.labels if given.labels[dim] != stored.labels[dim]]
    if changed and any(given.block[dim] > 1 for dim in given.labels):
        return "it has other pairs, and these are computed together"
    if changed and mode == "overwrite":
        return "it has other pairs"
    for dim in changed:
        known, here = set(stored.labels[dim]), set(given.labels[dim])
        if here - known and mode != "append":
            return f"{dim} {min(here - known)} is not in the store, and adding it needs {APPEND}"
        if known - here and mode != "append":
            return f"{dim} {min(known - here)} is missing from the input"
        if here - known and len(changed) > 1:
            return f"it can be extended along only one dimension at a time, but {changed} differ"
    return ""


def _changed(
    partition: Partition, ledger: Ledger, store: str, mode: Mode, show: bool
) -> dict[str, str]:
    """For each finished part whose input has changed, the names of the changed layers.

    The input is read again for its checksums, which is far quicker than recomputing the parts.
    """
    parts = [part for part in partition.ready(ledger.finished) if part.name in ledger.finished]
    changed: dict[str, str] = {}

    def check(job: Job, result: Any) -> None:
        then = ledger.finished[job.name]
        names = [
            "phase" if name == "signal" else name
            for kind in ("input", "variables")
            if kind in then  # Format 1 records only "input".
            for name in {**result[kind], **then[kind]}
            if result[kind].get(name) != then[kind].get(name)
            and result.get(RESHAPED_INPUT, {}).get(name, "") != then[kind].get(name)
        ]
        if names:
            changed[job.name] = " and ".join(dict.fromkeys(names))

    jobs = (partition.checksum_job(part, ledger.finished) for part in parts)
    total = sum(part.size for part in parts)
    with Progress(
        "checking the input", total, 0, show=show and total > 0, unit=partition.unit
    ) as bar:
        failures = execute(jobs, check, bar)
    for name, error in failures.items():
        otherwise = f", or leave it out and pass {APPEND}"
        raise OSError(
            f"the input of {name} cannot be read to compare it with {store} ({error}); fix it"
            + otherwise * (mode != "overwrite" and not partition.is_joint)
        ) from error
    return changed
