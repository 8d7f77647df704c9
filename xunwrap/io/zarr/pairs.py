"""Names for the images of a stack, by which a store knows them from one run to the next."""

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
    """Images that are computed and stored together: one pair, unless the chunks span more."""

    name: str
    region: Mapping[str, slice]
    size: int


def labels_of(data: xr.Dataset, dims: Iterable[str]) -> Labels:
    """The dates of each pair, or else its index value, its file, or its position."""
    return {dim: _own_labels(data, dim) or [str(i) for i in range(data.sizes[dim])] for dim in dims}


def parts_of(labels: Labels, span: Mapping[str, int]) -> list[Part]:
    """Cut a stack into parts of `span` positions along each dimension."""
    cuts = [
        [slice(i, min(i + span[dim], len(names))) for i in range(0, len(names), span[dim])]
        for dim, names in labels.items()
    ]
    return [_part(labels, dict(zip(labels, cut))) for cut in product(*cuts)]


def matching(source: xr.Dataset, data: xr.Dataset, dims: Iterable[Hashable]) -> xr.Dataset | None:
    """The images of `source` that `data` came from, or None if that cannot be told.

    `dims` are the stack dimensions of `source`. `data` may have been sliced or reordered.
    """
    picks: dict[Hashable, list[int] | int] = {}
    for dim in dims:
        along = [name for name, coord in source.coords.items() if coord.dims == (dim,)]
        known = _own_labels(source, dim)
        if known is None or not set(along) <= set(data.coords):
            if data.sizes.get(dim) != source.sizes[dim]:
                return None
            continue
        kept = xr.Dataset(coords={name: (dim, np.ravel(data[name].values)) for name in along})
        places = {label: i for i, label in enumerate(known)}
        wanted = _own_labels(kept, dim)
        if wanted is None or not set(wanted) <= set(places):
            return None
        if dim not in data.dims:
            picks[dim] = places[wanted[0]]
        elif wanted != known:
            picks[dim] = [places[label] for label in wanted]
    return source.isel(picks)


def _own_labels(data: xr.Dataset, dim: Hashable) -> list[str] | None:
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
