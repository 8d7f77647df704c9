"""A Dataset as the separate images that most formats store."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr

from xunwrap import dates
from xunwrap.io.grid import Grid
from xunwrap.io.read.band import Facts
from xunwrap.io.read.formats.variables import facts_of
from xunwrap.kernels.windows import Window
from xunwrap.schema import image_dims

_STRIP_PIXELS = 2**22


@dataclass(frozen=True)
class OutputImage:
    index: tuple[int, ...]
    facts: Facts
    name: str
    """Unique, and safe as the name of a file."""


@dataclass(frozen=True)
class OutputImages:
    """The variables that have the dimensions of the phase, in one order with the image last."""

    layers: xr.Dataset
    dims: tuple[Hashable, Hashable]
    grid: Grid
    each: list[OutputImage]

    @classmethod
    def of(cls, data: xr.Dataset, pattern: str = "{:%Y%m%d}_{:%Y%m%d}") -> Self:
        main = main_variable(data)
        dims = image_dims(main)
        main = main.transpose(..., *dims)
        others = [
            name for name, array in data.data_vars.items() if set(array.dims) == set(main.dims)
        ]
        layers = data[list(dict.fromkeys([main.name, *others]))].transpose(*main.dims, ...)
        facts = facts_of(data, main)
        names = [_name(main, index, fact, pattern) for index, fact in facts.items()]
        if len({name.lower() for name in names}) < len(names):
            names = [f"{name}_{number}" for number, name in enumerate(names)]
        each = [OutputImage(*entry, name) for entry, name in zip(facts.items(), names)]
        return cls(layers, dims, Grid.of(data, main), each)

    def paths(self, path: Path, suffixes: tuple[str, ...], template: str) -> list[Path]:
        """The main file of each image: `path` if that is one, or else `template` inside it."""
        if path.suffix.lower() not in suffixes or path.is_dir():
            return [path / template.format(image.name) for image in self.each]
        if len(self.each) > 1:
            raise ValueError(f"{path} can hold one image, not {len(self.each)}; name a folder")
        return [path]


def main_variable(data: xr.Dataset) -> xr.DataArray:
    for name in ("unwrapped_phase", "interferogram", "phase", *data.data_vars):
        if name in data.data_vars and data[name].ndim >= 2:
            if 0 in data[name].shape:
                raise ValueError(f"{name} is empty, with the sizes {dict(data[name].sizes)}")
            return data[name]
    raise ValueError(f"there is no image to write among {list(data.data_vars)}")


def strips(layer: xr.DataArray, index: tuple[int, ...]) -> Iterator[np.ndarray]:
    """The image `index` of a layer whose last axes are rows and columns, a few rows at a time."""
    rows, columns = layer.shape[-2:]
    step = max(_STRIP_PIXELS // columns // 256, 1) * 256
    for row in range(0, rows, step):
        yield window(layer.variable, index, (slice(row, row + step), slice(0, columns)))


def window(layer: xr.Variable, index: tuple[int, ...], place: Window) -> np.ndarray:
    return layer[*index, *place].compute(scheduler="synchronous").values


def safe_name(text: object) -> str:
    return re.sub(r"[^\w-]+", "_", str(text))[:100].strip("_-") or "image"


def _name(main: xr.DataArray, index: tuple[int, ...], facts: Facts, pattern: str) -> str:
    if facts.dates:
        return dates.label(facts.dates, pattern)
    if "source" in main.coords and main["source"].dims == main.dims[:-2]:
        return safe_name(np.asarray(main["source"])[index])
    return "_".join(["image", *(f"{i:03d}" for i in index)])
