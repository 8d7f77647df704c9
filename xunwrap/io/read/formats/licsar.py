"""LiCSAR products: `D1_D2.geo.diff_pha.tif` and its kin, and the frame's `baselines`."""

import re
from dataclasses import replace
from datetime import date

from xunwrap import dates
from xunwrap.io.read.band import Band, Facts
from xunwrap.io.read.files import Catalog, File
from xunwrap.io.read.formats import geotiff
from xunwrap.io.read.formats.hyp3 import SENTINEL_1_WAVELENGTH
from xunwrap.io.read.options import Options

_NAME = re.compile(r"\d{8}_\d{8}\.geo\.(diff_pha|diff_unfiltered_pha|unw|cc)\.tif$", re.IGNORECASE)


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return bool(_NAME.search(file.name))


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    facts = Facts(
        bperp=_baseline(file, catalog), wavelength=SENTINEL_1_WAVELENGTH, away_is_positive=True
    )
    return [
        replace(band, format="licsar", facts=facts, nodata=(*band.nodata, 0.0))
        for band in geotiff.bands(file, catalog, options)
    ]


def _baseline(file: File, catalog: Catalog) -> float | None:
    pair = dates.pair_in(file.name)
    for table in catalog.ending_in(("baselines",)) if pair else ():
        known = catalog.parsed(table, _baselines)
        if pair and pair[0] in known and pair[1] in known:
            return known[pair[1]] - known[pair[0]]
    return None


def _baselines(file: File) -> dict[date, float]:
    """Each line has the frame's reference date, a date, its baseline and the days between."""
    known: dict[date, float] = {}
    for line in file.text().split("\n"):
        words = line.replace(";", " ").split()
        days = dates.days_in(" ".join(words[:2]))
        if len(days) == 2 and len(words) > 2:
            try:
                known |= {days[0]: 0.0, days[1]: float(words[2])}
            except ValueError:
                raise ValueError(f"{file} has no baseline in the line {line[:60]!r}") from None
    return known
