"""ISCE2: `D1_D2/filt_fine.unw`, as the unwrapping step of its stack processors leaves it."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

from xunwrap.io.export.images import OutputImage
from xunwrap.io.export.unw import Flavour
from xunwrap.io.export.vrt import add, write_xml
from xunwrap.io.read.formats.raw import RawLayout


def _write_header(path: Path, layout: RawLayout, image: OutputImage) -> None:
    rows, columns = layout.grid.shape
    is_phase = layout.count == 2
    root = Element("imageFile")
    properties = {
        "access_mode": "read",
        "byte_order": "l",
        "data_type": "FLOAT" if is_phase else "BYTE",
        "extra_file_name": f"{path.stem}.vrt",
        "family": "unwimage" if is_phase else "image",
        "file_name": path.stem,
        "length": rows,
        "number_bands": layout.count,
        "scheme": "BIL",
        "width": columns,
    }
    _add_properties(root, properties | ({"image_type": "unw"} if is_phase else {}))
    # ISCE2 knows no map but longitude and latitude. Any other is kept in the VRT alone.
    t = layout.grid.transform
    on_map = t is not None and layout.grid.is_geographic and t.b == t.d == 0
    axes = [(t.c, t.a), (t.f, t.e)] if t and on_map else [(0, 1), (0, 1)]
    for number, ((start, step), size) in enumerate(zip(axes, (columns, rows)), 1):
        component = SubElement(root, "component", name=f"coordinate{number}")
        add(component, "factorymodule", "isceobj.Image")
        add(component, "factoryname", "createCoordinate")
        extent = {"startingvalue": start, "endingvalue": start + step * size}
        _add_properties(component, {"delta": step, "size": size, **extent})
    write_xml(path, root)


def _add_properties(parent: Element, properties: Mapping[str, object]) -> None:
    for name, value in properties.items():
        add(SubElement(parent, "property", name=name), "value", value)


products = Flavour("{:%Y%m%d}_{:%Y%m%d}", "{}/filt_fine.unw", ".xml", _write_header).products
