"""The work area of an output, and the swap that moves a result from there into the output.

A swap takes many file operations, so it is first written to a record (a write-ahead journal), and
the next run that claims the output completes an interrupted one. The record also lists the files
that xunwrap wrote, and says whether the run had reached its final swap.
"""

import errno
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any, Self

import xarray as xr

from xunwrap.store.commit.claim import PREFIX, Claim
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.input_guard import Inputs
from xunwrap.store.commit.target import Target

OVERWRITE = "overwrite=True (--overwrite)"
SCRATCH = "xunwrap-scratch"
"""The folder, in the work area, for intermediate results that a successful run deletes."""
UNWRAPPED_STORE = "unwrapped.zarr"
"""The store, in the work area, of the unwrapped pairs. It is kept if `--append` will need them."""
LAST_RESULT = "xunwrap-last-result.npz"
"""Kept with that store: see `monitoring.py`."""
_RECORD = "xunwrap-record.json"


@dataclass(frozen=True)
class Swap:
    """Deletions and moves that are completed once begun, if need be by a later run."""

    into: str
    """The destination: "output", the output's "parent" folder, or a path in the work area."""
    moves: dict[str, str] = field(default_factory=dict)
    """For each name in the destination, the path in the work area that replaces it."""
    removed: list[str] = field(default_factory=list)
    """Names that are deleted from the destination before the moves."""
    needed: list[str] = field(default_factory=list)
    """Names that must still be in the destination for the result to be complete."""
    spent: list[str] = field(default_factory=list)
    """Paths that are deleted from the work area after the moves."""
    replaced: dict[str, list[int] | None] = field(default_factory=dict)
    """For ordinary files: the `Folder.stamp` of each old file that may be replaced."""
    written: dict[str, list[int] | None] = field(default_factory=dict)
    """For ordinary files: the stamp of each new file, by which a later run recognises it."""


class Work:
    """The claimed work area of one output. See `claimed`."""

    def __init__(self, output: Target, area: Target, held: Claim | None, overwrite: bool) -> None:
        self.output, self.area, self._held, self.overwrite = output, area, held, overwrite
        self.spent = (
            [SCRATCH, UNWRAPPED_STORE, LAST_RESULT]
            if overwrite and area.has(f"{UNWRAPPED_STORE}/ledger")
            else [SCRATCH]
        )
        """The paths that `finish` deletes from the work area."""
        self.replace_changed = False
        """Whether a stored pair whose input has changed is computed anew."""
        self.mends = False
        """Whether the run goes on only because the finished output is damaged."""
        self._data = xr.Dataset()
        record = self._read_record()
        self.written: dict[str, list[int] | None] = record.get("ours", {})
        """The `Folder.stamp` of each file that xunwrap has written to the output."""
        self.ended: dict[str, Any] | None = record.get("ended")
        """The note of a run that was interrupted during or after its final swap, if any."""
        self._pending = Swap(**record["swap"]) if record.get("swap") else None

    @classmethod
    def unclaimed(cls, output: Target, *, overwrite: bool) -> Self:
        """Return the work area as it is now, only to look at."""
        *better, last = output.work_areas()
        return cls(output, better[0] if better and not last.children() else last, None, overwrite)

    @property
    def claim(self) -> Claim:
        assert self._held is not None
        return self._held

    def scratch(self, name: str) -> Target:
        return self.area / f"{SCRATCH}/{name}"

    def path_of(self, target: Target) -> str:
        """Return the name of `target` in a `Swap`: "output", or its path in the work area."""
        return "output" if target is self.output else target.name.removeprefix(f"{self.area.name}/")

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.of(self._data)

    def protect(self, data: xr.Dataset) -> None:
        """Register `data` as the input, whose files must never be replaced or deleted."""
        self._data = data
        vars(self).pop("inputs", None)
        if self._contents():
            self.inputs.check_not_in(self.area, strict=False)

    def discard(self, *targets: Target) -> None:
        """Delete from the work area, by a swap, so that half-deleted data are never reused."""
        if names := [name for name in map(self.path_of, targets) if self.area.has(name)]:
            self.swap(Swap("", spent=names))

    def finish(self, swap: Swap, note: dict[str, Any]) -> None:
        """Do a run's final swap. If the run is interrupted, the next finds `note` in `ended`."""
        self.ended = note
        self.swap(replace(swap, spent=self.spent))

    def swap(self, swap: Swap) -> None:
        self._save(swap)
        self._carry_out(swap)

    def recover(self) -> None:
        """Complete an earlier run's interrupted swap, or abandon it if files are missing."""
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
            self.inputs.check_not_in(place, [*swap.removed, *waiting], strict=False)
        for name in () if self.overwrite else swap.replaced.keys() & waiting:
            assert isinstance(place, Folder)
            if place.stamp(name) not in (None, swap.replaced[name], swap.written[name]):
                raise FileExistsError(f"{place.path / name} exists; move it, or pass {OVERWRITE}")
        self._carry_out(swap)

    def close(self) -> None:
        """End a successful run. The record is deleted unless the work area keeps other data."""
        self.ended = None
        if self._contents():
            self._save(None)
        else:
            self.area.remove(_RECORD)

    def close_after_failure(self) -> None:
        """End a failed run, leaving only what the next one can resume from."""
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
            place.move_from(self.area, swap.moves)
            self.written |= swap.written
            self._save(Swap("", spent=swap.spent))
        self.area.remove(*swap.spent)
        self._save(None)

    def _place(self, swap: Swap) -> Target:
        if swap.into == "parent" and isinstance(self.output, Folder):
            return self.output.parent
        return self.output if swap.into == "output" else self.area / swap.into

    def _contents(self) -> list[str]:
        names = self.area.children() - {_RECORD}
        return [name for name in names if not name.startswith(PREFIX)]

    def _save(self, swap: Swap | None) -> None:
        self.claim.check()
        # If this write fails, the record may hold either swap, so one still counts as pending.
        self._pending = swap or self._pending
        record = {"swap": swap and asdict(swap), "ours": self.written, "ended": self.ended}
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
    """Refuse a record whose paths would move or delete files outside the output and work area."""
    for path in map(PurePosixPath, names):
        if path.is_absolute() or ".." in path.parts:
            raise ValueError(f"{path} lies outside the output")


@contextmanager
def claimed(output: Target, data: xr.Dataset | None, *, overwrite: bool) -> Iterator[Work]:
    """Claim `output`, complete any interrupted swap, and yield its `Work`.

    `data` is the input. If it is not open yet, pass `None` and call `Work.protect` later.
    """
    with output.in_use() as output, ExitStack() as stack:
        area, held = _claim(output)
        stack.callback(held.release)
        work = Work(output, area, held, overwrite)
        if data is not None:
            work.protect(data)
        work.recover()
        try:
            yield work
        except BaseException:
            with suppress(OSError):
                held.check()
                work.close_after_failure()
            raise
        work.close()


def _claim(output: Target) -> tuple[Target, Claim]:
    """Claim the work area beside the output, unless it is read-only or `INSIDE` is in use."""
    *better, last = output.work_areas()
    for area in better if better and not last.children() else ():
        try:
            return area, Claim(area, output.name)
        except OSError as error:
            cause = error.__cause__
            if not (
                isinstance(cause, PermissionError) or getattr(cause, "errno", 0) == errno.EROFS
            ):
                raise
    return last, Claim(last, output.name)
