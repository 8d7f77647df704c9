"""The summary that `to_zarr` returns, and the error that it raises if pairs fail."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import xarray as xr

from xunwrap.plan.runner import loaded
from xunwrap.stack.verdict import worst_pairs

CLOSURE_ERRORS = ("closure_errors_before", "closure_errors_after")
_CHOSEN = {"default": ", chosen for its quality", "input": ", from the input's files"}
_MOST_NAMED = 5
"""The number of worst pairs that are printed."""


@dataclass(frozen=True)
class Summary:
    """What a store holds after `to_zarr`. `str()` gives a line, and then the worst pairs."""

    store: str
    pairs: int
    """The number of images in the store, finished or not."""
    written: int
    """The number that this call stored."""
    skipped: int
    """The number that an earlier call had stored."""
    labelled: float | None
    """The share of valid pixels that belong to a connected component, from 0 to 1."""
    closure_errors: tuple[int, int] | None
    """Pixels in a loop that does not close, summed over pairs, before and after `close_loops`."""
    seconds: float
    unit: str = "pair"
    """What one image is: a "pair", or in a time series a "date"."""
    worst: tuple[str, ...] = ()
    """The pairs with a far lower labelled share than the rest, worst first, with verdicts."""
    changes: tuple[str, ...] = ()
    """In words: the pairs that were added, replaced or mended, and how far old values moved."""
    with_velocity: float | None = None
    """The share of the pixels with data that have a velocity, from 0 to 1."""
    reference: str = ""
    """In words, if the result has one."""

    def __str__(self) -> str:
        done = self.written + self.skipped
        count = f"{done}" if done == self.pairs else f"{done} of {self.pairs}"
        facts = [f"{count} {self.unit}{'s' * (self.pairs != 1)}"]
        if self.skipped:
            facts[0] += f" ({self.skipped} already there)"
        if self.labelled is not None:
            facts.append(f"{self.labelled:.1%} of valid pixels labelled")
        if self.closure_errors is not None:
            facts.append("closure errors {:,} -> {:,}".format(*self.closure_errors))
        if self.with_velocity is not None:
            facts.append(f"{self.with_velocity:.1%} of the pixels with data have a velocity")
        lines = [
            f"{self.store}: {', '.join(facts)}, {self.seconds:.1f} s",
            *filter(None, [self.reference]),
            *self.changes,
            *self.worst[:_MOST_NAMED],
        ]
        if more := self.worst[_MOST_NAMED:]:
            lines.append(f"and {len(more)} more")
        return "\n  ".join(lines)


class FailedPairsError(OSError):
    """Some pairs could not be computed, or have changed. The others are kept.

    `failures` maps the name of each failed pair to its error, and `summary` describes the store.
    """

    def __init__(self, failures: Mapping[str, Exception], summary: Summary) -> None:
        name, error = next(iter(failures.items()))
        stored = summary.written + summary.skipped
        outcome = f"the writing of {summary.store} is unfinished"
        if stored == summary.pairs:
            outcome = f"{summary.store} has taken only the others"
        super().__init__(
            f"{len(failures)} of {max(summary.pairs, len(failures))} pairs failed, so {outcome}; "
            f"the first is {name} ({type(error).__name__}: {error})"
        )
        self.failures, self.summary = dict(failures), summary

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.failures, self.summary)


class ChangedPairsError(FailedPairsError, ValueError):
    """Among the failures are stored pairs whose input has changed."""


def raise_for(
    failures: Mapping[str, Exception], refused: Mapping[str, Exception], summary: Summary
) -> None:
    """Raise if any pair has failed, or was refused: see `Build.refused`."""
    if problems := {**refused, **failures}:
        is_changed = any(isinstance(error, ValueError) for error in refused.values())
        kind = ChangedPairsError if is_changed else FailedPairsError
        raise kind(problems, summary) from next(iter(problems.values()))


def changes_in_words(verbs: Mapping[str, str], written: Collection[str], skipped: int) -> list[str]:
    """Return a line for each thing that was done to the `written` parts. A new store needs none."""
    lines = []
    for verb in ("added", "replaced", "mended") if skipped else ("replaced", "mended"):
        if names := [n.removeprefix("pair ") for n in verbs if n in written and verbs[n] == verb]:
            more = f", and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
            lines.append(f"{verb} {', '.join(names[:_MOST_NAMED])}{more}")
    return lines


def worst_of(entries: Mapping[str, Any]) -> tuple[str, ...]:
    """Return `Summary.worst`, from the counts in the ledger's entries for single pairs."""
    counts = {name: entry["pixels"] for name, entry in entries.items() if name.startswith("pair ")}
    table = pd.DataFrame.from_dict(counts, "index").sort_index()
    if not {"conncomp", "unwrapped_phase"} <= set(table) or any(" to " in name for name in counts):
        return ()
    valid = table["unwrapped_phase"]
    figures = pd.DataFrame({"labelled": table["conncomp"] / valid, "valid": valid > 0})
    return worst_pairs(figures.rename(index=lambda name: name.removeprefix("pair ")))


def labelled_share(entries: Mapping[str, Any]) -> float | None:
    """Return `Summary.labelled`, from the counts in the ledger's entries."""
    counts = [entry["pixels"] for entry in entries.values() if "conncomp" in entry["pixels"]]
    valid = sum(count.get("unwrapped_phase", 0) for count in counts)
    return sum(count["conncomp"] for count in counts) / valid if valid else None


def with_figures(summary: Summary, stored: xr.Dataset, entries: Mapping[str, Any]) -> Summary:
    """Add the figures of loop closure or a series to `summary`.

    `stored` must not be lazy, or it would be computed again.
    """
    if all(name in stored and stored[name].ndim == 1 for name in CLOSURE_ERRORS):
        before, after = (int(loaded(stored.variables[name]).sum()) for name in CLOSURE_ERRORS)
        summary = replace(summary, closure_errors=(before, after))
    counts = sum((Counter(entry["pixels"]) for entry in entries.values()), Counter[str]())
    if counts["drift"]:
        summary = replace(summary, with_velocity=counts["velocity"] / counts["drift"])
    if not all(name in stored and not stored[name].ndim for name in ("reference_y", "reference_x")):
        return summary
    y, x = (float(loaded(stored.variables[f"reference_{name}"])) for name in "yx")
    place = (
        f"{'an area around' if 'reference_area' in stored else 'the point'} y={y:.10g}, x={x:.10g}"
    )
    how = _CHOSEN.get(stored["reference_y"].attrs.get("chosen_by", ""), "")
    return replace(summary, reference=f"reference: {place}{how}")
