"""Cloud-optimized GeoTIFF: a file for each pair and variable."""

from pathlib import Path

import rasterio
import rasterio.shutil
import xarray as xr

from xunwrap.io.export.images import OutputImage, OutputImages, safe_name
from xunwrap.io.export.spool import Spool, spool
from xunwrap.io.export.staging import staged
from xunwrap.io.export.vrt import write_vrt
from xunwrap.schema import plain_attributes
from xunwrap.version import __version__

_CACHE_BYTES = 128 * 2**20
# Averaging would invent labels, and phases that lie on no cycle.
_SETTINGS = {"compress": "deflate", "bigtiff": "if_safer", "resampling": "nearest"}


def write(data: xr.Dataset, path: Path, overwrite: bool) -> list[Path]:
    images = OutputImages.of(data)
    layers = images.layers.map(_storable, keep_attrs=True)
    main, *others = layers.data_vars
    word = "unw" if main == "unwrapped_phase" else safe_name(main)
    files = {}
    for image, file in zip(images.each, images.paths(path, (".tif", ".tiff"), f"{{}}.{word}.tif")):
        stem = file.stem.removesuffix(f".{word}")
        files[file] = image, main
        files |= {file.with_stem(f"{stem}.{safe_name(name)}"): (image, name) for name in others}
    with staged(list(files), overwrite) as stage:
        spools, _ = spool(layers.reset_coords(drop=True), images.dims, stage.scratch)
        for file, (image, name) in files.items():
            _convert(spools[name], stage.draft(file), images, image, layers[name])
    return list(files)


def _storable(array: xr.DataArray) -> xr.DataArray:
    return array.astype("uint8") if array.dtype == bool else array


def _convert(
    source: Spool, path: Path, images: OutputImages, image: OutputImage, array: xr.DataArray
) -> None:
    band = {"Description": array.name, "UnitType": array.attrs.get("units", "")}
    if source.dtype.kind == "f":
        band["NoDataValue"] = "nan"
    tags = plain_attributes(images.layers.attrs) | {"xunwrap_version": __version__}
    if image.facts.dates:
        tags["reference_date"], tags["secondary_date"] = image.facts.dates
    if image.facts.bperp is not None:
        tags["bperp"] = image.facts.bperp
    vrt, start = source.path.with_suffix(".vrt"), source.start(image.index)
    write_vrt(vrt, source.path.name, images.grid, source.dtype, start=start, tags=tags, band=band)
    predictor = "no" if source.dtype.kind == "c" else "yes"
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        rasterio.shutil.copy(vrt, path, driver="COG", predictor=predictor, **_SETTINGS)
