"""Adding, replacing and mending pairs of a finished store, which stays whole meanwhile."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

from xunwrap.plan.parts import COMMON
from xunwrap.read.checksums import DamageError
from xunwrap.store.commit.work import Work
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.build import Build
from xunwrap.store.zarr.compare import MismatchError, new_pairs
from xunwrap.store.zarr.damage import chunk_keys
from xunwrap.store.zarr.documents import extended, finished_metadata, metadata_below, metadata_swap
from xunwrap.store.zarr.layout import ZarrStage
from xunwrap.store.zarr.ledger import ROOT_KEYS, Ledger


@dataclass
class Addition(Build):
    """A store in the work area with the output's extended skeleton, and only this run's pixels."""

    old: Ledger = field(kw_only=True)
    """The output's ledger, with the parts that are to be computed anew."""
    kept: frozenset[str] = field(kw_only=True)
    """The finished parts whose pixels stay in the output."""
    damaged: list[str] = field(kw_only=True)
    """The small variables to mend."""
    skeleton: dict[str, bytes] = field(kw_only=True)

    @property
    def own_parts(self) -> list[str]:
        return [name for name in self.ledger.finished if name not in self.kept]

    def publish(self, note: dict[str, Any] | None) -> None:
        """Swap in what is finished. A failed new pair is left out, and a failed old one stays."""
        work, output, stage, built = self.work, self.work.output, self.stage, self.ledger
        files = chunk_keys(self.target, built, self.verify())
        dim, _ = new_pairs(stage, self.old) or ("", [])
        failed = [part for part in stage.parts if part.name not in built.finished]
        without = {part.region[dim].start for part in failed if dim in part.region}
        stays = {k: v for k, v in self.old.finished.items() if k not in built.finished}
        before = replace(self.old, finished=stays | {k: built.finished[k] for k in self.kept})
        skeleton, ledger = self.skeleton, replace(built, finished=dict(built.finished))
        if failed:
            skeleton, ledger = extended(stage, before, output, self.damaged, without)
        images = {
            p.name: [span.start for span in p.region.values()] for p in [*ledger.parts, COMMON]
        }
        moves, source = dict[str, str](), work.path_of(self.target)
        for name in images.keys() & self.own_parts:
            ledger.finished[name] = built.finished[name]
            moves |= {c.of_image(images[name]): f"{source}/{k}" for k, c in files[name].items()}
        old_files = chunk_keys(output, self.old, output.listing()) if self.redone else {}
        removed = [k for name in self.own_parts for k in old_files.get(name, ()) if k not in moves]
        final = finished_metadata(output, metadata_below(output) | skeleton, ledger)
        swap = metadata_swap(work, output, skeleton | final)
        # The root metadata go first: without them no reader can open a mix of old and new data.
        is_mended = not any(isinstance(error, DamageError) for error in self.refused.values())
        removed = [*sorted(ROOT_KEYS), *removed, *[records.SUSPECTS] * (is_mended and not failed)]
        moves = dict(sorted(moves.items())) | swap.moves
        work.finish(replace(swap, moves=moves, removed=removed), note or {"ledger": ledger.attrs})
        self.ledger = ledger


def addition_for(work: Work, stage: ZarrStage, old: Ledger, progress: bool) -> Build:
    """Return the build that appends `stage` to the output.

    With nothing to do, that of the output.
    """
    output, target = work.output, work.scratch("added.zarr")
    verdicts, damage = Build.judged(work, stage, output, deepcopy(old), "append", progress)
    stage, kept = verdicts.stage, verdicts.ledger
    if not (verdicts.is_outgrown(damage) or kept != old or damage.intact):
        work.discard(target)
        return verdicts
    skeleton, ledger = extended(stage, kept, output, damage.small)
    begun = Ledger.read(target)
    if begun and replace(begun, finished={}) == replace(ledger, finished={}):
        # An interrupted run has finished some of the new pairs.
        begun.finished = {k: v for k, v in begun.finished.items() if k not in kept.finished}
        with suppress(MismatchError, DamageError):
            Build.judged(work, stage, target, begun, "append", progress, replaces=True)
            ledger.finished |= begun.finished
    work.claim.check()
    if ledger.finished == kept.finished:
        work.discard(target)
        records.create(target, skeleton, ledger)
    else:
        target.put(skeleton)
    return Addition(
        work,
        stage,
        target,
        ledger,
        verdicts.refused,
        verdicts.redone,
        old=old,
        kept=frozenset(kept.finished),
        damaged=damage.small,
        skeleton=skeleton,
    )
