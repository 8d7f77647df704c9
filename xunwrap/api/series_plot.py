"""Drawing a time series: the velocity map, and the displacement history of some points."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import compute

from xunwrap.api import maps
from xunwrap.api.reference import image_axes
from xunwrap.api.refitting import with_own_fit
from xunwrap.api.series_inputs import model_for, series_input
from xunwrap.data import schema
from xunwrap.data.decoding import METRES_PER_UNIT
from xunwrap.data.places import Pixel, Point, listed, locate, name_of
from xunwrap.plan.lazy import selected
from xunwrap.read.facts import says_away_is_positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = ("#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c564b", "#bcbd22")
_MAP_INCHES = 4.4


class _Style(NamedTuple):
    factor: float
    """From metres to what is drawn."""
    unit: str
    direction: str
    limits: tuple[float, float] | None


def plot_series(
    series: xr.Dataset,
    points: Sequence[Point] | None,
    limits: tuple[float, float] | None,
    units: str,
    sign: str | None,
    title: str | None,
) -> "Figure":
    """Draw `velocity`, and beside it `displacement` at the points if the series has it."""
    from xunwrap.api.figures import new_figure

    style, series = _style(series, limits, units, sign), with_own_fit(series)
    dims = schema.ground_dims(series["velocity"])
    series, has_history = series.transpose(..., *dims), schema.has_histories(series)
    if points is not None and not has_history:
        raise ValueError(
            "points= needs the variable 'displacement' on 'time'; plot the whole series"
        )
    pixels = {locate(series, dims, point, "points"): name_of(point) for point in listed(points)}
    velocity = style.factor * series["velocity"]
    filled = velocity.fillna(0).variable.data
    names = [name for name in ("reference_y", "reference_x") if name in series.variables]
    solved = series["drift"].notnull() if "drift" in series else series.get("pair_count", 0) > 0
    layers = series[["reference_area"] * ("reference_area" in series)]
    layers = layers.assign(velocity=velocity, solved=solved)
    images, extremes, fastest, reference = compute(
        maps.thinned(layers, dims) if len(dims) == 2 else maps.as_image(layers, dims[0]),
        [filled.min(), filled.max()],
        abs(filled).argmax(),
        [series.variables[name].min().data for name in names],
    )
    if points is None and has_history and any(extremes):
        pixels = {tuple(map(int, np.unravel_index(int(fastest), velocity.shape))): ""}

    width = _MAP_INCHES + 1.9 + 4.6 * bool(pixels)
    height = _MAP_INCHES * maps.height_over_width(images["velocity"])
    figure = new_figure((width, max(height, 2.6) + 1.4))
    axes = figure.subplots(1, 1 + bool(pixels), squeeze=False, gridspec_kw={"wspace": 0.08})[0]
    _draw_velocity(axes[0], images, extremes, style)
    marks: dict[str, Any] = {"label": "reference", "scalex": False, "scaley": False}
    if (area := images.get("reference_area")) is not None and min(area.shape) > 1:
        axes[0].contour(*(area[dim] for dim in area.dims[::-1]), area == 1, [0.5], colors="black")
        axes[0].plot([], [], "k-", **marks)
    elif len(reference) == 2:
        axes[0].plot(*reference[::-1], "ks", mec="white", **marks)
    if pixels:
        _draw_histories(axes[0], axes[1], series, dims, pixels, style)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower left", ncols=2, frameon=False
    )
    if title is not None:
        figure.suptitle(str(title), parse_math=False)
    return figure


def _style(series: xr.Dataset, limits: Any, units: str, sign: str | None) -> _Style:
    if units not in ("mm", "cm", "m"):
        raise ValueError(f"units must be 'mm', 'cm' or 'm', not {units!r}")
    if sign not in (None, "away", "towards"):
        raise ValueError(f"sign must be 'away' or 'towards', not {sign!r}")
    direction = (
        "positive is " + ("towards" if sign == "towards" else "away from") + " the satellite"
    )
    if not says_away_is_positive(series.attrs.get("sign_convention")):
        direction = (
            f"{direction} (assumed)" if sign else "the files do not say which way is positive"
        )
        if sign:
            warnings.warn(
                "the data do not state their sign, so sign= assumes that a positive phase is "
                "motion away from the satellite",
                stacklevel=5,
            )
    return _Style(
        (-1 if sign == "towards" else 1) / METRES_PER_UNIT[units], units, direction, limits
    )


def _draw_velocity(
    axes: "Axes", images: xr.Dataset, extremes: Sequence[float], style: _Style
) -> None:
    """Draw the velocity map, by default with its colours centred on 0.

    White is no data, so the colour map has no white. Grey is data without a trusted velocity.
    """
    from matplotlib import colormaps

    velocity = images["velocity"]
    most = max(map(abs, maps.colour_range(velocity.values, extremes))) or 1
    low, high = style.limits or (-most, most)
    colours = colormaps["RdYlBu_r" if style.factor > 0 else "RdYlBu"]  # Red is away, either way.
    drawn = maps.draw_map(axes, velocity, cmap=colours, vmin=low, vmax=high)
    maps.grey_out(axes, velocity.isnull() & (images["solved"] == 1), 1)
    axes.plot([], [], "s", color=maps.UNTRUSTED_GREY, label="not trusted")
    axes.figure.colorbar(
        drawn,
        cax=axes.inset_axes((1.03, 0, 0.04, 1)),
        label=f"line-of-sight velocity [{style.unit}/year]",
        extend=maps.clipped_ends((low, high), extremes),
    )
    axes.set_ylabel(maps.axis_label(velocity[velocity.dims[0]]), parse_math=False)
    axes.set_xlabel(maps.axis_label(velocity[velocity.dims[1]]), parse_math=False)
    axes.set_title(style.direction, fontsize="medium")


def _draw_histories(
    on_map: "Axes",
    axes: "Axes",
    series: xr.Dataset,
    dims: Sequence[Hashable],
    pixels: Mapping[Pixel, str],
    style: _Style,
) -> None:
    from matplotlib import dates

    names = ("displacement", "subset", "velocity", "velocity_std")
    own = series[[name for name in names if name in series]]
    places = [{dim: slice(at, at + 1) for dim, at in zip(dims, pixel)} for pixel in pixels]
    histories = compute(*(selected(own, place).squeeze(dims) for place in places))
    for number, ((pixel, name), history) in enumerate(zip(pixels.items(), histories)):
        colour = _COLOURS[number % len(_COLOURS)]
        y, x = (axis[at] for axis, at in zip(image_axes(series, dims), (pixel[0], pixel[-1])))
        place = f"row {pixel[0]}, column {pixel[1]}" if len(dims) == 2 else f"point {pixel[0]}"
        on_map.plot(x, y, "o", markersize=9, mfc="none", mec="black", mew=3.2)
        on_map.plot(x, y, "o", markersize=9, mfc="none", mec=colour, mew=1.8)
        verdict = "not trusted" if history["displacement"].notnull().any() else "no data"
        if trusted := bool(history["velocity"].notnull()):
            verdict = _rate(history, style)
        axes.plot(
            history["time"],
            style.factor * history["displacement"],
            "o" if trusted else "x:",
            color=colour,
            markersize=4,
            label=f"{name or place}: {verdict}".lstrip("_"),
        )
        if trusted and series.sizes["time"] > 1:
            _draw_fit(axes, series, history, style.factor, colour)
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set_ylabel(f"displacement [{style.unit}]")
    axes.grid(alpha=0.3)
    legend = axes.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw_fit(
    axes: "Axes", series: xr.Dataset, history: xr.Dataset, factor: float, colour: str
) -> None:
    """Draw the model's curve, in a band that twice the velocity's error would tilt it through."""
    model = model_for(series_input(series, True, 0, None), None, None, False, check=False)
    values = history["displacement"].values[:, None]
    is_known = np.isfinite(values[:, 0])
    terms = np.nan_to_num(model.fit(values, is_known[:, None]).terms[:, 0])
    start, end = model.dates[[0, -1]].astype("M8[m]")
    times = start + ((end - start) * np.linspace(0, 1, 400)).astype("m8[m]")
    curve, known = model.motion(times), model.design[is_known]
    fitted = factor * (curve @ terms + np.mean(values[is_known, 0] - known @ terms))
    band = (
        2 * factor * float(history.get("velocity_std", np.nan)) * (curve[:, 0] - known[:, 0].mean())
    )
    axes.plot(times, fitted, color=colour, linewidth=1.2)
    axes.fill_between(times, fitted - band, fitted + band, color=colour, alpha=0.2, linewidth=0)


def _rate(history: xr.Dataset, style: _Style) -> str:
    digits = 1 + round(np.log10(1000 / abs(style.factor)))
    rate, std = (style.factor * float(history.get(n, np.nan)) for n in ("velocity", "velocity_std"))
    return f"{rate:.{digits}f}{f' ± {abs(std):.{digits}f}' * (std == std)} {style.unit}/year"
