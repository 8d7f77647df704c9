"""What a write reports when it ends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Summary:
    """What a store holds after `to_zarr`. `str()` gives it as one line."""

    store: str
    pairs: int
    """The images that the store has room for."""
    written: int
    """Those that this call stored."""
    skipped: int
    """Those that an earlier call had stored."""
    labelled: float | None
    """The share of pixels with data that belong to a component, from 0 to 1."""
    closure_errors: tuple[int, int] | None
    """Pixels of a pair that lie in an open loop, over all pairs, before and after `close_loops`."""
    seconds: float
    unit: str = "pair"
    """What an image is of: a "pair", or in a time series a "date"."""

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
        return f"{self.store}: {', '.join(facts)}, {self.seconds:.1f} s"


class FailedPairsError(OSError):
    """Some pairs could not be computed. The others are kept, and running again tries these.

    `failures` maps the name of each to its error, and `summary` tells of the rest.
    """

    def __init__(self, failures: Mapping[str, Exception], summary: Summary) -> None:
        name, error = next(iter(failures.items()))
        super().__init__(
            f"{len(failures)} of {summary.pairs} pairs failed, so the writing of {summary.store} "
            f"is unfinished; the first is {name} ({type(error).__name__}: {error})"
        )
        self.failures, self.summary = dict(failures), summary

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.failures, self.summary)


def labelled_share(entries: Mapping[str, Any]) -> float | None:
    """The share of valid pixels with a label, from the ledger's entries."""
    counts = [entry["pixels"] for entry in entries.values() if "conncomp" in entry["pixels"]]
    valid = sum(count.get("unwrapped_phase", 0) for count in counts)
    return sum(count["conncomp"] for count in counts) / valid if valid else None
