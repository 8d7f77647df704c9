"""A store under construction: made or resumed, filled, verified and sealed."""

import posixpath
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from xunwrap.chunks.execute import WriteError, execute
from xunwrap.chunks.jobs import Job
from xunwrap.io.commit.target import Target
from xunwrap.io.commit.work import Swap, Work
from xunwrap.io.zarr import ledger as records
from xunwrap.io.zarr.compare import MismatchError, Mode, added, compare, ledger_for
from xunwrap.io.zarr.layout import without_format_warnings
from xunwrap.io.zarr.ledger import ROOT_KEYS, Ledger
from xunwrap.io.zarr.pairs import Part
from xunwrap.io.zarr.partition import Partition
from xunwrap.io.zarr.summary import Summary, labelled_share, worst_of
from xunwrap.progress import Progress, announce_compiling

_METADATA = {"zarr.json", ".zgroup", ".zattrs", ".zarray"}
# Each finished part gets a file of its own, and the ledger takes them in so many times a run.
_SAVES = 4


@dataclass
class Build:
    """`target` has the metadata for `partition`, and the pixels that `ledger` lists as finished."""

    work: Work
    partition: Partition
    target: Target
    ledger: Ledger
    inherited: frozenset[str] = frozenset()
    """The finished parts whose pixels lie in the output, to which the others will be added."""

    @classmethod
    def anew(cls, work: Work, partition: Partition, target: Target) -> Self:
        ledger = ledger_for(partition)
        skeleton = partition.layout.skeleton(partition.data.assign_attrs(records.UNFINISHED))
        partition.begin()
        if target is not work.output:
            work.discard(target)
        records.create(target, skeleton, ledger)
        return cls(work, partition, target, ledger)

    @classmethod
    def resumed(
        cls, work: Work, partition: Partition, target: Target, mode: Mode, progress: bool
    ) -> Self:
        """Go on in a store of ours, or raise `MismatchError` and change nothing in it."""
        if records.is_vacant(target) or (ledger := Ledger.read(target)) is None:
            return cls.anew(work, partition, target)
        listed = len(ledger.finished)
        partition = compare(partition, ledger, target, mode, progress=progress)
        if not ledger.finished:
            return cls.anew(work, partition, target)
        if len(ledger.finished) < listed:
            ledger.save(target)
        if new := added(partition, ledger):
            skeleton, ledger = _grown(partition, ledger, target, *new)
            swap = staged(work, target, skeleton | ledger.keys())
            work.swap(replace(swap, removed=sorted(ROOT_KEYS)))
        return cls(work, partition, target, ledger)

    @classmethod
    def draft(cls, work: Work, partition: Partition, target: Target, progress: bool) -> Self:
        """In the work area, going on with what is there if that is for the very same result."""
        with suppress(MismatchError):
            return cls.resumed(work, partition, target, "overwrite", progress)
        return cls.anew(work, partition, target)

    @classmethod
    def addition(
        cls, work: Work, partition: Partition, old: Ledger, target: Target, progress: bool
    ) -> Self:
        """The grown output, in the work area and without the pixels that the output has."""
        new = added(partition, old)
        assert new is not None
        skeleton, ledger = _grown(partition, old, work.output, *new)
        begun = Ledger.read(target)
        if begun and replace(begun, finished={}) == replace(ledger, finished={}):
            begun.finished = {k: v for k, v in begun.finished.items() if k not in old.finished}
            with suppress(MismatchError):
                compare(partition, begun, target, "append", progress=progress)
                ledger.finished |= begun.finished
        if ledger.finished == old.finished:
            work.discard(target)
            records.create(target, skeleton, ledger)
        else:
            target.put(skeleton)
        return cls(work, partition, target, ledger, frozenset(old.finished))

    @property
    def parts(self) -> list[Part]:
        """Those of the whole store, of which the data may hold only some."""
        return self.partition.parts if self.partition.together else self.ledger.parts

    @property
    def done(self) -> int:
        return sum(part.size for part in self.parts if part.name in self.ledger.finished)

    @property
    def pairs(self) -> int:
        return prod(map(len, self.ledger.labels.values()))

    @property
    def pairs_done(self) -> int:
        if not self.partition.together:
            return self.done
        return self.pairs * all(part.name in self.ledger.finished for part in self.parts)

    def summary(self, skipped: int) -> Summary:
        written, labelled = self.pairs_done - skipped, labelled_share(self.ledger.finished)
        unit = "date" if list(self.ledger.labels) == ["time"] else "pair"
        name, worst = self.work.output.name, worst_of(self.ledger.finished)
        return Summary(name, self.pairs, written, skipped, labelled, None, 0, unit, worst)

    def fill(self, title: str, progress: bool) -> dict[str, Exception]:
        """Store the parts that are lacking, and give the errors of those that still are."""
        failures: dict[str, Exception] = {}
        partition, finished = self.partition, self.ledger.finished
        total = self.done + sum(part.size for part in partition.parts if part.name not in finished)
        show = progress and total > self.done
        bar = Progress(title, total, self.done, show=show, unit=partition.unit)
        with bar, announce_compiling(progress):
            while not failures and (
                parts := [part for part in partition.ready(finished) if part.name not in finished]
            ):
                failures = self._write(parts, bar)
        if failures and (partition.together or len(self.parts) == 1):
            raise next(iter(failures.values()))
        for part in self.parts:
            if part.name not in finished:
                failures.setdefault(part.name, LookupError("unfinished, and not in this input"))
        if failures:
            self.ledger.save(self.target)
        return failures

    def verify(self) -> list[str]:
        """Check that all bytes that were written are there, and give the store's keys."""
        self.work.claim.check()
        self.target.sweep()
        sizes, finished = self.target.sizes(), self.ledger.finished
        data, layout = self.partition.data, self.partition.layout
        streamed = {name for name, v in data.variables.items() if layout.is_streamed(v)}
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
                "so files were removed or cut short; run again, which computes them anew"
            )
        return list(sizes)

    def sealed(self, keys: list[str]) -> dict[str, bytes]:
        """The root and the ledger of the finished store, which has the `keys` of `target`."""
        documents = (
            _metadata(self.work.output, list(self.work.output.sizes())) if self.inherited else {}
        )
        ledger = replace(self.ledger, finished=dict(self.partition.lasting(self.ledger.finished)))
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
        ledger, target, failures = self.ledger, self.target, {}
        every, before = -(-len(self.parts) // _SAVES), len(ledger.finished)

        def record(job: Job, entry: Any) -> None:
            self.work.claim.check()
            if error := self.partition.watch.end(job.name):
                failures[job.name] = error
                return
            ledger.finished[job.name] = entry
            if (len(ledger.finished) - before) % every:
                ledger.save_entry(target, job.name)
            else:
                ledger.save(target)

        jobs = self.partition.writes(parts, ledger.labels, ledger.finished, target)
        return execute(jobs, record, bar) | failures


def staged(work: Work, target: Target, keys: Mapping[str, bytes]) -> Swap:
    """Put `keys` into the work area, and give the swap that sets them in `target`, all or none."""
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


def _grown(
    partition: Partition, ledger: Ledger, target: Target, dim: str, positions: list[int]
) -> tuple[dict[str, bytes], Ledger]:
    data = partition.grown(records.opened(target), dim, positions)
    skeleton = partition.layout.skeleton(data.assign_attrs({records.STATUS: "unfinished"}))
    ledger = deepcopy(ledger)
    new = [partition.labels[dim][i] for i in positions]
    ledger.labels = {**ledger.labels, dim: ledger.labels[dim] + new}
    ledger.facts |= ledger_for(partition).facts
    return skeleton, ledger


def _metadata(target: Target, keys: list[str]) -> dict[str, bytes]:
    names = [key for key in keys if posixpath.basename(key) in _METADATA]
    return {name: value for name, value in zip(names, target.get_all(names)) if value}
