"""LiCSBAS's `GEOCml` folders: raw `D1_D2/D1_D2.unw` and `.cc` below GAMMA's parameter files."""

import re
from dataclasses import replace

import numpy as np

from xunwrap.read.band import Band
from xunwrap.read.facts import Facts, wavelength_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import gamma, licsar
from xunwrap.read.formats.raw import RawLayout
from xunwrap.read.headers import read_words
from xunwrap.read.options import Options

_MAP, _IMAGE = "EQA.dem_par", "slc.mli.par"


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    if not re.fullmatch(r"\d{8}_\d{8}\.(unw|cc)", file.name) or file.parent.name != file.stem:
        return False
    return all(catalog.above(file, name, 2) for name in (_MAP, _IMAGE))


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    header, image = (catalog.parsed(file.parent.parent / n, read_words) for n in (_MAP, _IMAGE))
    layout = RawLayout(
        gamma.grid_of(header, (header.whole("nlines"), header.whole("width"))), np.dtype("<f4")
    )
    # Early versions kept the coherence as floats.
    if file.suffix == ".cc" and file.size() != layout.size:
        layout = replace(layout, dtype=np.dtype("u1"))
    facts = Facts(wavelength=wavelength_of(image.number("radar_frequency")), away_is_positive=True)
    facts = facts.read_from(image.source).read_from(header.source, "grid")
    facts = facts.with_read("bperp", licsar.baseline(file, catalog))
    return [layout.band(file, options, format="licsbas", facts=facts, nodata=(0.0,))]
