"""Drawing one image as a map: its axes, its colour range, and grey over untrusted pixels."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xunwrap.data.places import point_axes, point_places
from xunwrap.data.schema import place_names
from xunwrap.plan.lazy import selected

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNTRUSTED_GREY = "#8c8c8c"
# Along a map's longer side: about what a panel can show. More would only cost memory.
_MOST_PIXELS = 600
_UNITS = {"degrees_north": "°", "degrees_east": "°", "metre": "m"}
# See `colour_range`. A judgement: if larger, one outlier takes the contrast from the whole map; if
# smaller, a narrow real peak is clipped. test_a_narrow_peak_is_shown_or_marked has one of each.
_OUTLIER = 20


def thinned(images: xr.Dataset, dims: Sequence[Hashable]) -> xr.Dataset:
    """Keep every n-th pixel along the two `dims`, so that neither has more than `_MOST_PIXELS`."""
    stride = -(-max(images.sizes[dim] for dim in dims) // _MOST_PIXELS)
    images = images.assign_coords({dim: images[dim] for dim in images.dims})
    return images.thin(dict.fromkeys(dims, stride)).transpose(..., *dims)


def as_image(data: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Return a list of points, loaded onto a grid about as fine as they are dense.

    NaN lies between.
    """
    places, axes = point_places(data, dim), point_axes(data, dim)
    extent, side = np.ptp(places, axis=0), np.clip(1.5 * np.sqrt(len(places)), 48, _MOST_PIXELS / 2)
    counts = (side * extent / (extent.max() or 1)).astype(int) + 2
    coords, cells = {}, []
    for name, values, count in zip(place_names(data, dim) or (), axes, counts):
        step = np.ptp(values) / (count - 1) or 1
        units = {"lat": "degrees_north", "lon": "degrees_east"}.get(str(name)[:3])
        attrs = {"units": units, **data[name].attrs} if units else data[name].attrs
        coords[name] = xr.Variable([name], values.min() + step * np.arange(count), attrs)
        cells.append(np.rint((values - values.min()) / step).astype(int))
    shown = np.full(counts, -1)
    shown[*cells] = np.arange(len(places))
    at = np.sort(shown[shown >= 0])
    some = selected(
        data.drop_vars([n for n in data.coords if dim in data[n].dims]), {dim: at.tolist()}
    )
    image = some.compute().isel({dim: xr.Variable(list(coords), at.searchsorted(shown))})
    return image.where(xr.Variable(list(coords), shown >= 0)).assign_coords(coords)


def colour_range(values: np.ndarray, extremes: Sequence[float]) -> tuple[float, float]:
    """Return the limits of a colour scale: the least and the greatest of `extremes`,
    unless outliers.

    Let P be the range from the 0.2th to the 99.8th percentile of `values`. An extreme more
    than `_OUTLIER` times the width of P outside it is replaced by that end of P.
    """
    values = values[np.isfinite(values)]
    if not values.size:
        return 0, 1
    low, high = np.percentile(values, (0.2, 99.8))
    reach = _OUTLIER * (high - low) or np.inf
    least, most = np.nanmin(extremes), np.nanmax(extremes)
    return least if low - least <= reach else low, most if most - high <= reach else high


def clipped_ends(limits: tuple[float, float], values: Any) -> Any:
    """Return a colour bar's `extend`: an arrow at each limit that some values exceed."""
    below, above = np.any(np.less(values, limits[0])), np.any(np.greater(values, limits[1]))
    return ("neither", "min", "max", "both")[int(below) + 2 * int(above)]


def height_over_width(image: xr.DataArray) -> float:
    """Return the map's height divided by its width, clipped to proportions that suit a page."""
    (top, bottom), (left, right) = (_outer_edges(image[dim]) for dim in image.dims[-2:])
    return float(np.clip(abs((bottom - top) / (right - left)) * _axis_aspect(image), 0.4, 1.6))


def draw_map(axes: "Axes", image: xr.DataArray, **style: Any) -> Any:
    """Draw a 2-D image: north up if it has map coordinates, or else with its first row on top."""
    (top, bottom), (left, right) = (_outer_edges(image[dim]) for dim in image.dims)
    drawn = axes.imshow(image, extent=(left, right, bottom, top), interpolation="nearest", **style)
    rows = image[image.dims[0]]
    # A box from an image without coordinates has the centres of that image's rows.
    if rows.dtype.kind == "f" and (
        "units" in rows.attrs or top > bottom or (rows % 1 != 0.5).any()
    ):
        axes.set_ylim(min(bottom, top), max(bottom, top))
    is_strip = not 0.1 < abs((bottom - top) / (right - left)) < 10
    axes.set_aspect("auto" if is_strip else _axis_aspect(image))
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize="small")
    return drawn


def grey_out(axes: "Axes", untrusted: xr.DataArray, opacity: float) -> None:
    """Lay grey over the pixels that are not trusted."""
    from matplotlib.colors import ListedColormap

    draw_map(axes, untrusted.where(untrusted), cmap=ListedColormap([UNTRUSTED_GREY]), alpha=opacity)


def axis_label(coordinate: xr.DataArray) -> str:
    """Return the coordinate's usual name, and its units."""
    units = coordinate.attrs.get("units", "pixel" if coordinate.dtype.kind in "iu" else None)
    name = {"projection_x_coordinate": "easting", "projection_y_coordinate": "northing"}.get(
        known := coordinate.attrs.get("standard_name", coordinate.name), known
    )
    return f"{name} [{_UNITS.get(units, units)}]" if units else str(name)


def _axis_aspect(image: xr.DataArray) -> float:
    """Return the ground length of a unit of y over that of x: 1 / cos(latitude) in
    degrees, else 1.
    """
    rows = image[image.dims[-2]]
    if rows.attrs.get("units") != "degrees_north":
        return 1
    return 1 / max(np.cos(np.deg2rad(float(rows.mean()))), 0.05)


def _outer_edges(coordinate: xr.DataArray) -> tuple[float, float]:
    """Return the outer edges of the first and the last pixel along a coordinate."""
    values = coordinate.values if coordinate.dtype.kind in "fiu" else np.arange(coordinate.size)
    first, last = float(values[0]), float(values[-1])
    half = (last - first) / (2 * (values.size - 1)) if values.size > 1 else 0.5
    return first - half, last + half
