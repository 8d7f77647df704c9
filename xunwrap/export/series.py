"""A time series as cloud-optimized GeoTIFFs, or as MintPy's `timeseries.h5` and `velocity.h5`."""

import re
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data.schema import has_histories, image_dims
from xunwrap.export import cog, mintpy
from xunwrap.export.hdf5 import DeferredErrorFile, chunk_shape, write_hdf5
from xunwrap.export.images import label, north_up, safe_name, strips
from xunwrap.store.commit.file_set import Product

_MINTPY_FILES: Mapping[str, tuple[str, Mapping[str, tuple[str, int]]]] = {
    "timeseries": ("m", {"displacement": ("timeseries", -1)}),
    "velocity": ("m/year", {"velocity": ("velocity", -1), "velocity_std": ("velocityStd", 1)}),
    "temporalCoherence": ("1", {"temporal_coherence": ("temporalCoherence", 1)}),
}
"""For each file: its unit, and each variable's dataset name and sign factor.

Motion is positive away from the radar here, and towards it in MintPy.
"""
MINTPY_IMAGES = (
    *(name for _, datasets in _MINTPY_FILES.values() for name in datasets),
    *("drift", "reference_area", "reference_y", "reference_x"),
)
_OF_DATES = ("displacement", "displacement_std")


def cog_products(series: xr.Dataset, path: Path) -> list[Product]:
    """Return a file for each map, and in a folder also for each date.

    A `.tif` path gets the velocity.
    """
    dims = set(image_dims(series["velocity"]))
    maps = series.drop_dims(_time(series)).drop_vars("drift", errors="ignore")
    for name, array in list(maps.data_vars.items()):
        if dims < set(array.dims):  # a map for each step or period
            (dim,) = set(array.dims) - dims
            maps = maps.drop_vars([name]).assign(
                {
                    f"{name}_{label(v)}": array.isel({dim: k}, drop=True)
                    for k, v in enumerate(array[dim].values)
                }
            )
    names = [name for name, array in maps.data_vars.items() if set(array.dims) == dims]
    one_file = path.suffix.lower() in (".tif", ".tiff") and not path.is_dir()
    products = []
    for name in names:
        if one_file:
            file = path if name == "velocity" else path.with_stem(f"{path.stem}.{safe_name(name)}")
        else:
            file = path / f"{safe_name(name)}.tif"
        products += cog.products(maps.drop_vars(set(names) - {name}), file)
    if has_histories(series) and not one_file:
        others = [name for name, array in series.data_vars.items() if dims <= set(array.dims)]
        products += cog.products(series.drop_vars(set(others) - {*_OF_DATES}), path)
    return products


def mintpy_products(series: xr.Dataset, path: Path) -> list[Product]:
    """Return the three files, named after `path`.

    1. A folder gets `timeseries.h5`, `velocity.h5` and `temporalCoherence.h5`.
    2. A name with one of these words, such as `geo_velocity.h5`, gets each word in its place.
    3. Any other `NAME.h5` is the time series, beside `NAME_velocity.h5` and so on.
    """
    if not (has_histories(series) and series["time"].dtype.kind == "M"):
        raise ValueError("MintPy's files need 'displacement' on 'time'; export the whole series")
    series = north_up(series)
    before, *after = re.split("|".join(_MINTPY_FILES), path.name, maxsplit=1)
    products, whole = [], cache(partial(_complete_histories, series))
    for kind, (_, datasets) in _MINTPY_FILES.items():
        if path.suffix.lower() != ".h5":
            file = path / f"{kind}.h5"
        elif after:
            file = path.with_name(f"{before}{kind}{after[0]}")
        else:
            file = path if kind == "timeseries" else path.with_stem(f"{path.stem}_{kind}")
        if any(name in series for name in datasets):
            write = partial(_write_mintpy, series, kind, whole)
            products.append(Product([file], partial(write_hdf5, write=write)))
    return products


def _time(series: xr.Dataset) -> list[str]:
    return ["time"] if "time" in series.dims else []


def _complete_histories(series: xr.Dataset) -> tuple[list[int], np.ndarray]:
    """Return the indices of the dates with any data, and a mask of the pixels that have
    all these dates.

    MintPy fails on a pixel with a missing date, and has 0 throughout where it did not invert.
    """
    cube = series["displacement"].transpose("time", *image_dims(series["velocity"]))
    dates, whole, some = [], np.ones(cube.shape[1:], bool), np.zeros(cube.shape[1:], bool)
    for date in range(len(cube)):
        known = np.concatenate([np.isfinite(strip) for strip in strips(cube, (date,))])
        if known.any():
            dates.append(date)
            whole &= known
            some |= known
    if not dates:
        raise ValueError("the time series has no data, so there is nothing to write")
    if lost := np.count_nonzero(some & ~whole):
        warnings.warn(
            f"export to MintPy: {lost:,} of {np.count_nonzero(some):,} pixels lack some date, so "
            "their history and temporal coherence are 0, as for pixels that MintPy did not invert",
            stacklevel=1,
        )
    return dates, whole


def _write_mintpy(
    series: xr.Dataset,
    kind: str,
    histories: Callable[[], tuple[list[int], np.ndarray]],
    stream: DeferredErrorFile,
) -> None:
    import h5py

    (unit, datasets), (dates, whole) = _MINTPY_FILES[kind], histories()
    series = series.isel(time=dates).transpose(..., *image_dims(series["velocity"]))
    days = series["time"].dt.strftime("%Y%m%d").values.tolist()
    attrs = mintpy.common_attributes(series, series["velocity"])
    attrs |= {"FILE_TYPE": kind, "UNIT": unit, "START_DATE": days[0], "END_DATE": days[-1]}
    attrs |= {"DATE12": f"{days[0]}_{days[-1]}", "REF_DATE": days[0]}
    kept = whole | (kind == "velocity")
    with h5py.File(stream, "w") as file:
        for name, (key, sign) in datasets.items():
            if name in series:
                shape = series[name].shape
                target = file.create_dataset(key, shape, np.float32, chunks=chunk_shape(shape))
                _copy(series[name], sign, kept, target, stream)
        if kind == "timeseries":
            file["date"] = np.array(days, "S8")
            bperp = series["bperp"].values if "bperp" in series.variables else np.zeros(len(days))
            file["bperp"] = np.float32(bperp - bperp[0])
            if "bperp" not in series.variables:  # MintPy needs the dataset nonetheless.
                attrs["bperp_unknown"] = "yes"
        file.attrs.update({key: str(value) for key, value in attrs.items()})


def _copy(
    layer: xr.DataArray, sign: int, kept: np.ndarray, target: Any, stream: DeferredErrorFile
) -> None:
    """Write `sign * layer` to the dataset `target`, with 0 outside the 2-D mask `kept`.

    The first date is subtracted from all, since it is MintPy's REF_DATE.
    """
    first: list[Any] = []
    for index in np.ndindex(layer.shape[:-2]):
        rows = slice(0)
        for number, strip in enumerate(strips(layer, index)):
            stream.check()
            rows = slice(rows.stop, rows.stop + len(strip))
            strip = np.where(kept[rows], sign * strip, 0)
            if index == (0,):
                first.append(strip.copy() if strip.any() else 0)
            target[*index, rows] = strip - first[number] if index else strip
