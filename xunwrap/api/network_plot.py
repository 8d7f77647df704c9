"""The network of a stack as a picture."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xunwrap.stack.network import Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_network(data: xr.Dataset | xr.DataArray) -> "Figure":
    """Draw the dates against their perpendicular baselines, and each pair as a line.

    Baselines are in metres from the first date of each connected piece. Without `bperp`, pairs
    are arcs as high as their time span. A pair that lies in no loop is dashed. After `close_loops`
    pairs are coloured by `closure_errors_before`, which a lazy stack has to be computed for.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import xunwrap
    >>> figure = xunwrap.simulate_stack(shape=(8, 8), dates=5).unwrap.plot_network()
    >>> figure.axes[0].get_title()
    '9 pairs of 5 dates in 1 piece, with 7 loops'
    """
    from matplotlib import dates
    from matplotlib.collections import LineCollection

    from xunwrap.api.figures import new_figure

    network = Network.of(data)
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords
    times = dates.date2num(network.dates)
    if "bperp" in variables and np.isfinite(bperp := data["bperp"].values).all():
        heights, rise = _baselines(network, bperp), np.zeros(bperp.shape)
        label = "perpendicular baseline (m)"
    else:
        heights, rise, label = np.zeros(times.shape), network.days, "time span (days)"
    lines = LineCollection(
        list(_curves(network, np.column_stack([times, heights]), rise)),
        linestyles=["solid" if count else "dashed" for count in network.loop_count],
    )

    figure = new_figure((9, 4.5))
    axes = figure.subplots()
    if "closure_errors_before" in variables:
        errors = data["closure_errors_before"].values
        lines.set(array=errors, cmap="viridis", clim=(0, max(errors.max(), 1)))
        figure.colorbar(lines, ax=axes, label="pixels with closure errors, before mending")
    else:
        lines.set_color([f"C{piece}" for piece in network.pieces[network.first]])
    axes.add_collection(lines)
    axes.plot(times, heights, "o", color="black", markersize=4)
    locator = dates.AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set(title=network.describe(), ylabel=label)
    return figure


def _baselines(network: Network, bperp: np.ndarray) -> np.ndarray:
    """Each date's baseline by least squares, since those of pairs seldom add up exactly."""
    heights = np.linalg.lstsq(network.incidence.T.toarray().astype(float), bperp)[0]
    firsts = np.unique(network.pieces, return_index=True)[1]
    return heights - heights[firsts][network.pieces]


def _curves(network: Network, points: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """As (pair, vertex, 2): from date to date, bowed upwards by `rise`."""
    along = np.linspace(0, 1, 33)
    curves = np.linspace(points[network.first], points[network.second], along.size, axis=1)
    curves[..., 1] += 4 * np.outer(rise, along * (1 - along))
    return curves
