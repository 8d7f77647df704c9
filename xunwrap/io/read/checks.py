"""Checking a band's byte order, no-data, units and content against a sample of its pixels."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from xunwrap.decoding import RADIANS_PER_UNIT, angle_unit, is_length
from xunwrap.io.read.band import Band, Parts, Pixels, Read
from xunwrap.io.read.decode import decode
from xunwrap.io.read.formats.raw import RawPixels
from xunwrap.io.read.options import Options
from xunwrap.io.read.sample import PixelSample
from xunwrap.kernels.windows import Window, with_margin

_USUAL_FILLS = (-9999.0, -32768.0)
_ENOUGH = 100
"""Fewer values than this say nothing about what an image holds."""
_SLACK = 1.001
_BLOCK = np.ones((3, 3), bool)


def checked_band(band: Band, options: Options) -> Band:
    """`band` with all that decoding needs, or an error if its pixels contradict its role."""
    if isinstance(band.pixels, Parts):
        parts = [_byte_order(part, PixelSample.of(part), options)[0] for part in band.pixels]
        band = replace(band, pixels=Parts(*parts), doubts=band.doubts + parts[0].doubts)
    band, stored = _byte_order(band, PixelSample.of(band), options)
    if band.role in ("wrapped", "unwrapped"):
        band, stored = _phase_nodata(band, stored, options)
        if band.dtype.kind == "c":
            return replace(band, role="wrapped")
        return _phase_units(band, PixelSample(decode(band, stored.windows)), options)
    if band.dtype.kind == "c":
        raise ValueError(f"{band} is complex, so it cannot be the {band.role}")
    # Zero keeps its meaning here: poor coherence, a masked pixel, no component.
    fills = (*band.nodata, *_USUAL_FILLS)
    band = replace(band, nodata=tuple(value for value in fills if value != 0))
    if band.role == "coherence":
        return _coherence_scale(band, PixelSample(decode(band, stored.windows)).values, options)
    if band.role == "mask" and options.get("invert_mask"):
        return replace(band, inverted=True).noting("nonzero is left out")
    return band


def _byte_order(band: Band, stored: PixelSample, options: Options) -> tuple[Band, PixelSample]:
    if not isinstance(band.pixels, RawPixels) or band.dtype.kind not in "fc":
        return band, stored
    swapped = PixelSample(stored.windows.byteswap())
    own, other = _believable(stored), _believable(swapped)
    if own >= 0.9 or "byte_order" in options:
        return band, stored
    if other < 0.99:
        raise ValueError(
            f"{band} does not hold {band.dtype.name} values in either byte order; check its "
            "header, or give dtype= and byte_order="
        )
    pixels = replace(band.pixels, dtype=band.pixels.dtype.newbyteorder())
    order = "big" if pixels.dtype.str[0] == ">" else "little"
    doubt = f"read as {order}-endian, since only that gives sensible values; see byte_order="
    return replace(band, pixels=pixels).doubting(doubt), swapped


def _believable(stored: PixelSample) -> float:
    """The share of ordinary magnitudes. Swapped bytes spread floats over every exponent."""
    parts = stored.windows.ravel().view(stored.windows.real.dtype)
    with np.errstate(invalid="ignore"):
        size = np.abs(parts[parts != 0].astype(float))
        odd = (size < 1e-20) | ((size > 1e20) & (size < 3e38))
    return 1 - odd.mean() if size.size else 1.0


def _phase_nodata(band: Band, stored: PixelSample, options: Options) -> tuple[Band, PixelSample]:
    if "nodata" in options:
        return replace(band, nodata=(options["nodata"],)), stored
    band = replace(band, nodata=(*band.nodata, *_USUAL_FILLS))
    if 0 in band.nodata or band.zero_is_data or band.dtype.kind == "c" or not _zero_fills(stored):
        return band, stored
    band = band.doubting("areas of exactly 0 are taken as no-data; nodata=nan keeps them")
    if band.dtype.kind == "f":
        return replace(band, nodata=(0.0, *band.nodata)), stored
    band = replace(band, pixels=_ZeroAreas(band.pixels, band.grid.shape))
    return band, PixelSample.of(band)


def _zero_fills(stored: PixelSample) -> bool:
    """Whether zeros form areas that the phase around them does not lead down to."""
    areas = ndimage.binary_opening(stored.windows == 0, _BLOCK[None])
    rest = np.abs(stored.windows.astype(float))
    valid = np.isfinite(rest) & (rest != 0) & (rest < -max(_USUAL_FILLS))
    if not areas.any() or not valid.any():
        return False
    rim = rest[ndimage.binary_dilation(areas, _BLOCK[None]) & valid]
    return rim.size == 0 or bool(np.median(rim) > 0.2 * np.median(rest[valid]))


@dataclass(frozen=True)
class _ZeroAreas:
    """Integer phase, in which 0 is an ordinary value except where it fills 3 x 3 pixels."""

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
    units = options.get("units", angle_unit(band.units))
    if "units" not in options:
        if is_length(band.units):
            raise ValueError(f"{band} is in {band.units}, so it is not phase; see units=")
        if units in (None, "radians") and sample.values.size >= _ENOUGH:
            return _judged(band, sample, options)
        if units is None and _is_integer(band):
            raise _unknown_integers(band)
    return _in_units(band, units or "radians")


def _judged(band: Band, sample: PixelSample, options: Options) -> Band:
    low, high = float(sample.values.min()), float(sample.values.max())
    for units, period in (("bytes", 256), ("degrees", 360)):
        if _wraps(sample, period) and (units == "degrees" or not (sample.values % 1).any()):
            doubt = f"runs from {low:.0f} to {high:.0f}, so it is read as {units}; see units="
            return _in_units(replace(band, role="wrapped"), units).doubting(doubt)
    if _is_integer(band):
        raise _unknown_integers(band)
    one_cycle = high - low <= 2 * math.pi * _SLACK and max(-low, high) <= 2 * math.pi * _SLACK
    if looks_like := _not_phase(sample, low, high, fills_cycle=one_cycle and high - low > 6):
        raise ValueError(
            f"{band} runs from {low:.3g} to {high:.3g} and looks like {looks_like}, not phase; "
            "open another file, or give units= if it is phase"
        )
    if one_cycle or band.role == "unwrapped" or "kind" in options:
        return band
    band = replace(band, role="unwrapped")
    remark = "spans more than a cycle, so it is read as unwrapped radians; see units= and kind="
    return band.noting(remark) if band.units else band.doubting(remark)


def _wraps(sample: PixelSample, period: float) -> bool:
    """Whether the values fill a cycle of `period`, and jump from one end of it to the other."""
    values = sample.values
    low = -period / 2 if values.min() < 0 else 0
    position = (values - low) / period
    if position.min() < 1 - _SLACK or position.max() > _SLACK:
        return False
    inner = position[values != 0]
    ends = min(np.count_nonzero(inner < 1 / 8), np.count_nonzero(inner > 7 / 8))
    jumps = np.count_nonzero(sample.steps > 0.8 * period)
    return bool(ends > 0.01 * values.size and jumps > 0.001 * values.size)


def _not_phase(sample: PixelSample, low: float, high: float, fills_cycle: bool) -> str | None:
    steps = sample.steps
    if low == high or not steps.size:
        return None
    if low >= 0 and high <= _SLACK:
        return "coherence or a mask"
    step = np.median(steps)
    speckled = low >= 0 and step > 0.25 * np.median(sample.values) and not fills_cycle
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
        band = band.noting(f"multiplied by {factor:.6g} to give radians")
    return replace(band, scale=band.scale * factor, offset=band.offset * factor)


def _coherence_scale(band: Band, values: np.ndarray, options: Options) -> Band:
    low, high = (values.min(), values.max()) if values.size else (0, 0)
    if not values.size:
        band = band.doubting(
            "is no-data wherever it was sampled, which leaves nothing to unwrap; "
            "coherence=False does without it"
        )
    full = options.get("coherence_scale")
    if full is None:
        is_byte = band.dtype == np.uint8 and band.scale == 1
        full = 255 if is_byte or (100 < high <= 255 and not (values % 1).any()) else 1
    if low < -0.1 * full or high > 1.1 * full:
        raise ValueError(
            f"{band} runs from {low:.3g} to {high:.3g}, so it is not coherence; give "
            "coherence_scale= for the value that stands for 1, or coherence=False to do without"
        )
    if full == 1:
        return band
    band = replace(band, scale=band.scale / full, offset=band.offset / full)
    return band.noting(f"divided by {full:g}")
