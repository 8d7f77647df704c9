"""A picture of an input, a result, or both."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xunwrap import schema
from xunwrap.decoding import decoded_layers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PIXELS = 600  # along a panel's longer side; no more than these are kept in memory
_PANEL_INCHES = 2.9
_UNITS = {"degrees_north": "°", "degrees_east": "°", "metre": "m"}
_LABEL_COLOURS = 9


class _Panel(NamedTuple):
    title: str
    colours: str
    limits: tuple[float, float] | None


_PANELS = {
    "wrapped": _Panel("wrapped phase [rad]", "twilight_shifted", (-np.pi, np.pi)),
    "coherence": _Panel("coherence", "gray", (0, 1)),
    "reliability": _Panel("reliability", "cividis", (0, 1)),
    "unwrapped_phase": _Panel("unwrapped phase [rad]", "viridis", None),
    "conncomp": _Panel("component (0: not trusted)", "tab10", (-0.5, _LABEL_COLOURS + 0.5)),
}


def plot(data: xr.Dataset | xr.DataArray, *, max_pairs: int = 6) -> "Figure":
    """Draw wrapped phase, coherence, unwrapped phase and components, as far as there are any.

    A stack gets a row for each pair. A large image is thinned to every n-th pixel chunk by chunk,
    so it is never in memory whole; a lazy result must still be computed, so store it first.

    Parameters
    ----------
    max_pairs
        Draw at most so many pairs, spread evenly over the stack.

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
    images = _images(data)
    first = images["wrapped"]
    y, x = schema.image_dims(first)
    stack = [dim for dim in first.dims if dim not in (y, x)]
    places = list(np.ndindex(*(first.sizes[dim] for dim in stack)))
    chosen = np.linspace(0, len(places) - 1, min(max_pairs, len(places))).round().astype(int)
    stride = -(-max(first.sizes[y], first.sizes[x]) // _MOST_PIXELS)
    images = images.assign_coords({dim: images[dim] for dim in first.dims})
    thinned = images.thin({y: stride, x: stride}).transpose(..., y, x)
    rows = _computed([thinned.isel(dict(zip(stack, places[index]))) for index in chosen])

    aspect = np.clip(first.sizes[y] / first.sizes[x], 0.4, 1.6)
    size = (_PANEL_INCHES * len(images) + 0.8, (_PANEL_INCHES * aspect + 0.1) * len(rows) + 1.2)
    figure = new_figure(size)
    grid = figure.subplots(len(rows), len(images), sharex=True, sharey=True, squeeze=False)
    for column, name in zip(grid.T, images):
        _draw_column(column, rows, str(name))
        column[-1].set_xlabel(_axis_label(first[x]))
    for axes, row in zip(grid[:, 0], rows):
        axes.set_ylabel(
            f"{_pair_label(row, stack)}\n{_axis_label(first[y])}".strip(), parse_math=False
        )
    if len(rows) < len(places):
        figure.suptitle(f"{len(rows)} of {len(places)} pairs")
    return figure


def _images(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The layers to draw."""
    if isinstance(data, xr.DataArray):
        data = data.rename("unwrapped_phase" if data.name == "unwrapped_phase" else "phase")
    data = decoded_layers(schema.as_dataset(data))
    signal = next(
        (data[n] for n in ("interferogram", "phase", "unwrapped_phase") if n in data), None
    )
    if signal is None:
        raise ValueError(
            f"found no 'interferogram', 'phase' or 'unwrapped_phase' among {list(data)} to plot; "
            "rename the variable that holds the phase"
        )
    if "mask" in data:
        signal = signal.where(data["mask"] != 0)
    found: dict[str, Any] = {"wrapped": signal, "coherence": data.get("coherence")}
    if found["coherence"] is None:
        found["reliability"] = data.get("reliability")
    found |= {name: data.get(name) for name in ("unwrapped_phase", "conncomp")}
    return xr.Dataset({name: image for name, image in found.items() if image is not None})


def _computed(rows: list[xr.Dataset]) -> tuple[xr.Dataset, ...]:
    """The rows in memory, with the signal turned into wrapped radians and no-data blanked."""
    from dask.base import compute

    done = []
    for row in compute(*rows):
        signal = row["wrapped"]
        valid = np.isfinite(signal) & ((signal != 0) | (signal.dtype.kind != "c"))
        signal = signal.where(valid, 1)
        phase = np.angle(signal if signal.dtype.kind == "c" else np.exp(1j * signal))
        done.append(row.assign(wrapped=(signal.dims, phase)).where(valid))
    return tuple(done)


def _draw_column(column: np.ndarray, rows: Sequence[xr.Dataset], name: str) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    panel = _PANELS[name]
    colours = colormaps[panel.colours]
    if name == "conncomp":
        colours = ListedColormap(
            np.array([(0.25, 0.25, 0.25, 1), *(colours(k) for k in range(10) if k != 7)])
        )
    low, high = panel.limits or _range(rows)
    for axes, row in zip(column, rows):
        drawn = _draw(axes, row[name], cmap=colours, vmin=low, vmax=high)
    bar = axes.figure.colorbar(
        drawn,
        ax=column,
        location="top",
        label=panel.title,
        shrink=0.9,
        aspect=18,
        pad=0.05 / len(rows),
    )
    if name == "conncomp":
        bar.set_ticks(
            range(_LABEL_COLOURS + 1), labels=[*range(_LABEL_COLOURS), f"{_LABEL_COLOURS}+"]
        )


def _range(rows: Sequence[xr.Dataset]) -> tuple[float, float]:
    """That of the labelled phase if there is any, since noise can drift far."""
    values = np.ravel([row["unwrapped_phase"] for row in rows])
    shown = np.isfinite(values)
    if (
        "conncomp" in rows[0]
        and (labelled := np.ravel([row["conncomp"] for row in rows]) > 0).any()
    ):
        shown &= labelled
    values = values[shown]
    low, high = np.percentile(values, (0.2, 99.8)) if values.size else (0, 1)
    return low, high


def _draw(axes: "Axes", image: xr.DataArray, **style: Any) -> Any:
    """North is up on a map; an image without map coordinates has its first row on top."""
    (top, bottom), (left, right) = (_ends(image[dim]) for dim in image.dims)
    drawn = axes.imshow(image, extent=(left, right, bottom, top), interpolation="nearest", **style)
    if image[image.dims[0]].dtype.kind == "f":
        axes.set_ylim(min(bottom, top), max(bottom, top))
    if not 0.1 < abs((bottom - top) / (right - left)) < 10:
        axes.set_aspect("auto")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize="small")
    return drawn


def _ends(coordinate: xr.DataArray) -> tuple[float, float]:
    values = coordinate.values if coordinate.dtype.kind in "fiu" else np.arange(coordinate.size)
    first, last = float(values[0]), float(values[-1])
    half = (last - first) / (2 * (values.size - 1)) if values.size > 1 else 0.5
    return first - half, last + half


def _axis_label(coordinate: xr.DataArray) -> str:
    units = coordinate.attrs.get("units", "pixel" if coordinate.dtype.kind in "iu" else None)
    name = {"projection_x_coordinate": "easting", "projection_y_coordinate": "northing"}.get(
        known := coordinate.attrs.get("standard_name", coordinate.name), known
    )
    return f"{name} [{_UNITS.get(units, units)}]" if units else str(name)


def _pair_label(row: xr.Dataset, stack: list[Hashable]) -> str:
    dates = [row[name] for name in ("reference_date", "secondary_date") if name in row.coords]
    if [date.dtype.kind for date in dates] == ["M", "M"]:
        return " – ".join(str(date.values.astype("M8[D]")) for date in dates)
    if "source" in row.coords:
        return str(row["source"].item())[-32:]
    return ", ".join(f"{dim} {row[dim].values}" for dim in stack)
