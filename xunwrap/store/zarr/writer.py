"""A Zarr store as an output: deciding whether to create, resume, append to or replace it."""

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xunwrap.plan.runner import shares_memory
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import OVERWRITE, Work
from xunwrap.store.zarr import ledger as records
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
from xunwrap.store.zarr.layout import ZarrStage, stage_of
from xunwrap.store.zarr.ledger import ROOT_KEYS, Ledger
from xunwrap.store.zarr.summary import CLOSURE_ERRORS, FailedPairsError, Summary, closure_errors


@dataclass(frozen=True)
class ZarrOutput:
    """The `Output` of `to_zarr`, with its options."""

    zarr_format: int = 3
    sharded: bool = True
    overviews: Sequence[int] = ()

    def stage(self, data: xr.Dataset) -> ZarrStage:
        return stage_of(data, self.zarr_format, self.sharded, self.overviews)

    def is_occupied(self, work: Work, data: xr.Dataset, mode: Mode) -> bool:
        output = work.output
        if output.in_memory and not shares_memory():
            raise ValueError(
                "other processes cannot write to a store in memory; use a path or a URL"
            )
        is_ours = bool(records.format_of(output))
        if not (mode == "append" and is_ours and records.is_finished(output)):
            check_replaceable(work)
        return records.is_finished(output) if is_ours else not records.is_vacant(output)

    def check_early(self, work: Work, stage: ZarrStage, mode: Mode) -> None:
        output, ledger = work.output, Ledger.read(work.output)
        if records.is_vacant(output):
            return
        if mode == "overwrite":
            work.inputs.check_not_in(output, strict=True)
        elif ledger and (work.ended or not records.is_finished(output)):
            check_recipe(stage, ledger, output, mode)
        elif not (ledger and mode == "append" and not stage.is_joint):
            raise _exists_error(output, stage, mode)

    def is_complete(self, work: Work, data: xr.Dataset) -> bool:
        return records.is_finished(work.output)

    def last_steps(self) -> list[str]:
        return []

    def may_rewrite(self, work: Work, kept: Ledger | None, is_own: bool, occupied: bool) -> bool:
        ledger = Ledger.read(work.output)
        if not (ledger and "close_loops" in ledger.recipe):
            return records.is_vacant(work.output)
        # The output is indexed by pairs, or by dates if it is a time series.
        pairs = [name for names in kept.labels.values() for name in names] if kept else []
        known = {*pairs, *(date for name in pairs for date in name.split("_"))}
        is_kept = all(known.issuperset(names) for names in ledger.labels.values())
        return not occupied or (is_kept and is_own)

    def write(
        self,
        work: Work,
        data: xr.Dataset,
        stage: ZarrStage,
        mode: Mode,
        note: dict[str, Any] | None,
        progress: bool,
    ) -> Summary:
        mode, build = "overwrite" if note else mode, None
        if not note and work.ended and "job" not in work.ended and records.is_finished(work.output):
            build = interrupted_build(work, stage, progress)
        build = build or _build_for(work, stage, mode, progress)
        skipped = build.pairs_done
        if build.target is not work.output or not records.is_finished(work.output):
            if failures := build.fill(progress):
                summary = build.summary(skipped)
                raise FailedPairsError(failures, summary) from next(iter(failures.values()))
            _publish(build, note or {"ledger": build.ledger.attrs})
        errors = closure_errors(records.opened(work.output)) if CLOSURE_ERRORS[0] in data else None
        return replace(build.summary(skipped), closure_errors=errors)


def interrupted_build(work: Work, stage: ZarrStage, progress: bool) -> Build | None:
    """The complete `Build` of a run interrupted in its final swap, if it made this same result."""
    if not work.ended or "ledger" not in work.ended:
        return None
    ledger = Ledger.of(deepcopy(work.ended["ledger"]))
    with suppress(MismatchError):
        compare(stage, ledger, work.area, "new", progress=progress)
        if all(part.name in ledger.finished for part in stage.parts):
            return Build(work, stage, work.output, ledger)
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


def _build_for(work: Work, stage: ZarrStage, mode: Mode, progress: bool) -> Build:
    """The store to fill: the output itself, or one in the work area if the output has a result."""
    output = work.output
    ledger, finished = Ledger.read(output), records.is_finished(output)
    if ledger and finished and mode == "append":
        return _build_for_append(work, stage, ledger, progress)
    check_replaceable(work)
    if (ledger and not finished) or records.is_vacant(output):
        try:
            return Build.resumed(work, stage, output, mode, progress)
        except MismatchError:
            if mode != "overwrite":
                raise
    if mode == "overwrite":
        work.inputs.check_not_in(output, strict=True)
        return Build.draft(work, stage, work.scratch("new.zarr"), progress)
    raise _exists_error(output, stage, mode)


def _exists_error(output: Target, stage: ZarrStage, mode: Mode) -> Exception:
    remedy = f"name another output, or pass {OVERWRITE}"
    if Ledger.read(output) is None:
        return FileExistsError(f"{output.name} exists; {remedy}{IN_PLACE * (mode == 'append')}")
    if mode == "append":
        return mismatch_error(
            output.name, "it is finished, and its pairs are computed together", mode
        )
    more = "" if stage.is_joint else f" or {APPEND} to add pairs"
    return FileExistsError(f"{output.name} exists and is finished; {remedy} to replace it{more}")


def _build_for_append(work: Work, stage: ZarrStage, ledger: Ledger, progress: bool) -> Build:
    output, addition = work.output, work.scratch("added.zarr")
    if stage.is_joint:
        raise _exists_error(output, stage, "append")
    stage = compare(stage, ledger, output, "append", progress=progress)
    if new_pairs(stage, ledger):
        return Build.addition(work, stage, ledger, addition, progress)
    work.discard(addition)
    return Build(work, stage, output, ledger)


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
