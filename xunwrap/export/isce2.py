"""ISCE2: the `.unw` files of topsStack, topsApp, alosStack and stripmapStack."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

from xunwrap.export.images import OutputImage
from xunwrap.export.placement import SourceFile
from xunwrap.export.roipac import write_rsc
from xunwrap.export.unw import Raster, UnwFormat
from xunwrap.export.vrt import add_element, write_xml

_ALOS = r"\d{6}-\d{6}_\d+rlks_\d+alks"
_STRIPMAP = r"\d{8}(?:T\d+)?_\d{8}(?:T\d+)?"
_NAMES = {
    r"(?:filt_)?fine\.\w+": "filt_fine.unw",
    r"(?:filt_)?topophase\.\w+": "filt_topophase.unw",
    rf"(?:filt_|diff_)?({_ALOS})(?:_msk)?\.\w+": r"filt_\1.unw",
    rf"(?:filt_)?({_STRIPMAP})(?:_\w+)?\.\w+": r"filt_\1_snaphu.unw",
}
"""Maps the interferogram's name to the `.unw`'s: topsStack, topsApp, alosStack, stripmapStack."""


def _beside_source(image: OutputImage, source: SourceFile, folder: Path) -> Path | None:
    name = source.path.name.removesuffix(".geo")
    for pattern, template in _NAMES.items():
        if source.format == "isce2" and (match := re.fullmatch(pattern, name)):
            return folder / (match.expand(template) + source.path.name.removeprefix(name))
    return None


def _masked_copy(main: Path) -> Path | None:
    """Return the `_msk.unw` that alosStack geocodes besides the `.unw`; `None` for other
    processors.
    """
    return (
        main.with_stem(f"{main.stem}_msk")
        if re.fullmatch(rf"filt_{_ALOS}\.unw", main.name)
        else None
    )


def _write_xml(path: Path, raster: Raster) -> None:
    """Write ISCE2's header. `file_name` is absolute, as ISCE2 opens it from its working folder."""
    layout = raster.layout
    rows, columns = layout.grid.shape
    is_phase = layout.count == 2
    root = Element("imageFile")
    properties = {
        "access_mode": "read",
        "byte_order": "l",
        "data_type": "FLOAT" if is_phase else "BYTE",
        "extra_file_name": f"{raster.path}.vrt",
        "family": "unwimage" if is_phase else "image",
        "file_name": raster.path,
        "length": rows,
        "number_bands": layout.count,
        "scheme": "BIL",
        "width": columns,
    }
    _add_properties(root, properties | ({"image_type": "unw"} if is_phase else {}))
    # ISCE2's XML can describe only longitude and latitude. Other grids are left to the VRT.
    t = layout.grid.transform
    on_map = t is not None and layout.grid.is_geographic and t.b == t.d == 0
    axes = [(t.c, t.a), (t.f, t.e)] if t and on_map else [(0, 1), (0, 1)]
    for number, ((start, step), size) in enumerate(zip(axes, (columns, rows)), 1):
        component = SubElement(root, "component", name=f"coordinate{number}")
        add_element(component, "factorymodule", "isceobj.Image")
        add_element(component, "factoryname", "createCoordinate")
        extent = {"startingvalue": start, "endingvalue": start + step * size}
        _add_properties(component, {"delta": step, "size": size, **extent})
    write_xml(path, root)


def _add_properties(parent: Element, properties: Mapping[str, object]) -> None:
    for name, value in properties.items():
        add_element(SubElement(parent, "property", name=name), "value", value)


# GDAL takes the first coordinate in the XML for the corner, and MintPy for the pixel's centre.
# MintPy prefers the `.rsc`, which is unambiguous and has room for the metadata.
_HEADERS = {".xml": _write_xml, ".rsc": write_rsc}
products = UnwFormat(
    "isce",
    "{:%Y%m%d}_{:%Y%m%d}",
    "{}/filt_fine.unw",
    _HEADERS,
    beside=_beside_source,
    masked_copy=_masked_copy,
).products
