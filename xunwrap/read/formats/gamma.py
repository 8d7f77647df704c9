"""GAMMA: big-endian rasters without headers, whose size is in one of the `.par` files nearby."""

import math
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from affine import Affine

from xunwrap.data import dates
from xunwrap.data.grid import WGS84, Grid, utm
from xunwrap.read.band import Band
from xunwrap.read.facts import Facts, wavelength_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats.raw import COMPLEX_SUFFIXES, RawLayout, given_dtype
from xunwrap.read.headers import Header, read_words
from xunwrap.read.metadata import metadata_of
from xunwrap.read.names import words_of
from xunwrap.read.options import Options

_FLOAT_WORDS = {"unw", "cc", "smcc", "coh", "cor", "pha", "phase", "dem", "hgt"}
_COMPLEX_WORDS = {suffix[1:] for suffix in COMPLEX_SUFFIXES}
_GEOCODED = {"geo", "eqa", "utm"}
_SIZES = (
    ("nlines", "width"),
    ("interferogram_azimuth_lines", "interferogram_width"),
    ("azimuth_lines", "range_samples"),
    ("az_samp_1", "range_samp_1"),
)
"""The keys for (rows, columns) in each kind of parameter file."""


@dataclass(frozen=True)
class _Parameters:
    """The contents of all parameter files in a catalog."""

    grids: dict[File, Grid]
    headers: dict[File, Header]
    images: dict[date | None, Header]
    """The parameters of each SLC or multilooked image, by the date in its name."""
    baselines: dict[dates.Dates | None, Header]
    errors: list[str]
    """The errors of the files that could not be parsed."""


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    if _dtype(file) is None or not _parameter_files(catalog, file):
        return False
    grids = _parameters(catalog, file).grids.values()
    return "width" not in options or any(grid.shape[1] == options["width"] for grid in grids)


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    choices = (given_dtype(file, options), _dtype(file), np.dtype("f4"))
    dtype = next(choice for choice in choices if choice is not None)
    known = _parameters(catalog, file)
    par = _matching_par(file, dtype, known, options.get("width"))
    pair = dates.first_pair([file.name, file.parent.name])
    image = _image(pair, known)
    facts = Facts(away_is_positive=True, metadata=metadata(pair, catalog)).read_from(par, "grid")
    wavelength = wavelength_of(image.number("radar_frequency"))
    facts = facts.with_read("wavelength", (wavelength, image.source))
    facts = _with_looks(facts.with_read("bperp", baseline(pair, catalog)), known.grids[par], known)
    layout = RawLayout(known.grids[par], dtype.newbyteorder(">"))
    band = layout.band(file, options, format="gamma", facts=facts, nodata=(0.0,))
    if dtype.kind == "c":
        band = replace(band, role="wrapped")
    return [band.with_note(f"the size is from {par.name}")]


def baseline(pair: dates.Dates | None, catalog: Catalog) -> tuple[float, object] | None:
    """Return the perpendicular baseline in metres at the scene's centre, and the pair's
    `.base` file.

    bperp = C cos(look) - N sin(look), where (T, C, N) is the baseline along track, across track and
    towards nadir. sin(look) = sin(incidence) R / r, where R is the Earth's radius and r is the
    radar's distance from the Earth's centre. The look angle is negative for a left-looking radar.
    """
    known = _parameters(catalog)
    if pair is None or pair not in known.baselines:
        return None
    base = known.baselines[pair]
    image = _image(pair, known)
    vector = base.numbers("precision_baseline(TCN)")
    vector = vector if any(vector) else base.numbers("initial_baseline(TCN)")
    keys = ("incidence_angle", "earth_radius_below_sensor", "sar_to_earth_center")
    incidence, earth, orbit = map(image.number, keys)
    if len(vector) < 3 or not (incidence and earth and orbit) or not 0 < earth < orbit:
        needs = "three numbers" if len(vector) < 3 else f"an SLC's .par with {', '.join(keys)}"
        catalog.pass_over(base.source, f"a perpendicular baseline needs {needs}")
        return None
    look = math.asin(math.sin(math.radians(incidence)) * earth / orbit)
    look = math.copysign(look, image.number("azimuth_angle") or 90)
    return vector[1] * math.cos(look) - vector[2] * math.sin(look), base.source


def metadata(pair: dates.Dates | None, catalog: Catalog) -> dict[str, str]:
    """Return the sensor and orbit of the pair's reference image, under MintPy's names."""
    image = _image(pair, _parameters(catalog))
    found = metadata_of(image, "gamma")
    earth, orbit = map(image.number, ("earth_radius_below_sensor", "sar_to_earth_center"))
    return found | ({"HEIGHT": f"{orbit - earth:.1f}"} if earth and orbit else {})


def _image(pair: dates.Dates | None, known: _Parameters) -> Header:
    """Return the parameters of the pair's reference image, or else of any."""
    own = known.images.get(pair[0]) if pair else None
    return own or next(iter(known.images.values()), Header("", ()))


def _dtype(file: File) -> np.dtype | None:
    """Return the type by the last suffix that is not about geocoding: `unw` in
    `.diff.adf.unw.geo`.
    """
    words = [word for word in words_of(file.name.partition(".")[2]) if word not in _GEOCODED]
    if words and words[-1] in _FLOAT_WORDS:
        return np.dtype("f4")
    return np.dtype("c8") if words and words[-1] in _COMPLEX_WORDS else None


def _parameter_files(catalog: Catalog, beside: File | None = None) -> tuple[File, ...]:
    if beside:
        catalog.files_in(beside.parent)
    return catalog.ending_in(("par", ".off", ".base"))


def _parameters(catalog: Catalog, beside: File | None = None) -> _Parameters:
    return catalog.parsed(_parameter_files(catalog, beside), _read_all, catalog)


def _read_all(files: tuple[File, ...], catalog: Catalog) -> _Parameters:
    known = _Parameters({}, {}, {}, {}, [])
    for file in files:
        try:
            header = known.headers[file] = read_words(file)
            if "initial_baseline(TCN)" in header:
                known.baselines[dates.first_pair([file.name, file.parent.name])] = header
            if "radar_frequency" in header:
                known.images[next(iter(dates.days_in(file.name)), None)] = header
            if keys := next((keys for keys in _SIZES if keys[1] in header), None):
                known.grids[file] = grid_of(header, (header.whole(keys[0]), header.whole(keys[1])))
        except (OSError, ValueError) as error:
            known.errors.append(f"{file.name}: {error}")
            catalog.pass_over(file, error)
    return known


def grid_of(header: Header, shape: tuple[int, int]) -> Grid:
    """Return the grid of a parameter file. GAMMA's `corner_*` is the centre of the first pixel."""
    if "corner_lat" in header or "corner_lon" in header:
        keys, crs = ("corner_lon", "corner_lat", "post_lon", "post_lat"), WGS84
    elif "corner_north" in header or "corner_east" in header:
        keys, crs = ("corner_east", "corner_north", "post_east", "post_north"), None
        if header.text("DEM_projection").upper() == "UTM":
            crs = utm(
                abs(round(header.required("projection_zone"))),
                bool(header.number("false_northing")),
            )
    else:
        return Grid(shape)
    x, y, step_x, step_y = map(header.required, keys)
    return Grid(shape, Affine(step_x, 0, x - step_x / 2, 0, step_y, y - step_y / 2), crs)


def _matching_par(file: File, dtype: np.dtype, known: _Parameters, width: int | None) -> File:
    """Return the `.par` whose dimensions give the file's size; of several, the nearest in name."""
    size = file.size()
    fits = [par for par, grid in known.grids.items() if RawLayout(grid, dtype).size == size]
    fits = [par for par in fits if width in (None, known.grids[par].shape[1])]
    if not fits:
        sizes = {grid.shape: par.name for par, grid in known.grids.items()}
        seen = [f"{name} has {rows} x {columns}" for (rows, columns), name in sizes.items()]
        raise ValueError(
            f"{file} has {size:,} bytes of {dtype.name}, which fits no .par file "
            f"({'; '.join([*known.errors[:2], *seen[:4]]) or 'none gives a size'}); it is "
            "truncated, or needs its own .par, or width="
        )
    words = set(words_of(file.name))

    def distance(par: File) -> tuple[bool, ...]:
        is_map = known.grids[par].transform is not None
        return (
            not par.name.startswith(file.name),
            par.parent != file.parent,
            par.name.split(".")[0] != file.name.split(".")[0],
            is_map == _GEOCODED.isdisjoint(words),
        )

    best = min(fits, key=distance)
    for par in fits:
        if distance(par) == distance(best) and known.grids[par] != known.grids[best]:
            raise ValueError(
                f"{file} fits both {best.name} ({known.grids[best]}) and {par.name} "
                f"({known.grids[par]}); remove one, or give width="
            )
    return best


def _with_looks(facts: Facts, grid: Grid, known: _Parameters) -> Facts:
    """Return `facts` with the looks of a multilooked image that has the interferogram's grid.

    nlooks = max(La min(Ba / PRF, 1), 1) * max(Lr min(Br / fs, 1), 1), where La and Lr are the
    azimuth and range looks, Ba and Br the processed Doppler and the chirp bandwidth, and fs the
    range sampling rate.
    """
    for par, header in known.headers.items():
        if known.grids.get(par) == grid and "radar_frequency" in header:
            looks = header.looks("azimuth_looks", "range_looks")
            keys = ("chirp_bandwidth", "adc_sampling_rate", "azimuth_proc_bandwidth", "prf")
            chirp, rate, doppler, prf = map(header.number, keys)
            facts = facts.with_read("looks", (looks, par))
            if not (looks and chirp and rate and doppler and prf):
                return facts
            nlooks = max(looks[0] * min(doppler / prf, 1), 1) * max(
                looks[1] * min(chirp / rate, 1), 1
            )
            return facts.with_read("nlooks", (nlooks, par))
    return facts
