"""`plot`: maps of an input, an unwrapped result, or both."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from dask.base import compute

from xunwrap.api import maps
from xunwrap.api.series_plot import plot_series
from xunwrap.data import schema
from xunwrap.data.decoding import angle_unit, decoded, decoded_layers, is_length
from xunwrap.data.places import Point
from xunwrap.plan.lazy import selected

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANEL_INCHES = 2.9
_NOT_PHASE = (*schema.SERIES, "height", "coherence", "reliability", "conncomp", "mask", "cuts")
_LABEL_COLOURS = 9  # the colours of tab10, less its grey
_CUTS = {"none": "whitesmoke", "cut": "crimson", "parted": "lightskyblue"}


class _Panel(NamedTuple):
    title: str
    colours: str
    limits: tuple[float, float] | None


_PANELS = {
    "wrapped": _Panel("wrapped phase [rad]", "twilight_shifted", (-np.pi, np.pi)),
    "coherence": _Panel("coherence", "gray", (0, 1)),
    "reliability": _Panel("reliability", "cividis", (0, 1)),
    "unwrapped_phase": _Panel("unwrapped phase [rad]", "viridis", None),
    "conncomp": _Panel("component (0, grey: not trusted)", "tab10", (-0.5, _LABEL_COLOURS + 0.5)),
    "cuts": _Panel("cuts", "", (-0.5, 2.5)),
}


def plot(
    data: xr.Dataset | xr.DataArray,
    *,
    max_pairs: int = 6,
    points: Sequence[Point] | None = None,
    limits: tuple[float, float] | float | None = None,
    units: Literal["mm", "cm", "m"] | None = None,
    sign: Literal["away", "towards"] | None = None,
    title: str | None = None,
) -> "Figure":
    """Draw wrapped phase, coherence, unwrapped phase and connected components, where present.

    A result with `extras=True` also shows its cuts.
    A stack gets a row for each pair, and unlabelled pixels (`conncomp` 0) are grey. A time series
    is drawn as a velocity map and the history of some points, with the fit and twice its error. Any
    other image, such as a displacement, is drawn in its own units. An arrow on a colour bar marks
    values beyond it.

    A large image is decimated chunk by chunk, so it is never in memory whole. A lazy result is
    computed anew for every plot, so store it first.

    Parameters
    ----------
    max_pairs
        Draw at most this many pairs, spread evenly over the stack.
    points
        For a time series, the pixels whose history to draw, each as for `reference=`. One that is a
        dict may have a `"name"`. The default is the fastest-moving pixel.
    limits
        Of the colours of the velocity, the unwrapped phase or another image, in the units that are
        drawn: `(low, high)`, or one number for ± that.
    units, sign
        For a time series: the unit of length, by default "mm"; and which way from the satellite is
        drawn as positive. By default the sign is that of the data.
    title
        Of the figure.

    Returns
    -------
    matplotlib.figure.Figure
        Jupyter shows it; elsewhere call its `savefig`.

    Examples
    --------
    >>> import xunwrap
    >>> figure = xunwrap.simulate_stack((40, 60), dates=2).unwrap.coarse_fine().unwrap.plot()
    >>> [axes.get_xlabel() for axes in figure.axes[4:7]]
    ['wrapped phase [rad]', 'coherence', 'unwrapped phase [rad]']
    """
    from xunwrap.api.figures import new_figure

    if not isinstance(max_pairs, int) or max_pairs < 1:
        raise ValueError(f"max_pairs must be a whole number of at least 1, not {max_pairs!r}")
    limits = _checked_limits(limits)
    if isinstance(data, xr.Dataset) and schema.is_series(data):
        return plot_series(data, points, limits, units or "mm", sign, title)
    for option, value in {"points": points, "units": units, "sign": sign}.items():
        if value is not None:
            raise ValueError(f"{option}= is for a time series; make one with unwrap.timeseries()")
    images = _images(
        schema.with_places_as_coordinates(data) if isinstance(data, xr.Dataset) else data
    )
    first = next(iter(images.data_vars.values()))
    stack = [dim for dim in first.dims if dim not in schema.ground_dims(first)]
    positions = list(np.ndindex(*(first.sizes[dim] for dim in stack)))
    chosen = np.linspace(0, len(positions) - 1, min(max_pairs, len(positions))).round().astype(int)
    images = images.assign_coords({dim: images[dim] for dim in first.dims})
    if (point := schema.point_dim(first)) is not None:
        picks = {
            dim: sorted({positions[index][k] for index in chosen}) for k, dim in enumerate(stack)
        }
        some = maps.as_image(selected(images, picks), point)
        first = some[first.name]
        places = [{d: picks[d].index(at) for d, at in zip(stack, positions[i])} for i in chosen]
    else:
        some, places = images, [dict(zip(stack, positions[index])) for index in chosen]
    y, x = schema.image_dims(first)
    rows = _load_rows([some.isel(place) for place in places], (y, x))

    aspect = maps.height_over_width(first.transpose(..., y, x))
    size = (_PANEL_INCHES * len(images) + 1.2, (_PANEL_INCHES * aspect + 0.3) * len(rows) + 1.4)
    figure = new_figure(size)
    grid = figure.subplots(len(rows), len(images), sharex=True, sharey=True, squeeze=False)
    for column, name in zip(grid.T, images):
        _draw_column(column, rows, str(name), limits)
        column[-1].set_xlabel(maps.axis_label(first[x]), parse_math=False)
    for axes, row in zip(grid[:, 0], rows):
        axes.set_ylabel(maps.axis_label(first[y]), parse_math=False)
        axes.set_title(_pair_label(row, stack), loc="left", fontsize="medium", parse_math=False)
    words = [] if title is None else [str(title)]
    if len(rows) < len(positions):
        words.append(f"{len(rows)} of {len(positions)} {'dates' if 'time' in stack else 'pairs'}")
    if words:
        figure.suptitle(": ".join(words), parse_math=False)
    return figure


def _checked_limits(limits: Any) -> tuple[float, float] | None:
    if limits is None:
        return None
    with suppress(TypeError, ValueError):
        low, high = map(float, (-limits, limits) if np.ndim(limits) == 0 else limits)
        if -np.inf < low < high < np.inf:
            return low, high
    raise ValueError(f"limits must be a lower and a higher number, or one above 0, not {limits!r}")


def _is_phase(image: xr.DataArray) -> bool:
    """Tell whether an image holds phase, going by its type, its units and its name."""
    units = image.attrs.get("units")
    if image.dtype.kind == "c" or angle_unit(units):
        return True
    named = "phase" in str(image.name) and not is_length(units)
    return named or (not units and image.name not in _NOT_PHASE)


def _images(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return the layers to draw, under the names of `_PANELS`, or else as `other`."""
    if isinstance(data, xr.DataArray):
        if not _is_phase(data):
            return _other_image(data)
        data = data.rename("unwrapped_phase" if data.name == "unwrapped_phase" else "phase")
    data = decoded_layers(schema.as_dataset(data))
    names = ("interferogram", "phase", "unwrapped_phase", "displacement", "height")
    signal = next((data[name] for name in names if name in data), None)
    if signal is None:
        raise ValueError(
            f"found no 'interferogram', 'phase' or 'unwrapped_phase' among {list(data)} to plot; "
            "rename the variable that holds the phase"
        )
    if not _is_phase(signal):
        return _other_image(signal).assign({n: data[n] for n in ("conncomp",) if n in data})
    if "mask" in data:
        signal = signal.where(data["mask"] != 0)
    found: dict[str, Any] = {"wrapped": signal, "coherence": data.get("coherence")}
    if found["coherence"] is None:
        found["reliability"] = data.get("reliability")
    found |= {name: data.get(name) for name in ("unwrapped_phase", "conncomp", "cuts")}
    return xr.Dataset({name: image for name, image in found.items() if image is not None})


def _other_image(image: xr.DataArray) -> xr.Dataset:
    """Return an image that is not phase, with its panel's title as the attribute `title`."""
    values = decoded(image.variable)
    title = str(values.attrs.get("long_name", image.name or "value")).replace("_", " ")
    if (units := values.attrs.get("units", "1")) != "1":
        title += f" [{units}]"
    name = image.name if image.name in ("coherence", "reliability", "conncomp", "cuts") else "other"
    return schema.as_dataset(schema.like(image, values.data, {}).rename(name)).assign_attrs(
        title=title
    )


def _load_rows(rows: list[xr.Dataset], dims: Sequence[Hashable]) -> list[xr.Dataset]:
    """Return each row of panels decimated and in memory, with `wrapped` in radians and
    no-data as NaN.

    The attribute `extremes` is taken before decimation, which could miss a narrow peak.
    """
    done = []
    for row, extremes in compute(*((_thinned(row, dims), _extremes(row)) for row in rows)):
        signal = row[next(iter(row))]
        valid = np.isfinite(signal) & ((signal != 0) | (signal.dtype.kind != "c"))
        if "wrapped" in row:
            signal = signal.where(valid, 1)
            phase = np.angle(signal if signal.dtype.kind == "c" else np.exp(1j * signal))
            row = row.assign(wrapped=(signal.dims, phase))
        done.append(row.where(valid).assign_attrs(row.attrs, extremes=extremes))
    return done


def _thinned(row: xr.Dataset, dims: Sequence[Hashable]) -> xr.Dataset:
    """Cuts are thin lines, so a drawn pixel shows one if any pixel that it stands for has one."""
    thinned = maps.thinned(row, dims)
    if "cuts" in row and thinned["cuts"].size < row["cuts"].size:
        steps = {dim: -(-row.sizes[dim] // thinned.sizes[dim]) for dim in dims}
        is_cut = (row["cuts"].variable == 1).coarsen(steps, "max", boundary="pad") == 1
        if is_cut.shape == thinned["cuts"].shape:
            thinned["cuts"] = thinned["cuts"].where(~is_cut, 1)
    return thinned


def _extremes(row: xr.Dataset) -> list[Any]:
    """Return the least and the greatest value of the labelled pixels, lazily; +inf and
    -inf if none.
    """
    image = row.get("unwrapped_phase", row.get("other"))
    if image is None:
        return []
    counted = np.isfinite(image) & (row.get("conncomp", 1) > 0) & np.isfinite(row.get("wrapped", 0))
    return [image.where(counted, np.inf).min().data, image.where(counted, -np.inf).max().data]


def _draw_column(column: np.ndarray, rows: Sequence[xr.Dataset], name: str, limits: Any) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, to_rgba

    panel = _PANELS.get(name) or _Panel(rows[0].attrs["title"], "viridis", None)
    colours = colormaps[panel.colours] if panel.colours else ListedColormap([*_CUTS.values()])
    if name == "conncomp":
        labelled = (colours(k) for k in range(10) if k != 7)
        colours = ListedColormap(np.array([to_rgba(maps.UNTRUSTED_GREY), *labelled]))
    (low, high), extend = (panel.limits, "neither") if panel.limits else _colour_limits(rows, name)
    if limits and not panel.limits:
        (low, high), extend = limits, maps.clipped_ends(limits, [row[name] for row in rows])
    is_greyed = not panel.limits and "conncomp" in rows[0]
    for axes, row in zip(column, rows):
        drawn = maps.draw_map(axes, row[name], cmap=colours, vmin=low, vmax=high)
        if is_greyed:
            maps.grey_out(axes, row["conncomp"] == 0, 0.85)
    bar = axes.figure.colorbar(
        drawn,
        ax=column,
        location="top",
        shrink=0.85,
        aspect=18,
        pad=0.03 / len(rows),
        extend=extend,
    )
    bar.set_label(panel.title, parse_math=False)
    if name == "conncomp":
        labels = [*range(_LABEL_COLOURS), f"{_LABEL_COLOURS}+"]
        bar.set_ticks(range(_LABEL_COLOURS + 1), labels=labels)
    elif name == "cuts":
        bar.set_ticks(range(len(_CUTS)), labels=[*_CUTS])
    else:
        bar.ax.locator_params(nbins=4)


def _colour_limits(rows: Sequence[xr.Dataset], name: str) -> tuple[tuple[float, float], str]:
    """Return the limits and the `extend` of a colour bar.

    The limits come from the labelled pixels, since unwrapped noise can be many cycles off.
    """
    values = np.ravel([row[name] for row in rows])
    trusted = np.ravel([row[name].where(row.get("conncomp", 1) > 0) for row in rows])
    extremes = np.ravel([row.attrs["extremes"] for row in rows])
    extremes = extremes[np.isfinite(extremes)]
    if np.isfinite(trusted).any():
        limits = maps.colour_range(trusted, extremes.tolist())
    else:
        limits = maps.colour_range(values, values.tolist())
    return limits, maps.clipped_ends(limits, np.concatenate([values, extremes]))


def _pair_label(row: xr.Dataset, stack: list[Hashable]) -> str:
    dates = [row[name] for name in ("reference_date", "secondary_date") if name in row.coords]
    if [date.dtype.kind for date in dates] == ["M", "M"]:
        return " – ".join(str(date.values.astype("M8[D]")) for date in dates)
    if "time" in row.coords and row["time"].dtype.kind == "M" and not row["time"].ndim:
        return str(row["time"].values.astype("M8[D]"))
    if "source" in row.coords:
        return str(row["source"].item())[-32:]
    return ", ".join(f"{dim} {row[dim].values}" for dim in stack)
