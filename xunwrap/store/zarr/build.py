"""A store under construction: creating or resuming it, filling it, and verifying it."""

import posixpath
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod
from typing import Any, Self

import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from xunwrap.plan.execute import WriteError, execute
from xunwrap.plan.jobs import Job
from xunwrap.plan.progress import Progress, announce_compiling
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import Swap, Work
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.chunk_files import ChunkFiles
from xunwrap.store.zarr.compare import MismatchError, Mode, compare, ledger_for, new_pairs
from xunwrap.store.zarr.layout import without_format_warnings
from xunwrap.store.zarr.ledger import ROOT_KEYS, Ledger
from xunwrap.store.zarr.pairs import Part
from xunwrap.store.zarr.partition import Partition
from xunwrap.store.zarr.summary import Summary, labelled_share, worst_of

_METADATA = {"zarr.json", ".zgroup", ".zattrs", ".zarray"}
_LEDGER_SAVES = 4
"""How often a run rewrites the whole ledger. In between, each finished part gets a small file.

With more, the bytes written grow as the square of the number of pairs, which
`test_the_record_of_finished_pairs_grows_linearly` shows. With fewer, resuming reads more files.
"""


@dataclass
class Build:
    """The store `target`: the skeleton of `partition`, and the parts finished in `ledger`."""

    work: Work
    partition: Partition
    target: Target
    ledger: Ledger
    inherited: frozenset[str] = frozenset()
    """When appending: the finished parts whose pixels are in the output and not in `target`."""

    @classmethod
    def created(cls, work: Work, partition: Partition, target: Target) -> Self:
        """Start an empty store, replacing whatever `target` holds."""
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
        """Resume the store in `target`, or create it. A `MismatchError` leaves it unchanged."""
        if records.is_vacant(target) or (ledger := Ledger.read(target)) is None:
            return cls.created(work, partition, target)
        listed = len(ledger.finished)
        partition = compare(partition, ledger, target, mode, progress=progress)
        if not ledger.finished:
            return cls.created(work, partition, target)
        if len(ledger.finished) < listed:
            ledger.save(target)
        if new := new_pairs(partition, ledger):
            skeleton, ledger = _extended(partition, ledger, target, *new)
            swap = metadata_swap(work, target, skeleton | ledger.keys())
            work.swap(replace(swap, removed=sorted(ROOT_KEYS)))
        return cls(work, partition, target, ledger)

    @classmethod
    def draft(cls, work: Work, partition: Partition, target: Target, progress: bool) -> Self:
        """Resume a store in the work area if it is for exactly this result, or else restart it."""
        with suppress(MismatchError):
            return cls.resumed(work, partition, target, "overwrite", progress)
        return cls.created(work, partition, target)

    @classmethod
    def addition(
        cls, work: Work, partition: Partition, old: Ledger, target: Target, progress: bool
    ) -> Self:
        """A store in the work area for appending: the extended skeleton, and only the new pairs.

        `old` is the output's ledger. New pairs that an interrupted run has finished are kept.
        """
        new = new_pairs(partition, old)
        assert new is not None
        skeleton, ledger = _extended(partition, old, work.output, *new)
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
        """The parts of the whole store. When appending, the data may hold only some of them."""
        return self.partition.parts if self.partition.is_joint else self.ledger.parts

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
        if not self.partition.is_joint:
            return self.done
        return self.pairs * all(part.name in self.ledger.finished for part in self.parts)

    def summary(self, skipped: int) -> Summary:
        written, labelled = self.pairs_done - skipped, labelled_share(self.ledger.finished)
        unit = "date" if list(self.ledger.labels) == ["time"] else "pair"
        name, worst = self.work.output.name, worst_of(self.ledger.finished)
        return Summary(name, self.pairs, written, skipped, labelled, None, 0, unit, worst)

    def fill(self, title: str, progress: bool) -> dict[str, Exception]:
        """Compute and store the unfinished parts. Return the error of each that stays unfinished.

        For a single image or jointly computed pairs, the first error is raised instead.
        """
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
        if failures and (partition.is_joint or len(self.parts) == 1):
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
                "so files were removed or truncated; run again to recompute them"
            )
        return list(sizes)

    def final_metadata(self, keys: list[str]) -> dict[str, bytes]:
        """The ledger and the consolidated root metadata, marked finished. `keys` are `target`'s."""
        documents = (
            _metadata(self.work.output, list(self.work.output.sizes())) if self.inherited else {}
        )
        ledger = replace(
            self.ledger, finished=dict(self.partition.final_entries(self.ledger.finished))
        )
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
        every, before = -(-len(self.parts) // _LEDGER_SAVES), len(ledger.finished)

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

        arrays = cache(partial(ChunkFiles.of, target))
        jobs = self.partition.write_jobs(parts, ledger.labels, ledger.finished, arrays)
        return execute(jobs, record, bar) | failures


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
    partition: Partition, ledger: Ledger, target: Target, dim: str, positions: list[int]
) -> tuple[dict[str, bytes], Ledger]:
    """The skeleton and ledger of `target` with the data's `positions` along `dim` appended."""
    data = partition.extended(records.opened(target), dim, positions)
    skeleton = partition.layout.skeleton(data.assign_attrs({records.STATUS: "unfinished"}))
    ledger = deepcopy(ledger)
    new = [partition.labels[dim][i] for i in positions]
    ledger.labels = {**ledger.labels, dim: ledger.labels[dim] + new}
    ledger.facts |= ledger_for(partition).facts
    return skeleton, ledger


def _metadata(target: Target, keys: list[str]) -> dict[str, bytes]:
    names = [key for key in keys if posixpath.basename(key) in _METADATA]
    return {name: value for name, value in zip(names, target.get_all(names)) if value}
