"""ASF HyP3 products: GeoTIFFs with a text file of parameters."""

import re
from dataclasses import replace

from xunwrap.read.band import Band, Facts, wavelength_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geotiff
from xunwrap.read.headers import Header
from xunwrap.read.metadata import metadata_of
from xunwrap.read.options import Options

SENTINEL_1 = Facts(
    wavelength=wavelength_of(5.405000454e9), away_is_positive=True, metadata={"PLATFORM": "Sen"}
)
_INDEPENDENT_SHARE = 0.59
"""Independent looks per averaged pixel: bandwidth over sampling rate, in range and azimuth.

For Sentinel-1's IW1 swath that is (56.5 / 64.3 MHz) * (327 / 486 Hz).
"""
_NAME = re.compile(
    r"(S1.*_INT\d+_(?:[GI]_\w{3}_)?[0-9A-F]{4})_(\w+?)(?:_clip\w*)?\.tiff?", re.IGNORECASE
)
_LAYERS = {"wrapped_phase", "unw_phase", "corr", "water_mask", "conncomp"}


def sensor_of(wavelength: float | None) -> Facts:
    """For a format that mostly holds Sentinel-1's pairs, with the wavelength that a file states."""
    if wavelength is None:
        return replace(SENTINEL_1, is_wavelength_assumed=True)
    is_sentinel = abs(wavelength / (SENTINEL_1.wavelength or 1) - 1) < 0.01
    return replace(
        SENTINEL_1 if is_sentinel else Facts(away_is_positive=True), wavelength=wavelength
    )


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return bool(_NAME.fullmatch(file.name))


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    name = _NAME.fullmatch(file.name)
    if name and name[2].lower() not in _LAYERS and "select" not in options:
        return []
    parameters = name and catalog.beside(file, f"{name[1]}.txt")
    facts = catalog.parsed(parameters, _facts) if parameters else SENTINEL_1
    return [
        replace(band, format="hyp3", facts=facts, nodata=(*band.nodata, 0.0))
        for band in geotiff.bands(file, catalog, options)
    ]


def _facts(file: File) -> Facts:
    header = Header(file, (line.partition(":")[::2] for line in file.text().split("\n")))
    looks = header.looks("Azimuth looks", "Range looks")
    nlooks = looks[0] * looks[1] * _INDEPENDENT_SHARE if looks else None
    metadata = {**SENTINEL_1.metadata, **metadata_of(header, "hyp3")}
    bperp = header.number("Baseline")
    return replace(SENTINEL_1, bperp=bperp, looks=looks, nlooks=nlooks, metadata=metadata)
