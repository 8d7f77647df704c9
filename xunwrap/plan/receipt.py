"""`Receipt`: what the tasks of a part report, and the functions that store a block and make one."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

from xunwrap.kernels.windows import Window
from xunwrap.plan.digest import checksum, chunk_checksums
from xunwrap.plan.source import Region, Source, bounds, within
from xunwrap.plan.step import Layers, Step

ALONE = " alone"
"""Ends the name of an input's checksum that was taken as if its image lay in no stack."""

_COUNTED: Mapping[Hashable, Callable[[np.ndarray], np.ndarray]] = {
    "unwrapped_phase": np.isfinite,
    "conncomp": lambda labels: labels > 0,
    "drift": np.isfinite,
    "velocity": np.isfinite,
}
"""The pixels that a receipt counts: those with data, and those that are trusted."""


class Watch(Protocol):
    stamp: str | None
    """A checksum of the files' sizes and times and of how they are read, if that is known."""

    def check(self) -> None:
        """Raise if a file has changed since this was made."""


class Sink(Protocol):
    """Where the tasks of a stage write. It is sent to the workers."""

    def write(self, name: str, level: int, region: Region, values: np.ndarray) -> int:
        """Write a block of a variable, or of its overview `level`, and return the bytes written."""

    def chunk_of(self, name: str, level: int) -> tuple[str, Sequence[int]] | None:
        """Return the array's path, and the shape of the chunks that have a checksum each,
        if they do.
        """

    def record(self, corner: Mapping[Hashable, int] | None, receipt: "Receipt") -> None:
        """Store `receipt.chunks` for the part at `corner`, or the common one, and sum them up."""

    def changes(self) -> list[Any]:
        """Return the sessions that hold what was written, until the caller merges them."""

    def source(self, name: str, level: int) -> Source:
        """Return a source that reads what has been written."""

    def watch(self, sources: Sequence[Source]) -> Watch:
        """Note the state of the files that these read."""


@dataclass
class Receipt:
    """Sums over blocks, so that the receipts of a part's tasks add up to its own."""

    input: Counter[str] = field(default_factory=Counter)
    """The checksum of each input of the step."""
    output: Counter[str] = field(default_factory=Counter)
    """The checksum of each variable."""
    pixels: Counter[str] = field(default_factory=Counter)
    bytes: int = 0
    sent: dict[str, Any] = field(default_factory=dict)
    """What the block of a joint step has sent to be reduced."""
    chunks: list[np.ndarray] = field(default_factory=list)
    """The checksum of each chunk that was written."""
    sessions: list[Any] = field(default_factory=list)
    """See `Sink.changes`."""
    chunks_total: str | None = None
    """Set by `Sink.record`."""
    stamp: str | None = None
    """See `Watch`."""

    @classmethod
    def total(cls, *receipts: "Receipt | Sequence[Receipt]") -> Self:
        total = cls()
        for own in (
            r for some in receipts for r in ([some] if isinstance(some, Receipt) else some)
        ):
            total.input.update(own.input)
            total.output.update(own.output)
            total.pixels.update(own.pixels)
            total.bytes += own.bytes
            total.sent |= own.sent
            total.chunks += own.chunks
            total.sessions += own.sessions
        total.sessions = list({id(session): session for session in total.sessions}.values())
        return total


@dataclass(frozen=True)
class Taker:
    """Takes the blocks of one part. Their regions are counted from the part's first image."""

    sink: Sink | None
    """`None` if only checksums are wanted."""
    corner: Mapping[Hashable, int]
    """Where that image lies in the store."""
    dims: Mapping[Hashable, tuple[Hashable, ...]]
    """The dimensions of each variable."""

    def output(self, name: Hashable, region: Region, values: np.ndarray, level: int = 1) -> Receipt:
        receipt, starts, total = Receipt(), [span.start for span in region], None
        if self.sink:
            corner = [self.corner.get(dim, 0) for dim in self.dims[name]]
            moved = tuple(slice(s.start + by, s.stop + by) for s, by in zip(region, corner))
            receipt.bytes = self.sink.write(str(name), level, moved, values)
            receipt.sessions = self.sink.changes()
            if checked := self.sink.chunk_of(str(name), level):
                total, chunks = chunk_checksums(checked[0], values, starts, checked[1])
                receipt.chunks = [chunks.ravel()]
        if level == 1:
            receipt.output[str(name)] = total or checksum(values, starts, canonical=True)
            if name in _COUNTED:
                receipt.pixels[str(name)] = int(np.count_nonzero(_COUNTED[name](values)))
        return receipt

    def copy(self, name: Hashable, level: int, regions: Sequence[Region], *args: Any) -> Receipt:
        """Take blocks from the `Source` `args[0]`, which covers them. The rest are awaited."""
        blocks = args[0].read_each([within(region, bounds(regions)) for region in regions])
        return Receipt.total(*(self.output(name, *own, level) for own in zip(regions, blocks)))

    def block(
        self,
        step: Step,
        roles: Mapping[Hashable, str],
        core: Window,
        images: Layers,
        inputs: Layers,
    ) -> Receipt:
        """Return a `Take` for a step whose outputs `roles` are stored under these names."""
        own = {name: role for name, role in roles.items() if role in images}
        outputs = (self.output(name, *step.placed(r, core, images[r])) for name, r in own.items())
        return Receipt.total(input_receipt(len(step.stack), False, core, inputs), *outputs)


def input_receipt(stack_dims: int, also_alone: bool, core: Window, inputs: Layers) -> Receipt:
    """Return the checksums of a block's inputs, whose image is the first along so many
    dimensions.
    """
    receipt = Receipt()
    for name, layer in inputs.items():
        for suffix, lead in [("", stack_dims), (ALONE, 0)][: 1 + also_alone]:
            values = layer[(None,) * lead]
            corner = [0] * (values.ndim - len(core)) + [span.start for span in core]
            receipt.input[name + suffix] = checksum(values, corner)
    return receipt
