"""The datum of a time series: its reference point, and each pair's phase at that point."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.kernels.windows import Window
from xunwrap.plan.internals import in_memory
from xunwrap.plan.step import Sample
from xunwrap.series.rules import masked_phase, trusted_pixels
from xunwrap.stack.blocks import cell_sample
from xunwrap.stack.inputs import Point, axis_values, locate
from xunwrap.stack.network import Network
from xunwrap.stack.reference import CellSample, fit_sample

_CLOSURE_VARIABLES = ("reference_phase", "reference_y", "reference_x")
Axes = Sequence[np.ndarray]
"""The coordinates of the rows and of the columns."""


@dataclass(frozen=True)
class Datum:
    """The reference point's coordinates, and the phases that make every pair 0 there."""

    offset: np.ndarray
    """(pair,): the radians to subtract. NaN leaves the pair out."""
    y: float
    x: float


def datum_sample(
    stack: xr.Dataset,
    network: Network,
    dims: Sequence[Hashable],
    layers: Mapping[str, xr.Variable],
    reference: Point | None,
) -> Sample:
    """The sample that gives the `Datum`. If the stack is in memory, a given point is checked now.

    The point is `reference` if given, else the one that `close_loops` recorded in the stack, else
    the one that it would choose.
    """
    axes = [axis_values(stack, dim) for dim in dims[1:]]
    if reference is not None:
        row, column = locate(stack, dims[1:], reference)
        window = slice(row, row + 1), slice(column, column + 1)
        if not all(map(in_memory, layers.values())):
            return Sample([window], partial(_at_pixel, network, axes), itemgetter(0))
        place = dict(zip(dims[1:], window))
        pixel = {
            k: v.isel(place).transpose(*dims, missing_dims="ignore") for k, v in layers.items()
        }
        datum = _at_pixel(network, axes, window, {k: v.values for k, v in pixel.items()})
        return Sample([], _at_pixel, partial(_given, datum))
    if not all(name in stack.variables for name in _CLOSURE_VARIABLES):
        return cell_sample(
            partial(_from_samples, network, axes), [stack.sizes[dim] for dim in dims]
        )
    # xarray's `where` and `concat` may have broadcast these over other dimensions.
    offset, *point = (stack.variables[name] for name in _CLOSURE_VARIABLES)
    y, x = (xr.Variable.concat([v.min(), v.max()], "end") if v.ndim else v for v in point)
    values = {"offset": offset.max(dims[1:]) if offset.ndim == 3 else offset, "y": y, "x": x}
    return Sample([], _at_pixel, partial(_from_closure, network), values)


def _given(datum: Datum, _: list[Any]) -> Datum:
    return datum


def _at_pixel(
    network: Network, axes: Axes, window: Window, layers: Mapping[str, np.ndarray]
) -> Datum:
    phase = masked_phase(layers)
    offset = np.where(trusted_pixels(layers) & np.isfinite(phase), phase, np.nan)[:, 0, 0]
    y, x = (float(axis[span.start]) for axis, span in zip(axes, window))
    return _checked(network, Datum(offset, y, x))


def _from_samples(network: Network, axes: Axes, samples: list[CellSample]) -> Datum:
    fit = fit_sample(network, None, samples, warn=False)
    offset, (row, column) = fit.reference_phase + 2 * np.pi * fit.shift, fit.reference
    return _checked(network, Datum(offset, axes[0][row], axes[1][column]))


def _from_closure(
    network: Network, _: list[Any], offset: np.ndarray, y: np.ndarray, x: np.ndarray
) -> Datum:
    """`y` and `x` hold the lowest and highest coordinates recorded, which must be equal."""
    if y.min() != y.max() or x.min() != x.max():
        raise ValueError(
            "close_loops gave the pairs different reference points; "
            "give one for all with reference=(row, column)"
        )
    return _checked(network, Datum(offset, y.min(), x.min()))


def _checked(network: Network, datum: Datum) -> Datum:
    """Warn of pairs without a phase at the point, or raise if they are over half of all."""
    lacking = np.flatnonzero(np.isnan(datum.offset)).tolist()
    if not lacking:
        return datum
    problem = (
        f"the reference point at y={datum.y:.10g}, x={datum.x:.10g} has no trusted data in "
        f"{len(lacking)} of {datum.offset.size} pairs"
    )
    if 2 * len(lacking) > datum.offset.size:
        raise ValueError(f"{problem}; choose another with reference=(row, column)")
    names = ", ".join(map(network.name, lacking[:5])) + ", ..." * (len(lacking) > 5)
    warnings.warn(f"{problem}, which are left out: {names}", stacklevel=1)
    return datum
