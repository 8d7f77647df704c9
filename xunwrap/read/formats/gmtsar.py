"""GMTSAR: NetCDF grids in folders named `YYYYDDD_YYYYDDD`, with `.PRM` files."""

import re
from dataclasses import replace

from affine import Affine

from xunwrap.data import dates
from xunwrap.data.grid import Grid
from xunwrap.data.table import baselines_of, rows_of
from xunwrap.read.band import Band
from xunwrap.read.facts import Facts, Origin, with_exported
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import netcdf
from xunwrap.read.headers import Header, read_words
from xunwrap.read.metadata import metadata_of
from xunwrap.read.names import Role
from xunwrap.read.options import Options

_FROM_DAY_ZERO = {7, 8, 9, 10, 11, 12, 14}
"""The SC_identity of the sensors for which GMTSAR counts 1 January as day 0.

They are TerraSAR-X, COSMO-SkyMed, Radarsat-2, Sentinel-1, GaoFen-3, LuTan-1 and NISAR.
"""
_ROLES: dict[str, Role] = {
    r"phase(filt)?(_mask)?": "wrapped",
    r"unwrap(_mask)?": "unwrapped",
    r"corr": "coherence",
    r"mask|mask_def|landmask(_ra)?": "mask",
    r"conncomp": "conncomp",
    r"(real|imag)(filt)?|[xy]phase.*|filtcorr": "other",
    r"\w+_(patch|tmp|interp)|mask(\d|_def).*|landmask.*": "other",
}


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return file.suffix == ".grd"


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    stem = file.stem.lower().removesuffix("_ll")
    role = next((role for name, role in _ROLES.items() if re.fullmatch(name, stem)), None)
    band, *_ = netcdf.bands(file, catalog, options)
    prm = next((f for f in catalog.files_in(file.parent) if f.suffix == ".prm"), None)
    header = catalog.parsed(prm, read_words) if prm else Header(file, ())
    first, is_sure = _january_first(file, header, catalog, options)
    facts = Facts(away_is_positive=True, metadata=metadata_of(header, "gmtsar"))
    pair = dates.first_pair([file.name, file.parent.name], first)
    facts = facts.with_read("dates", (pair, f"the path of {file}"))
    if not is_sure and dates.is_ordinal(file.parent.name):
        facts = facts.with_origin(Origin("assumed:", "1 January is day 1"), "dates")
    facts = facts.with_read("bperp", _baseline(file, catalog))
    facts = facts.with_read("wavelength", (header.number("radar_wavelength"), prm))
    if prm and facts.wavelength is None and "SC_identity" not in header:
        catalog.pass_over(prm, "it gives neither radar_wavelength nor SC_identity")
    if band.from_xunwrap:
        facts = with_exported(facts, band.facts)
    band = replace(
        band,
        format="gmtsar",
        role=role or band.role,
        grid=_with_signed_longitudes(band.grid),
        facts=facts,
    )
    if (
        is_sure
        or band.role not in ("wrapped", "unwrapped")
        or not dates.is_ordinal(file.parent.name)
    ):
        return [band]
    warning = "no .PRM file names the sensor, so 1 January is taken as day 1; for Sentinel-1 give "
    return [band.with_warning(warning + "january_first=0")]


def _baseline(file: File, catalog: Catalog) -> tuple[float | None, File] | None:
    """Return the pair's bperp in metres, secondary minus reference, and the stack's table
    that has it.

    Without a table it is taken from the pair's own `baseline.txt`.
    """
    days = re.findall(r"(?<!\d)\d{7}(?!\d)", file.parent.name)
    paths = ("baseline_table.dat", "raw/baseline_table.dat", "F1/baseline_table.dat")
    files = filter(None, (catalog.above(file, path, 3) for path in paths))
    tables = ((table, catalog.parsed(table, _baseline_table)) for table in files)
    if len(days) == 2 and (found := catalog.baseline(days, tables)):
        return found
    if own := catalog.beside(file, "baseline.txt"):
        if (value := catalog.parsed(own, read_words).number("B_perpendicular")) is None:
            catalog.pass_over(own, "it gives no B_perpendicular")
        return value, own
    return None


def _baseline_table(file: File) -> dict[str, float]:
    """Return bperp by YYYYDDD.

    The columns are a name, YYYYDDD.fraction, a day count, bpar and bperp.
    """
    cells = {
        row[1][:7]: (place, row[4])
        for place, row in rows_of(file.text(), file)
        if len(row) >= 5 and re.fullmatch(r"[12]\d{6}([.,]\d*)?", row[1])
    }
    if not cells:
        raise ValueError(f"{file} has no line with a date and a baseline; mend or remove it")
    return dict(zip(cells, baselines_of(list(cells.values()))))


def _january_first(file: File, prm: Header, catalog: Catalog, options: Options) -> tuple[int, bool]:
    """Return the day number of 1 January, 0 or 1, and whether that is known or only assumed."""
    if "january_first" in options:
        return options["january_first"], True
    if "SC_identity" in prm:
        return int(prm.whole("SC_identity") not in _FROM_DAY_ZERO), True
    if any(re.search(r"(^|_)\d{4}000(_|$)", folder.name) for folder in catalog.folders()):
        return 0, True
    return 1, False


def _with_signed_longitudes(grid: Grid) -> Grid:
    """Return the grid with longitudes from -180 to 180. GMT counts them from 0 to 360."""
    t = grid.transform
    if t is None or grid.crs is None or not 180 <= t.c <= 360:
        return grid
    return replace(grid, transform=Affine(t.a, t.b, t.c - 360, t.d, t.e, t.f))
