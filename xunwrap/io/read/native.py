"""A NetCDF file or Zarr store that has xunwrap's own names, and keeps its dimensions."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.io.grid import Grid, Window
from xunwrap.io.lazy import CHUNK, Image, Placed, lazy_images
from xunwrap.io.read.assemble import FILLS, UNKNOWN_SIGN, layer
from xunwrap.io.read.band import Band
from xunwrap.io.read.checks import checked_band
from xunwrap.io.read.companions import with_role
from xunwrap.io.read.files import Catalog, File
from xunwrap.io.read.formats import hdf5, netcdf, zarr_store
from xunwrap.io.read.formats.variables import VariablePixels, bands_of_variable
from xunwrap.io.read.inventory import aligned, given_bands, with_given_position
from xunwrap.io.read.names import OWN_VARIABLES, Role
from xunwrap.io.read.options import Options
from xunwrap.schema import image_dims

_REARRANGING = {"select", "kind", "dates", "bperp"}
"""With these keywords the file is taken apart into pairs, like any other."""


@dataclass(frozen=True)
class Native:
    dataset: xr.Dataset
    bands: dict[str, Band]
    """For each variable that the pipeline reads, the image by which it was checked."""


def open_native(files: dict[File, bool], catalog: Catalog, options: Options) -> Native | None:
    """The Dataset, if `files` is a single file or store with one of xunwrap's phase variables."""
    if len(files) != 1 or _REARRANGING & options.keys():
        return None
    (file,) = files
    if file.suffix in hdf5.SUFFIXES:
        return None
    for name, module in (("zarr", zarr_store), ("netcdf", netcdf)):
        if options.get("input_format", name) == name and module.claims(file, catalog, options):
            stored = module.open_dataset(file)
            signal = next((key for key in list(OWN_VARIABLES)[:3] if key in stored.data_vars), None)
            if signal and stored[signal].ndim >= 2:
                return _opened(stored, signal, file, name, catalog, options)
    return None


def _opened(
    stored: xr.Dataset, signal: str, file: File, format: str, catalog: Catalog, options: Options
) -> Native:
    dims = image_dims(stored[signal])
    grid = Grid.of(stored, stored[signal])
    result, bands, stamp = stored.copy(), {}, file.stamp()
    for key, array in stored.data_vars.items():
        if not set(dims) <= set(array.dims):
            result[key] = array.chunk() if array.ndim > 1 else array.compute()
            continue
        name, array = str(key), array.transpose(..., *dims)
        images = bands_of_variable(stored, array, grid, file, format)
        readers: list[Image] = [_AsStored(image.pixels) for image in images]  # type: ignore[arg-type]
        dtype, attrs = array.dtype, dict(array.attrs)
        if name in OWN_VARIABLES and options.get(name) in (None, True):
            band = bands[name] = _checked(images, name, options)
            fill = FILLS[
                "interferogram" if dtype.kind == "c" else name.replace("interferogram", "phase")
            ]
            readers = [Placed(replace(band, pixels=i.pixels), (0, 0), fill) for i in images]
            dtype = fill.dtype
            if "units" in attrs and band.scale != 1:
                attrs["units"] = "1" if name == "coherence" else "radian"
        data = lazy_images(readers, array.shape, dtype, stamp, _chunk(array))
        variable = xr.Variable(array.dims, data, attrs).transpose(*stored[key].dims)
        variable.encoding = {k: v for k, v in array.encoding.items() if k == "grid_mapping"}
        result[key] = variable
    if "crs" in options or "transform" in options:
        grid = with_given_position(grid, options)
        result = grid.write_to(result, dims)
    result = _with_given_layers(result, replace(bands[signal], grid=grid), signal, catalog, options)
    kept = {key: value for key, value in stored.attrs.items() if key != "skipped"}
    result.attrs = {"sign_convention": UNKNOWN_SIGN, **kept, "source_format": format}
    if "wavelength" in options:
        result.attrs["wavelength"] = options["wavelength"]
    return Native(result, bands)


def _checked(images: list[Band], name: str, options: Options) -> Band:
    """Check the first image. A damaged one fails in its own tasks, so that the rest get done."""
    first, role = images[0], OWN_VARIABLES[name]
    trusted: Any = {"kind": role}
    if name == "unwrapped_phase" and not first.units.lower().startswith(("deg", "cyc")):
        trusted["units"] = "radians"
    for image in images[:-1]:
        with suppress(OSError):
            return checked_band(replace(image, role=role), trusted | options)
    return checked_band(replace(images[-1], role=role), trusted | options)


def _with_given_layers(
    stack: xr.Dataset, signal: Band, name: str, catalog: Catalog, options: Options
) -> xr.Dataset:
    dims = image_dims(stack[name])
    role: Role
    for role in ("coherence", "mask"):
        if (given := given_bands(role, catalog, options)) is None:
            continue
        stack = stack.drop_vars(role, errors="ignore")
        if given := with_role(given, role):
            if len(given) > 1:
                raise ValueError(f"{role}= must name one image, to serve all of {signal.file}")
            band = aligned(checked_band(given[0], options), signal, signal.grid)
            stack[role] = (
                dims,
                layer(role, [band], signal.grid, [signal]).data.reshape(signal.grid.shape),
            )
    return stack


def _chunk(array: xr.DataArray) -> tuple[int, int]:
    """A whole number of the stored chunks, so that none is decompressed for two tasks."""
    preferred = array.encoding.get("preferred_chunks", {})
    rows, columns = (preferred.get(dim, CHUNK) for dim in array.dims[-2:])
    return _multiple(rows), _multiple(columns)


def _multiple(stored: int) -> int:
    return CHUNK // stored * stored if stored <= CHUNK else min(stored, 2 * CHUNK)


@dataclass(frozen=True)
class _AsStored:
    pixels: VariablePixels

    def __call__(self, window: Window) -> np.ndarray:
        return self.pixels.read(window)
