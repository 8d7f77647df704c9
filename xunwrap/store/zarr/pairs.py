"""The names that identify a stack's images from one run to the next, and the parts they form."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import xarray as xr

Labels = Mapping[str, list[str]]
"""For each stack dimension, the name of each position along it."""

_DATES = ("reference_date", "secondary_date")


@dataclass(frozen=True)
class Part:
    """The unit of computing and storing: one pair, a dask chunk of pairs, or a spatial block."""

    name: str
    region: Mapping[str, slice]
    """Its slice along each dimension that it does not span."""
    size: int
    """Its weight in the progress bar: its number of pairs, or 1 for a spatial block."""


def labels_of(data: xr.Dataset, dims: Iterable[str]) -> Labels:
    """Name pairs by the first of these that is unique: dates, index, source file, position."""
    return {
        dim: _coordinate_labels(data, dim) or [str(i) for i in range(data.sizes[dim])]
        for dim in dims
    }


def parts_of(labels: Labels, span: Mapping[str, int]) -> list[Part]:
    """Cut a stack into parts of `span` positions along each dimension."""
    cuts = [
        [slice(i, min(i + span[dim], len(names))) for i in range(0, len(names), span[dim])]
        for dim, names in labels.items()
    ]
    return [_part(labels, dict(zip(labels, cut))) for cut in product(*cuts)]


def _coordinate_labels(data: xr.Dataset, dim: Hashable) -> list[str] | None:
    for names in (_DATES, (dim,), ("source",)):
        if all(name in data.coords and data[name].dims == (dim,) for name in names):
            labels = ["_".join(row) for row in zip(*(_texts(data[name].values) for name in names))]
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
