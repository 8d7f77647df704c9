"""The time series of an unwrapped stack: displacement at each date, and velocity."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from operator import attrgetter
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.api.conversions import Quantity
from xunwrap.api.reference import Place, Reference, reference_for, reference_variables
from xunwrap.api.series_inputs import SeriesInput, model_for, series_input, terrain_layers
from xunwrap.data import schema
from xunwrap.data.places import point_places
from xunwrap.plan.lazy import from_step
from xunwrap.plan.step import SAMPLE, Output, Round
from xunwrap.series.histories import Dates
from xunwrap.series.model import Model
from xunwrap.series.solver import Solver, node_spacing
from xunwrap.series.surface import Surface
from xunwrap.stack.blocks import joint_step
from xunwrap.version import __version__

WEIGHTS = ("coherence", "equal")
_LEADS = {"displacement": "time", "step": "step_date", "periodic_amplitude": "period"}
"""The dimension that a variable, and its error, has besides those of the image."""
_OF_PAIRS = ("temporal_coherence", "pair_count", "gap_count", "joined", "subset", "drift")


def timeseries(
    data: xr.Dataset | xr.DataArray,
    *,
    reference: Place | None = None,
    weights: Literal["coherence", "equal"] = "coherence",
    min_temporal_coherence: float = 0.7,
    wavelength: Quantity = None,
    ramp: Literal[0, 1, 2] = 0,
    height_delay: bool = False,
    steps: Sequence[Any] | None = None,
    periods: Sequence[float] | None = None,
    dem_error: bool | None = None,
    vertical: bool | None = None,
) -> xr.Dataset:
    """Invert an unwrapped stack for the displacement at each date, and fit a velocity (SBAS).

    Each pixel is solved by weighted least squares from the pairs that are trusted there: those that
    have data, are not masked, and are *labelled*, that is, in a connected component (`conncomp`
    above 0). The call is lazy. The stack may come from any unwrapper; run `close_loops` first to
    correct unwrapping errors. It may also hold one unwrapped phase for each date, on `time`, and
    be a list of points, as from `space_time`.

    A series is fitted anew, as after selecting dates or correcting its displacements. It keeps its
    reference and its kinds of term, unless others are given.

    Where no pair joins a pixel to the reference, or spans a gap in time, the motion is assumed. The
    velocity is then withheld, unless the ground around supports the assumption.

    Parameters
    ----------
    reference
        What does not move. A point is `(row, column)` or an index from 0, coordinates such as
        `{"y": 2150300, "x": 486200}`, or `{"lon": -99.13, "lat": 19.43}`. An area, whose mean is 0
        at each date, is a Boolean DataArray, or a GeoJSON polygon or its file. By default it is the
        stack's own, as from `close_loops`; or else a reliable pixel, which need not be stable.
    weights
        `"coherence"` weights a pair by γ² / (1 - γ²) / (1 + 4π² (1 - r)), where γ is its coherence
        and r its reliability; a factor is left out if the stack lacks that layer. `"equal"` gives
        unweighted least squares.
    min_temporal_coherence
        A pixel whose `temporal_coherence` is below this gets no velocity.
    wavelength
        In metres. The default is the variable or attribute `wavelength`.
    ramp, height_delay
        Fit a plane (1) or a quadric (2), and a term in proportion to the variable `height`, to the
        reference area at each date, and subtract them everywhere.
    steps
        Dates after which the ground lies elsewhere, as from earthquakes.
    periods
        Of periodic motion, in years.
    dem_error
        Fit the DEM's error, from `bperp`, `slant_range` and `incidence`, and take it out of the
        displacements.
    vertical
        Add `vertical_velocity`, positive upwards: what the velocity would be if all motion were
        vertical. It needs `incidence`.

    Returns
    -------
    xarray.Dataset
        - `displacement` on `time` and the image: metres along the line of sight, signed as by
          `to_displacement`. It is 0 at the first date and at the reference, and NaN at a date that
          none of the pixel's pairs has.
        - `velocity`, in metres a year; and as asked for, `step` on `step_date`,
          `periodic_amplitude` on `period`, and `dem_error`, in metres. NaN where not trusted.
        - Each of those with `_std`: its standard error.
        - `temporal_coherence`: |mean of exp(i e)| over the pixel's pairs, from 0 to 1, where e is
          a pair's residual in radians; and `pair_count`, their number.
        - `joined`: whether its pairs join the pixel to the reference.
        - `gap_count`: the intervals between dates that none of them spans.
        - `subset`, on `time`: equal for the dates that they connect, and 0 for a date in none.
        - `drift`: the error that their noise adds in a year, as a random walk.
        - `reference_y`, `reference_x`: the reference's coordinates, or else its row and column; and
          any `reference_area`, in which that is one pixel.

    Warns
    -----
    UserWarning
        If no pair spans some interval, if some pairs are not usable at the reference point, or if
        a default reference moves against most of the map.

    Examples
    --------
    >>> import xunwrap
    >>> stack = xunwrap.simulate_stack(shape=(64, 64), dates=5)
    >>> series = stack.unwrap.coarse_fine().unwrap.close_loops().unwrap.timeseries()
    >>> series.displacement.shape, series.velocity.units
    ((5, 64, 64), 'm/year')
    >>> series.isel(time=slice(1, None)).unwrap.timeseries().displacement.shape
    (4, 64, 64)
    """
    keywords = {name: value for name, value in locals().items() if name != "data"}
    _check_options(weights, min_temporal_coherence, ramp)
    given = series_input(data, weights == "coherence", min_temporal_coherence, wavelength)
    stack, dims, is_refit = given.data, given.dims, isinstance(given.source, Dates)
    model = model_for(given, steps, periods, dem_error)
    vertical = "vertical_velocity" in stack if vertical is None else vertical
    place = reference_for(stack, given.image, dims[1:], reference)
    if (ramp or height_delay) and place.area is None:
        raise ValueError(
            "ramp= and height_delay= are fitted on stable ground, or they would take the motion "
            "too; give that area with reference="
        )
    is_kept = is_refit and reference is None and not (ramp or height_delay)
    needs = ["height"] * height_delay + ["incidence"] * vertical
    needs += ["slant_range", "incidence"] * (model.baselines is not None or "dem_error" in stack)
    layers, constants = terrain_layers(given, needs)
    surface, extent = None, np.array([(0, stack.sizes[dim] - 1) for dim in dims[1:]], float)
    if len(dims) == 2:
        places = point_places(stack, dims[1])
        places /= np.ptp(places, axis=0).max() / np.sqrt(len(places)) or 1
        layers |= {n: xr.Variable(dims[1:], v) for n, v in zip(("north", "east"), places.T)}
        extent = np.column_stack([places.min(axis=0), places.max(axis=0)])
    if place.area is not None and not is_kept:
        layers["reference_area"] = place.area
        surface = Surface(int(ramp), bool(height_delay), extent)
    if vertical and not given.is_away:
        warnings.warn(
            "the data do not state their sign, so vertical_velocity assumes that a positive phase "
            "is motion away from the satellite",
            stacklevel=3,
        )
    options = {"weights": weights, "min_temporal_coherence": float(min_temporal_coherence)}
    options |= json.loads(stack.attrs.get("timeseries_options", "{}")) if is_refit else {}
    options |= {name: value for name in ("ramp", "height_delay") if (value := keywords[name])}
    outputs = _outputs(model, is_refit, vertical, has_reference=not is_kept)
    title, text = "fitting" if is_refit else "inverting", json.dumps(options)
    step = joint_step(title, stack, given.layers | layers, dims, outputs, None, None, text)
    solver = Solver(
        given.source,
        model,
        given.metres,
        given.axes,
        node_spacing(stack.sizes[dims[0]], step.shape, step.block),
        surface,
        constants,
        is_default=place.chosen_by == "default",
        needs_area=bool(reference is not None or ramp or height_delay),
        vertical=vertical,
    )
    sample = given.first_pass(None if is_kept else place)._replace(then=solver.passes(step.cores()))
    step = replace(step, rounds=[Round("timeseries", solver)], sample=sample)
    series = _as_dataset(given, model, from_step(step), None if is_kept else place)
    series.attrs |= {"timeseries_options": text, "xunwrap_version": __version__}
    return step.made_by(timeseries, stack, series, **keywords)


def _check_options(weights: Any, threshold: Any, ramp: Any) -> None:
    if not isinstance(weights, str) or weights not in WEIGHTS:
        raise ValueError(f"weights must be one of {list(WEIGHTS)}, not {weights!r}")
    if not (isinstance(threshold, Real) and 0 <= float(threshold) <= 1):
        raise ValueError(f"min_temporal_coherence must be a number from 0 to 1, not {threshold!r}")
    if ramp not in (0, 1, 2):
        raise ValueError(f"ramp must be 1 for a plane, 2 for a quadric, or 0, not {ramp!r}")


def _outputs(
    model: Model, is_refit: bool, vertical: bool, has_reference: bool
) -> dict[str, Output]:
    leads = {
        "displacement": (model.dates.size,),
        "velocity": (),
        "step": (model.steps.size,),
        "periodic_amplitude": (len(model.periods),),
        "dem_error": (0,) * (model.baselines is None),
        "vertical_velocity": (0,) * (not vertical),
    }
    leads = {name + end: n for name, n in leads.items() if all(n) for end in ("", "_std")}
    if not is_refit:
        leads |= dict.fromkeys(_OF_PAIRS, ()) | {"subset": leads["displacement"]}
    outputs = {name: Output(schema.SERIES[name][0], lead) for name, lead in leads.items()}
    for name in "yx" * has_reference:
        outputs[f"reference_{name}"] = Output(float, (), SAMPLE, pick=attrgetter(f"datum.{name}"))
    return outputs


def _as_dataset(
    given: SeriesInput, model: Model, arrays: dict[str, da.Array], place: Reference | None
) -> xr.Dataset:
    """Return the arrays on the input's grid, with its attributes and its geometry."""
    stack, dims = given.data, given.dims[1:]
    series = given.without_images()
    if model.steps.size:
        series.coords["step_date"] = model.steps.astype("M8[ns]")
    if model.periods:
        series.coords["period"] = "period", list(model.periods), {"units": "year"}
    encoding = schema.grid_encoding(stack, given.image)
    for name in (name for name in schema.SERIES if name in arrays):
        lead = "time" if name == "subset" else _LEADS.get(name.removesuffix("_std"))
        on = (lead, *dims) if lead else dims
        series[name] = xr.Variable(on, arrays[name], dict(schema.SERIES[name][1]), encoding)
    if place is not None:
        values = [arrays[f"reference_{name}"] for name in "yx"]
        series = series.drop_vars("reference_area", errors="ignore")
        series = series.assign(reference_variables(stack, dims, place, values))
    return series[sorted(series, key=lambda name: name != "displacement")]
