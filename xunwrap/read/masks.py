"""Choosing the masks of each pair, and reporting the share of pixels that they leave valid."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xunwrap.data.grid import Grid
from xunwrap.kernels.windows import Window
from xunwrap.read import names
from xunwrap.read.band import Band
from xunwrap.read.companions import match_found, match_given
from xunwrap.read.decode import Placed
from xunwrap.read.match import listed
from xunwrap.read.options import Options
from xunwrap.read.sample import spread_windows
from xunwrap.read.subset import window_of

_MIN_VALID_SHARE = 0.05
"""Masks that leave less than this share of the pixels give a warning, as they may be inverted.

A judgement: a higher share warns of more scenes of islands, and a lower one misses more mistakes.
"""
_KINDS = {
    "water": {"water", "watermask", "land", "landmask", "wbd"},
    "shadow": {"shadow", "layover"},
    "user": {"def"},
}
"""The words in a mask's name that tell its kind. Masks of different kinds all apply."""
_FROM_UNWRAPPING = {"conncomp", "temp", "temporal", "recommended"}
"""Words in the names of masks that were derived from an earlier unwrapping."""
_NONZERO_IS_LAND = ("hyp3", "isce2", "mintpy")
"""The formats in whose water masks nonzero is known to mean land."""


def masks_for(signals: Sequence[Band], bands: Sequence[Band], given: bool) -> list[list[Band]]:
    """Return the masks of each signal: one of each kind, and all that were `given` for
    the whole stack.
    """
    kinds: dict[str, list[Band]] = defaultdict(list)
    for band in bands:
        kinds[_kind(band)].append(band)
    columns: list[Sequence[Band | None]] = []
    for group in kinds.values():
        if not given:
            columns.append(match_found(signals, group))
        elif _are_for_all(group, signals):
            columns += [[band] * len(signals) for band in group]
        else:
            columns.append(match_given(signals, group))
    return [[mask for column in columns if (mask := column[i])] for i in range(len(signals))]


def why_not_applied(mask: Band, options: Options) -> str | None:
    """Return the reason to leave out a mask that was only found, and not named by the user."""
    words = set(names.words_of(mask.name))
    if words & _FROM_UNWRAPPING:
        return "it comes from an earlier unwrapping"
    is_known = mask.inverted or mask.from_xunwrap or "invert_mask" in options
    is_water = bool(words & {"water", "watermask"}) and mask.format not in _NONZERO_IS_LAND
    if not is_known and (is_water or _kind(mask) == "shadow"):
        return "nonzero may mark what to keep or, with invert_mask=True, what to leave out"
    return None


def _kind(mask: Band) -> str:
    words = set(names.words_of(mask.name))
    return next((kind for kind, keywords in _KINDS.items() if words & keywords), "")


def _are_for_all(group: list[Band], signals: Sequence[Band]) -> bool:
    """Tell whether each of these masks, which the user gave, applies to every pair. A heuristic.

    They are taken as one mask for each pair if:

    1. any has dates, or
    2. there are several pairs and as many masks, not all of them GeoJSON, or
    3. their number differs from that of the pairs, and two are bands of one file, or one is named
       after a pair.
    """
    if any(band.facts.dates for band in group):
        return False
    if len(group) == len(signals):
        return len(signals) == 1 or all(band.format == "geojson" for band in group)
    stems = {names.stem_of(signal.name) for signal in signals} - {()}
    is_series = len({band.file for band in group}) < len(group)
    return not is_series and not any(names.stem_of(band.name) in stems for band in group)


@dataclass(frozen=True)
class CombinedMask:
    """Reads windows of the logical AND of several masks."""

    masks: tuple[Placed, ...]

    @classmethod
    def on(cls, grid: Grid, bands: Sequence[Band]) -> "CombinedMask":
        placed = (Placed(band, band.grid.origin_in(grid) or (0, 0), np.True_) for band in bands)
        return cls(tuple(placed))

    def __call__(self, window: Window) -> np.ndarray:
        valid = np.ones([span.stop - span.start for span in window], bool)
        for mask in self.masks:
            valid &= mask(window)
        return valid


def mask_attributes(
    masks: Sequence[Sequence[Band]], grid: Grid, options: Options
) -> dict[str, str | float]:
    """Return the attributes `masks`, their file names, and `masks_leave`, the valid share
    of pixels.

    The share is estimated from up to 5 x 5 windows of the first and the last masked pair.
    """
    if not (applied := [bands for bands in masks if bands]):
        return {}
    readers = {repr(r): r for r in (CombinedMask.on(grid, applied[i]) for i in (0, -1))}
    box = window_of(grid, options)
    windows = [
        (_moved(rows, box[0].start), _moved(columns, box[1].start))
        for rows, columns in spread_windows(grid.part(box).shape, 5)
    ]
    shares = [read(window).mean() for read in readers.values() for window in windows]
    files = dict.fromkeys(replace(b, label="").name for bands in applied for b in bands)
    return {"masks": listed(list(files)), "masks_leave": round(float(np.mean(shares)), 3)}


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def mask_summary(stack: xr.Dataset) -> tuple[str | None, str | None]:
    """Return a line on the masks that `open_stack` applied, and a warning if they leave
    almost nothing.

    It reads no pixels, and takes a result as well as its input. Without masks both are None.
    """
    if "masks" not in stack.attrs or "masks_leave" not in stack.attrs:
        return None, None
    share = float(stack.attrs["masks_leave"])
    files = "".join(c if c.isprintable() else "?" for c in str(stack.attrs["masks"]))
    line = f"{files}: {share:.0%} of the sampled pixels are left"
    remedy = "; if a mask is the wrong way round give invert_mask=True, or mask=False for none"
    return line, line + remedy if share < _MIN_VALID_SHARE else None
