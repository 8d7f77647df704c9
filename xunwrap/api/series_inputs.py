"""Checking what `timeseries` is given: pairs, dates or a series, and the model to fit."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.api.conversions import Quantity, look_up
from xunwrap.api.reference import Reference, image_axes, pixel_at, recorded_coordinates
from xunwrap.data import schema
from xunwrap.data.dates import parse_date
from xunwrap.data.decoding import in_metres
from xunwrap.plan.internals import in_memory
from xunwrap.plan.lazy import selected
from xunwrap.plan.source import Region
from xunwrap.plan.step import Layers, Sample
from xunwrap.read.facts import says_away_is_positive
from xunwrap.series.datum import Datum, check_usable
from xunwrap.series.histories import Dates, Pairs
from xunwrap.series.model import Model
from xunwrap.stack.blocks import cell_sample
from xunwrap.stack.inputs import as_stack, check_one_track, pair_layers, unwrapped_phase_of
from xunwrap.stack.network import Network
from xunwrap.stack.offsets import CellSample, fit_sample

_NOISE_COHERENCE = 0.25
"""The least mean coherence of signal if the looks are many, or not known. With L looks, the
estimate in pure noise is about √(π / 4L), and signal must exceed that by a quarter."""
_RUNS, _RUN = 8, 4096  # a default reference is sought in so many runs of so many points of a list
_REFITTED = ("velocity", "subset", "drift", "joined", "dem_error")


@dataclass(frozen=True)
class SeriesInput:
    data: xr.Dataset
    image: xr.DataArray
    dims: tuple[Hashable, ...]
    """That of the pairs or the dates, and those of the image."""
    layers: dict[str, xr.Variable]
    source: Pairs | Dates
    dates: np.ndarray
    baselines: np.ndarray | None
    """Of each date, in metres."""
    metres: float
    """For each unit of the images."""

    @property
    def axes(self) -> list[np.ndarray]:
        return image_axes(self.data, self.dims[1:])

    @property
    def is_away(self) -> bool:
        return says_away_is_positive(self.data.attrs.get("sign_convention"))

    def first_pass(self, reference: Reference | None) -> Sample:
        """Return the pass that gives the first `Datum`.

        `None` leaves a series' reference as it is.
        """
        source, data, zeros = self.source, self.data, np.zeros(self.dates.size)
        if reference is None or (isinstance(source, Dates) and reference.area is not None):
            return _known(Datum(None, np.nan, np.nan, zeros))
        if isinstance(source, Pairs) and reference.is_carried and "reference_phase" in data:
            # xarray's `where` and `concat` may have broadcast these over other dimensions.
            names = [name for name in ("reference_phase", "reference_component") if name in data]
            values = {name: data.variables[name] for name in names}
            values = {k: v.max(self.dims[1:]) if v.ndim > 1 else v for k, v in values.items()}
            y, x = recorded_coordinates(data)
            settle = partial(_of_closure, self.axes, y.attrs, "conncomp" in self.layers)
            return Sample([], _of_closure, settle, values | {"y": y, "x": x})
        if pixel := reference.pixel:
            datum = Datum.at(pixel, self.axes)
            if reference.chosen_by != "input":
                self._check_in_memory(datum)
                return _known(datum)
        if len(self.dims) == 2:
            size = data.sizes[self.dims[1]]
            starts = np.unique(np.arange(_RUNS) * size // _RUNS).tolist()
            runs = [(slice(at, min(at + _RUN, size)),) for at in starts]
            return Sample(runs, partial(_best_of_run, source), partial(_best_point, self.axes))
        assert isinstance(source, Pairs)
        choose = partial(_chosen, source.network, self.axes, pixel)
        return cell_sample(choose, [data.sizes[dim] for dim in self.dims], pixel)

    def without_images(self) -> xr.Dataset:
        """Return what the series keeps of its input, with its `time`."""
        data, source = self.data, self.source
        if isinstance(source, Dates):
            stale = ["displacement", "displacement_std", *schema.FITTED, "step_date", "period"]
            series = data.drop_vars(stale, errors="ignore")
            series.attrs = schema.plain_attributes(data.attrs)
            return series
        kept = [*data.coords, schema.grid_mapping(data, self.image), *schema.TERRAIN]
        series = data.drop_dims([self.dims[0]]).drop_vars(["time", "wavelength"], errors="ignore")
        series = series.drop_vars([name for name in series.data_vars if name not in kept])
        series.coords["time"] = self.dates.astype("M8[ns]")
        if self.baselines is not None:
            attrs = {"long_name": "perpendicular baseline from the first date", "units": "m"}
            series.coords["bperp"] = "time", self.baselines, attrs
        series.attrs = schema.plain_attributes(data.attrs) | {"wavelength": 4 * np.pi * self.metres}
        return series if source.has_hub else series.assign_attrs(network=source.network.describe())

    def _check_in_memory(self, datum: Datum) -> None:
        if all(map(in_memory, self.layers.values())):
            place = dict(zip(self.dims[1:], datum.pixel or ()))
            own = {k: v.isel(place).values.reshape(-1, 1) for k, v in self.layers.items()}
            check_usable(datum, self.source.usable(own)[:, 0], self.source.unit)


def series_input(
    data: xr.Dataset | xr.DataArray, is_weighted: bool, threshold: float, wavelength: Quantity
) -> SeriesInput:
    """Check what a series is to be made from, without reading a lazy pixel."""
    if isinstance(data, xr.DataArray) and data.name == "displacement":
        data = data.to_dataset()
    if isinstance(data, xr.Dataset) and schema.is_series(data):
        return _of_series(data)
    stack = as_stack(data)
    phase = unwrapped_phase_of(stack)
    if has_hub := "time" in phase.dims and "secondary_date" not in stack.variables:
        network = Network.with_hub(dates_of(stack))
    else:
        network = Network.of(stack)
    dims, layers = pair_layers(stack, network.dim)
    check_one_track(stack, network)
    looks = stack.attrs.get("nlooks") or np.inf
    noise = max(_NOISE_COHERENCE, 1.25 * np.sqrt(np.pi / 4 / max(float(looks), 4)))
    pairs = Pairs(
        network,
        is_weighted,
        threshold,
        noise,
        has_hub,
        "reliability" in layers and "reference_phase" in stack,
    )
    if network.pieces.any():
        warnings.warn(
            f"{network.describe()}: no pair measures the motion between the pieces, "
            "so each pixel's own velocity is assumed there",
            stacklevel=4,
        )
    baselines = None
    if "bperp" in stack.variables and np.isfinite(bperp := stack["bperp"].values).all():
        baselines = network.per_date(np.broadcast_to(bperp, network.days.shape))[int(has_hub) :]
        baselines -= baselines[0]
    metres, dates = _wavelength(stack, wavelength) / (4 * np.pi), network.dates[int(has_hub) :]
    return SeriesInput(stack, phase, dims, layers, pairs, dates, baselines, metres)


def model_for(
    given: SeriesInput, steps: Any, periods: Any, dem_error: bool | None, *, check: bool = True
) -> Model:
    """Return the model with these terms. For those that are `None`, a series keeps its own."""
    data, dates = given.data, given.dates
    if steps is None:
        steps = np.ravel(data.get("step_date", np.array([], "M8[s]")))
        steps = steps[(steps >= dates[0]) & (steps < dates[-1])]
    steps = [steps] if np.ndim(steps) == 0 else steps
    days = np.unique(np.array([parse_date(step, "steps=") for step in steps], "M8[D]"))
    periods = np.ravel(data.get("period", []) if periods is None else periods).tolist()
    if not all(isinstance(period, Real) and 0 < float(period) < np.inf for period in periods):
        raise ValueError(f"periods must be numbers of years above 0, such as [1], not {periods}")
    for day in days[(days < dates[0]) | (days >= dates[-1])]:
        raise ValueError(f"the step on {day} lies outside the dates, {dates[0]} to {dates[-1]}")
    has_height = "dem_error" in data if dem_error is None else dem_error
    baselines = given.baselines if has_height else None
    if has_height and check and "bperp" in data.variables and isinstance(given.source, Pairs):
        for problem in filter(None, [given.source.network.misclosure(data["bperp"].values)]):
            warnings.warn(f"dem_error= is not to be trusted: {problem}", stacklevel=4)
    if has_height and (baselines is None or not np.ptp(baselines)):
        raise ValueError("dem_error= needs the baseline of every pair; give bperp=")
    model = Model(dates, days, tuple(map(float, dict.fromkeys(periods))), baselines)
    design = model.design - model.design.mean(axis=0)
    if (
        check
        and np.linalg.matrix_rank(design / np.ptp(design, axis=0).clip(1e-6)) < design.shape[1]
    ):
        raise ValueError(
            f"the {dates.size} dates cannot tell the {design.shape[1]} terms of the model apart; "
            "give fewer with steps= and periods=, and only steps that have a date between them"
        )
    years = model.design[-1, 0]
    if check and max(periods, default=0) > 1.25 * years:
        warnings.warn(
            f"the dates span {years:.2f} years, so a period of {max(periods):g} can hardly be told "
            "from the velocity, and both have large errors",
            stacklevel=4,
        )
    return model


def terrain_layers(
    given: SeriesInput, names: Sequence[str]
) -> tuple[dict[str, xr.Variable], dict[str, float]]:
    """Look up these quantities, and return the maps among them and then the constants."""
    layers, constants = {}, {}
    sizes = {dim: given.data.sizes[dim] for dim in given.dims[1:]}
    for name in dict.fromkeys(names):
        (found,) = look_up(given.data, given.image, **{name: None})
        if given.dims[0] in found.dims:
            found = found.mean(given.dims[:1])
        if found.ndim:
            layers[name] = (
                found.variable if found.ndim == len(sizes) else found.variable.set_dims(sizes)
            )
        else:
            constants[name] = float(found)
    return layers, constants


def _of_series(series: xr.Dataset) -> SeriesInput:
    if not schema.has_histories(series):
        raise ValueError("to be fitted anew, a series needs the variable 'displacement' on 'time'")
    dates = dates_of(series)
    if (np.diff(dates) <= np.timedelta64(0)).any():
        if np.unique(dates).size < dates.size:
            raise ValueError("the series has a date twice; keep one with drop_duplicates('time')")
        series, dates = selected(series, {"time": np.argsort(dates).tolist()}), np.sort(dates)
    series = in_metres(series)
    image = series["displacement"]
    dims = ("time", *schema.ground_dims(image.isel(time=0)))
    layers = {
        name: series.variables[name] for name in ("displacement", *_REFITTED) if name in series
    }
    baselines = series["bperp"].values.astype(float) if "bperp" in series.variables else None
    removed = baselines if "dem_error" in series else None
    return SeriesInput(series, image, dims, layers, Dates(removed), dates, baselines, 1)


def dates_of(data: xr.Dataset) -> np.ndarray:
    times = data["time"].values
    if times.dtype.kind != "M" or np.isnat(times).any() or np.unique(times).size < 2:
        raise ValueError(
            "a time series needs two dates or more; give each image its own with "
            "assign_coords(time=...)"
        )
    days = times.astype("M8[D]")
    return days if np.unique(days).size == np.unique(times).size else times.astype("M8[m]")


def _wavelength(stack: xr.Dataset, given: Quantity) -> float:
    (found,) = look_up(stack, stack["unwrapped_phase"], wavelength=given)
    low, high = float(found.min()), float(found.max())
    if not high - low <= 1e-4 * high:  # a tolerance for rounding in headers
        raise ValueError(
            f"the pairs have wavelengths from {low:g} to {high:g} m, but a time series needs one; "
            "select the pairs of one radar"
        )
    return high


def _known(datum: Datum) -> Sample:
    return Sample([], _given, partial(_given, datum))


def _given(datum: Datum, _: list[Any]) -> Datum:
    return datum


def _best_of_run(source: Pairs | Dates, run: Region, layers: Layers) -> tuple[int, float, int]:
    """Find the point of a run that is usable most often, and then the most reliable."""
    layers = {name: np.atleast_2d(layer) for name, layer in layers.items()}
    counts = source.usable(layers).sum(axis=0)
    quality = np.zeros(counts.size)
    for name in layers.keys() & {"reliability", "coherence"}:
        quality += np.nan_to_num(layers[name]).mean(axis=0)
    at = int(np.lexsort((quality, counts))[-1])
    return counts[at], quality[at], run[0].start + at


def _best_point(axes: list[np.ndarray], runs: list[tuple[int, float, int]]) -> Datum:
    return Datum.at(max(runs)[2:], axes)


def _chosen(
    network: Network, axes: list[np.ndarray], pixel: Any, samples: list[CellSample]
) -> Datum:
    fit = fit_sample(network, pixel, samples, warn=False, is_given=False)
    # As MintPy does, its own reference pixel is taken as it is.
    offset = None if fit.reference == pixel else fit.reference_phase + 2 * np.pi * fit.shift
    return Datum.at(fit.reference, axes, offset)


def _of_closure(
    axes: list[np.ndarray],
    attrs: dict[str, Any],
    has_labels: bool,
    _: list[Any],
    reference_phase: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    reference_component: np.ndarray | None = None,
) -> Datum:
    pixel = pixel_at(axes, attrs, y, x)
    if pixel is None and has_labels and reference_component is None:
        warnings.warn(
            "the reference point has been cropped away, and is assumed to lie in the largest "
            "component of each pair; give one with reference=",
            stacklevel=1,
        )
        reference_component = np.ones(reference_phase.shape, np.uint32)
    labels = reference_component if has_labels else None
    return Datum(pixel, float(y.min()), float(x.min()), reference_phase, labels)
