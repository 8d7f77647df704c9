"""ASF HyP3 products: GeoTIFFs with a text file of parameters."""

import re
from dataclasses import replace

from xunwrap.data import dates
from xunwrap.read.band import Band
from xunwrap.read.facts import SENTINEL_1, Facts
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geotiff
from xunwrap.read.headers import Header
from xunwrap.read.metadata import metadata_of
from xunwrap.read.options import Options

_INDEPENDENT_SHARE = 0.59
"""Independent looks per averaged pixel: bandwidth over sampling rate, in range and azimuth.

For Sentinel-1's IW1 swath that is (56.5 / 64.3 MHz) * (327 / 486 Hz).
"""
_NAME = re.compile(
    r"(S1.*_INT\d+_(?:[GI]_\w{3}_)?[0-9A-F]{4})_(\w+?)(?:_clip\w*)?\.tiff?", re.IGNORECASE
)
_SEVERAL_BURSTS = re.compile(r"S1\w?_\d{3}[_-]\d{6}(s1n|_)", re.IGNORECASE)
_LAYERS = {"wrapped_phase", "unw_phase", "corr", "water_mask", "conncomp"}


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return bool(_NAME.fullmatch(file.name))


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    name = _NAME.fullmatch(file.name)
    if name and name[2].lower() not in _LAYERS and "select" not in options:
        return []
    found = geotiff.bands(file, catalog, options)
    parameters = name and catalog.beside(file, f"{name[1]}.txt")
    facts = SENTINEL_1.read_from(f"the name of {file}")
    if parameters:
        facts = catalog.parsed(parameters, _facts, catalog)
    if name and facts.dates is None and _may_cross_midnight(name[1]):
        warning = (
            "its bursts may lie on both sides of midnight, which makes the second date of its "
            f"name a day late; keep {name[1]}.txt beside it, or give dates="
        )
        found = [band.with_warning(warning) for band in found]
    return [replace(band, format="hyp3", facts=facts, nodata=(*band.nodata, 0.0)) for band in found]


def _facts(file: File, catalog: Catalog) -> Facts:
    header = Header(file, (line.partition(":")[::2] for line in file.text().split("\n")))
    looks = header.looks("Azimuth looks", "Range looks")
    nlooks = looks[0] * looks[1] * _INDEPENDENT_SHARE if looks else None
    metadata = {**SENTINEL_1.metadata, **metadata_of(header, "hyp3")}
    bperp, pair = header.number("Baseline"), None
    # The name of a product of several bursts has the reference's first day, but the secondary's
    # last. Across midnight, that would give one acquisition two dates.
    days = [dates.days_in(header.text(f"{end} Granule")) for end in ("Reference", "Secondary")]
    if _SEVERAL_BURSTS.match(file.name) and all(days):
        pair = min(days[0]), min(days[1])
    if bperp is None and looks is None and pair is None and metadata == SENTINEL_1.metadata:
        catalog.pass_over(file, "it has none of HyP3's lines, such as 'Baseline: 12.3'")
    facts = replace(SENTINEL_1, dates=pair, bperp=bperp, looks=looks, nlooks=nlooks)
    facts = replace(facts, metadata=metadata).read_from(file)
    return facts.read_from(f"the name of {file}", "wavelength")


def _may_cross_midnight(name: str) -> bool:
    """Tell whether several bursts span a day more than a multiple of Sentinel-1's 6 days."""
    pair = dates.pair_in(name)
    return bool(_SEVERAL_BURSTS.match(name) and pair and (pair[1] - pair[0]).days % 6 == 1)
