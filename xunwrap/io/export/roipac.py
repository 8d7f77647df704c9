"""ROI_PAC: `YYMMDD-YYMMDD.unw` with a `.rsc` header."""

from pathlib import Path

from rasterio.crs import CRS

from xunwrap import dates
from xunwrap.io.export.images import OutputImage
from xunwrap.io.export.unw import Flavour
from xunwrap.io.grid import Grid
from xunwrap.io.read.formats.raw import RawLayout

_DATES = "{:%y%m%d}-{:%y%m%d}"
_UTM_NORTH = range(32601, 32661)


def _write_header(path: Path, layout: RawLayout, image: OutputImage) -> None:
    (rows, columns), facts = layout.grid.shape, image.facts
    entries = {
        "WIDTH": columns,
        "FILE_LENGTH": rows,
        "XMIN": 0,
        "XMAX": columns - 1,
        "YMIN": 0,
        "YMAX": rows - 1,
        **_position(layout.grid),
        "DATE": facts.dates and f"{facts.dates[0]:%y%m%d}",
        "DATE12": facts.dates and dates.label(facts.dates, _DATES),
        "WAVELENGTH": facts.wavelength,
        "P_BASELINE_TOP_HDR": facts.bperp,
        "P_BASELINE_BOTTOM_HDR": facts.bperp,
        "ALOOKS": facts.looks and facts.looks[0],
        "RLOOKS": facts.looks and facts.looks[1],
        "NCORRLOOKS": facts.nlooks,
        "DATA_TYPE": layout.dtype.name,
    }
    lines = (f"{key:<24}{value}\n" for key, value in entries.items() if value is not None)
    path.write_text("".join(lines), encoding="ascii", newline="\n")


def _position(grid: Grid) -> dict[str, object]:
    t = grid.transform
    if t is None or not grid.crs or t.b or t.d:
        return {}
    code = CRS.from_user_input(grid.crs).to_epsg()
    unit = "degrees" if grid.is_geographic else "meters"
    entries: dict[str, object] = {"X_FIRST": t.c, "X_STEP": t.a, "Y_FIRST": t.f, "Y_STEP": t.e}
    entries |= {"X_UNIT": unit, "Y_UNIT": unit, "EPSG": code}
    if code == 4326 or code in _UTM_NORTH:
        entries |= {"PROJECTION": "LL" if code == 4326 else f"UTM{code % 100}", "DATUM": "WGS84"}
    return entries


products = Flavour(_DATES, "{}.unw", ".rsc", _write_header).products
