"""Drawing a time series: the velocity map, and the displacement history of some points."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from dask.base import compute

from xunwrap.api import maps
from xunwrap.data import schema
from xunwrap.stack.inputs import Point, axis_values, locate
from xunwrap.stack.reference import Pixel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MM_PER_METRE = 1000
_COLOURS = ("#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c564b", "#bcbd22")
_MAP_INCHES = 4.4


def plot_series(series: xr.Dataset, points: Sequence[Point] | None) -> "Figure":
    """Draw `velocity`, and beside it `displacement` at the points if the series has it."""
    from xunwrap.api.figures import new_figure

    dims = schema.image_dims(series["velocity"])
    series = series.transpose(..., *dims)
    has_history = "displacement" in series and "time" in series["displacement"].dims
    if points is not None and not has_history:
        raise ValueError(
            "points= needs the variable 'displacement' on 'time'; plot the whole series"
        )
    pixels = [locate(series, dims, point, "points") for point in _listed(points)]
    velocity = _MM_PER_METRE * series["velocity"]
    filled = velocity.fillna(0).variable.data
    names = [name for name in ("reference_y", "reference_x") if name in series.variables]
    layers = xr.Dataset({"velocity": velocity, "solved": series.get("pair_count", velocity) > 0})
    images, extremes, fastest, reference = compute(
        maps.thinned(layers, dims),
        [filled.min(), filled.max()],
        abs(filled).argmax(),
        [series[name].data for name in names],
    )
    if points is None and has_history and any(extremes):
        pixels = [divmod(int(fastest), velocity.shape[1])]

    width = _MAP_INCHES + 1.9 + 4.6 * bool(pixels)
    figure = new_figure((width, max(_MAP_INCHES * maps.height_over_width(velocity), 2.6) + 1.2))
    axes = figure.subplots(1, 1 + bool(pixels), squeeze=False, gridspec_kw={"wspace": 0.08})[0]
    _draw_velocity(axes[0], images, extremes)
    if len(reference) == 2:
        axes[0].plot(
            *reference[::-1], "ks", mec="white", label="reference", scalex=False, scaley=False
        )
    if pixels:
        _draw_histories(axes[0], axes[1], series, dims, pixels)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower left", ncols=2, frameon=False
    )
    return figure


def _listed(points: Sequence[Point] | None) -> Sequence[Point]:
    """`points` as a list, also if a single point was given."""
    if points is None:
        return []
    return [points] if isinstance(points, dict) or any(map(np.isscalar, points)) else points  # type: ignore[list-item]


def _draw_velocity(axes: "Axes", images: xr.Dataset, extremes: Sequence[float]) -> None:
    """The velocity map, with its colours centred on 0.

    White is no data, so the colour map has no white. Grey is data without a trusted velocity.
    """
    from matplotlib import colormaps

    velocity = images["velocity"]
    most = max(map(abs, maps.colour_range(velocity.values, extremes))) or 1
    drawn = maps.draw_map(axes, velocity, cmap=colormaps["RdYlBu_r"], vmin=-most, vmax=most)
    maps.grey_out(axes, images["solved"] & velocity.isnull(), 1)
    axes.plot([], [], "s", color=maps.UNTRUSTED_GREY, label="not trusted")
    axes.figure.colorbar(
        drawn,
        cax=axes.inset_axes((1.03, 0, 0.04, 1)),
        label="velocity [mm/year]",
        extend=maps.clipped_ends((-most, most), extremes),
    )
    axes.set_ylabel(maps.axis_label(velocity[velocity.dims[0]]), parse_math=False)
    axes.set_xlabel(maps.axis_label(velocity[velocity.dims[1]]), parse_math=False)
    axes.set_title("line of sight; positive where the phase grows", fontsize="medium")


def _draw_histories(
    on_map: "Axes", axes: "Axes", series: xr.Dataset, dims: Sequence[Hashable], pixels: list[Pixel]
) -> None:
    from matplotlib import dates

    names = [name for name in ("displacement", "velocity", "velocity_std") if name in series]
    histories = compute(*(series[names].isel(dict(zip(dims, pixel))) for pixel in pixels))
    for number, (pixel, history) in enumerate(zip(pixels, histories)):
        colour, history = _COLOURS[number % len(_COLOURS)], history * _MM_PER_METRE
        y, x = (axis_values(series, dim)[at] for dim, at in zip(dims, pixel))
        on_map.plot(x, y, "o", markersize=9, mfc="none", mec="black", mew=3.2)
        on_map.plot(x, y, "o", markersize=9, mfc="none", mec=colour, mew=1.8)
        trusted = bool(history["velocity"].notnull())
        verdict = "not trusted" if history["displacement"].notnull().any() else "no data"
        axes.plot(
            history["time"],
            history["displacement"],
            "o-" if trusted else "x:",
            color=colour,
            markersize=4,
            label=f"row {pixel[0]}, column {pixel[1]}: {_rate(history) if trusted else verdict}",
        )
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set_ylabel("displacement [mm]")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), frameon=False)


def _rate(history: xr.Dataset) -> str:
    std = float(history.get("velocity_std", np.nan))
    return f"{float(history['velocity']):.1f}{f' ± {std:.1f}' if std >= 0 else ''} mm/year"
