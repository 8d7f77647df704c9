"""The datum of a time series: its reference point, and each pair's phase at that point."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.plan.internals import in_memory
from xunwrap.plan.mapping import gather
from xunwrap.series.rules import masked_phase, trusted_pixels
from xunwrap.stack.blocks import over_samples, stored
from xunwrap.stack.inputs import Point, axis_values, locate
from xunwrap.stack.network import Network
from xunwrap.stack.reference import CellSample, Pixel, fit_sample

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


def find_datum(
    stack: xr.Dataset,
    network: Network,
    dims: Sequence[Hashable],
    layers: Mapping[str, xr.Variable],
    reference: Point | None,
) -> da.Array:
    """A `Datum` as a lazy 0-d object array.

    The point is `reference` if given, else the one that `close_loops` recorded in the stack, else
    the one that it would choose.
    """
    axes = [axis_values(stack, dim) for dim in dims[1:]]
    if reference is not None:
        point = locate(stack, dims[1:], reference)
        window = slice(point[0], point[0] + 1), slice(point[1], point[1] + 1)
        read = partial(_at_pixel, network, axes)
        datum = gather(itemgetter(0), read, layers, dims, [window], stored(layers))
        if all(map(in_memory, layers.values())):
            return _as_lazy(datum.compute(scheduler="sync"))
        return datum
    if not all(name in stack.variables for name in _CLOSURE_VARIABLES):
        return over_samples(partial(_from_samples, network, axes), layers, dims)
    # xarray's `where` and `concat` may have broadcast these over other dimensions.
    offset, y, x = (stack.variables[name] for name in _CLOSURE_VARIABLES)
    offset = offset.max(dims[1:]) if offset.ndim == 3 else offset
    ends = [xr.Variable.concat([axis.min(), axis.max()], "end") for axis in (y, x)]
    arrays = [da.asarray(part.data).rechunk(-1) for part in (offset, *ends)]
    inputs = [item for array, index in zip(arrays, "pyx") for item in (array, index)]
    meta = np.empty((), object)
    return da.blockwise(partial(_from_closure, network), "", *inputs, concatenate=True, meta=meta)


def _as_lazy(datum: Datum) -> da.Array:
    return da.blockwise(
        partial(Datum, datum.offset, datum.y, datum.x), "", meta=np.empty((), object)
    )


def _at_pixel(network: Network, axes: Axes, at: Pixel, layers: Mapping[str, np.ndarray]) -> Datum:
    phase = masked_phase(layers)
    offset = np.where(trusted_pixels(layers) & np.isfinite(phase), phase, np.nan)[:, 0, 0]
    return _checked(network, Datum(offset, axes[0][at[0]], axes[1][at[1]]))


def _from_samples(network: Network, axes: Axes, samples: list[CellSample]) -> Datum:
    fit = fit_sample(network, None, samples, warn=False)
    offset, (row, column) = fit.reference_phase + 2 * np.pi * fit.shift, fit.reference
    return _checked(network, Datum(offset, axes[0][row], axes[1][column]))


def _from_closure(network: Network, offset: np.ndarray, y: np.ndarray, x: np.ndarray) -> Datum:
    """`y` and `x` are the lowest and highest coordinates recorded, which must be equal."""
    if y[0] != y[1] or x[0] != x[1]:
        raise ValueError(
            "close_loops gave the pairs different reference points; "
            "give one for all with reference=(row, column)"
        )
    return _checked(network, Datum(offset, y[0], x[0]))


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
