"""LiCSAR products: GeoTIFFs such as `D1_D2.geo.diff_pha.tif`, and the frame's `baselines`."""

import re
from dataclasses import replace
from datetime import date

from xunwrap.data import dates
from xunwrap.data.table import baselines_of, rows_of
from xunwrap.read.band import Band
from xunwrap.read.facts import sensor_of, wavelength_of, with_exported
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geotiff
from xunwrap.read.headers import Header, read_words
from xunwrap.read.metadata import of_track
from xunwrap.read.options import Options

_NAME = re.compile(r"\d{8}_\d{8}\.geo\.(diff_pha|diff_unfiltered_pha|unw|cc)\.tif$", re.IGNORECASE)


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return bool(_NAME.search(file.name)) or file.name.endswith(".geo.landmask.tif")


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    if file.name.endswith(".geo.landmask.tif"):
        return [replace(b, is_for_all_pairs=True) for b in geotiff.bands(file, catalog, options)]
    nearby = (catalog.above(file, path, 3) for path in ("metadata.txt", "metadata/metadata.txt"))
    about = next(filter(None, nearby), None)
    header = catalog.parsed(about, read_words) if about else Header(file, ())
    facts = sensor_of(wavelength_of(header.number("radar_freq"))).read_from(about, "wavelength")
    track = of_track("", header.text("center_time"), header.number("heading"))
    facts = replace(facts, metadata={**facts.metadata, **track})
    facts = facts.with_read("bperp", baseline(file, catalog))
    return [
        replace(
            band,
            format="licsar",
            facts=with_exported(facts, band.facts) if band.from_xunwrap else facts,
            nodata=(*band.nodata, 0.0),
        )
        for band in geotiff.bands(file, catalog, options)
    ]


def baseline(file: File, catalog: Catalog) -> tuple[float, File] | None:
    """Return the pair's bperp in metres, secondary minus reference, and the frame's table
    that has it.
    """
    if (pair := dates.pair_in(file.name)) is None:
        return None
    nearby = (catalog.above(file, path, 3) for path in ("baselines", "metadata/baselines"))
    tables = dict.fromkeys([*filter(None, nearby), *catalog.ending_in(("baselines",))])
    return catalog.baseline(pair, ((table, catalog.parsed(table, _baselines)) for table in tables))


def _baselines(file: File) -> dict[date, float]:
    """Return bperp by date.

    Each line has the frame's reference date, a date, its bperp and the days.

    Old frames have nine columns: a number, two dates, and at the end the bperp of those two.
    """
    days, cells = [], []
    for place, words in rows_of(file.text(), file):
        is_old = len(words) == 9
        both = words[1:3] if is_old else words[:2]
        if len(words) > 2 and any(map(dates.possible_dates, both)):
            days += [dates.parse_date(word, place) for word in both]
            cells += [(place, cell) for cell in (words[-2:] if is_old else (0.0, words[2]))]
    if not days:
        raise ValueError(f"{file} has no line with two dates and a baseline; mend or remove it")
    return dict(zip(days, baselines_of(cells)))
