"""The VRT by which GDAL reads a raw file."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd

from xunwrap.io.grid import Grid


def write_vrt(
    path: Path,
    raw_name: str,
    grid: Grid,
    dtype: np.dtype,
    *,
    count: int = 1,
    start: int = 0,
    tags: Mapping[str, object] | None = None,
    band: Mapping[str, object] | None = None,
) -> None:
    """For `count` bands interleaved by line. `band` has elements to add to each, as NoDataValue."""
    rows, columns = grid.shape
    root = Element("VRTDataset", rasterXSize=str(columns), rasterYSize=str(rows))
    if grid.crs:
        add(root, "SRS", grid.crs)
    if grid.transform:
        add(root, "GeoTransform", ", ".join(repr(float(t)) for t in grid.transform.to_gdal()))
    if tags:
        metadata = SubElement(root, "Metadata")
        for key, value in tags.items():
            add(metadata, "MDI", value, key=key)
    line = columns * dtype.itemsize
    for number in range(count):
        kind = {"dataType": typename_fwd[dtype_rev[dtype.name]], "subClass": "VRTRawRasterBand"}
        element = SubElement(root, "VRTRasterBand", kind, band=str(number + 1))
        add(element, "SourceFilename", raw_name, relativeToVRT="1")
        layout = {
            "ByteOrder": "LSB",
            "ImageOffset": start + number * line,
            "PixelOffset": dtype.itemsize,
            "LineOffset": count * line,
        }
        for name, value in {**layout, **(band or {})}.items():
            add(element, name, value)
    write_xml(path, root)


def add(parent: Element, tag: str, text: object, **attributes: str) -> None:
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    SubElement(parent, tag, attributes).text = printable


def write_xml(path: Path, root: Element) -> None:
    indent(root, "    ")
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=False)
