"""Checking that a store was begun with the same options and input, before resuming or appending."""

import warnings
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import xarray as xr

from xunwrap.plan.jobs import checking_jobs
from xunwrap.plan.lazy import from_source
from xunwrap.plan.parts import COMMON, Part, parts_of
from xunwrap.plan.progress import Progress
from xunwrap.plan.runner import Runner, count_threads, log
from xunwrap.read import metadata
from xunwrap.store.commit.input_guard import LOOKUPS_AT_ONCE, InputWatch, can_stamp
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import OVERWRITE
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr import older
from xunwrap.store.zarr.layout import ZarrStage
from xunwrap.store.zarr.ledger import Ledger
from xunwrap.store.zarr.recipe import attributes_of, differences, facts_of, recipe_of, variable_key
from xunwrap.store.zarr.sink import ZarrSink
from xunwrap.version import __version__

Mode = Literal["new", "append", "overwrite"]
"""What a run requires of a store in order to keep its finished parts.

- "new": the same pairs, in any order.
- "append": any pairs. Those that the store lacks are added.
- "overwrite": the same pairs in the same order, written by this version of xunwrap.
"""

APPEND = "append=True (--append)"
REPLACE = "replace_changed=True (--replace-changed)"
IN_PLACE = f" in place of {APPEND}"
_FIRST_PAIR_ATTRIBUTES = {f"the attribute {key}" for key in (*metadata.KEYS, *metadata.REFERENCE)}


class MismatchError(ValueError):
    """The store was begun with other options or other input."""


def mode_of(overwrite: bool, append: bool, replace_changed: bool = False) -> Mode:
    if replace_changed and not append:
        raise ValueError(f"{REPLACE} is for adding to a store; pass {APPEND} too")
    if overwrite and append:
        raise ValueError("both overwrite and append were asked for; keep one")
    return "overwrite" if overwrite else "append" if append else "new"


def mismatch_error(name: str, reason: str, mode: Mode) -> MismatchError:
    """Return the error for the store `name`, with the remedy that suits `mode`."""
    instead = IN_PLACE * (mode == "append")
    return MismatchError(
        f"cannot resume {name}: {reason}; to start afresh, name another output "
        f"or pass {OVERWRITE}{instead}"
    )


def ledger_for(stage: ZarrStage) -> Ledger:
    """Return the ledger of a new store for `stage`, with no finished part."""
    data, layout, labels = stage.data, stage.split, stage.labels
    facts = facts_of(data, layout, parts_of(labels, layout.block))
    attributes = attributes_of(data, layout)
    return Ledger(recipe_of(data, layout), layout.block, labels, layout.packed, attributes, facts)


def compare(
    stage: ZarrStage, ledger: Ledger, target: Target, mode: Mode, *, progress: bool
) -> tuple[ZarrStage, dict[str, str]]:
    """Raise `MismatchError` if the options differ from `ledger`. `target` is only read.

    Returns `stage` adapted to the store's layout, and what has changed in each finished part. If
    the pairs are computed jointly, such parts are instead removed from `ledger`, to be recomputed.
    """
    stage, changed = check_recipe(stage, ledger, target, mode)
    changed |= _changed(stage, ledger, target, mode, progress)
    if not stage.is_joint:
        return stage, changed
    kept = {part.name for part in stage.ready(ledger.finished)} - changed.keys()
    kept -= {COMMON.name} if changed else set()
    ledger.finished = {name: entry for name, entry in ledger.finished.items() if name in kept}
    return stage, {}


def refusals(
    stage: ZarrStage, ledger: Ledger, changed: Mapping[str, str], name: str, mode: Mode
) -> dict[str, Exception]:
    """Return an error for each changed pair. If all have changed, this is other input: raise."""
    compared = {part.name for part in stage.parts if part is not COMMON} & ledger.finished.keys()
    if changed and (mode == "overwrite" or COMMON.name in changed or compared <= changed.keys()):
        more = f", and in {len(changed) - 1} more" if len(changed) > 1 else ""
        raise mismatch_error(name, f"{changed[min(changed)]} of {min(changed)}{more}", mode)
    return {
        part: MismatchError(
            f"{what} of {part}; the stored pair is kept, unless you pass {APPEND} and {REPLACE}"
        )
        for part, what in changed.items()
    }


def check_recipe(
    stage: ZarrStage, ledger: Ledger, target: Target, mode: Mode
) -> tuple[ZarrStage, dict[str, str]]:
    """Make the checks of `compare` that read no pixels."""
    stored_format = records.format_of(target)
    is_older = stored_format in (1, 2) and mode != "overwrite"
    if is_older and not stage.is_joint:
        stage = older.without_additions(stage, ledger)
    stage = _as_stored(stage, ledger)
    given = ledger_for(stage)
    if stored_format == 1:
        older.complete_format_1(ledger, given, stage, target)
    elif is_older:  # Later releases read more facts from the headers.
        given.attributes = {k: v for k, v in given.attributes.items() if k in ledger.attributes}
    if is_older and stage.is_joint:
        older.begin_anew(ledger, given)
    if reason := _difference(ledger, given, mode):
        raise mismatch_error(target.name, reason, mode)
    if stage.is_joint and (ledger.block, ledger.packed) != (given.block, given.packed):
        ledger.finished = {}
    changed = {}
    for part, facts in given.facts.items():
        known = ledger.facts.get(part, {})
        if found := differences(known, {name: facts.get(name) for name in known}):
            if stage.is_joint or mode == "overwrite":
                raise mismatch_error(target.name, f"in {part}, {found}", mode)
            if part in ledger.finished:
                changed[part] = f"{found}, in the coordinates"
    return stage, changed


def _as_stored(stage: ZarrStage, ledger: Ledger) -> ZarrStage:
    """Return `stage` cut as the store is, whatever its own dask chunks are."""
    data, split = stage.data.copy(), stage.split
    for name, variable in stage.data.data_vars.variables.items():
        if not split.is_image(variable) and variable_key(name) in ledger.recipe:
            by_tasks = ledger.recipe[variable_key(name)].endswith(f") {variable.dtype.name}")
            if by_tasks != split.is_streamed(variable) and name not in stage.roles:
                data[name] = variable.chunk() if by_tasks else variable.compute()
    if not stage.is_joint and split.block.keys() == ledger.block.keys():
        split = replace(split, block=ledger.block, packed=ledger.packed)
    return replace(stage, data=data, split=split)


def new_pairs(stage: ZarrStage, ledger: Ledger) -> tuple[str, list[int]] | None:
    """Return the dimension and the positions in the data of the pairs that the store
    lacks, if any.
    """
    for dim, names in stage.labels.items():
        known = set(ledger.labels[dim])
        if new := [i for i, name in enumerate(names) if name not in known]:
            return dim, new
    return None


def _difference(stored: Ledger, given: Ledger, mode: Mode) -> str:
    """Say why the store cannot be resumed, or return "" if it can."""
    attributes = given.attributes
    if [names[:1] for names in stored.labels.values()] != [n[:1] for n in given.labels.values()]:
        # These attributes come from the first pair's header, and the first pairs differ.
        attributes = {k: v for k, v in attributes.items() if k not in _FIRST_PAIR_ATTRIBUTES}
        attributes |= {k: v for k, v in stored.attributes.items() if k in _FIRST_PAIR_ATTRIBUTES}
    stored.recipe.pop("the number of pairs in a chunk", None)  # Formats 1 and 2 repeat `block`.
    if found := differences(stored.recipe | stored.attributes, given.recipe | attributes):
        return found
    if mode == "overwrite" and any(e["version"] != __version__ for e in stored.finished.values()):
        return "it was written by another version of xunwrap"
    return _other_pairs(stored, given, mode)


def _other_pairs(stored: Ledger, given: Ledger, mode: Mode) -> str:
    """Say why the difference between the two lists of pairs is not allowed, or return ""
    if it is.
    """
    changed = [dim for dim in stored.labels if given.labels[dim] != stored.labels[dim]]
    if changed and any(max(given.block[dim], stored.block[dim]) > 1 for dim in given.labels):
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
    stage: ZarrStage, ledger: Ledger, target: Target, mode: Mode, show: bool
) -> dict[str, str]:
    """Return, for each finished part that would now be different, what has changed.

    Files of the same size and time are trusted. Otherwise, if this run and the earlier one both
    know the part's input, that is compared, which is far quicker than unwrapping. Any other part is
    computed again, and its values are compared.
    """
    then = {p.name: e for p in stage.ready(ledger.finished) if (e := ledger.finished.get(p.name))}
    by_input = {name: older.has_same_step(stage, entry) for name, entry in then.items()}
    if stage.step and stage.step.joint and not all(by_input.values()):
        return dict.fromkeys(then, "options")
    is_copy = {name: not (stage.step or entry.get("step")) for name, entry in then.items()}
    stamps = _stamps(stage, {name for name in then if by_input[name] or is_copy[name]})
    by_input = {n: by for n, by in by_input.items() if stamps.get(n, "") != then[n].get("stamp")}
    log.info("%d of %d stored parts are compared by their values", len(by_input), len(then))
    if again := sum(not known for known in by_input.values()):
        log.info("%d stored parts are computed again to compare them: no input is known", again)
    checksums = partial(_checksums, ledger=ledger, target=target, mode=mode, show=show)
    now = checksums(stage, by_input)
    # Earlier formats have no checksums of the output, so those are taken from the store.
    if unsummed := {n: False for n in now if now[n]["output"] and "output" not in then[n]}:
        for name, stored in checksums(_read_back(stage, ledger, target), unsummed).items():
            then[name] = then[name] | {"output": stored["output"]}
    changed, unknown = {}, []
    for name, found in now.items():
        entry = then[name]
        layers = [k for k, v in found["output"].items() if v != entry["output"].get(k)]
        if by_input[name] and found["input"]:
            layers = [*older.changed_inputs(entry["input"], found["input"]), *layers]
            if layers == ["phase"] and older.differs_by_zeros(
                stage, ledger, target, name, found["input"]
            ):
                layers, own = [], entry["input"] | {"signal": found["input"]["signal"]}
                ledger.finished[name] = ledger.finished[name] | {"input": own}
        is_older = entry["version"] != __version__ and ledger.recipe.get("method")
        if layers and is_older and not (by_input[name] or stage.is_joint):
            unknown.append(name)
        elif layers:
            changed[name] = f"the input has changed in the {' and '.join(dict.fromkeys(layers))}"
        elif name in stamps and stamps[name] != entry.get("stamp"):
            ledger.finished[name] = ledger.finished[name] | {"stamp": stamps[name]}
    if unknown:
        warnings.warn(
            f"{len(unknown)} pairs of {target.name}, such as {unknown[0]}, differ from what this "
            "call gives. Another release stored them and their input cannot be compared, so they "
            "are kept as they are",
            stacklevel=2,
        )
    return changed


def _stamps(stage: ZarrStage, names: Collection[str]) -> dict[str, str]:
    """Return the `InputWatch.stamp` of those of the parts that have one."""

    def stamp(part: Part) -> str | None:
        sources, are_all = stage.sources(part)
        return InputWatch(sources).stamp if are_all and can_stamp(sources) else None

    parts = [part for part in stage.parts if part.name in names]
    with ThreadPoolExecutor(LOOKUPS_AT_ONCE) as pool:
        return {part.name: own for part, own in zip(parts, pool.map(stamp, parts)) if own}


def _read_back(stage: ZarrStage, ledger: Ledger, target: Target) -> ZarrStage:
    """Return what `target` holds, as a stage with the same parts."""
    sink = ZarrSink(target, stage)
    labels = {dim: (dim, names) for dim, names in ledger.labels.items()}
    stored = {
        name: (v.dims, from_source(sink.source(str(name)), stage.split.block_shape(v)))
        for name, v in stage.variables.items()
    }
    return replace(stage, data=xr.Dataset(stored, labels))


def _checksums(
    stage: ZarrStage,
    parts: Mapping[str, bool],
    ledger: Ledger,
    target: Target,
    mode: Mode,
    show: bool,
) -> dict[str, dict[str, Any]]:
    """Return the entries that `checking_jobs` give."""
    receipts: dict[str, Any] = {}
    total, threads = sum(part.size for part in stage.parts if part.name in parts), count_threads()
    with Progress("checking the input", total, 0, show=show and total > 0, unit=stage.unit) as bar:
        jobs = checking_jobs(stage, parts, threads, ledger.sent)
        failures = Runner(receipts.__setitem__, bar, stage.stored, threads).run(jobs, len(parts))
    for name, error in failures.items():
        otherwise = f", or leave it out and pass {APPEND}"
        raise OSError(
            f"the input of {name} cannot be read to compare it with {target.name} ({error}); fix it"
            + otherwise * (mode != "overwrite" and not stage.is_joint)
        ) from error
    return {name: records.entry_of(receipt, None) for name, receipt in receipts.items()}
