"""SNAP: the `UnwPhase_….snaphu.img` that Snaphu Import reads."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data.dates import named_day
from xunwrap.data.grid import Grid
from xunwrap.export.attributes import of_pair
from xunwrap.export.images import OutputImage, OutputImages, phase_strips
from xunwrap.export.placement import SourceFile, placed_files, sources_of
from xunwrap.read.files import File
from xunwrap.read.formats import geotiff
from xunwrap.read.formats.snap import SNAPHU_SUFFIX, read_header, stored_type
from xunwrap.store.commit.earlier import is_exported
from xunwrap.store.commit.file_set import Product
from xunwrap.version import __version__

IMAGES = ("unwrapped_phase",)


def products(data: xr.Dataset, path: Path) -> list[Product]:
    """An ENVI header is written only if Snaphu Export has not already left one for the result."""
    images = OutputImages.of_result(data)
    sources = sources_of(images, path)
    files = placed_files(images, sources, path, (".img",), _template, _beside_source)
    found = []
    for image, file in zip(images.each, files):
        header = file.with_suffix(".hdr")
        if header.exists() and not is_exported(header):
            dtype, paths = _dtype_from_header(header, images.grid), [file]
        else:
            dtype, paths = np.dtype("<f4"), [file, header]
        found.append(
            Product(paths, partial(_write, images, image, dtype, of_pair(data, image.facts)))
        )
    return found


def _template(image: OutputImage) -> str:
    """Return SNAP's name for a pair, such as 01Jan2020_06Feb2020, if the days alone identify it."""
    is_daily = image.facts.dates and re.fullmatch(r"\d{8}_\d{8}", image.name)
    name = "_".join(map(named_day, image.facts.dates or ())) if is_daily else image.name
    return f"UnwPhase_ifg_{name}{SNAPHU_SUFFIX}"


def _beside_source(image: OutputImage, source: SourceFile, folder: Path) -> Path | None:
    name = source.path.name
    return folder / f"Unw{name}" if name.endswith(SNAPHU_SUFFIX) and name[:3] != "Unw" else None


def _dtype_from_header(path: Path, grid: Grid) -> np.dtype:
    """Return the dtype that an existing header declares.

    Raises if the header does not fit `grid`.
    """
    header = read_header(File(path.as_posix()))
    shape, dtype = (header.whole("lines"), header.whole("samples")), stored_type(header)
    rest = header.whole("bands", default=1), header.whole("header offset", default=0)
    if (shape, dtype.kind, rest) != (grid.shape, "f", (1, 0)):
        raise ValueError(
            f"{path} describes {rest[0]} x {shape[0]} x {shape[1]} values of {dtype.name}, but the "
            f"result is one band of floats with {grid}; Snaphu Import needs the whole image, so "
            "mask it, and do not crop it, or name another output"
        )
    return dtype


def _write(
    images: OutputImages,
    image: OutputImage,
    dtype: np.dtype,
    facts: dict[str, Any],
    path: Path,
    header: Path | None = None,
) -> None:
    if header:
        _write_header(path, header, images.grid, facts)
    with path.open("wb") as stream:
        stream.writelines(strip.astype(dtype).tobytes() for strip in phase_strips(images, image))


def _write_header(path: Path, header: Path, grid: Grid, facts: dict[str, Any]) -> None:
    """Let GDAL write the ENVI header. Snaphu Import looks for "unw" in the band's name."""
    size = {"height": grid.shape[0], "width": grid.shape[1], "count": 1, "dtype": "float32"}
    place = {"crs": grid.crs, "transform": grid.transform} if grid.crs else {}
    with geotiff.create_raster(path, driver="ENVI", nodata=0, **size, **place) as raster:
        name = re.sub(r"\W", "_", path.name.partition(".")[0], flags=re.ASCII)
        raster.set_band_description(1, name if "unw" in name.lower() else f"Unw_{name}")
    # GDAL writes the file's path, here a temporary one, as its description. Remove it.
    text = re.sub(rb"description = \{.*?\}\n(?=samples)", b"", header.read_bytes(), flags=re.S)
    entries = (facts | {"xunwrap_version": __version__}).items()
    lines = (f"{key} = {re.sub(r'[^ -z]', '_', str(value))}\n" for key, value in entries)
    header.write_bytes(text + "".join(lines).encode())
