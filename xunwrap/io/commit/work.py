"""The work area beside an output, and the swap by which what was built there takes its place.

A swap takes many steps. So it is written down first, and whoever claims the output next completes
one that was broken off. The record also tells which files are ours, and whether a run had ended.
"""

import errno
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

import xarray as xr

from xunwrap.io.commit import claim
from xunwrap.io.commit.folder import Folder
from xunwrap.io.commit.inputs import Inputs
from xunwrap.io.commit.target import Target

OVERWRITE = "overwrite=True (--overwrite)"
SCRATCH = "xunwrap-scratch"
KEPT = "unwrapped.zarr"
"""The unwrapped pairs from which the output was made, if a later run is to add to them."""
_RECORD = "xunwrap-record.json"


@dataclass(frozen=True)
class Swap:
    """A change that is carried out in full once it has begun."""

    into: str
    """Where: "output", its "parent" folder, or else a path in the work area."""
    moves: dict[str, str] = field(default_factory=dict)
    """For each name there, what takes its place, as a path in the work area."""
    removed: list[str] = field(default_factory=list)
    """What goes before the moves."""
    needed: list[str] = field(default_factory=list)
    """What stays, and without which the result would not be whole."""
    spent: list[str] = field(default_factory=list)
    """What is removed from the work area afterwards."""
    replaced: dict[str, list[int] | None] = field(default_factory=dict)
    """For loose files: the stamp of each that may be replaced."""
    written: dict[str, list[int] | None] = field(default_factory=dict)
    """For loose files: the stamp of each new one, by which it is later known as ours."""


class Work:
    """The claimed work area of one output. See `claimed`."""

    def __init__(self, output: Target, area: Target, held: claim.Claim, overwrite: bool) -> None:
        self.output, self.area, self.claim, self.overwrite = output, area, held, overwrite
        self.spent = [SCRATCH, KEPT] if overwrite and area.has(f"{KEPT}/ledger") else [SCRATCH]
        """What `finish` removes from the area."""
        self._data = xr.Dataset()
        record = self._read_record()
        self.ours: dict[str, list[int] | None] = record.get("ours", {})
        """The stamps of the files that we wrote."""
        self.ended: dict[str, Any] | None = record.get("ended")
        """The note of a run that was broken off when it had only its swap or its clearing left."""
        self._pending = Swap(**record["swap"]) if record.get("swap") else None

    def scratch(self, name: str) -> Target:
        return self.area / f"{SCRATCH}/{name}"

    def path_of(self, target: Target) -> str:
        """What a `Swap` calls the output, or something in the area."""
        return "output" if target is self.output else target.name.removeprefix(f"{self.area.name}/")

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.of(self._data)

    def protect(self, data: xr.Dataset) -> None:
        """From now on, replace nothing that `data` is read from."""
        self._data = data
        vars(self).pop("inputs", None)
        if self._contents():
            self.inputs.check_not_in(self.area, sure=False)

    def discard(self, *targets: Target) -> None:
        """Remove things from the area, so that no remnant of them is ever taken for whole."""
        if names := [name for name in map(self.path_of, targets) if self.area.has(name)]:
            self.swap(Swap("", spent=names))

    def finish(self, swap: Swap, note: dict[str, Any]) -> None:
        """The last swap of a run. `note` is `ended` for the next, if this is now broken off."""
        self.ended = note
        self.swap(replace(swap, spent=self.spent))

    def swap(self, swap: Swap) -> None:
        self._save(swap)
        self._carry_out(swap)

    def recover(self) -> None:
        """Complete the swap of an earlier run, unless something has since been taken away."""
        if (swap := self._pending) is None:
            return
        place = self._place(swap)
        sources = self.area.present(swap.moves.values())
        waiting = [name for name, source in swap.moves.items() if source in sources]
        if place.present(due := {*swap.needed, *swap.moves} - set(waiting)) != due:
            self.ended = None
            self.swap(Swap("", spent=[SCRATCH]))
            return
        if swap.into in ("output", "parent"):
            self.inputs.check_not_in(place, [*swap.removed, *waiting], sure=False)
        for name in () if self.overwrite else swap.replaced.keys() & waiting:
            assert isinstance(place, Folder)
            if place.stamp(name) not in (None, swap.replaced[name], swap.written[name]):
                raise FileExistsError(f"{place.path / name} exists; move it, or pass {OVERWRITE}")
        self._carry_out(swap)

    def close(self) -> None:
        """The run has ended well. The record stays only with work that is kept."""
        self.ended = None
        if self._contents():
            self._save(None)
        else:
            self.area.remove(_RECORD)

    def tidy(self) -> None:
        """The run has failed. Leave only what the next one can use."""
        if self._pending is None:
            (self.area / SCRATCH).remove_if_empty()
            if not self._contents() and self.ended is None:
                self.area.remove(_RECORD)

    def _carry_out(self, swap: Swap) -> None:
        place = self._place(swap)
        if swap.removed:
            place.remove(*swap.removed)
            self._save(replace(swap, removed=[]))
        if swap.moves:
            place.take(self.area, swap.moves)
            self.ours |= swap.written
            self._save(Swap("", spent=swap.spent))
        self.area.remove(*swap.spent)
        self._save(None)

    def _place(self, swap: Swap) -> Target:
        if swap.into == "parent" and isinstance(self.output, Folder):
            return self.output.parent
        return self.output if swap.into == "output" else self.area / swap.into

    def _contents(self) -> list[str]:
        names = self.area.children() - {_RECORD}
        return [name for name in names if not name.startswith(claim.PREFIX)]

    def _save(self, swap: Swap | None) -> None:
        self.claim.check()
        # Until the record is known to be written, a swap may be due.
        self._pending = swap or self._pending
        record = {"swap": swap and asdict(swap), "ours": self.ours, "ended": self.ended}
        self.area.put({_RECORD: json.dumps(record).encode()})
        self._pending = swap

    def _read_record(self) -> dict[str, Any]:
        try:
            record = dict(json.loads(self.area.get(_RECORD) or "{}"))
            swap = Swap(**record.get("swap") or {"into": ""})
            _check_paths([swap.into, *swap.moves, *swap.moves.values(), *swap.removed, *swap.spent])
        except (ValueError, TypeError) as error:
            raise OSError(f"{self.area.name}/{_RECORD} is damaged ({error}); remove it") from error
        return record


def _check_paths(names: Sequence[str]) -> None:
    for path in map(PurePosixPath, names):
        if path.is_absolute() or ".." in path.parts:
            raise ValueError(f"{path} lies outside the output")


@contextmanager
def claimed(output: Target, data: xr.Dataset | None, *, overwrite: bool) -> Iterator[Work]:
    """Be the only writer of `output`, which is made from `data`, here or in `protect`."""
    area, held = _claim(output)
    try:
        work = Work(output, area, held, overwrite)
        if data is not None:
            work.protect(data)
        work.recover()
        try:
            yield work
        except BaseException:
            with suppress(OSError):
                held.check()
                work.tidy()
            raise
        work.close()
    finally:
        held.release()


def _claim(output: Target) -> tuple[Target, claim.Claim]:
    *better, last = output.work_areas()
    for area in better if better and not last.children() else ():
        try:
            return area, claim.Claim(area, output.name)
        except OSError as error:
            cause = error.__cause__
            if not (
                isinstance(cause, PermissionError) or getattr(cause, "errno", 0) == errno.EROFS
            ):
                raise
    return last, claim.Claim(last, output.name)
