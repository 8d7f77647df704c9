"""The time series of an unwrapped stack: displacement at each date, and velocity."""

import json
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap import schema
from xunwrap.api.conversions import Quantity, look_up
from xunwrap.chunks.mapping import Result
from xunwrap.estimate.phasor import check_coherence
from xunwrap.stack.blocks import over_blocks
from xunwrap.stack.datum import Axes, Datum, find_datum
from xunwrap.stack.inputs import Point, as_stack, axis_values, stack_layers
from xunwrap.stack.inversion import Elimination, Observations, plan_elimination
from xunwrap.stack.network import Network
from xunwrap.stack.reference import Pixel
from xunwrap.stack.series import masked_phase, solve, trusted_pixels
from xunwrap.version import __version__

WEIGHTS = {"coherence": ("coherence", "reliability"), "equal": ()}
"""The layers that each choice of weights reads."""


def timeseries(
    data: xr.Dataset | xr.DataArray,
    *,
    reference: Point | None = None,
    weights: Literal["coherence", "equal"] = "coherence",
    min_temporal_coherence: float = 0.7,
    wavelength: Quantity = None,
) -> xr.Dataset:
    """Invert an unwrapped stack for the displacement at each date, and fit a velocity (SBAS).

    Each pixel is solved by weighted least squares from its own pairs: those that have data there,
    are not masked, and have a `conncomp` above 0. The call is lazy. The stack may come from any
    unwrapper, as for `close_loops`. Nothing is corrected for the atmosphere, orbits or the DEM.

    Where a pixel's pairs fall into pieces that share no date, the velocity is fitted within the
    pieces, and they are then placed on one line of that slope. Motion in a gap is not measured.
    Unlabelled pairs that span the gap place the pieces instead, if they agree with that line to
    within a cycle. If they do not, the pixel gets no velocity.

    Parameters
    ----------
    reference
        The pixel whose phase is subtracted from each pair: `(row, column)` from 0, or coordinates
        such as `{"y": 19.43, "x": -99.13}`. By default it is the point that `close_loops` has
        chosen, or would choose. That point is reliable, but need not be stable ground.
    weights
        `"coherence"` weighs by γ² / (1 - γ²) / (1 + 4π² (1 - r)), as far as the stack has
        coherence γ and reliability r. `"equal"` gives plain least squares.
    min_temporal_coherence
        Below this, a pixel gets no velocity.
    wavelength
        In metres. The default is the variable or attribute `wavelength`.

    Returns
    -------
    xarray.Dataset
        - `displacement` on `time` and the image: metres along the line of sight, signed as by
          `to_displacement`. It is 0 at the first date and at the reference point, and NaN at a
          date that none of the pixel's pairs has.
        - `velocity`, `velocity_std`: the slope of a line through those, and its standard error,
          in metres a year. NaN where the temporal coherence is too low, over a third of the
          pixel's pairs are unlabelled, or the rest tie under half of the dates together.
        - `temporal_coherence`: |mean of exp(i residual)| over the pixel's pairs, from 0 to 1.
        - `pair_count`: the number of those pairs.
        - `reference_y`, `reference_x`: the reference's coordinates, or else its row and column.

    Warns
    -----
    UserWarning
        If the network is in several pieces, or the reference lacks some pairs, which are left out.

    Examples
    --------
    >>> import xunwrap
    >>> stack = xunwrap.simulate_stack(shape=(64, 64), dates=5)
    >>> series = stack.unwrap.coarse_fine().unwrap.close_loops().unwrap.timeseries()
    >>> series.displacement.shape, series.velocity.units
    ((5, 64, 64), 'm/year')
    """
    _check_options(weights, min_temporal_coherence)
    stack = as_stack(data)
    network, dims, layers = stack_layers(stack)
    metres = _wavelength(stack, wavelength)
    datum = find_datum(stack, network, dims, layers, reference)
    if network.pieces.any():
        warnings.warn(
            f"{network.describe()}: no pair measures the motion between the pieces, "
            "so each pixel's own velocity is assumed there",
            stacklevel=3,
        )
    axes = [axis_values(stack, dim) for dim in dims[1:]]
    solver = _Solver(network, plan_elimination(network), axes, metres, min_temporal_coherence)
    wanted = ("unwrapped_phase", "conncomp", "mask", *WEIGHTS[weights])
    results = {
        name: Result(dtype, (network.dates.size,) if name == "displacement" else ())
        for name, (dtype, _) in schema.SERIES.items()
    }
    read = {name: layer for name, layer in layers.items() if name in wanted}
    arrays = over_blocks(solver, read, dims, results, [datum], "timeseries")
    options = {"weights": weights, "min_temporal_coherence": float(min_temporal_coherence)}
    return _labelled(stack, network, dims, arrays, datum).assign_attrs(
        wavelength=metres,
        network=network.describe(),
        timeseries_options=json.dumps(options),
        xunwrap_version=__version__,
    )


def _check_options(weights: Any, threshold: Any) -> None:
    if not isinstance(weights, str) or weights not in WEIGHTS:
        raise ValueError(f"weights must be one of {list(WEIGHTS)}, not {weights!r}")
    if not (isinstance(threshold, Real) and 0 <= float(threshold) <= 1):
        raise ValueError(f"min_temporal_coherence must be a number from 0 to 1, not {threshold!r}")


def _wavelength(stack: xr.Dataset, given: Quantity) -> float:
    (found,) = look_up(stack, stack["unwrapped_phase"], wavelength=given)
    low, high = float(found.min()), float(found.max())
    if not high - low <= 1e-4 * high:
        raise ValueError(
            f"the pairs have wavelengths from {low:g} to {high:g} m, but a time series needs one; "
            "select the pairs of one radar"
        )
    return high


@dataclass(frozen=True)
class _Solver:
    """The inversion of one block, in metres."""

    network: Network
    plan: Elimination
    axes: Axes
    wavelength: float
    min_temporal_coherence: float

    def __call__(
        self, origin: Pixel, layers: Mapping[str, np.ndarray], datum: Datum
    ) -> dict[str, np.ndarray]:
        phase = masked_phase(layers)
        shape = phase.shape[1:]
        if "coherence" in layers:
            check_coherence(phase, layers["coherence"], layers.get("mask"))
        weights = [layers.get(name, np.ones(shape, np.float32)) for name in WEIGHTS["coherence"]]
        phase, coherence, reliability, trusted = (
            layer.reshape(-1, shape[0] * shape[1])
            for layer in (phase, *weights, trusted_pixels(layers))
        )
        pairs = Observations(phase, coherence, reliability, trusted, datum.offset)
        found = solve(self.network, self.plan, pairs, self.min_temporal_coherence)
        for pixel in self._reference_in(origin, shape, phase, datum):
            for values in (found.phase, found.rate, found.rate_std):
                values[..., pixel] -= values[..., pixel]
        scale = np.float32(self.wavelength / (4 * np.pi))
        block = {
            "displacement": np.multiply(found.phase, scale, out=found.phase),
            "velocity": scale * found.rate,
            "velocity_std": scale * found.rate_std,
            "temporal_coherence": found.temporal_coherence,
            "pair_count": found.pair_count,
        }
        return {name: part.reshape(*part.shape[:-1], *shape) for name, part in block.items()}

    def _reference_in(
        self, origin: Pixel, shape: tuple[int, ...], phase: np.ndarray, datum: Datum
    ) -> list[int]:
        """The reference's place in the flattened block, if it lies there.

        `reference_phase` leaves the pixel's own noise, but its motion is 0 by definition. Cropping
        a stack without coordinates puts another pixel at that row and column, which shows as more
        than noise.
        """
        rows, columns = (
            axis[start : start + size] == value
            for axis, start, size, value in zip(self.axes, origin, shape, (datum.y, datum.x))
        )
        places = np.flatnonzero(np.outer(rows, columns)).tolist()
        return [at for at in places if np.mean(np.abs(phase[:, at] - datum.offset) > 1) < 0.5]


def _labelled(
    stack: xr.Dataset,
    network: Network,
    dims: tuple[Hashable, ...],
    arrays: Mapping[str, da.Array],
    datum: da.Array,
) -> xr.Dataset:
    """The arrays on the stack's grid, with its attributes and its geometry."""
    mapping = schema.grid_mapping(stack, stack["unwrapped_phase"])
    kept = [*stack.coords, mapping, "slant_range", "incidence"]
    series = stack.drop_dims([dims[0]]).drop_vars(["time", "wavelength"], errors="ignore")
    series = series.drop_vars([name for name in series.data_vars if name not in kept])
    series.coords["time"] = network.dates.astype("M8[ns]")
    if "bperp" in stack.variables and np.isfinite(bperp := stack["bperp"].values).all():
        attrs = {"long_name": "perpendicular baseline from the first date", "units": "m"}
        series.coords["bperp"] = (
            "time",
            network.per_date(np.broadcast_to(bperp, network.days.shape)),
            attrs,
        )
    series.attrs = schema.plain_attributes(stack.attrs)
    for name, array in arrays.items():
        on = ("time", *dims[1:])[-array.ndim :]
        encoding = {"grid_mapping": mapping} if mapping else {}
        series[name] = xr.Variable(on, array, dict(schema.SERIES[name][1]), encoding)
    for name, dim in zip("yx", dims[1:]):
        value = da.blockwise(partial(_coordinate, name), "", datum, "", meta=np.empty(()))
        series[f"reference_{name}"] = (), value, {"long_name": f"{dim} of the reference point"}
    return series


def _coordinate(name: str, datum: Datum) -> np.ndarray:
    return np.array(getattr(datum, name), float)
