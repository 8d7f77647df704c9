"""A Zarr store as an output: deciding whether to create, resume, append to or replace it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xunwrap.plan.runner import shares_memory
from xunwrap.read.checksums import part_totals
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import OVERWRITE, Work
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.addition import Addition, addition_for
from xunwrap.store.zarr.build import Build
from xunwrap.store.zarr.compare import (
    APPEND,
    IN_PLACE,
    MismatchError,
    Mode,
    check_recipe,
    compare,
    mismatch_error,
)
from xunwrap.store.zarr.damage import is_damaged
from xunwrap.store.zarr.layout import ZarrStage, stage_of
from xunwrap.store.zarr.ledger import Ledger
from xunwrap.store.zarr.recipe import variable_key
from xunwrap.store.zarr.summary import CLOSURE_ERRORS, Summary, raise_for, with_figures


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
        return records.is_finished(work.output) and not is_damaged(work.output)

    def last_steps(self) -> list[str]:
        return []

    def may_rewrite(self, work: Work, kept: Ledger | None, is_own: bool, occupied: bool) -> bool:
        ledger = Ledger.read(work.output)
        if not (ledger and ledger.recipe.keys() & {"close_loops", variable_key("velocity")}):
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
        observe: Callable[[xr.Dataset], None] | None = None,
    ) -> Summary:
        mode, build, output = "overwrite" if note else mode, None, work.output
        if not note and work.ended and "job" not in work.ended and records.is_finished(output):
            build = interrupted_build(work, stage, progress)
        build = build or _build_for(work, stage, mode, progress)
        skipped, failures = build.pairs_done, {}
        if build.target is not output or not records.is_finished(output):
            failures = build.fill(progress)
            is_mixed = build.refused and mode == "new"
            if (failures or is_mixed) and not isinstance(build, Addition):
                raise_for(failures, build.refused, build.summary(skipped))
            if work.mends and build.stage.is_joint:
                _check_same_values(build)
            build.publish(note)
        has_figures = "reference_y" in data or CLOSURE_ERRORS[0] in data
        stored = records.opened(output) if observe or has_figures else xr.Dataset()
        if observe:
            observe(stored)
        summary = with_figures(build.summary(skipped), stored, build.ledger.finished)
        raise_for(failures, build.refused, summary)
        return summary

    def mending(self, work: Work, stage: ZarrStage) -> Mode | None:
        """Return how to go on if the output is this stage's, finished and damaged; else `None`."""
        output, ledger = work.output, Ledger.read(work.output)
        if not (ledger and records.is_finished(output)) or output.is_transaction:
            return None
        try:
            check_recipe(stage, deepcopy(ledger), output, "new")
        except MismatchError:
            return None
        if not is_damaged(output) or (stage.is_joint and not ledger.checksums):
            return None
        return "overwrite" if stage.is_joint else "append"


def _check_same_values(build: Build) -> None:
    """Without `overwrite`, a damaged store gives way only to the values that it had."""
    old = Ledger.read(output := build.work.output)
    if not old or part_totals(old.finished) != part_totals(build.ledger.finished):
        raise mismatch_error(output.name, "it is damaged, and this run gives other values", "new")


def interrupted_build(work: Work, stage: ZarrStage, progress: bool) -> Build | None:
    """Return the complete `Build` of a run interrupted in its final swap, if it made this
    same result.
    """
    if not work.ended or "ledger" not in work.ended:
        return None
    ledger = Ledger.of(deepcopy(work.ended["ledger"]))
    with suppress(MismatchError):
        _, changed = compare(stage, ledger, work.area, "new", progress=progress)
        if not changed and all(part.name in ledger.finished for part in stage.parts):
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
    """Return the store to fill: the output itself, or one in the work area if the output
    has a result.
    """
    output = work.output
    ledger, finished = Ledger.read(output), records.is_finished(output)
    if ledger and finished and mode == "append":
        if stage.is_joint:
            raise _exists_error(output, stage, mode)
        if output.is_transaction:
            return Build.resumed(work, stage, output, mode, progress)
        return addition_for(work, stage, ledger, progress)
    check_replaceable(work)
    if (ledger and not finished) or records.is_vacant(output):
        try:
            return Build.resumed(work, stage, output, mode, progress)
        except MismatchError:
            if mode != "overwrite":
                raise
    if mode == "overwrite":
        work.inputs.check_not_in(output, strict=True)
        if output.is_transaction:
            return Build.created(work, stage, output)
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
