"""Opening what keeps its own dimensions, and is not split into pairs.

That is a NetCDF file or Zarr store with xunwrap's variable names, linked phases, and points.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xunwrap.data.decoding import angle_unit
from xunwrap.data.grid import Grid
from xunwrap.data.schema import SERIES, image_dims, is_georeferencing
from xunwrap.plan.lazy import lazy_images, rechunked, source_of
from xunwrap.plan.source import BLOCK_SIZE, whole_chunks
from xunwrap.read.assemble import FILLS, mask_layer, shared_layer
from xunwrap.read.band import Band
from xunwrap.read.checks import checked_band
from xunwrap.read.companions import with_role
from xunwrap.read.decode import Placed
from xunwrap.read.facts import UNKNOWN_SIGN
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geotiff, hdf5, netcdf, zarr_store
from xunwrap.read.formats.variables import bands_of_variable, written_by_xunwrap
from xunwrap.read.inventory import aligned, given_bands, polygon_masks, with_given_position
from xunwrap.read.linked import open_linked
from xunwrap.read.masks import mask_attributes
from xunwrap.read.names import VARIABLE_ROLES
from xunwrap.read.options import LENGTHS, Options
from xunwrap.read.points import lazy_points, point_dim_of, with_options
from xunwrap.read.series_table import open_table
from xunwrap.read.subset import during

_REARRANGING = {"select", "kind", "dates", "bperp"}
"""With these keywords the file is split into bands, and read like any other format."""
_DECODING = {"units", "nodata", "coherence_scale", "invert_mask"}
"""With these keywords even a file that xunwrap wrote is decoded again."""


@dataclass(frozen=True)
class Native:
    """A Dataset that `open_native` opened, with its grid."""

    dataset: xr.Dataset
    grid: Grid
    bands: dict[str, Band]
    """For each variable that unwrapping reads, the image that was sampled to check it."""
    warnings: tuple[str, ...] = ()
    is_list: bool = False
    """Whether it is a list of points, whose `grid` means nothing."""
    file: File | None = None
    """The file that states its facts: the first, if there are several."""


def open_native(files: dict[File, bool], catalog: Catalog, options: Options) -> Native | None:
    """Return the Dataset, unless `files` are to be taken pair by pair."""
    if (found := _opened(files, catalog, options)) is None:
        return None
    return replace(found, file=next((b.file for b in found.bands.values()), next(iter(files))))


def _opened(files: dict[File, bool], catalog: Catalog, options: Options) -> Native | None:
    is_table = [(file.suffix, is_named) for file, is_named in files.items()] == [(".csv", True)]
    if options.get("units") in LENGTHS and not is_table:
        raise ValueError(f"units={options['units']!r} is only for a CSV table of displacements")
    if _REARRANGING & options.keys() and not is_table:
        return None
    if found := open_linked(files, catalog, options):
        (signal, band), *_ = found[1].items()
        return _completed(*found, signal, band.grid, catalog, options)
    if len(files) != 1:
        return None
    (file,) = files
    if is_table:
        others: Any = {key: value for key, value in options.items() if key != "units"}
        table = open_table(file, options.get("units"))
        return _of_points(with_options(table.series, others, file), *table.warnings)
    if file.suffix in hdf5.SUFFIXES:
        return None
    if file.suffix in geotiff.SUFFIXES and files[file] and file.is_local:
        return _own_velocity(file, catalog)
    for name, module in (("zarr", zarr_store), ("netcdf", netcdf)):
        if options.get("input_format", name) == name and module.claims(file, catalog, options):
            stored = catalog.opened.enter_context(module.open_dataset(file))
            stored = _with_temporal_coherence(stored)
            if point_dim_of(stored):
                return _of_points(with_options(lazy_points(stored, file, name), options, file))
            names = [
                *list(VARIABLE_ROLES)[:3],
                *(stored.data_vars if written_by_xunwrap(stored) else ()),
            ]
            for key in names:
                if key in stored.data_vars and stored[key].ndim >= 2:
                    return _decoded_dataset(stored, str(key), file, name, catalog, options)
    return None


def _own_velocity(file: File, catalog: Catalog) -> Native | None:
    """Return the map, if it is the velocity of a series that xunwrap has exported."""
    with suppress(OSError), geotiff.open_raster(file) as raster:
        tags = raster.tags()
        if "xunwrap_version" in tags and raster.descriptions == ("velocity",):
            (band,) = geotiff.raster_bands(file, catalog)
            values = shared_layer("velocity", band, band.grid)
            attrs = {"sign_convention": tags.get("sign_convention", UNKNOWN_SIGN)}
            data = xr.Dataset(attrs=attrs | {"source_format": "geotiff"})
            data["velocity"] = ("y", "x"), values, dict(SERIES["velocity"][1])
            return Native(band.grid.write_to(data, ("y", "x")), band.grid, {})
    return None


def _of_points(data: xr.Dataset, *warnings: str) -> Native:
    return Native(data, Grid((1, 1)), {}, warnings, is_list=True)


def _with_temporal_coherence(stored: xr.Dataset) -> xr.Dataset:
    """Linked phases have no other coherence."""
    is_wrapped = "interferogram" in stored or "phase" in stored
    if not is_wrapped or "coherence" in stored or "temporal_coherence" not in stored:
        return stored
    return stored.assign(coherence=stored["temporal_coherence"])


def _decoded_dataset(
    stored: xr.Dataset, signal: str, file: File, format: str, catalog: Catalog, options: Options
) -> Native:
    """Return `stored` in lazy chunks of one image, with xunwrap's variables checked and decoded."""
    dims, grid = image_dims(stored[signal]), Grid.of(stored, stored[signal])
    result, bands = stored.copy(), {}
    as_written = written_by_xunwrap(stored) and not _DECODING & options.keys()
    for key, array in stored.data_vars.items():
        if not set(dims) <= set(array.dims):
            result[key] = (array.chunk() if array.ndim > 1 else array.compute()).variable
            continue
        name, array = str(key), array.transpose(..., *dims)
        block, attrs = _chunk(array), _without_georeferencing(array.attrs)
        data, source = rechunked(array.variable, block), source_of(array.variable)
        if name in VARIABLE_ROLES and options.get(name) in (None, True):
            images = bands_of_variable(stored, array, grid, file, format)
            band = bands[name] = _checked_image(images, name, options)
            if band.scale != 1 or not as_written:
                kind = name.replace("interferogram", "phase")
                fill = FILLS["interferogram" if array.dtype.kind == "c" else kind]
                readers = [Placed(replace(band, pixels=i.pixels), (0, 0), fill) for i in images]
                chunk = source.chunk if source else None
                data = lazy_images(readers, array.shape, fill.dtype, block, chunk)
            if "units" in attrs and band.scale != 1:
                attrs["units"] = "1" if name == "coherence" else "radian"
        variable = xr.Variable(array.dims, data, attrs, array.encoding)
        result[key] = variable.transpose(*stored[key].dims)
    for variable in result.variables.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k == "grid_mapping"}
    kept = _without_georeferencing(stored.attrs)
    kept.pop("skipped", None)
    result.attrs = {"sign_convention": UNKNOWN_SIGN, **kept, "source_format": format}
    return _completed(result, bands, signal, grid, catalog, options)


def _completed(
    result: xr.Dataset,
    bands: dict[str, Band],
    signal: str,
    grid: Grid,
    catalog: Catalog,
    options: Options,
) -> Native:
    """Apply the keywords of `open_stack` to an opened Dataset."""
    if "crs" in options or "transform" in options:
        grid = with_given_position(grid, options)
        result = grid.write_to(result, image_dims(result[signal]))
    if signal in bands:
        band = replace(bands[signal], grid=grid)
        result = _with_given_layers(result, band, signal, catalog, options)
    if "wavelength" in options:
        result.attrs["wavelength"] = options["wavelength"]
        result.attrs.pop("wavelength_assumed", None)
        result.attrs.pop("wavelengths", None)
    return Native(during(result, options), grid, bands)


def _without_georeferencing(attrs: dict) -> dict:
    return {key: value for key, value in attrs.items() if not is_georeferencing(key)}


def _checked_image(images: list[Band], name: str, options: Options) -> Band:
    """Return the first readable image, checked.

    A damaged one fails only when its own pair is read.
    """
    first, role = images[0], VARIABLE_ROLES[name]
    implied: Any = {"kind": role}
    if name == "unwrapped_phase" and angle_unit(first.units) in (None, "radians"):
        implied["units"] = "radians"
    for image in images[:-1]:
        with suppress(OSError):
            return checked_band(replace(image, role=role), implied | options)
    return checked_band(replace(images[-1], role=role), implied | options)


def _with_given_layers(
    stack: xr.Dataset, signal: Band, name: str, catalog: Catalog, options: Options
) -> xr.Dataset:
    """Return `stack` with the user's `coherence=` and `mask=` in place of its own."""
    dims = image_dims(stack[name])
    grid = signal.grid

    def placed(bands: list[Band]) -> list[Band]:
        return [aligned(checked_band(band, options), signal, grid) for band in bands]

    if (given := given_bands("coherence", catalog, options)) is not None:
        stack = stack.drop_vars("coherence", errors="ignore")
        if len(given := with_role(given, "coherence")) > 1:
            raise ValueError(f"coherence= must name one image, for all pairs of {signal.file}")
        if given:
            stack["coherence"] = (dims, shared_layer("coherence", placed(given)[0], grid))
    if (given := given_bands("mask", catalog, options)) is not None:
        stack = stack.drop_vars("mask", errors="ignore")
        stack.attrs = {k: v for k, v in stack.attrs.items() if k not in ("masks", "masks_leave")}
        given = with_role(given, "mask")
        if len({band.file for band in given}) < len(given) or (
            len(given) > 1 and any(band.facts.dates for band in given)
        ):
            raise ValueError(
                f"mask= must name one image, or masks without dates, for all pairs of {signal.file}"
            )
        if masks := placed(given) + polygon_masks(grid, catalog, options):
            stack["mask"] = (dims, mask_layer([masks], grid).data)
            stack.attrs |= mask_attributes([masks], grid, options)
    return stack


def _chunk(array: xr.DataArray) -> tuple[int, int]:
    """Return the (rows, columns) of a dask chunk: whole stored chunks, so each is
    decompressed once.

    Stored chunks of more than twice `BLOCK_SIZE` are split, to bound the memory of a task.
    """
    preferred = array.encoding.get("preferred_chunks", {})
    rows, columns = (preferred.get(dim, BLOCK_SIZE) for dim in array.dims[-2:])
    return _chunk_side(rows), _chunk_side(columns)


def _chunk_side(stored: int) -> int:
    return min(whole_chunks(stored), 2 * BLOCK_SIZE)
