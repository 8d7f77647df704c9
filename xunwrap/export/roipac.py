"""ROI_PAC: `YYMMDD-YYMMDD.unw` with a `.rsc` header."""

import re
from pathlib import Path

from xunwrap.data import dates
from xunwrap.export.unw import Raster, UnwFormat
from xunwrap.version import __version__

_DATES = "{:%y%m%d}-{:%y%m%d}"
_UTM_NORTH = range(32601, 32661)


def write_rsc(path: Path, raster: Raster) -> None:
    """Write a `.rsc` header. MintPy reads it before any other, and needs BANDS and PROCESSOR."""
    layout, facts, common = raster.layout, raster.facts, raster.common()
    rows, columns = layout.grid.shape
    entries = {
        "WIDTH": columns,
        "FILE_LENGTH": rows,
        "XMIN": 0,
        "XMAX": columns - 1,
        "YMIN": 0,
        "YMAX": rows - 1,
        **common,
        "DATE": facts.dates and f"{facts.dates[0]:%y%m%d}",
        "DATE12": facts.dates and dates.label(facts.dates, _DATES),
        "P_BASELINE_TOP_HDR": facts.bperp,
        "P_BASELINE_BOTTOM_HDR": facts.bperp,
        "DATA_TYPE": layout.dtype.name,
        "BANDS": layout.count,
        "INTERLEAVE": "BIL",
        "xunwrap_version": __version__,
    }
    if (code := common.get("EPSG", 0)) == 4326 or code in _UTM_NORTH:
        entries |= {"PROJECTION": "LL" if code == 4326 else f"UTM{code % 100}", "DATUM": "WGS84"}
    words = {k: re.sub(r"[^!-~]", "_", str(v)) for k, v in entries.items() if v not in (None, "")}
    lines = (f"{key:<24}{word}\n" for key, word in words.items())
    path.write_text("".join(lines), encoding="ascii", newline="\n")


# MintPy loads ROI_PAC's connected components only under the second name.
_LABELS = (".unw.conncomp", "_snap_connect.byt")
products = UnwFormat("roipac", _DATES, "{}.unw", {".rsc": write_rsc}, _LABELS).products
