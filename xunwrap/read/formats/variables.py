"""The variables of an xarray Dataset as bands, for the NetCDF and Zarr readers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data import dates
from xunwrap.data.grid import MAX_SIDE, Grid
from xunwrap.data.schema import FORMAT, POINT_DIMS, image_dims
from xunwrap.kernels.windows import Window
from xunwrap.read.band import Band, Read, check_count
from xunwrap.read.facts import Facts, says_away_is_positive
from xunwrap.read.files import File
from xunwrap.read.headers import Header
from xunwrap.read.metadata import metadata_of
from xunwrap.read.names import role_of


@dataclass(frozen=True)
class VariablePixels:
    variable: xr.Variable = field(repr=False, compare=False)
    index: tuple[int, ...]

    @contextmanager
    def open(self) -> Iterator[Read]:
        yield self.read

    def read(self, window: Window) -> np.ndarray:
        return self.variable[(*self.index, *window)].values


@contextmanager
def unless_damaged(file: File) -> Iterator[None]:
    """Decoders raise errors of all kinds. Within this block they become one that names the file."""
    try:
        yield
    except (ImportError, Warning):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {file}, which is truncated or damaged: {error}") from None


def open_lazily(target: Any, file: File, **settings: Any) -> xr.Dataset:
    """Open a Dataset without dask, and check its sizes before reading its coordinates."""
    with unless_damaged(file):
        stored = xr.open_dataset(
            target,
            cache=False,
            decode_coords="all",
            decode_timedelta=False,
            create_default_indexes=False,
            **settings,
        )
    if stored.attrs.get("xunwrap_status") == "unfinished":
        raise ValueError(f"{file} is unfinished; run the command that wrote it again, to resume")
    if (_number(stored.attrs.get("xunwrap_format")) or 0) > FORMAT:
        raise ValueError(f"{file} was written by a later xunwrap; upgrade to read it")
    if any(n > MAX_SIDE * (1000 if d in POINT_DIMS else 1) for d, n in stored.sizes.items()):
        raise ValueError(f"{file} claims the sizes {dict(stored.sizes)}; the limit is {MAX_SIDE:,}")
    with unless_damaged(file):
        small = {name: c.variable.compute() for name, c in stored.coords.items() if c.ndim < 2}
    stored.coords.update(small)
    return stored


def written_by_xunwrap(stored: xr.Dataset) -> bool:
    """Tell whether xunwrap wrote the Dataset."""
    return any(str(key).startswith("xunwrap_") for key in stored.attrs)


def bands_of_dataset(stored: xr.Dataset, file: File, format: str) -> list[Band]:
    arrays = [a for a in stored.data_vars.values() if a.ndim >= 2 and a.dtype.kind in "fciub"]
    if not arrays:
        raise ValueError(f"{file} has no image at its top level, only {list(stored.variables)}")
    found = []
    for array in arrays:
        array = array.transpose(..., *image_dims(array))
        bands = bands_of_variable(stored, array, Grid.of(stored, array), file, format)
        if len(arrays) == len(bands) == 1:
            role = role_of(file.name) if bands[0].role is None else bands[0].role
            bands = [replace(bands[0], role=role, label="")]
        found += bands
    return found


def bands_of_variable(
    stored: xr.Dataset, array: xr.DataArray, grid: Grid, file: File, format: str
) -> list[Band]:
    """Return one band for each image of `array`, whose last two dimensions are rows and columns."""
    has_sign = "sign_convention" in stored.attrs
    return [
        Band(
            file,
            format,
            role_of(str(array.name)) if array.name != "filtered_phase" else "other",
            grid,
            array.dtype,
            VariablePixels(array.variable, index),
            label=" ".join(map(str, (array.name, *index))),
            facts=facts.read_from(file, "away_is_positive") if has_sign else facts,
            zero_is_data=True,
            from_xunwrap=written_by_xunwrap(stored),
            units=str(array.attrs.get("units", "")),
        )
        for index, facts in facts_of(stored, array).items()
    ]


def facts_of(stored: xr.Dataset, array: xr.DataArray) -> dict[tuple[int, ...], Facts]:
    """Return the metadata of each image of `array`, by its index along all but the last
    two dimensions.
    """
    stack = {dim: array.sizes[dim] for dim in array.dims[:-2]}
    check_count(math.prod(stack.values()))
    wavelength, nlooks, azimuth, range_ = (
        _number(stored.attrs.get(key))
        for key in ("wavelength", "nlooks", "azimuth_looks", "range_looks")
    )
    looks = (round(azimuth), round(range_)) if azimuth and range_ else None
    first, second, bperp = (
        _along(stored, name, stack) for name in ("reference_date", "secondary_date", "bperp")
    )
    texts = {index: f"{first[index]} {second[index]}" for index in np.ndindex(*stack.values())}
    is_timed = dates.share_a_day([dates.times_in(text) for text in texts.values()])
    common = Facts(
        wavelength=wavelength,
        looks=looks,
        nlooks=nlooks,
        away_is_positive=says_away_is_positive(stored.attrs.get("sign_convention")),
        metadata=metadata_of(header := Header("", ((str(k), v) for k, v in stored.attrs.items()))),
    ).with_doubts_of(header)
    pair_in = dates.times_in if is_timed else dates.pair_in
    return {
        index: replace(common, dates=pair_in(text), bperp=_number(bperp[index]))
        for index, text in texts.items()
    }


def _number(value: Any) -> float | None:
    """Return an attribute as a finite float, or None.

    Attributes are free-form, so this never raises.
    """
    try:
        return float(value) if math.isfinite(float(value)) else None
    except (TypeError, ValueError):
        return None


def _along(stored: xr.Dataset, name: str, stack: dict) -> np.ndarray:
    """Return the values of `name`, broadcast to the sizes `stack`; all None if that is impossible.

    A single image that xunwrap wrote may have it as an attribute.
    """
    if name not in stored.variables or not set(stored[name].dims) <= set(stack):
        is_own = not stack and written_by_xunwrap(stored)
        return np.full(tuple(stack.values()), stored.attrs.get(name) if is_own else None, object)
    return stored[name].variable.set_dims(stack).values
