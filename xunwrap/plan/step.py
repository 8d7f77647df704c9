"""`Step`: an operation on images, stated as data and as functions of NumPy arrays.

A step cuts its images into blocks, and takes them through rounds. In each round a function is
mapped over the blocks, and what they send is reduced to one value that the next round shares. The
blocks depend only on the image's shape, so the result is the same bit for bit however the input is
chunked and however the work is divided into tasks.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple, Self
from uuid import uuid4

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xunwrap.kernels.windows import Window
from xunwrap.plan.calls import Call
from xunwrap.plan.source import Chunks, Region, regular_chunks, spans

Layers = Mapping[str, np.ndarray]
SAMPLE = -1
"""The number of the round that `Step.sample` stands for."""


class Block(NamedTuple):
    """What the first round gets for a block."""

    core: Window
    """The block's own pixels in the image."""
    window: Window
    """The core with its halo."""
    layers: Layers
    """The inputs over `window`: of one image, or of all images if the step is joint."""
    keep: Callable[[], Callable[[], Layers]]
    """Returns a function that gives `layers` again later, without holding them in memory."""


class Mapped(NamedTuple):
    """What a round returns for a block."""

    images: Layers
    """The core's pixels of the outputs that this round gives."""
    kept: Any = None
    """What the next round gets for this block."""
    sent: Any = None
    """What goes to this round's `reduce`."""


class Round(NamedTuple):
    name: str
    map: Callable[[Any, Any], Mapped]
    """Takes a `Block`, or what the round before has kept, and the value that all blocks share."""
    reduce: Callable[[list[Any]], Any] | None = None
    """Takes what the blocks have sent, row by row, and returns the next shared value."""


class Sample(NamedTuple):
    """The first shared value: `reduce([map(window, layers), ...], **values)`."""

    windows: Sequence[Any]
    map: Callable[..., Any]
    reduce: Callable[..., Any]
    values: Mapping[str, xr.Variable] = {}
    """Small inputs, which are read whole."""
    then: "Sample | None" = None
    """A further pass of a joint step. Its functions get this one's value as a last argument."""


class Output(NamedTuple):
    """An array with the axes `(*lead, *stack, y, x)`. A joint step's outputs have no `stack`."""

    dtype: DTypeLike
    lead: tuple[int, ...] = ()
    round: int = 0
    """The number of the round that gives it."""
    axes: tuple[int, ...] | None = None
    """A transposition of those axes, to the order that the user's data have."""
    copy_of: str | None = None
    """The input that it repeats unchanged, if any."""
    pick: Callable[[Any], Any] | None = None
    """If set, it has only the `lead` axes, and is this function of its round's reduced value."""

    def picked(self, shared: Any) -> np.ndarray:
        assert self.pick is not None
        values = np.empty(self.lead, self.dtype)
        values[()] = self.pick(shared)
        return values

    def arranged(self, axes: Sequence[Any]) -> tuple[Any, ...]:
        """Put one item for each of `(*lead, *stack, y, x)` in the order of this output's axes."""
        return tuple(axes if self.axes is None else (axes[axis] for axis in self.axes))


@dataclass(frozen=True, eq=False)
class Step:
    title: str
    """What it does, as a progress bar shows it."""
    inputs: Mapping[str, xr.Variable]
    """Each has both image dimensions, and any of the others."""
    sizes: Mapping[Hashable, int]
    """The dimensions `(*stack, y, x)`, with their lengths."""
    outputs: Mapping[str, Output]
    rounds: Sequence[Round]
    block: Sequence[int]
    """The rows and columns of a block. A list of points is an image with one dimension."""
    halo: Callable[[Window], Window] | None = None
    """Gives the window that a block reads. By default that is the block itself."""
    sample: Sample | None = None
    joint: bool = False
    """Whether a block holds all images of the stack. Otherwise each image is treated by itself."""
    options: str | None = None
    """A text that determines the outputs, given the inputs. Only then can a store rely on that."""
    names: Mapping[str, list[str]] = field(default_factory=dict)
    """For messages, the name of each input image along each stack dimension."""
    memory: int = 0
    """An estimate of the bytes that a task needs, for `Plan`."""
    disk: int = 0
    """Likewise, the bytes of temporary files for one image. 0 if an image is held in memory."""
    calls: list[Call] = field(default_factory=list)
    """The public call that made it, once that has returned."""
    token: str = field(default_factory=lambda: uuid4().hex)
    """It names the dask arrays. A hash of the pixels would cost a tenth of unwrapping them."""

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(self.sizes)

    @property
    def stack(self) -> tuple[int, ...]:
        """The shape of the stack of images that are treated one by one."""
        return () if self.joint else tuple(self.sizes.values())[: -len(self.block)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())[-len(self.block) :]

    def cores(self) -> list[Window]:
        """Return the blocks of an image, row by row."""
        return list(product(*spans(regular_chunks(self.block, self.shape))))  # type: ignore[arg-type]

    def window(self, core: Window) -> Window:
        return self.halo(core) if self.halo else core

    def chunks(self, role: str) -> Chunks:
        """Return the blocks of an output, as dask counts them."""
        output = self.outputs[role]
        lead = [(size,) for size in output.lead]
        if output.pick:
            return tuple(lead)
        stack = [(1,) * size for size in self.stack]
        return output.arranged([*lead, *stack, *regular_chunks(self.block, self.shape)])

    def placed(self, role: str, core: Window, values: np.ndarray) -> tuple[Region, np.ndarray]:
        """Return an output's block on the output's axes, and where it lies if its image
        is the first.
        """
        output = self.outputs[role]
        lead = (*output.lead, *(1 for _ in self.stack))
        values = np.asarray(values, output.dtype).reshape(*lead, *values.shape[-len(core) :])
        region = output.arranged([*(slice(0, size) for size in lead), *core])
        return region, np.ascontiguousarray(values.transpose(output.axes or range(values.ndim)))

    def made_by(
        self, function: Callable[..., xr.Dataset], data: Any, result: xr.Dataset, **keywords: Any
    ) -> xr.Dataset:
        """Note the call, and return its `result`."""
        self.calls.append(Call(function, data.copy(deep=False), keywords, result.copy()))
        return result

    def without_inputs(self) -> Self:
        """Return the step as a task carries it."""
        sample = self.sample and self.sample._replace(values={})
        return replace(self, inputs={}, names={}, calls=[], sample=sample)


def transposition(dims: Sequence[Hashable], order: Sequence[Hashable]) -> tuple[int, ...]:
    """Return `Output.axes` for an array on `dims` that is to have its dimensions in this
    `order`.
    """
    return tuple(list(dims).index(dim) for dim in order)
