"""The `Inventory` of a stack: the checked bands of each pair, and their common grid."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from affine import Affine

from xunwrap.data import dates
from xunwrap.data.grid import Grid, crs_text, union
from xunwrap.read.band import Band, Unreadable
from xunwrap.read.checks import checked_band
from xunwrap.read.companions import match_found, match_given, with_role
from xunwrap.read.discover import READ_ERRORS, bands_of, companions_beside
from xunwrap.read.facts import Origin
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geojson, geotiff
from xunwrap.read.masks import masks_for, why_not_applied
from xunwrap.read.match import choose_signals, listed
from xunwrap.read.names import Role
from xunwrap.read.options import Options
from xunwrap.read.subset import in_period
from xunwrap.read.warp import onto_grid, overlaps

_SAMPLING_THREADS = 4
"""Files sampled at once. A convention: more hide latency, but hold more blocks in memory."""
_RADAR_TOLERANCE = 0.05
"""In pixels, as for maps."""
_FILES_A_THREAD = 8
"""GDAL takes as long to start in a thread as to sample several small files."""


@dataclass(frozen=True)
class Pair:
    """The bands of one interferogram."""

    signal: Band
    companions: dict[str, Band] = field(default_factory=dict)
    """By variable name: coherence, connected components, and the other layers of a result."""
    masks: list[Band] = field(default_factory=list)

    @property
    def bands(self) -> list[Band]:
        return [self.signal, *self.companions.values(), *self.masks]


@dataclass(frozen=True)
class Inventory:
    pairs: list[Pair]
    grid: Grid
    skipped: list[str]
    """The cause for each pair that was left out, naming its file."""
    unused: list[Band]
    """The bands that belong to no pair, for `xunwrap info`."""
    warnings: tuple[str, ...] = ()

    @property
    def signal_name(self) -> str:
        """The name of the Dataset's variable for the signals."""
        if all(pair.signal.role == "unwrapped" for pair in self.pairs):
            return "unwrapped_phase"
        is_complex = any(pair.signal.dtype.kind == "c" for pair in self.pairs)
        return "interferogram" if is_complex else "phase"


def take_inventory(
    files: dict[File, bool], catalog: Catalog, options: Options, without: Collection[str] = ()
) -> Inventory:
    """Recognise, match and check `files`, reading only headers and samples."""
    named = {file for file, is_named in files.items() if is_named}
    every = files | companions_beside(files, catalog)
    bands = bands_of({f: by for f, by in every.items() if f.url not in without}, catalog, options)
    if options.get("kind") != "unwrapped" and "select" not in options:
        bands = _without_earlier_results(bands, named)
    if not (candidates := [band for band in bands if band.file in files]):
        raise ValueError(
            f"found no image in a known format, or only some that are named as amplitude, height "
            f"or the like, among {listed(list(files))}; name the interferogram's file itself, and "
            "for raw binary give width= and dtype="
        )
    signals = choose_signals(candidates, named, options)
    pairs = _matched_pairs(signals, bands, catalog, options)
    used = {str(band) for pair in pairs for band in pair.bands}
    pairs = _with_given_facts(pairs, options)
    pairs = [pairs[i] for i in in_period([pair.signal.facts.dates for pair in pairs], options)]
    pairs, skipped = _checked_pairs(pairs, options)
    if options.get("skip_unreadable"):
        pairs, odd = _on_the_usual_grid(pairs)
        skipped += odd
    grid = _common_grid([pair.signal for pair in pairs])
    polygons = polygon_masks(grid, catalog, options)
    pairs = [_aligned_pair(pair, grid, polygons) for pair in pairs]
    unused = [band for band in bands if str(band) not in used]
    return Inventory(pairs, with_given_position(grid, options), skipped, unused)


def _without_earlier_results(bands: list[Band], named: set[File]) -> list[Band]:
    """Drop results of xunwrap that were found among their inputs, and would duplicate pairs."""
    inputs = (b for b in bands if not b.from_xunwrap and not isinstance(b.pixels, Unreadable))
    if not any(band.role in (None, "wrapped", "unwrapped") for band in inputs):
        return bands
    return [band for band in bands if not band.from_xunwrap or band.file in named]


def given_bands(role: Role, catalog: Catalog, options: Options) -> list[Band] | None:
    """Return the bands that `coherence=` or `mask=` name: none for False, and None
    without the keyword.
    """
    source: Any = options.get(role)
    if source is None or source is True:
        return None
    if source is False:
        return []
    shared = ("width", "byte_order", "january_first")
    kept: Any = {key: value for key, value in options.items() if key in shared}
    kept["dtype"] = "u1" if role == "mask" else "f4"
    files = catalog.expand(source)
    has_polygons = role == "mask" and any(geojson.is_named(*entry) for entry in files.items())
    if not (bands := bands_of(files, catalog, kept)) and not has_polygons:
        raise ValueError(f"{role}={source!r} names no image in a known format")
    return bands


def polygon_masks(grid: Grid, catalog: Catalog, options: Options) -> list[Band]:
    """Return the GeoJSON files that `mask=` names, drawn on the stack's grid."""
    source = options.get("mask")
    files = catalog.expand(source) if source and not isinstance(source, bool) else {}
    placed = with_given_position(grid, options)
    named = [file for file in files if geojson.is_named(file, files[file])]
    masks = [geojson.rasterised(f, placed) for f in named if geojson.kinds_in(f) != {"LineString"}]
    return [replace(mask, grid=grid, inverted=bool(options.get("invert_mask"))) for mask in masks]


def with_given_position(grid: Grid, options: Options) -> Grid:
    """Return `grid` with the user's `transform=` and `crs=`."""
    if "transform" in options:
        if len(terms := tuple(options["transform"])) not in (6, 9):
            raise ValueError(f"transform={terms} must be the six terms a, b, c, d, e, f")
        grid = replace(grid, transform=Affine(*terms[:6]))
    return replace(grid, crs=crs_text(options["crs"])) if "crs" in options else grid


def _matched_pairs(
    signals: list[Band], bands: list[Band], catalog: Catalog, options: Options
) -> list[Pair]:
    """Return a `Pair` for each signal, with the companions that were given, or else found
    in `bands`.
    """
    pairs = [Pair(signal, geotiff.result_layers(signal, catalog)) for signal in signals]
    taken = set(map(str, signals))
    role: Role
    for role in ("coherence", "conncomp", "mask"):
        given = given_bands(role, catalog, options)
        pool = [band for band in bands if band.role == role and str(band) not in taken]
        pool = pool if given is None else with_role(given, role)
        if role == "mask":
            found = masks_for(signals, pool, given=bool(given))
        else:
            match = match_given if given else match_found
            eligible = [s for s in signals if role == "coherence" or s.role == "unwrapped"]
            partners = dict(zip(map(id, eligible), match(eligible, pool)))
            found = [[band] if (band := partners.get(id(s))) else [] for s in signals]
        pairs = [_with_companions(*both, bool(given), options) for both in zip(pairs, found)]
        if role == "coherence" and pool and not any(found):
            warning = (
                f"{listed(pool, 1)} does not seem to belong to it; if it does, give coherence="
            )
            pairs[0] = replace(pairs[0], signal=signals[0].with_warning(warning))
    return pairs


def _with_companions(pair: Pair, bands: list[Band], given: bool, options: Options) -> Pair:
    """Return `pair` with `bands` added.

    One that was not `given` and does not suit it gets a remark.
    """
    for band in bands:
        signal = pair.signal
        if not given and not _fits(band, signal):
            remark = f"the {band.role} {band.name} is on another grid, and is left out"
            add_remark = signal.with_warning if band.role == "coherence" else signal.with_note
            pair = replace(pair, signal=add_remark(remark))
        elif band.role != "mask":
            pair = replace(pair, companions=pair.companions | {str(band.role): band})
        elif not given and (reason := why_not_applied(band, options)):
            remark = f"{band.name} is not applied, since {reason}; to apply it give mask="
            add_remark = signal.with_warning if "invert_mask" in reason else signal.with_note
            pair = replace(pair, signal=add_remark(remark))
        else:
            pair = replace(pair, masks=[*pair.masks, band])
    return pair


def _fits(band: Band, signal: Band) -> bool:
    """Tell whether `band` can be put on the grid of `signal`.

    True if either is unreadable, so that its error is raised later and not hidden.
    """
    if any(isinstance(b.pixels, Unreadable) for b in (band, signal)):
        return True
    if band.grid.origin_in(signal.grid) is not None:
        return True
    return _can_resample(band, signal.grid) and bool(overlaps(band.grid, signal.grid))


def _can_resample(band: Band, grid: Grid) -> bool:
    is_located = band.grid.transform is not None and grid.transform is not None
    return band.role == "mask" and is_located and bool(band.grid.crs) == bool(grid.crs)


def _with_given_facts(pairs: list[Pair], options: Options) -> list[Pair]:
    """Return the pairs with the user's `dates=`, `bperp=` and `wavelength=`."""
    given: dict[str, Sequence[Any]] = {}
    if "dates" in options:
        given["dates"] = [dates.given_pair(value) for value in options["dates"]]
    if "bperp" in options:
        given["bperp"] = [float(value) for value in options["bperp"]]
        if not all(map(math.isfinite, given["bperp"])):
            raise ValueError(f"bperp= must be numbers of metres, not {options['bperp']!r}")
    if "wavelength" in options:
        given["wavelength"] = [options["wavelength"]] * len(pairs)
    for name, values in given.items():
        if len(values) != len(pairs):
            raise ValueError(
                f"{name}= has {len(values)} entries, but there are {len(pairs)} interferograms: "
                f"{listed([pair.signal for pair in pairs])}"
            )
    found = []
    for index, pair in enumerate(pairs):
        facts = replace(pair.signal.facts, **{name: given[name][index] for name in given})
        for name in given:
            facts = facts.with_origin(Origin("given by", f"{name}="), name)
        found.append(replace(pair, signal=replace(pair.signal, facts=facts)))
    return found


def _checked_pairs(pairs: list[Pair], options: Options) -> tuple[list[Pair], list[str]]:
    """Return the pairs after `checked_band`, and the errors of those that
    `skip_unreadable` drops.
    """
    distinct = {id(band): band for pair in pairs for band in pair.bands}
    with ThreadPoolExecutor(min(_SAMPLING_THREADS, 1 + len(distinct) // _FILES_A_THREAD)) as pool:
        jobs = {key: pool.submit(checked_band, band, options) for key, band in distinct.items()}
        good, skipped = [], []
        for pair in pairs:
            try:
                signal, *others = (jobs[id(band)].result() for band in pair.bands)
                masks = others[len(pair.companions) :]
                good.append(Pair(signal, dict(zip(pair.companions, others)), masks))
            except READ_ERRORS as error:
                if not options.get("skip_unreadable"):
                    pool.shutdown(cancel_futures=True)
                    raise
                skipped.append(str(error))
    if not good:
        raise ValueError(skipped[0] + (f" (and {len(skipped) - 1} more)" if skipped[1:] else ""))
    return good, skipped


def _on_the_usual_grid(pairs: list[Pair]) -> tuple[list[Pair], list[str]]:
    """Return the pairs that overlap on the grid that most share, and the cause for each
    of the others.
    """
    with suppress(ValueError):
        _common_grid([pair.signal for pair in pairs])
        return pairs, []
    grids = Counter(pair.signal.grid for pair in pairs)
    for usual, _ in grids.most_common():
        fits = {grid for grid in grids if _overlaps_on(grid, usual)}
        if 2 * sum(grids[grid] for grid in fits) > len(pairs):
            others = [pair.signal for pair in pairs if pair.signal.grid not in fits]
            causes = [f"{band} has {band.grid}, but most pairs have {usual}" for band in others]
            return [pair for pair in pairs if pair.signal.grid in fits], causes
    return pairs, []


def _overlaps_on(grid: Grid, other: Grid) -> bool:
    origin = grid.origin_in(other)
    return bool(origin) and all(
        -n < at < m for at, n, m in zip(origin or (), grid.shape, other.shape)
    )


def _common_grid(signals: list[Band]) -> Grid:
    """Return the smallest grid that covers all signals, whose pixels must align.

    If it has over four times their summed area, they are taken to be different scenes, and refused.
    That factor is a judgement: it allows for frames that overlap little, and bounds the empty area.
    """
    first = next((band for band in signals if band.grid.transform is not None), signals[0])
    for band in signals:
        if band.grid.origin_in(first.grid) is None:
            raise ValueError(
                f"{first} and {band} are on different grids: {first.grid}, and {band.grid}; "
                "resample one of them, or choose with select="
            )
    _check_radar_axes([band for band in signals if band.radar_axes])
    located = [band.grid for band in signals if band.grid.transform is not None]
    grid = union([first.grid, *located])
    areas = sum(band.grid.shape[0] * band.grid.shape[1] for band in signals)
    cannot_place = len(located) < len(signals) and grid.shape != first.grid.shape
    if cannot_place or grid.shape[0] * grid.shape[1] > 4 * areas:
        raise ValueError(
            f"{listed(signals)} do not cover the same area: together they span {grid}; "
            "open each area separately"
        )
    return grid


def _check_radar_axes(signals: list[Band]) -> None:
    """Images in radar geometry can have one shape, and yet show different ground in each pixel."""
    for band in signals:
        axes = zip(("time", "slant range"), signals[0].radar_axes, band.radar_axes, band.grid.shape)
        for name, (start, step), (own_start, own_step), size in axes:
            shift = (abs(own_start - start) + size * abs(own_step - step)) / abs(step)
            if shift > _RADAR_TOLERANCE:
                raise ValueError(
                    f"{signals[0]} and {band} are on different radar grids, up to {shift:.3g} "
                    f"pixels apart in {name}; open each by itself, or take geocoded products"
                )


def _aligned_pair(pair: Pair, grid: Grid, polygons: list[Band]) -> Pair:
    """Return `pair` with all its bands aligned to `grid`, and with the polygon masks added."""
    signal = pair.signal if pair.signal.grid.transform else replace(pair.signal, grid=grid)
    companions = {name: aligned(band, signal, grid) for name, band in pair.companions.items()}
    return Pair(signal, companions, [aligned(b, signal, grid) for b in pair.masks] + polygons)


def aligned(band: Band, signal: Band, grid: Grid) -> Band:
    """Return the companion `band`, placed so that its pixels coincide with those of `grid`."""
    is_located = band.grid.transform is not None and signal.grid.transform is not None
    if band.grid.origin_in(signal.grid) is not None:
        return band if is_located else replace(band, grid=signal.grid)
    if _can_resample(band, signal.grid):
        return onto_grid(band, grid)
    raise ValueError(
        f"the {band.role} {band} has {band.grid}, but {signal} has {signal.grid}; "
        "put both on one grid, or leave it out with coherence=False or mask=False"
    )
