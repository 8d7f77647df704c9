"""GMTSAR: NetCDF grids in folders named `YYYYDDD_YYYYDDD`, with `.PRM` files."""

import re
from dataclasses import replace

from affine import Affine

from xunwrap import dates
from xunwrap.io.grid import Grid
from xunwrap.io.read.band import Band, Facts
from xunwrap.io.read.files import Catalog, File
from xunwrap.io.read.formats import netcdf
from xunwrap.io.read.headers import Header, read_words
from xunwrap.io.read.names import Role
from xunwrap.io.read.options import Options

_FROM_DAY_ZERO = {7, 8, 9, 10}
"""The SC_identity of TerraSAR-X, COSMO-SkyMed, Radarsat-2 and Sentinel-1."""
_ROLES: dict[str, Role] = {
    r"phase(filt)?(_mask)?": "wrapped",
    r"unwrap(_mask)?": "unwrapped",
    r"corr": "coherence",
    r"mask": "mask",
    r"conncomp": "conncomp",
    r"(real|imag)(filt)?|[xy]phase.*|\w+_(patch|tmp|interp)|mask(\d|_def).*|filtcorr": "other",
}


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return file.suffix == ".grd"


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    stem = file.stem.lower().removesuffix("_ll")
    role = next((role for name, role in _ROLES.items() if re.fullmatch(name, stem)), None)
    band, *_ = netcdf.bands(file, catalog, options)
    prm = next((f for f in catalog.files_in(file.parent) if f.suffix == ".prm"), None)
    header = catalog.parsed(prm, read_words) if prm else Header(file, ())
    baseline = catalog.beside(file, "baseline.txt")
    first, is_sure = _january_first(file, header, catalog, options)
    facts = Facts(
        dates=dates.first_pair([file.name, file.parent.name], first),
        bperp=catalog.parsed(baseline, read_words).number("B_perpendicular") if baseline else None,
        wavelength=header.number("radar_wavelength"),
        away_is_positive=True,
    )
    band = replace(
        band, format="gmtsar", role=role or band.role, grid=_west(band.grid), facts=facts
    )
    if (
        is_sure
        or band.role not in ("wrapped", "unwrapped")
        or not dates.is_ordinal(file.parent.name)
    ):
        return [band]
    doubt = "no .PRM file names the sensor, so 1 January is taken as day 1; for Sentinel-1 give "
    return [band.doubting(doubt + "january_first=0")]


def _january_first(file: File, prm: Header, catalog: Catalog, options: Options) -> tuple[int, bool]:
    if "january_first" in options:
        return options["january_first"], True
    if "SC_identity" in prm:
        return int(prm.whole("SC_identity") not in _FROM_DAY_ZERO), True
    if any(re.search(r"(^|_)\d{4}000(_|$)", folder.name) for folder in catalog.folders()):
        return 0, True
    return 1, False


def _west(grid: Grid) -> Grid:
    """GMT counts longitude from 0 to 360."""
    t = grid.transform
    if t is None or grid.crs is None or not 180 <= t.c <= 360:
        return grid
    return replace(grid, transform=Affine(t.a, t.b, t.c - 360, t.d, t.e, t.f))
