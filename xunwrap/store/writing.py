"""`Writing`: carrying out the plan of any output, for `to_zarr`, `export` and the command alike.

A run may also *keep its pairs*: they are then first stored in the work area, where a failed pair
does not stop the others, and the output is made from all that are there. That store is removed at
the end, unless a later run will need it to add pairs.
"""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import xarray as xr
from dask.utils import format_bytes

from xunwrap.data.schema import TERRAIN
from xunwrap.fingerprint import fingerprint
from xunwrap.plan.lazy import selected
from xunwrap.plan.notices import once_each
from xunwrap.plan.planning import Plan, ToCome, cost_of
from xunwrap.plan.runner import log
from xunwrap.store.commit.work import LAST_RESULT, OVERWRITE, UNWRAPPED_STORE, Work
from xunwrap.store.fitting import fitted, with_stored_terrain
from xunwrap.store.monitoring import (
    LastResult,
    Point,
    Then,
    lacking_reference,
    reference_of,
    split_at_pairs,
)
from xunwrap.store.zarr import interim
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.build import Build
from xunwrap.store.zarr.compare import APPEND, IN_PLACE, MismatchError, Mode
from xunwrap.store.zarr.layout import ZarrStage, stage_of
from xunwrap.store.zarr.ledger import Ledger
from xunwrap.store.zarr.recipe import recipe_of, variable_key
from xunwrap.store.zarr.summary import FailedPairsError, Summary, raise_for
from xunwrap.store.zarr.writer import ZarrOutput, interrupted_build
from xunwrap.version import __version__

_CLOSED_IN_FORMAT_1 = "closed.zarr"  # a store that runs of format 1 may have left in the work area


class Output(Protocol):
    """A kind of output, with its options: a Zarr store, or the files of an export."""

    def stage(self, data: xr.Dataset) -> ZarrStage | None:
        """Return the last stage of computing `data`, or `None` if nothing needs computing."""

    def is_occupied(self, work: Work, data: xr.Dataset, mode: Mode) -> bool:
        """Tell whether a finished result is there. Raises if `data` can never be written there."""

    def check_early(self, work: Work, stage: ZarrStage, mode: Mode) -> None:
        """Raise now for what would be refused later, after hours of unwrapping."""

    def is_complete(self, work: Work, data: xr.Dataset) -> bool:
        """Tell whether everything that an earlier run wrote for `data` is in place."""

    def last_steps(self) -> list[str]:
        """Describe what follows the last stage."""

    def may_rewrite(self, work: Work, kept: Ledger | None, is_own: bool, occupied: bool) -> bool:
        """Tell whether making it anew from the pairs `kept` loses nothing.

        `is_own`: they made it.
        """

    def write(
        self,
        work: Work,
        data: xr.Dataset,
        stage: Any,
        mode: Mode,
        note: dict[str, Any] | None,
        progress: bool,
        observe: Callable[[xr.Dataset], None] | None = None,
    ) -> Summary:
        """Run `stage`, and put the result in place. `note` is given if the run keeps its pairs.

        `observe` is shown the result once it is computed.
        """

    def mending(self, work: Work, stage: ZarrStage) -> Mode | None:
        """Return how to go on if the output is this stage's, finished and damaged; else `None`."""


@dataclass
class Writing:
    """Writes `data`, or with `then` keeps its pairs and writes what follows from them."""

    work: Work
    output: Output
    data: xr.Dataset
    mode: Mode
    progress: bool
    then: Then | None = None
    left_out: Sequence[str] = ()
    """A message for each pair that the data lack because it could not be opened."""
    replaces: bool = field(init=False)
    """Whether a finished output is to be replaced, which a result that lacks a pair never does."""

    def __post_init__(self) -> None:
        """Make the plan, and raise for whatever can be refused without reading a pixel."""
        work, self._is_own = self.work, False
        if self.mode == "append":
            self._prepare_to_append()
        self._result, self._plans = self.data, []
        if self.then:
            self._plans.append(Plan.of(first := stage_of(self.data), stage_of))
            to_be = interim.reading(
                first, first.data, lambda n: ToCome().source(first.variables[n])
            )
            with warnings.catch_warnings(action="ignore"):
                self._result = self.then.sketch(to_be)
        if stage := self.output.stage(self._result):
            self._plans.append(Plan.of(stage, stage_of))
        self._occupied = self.output.is_occupied(work, self._result, self.mode)
        self.replaces = self._occupied and self.mode == "overwrite" and work.ended is None
        is_refused = self._occupied and self.mode == "new" and not work.ended
        if is_refused and stage and (mode := self.output.mending(work, stage)):
            is_kept = self.then and Ledger.read(work.area / UNWRAPPED_STORE)
            self.mode, work.mends = "append" if is_kept else mode, True
            self.replaces = self.mode == "overwrite"
        self._is_rerun = bool(self.then and (work.ended or {}).get("job") == self.then.options)
        if self.replaces and self.left_out:
            raise OSError(
                f"{work.output.name} is not replaced by a result that lacks a pair "
                f"({self.left_out[0]}); repair that pair, or leave it out of the input"
            )

    def describe(self, threads: int, on_cluster: bool) -> str:
        """Return the stages, with what each would cost from the start."""
        self._check()
        costs = [cost_of(stage, threads, on_cluster) for p in self._plans for stage in p.stages]
        lines = [f"{number}. {cost}" for number, cost in enumerate(costs, 1)]
        lines += [f"{len(lines) + 1}. {step}" for step in self.output.last_steps()]
        disk = sum(cost.written for cost in costs) + self._result.nbytes * (len(lines) > len(costs))
        memory = threads * max((cost.memory for cost in costs), default=0)
        return "\n".join(
            [
                f"The plan for {self.work.output.name}, on {threads} thread{'s' * (threads > 1)}:",
                *lines,
                f"In all: {sum(cost.tasks for cost in costs):,} tasks; about {format_bytes(memory)}"
                f" of memory; at most {format_bytes(disk)} on disk, before compression.",
                *self._already_there(),
            ]
        )

    def run(self) -> Summary:
        """Carry out the plan, and raise `FailedPairsError` at the end if pairs have failed."""
        started = time.perf_counter()
        try:
            with once_each():
                summary = self._run_kept(self.then) if self.then else self._run_directly()
        except FailedPairsError as error:
            error.summary = replace(error.summary, seconds=time.perf_counter() - started)
            raise
        return replace(summary, seconds=time.perf_counter() - started)

    def _prepare_to_append(self) -> None:
        """Keep the pairs if the output is made from all of them, and fit them to the old ones."""
        work, is_zarr = self.work, isinstance(self.output, ZarrOutput)
        if not self.then and not work.output.is_transaction:
            if split := split_at_pairs(self.data, repr(self.output)):
                self.data, self.then = split
            elif not is_zarr:
                self.then = Then(lambda data, _: data, lambda data: data, repr(self.output))
        target = work.area / UNWRAPPED_STORE if self.then else work.output
        if not (ledger := Ledger.read(target)) or not ledger.finished:
            return
        if _has_other_grid(self.data, ledger):
            self.data = fitted(self.data, records.opened(target), work.output.name)
        if any(name in self.data or variable_key(name) in ledger.recipe for name in TERRAIN):
            self.data = with_stored_terrain(self.data, records.opened(target))

    def _check(self) -> None:
        if self.then and not self._is_rerun:
            self._check_rewrite()
        elif not self.then and self._plans:
            self.output.check_early(self.work, self._plans[0].final, self.mode)

    def _already_there(self) -> list[str]:
        target = self.work.area / UNWRAPPED_STORE if self.then else self.work.output
        if not self._plans or self.mode == "overwrite" or not (ledger := Ledger.read(target)):
            return []
        stage = self._plans[0].final
        count = sum(part.size for part in stage.parts if part.name in ledger.finished)
        return [f"{count} {stage.unit} are stored already, and are only checked."] * bool(count)

    def _run_directly(self) -> Summary:
        plan = self._plans[0] if self._plans else None
        if plan and plan.interim:
            self._check()
        return self._write(self.data, plan, None)

    def _write(
        self, data: xr.Dataset, plan: Plan | None, note: dict[str, Any] | None, observe: Any = None
    ) -> Summary:
        self._store_interim(plan, "input")
        mode, stage = "append" if note and self._is_own else self.mode, plan and plan.final
        return self.output.write(self.work, data, stage, mode, note, self.progress, observe)

    def _store_interim(self, plan: Plan | None, name: str) -> None:
        for number, stage in enumerate(plan.interim if plan else ()):
            target = self.work.scratch(f"{name}-{number}.zarr")
            interim.store(self.work, stage, target, self.mode, self.progress)

    def _run_kept(self, then: Then) -> Summary:
        work, plan = self.work, self._plans[0]
        may_have_ended = self._is_rerun and not work.area.has(UNWRAPPED_STORE)
        if not may_have_ended:
            self._check_rewrite()
        self._store_interim(plan, "wrapped")
        if may_have_ended:
            is_complete = self.output.is_complete(work, self._result)
            if is_complete and (ended := interrupted_build(work, plan.final, self.progress)):
                return ended.summary(ended.pairs_done)
            self._check_rewrite()
        build = self._kept_build(plan.final)
        skipped = build.pairs_done
        failures = interim.fill(build, self.progress)
        summary = build.summary(skipped)
        if not (failures and (self.replaces or not build.pairs_done)):
            self._clear_later(keep=bool(failures or self.left_out or self.mode == "append"))
            summary = self._from_kept(then, build, summary, failures)
        raise_for(failures, build.refused, summary)
        return summary

    def _from_kept(
        self, then: Then, build: Build, summary: Summary, failures: dict[str, Exception]
    ) -> Summary:
        """Make the output from the kept pairs. Those that cannot take part join `failures`."""
        work, pairs, appends = self.work, interim.finished_pairs(build), self.mode == "append"
        old = LastResult.read(work.area) if appends and self._occupied else None
        point = self._earlier_reference(old) if appends and then.chooses_reference else None
        if isinstance(point, Mapping):
            pairs = _without_unfit(pairs, point, build, failures)
        result = then.apply(pairs, point)
        outputs = {name: entry.get("output") for name, entry in build.ledger.finished.items()}
        new = LastResult(fingerprint([then.options, outputs, build.ledger.facts, __version__]))
        if old and old.made_from == new.made_from and self.output.is_complete(work, result):
            log.info("%s is up to date", work.output.name)
            return summary
        final = Plan.of(stage, stage_of) if (stage := self.output.stage(result)) else None
        note = {"job": then.options, "ledger": build.ledger.attrs}
        last = self._write(result, final, note, new.observe if appends else None)
        if appends:
            new.save(work.area)
        return replace(
            summary,
            labelled=summary.labelled if last.labelled is None else last.labelled,
            closure_errors=last.closure_errors,
            with_velocity=last.with_velocity,
            reference=last.reference,
            changes=(*summary.changes, *(new.movement_since(old) if old else ())),
        )

    def _earlier_reference(self, old: LastResult | None) -> Point | None:
        if old is None and self._occupied and isinstance(self.output, ZarrOutput):
            return reference_of(records.opened(self.work.output))
        if old is None and self._occupied:
            warnings.warn(
                f"the reference point of {self.work.output.name} is not on record, so it is "
                "chosen anew, and kept from now on",
                stacklevel=2,
            )
        return old.reference if old else None

    def _clear_later(self, *, keep: bool) -> None:
        """Choose what is deleted from the work area once the output is in place."""
        work = self.work
        work.spent = [name for name in work.spent if name != UNWRAPPED_STORE]
        if not keep and Ledger.read(work.area / UNWRAPPED_STORE):
            work.spent += [UNWRAPPED_STORE, LAST_RESULT]
        if records.format_of(work.area / _CLOSED_IN_FORMAT_1):
            work.spent.append(_CLOSED_IN_FORMAT_1)

    def _check_rewrite(self) -> None:
        """An output is made anew only with `overwrite`, or if its own pairs are still kept."""
        work, appends = self.work, self.mode == "append"
        kept = Ledger.read(work.area / UNWRAPPED_STORE)
        self._is_own = bool((appends or self._is_rerun) and kept and kept.finished)
        if self.mode == "overwrite":
            self._is_own = False
        elif not self.output.may_rewrite(work, kept, self._is_own, self._occupied):
            raise FileExistsError(
                f"adding to {work.output.name} needs its unwrapped pairs, which only a run with "
                f"{APPEND} keeps; give all the pairs, with {OVERWRITE}{IN_PLACE}"
                if appends
                else f"{work.output.name} exists; name another output, or pass {OVERWRITE}"
            )

    def _kept_build(self, stage: ZarrStage) -> Build:
        """Resume the store of the kept pairs, or start one."""
        work, kept, show = self.work, self.work.area / UNWRAPPED_STORE, self.progress
        if self.mode != "append":
            stage = interim.short_lived(stage, kept)
        if not (records.format_of(kept) or records.is_vacant(kept)):
            raise FileExistsError(
                f"{kept.name} was not written by xunwrap; move it, or name another output"
            )
        if self.mode != "overwrite":
            return Build.resumed(work, stage, kept, self.mode, show)
        if not self.replaces and not work.scratch(UNWRAPPED_STORE).children():
            return Build.draft(work, stage, kept, show)
        # The kept pairs belong to the old output, and must last until that is replaced. If this
        # run's pairs differ, they go to the scratch folder.
        with suppress(MismatchError):
            if not records.is_vacant(kept):
                return Build.resumed(work, stage, kept, "overwrite", show)
        return Build.draft(work, stage, work.scratch(UNWRAPPED_STORE), show)


def _has_other_grid(data: xr.Dataset, ledger: Ledger) -> bool:
    """Tell whether the store has other coordinates, as far as its ledger tells without
    opening it.
    """
    stage = stage_of(data)
    recipe = recipe_of(stage.data, stage.split)
    return any(recipe.get(k) != ledger.recipe.get(k) for k in map(variable_key, stage.split.dims))


def _without_unfit(
    pairs: xr.Dataset, point: Mapping[str, float], build: Build, failures: dict[str, Exception]
) -> xr.Dataset:
    """Return `pairs` less those that have data, but none at the reference point.

    They join `failures`.
    """
    finished = [part.name for part in build.ledger.parts if part.name in build.ledger.finished]
    has_data = [build.ledger.finished[name]["pixels"].get("unwrapped_phase") for name in finished]
    unfit = [at for at in lacking_reference(pairs, point) if has_data[at]]
    for at in unfit:
        failures[finished[at]] = LookupError(
            f"it has no data at the reference point y={point['y']:.10g}, x={point['x']:.10g}; "
            "to use it, choose another point with reference="
        )
    others = sorted(set(range(len(finished))) - set(unfit))
    return selected(pairs, dict.fromkeys(build.ledger.labels, others)) if unfit else pairs
