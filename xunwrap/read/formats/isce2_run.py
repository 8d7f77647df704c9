"""The dates, baseline, wavelength and looks of a pair, from the folders of an ISCE2 run.

The image's own header has none of them.
"""

import re
from dataclasses import replace
from datetime import date

import numpy as np

from xunwrap.data import dates
from xunwrap.data.table import baselines_of, rows_of
from xunwrap.data.text import MAX_BYTES
from xunwrap.read.facts import Facts
from xunwrap.read.files import Catalog, File
from xunwrap.read.headers import Header, read_words, read_xml

_WGS84_AXES = np.array([6_378_137.0, 6_378_137.0, 6_356_752.3])
"""The ellipsoid's semi-axes along x, y and z, in metres."""


def facts_of(file: File, catalog: Catalog) -> Facts:
    """Return the metadata of `file` in the layout of topsStack, topsApp, stripmapStack or
    alosStack.
    """
    pair = dates.first_pair([file.name, file.parent.name])
    facts, known = Facts(away_is_positive=True), {}
    if looks := re.search(r"_(\d+)rlks_(\d+)alks", file.name):
        facts = facts.with_read("looks", ((int(looks[2]), int(looks[1])), f"the name of {file}"))
        if pair and (track := catalog.above(file, f"{pair[0]:%y%m%d}.track.xml", 2)):
            wavelength = catalog.parsed(track, _Product).wavelength
            facts = facts.with_read("wavelength", (wavelength, track))
    if table := catalog.above(file, "baseline/baseline_center.txt", 4):
        known = catalog.parsed(table, _alos_baselines)
    elif (stack := file.parent.parent).name == "Igrams":
        known = catalog.parsed(table := stack.parent / "baselines", _stripmap_baselines, catalog)
    elif pair and stack.parent.name == "merged":
        facts = catalog.parsed(stack.parent, _tops, catalog)
        known = catalog.parsed(table := stack.parent.parent / "baselines", _tops_baselines, catalog)
    elif file.parent.name == "merged":
        swaths = [s for name in ("reference", "secondary") if (s := _swath(stack / name, catalog))]
        days = dates.pair_in(" ".join(swath.start for swath in swaths))
        sources = " and ".join(str(swath.header.source) for swath in swaths)
        facts = catalog.parsed(file.parent, _tops, catalog).with_read("dates", (days, sources))
    if pair and table:
        return facts.with_read("bperp", catalog.baseline(pair, [(table, known)]))
    return facts


class _Product:
    """The properties in an ISCE2 XML file. Of one that is repeated, the last value is kept.

    `orbit` is (n, 3): the Earth-centred positions of the state vectors, in metres.
    """

    def __init__(self, file: File) -> None:
        entries = read_xml(file, MAX_BYTES).iter("property")
        found = [(entry.get("name", "").lower(), entry.findtext("value", "")) for entry in entries]
        self.header = Header(file, found)
        self.wavelength = self.header.number("radarwavelength")
        self.start = self.header.text("sensingstart")
        places = (re.sub(r"[][(),]", " ", value) for name, value in found if name == "position")
        vectors = (Header(file, [("position", text)]).numbers("position") for text in places)
        self.orbit = np.array([vector for vector in vectors if len(vector) == 3 and any(vector)])


def _swath(folder: File, catalog: Catalog) -> _Product | None:
    """Return the first swath, in range, of the acquisition in `folder`."""
    files = (f for f in catalog.files_in(folder) if re.fullmatch(r"iw\d\.xml", f.name.lower()))
    return next((catalog.parsed(file, _Product) for file in files), None)


def _tops(merged: File, catalog: Catalog) -> Facts:
    """Return the metadata that all pairs of a TOPS run share."""
    looks, swath = _tops_looks(merged, catalog), _swath(merged.parent / "reference", catalog)
    facts = Facts(away_is_positive=True).with_read("looks", (looks, f"the geometry in {merged}"))
    if swath is None:
        return facts
    spacing = swath.header.number("rangepixelsize")
    values = {
        "PLATFORM": "Sen",
        "ORBIT_DIRECTION": swath.header.text("passdirection").upper(),
        "STARTING_RANGE": swath.header.number("startingrange"),
        "RANGE_PIXEL_SIZE": looks and spacing and spacing * looks[1],
    }
    if swath.orbit.size:
        middle = swath.orbit[len(swath.orbit) // 2]
        distance = np.linalg.norm(middle)
        radius = distance / np.linalg.norm(middle / _WGS84_AXES)
        values |= {"EARTH_RADIUS": round(radius), "HEIGHT": round(distance - radius)}
    metadata = {key: str(value) for key, value in values.items() if value}
    facts = facts.with_read("wavelength", (swath.wavelength, swath.header.source))
    return replace(facts, metadata=metadata)


def _tops_looks(merged: File, catalog: Catalog) -> tuple[int, int] | None:
    """Return the (azimuth, range) looks: the geometry's full size over its multilooked size."""
    for path in ("geom_reference/lat.rdr", "geom_reference/hgt.rdr", "lat.rdr", "los.rdr"):
        found = [catalog.above(merged / "_", path + end, 1) for end in (".full.xml", ".xml")]
        if found[0] and found[1]:
            full, small = (_Product(file).header for file in filter(None, found))
            rows, columns = (full.whole(k) // max(small.whole(k), 1) for k in ("length", "width"))
            return (rows, columns) if rows and columns else None
    return None


def _alos_baselines(table: File) -> dict[date, float]:
    """Return bperp by date. Each line has two dates as YYMMDD, the parallel baseline and bperp."""
    cells = {
        pair: (place, words[3])
        for place, words in rows_of(table.text(), table)
        if len(words) == 4 and (pair := dates.pair_in("-".join(words[:2])))
    }
    if not cells:
        raise ValueError(f"{table} has no line with two dates and a baseline; mend or remove it")
    known = {first: 0.0 for first, _ in cells}
    return known | dict(zip((second for _, second in cells), baselines_of(list(cells.values()))))


def _stripmap_baselines(folder: File, catalog: Catalog) -> dict[date, float]:
    """Return each date's bperp from the stack's reference: the mean of the scene's top
    and bottom.
    """
    known: dict[date, float] = {}
    for table in catalog.files_in(folder):
        if table.suffix == ".txt" and (pair := dates.pair_in(table.name)):
            header = read_words(table)
            top, bottom = (header.number(f"PERP_BASELINE_{end}") for end in ("TOP", "BOTTOM"))
            if top is not None and bottom is not None:
                known |= {pair[0]: 0.0, pair[1]: (top + bottom) / 2}
            else:
                catalog.pass_over(table, "it lacks PERP_BASELINE_TOP or PERP_BASELINE_BOTTOM")
    return known


def _tops_baselines(folder: File, catalog: Catalog) -> dict[date, float]:
    """Return each date's baseline from the stack's reference, averaged over the swaths."""
    known: dict[date, float] = {}
    for subfolder in catalog.folders_in(folder):
        table = catalog.beside(subfolder / "_", f"{subfolder.name}.txt")
        if table and (pair := dates.pair_in(subfolder.name)):
            lines = (line.partition(":")[::2] for line in table.text().split("\n"))
            values = [Header(table, [line]).number("Bperp (average)") for line in lines]
            if found := [value for value in values if value is not None]:
                known |= {pair[0]: 0.0, pair[1]: sum(found) / len(found)}
            else:
                catalog.pass_over(table, "it has no line 'Bperp (average): ...'")
    return known
