"""Wrapped phase that was interpolated as plain numbers, as a GIS does when it regrids a raster.

Between a pixel near π and one near −π, that gives values near 0 instead of near ±π. So a *seam* of
in-between values runs along each fringe. It has no residues, and an unwrapper that follows it loses
the fringe. In phase from 0 to 2π the seam lies at 0.
"""

import numpy as np

from xunwrap.estimate.residues import wrap
from xunwrap.kernels.pointwise import PI, f32
from xunwrap.kernels.smooth import box
from xunwrap.kernels.windows import dilate

# Radians: a pixel beyond the first is near the wrap, and one within the second is far from it.
_NEAR, _FAR = 2.0, 1.5
# A seam needs so many pixels in the sample, and a rate that exceeds this factor times that of each
# control by this margin. Judgements: `tests/estimate/test_seams.py` has phase on either side.
_FEWEST, _FACTOR, _MARGIN = 20, 2.5, 0.05
# Radians from the wrap. The middle bin is a notch if it holds under this share of either outer one.
_BINS, _NOTCH = (-0.6, -0.3, -0.15, 0.15, 0.3, 0.6), 0.3
_WINDOW = 5  # pixels, over which it is judged whether a seam has been mended


def find_seam(patches: np.ndarray) -> float | None:
    """Return the phase at which (patch, y, x) has a seam, π or 0, if it has one. NaN is no data.

    Of the pixels whose two neighbours lie near the wrap on its opposite sides, many lie far from
    it. Steep fringes would do the same half a cycle away, and noise also between neighbours on
    one side. Those are the two controls. Noise hides the difference from them, but then it shows
    that interpolation leaves hardly any value right at the wrap.
    """
    counts = {at: _outliers(wrap(patches + f32(PI - at))) for at in (np.pi, 0.0)}
    for at, ((across, far), same_side) in counts.items():
        controls = [n / max(of, 1) for of, n in (same_side, counts[np.pi - at][0])]
        if far < _FEWEST:
            continue
        rate, from_wrap = far / across, wrap(patches - f32(at))
        below, _, middle, _, above = np.diff([np.count_nonzero(from_wrap < b) for b in _BINS])
        has_notch = middle + _FEWEST < _NOTCH * min(below, above)
        if rate > (1 if has_notch else _FACTOR) * max(controls) + _MARGIN:
            return at
    return None


def seam_pixels(phase: np.ndarray, valid: np.ndarray, at: float) -> np.ndarray:
    """Return the pixels whose value lies between those of two neighbours that are over π apart."""
    values, found = np.where(valid, wrap(phase + f32(PI - at)), np.nan), np.zeros_like(valid)
    for plain, out in ((values, found), (values.T, found.T)):
        before, here, after = plain[:-2], plain[1:-1], plain[2:]
        out[1:-1] |= (np.abs(after - before) > PI) & ((here - before) * (after - here) > 0)
    return found


def unmended(filtered: np.ndarray, seam: np.ndarray, at: float) -> np.ndarray:
    """Return the pixels beside seams along which the `filtered` phase is still far from
    the wrap.
    """
    followed = seam & (np.cos(filtered - f32(at)) < 0)
    return dilate(followed & (2 * box(followed, _WINDOW) > box(seam, _WINDOW)), _WINDOW // 2)


def _outliers(phase: np.ndarray) -> list[tuple[int, int]]:
    """Return the pixels between neighbours near ±π, and those of them that are far from it.

    First for neighbours of opposite sign, and then of the same. Exactly 0 is a fill value.
    """
    side = (phase > _NEAR).view(np.int8) - (phase < -_NEAR).view(np.int8)
    far = (np.abs(phase) < _FAR) & (phase != 0)
    both = [(s[:, :-2] * s[:, 2:], f[:, 1:-1]) for s, f in ((side, far), (side.mT, far.mT))]
    return [
        (
            sum(int(np.count_nonzero(sides == sign)) for sides, _ in both),
            sum(int(np.count_nonzero((sides == sign) & is_far)) for sides, is_far in both),
        )
        for sign in (-1, 1)
    ]
