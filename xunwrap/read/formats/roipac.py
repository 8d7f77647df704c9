"""ROI_PAC: little-endian rasters, each with a `.rsc` header."""

from dataclasses import replace

import numpy as np
from affine import Affine

from xunwrap.data import dates
from xunwrap.data.grid import WGS84, Grid, utm
from xunwrap.read.band import Band
from xunwrap.read.facts import Facts
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats.raw import COMPLEX_SUFFIXES, RawLayout, given_dtype
from xunwrap.read.headers import Header, read_words
from xunwrap.read.metadata import metadata_of
from xunwrap.read.options import Options

_TWO_BANDS = {".unw", ".cor", ".msk", ".hgt"}
_BYTES = {".conncomp", ".flg", ".byt"}


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return catalog.beside(file, f"{file.name}.rsc") is not None


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    header = read_words(
        catalog.beside(file, f"{file.name}.rsc") or file.parent / f"{file.name}.rsc"
    )
    shape = (
        header.whole("FILE_LENGTH", "LENGTH"),
        int(options.get("width") or header.whole("WIDTH")),
    )
    grid = grid_of(header, shape)
    if (given := given_dtype(file, options)) is not None:
        layout = RawLayout(grid, given, 2 if file.size() == RawLayout(grid, given, 2).size else 1)
    elif file.suffix in COMPLEX_SUFFIXES:
        layout = RawLayout(grid, np.dtype("<c8"))
    elif file.suffix == ".dem":
        layout = RawLayout(grid, np.dtype("<i2"))
    elif file.suffix in _BYTES:
        layout = RawLayout(grid, np.dtype("u1"))
    else:
        layout = RawLayout(grid, np.dtype("<f4"), 2 if file.suffix in _TWO_BANDS else 1)
    # MintPy puts a .rsc beside the one-band files of other processors. A file of half the
    # expected size is taken for one only if the header names such a processor: it may be truncated.
    processor = header.text("PROCESSOR", header.text("INSAR_PROCESSOR", "roipac")).lower()
    if processor != "roipac" and layout.size == 2 * file.size():
        layout = replace(layout, count=1)
    if processor == "gamma":
        layout = replace(layout, dtype=layout.dtype.newbyteorder(">"))
    return [layout.band(file, options, format="roipac", facts=facts_of(header), nodata=(0.0,))]


def grid_of(header: Header, shape: tuple[int, int]) -> Grid:
    """X_FIRST and Y_FIRST are the outer corner, as GDAL and MintPy take them."""
    if "X_FIRST" not in header and "Y_FIRST" not in header:
        return Grid(shape)
    west, north, step_x, step_y = map(header.required, ("X_FIRST", "Y_FIRST", "X_STEP", "Y_STEP"))
    transform = Affine(step_x, 0, west, 0, step_y, north)
    if code := header.number("EPSG"):
        return Grid(shape, transform, f"EPSG:{code:.0f}")
    zone = header.text("UTM_ZONE").upper()
    if zone[:-1].isdecimal() and zone[-1] in "NS":
        return Grid(shape, transform, utm(int(zone[:-1]), south=zone[-1] == "S"))
    in_degrees = header.text("X_UNIT", "deg").lower().startswith("deg")
    fits = abs(west) <= 360 and abs(north) <= 90 and abs(step_x) < 1
    return Grid(shape, transform, WGS84 if in_degrees and fits else None)


def facts_of(header: Header) -> Facts:
    ends = [header.number(f"P_BASELINE_{end}_HDR") for end in ("TOP", "BOTTOM")]
    known = [value for value in ends if value is not None]
    facts = Facts(
        dates=dates.pair_in(header.text("DATE12")),
        bperp=sum(known) / len(known) if known else None,
        wavelength=header.number("WAVELENGTH"),
        looks=header.looks("ALOOKS", "RLOOKS"),
        nlooks=header.number("NCORRLOOKS"),
        away_is_positive=True,
        metadata=metadata_of(header),
    )
    return facts.with_doubts_of(header).read_from(header.source).read_from(header.source, "grid")
