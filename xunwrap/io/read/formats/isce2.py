"""ISCE2: raw rasters, each with an `.xml` header. A broken `.vrt` beside it does no harm."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date
from xml.etree.ElementTree import Element

import numpy as np
from affine import Affine

from xunwrap import dates
from xunwrap.io.grid import WGS84, Grid, crs_text
from xunwrap.io.read.band import Band, Facts
from xunwrap.io.read.files import Catalog, File
from xunwrap.io.read.formats import roipac
from xunwrap.io.read.formats.raw import RawLayout
from xunwrap.io.read.headers import Header, read_words, read_xml
from xunwrap.io.read.options import Options
from xunwrap.text import MAX_BYTES

_TYPES = {
    "byte": "u1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "float": "f4",
    "double": "f8",
    "cfloat": "c8",
    "cdouble": "c16",
}
_ORDERS = {"l": "<", "b": ">", "little": "<", "big": ">"}
_MASKS = re.compile(r"(?P<flags>.*\.wbd|(waterBody|shadowMask)\..*)|waterMask\..*")
"""The geometry's masks. In a water body and in the shadow and layover flags, 0 is valid."""
_SCHEMES = {name: name for name in ("bil", "bip", "bsq")}


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return catalog.beside(file, f"{file.name}.xml") is not None


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    xml = catalog.beside(file, f"{file.name}.xml") or file.parent / f"{file.name}.xml"
    header = Header(xml, _properties(_lowered(read_xml(xml))))
    shape = (
        header.whole("length", "coordinate2 size"),
        int(options.get("width") or header.whole("width", "coordinate1 size")),
    )
    dtype = header.choice("byte_order", _ORDERS, "l") + header.choice("data_type", _TYPES)
    layout = RawLayout(
        _grid(header, shape) or _projected(file, catalog, shape) or Grid(shape),
        np.dtype(dtype),
        header.whole("number_bands", default=1),
        header.choice("scheme", _SCHEMES, "bip"),
    )
    if mask := _MASKS.fullmatch(file.name):
        inverted = bool(mask["flags"])
        return [
            layout.band(
                file, options, format="isce2", role="mask", inverted=inverted, serves_all=True
            )
        ]
    facts = _facts(file, catalog)
    return [layout.band(file, options, format="isce2", facts=facts, nodata=(0.0,))]


def _lowered(root: Element) -> Element:
    for element in root.iter():
        element.tag = element.tag.lower()
        element.attrib = {key.lower(): value for key, value in element.items()}
    return root


def _properties(root: Element) -> Iterator[tuple[str, str]]:
    for element in root:
        is_component = element.tag == "component"
        prefix = f"{element.get('name')} " if is_component else ""
        for entry in element if is_component else [element]:
            yield prefix + entry.get("name", ""), entry.findtext("value", entry.text or "")


def _grid(header: Header, shape: tuple[int, int]) -> Grid | None:
    """Radar images count pixels in the same fields in which geocoded ones give degrees."""
    west, step_x, north, step_y = (
        header.number(f"coordinate{axis} {key}")
        for axis in "12"
        for key in ("startingvalue", "delta")
    )
    if west is None or north is None or not step_x or not step_y or abs(step_x) >= 1:
        return None
    return Grid(shape, Affine(step_x, 0, west, 0, step_y, north), WGS84)


def _projected(file: File, catalog: Catalog, shape: tuple[int, int]) -> Grid | None:
    """A map projection, which only the `.vrt` can hold."""
    vrt = catalog.beside(file, f"{file.name}.vrt")
    with suppress(OSError, ValueError, TypeError):
        if vrt and (crs := (root := read_xml(vrt)).findtext("SRS")):
            terms = map(float, root.findtext("GeoTransform", "").split(","))
            grid = Grid(shape, Affine.from_gdal(*terms), crs_text(crs.strip()))
            return None if grid.is_geographic else grid
    return None


def _facts(file: File, catalog: Catalog) -> Facts:
    """The image's header has none. MintPy's `.rsc` has, and so has a topsStack run's tree."""
    if rsc := catalog.beside(file, f"{file.name}.rsc"):
        return roipac.facts_of(read_words(rsc))
    looks = re.search(r"_(\d+)rlks_(\d+)alks", file.name)
    facts = Facts(
        bperp=_stack_baseline(file, catalog),
        looks=(int(looks[2]), int(looks[1])) if looks else None,
        away_is_positive=True,
    )
    pair, run = dates.pair_in(file.parent.name), file.parent.parent.parent.parent
    if pair is None or file.parent.parent.parent.name != "merged":
        return facts
    swaths = [f for f in catalog.files_in(run / "reference") if f.name.lower().startswith("iw")]
    if swath := next((f for f in swaths if f.suffix == ".xml"), None):
        facts = replace(facts, wavelength=catalog.parsed(swath, _wavelength))
    known = catalog.parsed(run / "baselines", _baselines, catalog)
    if pair[0] in known and pair[1] in known:
        facts = replace(facts, bperp=known[pair[1]] - known[pair[0]])
    return facts


def _stack_baseline(file: File, catalog: Catalog) -> float | None:
    """From the tables of alosStack or stripmapStack, which count from the stack's reference."""
    if (pair := dates.first_pair([file.name, file.parent.name])) is None:
        return None
    known = {}
    if table := catalog.above(file, "baseline/baseline_center.txt", 4):
        known = catalog.parsed(table, _alos_baselines)
    elif file.parent.parent.name == "Igrams":
        known = catalog.parsed(
            file.parent.parent.parent / "baselines", _stripmap_baselines, catalog
        )
    return known[pair[1]] - known[pair[0]] if set(pair) <= known.keys() else None


def _alos_baselines(table: File) -> dict[date, float]:
    """Each line has two dates as YYMMDD, the parallel and the perpendicular baseline."""
    known: dict[date, float] = {}
    for words in map(str.split, table.text().split("\n")):
        if len(words) == 4 and (pair := dates.pair_in("-".join(words[:2]))):
            value = Header(table, [("the baseline", words[3])]).required("the baseline")
            known |= {pair[0]: 0.0, pair[1]: value}
    return known


def _stripmap_baselines(folder: File, catalog: Catalog) -> dict[date, float]:
    known: dict[date, float] = {}
    for table in catalog.files_in(folder):
        if table.suffix == ".txt" and (pair := dates.pair_in(table.name)):
            header = read_words(table)
            top, bottom = (header.number(f"PERP_BASELINE_{end}") for end in ("TOP", "BOTTOM"))
            if top is not None and bottom is not None:
                known |= {pair[0]: 0.0, pair[1]: (top + bottom) / 2}
    return known


def _wavelength(swath: File) -> float | None:
    entries = read_xml(swath, MAX_BYTES).iter("property")
    found = ((entry.get("name", ""), entry.findtext("value", "")) for entry in entries)
    return Header(swath, found).number("radarwavelength")


def _baselines(folder: File, catalog: Catalog) -> dict[date, float]:
    """Each date's baseline from the stack's reference, averaged over the swaths."""
    known: dict[date, float] = {}
    for subfolder in catalog.folders_in(folder):
        table = catalog.beside(subfolder / "_", f"{subfolder.name}.txt")
        if table and (pair := dates.pair_in(subfolder.name)):
            lines = (line.partition(":")[::2] for line in table.text().split("\n"))
            values = [Header(table, [line]).number("Bperp (average)") for line in lines]
            if found := [value for value in values if value is not None]:
                known |= {pair[0]: 0.0, pair[1]: sum(found) / len(found)}
    return known
