"""LiCSAR products: GeoTIFFs such as `D1_D2.geo.diff_pha.tif`, and the frame's `baselines`."""

import re
from dataclasses import replace
from datetime import date

from xunwrap.data import dates
from xunwrap.read.band import Band, wavelength_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geotiff
from xunwrap.read.formats.hyp3 import sensor_of
from xunwrap.read.headers import read_rows, read_words
from xunwrap.read.options import Options

_NAME = re.compile(r"\d{8}_\d{8}\.geo\.(diff_pha|diff_unfiltered_pha|unw|cc)\.tif$", re.IGNORECASE)


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return bool(_NAME.search(file.name)) or file.name.endswith(".geo.landmask.tif")


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    if file.name.endswith(".geo.landmask.tif"):
        return [replace(b, is_for_all_pairs=True) for b in geotiff.bands(file, catalog, options)]
    nearby = (catalog.above(file, path, 3) for path in ("metadata.txt", "metadata/metadata.txt"))
    about = next(filter(None, nearby), None)
    hertz = catalog.parsed(about, read_words).number("radar_freq") if about else None
    facts = replace(sensor_of(wavelength_of(hertz)), bperp=baseline(file, catalog))
    return [
        replace(band, format="licsar", facts=facts, nodata=(*band.nodata, 0.0))
        for band in geotiff.bands(file, catalog, options)
    ]


def baseline(file: File, catalog: Catalog) -> float | None:
    """The pair's bperp in metres: secondary minus reference in the frame's table."""
    pair = dates.pair_in(file.name)
    nearby = (catalog.above(file, path, 3) for path in ("baselines", "metadata/baselines"))
    for table in (*filter(None, nearby), *catalog.ending_in(("baselines",))) if pair else ():
        known = catalog.parsed(table, _baselines)
        if pair and pair[0] in known and pair[1] in known:
            return known[pair[1]] - known[pair[0]]
    return None


def _baselines(file: File) -> dict[date, float]:
    """bperp by date. Each line has the frame's reference date, a date, its bperp and the days.

    Old frames have nine columns: a number, two dates, and at the end the bperp of those two.
    """
    known: dict[date, float] = {}
    for words in read_rows(file):
        is_old = len(words) == 9
        days = dates.days_in(" ".join(words[1:3] if is_old else words[:2]))
        if len(days) == 2 and len(words) > 2:
            try:
                known |= dict(zip(days, map(float, words[-2:] if is_old else ("0", words[2]))))
            except ValueError:
                line = " ".join(words)[:60]
                raise ValueError(f"{file} has no baseline in the line {line!r}") from None
    if not known:
        raise ValueError(f"{file} has no line with two dates and a baseline; mend or remove it")
    return known
