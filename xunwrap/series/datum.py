"""The datum of a time series: its reference pixel, and each pair's phase and component there."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xunwrap.data.places import Pixel
from xunwrap.series.histories import Columns, Pairs
from xunwrap.series.inversion import invert

_STALE = 1.0
"""Radians rms. If the offsets leave the pixel a larger misfit, they are not of this phase."""


@dataclass(frozen=True)
class Datum:
    pixel: Pixel | None
    """`None` if the reference lies outside the image."""
    y: float
    x: float
    offset: np.ndarray | None = None
    """(pair,): what to subtract, or NaN to leave a pair out. `None` stands for the pixel's own."""
    labels: np.ndarray | None = None
    """(pair,): the reference's component."""

    @classmethod
    def at(cls, pixel: Pixel, axes: Sequence[np.ndarray], offset: np.ndarray | None = None) -> Self:
        y, x = (float(axis[at]) for axis, at in zip(axes, (pixel[0], pixel[-1])))
        return cls(pixel, y, x, offset)


def at_pixel(
    datum: Datum, values: np.ndarray, usable: np.ndarray, unit: str, name: Callable
) -> Datum:
    """Take the reference pixel's own `values` as the offsets.

    `name` gives the name of a pair or a date, for the warning.
    """
    lacking = np.flatnonzero(~usable).tolist()
    check_usable(datum, usable, unit)
    if lacking:
        names = ", ".join(map(name, lacking[:5])) + ", ..." * (len(lacking) > 5)
        warnings.warn(f"{_problem(datum, usable, unit)}, which are left out: {names}", stacklevel=1)
    return replace(datum, offset=np.where(usable, values, np.nan))


def check_usable(datum: Datum, usable: np.ndarray, unit: str) -> None:
    if 2 * np.count_nonzero(usable) < usable.size:
        raise ValueError(f"{_problem(datum, usable, unit)}; choose another with reference=")


def settled(datum: Datum, pairs: Pairs, nodes: Columns, at: int) -> Datum:
    """Return the datum at which node `at` does not move, with its components.

    Offsets that were fitted to the whole image keep the pixel's own noise out of all other pixels'
    misfits. They are only shifted by the pixel's history, as after the phase has been corrected.
    """
    network, own = pairs.network, {name: layer[:, [at]] for name, layer in nodes.items()}
    values, usable = pairs.values(own)[:, 0], pairs.usable(own)[:, 0]
    check_usable(datum, usable, pairs.unit)
    if (offset := datum.offset) is not None:
        found = invert(network, pairs.plan, pairs.observations(own, offset))
        phase, subset = found.phase[:, 0], found.subset[:, 0]
        is_known = (subset[network.first] == subset[network.second]) & (subset[network.first] > 0)
        offset = offset + np.where(is_known, phase[network.second] - phase[network.first], 0)
    if offset is None or not np.mean(np.square(values - offset)[usable]) < _STALE**2:
        offset = at_pixel(datum, values, usable, pairs.unit, pairs.name).offset
    labels = _components(np.nan_to_num(nodes["conncomp"]), at) if "conncomp" in nodes else None
    return replace(datum, offset=offset, labels=labels)


def _components(labels: np.ndarray, at: int) -> np.ndarray:
    """Return the reference node's label in each pair.

    Where it has none, the commonest is taken among the nodes that mostly share its other labels.
    """
    own = labels[:, at].astype(np.int64)
    alike = 2 * ((labels == own[:, None]) & (labels > 0)).sum(axis=0) > np.count_nonzero(own)
    for pair in np.flatnonzero(own == 0):
        values, counts = np.unique(labels[pair, alike & (labels[pair] > 0)], return_counts=True)
        own[pair] = values[counts.argmax()] if values.size else 0
    return own


def _problem(datum: Datum, usable: np.ndarray, unit: str) -> str:
    return (
        f"the reference point at y={datum.y:.10g}, x={datum.x:.10g} has no trusted data in "
        f"{np.count_nonzero(~usable)} of {usable.size} {unit}"
    )
