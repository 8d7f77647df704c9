"""Which masks apply to each pair, and how much of the image they leave."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xunwrap.io.grid import Grid
from xunwrap.io.read import names
from xunwrap.io.read.band import Band
from xunwrap.io.read.companions import found_for, given_for
from xunwrap.io.read.decode import Placed
from xunwrap.io.read.match import listed
from xunwrap.io.read.options import Options
from xunwrap.io.read.sample import spread_windows
from xunwrap.io.read.subset import window_of
from xunwrap.kernels.windows import Window

_LITTLE = 0.05
_KINDS = {
    "water": {"water", "watermask", "land", "landmask", "wbd"},
    "shadow": {"shadow", "layover"},
    "user": {"def"},
}
_FROM_UNWRAPPING = {"conncomp", "temp", "temporal", "recommended"}
_NONZERO_IS_LAND = ("hyp3", "isce2", "mintpy")
"""The formats whose water masks have a fixed polarity."""


def masks_for(signals: Sequence[Band], bands: Sequence[Band], given: bool) -> list[list[Band]]:
    """For each signal, one mask of each kind, and all that the user gave for the whole stack."""
    kinds: dict[str, list[Band]] = defaultdict(list)
    for band in bands:
        kinds[_kind(band)].append(band)
    columns: list[Sequence[Band | None]] = []
    for group in kinds.values():
        if not given:
            columns.append(found_for(signals, group))
        elif _are_for_all(group, signals):
            columns += [[band] * len(signals) for band in group]
        else:
            columns.append(given_for(signals, group))
    return [[mask for column in columns if (mask := column[i])] for i in range(len(signals))]


def why_not_applied(mask: Band, options: Options) -> str | None:
    """The reason to leave out a mask that was only found, and not named by the user."""
    words = set(names.words_of(mask.name))
    if words & _FROM_UNWRAPPING:
        return "it comes from an earlier unwrapping"
    is_known = mask.inverted or mask.is_own or "invert_mask" in options
    is_water = bool(words & {"water", "watermask"}) and mask.format not in _NONZERO_IS_LAND
    if not is_known and (is_water or _kind(mask) == "shadow"):
        return "nonzero may mark what to keep or, with invert_mask=True, what to leave out"
    return None


def _kind(mask: Band) -> str:
    words = set(names.words_of(mask.name))
    return next((kind for kind, telling in _KINDS.items() if words & telling), "")


def _are_for_all(group: list[Band], signals: Sequence[Band]) -> bool:
    """Masks for single pairs have dates, are as many as the pairs, or are named after them."""
    if any(band.facts.dates for band in group):
        return False
    if len(group) == len(signals):
        return len(signals) == 1 or all(band.format == "geojson" for band in group)
    stems = {names.stem_of(signal.name) for signal in signals} - {()}
    is_series = len({band.file for band in group}) < len(group)
    return not is_series and not any(names.stem_of(band.name) in stems for band in group)


@dataclass(frozen=True)
class AllMasks:
    """Valid where every one of several masks is."""

    masks: tuple[Placed, ...]

    @classmethod
    def on(cls, grid: Grid, bands: Sequence[Band]) -> "AllMasks":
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
    """The names of each pair's masks, and the share of a sample of pixels that they leave."""
    if not (applied := [bands for bands in masks if bands]):
        return {}
    readers = {repr(r): r for r in (AllMasks.on(grid, applied[i]) for i in (0, -1))}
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
    """A line on the masks that `open_stack` applied, and a warning if they leave almost nothing.

    It reads no pixels, and takes a result as well as its input. Without masks both are None.
    """
    if "masks" not in stack.attrs or "masks_leave" not in stack.attrs:
        return None, None
    share = float(stack.attrs["masks_leave"])
    files = "".join(c if c.isprintable() else "?" for c in str(stack.attrs["masks"]))
    line = f"{files}: {share:.0%} of the sampled pixels are left"
    remedy = "; if a mask is the wrong way round give invert_mask=True, or mask=False for none"
    return line, line + remedy if share < _LITTLE else None
