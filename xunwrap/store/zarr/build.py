"""A store under construction: creating or resuming it, filling it, and verifying it."""

import posixpath
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import dask.array as da
import xarray as xr
import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from xunwrap.plan.jobs import writing_jobs
from xunwrap.plan.parts import COMMON, Part
from xunwrap.plan.planning import describe_grain
from xunwrap.plan.progress import Progress, announce_compiling
from xunwrap.plan.receipt import Receipt
from xunwrap.plan.runner import Runner, WriteError, count_threads, log
from xunwrap.store.commit.inputs import InputWatch
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import Swap, Work
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.compare import MismatchError, Mode, compare, ledger_for, new_pairs
from xunwrap.store.zarr.layout import ZarrStage, without_format_warnings
from xunwrap.store.zarr.ledger import ROOT_KEYS, Ledger
from xunwrap.store.zarr.sink import ZarrSink
from xunwrap.store.zarr.summary import Summary, labelled_share, worst_of
from xunwrap.version import __version__

_METADATA = {"zarr.json", ".zgroup", ".zattrs", ".zarray"}
_LEDGER_SAVES = 4
"""How often a run rewrites the whole ledger. In between, each finished part gets a small file.

With more, the bytes written grow as the square of the number of pairs, which
`test_the_record_of_finished_pairs_grows_linearly` shows. With fewer, resuming reads more files.
"""


@dataclass
class Build:
    """The store `target`: the skeleton of `stage`, and the parts finished in `ledger`."""

    work: Work
    stage: ZarrStage
    target: Target
    ledger: Ledger
    inherited: frozenset[str] = frozenset()
    """When appending: the finished parts whose pixels are in the output and not in `target`."""

    @classmethod
    def created(cls, work: Work, stage: ZarrStage, target: Target) -> Self:
        """Start an empty store, replacing whatever `target` holds."""
        ledger = ledger_for(stage)
        skeleton = stage.split.skeleton(stage.data.assign_attrs(records.UNFINISHED))
        _ = stage.shared  # Its errors, as of the reference point, come before anything is replaced.
        if target is not work.output:
            work.discard(target)
        records.create(target, skeleton, ledger)
        return cls(work, stage, target, ledger)

    @classmethod
    def resumed(
        cls, work: Work, stage: ZarrStage, target: Target, mode: Mode, progress: bool
    ) -> Self:
        """Resume the store in `target`, or create it. A `MismatchError` leaves it unchanged."""
        if records.is_vacant(target) or (ledger := Ledger.read(target)) is None:
            return cls.created(work, stage, target)
        listed = len(ledger.finished)
        stage = compare(stage, ledger, target, mode, progress=progress)
        if not ledger.finished:
            return cls.created(work, stage, target)
        if len(ledger.finished) < listed:
            ledger.save(target)
        if new := new_pairs(stage, ledger):
            skeleton, ledger = _extended(stage, ledger, target, *new)
            swap = metadata_swap(work, target, skeleton | ledger.keys())
            work.swap(replace(swap, removed=sorted(ROOT_KEYS)))
        return cls(work, stage, target, ledger)

    @classmethod
    def draft(
        cls, work: Work, stage: ZarrStage, target: Target, progress: bool, mode: Mode = "overwrite"
    ) -> Self:
        """Resume a store in the work area if it is for this result, or else restart it."""
        with suppress(MismatchError):
            return cls.resumed(work, stage, target, mode, progress)
        return cls.created(work, stage, target)

    @classmethod
    def addition(
        cls, work: Work, stage: ZarrStage, old: Ledger, target: Target, progress: bool
    ) -> Self:
        """A store in the work area for appending: the extended skeleton, and only the new pairs.

        `old` is the output's ledger. New pairs that an interrupted run has finished are kept.
        """
        new = new_pairs(stage, old)
        assert new is not None
        skeleton, ledger = _extended(stage, old, work.output, *new)
        begun = Ledger.read(target)
        if begun and replace(begun, finished={}) == replace(ledger, finished={}):
            begun.finished = {k: v for k, v in begun.finished.items() if k not in old.finished}
            with suppress(MismatchError):
                compare(stage, begun, target, "append", progress=progress)
                ledger.finished |= begun.finished
        if ledger.finished == old.finished:
            work.discard(target)
            records.create(target, skeleton, ledger)
        else:
            target.put(skeleton)
        return cls(work, stage, target, ledger, frozenset(old.finished))

    @property
    def parts(self) -> list[Part]:
        """The parts of the whole store. When appending, the data may hold only some of them."""
        return self.stage.parts if self.stage.is_joint else self.ledger.parts

    @property
    def done(self) -> int:
        """The number of finished pairs or blocks, as the progress bar counts them."""
        return sum(part.size for part in self.parts if part.name in self.ledger.finished)

    @property
    def pairs(self) -> int:
        return prod(map(len, self.ledger.labels.values()))

    @property
    def pairs_done(self) -> int:
        """The number of finished pairs. Pairs that are computed jointly finish all at once."""
        if not self.stage.is_joint:
            return self.done
        return self.pairs * all(part.name in self.ledger.finished for part in self.parts)

    def summary(self, skipped: int) -> Summary:
        written, labelled = self.pairs_done - skipped, labelled_share(self.ledger.finished)
        unit = "date" if list(self.ledger.labels) == ["time"] else "pair"
        name, worst = self.work.output.name, worst_of(self.ledger.finished)
        return Summary(name, self.pairs, written, skipped, labelled, None, 0, unit, worst)

    def fill(self, progress: bool) -> dict[str, Exception]:
        """Compute and store the unfinished parts. Return the error of each that stays unfinished.

        For a single image or jointly computed pairs, the first error is raised instead.
        """
        failures: dict[str, Exception] = {}
        stage, finished = self.stage, self.ledger.finished
        total = self.done + sum(part.size for part in stage.parts if part.name not in finished)
        show = progress and total > self.done
        bar = Progress(stage.title, total, self.done, show=show, unit=stage.unit)
        watch = InputWatch(stage.foreign)
        with bar, announce_compiling(progress):
            while not failures and (
                parts := [part for part in stage.ready(finished) if part.name not in finished]
            ):
                failures = self._write(parts, bar)
        watch.check()
        if failures and (stage.is_joint or len(self.parts) == 1):
            raise next(iter(failures.values()))
        for part in self.parts:
            if part.name not in finished:
                failures.setdefault(part.name, LookupError("unfinished, and not in this input"))
        if failures:
            self.ledger.save(self.target)
        return failures

    def verify(self) -> list[str]:
        """Check that the chunk files total at least the bytes written, and return all keys."""
        self.work.claim.check()
        self.target.remove_partial_files()
        sizes, finished = self.target.sizes(), self.ledger.finished
        streamed = set(self.stage.variables)
        found = sum(
            size
            for key, size in sizes.items()
            if streamed & set(key.split("/")) and posixpath.basename(key) not in _METADATA
        )
        own = [name for name in finished if name not in self.inherited]
        if found < (written := sum(finished[name].get("bytes", 0) for name in own)):
            self.ledger.finished = {name: finished[name] for name in self.inherited}
            self.ledger.save(self.target)
            raise WriteError(
                f"{self.target.name} holds {found:,} of the {written:,} bytes that were written, "
                "so files were removed or truncated; run again to recompute them"
            )
        return list(sizes)

    def final_metadata(self, keys: list[str]) -> dict[str, bytes]:
        """The ledger and the consolidated root metadata, marked finished. `keys` are `target`'s."""
        documents = (
            _metadata(self.work.output, list(self.work.output.sizes())) if self.inherited else {}
        )
        ledger = self.ledger
        if self.stage.is_joint:
            # One entry for the whole stack: one for each block would slow down opening the store.
            pixels = sum(
                (Counter(entry["pixels"]) for entry in ledger.finished.values()), Counter()
            )
            whole = {"input": {}, "pixels": dict(pixels), "version": __version__}
            ledger = replace(ledger, finished={ledger.parts[0].name: whole})
        documents |= _metadata(self.target, keys) | ledger.keys()
        buffers: dict[str, Any] = {
            k: cpu.Buffer.from_bytes(v) for k, v in sorted(documents.items())
        }
        with without_format_warnings():
            root = zarr.open_group(MemoryStore(buffers), mode="r+", use_consolidated=False)
            root.attrs[records.STATUS] = "finished"
            if self.target.store.supports_consolidated_metadata:
                zarr.consolidate_metadata(root.store)
        tops = [key for key in (".zgroup", ".zattrs", ".zmetadata", "zarr.json") if key in buffers]
        return ledger.keys() | {key: buffers[key].to_bytes() for key in tops}

    def _write(self, parts: list[Part], bar: Progress) -> dict[str, Exception]:
        stage, ledger, target, threads = self.stage, self.ledger, self.target, count_threads()
        every, before = -(-len(self.parts) // _LEDGER_SAVES), len(ledger.finished)

        def record(name: str, receipt: Receipt) -> None:
            self.work.claim.check()
            ledger.finished[name] = records.entry_of(receipt, stage.identity)
            if (len(ledger.finished) - before) % every:
                ledger.save_entry(target, name)
            else:
                ledger.save(target)

        if count := sum(part is not COMMON for part in parts):
            grain = describe_grain(*stage.grain(parts, threads), count)
            log.info("%s: %d %s on %d threads, %s", stage.title, count, stage.unit, threads, grain)
        jobs = writing_jobs(
            stage, parts, ledger.labels, ZarrSink(target, stage), threads, ledger.sent
        )
        return Runner(record, bar, stage.stored, threads).run(jobs, len(parts))


def metadata_swap(work: Work, target: Target, keys: Mapping[str, bytes]) -> Swap:
    """Write `keys` to the work area, and return the swap that moves them all into `target`."""
    aside = work.scratch("metadata")
    aside.put(keys)
    source = work.path_of(aside)
    ordered = sorted(keys, key=lambda key: "/" not in key)
    return Swap(
        work.path_of(target),
        {key: f"{source}/{key}" for key in ordered},
        needed=sorted(target.children() - ROOT_KEYS),
        spent=[source],
    )


def _extended(
    stage: ZarrStage, ledger: Ledger, target: Target, dim: str, positions: list[int]
) -> tuple[dict[str, bytes], Ledger]:
    """The skeleton and ledger of `target` with the data's `positions` along `dim` appended."""
    stored, variables = records.opened(target), {}
    for name, variable in stage.data.variables.items():
        if dim in variable.dims and name in stage.variables:
            sizes = {**variable.sizes, dim: stored.sizes[dim] + len(positions)}
            empty = da.empty(tuple(sizes.values()), dtype=variable.dtype, chunks=-1)
            variable = xr.Variable(variable.dims, empty, variable.attrs)
        elif dim in variable.dims:
            both = stored.variables[name], variable.isel({dim: positions})
            joined = xr.Variable.concat([v.to_base_variable() for v in both], dim)
            variable = xr.Variable(joined.dims, joined.values, variable.attrs)
        variables[name] = variable
    data = xr.Dataset(variables, attrs=stored.attrs).set_coords(list(stage.data.coords))
    skeleton = stage.split.skeleton(data.assign_attrs({records.STATUS: "unfinished"}))
    ledger = deepcopy(ledger)
    new = [stage.labels[dim][i] for i in positions]
    ledger.labels = {**ledger.labels, dim: ledger.labels[dim] + new}
    ledger.facts |= ledger_for(stage).facts
    return skeleton, ledger


def _metadata(target: Target, keys: list[str]) -> dict[str, bytes]:
    names = [key for key in keys if posixpath.basename(key) in _METADATA]
    return {name: value for name, value in zip(names, target.get_all(names)) if value}
