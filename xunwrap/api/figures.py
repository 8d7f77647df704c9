"""Creating pyplot figures that a notebook shows only once.

This module imports matplotlib, which is slow, so import it only within a function that draws.
"""

from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure


class _Figure(Figure):
    def _ipython_display_(self) -> None:
        """Show the figure that a cell returns, which the inline backend would show again."""
        from IPython.core.getipython import get_ipython
        from IPython.display import display

        shell: Any = get_ipython()
        formatters = shell.display_formatter.formatters
        shown = {kind: formatter(self) for kind, formatter in formatters.items()}
        display({kind: data for kind, data in shown.items() if data is not None}, raw=True)
        if "inline" in pyplot.get_backend():
            pyplot.close(self)


def new_figure(inches: tuple[float, float]) -> Figure:
    """Return an empty figure with a constrained layout."""
    return pyplot.figure(figsize=inches, layout="constrained", FigureClass=_Figure)
