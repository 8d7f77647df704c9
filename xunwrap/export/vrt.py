"""Writing the VRT header through which GDAL reads a raw file."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from xunwrap.data.grid import Grid

NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
"""The characters that XML 1.0 forbids, and the carriage return, which it does not preserve."""


def write_vrt(
    path: Path,
    raw_name: str,
    grid: Grid,
    dtype: np.dtype,
    *,
    count: int = 1,
    tags: Mapping[str, object] | None = None,
    band: Mapping[str, object] | None = None,
) -> None:
    """Describe `count` little-endian bands, interleaved by line, in the file `raw_name`.

    `tags` become metadata, and `band` has further elements for each band, such as NoDataValue.
    """
    from rasterio.dtypes import dtype_rev, typename_fwd

    rows, columns = grid.shape
    root = Element("VRTDataset", rasterXSize=str(columns), rasterYSize=str(rows))
    if grid.crs:
        add_element(root, "SRS", grid.crs)
    if grid.transform:
        add_element(
            root, "GeoTransform", ", ".join(repr(float(t)) for t in grid.transform.to_gdal())
        )
    if tags:
        metadata = SubElement(root, "Metadata")
        for key, value in tags.items():
            add_element(metadata, "MDI", value, key=key)
    line = columns * dtype.itemsize
    for number in range(count):
        kind = {"dataType": typename_fwd[dtype_rev[dtype.name]], "subClass": "VRTRawRasterBand"}
        element = SubElement(root, "VRTRasterBand", kind, band=str(number + 1))
        # Not `add_element`, which may alter text. GDAL strips leading blanks, hence the "./".
        source = SubElement(element, "SourceFilename", relativeToVRT="1")
        source.text = f"./{raw_name}" if raw_name[0].isspace() else raw_name
        layout = {
            "ByteOrder": "LSB",
            "ImageOffset": number * line,
            "PixelOffset": dtype.itemsize,
            "LineOffset": count * line,
        }
        for name, value in {**layout, **(band or {})}.items():
            add_element(element, name, value)
    write_xml(path, root)


def add_element(parent: Element, tag: str, text: object, **attributes: str) -> None:
    SubElement(parent, tag, attributes).text = NOT_IN_XML.sub(" ", str(text))


def write_xml(path: Path, root: Element) -> None:
    indent(root, "    ")
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=False)
