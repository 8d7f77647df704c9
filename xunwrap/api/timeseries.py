"""The time series of an unwrapped stack: displacement at each date, and velocity."""

import json
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from operator import attrgetter
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.api.conversions import Quantity, look_up
from xunwrap.data import schema
from xunwrap.estimate.phasor import check_coherence
from xunwrap.plan.lazy import from_step
from xunwrap.plan.step import SAMPLE, Block, Mapped, Output, Round
from xunwrap.series.datum import Axes, Datum, datum_sample
from xunwrap.series.inversion import Elimination, Observations, plan_elimination
from xunwrap.series.rules import masked_phase, solve, trusted_pixels
from xunwrap.stack.blocks import joint_step
from xunwrap.stack.inputs import Point, as_stack, axis_values, stack_layers
from xunwrap.stack.network import Network
from xunwrap.stack.reference import Pixel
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

    Each pixel is solved by weighted least squares from the pairs that are usable there: those that
    have data, are not masked, and are *labelled*, that is, in a connected component (`conncomp`
    above 0). Without `conncomp`, all count as labelled. The call is lazy. The stack may come from
    any unwrapper; run `close_loops` first to correct unwrapping errors. Nothing is corrected for
    the atmosphere, orbits or the DEM.

    A pixel's usable pairs may form subsets that share no date, so that the motion between them is
    not measured. One velocity is then fitted within the subsets, and assumed across the gaps. If
    unlabelled pairs span a gap, they set its offset instead, provided that they agree with that
    velocity to within a cycle. If they do not, the pixel gets no velocity.

    Parameters
    ----------
    reference
        The pixel whose phase is subtracted from each pair: `(row, column)` from 0, or coordinates
        such as `{"y": 19.43, "x": -99.13}`. By default it is the point that `close_loops` has
        chosen, or would choose. That point is reliable, but need not be stable ground.
    weights
        `"coherence"` weights a pair by γ² / (1 - γ²) / (1 + 4π² (1 - r)), where γ is its coherence
        and r its reliability; a factor is left out if the stack lacks that layer. `"equal"` gives
        unweighted least squares.
    min_temporal_coherence
        A pixel whose `temporal_coherence` is below this gets no velocity.
    wavelength
        In metres. The default is the variable or attribute `wavelength`.

    Returns
    -------
    xarray.Dataset
        - `displacement` on `time` and the image: metres along the line of sight, signed as by
          `to_displacement`. It is 0 at the first date and at the reference point, and NaN at a
          date that none of the pixel's pairs has.
        - `velocity`, `velocity_std`: the slope of a line fitted to those, and its standard error,
          in metres per year. NaN where the temporal coherence is too low, where over a third of
          the pairs with data are unlabelled, or where the usable pairs determine under half as
          many differences between dates as the whole network does.
        - `temporal_coherence`: |mean of exp(i e)| over the usable pairs, from 0 to 1, where e is
          a pair's residual in radians.
        - `pair_count`: the number of usable pairs.
        - `reference_y`, `reference_x`: the reference's coordinates, or else its row and column.

    Warns
    -----
    UserWarning
        If the network is disconnected, or if some pairs are not usable at the reference point.
        Those pairs are left out.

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
    datum = datum_sample(stack, network, dims, layers, reference)
    if network.pieces.any():
        warnings.warn(
            f"{network.describe()}: no pair measures the motion between the pieces, "
            "so each pixel's own velocity is assumed there",
            stacklevel=3,
        )
    axes = [axis_values(stack, dim) for dim in dims[1:]]
    wanted = ("unwrapped_phase", "conncomp", "mask", *WEIGHTS[weights])
    plan = plan_elimination(network)
    solver = _Solver(network, plan, axes, metres, min_temporal_coherence, wanted)
    outputs = {
        name: Output(dtype, (network.dates.size,) if name == "displacement" else ())
        for name, (dtype, _) in schema.SERIES.items()
    }
    outputs |= {f"reference_{n}": Output(float, (), SAMPLE, pick=attrgetter(n)) for n in "yx"}
    # The reference point is chosen from all layers, whatever the weights.
    read = {
        name: layer
        for name, layer in layers.items()
        if name in wanted or (datum.windows and reference is None)
    }
    options = {"weights": weights, "min_temporal_coherence": float(min_temporal_coherence)}
    invert = Round("timeseries", solver)
    step = joint_step("inverting", stack, read, dims, outputs, invert, datum, json.dumps(options))
    series = _as_dataset(stack, network, dims, from_step(step)).assign_attrs(
        wavelength=metres,
        network=network.describe(),
        timeseries_options=json.dumps(options),
        xunwrap_version=__version__,
    )
    return step.made_by(
        timeseries, stack, series, reference=reference, wavelength=wavelength, **options
    )


def _check_options(weights: Any, threshold: Any) -> None:
    if not isinstance(weights, str) or weights not in WEIGHTS:
        raise ValueError(f"weights must be one of {list(WEIGHTS)}, not {weights!r}")
    if not (isinstance(threshold, Real) and 0 <= float(threshold) <= 1):
        raise ValueError(f"min_temporal_coherence must be a number from 0 to 1, not {threshold!r}")


def _wavelength(stack: xr.Dataset, given: Quantity) -> float:
    (found,) = look_up(stack, stack["unwrapped_phase"], wavelength=given)
    low, high = float(found.min()), float(found.max())
    if not high - low <= 1e-4 * high:  # a tolerance for rounding in headers
        raise ValueError(
            f"the pairs have wavelengths from {low:g} to {high:g} m, but a time series needs one; "
            "select the pairs of one radar"
        )
    return high


@dataclass(frozen=True)
class _Solver:
    """Inverts one block of layers, (pair, y, x), for the variables of `schema.SERIES`."""

    network: Network
    plan: Elimination
    axes: Axes
    wavelength: float
    min_temporal_coherence: float
    wanted: tuple[str, ...]

    def __call__(self, block: Block, datum: Datum) -> Mapped:
        layers = {name: layer for name, layer in block.layers.items() if name in self.wanted}
        origin = block.core[0].start, block.core[1].start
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
        images = {
            "displacement": np.multiply(found.phase, scale, out=found.phase),
            "velocity": scale * found.rate,
            "velocity_std": scale * found.rate_std,
            "temporal_coherence": found.temporal_coherence,
            "pair_count": found.pair_count,
        }
        return Mapped({name: a.reshape(*a.shape[:-1], *shape) for name, a in images.items()})

    def _reference_in(
        self, origin: Pixel, shape: tuple[int, ...], phase: np.ndarray, datum: Datum
    ) -> list[int]:
        """The reference pixel's index in the flattened block, as a list of one or none.

        The caller sets that pixel's motion to exactly 0: subtracting `reference_phase` leaves its
        own noise. If a stack without coordinates was cropped, another pixel has that row and
        column. So, as a heuristic, a pixel is not taken for the reference if it differs from
        `datum.offset` by over 1 radian in half of the pairs or more.
        """
        rows, columns = (
            axis[start : start + size] == value
            for axis, start, size, value in zip(self.axes, origin, shape, (datum.y, datum.x))
        )
        indices = np.flatnonzero(np.outer(rows, columns)).tolist()
        return [at for at in indices if np.mean(np.abs(phase[:, at] - datum.offset) > 1) < 0.5]


def _as_dataset(
    stack: xr.Dataset,
    network: Network,
    dims: tuple[Hashable, ...],
    arrays: Mapping[str, da.Array],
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
    encoding = schema.grid_encoding(stack, stack["unwrapped_phase"])
    for name, (_, about) in schema.SERIES.items():
        on = ("time", *dims[1:])[-arrays[name].ndim :]
        series[name] = xr.Variable(on, arrays[name], dict(about), encoding)
    for name, dim in zip(("reference_y", "reference_x"), dims[1:]):
        series[name] = (), arrays[name], {"long_name": f"{dim} of the reference point"}
    return series
