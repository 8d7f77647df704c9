"""The baseline plot of a stack's network of dates and pairs."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xunwrap.api.report import report
from xunwrap.stack.network import Network

if TYPE_CHECKING:
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

_STYLES = {
    "good": ("#0072b2", 1.0),
    "unchecked": ("#999999", 1.0),
    "doubtful": ("#e69f00", 2.0),
    "bad": ("#c00000", 3.0),
}
"""Each verdict's colour and line width, which tells them apart without colour too."""


def plot_network(data: xr.Dataset | xr.DataArray) -> "Figure":
    """Draw the network: perpendicular baseline against date, with a line for each pair.

    Baselines are in metres from the first date of each connected piece of the network. Without
    `bperp`, pairs are arcs as high as their time span. A pair that is in no triplet or longer loop
    is dashed, since no closure phase can check it. The pairs of an unwrapped stack are coloured by
    the verdict of `report`, which reads the whole stack.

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
        heights, rise = network.per_date(bperp), np.zeros(bperp.shape)
        label = "perpendicular baseline (m)"
    else:
        heights, rise, label = np.zeros(times.shape), network.days, "time span (days)"
    lines = LineCollection(
        list(_curves(network, np.column_stack([times, heights]), rise)),
        linestyles=["solid" if count else "dashed" for count in network.loop_count],
    )

    figure = new_figure((9, 4.5))
    axes = figure.subplots()
    if isinstance(data, xr.Dataset) and "unwrapped_phase" in data:
        _colour_by_verdict(figure, lines, report(data)["verdict"].tolist())
    else:
        lines.set_color([f"C{piece}" for piece in network.pieces[network.first]])
    axes.add_collection(lines)
    axes.plot(times, heights, "o", color="black", markersize=4)
    locator = dates.AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set(title=network.describe(), ylabel=label)
    return figure


def _colour_by_verdict(figure: "Figure", lines: "LineCollection", verdicts: list[str]) -> None:
    from matplotlib.lines import Line2D

    colours, widths = zip(*(_STYLES[verdict] for verdict in verdicts))
    lines.set(color=colours, linewidth=widths)
    keys = [
        Line2D([], [], color=colour, linewidth=width, label=f"{verdict}: {verdicts.count(verdict)}")
        for verdict, (colour, width) in _STYLES.items()
        if verdict in verdicts
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)


def _curves(network: Network, points: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """Return each pair's line as (pair, vertex, 2): a parabola of height `rise` between
    its dates.
    """
    along = np.linspace(0, 1, 33)
    curves = np.linspace(points[network.first], points[network.second], along.size, axis=1)
    curves[..., 1] += 4 * np.outer(rise, along * (1 - along))
    return curves
