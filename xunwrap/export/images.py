"""Splitting a Dataset into the 2-D images that most formats store, and reading them in strips."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from xunwrap.data import dates
from xunwrap.data.grid import Grid
from xunwrap.data.schema import image_dims, main_image
from xunwrap.export.hdf5 import CHUNK_SIDE
from xunwrap.kernels.windows import Window
from xunwrap.plan.lazy import source_of
from xunwrap.read.facts import Facts
from xunwrap.read.formats.variables import facts_of

_STRIP_PIXELS = 2**22
"""The pixels read at a time. A judgement: more need more memory, and fewer need more reads."""
_DATES = "{:%Y%m%d}_{:%Y%m%d}"
_TINY_PHASE = np.float32(1e-10)
"""Radians. Replaces a valid phase of exactly 0 in formats where 0 means no data."""


@dataclass(frozen=True)
class OutputImage:
    """One image of a stack: its `index` along the stack dimensions, and its dates and baseline."""

    index: tuple[int, ...]
    facts: Facts
    name: str
    """Unique, and safe as the name of a file."""


Template = str | Callable[[OutputImage], str]
"""Gives a file's name from an image's name, or from the image."""


@dataclass(frozen=True)
class OutputImages:
    """The images of a Dataset.

    `layers` has the variables with the main variable's dimensions, ordered (..., rows, columns).
    `dims` names the last two, and `each` lists the images.
    """

    layers: xr.Dataset
    dims: tuple[Hashable, Hashable]
    grid: Grid
    each: list[OutputImage]

    @classmethod
    def of(cls, data: xr.Dataset, pattern: str = _DATES) -> Self:
        """`pattern` formats a pair's two dates as its name."""
        main = main_image(data)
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

    @classmethod
    def of_result(cls, data: xr.Dataset, pattern: str = _DATES) -> Self:
        """Do as `of` does, for a format that needs `unwrapped_phase`."""
        if "unwrapped_phase" not in data.data_vars:
            raise ValueError(
                f"this format needs the variable unwrapped_phase, not {list(data.data_vars)}; "
                "unwrap first, with unwrap.coarse_fine()"
            )
        return cls.of(data, pattern)

    @property
    def main(self) -> xr.DataArray:
        return main_image(self.layers)

    def paths(self, path: Path, suffixes: tuple[str, ...], template: Template) -> list[Path]:
        """Return the main file of each image: `path` if it names a file, or else
        `template` inside it.
        """
        if path.suffix.lower() not in suffixes or path.is_dir():
            if isinstance(template, str):
                return [path / template.format(image.name) for image in self.each]
            return [path / template(image) for image in self.each]
        if len(self.each) > 1:
            raise ValueError(f"{path} can hold one image, not {len(self.each)}; name a folder")
        return [path]


def as_pairs(data: xr.Dataset) -> xr.Dataset:
    """Turn the dates of `space_time` into pairs from the first date to each later one.

    Other data as they are.
    """
    if data.attrs.get("method") != "space_time" or "unwrapped_phase" not in data:
        return data
    if "time" in data.dims and "secondary_date" not in data.variables:
        data = data.sortby("time")
        first, pairs = data.isel(time=0), data.isel(time=slice(1, None))
        for name in {"unwrapped_phase", "bperp"} & set(data.variables):
            own = pairs.variables[name]
            pairs[name] = own.copy(data=(own - first.variables[name]).data)
        if "conncomp" in data:
            start, own = first.variables["conncomp"], pairs.variables["conncomp"]
            is_known = (own > 1) & (start > 0) | (start == 1)
            pairs["conncomp"] = own.copy(data=(own * is_known).data)
        days = pairs["time"].values
        data = pairs.drop_vars("time").rename_dims(time="pair")
        data.coords["reference_date"] = "pair", np.full_like(days, first["time"].values)
        data.coords["secondary_date"] = "pair", days
    if "coherence" in data:
        data = data.assign(coherence=data["coherence"].broadcast_like(data["unwrapped_phase"]))
    return data


def without_masked(data: xr.Dataset, *, keeps_unlabelled: bool) -> xr.Dataset:
    """Return the unwrapped phase as no-data, and without a label, where it is masked."""
    names = [name for name in ("mask", "conncomp")[: 2 - keeps_unlabelled] if name in data]
    if "unwrapped_phase" not in data or not names:
        return data
    data = data.copy()
    for name, fill in (("unwrapped_phase", np.nan), ("conncomp", 0)):
        if (own := data.variables.get(name)) is None:
            continue
        kept = own
        for layer in (data.variables[name] for name in names):
            kept = kept.where((layer != 0) & layer.notnull(), fill)
        data[name] = own.copy(data=kept.transpose(*own.dims).data.astype(own.dtype))
    return data


def north_up(data: xr.Dataset, first_row: Literal["north", "south"] = "north") -> xr.Dataset:
    """Flip a map so that its columns run from west to east, and its rows start at `first_row`.

    Rotated grids are left as they are, and so is radar geometry if `first_row` is "north".
    """
    main = main_image(data)
    grid, (y, x) = Grid.of(data, main), image_dims(main)
    t = grid.transform
    if t is None or t.b or t.d or (first_row == "north" and not grid.crs):
        return data
    backwards = {y: (t.e > 0) == (first_row == "north"), x: t.a < 0}
    if not any(backwards.values()):
        return data
    located = data if y in data.coords and x in data.coords else grid.write_to(data, (y, x))
    return located.isel({dim: slice(None, None, -1) for dim in backwards if backwards[dim]})


def row_windows(shape: tuple[int, ...]) -> Iterator[Window]:
    """Yield the windows of an image's full-width strips, each a whole number of HDF5
    chunks high.
    """
    rows, columns = shape[-2:]
    step = max(_STRIP_PIXELS // columns // CHUNK_SIDE, 1) * CHUNK_SIDE
    for row in range(0, rows, step):
        yield slice(row, min(row + step, rows)), slice(0, columns)


def strips(layer: xr.DataArray, index: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Return the strips, as in `row_windows`, of the image `index` of a layer (..., rows,
    columns).
    """
    return (read_window(layer.variable, index, place) for place in row_windows(layer.shape))


def with_zero_for_no_data(phase: np.ndarray) -> np.ndarray:
    """Return the phase as float32, with 0 where it is not finite, and `_TINY_PHASE` where
    it was 0.
    """
    phase = phase.astype(np.float32)
    return np.where(np.isfinite(phase), np.where(phase == 0, _TINY_PHASE, phase), 0)


def phase_strips(images: OutputImages, image: OutputImage) -> Iterator[np.ndarray]:
    return map(with_zero_for_no_data, strips(images.main, image.index))


def label_strips(
    images: OutputImages, image: OutputImage, dtype: np.dtype, most: int | None = None
) -> Iterator[np.ndarray]:
    """Yield strips of `conncomp` as `dtype`.

    Labels above `most` (default: its maximum) become 0.
    """
    most, lost = most or np.iinfo(dtype).max, 0
    for labels in strips(images.layers["conncomp"], image.index):
        lost += int(np.count_nonzero(labels > most))
        yield np.where((labels > 0) & (labels <= most), labels, 0).astype(dtype)
    if lost:
        warnings.warn(
            f"{image.name}: {lost:,} pixels have labels above {most}, which this format cannot "
            "hold, and get 0; the formats 'cog' and 'netcdf' keep all labels",
            stacklevel=2,
        )


def read_window(layer: xr.Variable, index: tuple[int, ...], place: Window) -> np.ndarray:
    if source := source_of(layer):
        return source.select([*(slice(i, i + 1) for i in index), *place]).read()[(0,) * len(index)]
    return layer[*index, *place].compute(scheduler="synchronous").values


def safe_name(text: object) -> str:
    return re.sub(r"[^\w-]+", "_", str(text))[:100].strip("_-") or "image"


def label(value: Any) -> str:
    """Return a date, or a period in years, as part of a name."""
    if isinstance(value, np.datetime64):
        return np.datetime_as_string(value, unit="auto").replace("-", "").replace(":", "")
    return f"{value:g}y"


def _name(main: xr.DataArray, index: tuple[int, ...], facts: Facts, pattern: str) -> str:
    """Return an image's name: its pair's dates, its date, its source's name, or else its index."""
    if facts.dates:
        return dates.label(facts.dates, pattern)
    if main.dims[:-2] == ("time",) and main["time"].dtype.kind == "M":
        return str(main["time"][index].dt.strftime("%Y%m%d").item())
    if "source" in main.coords and main["source"].dims == main.dims[:-2]:
        return safe_name(np.asarray(main["source"])[index])
    return "_".join(["image", *(f"{i:03d}" for i in index)])
