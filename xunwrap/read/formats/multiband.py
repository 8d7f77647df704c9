"""Guessing the roles of the bands in a file that does not name them."""

from dataclasses import replace

from xunwrap.read.band import Band
from xunwrap.read.decode import decode
from xunwrap.read.names import role_of
from xunwrap.read.options import Options
from xunwrap.read.sample import PixelSample


def with_roles(bands: list[Band], options: Options) -> list[Band]:
    """Return the bands to use, with their roles. A heuristic, whose first matching rule decides:

    1. Named or complex bands, and files of other content, are left as they are.
    2. Three or four bands of bytes are a colour picture.
    3. Any other number than two is left as it is, as are bands picked by `select="band n"`.
    4. Of two bands, the last is used if the file is named as a companion, such as coherence.
    5. If the last lies within 0..1, they are phase and coherence.
    6. If the first is never negative, it is amplitude, and the last is used.
    """
    is_named = any(role_of(band.label) or not band.label.startswith("band ") for band in bands)
    if is_named or bands[0].dtype.kind == "c" or bands[0].role == "other":
        return bands
    if len(bands) in (3, 4) and bands[0].dtype == "u1":
        return [replace(band, role="other") for band in bands]
    if len(bands) != 2 or options.get("select", "").lower().startswith("band"):
        return bands
    first, last = bands
    if last.role not in (None, "wrapped", "unwrapped"):
        return [replace(last, label="").with_note("the last of two bands is read")]
    (low, _), (last_low, last_high) = _span(first), _span(last)
    if 0 <= last_low < last_high <= 1:
        return [replace(first, label=""), replace(last, role="coherence", label="coherence")]
    if low >= 0:
        return [replace(last, label="").with_note("the last of two bands is read")]
    raise ValueError(
        f"{first.file} has two unnamed bands, and neither looks like amplitude or coherence; "
        "choose with select='band 1' or select='band 2'"
    )


def _span(band: Band) -> tuple[float, float]:
    """Return the lowest and highest valid value in a sample of the band."""
    band = replace(band, nodata=(*band.nodata, -9999.0))
    values = PixelSample(decode(band, PixelSample.of(band).windows)).values
    return (values.min(), values.max()) if values.size else (0, 0)
