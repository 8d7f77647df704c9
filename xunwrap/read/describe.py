"""The text of `xunwrap info`."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from xunwrap.data import dates
from xunwrap.read.agreement import spread
from xunwrap.read.band import Band, Unreadable
from xunwrap.read.facts import says_away_is_positive
from xunwrap.read.identify import identify, remarks, warnings_for
from xunwrap.read.inventory import Inventory, Pair
from xunwrap.read.masks import mask_summary
from xunwrap.read.match import listed
from xunwrap.read.metadata import at_centre
from xunwrap.read.native import Native
from xunwrap.read.options import Options, Paths
from xunwrap.stack.network import DATE_COORDS

_KEYWORDS = {"grid": ("crs", "transform"), "masks": ("mask",)}
"""The keywords that give a fact, if they are not named as it is."""


def describe(source: Paths, **keywords: Unpack[Options]) -> str:
    """Describe what `open_stack` finds with the same arguments, and how it will read that."""
    found, stack = identify(source, keywords)
    if isinstance(found, Native):
        bands, first, signals = list(found.bands.values()), found.bands, []
        grid, sections = "points" if found.is_list else str(found.grid), {}
    else:
        bands = [band for pair in found.pairs for band in pair.bands]
        first, signals = _first_bands(found), [pair.signal for pair in found.pairs]
        grid = str(found.grid)
        causes = [b.pixels.cause for b in found.unused if isinstance(b.pixels, Unreadable)]
        sections = {
            "Pairs": [line for pair in found.pairs for line in _pair_lines(pair)],
            "Skipped": found.skipped,
            "Not used": [listed(found.unused, 8), *causes[:8]] if found.unused else [],
        }
    rows = {
        "format": stack.attrs["source_format"],
        "sizes": ", ".join(f"{dim}: {size}" for dim, size in stack.sizes.items()),
        **{name: _storage_line(band) for name, band in first.items() if name in stack},
    }
    rows.setdefault("coherence", "as given" if "coherence" in stack else "none")
    lines = [f"{name:<16}{value}" for name, value in rows.items()]
    for label, (name, value) in _facts(stack, grid, signals).items():
        lines.append(f"{label:<16}{value or 'unknown'}")
        origins = _origins(found, stack, signals, name, keywords) if value else []
        lines += [f"{'':<18}{origin}" for origin in origins]
    sections |= {"Notes": remarks(bands, "notes"), "Warnings": warnings_for(found, stack)}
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


def _facts(stack: xr.Dataset, grid: str, signals: Sequence[Band]) -> dict[str, tuple[str, Any]]:
    """Map each fact's label to its name and to its value in words, which is false if unknown."""
    attrs = stack.attrs
    names = [name for name in DATE_COORDS if name in stack] or ["time"] * ("time" in stack)
    days = [stack[name].values for name in names]
    differs = {n: f"differs, {s}" for n in ("looks", "nlooks") if (s := spread(signals, n))}
    if "wavelengths" in attrs:
        differs["wavelength"] = f"differs, {attrs['wavelengths']}"
    looks = f"{attrs.get('azimuth_looks')} x {attrs.get('range_looks')} (azimuth x range)"
    facts = {
        "grid": ("grid", grid),
        "dates": ("dates", _range(np.concatenate(days, None), "") if days else None),
        "baselines": ("bperp", _range(stack["bperp"].values, " m") if "bperp" in stack else None),
        "wavelength": ("wavelength", "wavelength" in attrs and f"{attrs['wavelength']} m"),
        "sign": ("away_is_positive", attrs["sign_convention"]),
        "incidence": ("incidence", _incidence(stack)),
        "looks taken": ("looks", "range_looks" in attrs and looks),
        "nlooks": ("nlooks", attrs.get("nlooks")),
        "masks": ("masks", mask_summary(stack)[0] or ("a variable" if "mask" in stack else "none")),
    }
    return {label: (name, value or differs.get(name)) for label, (name, value) in facts.items()}


def _range(values: np.ndarray, unit: str) -> str | None:
    known = values[pd.notna(values)]
    if not known.size:
        return None
    ends = np.sort(known)[[0, -1]]
    ends = ends.astype("M8[D]") if ends.dtype.kind == "M" else ends
    return "from {} to {}".format(*(ends.round(1) if ends.dtype.kind == "f" else ends)) + unit


def _incidence(stack: xr.Dataset) -> str | None:
    if "incidence" in stack.variables:
        return "a value for each pixel"
    angle = stack.attrs.get("incidence", at_centre(stack.attrs, "incidence"))
    return None if angle is None else f"{angle} degrees"


def _origins(
    found: Native | Inventory, stack: xr.Dataset, signals: Sequence[Band], name: str, given: Any
) -> list[str]:
    """Return a line for each way in which the fact `name` is known: read, given or assumed."""
    keywords = [key for key in _KEYWORDS.get(name, (name,)) if given.get(key) is not None]
    if keywords:
        return [f"given by {' and '.join(f'{key}=' for key in keywords)}"]
    if name == "wavelength" and "wavelength_assumed" in stack.attrs and not signals:
        return [f"assumed: {stack.attrs['wavelength_assumed']}"]
    if name == "away_is_positive" and not says_away_is_positive(stack.attrs["sign_convention"]):
        return ["assumed: a positive phase is motion away from the satellite"]
    if name == "masks":
        is_read = "masks" in stack.attrs or "mask" in stack
        if isinstance(found, Native) or not is_read:
            return [f"read from {found.file}"] if isinstance(found, Native) and is_read else []
        files = dict.fromkeys(band.file for pair in found.pairs for band in pair.masks)
        return [f"read from {listed(list(files), 1)}"]
    if name == "incidence" and "incidence" not in {*stack.variables, *stack.attrs}:
        return ["assumed: the headers' value for the frame's centre holds for every pixel"]
    if name == "incidence" and "incidence" in stack and "source" in stack["incidence"].attrs:
        return [f"read from {stack['incidence'].attrs['source']}"]
    if isinstance(found, Native):
        return [f"read from {found.file}"]
    return _origins_in_pairs(signals, name)


def _origins_in_pairs(signals: Sequence[Band], name: str) -> list[str]:
    places: dict[str, dict[str, None]] = {}
    for band in signals:
        if getattr(band.facts, name, "") is not None:
            own = f"the format {band.format}" if name == "away_is_positive" else str(band.file)
            how, where = band.facts.origins.get(name, ("read from", own))
            places.setdefault(how, {})[where] = None
    return [f"{how} {listed(list(each), 1)}" for how, each in places.items()]


def _storage_line(band: Band) -> str:
    """Return one line on a band's stored type and no-data values."""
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
