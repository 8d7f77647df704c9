"""The text of `xunwrap info`."""

from typing import Any, Unpack

import xarray as xr

from xunwrap.data import dates
from xunwrap.read.band import Band
from xunwrap.read.identify import identify, remarks, warnings_for
from xunwrap.read.inventory import Inventory, Pair
from xunwrap.read.masks import mask_summary
from xunwrap.read.match import listed
from xunwrap.read.native import Native
from xunwrap.read.options import Options, Paths


def describe(source: Paths, **keywords: Unpack[Options]) -> str:
    """What `open_stack` finds with the same arguments, and how it will read that."""
    found, stack = identify(source, keywords)
    if isinstance(found, Native):
        bands = list(found.bands.values())
        sections = {
            "": _summary(stack, found.bands, "points" if found.is_list else str(found.grid))
        }
    else:
        bands = [band for pair in found.pairs for band in pair.bands]
        sections = {
            "": _summary(stack, _first_bands(found), str(found.grid)),
            "Pairs": [line for pair in found.pairs for line in _pair_lines(pair)],
            "Skipped": found.skipped,
            "Not used": [listed(found.unused, 8)] if found.unused else [],
        }
    sections |= {"Notes": remarks(bands, "notes"), "Warnings": warnings_for(found, stack)}
    lines = sections.pop("")
    for title, entries in sections.items():
        lines += ["", title, *(f"  {entry}" for entry in entries)] if entries else []
    # Control characters in a file's name would be run by the terminal as escape sequences.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _first_bands(inventory: Inventory) -> dict[str, Band]:
    found = {inventory.signal_name: inventory.pairs[0].signal}
    for pair in inventory.pairs:
        for role, band in pair.companions.items():
            found.setdefault(role, band)
    return found


def _summary(stack: xr.Dataset, bands: dict[str, Band], grid: str) -> list[str]:
    attrs = stack.attrs
    rows = {
        "format": attrs["source_format"],
        "sizes": ", ".join(f"{dim}: {size}" for dim, size in stack.sizes.items()),
        "grid": grid,
        **{name: _storage_line(band) for name, band in bands.items() if name in stack},
        "wavelength": _wavelength_line(attrs),
        "nlooks": attrs.get("nlooks", "not given by the headers"),
        "sign": attrs["sign_convention"],
    }
    if "range_looks" in attrs:
        rows["looks taken"] = (
            f"{attrs.get('azimuth_looks')} x {attrs['range_looks']} (azimuth x range)"
        )
    if masks := mask_summary(stack)[0]:
        rows["masks"] = masks
    rows.setdefault("coherence", "as given" if "coherence" in stack else "none")
    return [f"{name:<16}{value}" for name, value in rows.items()]


def _wavelength_line(attrs: dict[Any, Any]) -> str:
    if "wavelength" not in attrs:
        return f"differs, {attrs['wavelengths']}" if "wavelengths" in attrs else "unknown"
    return "; ".join([f"{attrs['wavelength']} m", *filter(None, [attrs.get("wavelength_assumed")])])


def _storage_line(band: Band) -> str:
    """One line on a band's stored type and no-data values."""
    stored = getattr(band.pixels, "dtype", band.dtype)
    order = {">": "big-endian ", "<": "little-endian "}.get(stored.str[0], "")
    text = f"stored as {order if hasattr(band.pixels, 'dtype') else ''}{stored.name}"
    if band.role in ("mask", "conncomp"):
        return text
    fills = dict.fromkeys(["nan", *(f"{value:g}" for value in band.nodata)])
    return f"{text}; no-data is {', '.join(fills)}"


def _pair_lines(pair: Pair) -> list[str]:
    facts = pair.signal.facts
    title = dates.label(facts.dates, "{} to {}") if facts.dates else "no dates"
    if facts.bperp is not None:
        title += f", bperp {facts.bperp:.1f} m"
    return [title, *(f"  {band.role:<10} {band}" for band in pair.bands)]
