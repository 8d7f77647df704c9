"""GeoTIFF, and VRT files that are not the header of another format, read through GDAL."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from xunwrap.data.grid import Grid, crs_text
from xunwrap.data.schema import VARIABLES
from xunwrap.read.band import Band, Read, check_count
from xunwrap.read.facts import facts_in_tags
from xunwrap.read.files import Catalog, File, Zipped
from xunwrap.read.formats import gamma
from xunwrap.read.formats.multiband import with_roles
from xunwrap.read.headers import Header, read_xml
from xunwrap.read.names import VARIABLE_ROLES, role_of
from xunwrap.read.options import Options

SUFFIXES = (".tif", ".tiff")
MAX_BLOCK_BYTES = 2**31
"""GDAL decodes a whole tile or strip for any pixel, so larger ones are refused. A judgement."""
WARNINGS_LOCK = threading.Lock()


@dataclass(frozen=True)
class GdalPixels:
    file: File
    index: int
    """GDAL's band number, from 1."""
    masked: bool = False
    """Whether the file has a mask band, in place of a no-data value."""

    @contextmanager
    def open(self) -> Iterator[Read]:
        def read(window: tuple[slice, slice]) -> np.ndarray:
            spans = tuple((span.start, span.stop) for span in window)
            values = raster.read(self.index, window=spans)
            if self.masked:
                return np.where(raster.read_masks(self.index, window=spans), values, np.nan)
            return values

        with open_raster(self.file) as raster:
            yield read


@contextmanager
def open_raster(file: File, driver: str = "GTiff") -> Iterator[Any]:
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

    driver = "VRT" if file.suffix == ".vrt" else driver
    # Listing a folder of hundreds of pairs for each window would cost more than the read.
    settings = {"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE" if file.is_local else "EMPTY_DIR"}
    path: Path | str = Path(file.url) if file.is_local else file.name
    opener = None if file.is_local else _opener(file)
    if isinstance(file, Zipped) and file.is_local:
        path = f"/vsizip/{file.url}"
    with rasterio.Env(**settings):
        # Warning filters are shared by all threads, hence the lock. Remote files open too
        # slowly to wait for each other, so they go without it.
        with WARNINGS_LOCK if file.is_local else nullcontext(), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            raster = rasterio.open(path, driver=driver, opener=opener)
        with raster:
            yield raster


@contextmanager
def create_raster(path: Path, **profile: Any) -> Iterator[Any]:
    """Yield a new raster without GDAL's `.aux.xml`."""
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

    with rasterio.Env(GDAL_PAM_ENABLED="NO"):
        with (
            WARNINGS_LOCK,
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        ):
            raster = rasterio.open(path, "w", **profile)
        with raster:
            yield raster


def _opener(file: File) -> Any:
    def opener(path: str, mode: str = "rb") -> Any:
        if path != file.name:
            raise FileNotFoundError(path)
        return file.open()

    return opener


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    if file.suffix != ".vrt":
        return file.suffix in SUFFIXES
    headers = (catalog.beside(file, file.stem + suffix) for suffix in (".xml", ".rsc"))
    return not (catalog.beside(file, file.stem) and any(headers))


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    return with_roles(raster_bands(file, catalog), options)


def raster_bands(file: File, catalog: Catalog) -> list[Band]:
    if file.suffix == ".vrt" and not any(e.tag.startswith("Source") for e in read_xml(file).iter()):
        raise ValueError("it names no file that holds its pixels")
    with open_raster(file) as raster:
        tags = Header(file, raster.tags().items())
        found = [_band(file, raster, i, tags) for i in range(check_count(raster.count))]
    if (processor := tags.text("INSAR_PROCESSOR").lower()) in ("gamma", "roipac"):
        found = [_from_pyrate(band, processor, catalog) for band in found]
    return found


def result_layers(signal: Band, catalog: Catalog) -> dict[str, Band]:
    """Return the reliability and the other layers that xunwrap wrote beside an unwrapped
    GeoTIFF.
    """
    if not (signal.from_xunwrap and signal.format == "geotiff" and signal.role == "unwrapped"):
        return {}
    stem = signal.file.stem.removesuffix(".unw")
    names = [name for name in VARIABLES if name not in VARIABLE_ROLES]
    files = {n: catalog.beside(signal.file, f"{stem}.{n}{signal.file.suffix}") for n in names}
    return {name: raster_bands(file, catalog)[0] for name, file in files.items() if file}


def grid_of(raster: Any) -> Grid:
    transform = None if raster.transform.is_identity else raster.transform
    return Grid(raster.shape, transform, crs_text(raster.crs) if transform else None)


def _band(file: File, raster: Any, index: int, tags: Header) -> Band:
    from rasterio.enums import MaskFlags

    dtype = np.dtype(raster.dtypes[index].replace("complex_int16", "complex64"))
    grid = grid_of(raster)
    if np.prod(raster.block_shapes[index], dtype=float) * dtype.itemsize > MAX_BLOCK_BYTES:
        raise ValueError("one of its blocks is over 2 GiB; write it with tiles")
    description = raster.descriptions[index] or ""
    role = role_of(file.name)
    if raster.count > 1 or role is None:
        role = role_of(description) or role
    if "xunwrap_version" in tags:
        role = VARIABLE_ROLES.get(description, "other")
    masked = MaskFlags.per_dataset in raster.mask_flag_enums[index]
    nodata = raster.nodatavals[index]
    return Band(
        file,
        "geotiff",
        role,
        grid,
        dtype,
        GdalPixels(file, index + 1, masked),
        label=(description or f"band {index + 1}") if raster.count > 1 else "",
        facts=facts_in_tags(tags),
        nodata=() if nodata is None else (nodata,),
        zero_is_data="xunwrap_version" in tags,
        from_xunwrap="xunwrap_version" in tags,
        units=raster.units[index] or tags.text("DATA_UNITS") or tags.text("units"),
        scale=raster.scales[index],
        offset=raster.offsets[index],
    )


def _from_pyrate(band: Band, processor: str, catalog: Catalog) -> Band:
    """PyRate's GeoTIFFs keep the processor's 0 for no-data, whatever their tag says."""
    metadata = {"PROCESSOR": processor, **gamma.metadata(band.facts.dates, catalog)}
    facts = replace(band.facts, away_is_positive=True, metadata=metadata)
    facts = facts.with_read("bperp", gamma.baseline(band.facts.dates, catalog))
    facts = facts.read_from(band.file, "away_is_positive")
    return replace(band, nodata=(*band.nodata, 0.0), facts=facts)
