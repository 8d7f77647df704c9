"""ISCE2: raw rasters, each with an `.xml` header. A `.vrt` is read only for its projection."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np
from affine import Affine

from xunwrap.data.grid import WGS84, Grid, crs_text
from xunwrap.read.band import Band
from xunwrap.read.facts import Facts
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import isce2_run, roipac
from xunwrap.read.formats.raw import INTERLEAVES, RawLayout
from xunwrap.read.headers import Header, read_words, read_xml
from xunwrap.read.options import Options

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
_PROJECTION = re.compile(r"<SRS[^>]*>(?!EPSG:4326<)")
"""Without this a `.vrt` adds nothing to the `.xml`, and is not parsed."""
_ORDERS = {"l": "<", "b": ">", "little": "<", "big": ">"}
_MASKS = re.compile(r"(?P<flags>.*\.wbd|(waterBody|shadowMask)\..*)|waterMask\..*")
"""The names of geometry masks. In those of the group `flags`, 0 is valid."""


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
        header.choice("scheme", INTERLEAVES, "bip"),
    )
    if mask := _MASKS.fullmatch(file.name):
        inverted = bool(mask["flags"])
        return [
            layout.band(
                file, options, format="isce2", role="mask", inverted=inverted, is_for_all_pairs=True
            )
        ]
    facts = _facts(file, catalog).read_from(xml, "grid")
    return [layout.band(file, options, format="isce2", facts=facts, nodata=(0.0,))]


def _lowered(root: Element) -> Element:
    for element in root.iter():
        element.tag = element.tag.lower()
        element.attrib = {key.lower(): value for key, value in element.items()}
    return root


def _properties(root: Element) -> Iterator[tuple[str, str]]:
    """Yield the name and value of each property.

    In a component, the name starts with the component's.
    """
    for element in root:
        is_component = element.tag == "component"
        prefix = f"{element.get('name')} " if is_component else ""
        for entry in element if is_component else [element]:
            yield prefix + entry.get("name", ""), entry.findtext("value", entry.text or "")


def _grid(header: Header, shape: tuple[int, int]) -> Grid | None:
    """Return the grid in degrees, or None in radar geometry, where the same fields count
    whole pixels.
    """
    west, step_x, north, step_y = (
        header.number(f"coordinate{axis} {key}")
        for axis in "12"
        for key in ("startingvalue", "delta")
    )
    if west is None or north is None or not step_x or not step_y or abs(step_x) >= 1:
        return None
    return Grid(shape, Affine(step_x, 0, west, 0, step_y, north), WGS84)


def _projected(file: File, catalog: Catalog, shape: tuple[int, int]) -> Grid | None:
    """Return the grid in a map projection, which only the `.vrt` can hold."""
    vrt = catalog.beside(file, f"{file.name}.vrt")
    try:
        is_projected = vrt and _PROJECTION.search(vrt.text())
        if vrt and is_projected and (crs := (root := read_xml(vrt)).findtext("SRS")):
            terms = map(float, root.findtext("GeoTransform", "").split(","))
            grid = Grid(shape, Affine.from_gdal(*terms), crs_text(crs.strip()))
            return None if grid.is_geographic else grid
    except (OSError, ValueError, TypeError) as error:
        catalog.pass_over(vrt, error)
    return None


def _facts(file: File, catalog: Catalog) -> Facts:
    if rsc := catalog.beside(file, f"{file.name}.rsc"):
        return roipac.facts_of(read_words(rsc))
    return isce2_run.facts_of(file, catalog)
