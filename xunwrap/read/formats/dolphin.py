"""dolphin's work folder: GeoTIFFs in `interferograms/` and `unwrapped/`, or as spurt takes them."""

import re
from dataclasses import replace

from xunwrap.data.dates import IN_A_NAME
from xunwrap.read.band import Band
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geotiff
from xunwrap.read.options import Options

_PAIR = f"{IN_A_NAME}_{IN_A_NAME}"
_PATH = re.compile(
    rf"interferograms/{_PAIR}\.(int|(int\.)?cor)\.(tif|vrt)"
    rf"|unwrapped/{_PAIR}\.unw(\.conncomp)?\.tif"
)
_FOR_SPURT = "temporal_coherence.tif"
_NO_LABEL = 65535.0


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    if re.fullmatch(rf"{_PAIR}\.int\.tif", file.name) and catalog.beside(file, _FOR_SPURT):
        return True
    return bool(_PATH.fullmatch(f"{file.parent.name}/{file.name}"))


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    return [
        b if b.from_xunwrap else _from_dolphin(b) for b in geotiff.bands(file, catalog, options)
    ]


def _from_dolphin(band: Band) -> Band:
    """dolphin forms reference * conj(secondary), so its phase grows with range."""
    return replace(
        band,
        format="dolphin",
        facts=replace(band.facts, away_is_positive=True),
        nodata=(*band.nodata, _NO_LABEL if band.role == "conncomp" else 0.0),
        is_by_product=band.file.suffix == ".vrt",
    )
