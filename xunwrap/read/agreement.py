"""Whether the pairs of a stack agree in their facts, and in the kind of their files."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from xunwrap.read.band import Band
from xunwrap.read.facts import is_same
from xunwrap.read.match import listed
from xunwrap.stack.network import Network

_WORDS = {"wavelength": "wavelength", "looks": "looks", "bperp": "baseline", "dates": "dates"}


def common_value(signals: Sequence[Band], name: str) -> float | None:
    """Return the first pair's value of the fact `name`, if all pairs that have one agree."""
    values = _values(signals, name)
    return values[0] if values and is_same(min(values), max(values)) else None


def spread(signals: Sequence[Band], name: str) -> str | None:
    """Return the range of the fact `name` in words, if the pairs disagree in it."""
    if name == "looks":
        looks = sorted({band.facts.looks for band in signals if band.facts.looks})
        return listed([f"{a} x {r}" for a, r in looks]) if len(looks) > 1 else None
    values = _values(signals, name)
    if not values or common_value(signals, name):
        return None
    return f"from {min(values):g} to {max(values):g}"


def disagreements(signals: Sequence[Band], stack: xr.Dataset) -> Iterator[str]:
    """Yield a warning for each fact that differs, that only some pairs have, or that
    cannot be true.

    Wavelengths that differ are no fault until they are used, and raise an error then.
    """
    kinds = {(band.format, band.role): band for band in signals}
    if len(kinds) > 1:
        each = [f"{band.role} {band.format}, such as {band}" for band in kinds.values()]
        yield (
            f"the pairs come from different kinds of file: {'; '.join(each)}; "
            "choose one with select=, kind= or input_format="
        )
    if looks := spread(signals, "looks") or spread(signals, "nlooks"):
        yield f"the headers disagree on the looks ({looks}), so the stack states none"
    for name, word in _WORDS.items():
        lacking = [band for band in signals if getattr(band.facts, name) is None]
        if 0 < len(lacking) < len(signals):
            is_shared = name == "wavelength" or (name == "looks" and not looks)
            outcome = ", and that of the other pairs is assumed" if is_shared else ""
            yield f"{listed(lacking, 2)}: no file gives the {word}{outcome}"
    if "bperp" in stack.coords:
        with suppress(ValueError):  # Pairs without two different dates form no loops.
            yield from filter(None, [Network.of(stack).misclosure(np.asarray(stack["bperp"]))])


def _values(signals: Sequence[Band], name: str) -> list[float]:
    return [value for band in signals if (value := getattr(band.facts, name)) and value > 0]
