"""A store under construction: creating or resuming it, filling it, and verifying it."""

from collections import Counter
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Self

from xunwrap.plan.jobs import writing_jobs
from xunwrap.plan.parts import COMMON, Part
from xunwrap.plan.planning import describe_grain
from xunwrap.plan.progress import Progress, announce_compiling
from xunwrap.plan.receipt import Receipt
from xunwrap.plan.runner import Runner, WriteError, count_threads, log
from xunwrap.read.checksums import COMMON_TABLE, PARTS_TABLE, DamageError
from xunwrap.store.commit.input_guard import InputWatch
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import Work
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.compare import MismatchError, Mode, compare, ledger_for, new_pairs, refusals
from xunwrap.store.zarr.damage import Damage, damage_of
from xunwrap.store.zarr.documents import (
    METADATA,
    extended,
    finished_metadata,
    metadata_in,
    metadata_swap,
)
from xunwrap.store.zarr.layout import ZarrStage, arrays_of
from xunwrap.store.zarr.ledger import ROOT_KEYS, Ledger
from xunwrap.store.zarr.sink import ZarrSink
from xunwrap.store.zarr.summary import Summary, changes_in_words, labelled_share, worst_of
from xunwrap.store.zarr.tables import with_tables
from xunwrap.version import __version__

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
    refused: dict[str, Exception] = field(default_factory=dict)
    """The finished parts that stay, though their input has changed or they are damaged."""
    redone: dict[str, str] = field(default_factory=dict)
    """The parts that were finished and are computed anew, each "replaced" or "mended"."""
    written: set[str] = field(default_factory=set)
    """The parts that this run has finished."""

    @classmethod
    def created(cls, work: Work, stage: ZarrStage, target: Target) -> Self:
        """Start an empty store, replacing whatever `target` holds."""
        ledger = ledger_for(stage)
        skeleton = stage.split.skeleton(stage.data.assign_attrs(records.UNFINISHED))
        skeleton, ledger.checksums = with_tables(stage, skeleton)
        _ = stage.shared  # Its errors, as of the reference point, come before anything is replaced.
        work.claim.check()
        if target is not work.output:
            work.discard(target)
        records.create(target, skeleton, ledger)
        return cls(work, stage, target, ledger)

    @classmethod
    def resumed(
        cls,
        work: Work,
        stage: ZarrStage,
        target: Target,
        mode: Mode,
        progress: bool,
        *,
        replaces: bool = False,
    ) -> Self:
        """Resume the store in `target`, or create it. A `MismatchError` leaves it unchanged."""
        if records.is_vacant(target) or (ledger := Ledger.read(target)) is None:
            return cls.created(work, stage, target)
        before = deepcopy(ledger)
        build, damage = cls.judged(work, stage, target, ledger, mode, progress, replaces)
        for name in damage.parts.keys() & ledger.finished.keys():
            del ledger.finished[name]
            build.refused.pop(name, None)
        if not ledger.finished and (build.stage.is_joint or before.labels == stage.labels):
            return replace(cls.created(work, build.stage, target), redone=build.redone)
        if ledger != before or damage.intact:
            work.claim.check()
            ledger.save(target)
            target.remove(records.SUSPECTS)
        if build.is_outgrown(damage):
            skeleton, build.ledger = extended(build.stage, ledger, target, damage.small)
            swap = metadata_swap(work, target, skeleton | build.ledger.keys())
            work.swap(replace(swap, removed=sorted(ROOT_KEYS)))
        return build

    @classmethod
    def judged(
        cls,
        work: Work,
        stage: ZarrStage,
        target: Target,
        ledger: Ledger,
        mode: Mode,
        progress: bool,
        replaces: bool = False,
    ) -> tuple[Self, Damage]:
        """Give each finished part its verdict. Those to be computed anew leave `ledger`."""
        stored = deepcopy(ledger) if stage.is_joint else ledger
        stage, changed = compare(stage, ledger, target, mode, progress=progress)
        build = cls(work, stage, target, ledger)
        if replaces or work.replace_changed:
            build.redone = dict.fromkeys(changed, "replaced")
        else:
            build.refused = refusals(stage, ledger, changed, target.name, mode)
        damage = damage_of(target, stored, read_all=False, progress=progress)
        if stage.is_joint:
            if damage.small or (damage.parts and not stored.checksums):
                ledger.finished = {}
            elif damage.parts:
                ledger.finished.pop(COMMON.name, None)
            return build, damage
        given = {part.name for part in stage.parts} - build.refused.keys()
        for name, fault in damage.parts.items():
            if name in given:
                build.redone.setdefault(name, "mended")
            elif name not in build.refused:
                build.refused[name] = DamageError(f"it is damaged ({fault}); give its input")
        for name, size in damage.intact.items():
            ledger.finished[name] = ledger.finished[name] | {"bytes": size}
        ledger.finished = {k: v for k, v in ledger.finished.items() if k not in build.redone}
        return build, damage

    @classmethod
    def draft(
        cls, work: Work, stage: ZarrStage, target: Target, progress: bool, mode: Mode = "overwrite"
    ) -> Self:
        """Resume a store in the work area if it is for this result, or else restart it."""
        with suppress(MismatchError, DamageError):
            build = cls.resumed(work, stage, target, mode, progress, replaces=True)
            return replace(build, redone={})
        return cls.created(work, stage, target)

    def is_outgrown(self, damage: Damage) -> bool:
        """Tell whether the skeleton must change: for new pairs, or for their coordinates."""
        if self.stage.is_joint:
            return False
        facts, ledger = ledger_for(self.stage).facts, self.ledger
        is_stale = any(n not in ledger.finished and ledger.facts.get(n) != facts[n] for n in facts)
        return bool(is_stale or damage.small or self.redone or new_pairs(self.stage, ledger))

    @property
    def own_parts(self) -> list[str]:
        """The finished parts whose pixels are in `target`."""
        return list(self.ledger.finished)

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
        done = {part.name: self.redone.get(part.name, "added") for part in self.stage.parts}
        changes = [] if self.stage.is_joint else changes_in_words(done, self.written, skipped)
        return Summary(
            name, self.pairs, written, skipped, labelled, None, 0, unit, worst, (*changes,)
        )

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
        if self.target.changes() and stage.split.overviews:
            raise ValueError(
                "other processes cannot write overviews to an Icechunk session; leave them out"
            )
        with bar, announce_compiling(progress):
            while not failures and (
                parts := [part for part in stage.ready(finished) if part.name not in finished]
            ):
                failures = self._write(parts, bar)
        watch.check()
        if self.target.is_transaction:
            self.save()
        if failures and (stage.is_joint or len(self.parts) == 1):
            raise next(iter(failures.values()))
        for part in self.parts:
            if part.name not in finished:
                failures.setdefault(part.name, LookupError("unfinished, and not in this input"))
        if failures:
            self.save()
        return failures

    def save(self) -> None:
        self.work.claim.check()
        self.ledger.save(self.target)

    def verify(self) -> list[str]:
        """Check that the chunk files total at least the bytes written, and return all keys."""
        self.work.claim.check()
        listing, finished = self.target.listing(tidy=True), self.ledger.finished
        arrays = tuple(f"{path}/" for path in arrays_of(self.stage))
        found = sum(
            listed.size
            for key, listed in listing.items()
            if key.startswith(arrays) and not key.endswith(METADATA)
        )
        written = sum(finished[name].get("bytes", 0) for name in self.own_parts)
        if found < written and not self.target.is_transaction:
            self.save()
            raise WriteError(
                f"{self.target.name} holds {found:,} of the {written:,} bytes that were written, "
                "so files were removed or truncated; run again to recompute them"
            )
        return list(listing)

    def publish(self, note: dict[str, Any] | None) -> None:
        """Verify the store, mark it finished, and swap it into the output if it is elsewhere."""
        work, keys = self.work, self.verify()
        note = note or {"ledger": self.ledger.attrs}
        ledger = _collapsed(self.ledger) if self.stage.is_joint else self.ledger
        final = finished_metadata(self.target, metadata_in(self.target, keys), ledger)
        swap = metadata_swap(work, work.output, final)
        if self.target is work.output:
            work.finish(replace(swap, removed=[records.ENTRIES, records.SUSPECTS]), note)
            return
        tables = [PARTS_TABLE, COMMON_TABLE] if ledger.checksums else []
        names = [*sorted(self.target.children() - {*ROOT_KEYS, records.GROUP}), *tables]
        moves = {name: f"{work.path_of(self.target)}/{name}" for name in names}
        # The root metadata go first: without them no reader can open a mix of old and new data.
        removed = [*sorted(ROOT_KEYS), *swap.needed]
        work.finish(replace(swap, moves=moves | swap.moves, removed=removed, needed=[]), note)

    def _write(self, parts: list[Part], bar: Progress) -> dict[str, Exception]:
        stage, ledger, target, threads = self.stage, self.ledger, self.target, count_threads()
        every, before = -(-len(self.parts) // _LEDGER_SAVES), len(ledger.finished)

        def record(name: str, receipt: Receipt) -> None:
            self.work.claim.check()
            target.merge(receipt.sessions)
            self.written.add(name)
            ledger.finished[name] = records.entry_of(receipt, stage.identity)
            if (len(ledger.finished) - before) % every:
                ledger.save_entry(target, name)
            else:
                ledger.save(target)

        if count := sum(part is not COMMON for part in parts):
            grain = describe_grain(*stage.grain(parts, threads), count)
            log.info("%s: %d %s on %d threads, %s", stage.title, count, stage.unit, threads, grain)
        sink = ZarrSink(target, stage, ledger.checksums, self.work.claim.lease)
        jobs = writing_jobs(stage, parts, ledger.labels, sink, threads, ledger.sent)
        return Runner(record, bar, stage.stored, threads).run(jobs, len(parts))


def _collapsed(ledger: Ledger) -> Ledger:
    """Merge the entries of a joint stack, as one for each block would slow down opening it."""
    entries = ledger.finished.values()
    whole = {
        "input": {},
        "pixels": dict(sum((Counter(entry["pixels"]) for entry in entries), Counter())),
        "bytes": sum(entry.get("bytes", 0) for entry in entries),
        "blocks": {name: entry.get("chunks") for name, entry in ledger.finished.items()},
        "version": __version__,
    }
    return replace(ledger, finished={ledger.parts[0].name: whole})
