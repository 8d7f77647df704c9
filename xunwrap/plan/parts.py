"""The parts that a result is stored in, and the names that identify them from run to run."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import xarray as xr

from xunwrap.plan.runner import loaded
from xunwrap.plan.source import regular_chunks, spans

Labels = Mapping[str, list[str]]
"""For each stack dimension, the name of each position along it."""

_DATES = ("reference_date", "secondary_date")


@dataclass(frozen=True)
class Split:
    """How a result is cut into blocks. One task writes a block, and no two blocks share a file."""

    main: Hashable
    """The name of the variable that defines the grid."""
    dims: tuple[str, ...]
    """The dimensions of an image's rows and columns, or that of a list of points."""
    stack: tuple[str, ...]
    """The other dimensions of the main variable, normally ("pair",)."""
    block: Mapping[str, int]
    """The size of a block along each dimension."""
    overviews: tuple[int, ...]

    @property
    def pairs_per_block(self) -> int:
        return prod(self.block[dim] for dim in self.stack)

    def is_image(self, variable: xr.Variable) -> bool:
        return set(self.dims) <= set(variable.dims)

    def is_streamed(self, variable: xr.Variable) -> bool:
        """Tell whether tasks write the variable.

        The others are written with the store's metadata.
        """
        large = self.is_image(variable) or variable.chunks is not None
        return large and variable.dtype.kind in "biufc"

    def block_shape(self, variable: xr.Variable) -> tuple[int, ...]:
        return tuple(self.block.get(str(dim), size) for dim, size in variable.sizes.items())


@dataclass(frozen=True)
class Part:
    """The unit of computing and storing: normally one pair, or a spatial block of all pairs."""

    name: str
    region: Mapping[str, slice]
    """Its slice along each dimension that it does not span."""
    size: int
    """Its weight in the progress bar: its number of pairs, or 1 for a spatial block."""


COMMON = Part("the layers common to all pairs", {}, size=0)
"""The part for variables that belong to no other, such as a DEM. Its name is stored."""


def labels_of(data: xr.Dataset, dims: Iterable[Hashable]) -> Labels:
    """Name pairs by the first of these that is unique: dates, index, source file, position."""
    return {
        str(dim): _coordinate_labels(data, dim) or [str(i) for i in range(data.sizes[dim])]
        for dim in dims
    }


def parts_of(labels: Labels, span: Mapping[str, int]) -> list[Part]:
    """Cut a stack into parts of `span` positions along each dimension."""
    cuts = [
        [slice(i, min(i + span[dim], len(names))) for i in range(0, len(names), span[dim])]
        for dim, names in labels.items()
    ]
    return [_part(labels, dict(zip(labels, cut))) for cut in product(*cuts)]


def block_parts(axes: Mapping[str, tuple[int, int]]) -> list[Part]:
    """Cut an image into blocks. `axes` has a block's side and the image's for each dimension."""
    cores = product(*spans(regular_chunks(*zip(*axes.values()))))
    return [
        Part(f"block at {', '.join(str(span.start) for span in core)}", dict(zip(axes, core)), 1)
        for core in cores
    ]


def _coordinate_labels(data: xr.Dataset, dim: Hashable) -> list[str] | None:
    for names in (_DATES, (dim,), ("source",)):
        if all(name in data.coords and data[name].dims == (dim,) for name in names):
            labels = [
                "_".join(row)
                for row in zip(*(_texts(loaded(data.variables[name])) for name in names))
            ]
            if len(set(labels)) == len(labels):
                return labels
    return None


def _texts(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":
        return [text.replace("-", "") for text in np.datetime_as_string(values, unit="auto")]
    return [str(value) for value in values]


def _part(labels: Labels, region: Mapping[str, slice]) -> Part:
    names = {dim: labels[dim][span] for dim, span in region.items()}
    spans = [
        f"{dim} {own[0]}" if len(own) == 1 else f"{dim} {own[0]} to {own[-1]}"
        for dim, own in names.items()
    ]
    return Part(", ".join(spans) or "the image", region, prod(map(len, names.values())))
