"""Cloud-optimized GeoTIFF: a file for each pair and variable."""

import warnings
import zlib
from collections.abc import Hashable, Iterable
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr

from xunwrap.data.schema import plain_attributes
from xunwrap.export.attributes import from_headers
from xunwrap.export.images import OutputImage, OutputImages, safe_name, strips
from xunwrap.export.vrt import write_vrt
from xunwrap.read.metadata import REFERENCE
from xunwrap.store.commit.file_set import Product
from xunwrap.version import __version__

_CACHE_BYTES = 128 * 2**20
"""Limits GDAL's block cache, and so the memory. A judgement: a smaller one rereads more blocks."""
_SETTINGS = {"compress": "deflate", "bigtiff": "if_safer"}


def products(data: xr.Dataset, path: Path) -> list[Product]:
    images = OutputImages.of(data)
    main, *others = images.layers.data_vars
    word = "unw" if main == "unwrapped_phase" else safe_name(main)
    files = {}
    for image, file in zip(images.each, images.paths(path, (".tif", ".tiff"), f"{{}}.{word}.tif")):
        stem = file.stem.removesuffix(f".{word}")
        files[file] = image, main
        files |= {file.with_stem(f"{stem}.{safe_name(name)}"): (image, name) for name in others}
    tiffs = TiffWriter(data, images, for_cloud=True)

    def write(image: OutputImage, name: Hashable, file: Path) -> None:
        tiffs.write(image, name, strips(images.layers[name], image.index), file)

    return [Product([file], partial(write, *what)) for file, what in files.items()]


class TiffWriter:
    """Writes the images of a Dataset as GeoTIFFs, with its attributes as tags.

    They are cloud-optimized only with `for_cloud`, and otherwise plainly tiled: dolphin opens its
    files for update, which GDAL refuses for a cloud-optimized file.
    """

    def __init__(self, data: xr.Dataset, images: OutputImages, *, for_cloud: bool = False) -> None:
        self._data, self._images, self._for_cloud = data, images, for_cloud

    def write(
        self,
        image: OutputImage,
        name: Hashable,
        rows: Iterable[np.ndarray],
        path: Path,
        nodata: float | None = None,
    ) -> None:
        """Write the strips `rows` of the variable `name`, and check that they read back unchanged.

        They go through a raw file, since GDAL can create a cloud-optimized file only as a copy.
        """
        import rasterio.shutil

        raw, vrt, checksum = path.with_name("image.raw"), path.with_name("image.vrt"), 0
        with raw.open("wb") as stream:
            for strip in rows:
                dtype = np.dtype("u1") if strip.dtype == bool else strip.dtype.newbyteorder("<")
                stream.write(values := strip.astype(dtype).tobytes())
                checksum = _checksum(np.frombuffer(values, dtype), checksum)
        band = {"Description": name, "UnitType": self._images.layers[name].attrs.get("units", "")}
        if nodata is not None or dtype.kind == "f":
            band["NoDataValue"] = "nan" if nodata is None else nodata
        write_vrt(vrt, raw.name, self._images.grid, dtype, tags=self._tags(image), band=band)
        layout = {"driver": "GTiff", "tiled": "yes"}
        if self._for_cloud:
            # Averaged overviews would mix component labels, and phases of different cycles.
            predictor = "no" if dtype.kind == "c" else "yes"
            layout = {"driver": "COG", "predictor": predictor, "resampling": "nearest"}
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            rasterio.shutil.copy(vrt, path, **layout, **_SETTINGS)
            raw.unlink()
            # GDAL does not report every failed write.
            if _checksum_of(path) != checksum:
                raise OSError(f"{path.name} does not read back as it was written")

    @cached_property
    def _common_tags(self) -> dict[str, object]:
        own = {key: value for key, value in self._data.attrs.items() if key not in REFERENCE}
        tags = plain_attributes(own | from_headers(self._data, self._images.grid))
        return tags | {"xunwrap_version": __version__}

    def _tags(self, image: OutputImage) -> dict[str, object]:
        tags = dict(self._common_tags)
        if image.facts.dates:
            tags["reference_date"], tags["secondary_date"] = image.facts.dates
        if image.facts.bperp is not None:
            tags["bperp"] = image.facts.bperp
        return tags


def _checksum_of(path: Path) -> int:
    """Return the checksum of the full-resolution image, which is stored last and so shows
    truncation.
    """
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.windows import Window

    checksum = 0
    quiet = warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning)
    with quiet, rasterio.open(path) as raster:
        step = raster.block_shapes[0][0]
        for row in range(0, raster.height, step):
            rows = Window(0, row, raster.width, min(step, raster.height - row))
            checksum = _checksum(raster.read(1, window=rows), checksum)
    return checksum


def _checksum(values: np.ndarray, start: int) -> int:
    """Continue a CRC-32, with NaN as -1, since GDAL need not keep a NaN's bit pattern."""
    plain = np.nan_to_num(values, nan=-1.0) if values.dtype.kind in "fc" else values
    return zlib.crc32(plain.tobytes(), start)
