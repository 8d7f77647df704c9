"""Checking a band's byte order, no-data, units and content against a sample of its pixels.

These are heuristics, and a keyword of `open_stack` overrides each. Their thresholds are judgements.
The tests named here are in tests/read/test_checks.py.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from xunwrap.data.decoding import RADIANS_PER_UNIT, angle_unit, is_length
from xunwrap.kernels.windows import Window, with_margin
from xunwrap.read.band import Band, ComplexParts, Pixels, Read
from xunwrap.read.decode import decode
from xunwrap.read.formats.raw import RawPixels
from xunwrap.read.options import Options
from xunwrap.read.sample import PixelSample

_USUAL_FILLS = (-9999.0, -32768.0)
"""No-data values that files often use without declaring them."""
_MIN_SAMPLE = 100
"""With fewer valid values, the content is not guessed.

A lower limit refuses small images of phase by chance (`test_a_few_pixels_are_not_judged`). A higher
one lets larger images of other content pass as phase.
"""
_RANGE_TOLERANCE = 1.001
"""The factor by which rounding may carry values past the end of a cycle, or past 1."""
_KEEP_ORDER_SHARE = 0.9
"""The declared byte order is kept if this share of the values is plausible.

Swapped floats are often plausible by chance, so a lower share misses a wrong order
(`test_the_wrong_byte_order_is_noticed`). A higher one refuses files with a few wild values.
"""
_SWAP_ORDER_SHARE = 0.99
"""The other byte order is taken if this share is plausible in it.

A lower share accepts random bytes (`test_bytes_that_are_floats_in_neither_order`). A higher one
refuses files with a few wild values.
"""
_ZERO_EDGE_RATIO = 0.2
"""The smallest relative jump at the edge of an area of zeros that marks it as fill.

A lower ratio takes a flat area of true zero phase for fill
(`test_a_phase_of_zero_is_kept_where_it_is_not_fill`). A higher one misses fill
(`test_undeclared_zero_fill_is_no_data`).
"""
_SPECKLE_RATIO = 0.25
"""The smallest median step between neighbours, over the median value, that marks amplitude.

A higher ratio takes amplitude for phase (`test_other_content_passed_as_phase`). A lower one refuses
noisy phase that happens to be positive.
"""
_BLOCK = np.ones((3, 3), bool)


def checked_band(band: Band, options: Options) -> Band:
    """Return `band` with its byte order, no-data values and scale settled.

    Raises `ValueError` if the sampled pixels contradict the band's role.
    """
    if isinstance(band.pixels, ComplexParts):
        parts = [_byte_order(part, PixelSample.of(part), options)[0] for part in band.pixels]
        band = replace(
            band, pixels=ComplexParts(*parts), warnings=band.warnings + parts[0].warnings
        )
    band, stored = _byte_order(band, PixelSample.of(band), options)
    if band.role in ("wrapped", "unwrapped"):
        band, stored = _phase_nodata(band, stored, options)
        if band.dtype.kind == "c":
            return replace(band, role="wrapped")
        return _phase_units(band, PixelSample(decode(band, stored.windows)), options)
    if band.dtype.kind == "c":
        raise ValueError(f"{band} is complex, so it cannot be the {band.role}")
    # In these layers 0 is a value: no coherence, a masked pixel, or no connected component.
    fills = (*band.nodata, *_USUAL_FILLS)
    band = replace(band, nodata=tuple(value for value in fills if value != 0))
    if band.role == "coherence":
        return _coherence_scale(band, PixelSample(decode(band, stored.windows)).values, options)
    if band.role == "mask" and options.get("invert_mask"):
        return replace(band, inverted=True).with_note("nonzero is left out")
    return band


def _byte_order(band: Band, stored: PixelSample, options: Options) -> tuple[Band, PixelSample]:
    """Return the band and its sample, swapped if a raw file's floats are plausible only
    that way.
    """
    if not isinstance(band.pixels, RawPixels) or band.dtype.kind not in "fc":
        return band, stored
    if "byte_order" in options or _plausible_share(stored) >= _KEEP_ORDER_SHARE:
        return band, stored
    swapped = PixelSample(stored.windows.byteswap())
    if _plausible_share(swapped) < _SWAP_ORDER_SHARE:
        raise ValueError(
            f"{band} does not hold {band.dtype.name} values in either byte order; check its "
            "header, or give dtype= and byte_order="
        )
    pixels = replace(band.pixels, dtype=band.pixels.dtype.newbyteorder())
    order = "big" if pixels.dtype.str[0] == ">" else "little"
    warning = f"read as {order}-endian, since only that gives sensible values; see byte_order="
    return replace(band, pixels=pixels).with_warning(warning), swapped


def _plausible_share(stored: PixelSample) -> float:
    """Return the share of nonzero values that are plausible: of magnitude 1e-20 to 1e20, or a fill.

    Swapping bytes spreads floats over every exponent. NaN and magnitudes from 3e38 count as fills.
    """
    parts = stored.windows.ravel().view(stored.windows.real.dtype)
    with np.errstate(invalid="ignore"):
        size = np.abs(parts[parts != 0].astype(float))
        implausible = (size < 1e-20) | ((size > 1e20) & (size < 3e38))
    return 1 - implausible.mean() if size.size else 1.0


def _phase_nodata(band: Band, stored: PixelSample, options: Options) -> tuple[Band, PixelSample]:
    """Return the band with `nodata=`, or else with the usual fills, and 0 if that is used
    as fill.
    """
    if "nodata" in options:
        return replace(band, nodata=(options["nodata"],)), stored
    band = replace(band, nodata=(*band.nodata, *_USUAL_FILLS))
    if (
        0 in band.nodata
        or band.zero_is_data
        or band.dtype.kind == "c"
        or not _has_zero_fill(stored)
    ):
        return band, stored
    band = band.with_warning("areas of exactly 0 are taken as no-data; nodata=nan keeps them")
    if band.dtype.kind == "f":
        return replace(band, nodata=(0.0, *band.nodata)), stored
    band = replace(band, pixels=_ZeroAreas(band.pixels, band.grid.shape))
    return band, PixelSample.of(band)


def _has_zero_fill(stored: PixelSample) -> bool:
    """Tell whether 0 is used as a fill value. It is, if:

    1. zeros fill at least one area of 3 x 3 pixels, and
    2. the phase jumps at the edge of such areas: the median |phase| next to them exceeds
       `_ZERO_EDGE_RATIO` times the median |phase| of all valid pixels.
    """
    areas = ndimage.binary_opening(stored.windows == 0, _BLOCK[None])
    magnitude = np.abs(stored.windows.astype(float))
    valid = np.isfinite(magnitude) & (magnitude != 0) & (magnitude < -max(_USUAL_FILLS))
    if not areas.any() or not valid.any():
        return False
    edge = magnitude[ndimage.binary_dilation(areas, _BLOCK[None]) & valid]
    return edge.size == 0 or bool(np.median(edge) > _ZERO_EDGE_RATIO * np.median(magnitude[valid]))


@dataclass(frozen=True)
class _ZeroAreas:
    """The `Pixels` of integer phase, with NaN for areas of 0 of at least 3 x 3 pixels.

    Single zeros are kept, since they are common in quantised phase.
    """

    pixels: Pixels
    shape: tuple[int, int]

    @contextmanager
    def open(self) -> Iterator[Read]:
        def read(window: Window) -> np.ndarray:
            outer, inner = with_margin(window, 2, self.shape)
            stored = read_stored(outer)
            return np.where(ndimage.binary_opening(stored == 0, _BLOCK), np.nan, stored)[inner]

        with self.pixels.open() as read_stored:
            yield read


def _phase_units(band: Band, sample: PixelSample, options: Options) -> Band:
    """Return the band scaled to radians: by `units=`, else by its declared units, else by
    a guess.
    """
    units = options.get("units", angle_unit(band.units))
    if "units" not in options:
        if is_length(band.units):
            raise ValueError(f"{band} is in {band.units}, so it is not phase; see units=")
        if units in (None, "radians") and sample.values.size >= _MIN_SAMPLE:
            return _with_guessed_units(band, sample, options)
        if units is None and _is_integer(band):
            raise _unknown_integers(band)
    return _in_units(band, units or "radians")


def _with_guessed_units(band: Band, sample: PixelSample, options: Options) -> Band:
    """Guess the units of a real band that declares none, or radians. The first match decides:

    1. Whole numbers that wrap at 256 are bytes, and values that wrap at 360 are degrees.
    2. Other integers without a scale are refused.
    3. What looks like coherence, a mask or amplitude is refused.
    4. The rest is radians. Unless `kind=` is given, it is taken as unwrapped if it spans more than
       a cycle, or exceeds 2 pi in magnitude.
    """
    low, high = float(sample.values.min()), float(sample.values.max())
    for units, period in (("bytes", 256), ("degrees", 360)):
        if _wraps_at(sample, period) and (units == "degrees" or not (sample.values % 1).any()):
            warning = f"runs from {low:.0f} to {high:.0f}, so it is read as {units}; see units="
            return _in_units(replace(band, role="wrapped"), units).with_warning(warning)
    if _is_integer(band):
        raise _unknown_integers(band)
    one_cycle = max(high - low, -low, high) <= 2 * math.pi * _RANGE_TOLERANCE
    if looks_like := _other_content(sample, low, high, fills_cycle=one_cycle and high - low > 6):
        raise ValueError(
            f"{band} runs from {low:.3g} to {high:.3g} and looks like {looks_like}, not phase; "
            "open another file, or give units= if it is phase"
        )
    if one_cycle or band.role == "unwrapped" or "kind" in options:
        return band
    band = replace(band, role="unwrapped")
    remark = "spans more than a cycle, so it is read as unwrapped radians; see units= and kind="
    return band.with_note(remark) if band.units else band.with_warning(remark)


def _wraps_at(sample: PixelSample, period: float) -> bool:
    """Tell whether the sample looks like phase that wraps at `period`. All of these must hold:

    1. The values lie within 0..period, or within -period/2..period/2.
    2. The lowest and the highest eighth of that range each hold over 1% of them, zeros aside.
    3. Jumps of over 0.8 period between neighbours number more than 0.1% of the values.
    """
    values = sample.values
    low = -period / 2 if values.min() < 0 else 0
    position = (values - low) / period
    if position.min() < 1 - _RANGE_TOLERANCE or position.max() > _RANGE_TOLERANCE:
        return False
    inner = position[values != 0]
    ends = min(np.count_nonzero(inner < 1 / 8), np.count_nonzero(inner > 7 / 8))
    jumps = np.count_nonzero(sample.steps > 0.8 * period)
    return bool(ends > 0.01 * values.size and jumps > 0.001 * values.size)


def _other_content(sample: PixelSample, low: float, high: float, fills_cycle: bool) -> str | None:
    """Describe what the sample looks like, if not like radians. `low` and `high` are its extremes.

    1. Values within 0..1 are coherence or a mask.
    2. Values whose median step between neighbours exceeds pi are amplitude.
    3. So are values from 0 up whose median step exceeds `_SPECKLE_RATIO` times their median, as in
       speckle, unless they fill one cycle, as noisy phase in 0..2 pi does.
    """
    steps = sample.steps
    if low == high or not steps.size:
        return None
    if low >= 0 and high <= _RANGE_TOLERANCE:
        return "coherence or a mask"
    step = np.median(steps)
    speckled = low >= 0 and step > _SPECKLE_RATIO * np.median(sample.values) and not fills_cycle
    return "amplitude" if speckled or step > math.pi else None


def _is_integer(band: Band) -> bool:
    return band.dtype.kind in "iub" and band.scale == 1


def _unknown_integers(band: Band) -> ValueError:
    return ValueError(
        f"{band} holds {band.dtype.name} values that do not look like phase; if they are, give "
        "units='bytes', units='degrees' or the radians per count"
    )


def _in_units(band: Band, units: str | float) -> Band:
    factor = RADIANS_PER_UNIT[units] if isinstance(units, str) else units
    if factor != 1:
        band = band.with_note(f"multiplied by {factor:.6g} to give radians")
    return replace(band, scale=band.scale * factor, offset=band.offset * factor)


def _coherence_scale(band: Band, values: np.ndarray, options: Options) -> Band:
    """Return the band scaled to 0..1. Values more than 0.1 outside that range are refused.

    Without `coherence_scale=`, 255 stands for 1 in unscaled bytes, and in whole numbers whose
    largest is above 100 and at most 255.
    """
    low, high = (values.min(), values.max()) if values.size else (0, 0)
    if not values.size:
        band = band.with_warning(
            "is no-data wherever it was sampled, which leaves nothing to unwrap; "
            "to ignore it give coherence=False"
        )
    full_scale = options.get("coherence_scale")
    if full_scale is None:
        is_byte = band.dtype == np.uint8 and band.scale == 1
        full_scale = 255 if is_byte or (100 < high <= 255 and not (values % 1).any()) else 1
    if low < -0.1 * full_scale or high > 1.1 * full_scale:
        raise ValueError(
            f"{band} runs from {low:.3g} to {high:.3g}, so it is not coherence; give "
            "coherence_scale= for the value that stands for 1, or coherence=False to do without"
        )
    if full_scale == 1:
        return band
    band = replace(band, scale=band.scale / full_scale, offset=band.offset / full_scale)
    return band.with_note(f"divided by {full_scale:g}")
