"""Recognising the format of each file, and listing its bands with their dates."""

import re
from dataclasses import replace

import numpy as np

from xunwrap.data import dates
from xunwrap.data.grid import Grid
from xunwrap.read.band import Band, ComplexParts, Pixels, Unreadable
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import FORMATS, RAW_SUFFIXES
from xunwrap.read.names import is_stack_average, role_of, stem_of
from xunwrap.read.options import Options

READ_ERRORS = (OSError, ValueError, KeyError, RuntimeError)
"""What the parsers, GDAL, HDF5 and Zarr raise for a damaged file."""

_NEVER_IMAGES = {
    *(".xml", ".rsc", ".hdr", ".par", ".off", ".prm", ".led", ".txt", ".log", ".md", ".csv"),
    *(".json", ".png", ".jpg", ".bmp", ".ras", ".pdf", ".ps", ".kml", ".kmz", ".cpt", ".ovr"),
    *(".zip", ".gz", ".bak", ".sh", ".csh", ".py", ".aux", ".tfw", ".prj", ".conf", ".base"),
    ".geojson",
}
_FOLDERS_WITH_DATES = 2
"""How many enclosing folders are searched for a pair's dates.

Two reach `PAIR/insar/file`. More would take the name of a project's folder for a pair.
"""
_BY_PRODUCTS = re.compile(
    r"/(ion/[^/]+/(lower|upper|ion_cal)/.*|(linked_phase|timeseries)(/[^/]+){1,2}|stack/\w+Stack.vrt)$"
)
"""ISCE2's range sub-bands, dolphin's other steps, and the index of an ARIA-tools folder."""
_OTHER_STACKS = re.compile(r"(ion|offset)\w*Stack\.h5")
"""MintPy keeps the ionosphere and the offsets in the layout of its interferograms."""


def bands_of(files: dict[File, bool], catalog: Catalog, options: Options) -> list[Band]:
    """Return the bands in `files`, which maps each file to whether the user named it."""
    if options.get("input_format", "raw") not in FORMATS:
        raise ValueError(
            f"input_format={options['input_format']!r} is not one of {[*FORMATS, 'linked']}"
        )
    found = []
    for file, named in files.items():
        if cause := catalog.damaged.get(file):
            found.append(_with_dates(_unreadable(file, "zip", cause), options))
        if file.suffix in _NEVER_IMAGES or file.name.endswith("par"):
            continue
        is_other = role_of(file.name) == "other" or _OTHER_STACKS.fullmatch(file.name)
        if named or "select" in options or not is_other:
            bands = _file_bands(file, named, catalog, options)
            if not named and _BY_PRODUCTS.search(str(file)):
                bands = [replace(band, is_by_product=True) for band in bands]
            found += [_with_dates(band, options) for band in bands]
    return _with_complex_bands(_with_times(found))


def companions_beside(files: dict[File, bool], catalog: Catalog) -> dict[File, bool]:
    """Return unnamed files in the folders of the named ones that may be their companions."""
    folders = dict.fromkeys(file.parent for file, named in files.items() if named)
    return {
        file: False
        for folder in folders
        for file in catalog.files_in(folder)
        if file not in files and role_of(file.name) in ("coherence", "mask", "conncomp", "imag")
    }


def _file_bands(file: File, named: bool, catalog: Catalog, options: Options) -> list[Band]:
    """Return the bands of `file` by the first format that claims it; an `Unreadable` one
    on failure.
    """
    forced = options.get("input_format")
    name = forced or "raw"
    try:
        for name, module in FORMATS.items():
            if forced in (None, name) and (
                module.claims(file, catalog, options) or (forced and named)
            ):
                return module.bands(file, catalog, options)
        if not named and (forced or file.suffix not in RAW_SUFFIXES):
            return []
        cause = (
            f"{file} has no header (.xml, .rsc, .hdr, .par) and is in no format that xunwrap "
            "knows; if it is raw binary, give width= and dtype="
        )
    except READ_ERRORS as error:
        reason = str(error.__cause__ or error)
        cause = reason if str(file) in reason else f"cannot read {file} as {name}: {reason}"
    return [_unreadable(file, name, cause)]


def _unreadable(file: File, format: str, cause: str) -> Band:
    return Band(file, format, role_of(file.name), Grid((1, 1)), np.dtype("f4"), Unreadable(cause))


def _with_dates(band: Band, options: Options) -> Band:
    """Return the band with dates from its name, else from its header, else from its folders.

    Dates that the format gives for a labelled band, a GMTSAR grid or a HyP3 product are kept.
    """
    first = options.get("january_first", 1)
    in_header = band.facts.dates
    if is_stack_average(band.name) and not band.label:
        return replace(band, is_for_all_pairs=True)
    if in_header and (band.label or band.format in ("gmtsar", "hyp3")):
        return band
    named = dates.first_pair([band.label, band.file.name], first)
    if named and in_header and set(named) != set(in_header):
        band = band.with_warning("the dates are taken from the name, and the header has others")
    elif in_header:
        return band
    found = named or dates.first_pair(_folders(band), first)
    source = f"the name of {band}" if named else f"the path of {band}"
    return replace(band, facts=band.facts.with_read("dates", (found, source)))


def _folders(band: Band) -> list[str]:
    return str(band.file).split("/")[-2::-1][:_FOLDERS_WITH_DATES]


def _with_times(bands: list[Band]) -> list[Band]:
    """Return the bands with datetimes from their names, if any day has several acquisitions."""
    times = [
        next(filter(None, map(dates.times_in, (band.label, band.file.name, *_folders(band)))), None)
        for band in bands
    ]
    if not dates.share_a_day(times):
        return bands
    return [
        replace(band, facts=replace(band.facts, dates=pair)) if pair else band
        for band, pair in zip(bands, times)
    ]


def _with_complex_bands(bands: list[Band]) -> list[Band]:
    """Return the bands with each real part and its imaginary part joined into one complex band."""

    def key(band: Band) -> tuple:
        return band.file.parent, stem_of(band.name)

    imaginary = {key(band): band for band in bands if band.role == "imag"}
    return [
        _complex(band, imaginary.get(key(band))) if band.role == "real" else band
        for band in bands
        if band.role != "imag"
    ]


def _complex(real: Band, imag: Band | None) -> Band:
    pixels: Pixels
    if imag is None or imag.grid != real.grid:
        broken = (b.pixels for b in (real, imag) if b and isinstance(b.pixels, Unreadable))
        pixels = next(broken, Unreadable(f"{real} has no imaginary part of its size beside it"))
    else:
        pixels = ComplexParts(real, imag)
    return replace(real, role="wrapped", dtype=np.dtype("c8"), pixels=pixels)
