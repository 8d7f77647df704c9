"""The reference of a time series: a point, and the radians to subtract from each pair."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.chunks.internals import in_memory
from xunwrap.chunks.mapping import gather
from xunwrap.stack.blocks import over_samples, stored
from xunwrap.stack.inputs import Point, axis_values, locate
from xunwrap.stack.network import Network
from xunwrap.stack.reference import CellSample, Pixel, tie_pairs
from xunwrap.stack.series import masked_phase, trusted_pixels

_OF_CLOSURE = ("reference_phase", "reference_y", "reference_x")
Axes = Sequence[np.ndarray]
"""The coordinates of the rows and of the columns."""


@dataclass(frozen=True)
class Datum:
    """What makes the pairs of a stack 0 at one point."""

    offset: np.ndarray
    """Each pair's radians at the point. NaN leaves the pair out."""
    y: float
    x: float


def find_datum(
    stack: xr.Dataset,
    network: Network,
    dims: Sequence[Hashable],
    layers: Mapping[str, xr.Variable],
    reference: Point | None,
) -> da.Array:
    """A lazy `Datum`: the given point's, or that of `close_loops`, or the one it would choose."""
    axes = [axis_values(stack, dim) for dim in dims[1:]]
    if reference is not None:
        point = locate(stack, dims[1:], reference)
        window = slice(point[0], point[0] + 1), slice(point[1], point[1] + 1)
        read = partial(_at_pixel, network, axes)
        datum = gather(itemgetter(0), read, layers, dims, [window], stored(layers))
        if all(map(in_memory, layers.values())):
            return _as_lazy(datum.compute(scheduler="sync"))
        return datum
    if not all(name in stack.variables for name in _OF_CLOSURE):
        return over_samples(partial(_from_samples, network, axes), layers, dims)
    # `where` and `concat` spread these over other dimensions.
    offset, y, x = (stack.variables[name] for name in _OF_CLOSURE)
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
    ties = tie_pairs(network, None, samples, warn=False)
    offset, (row, column) = ties.reference_phase + 2 * np.pi * ties.shift, ties.reference
    return _checked(network, Datum(offset, axes[0][row], axes[1][column]))


def _from_closure(network: Network, offset: np.ndarray, y: np.ndarray, x: np.ndarray) -> Datum:
    if y[0] != y[1] or x[0] != x[1]:
        raise ValueError(
            "the pairs were closed on different reference points; "
            "give one for all with reference=(row, column)"
        )
    return _checked(network, Datum(offset, y[0], x[0]))


def _checked(network: Network, datum: Datum) -> Datum:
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
