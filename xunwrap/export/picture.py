"""Saving a Matplotlib figure, with the same safeguards as any other output."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from xunwrap.store.commit.file_set import Files, Product
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.work import claimed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def save_picture(
    draw: Callable[[], "Figure"], path: str | os.PathLike[str], data: xr.Dataset, *, overwrite: bool
) -> None:
    """Save the figure that `draw` makes of `data`. `path` is checked before anything is drawn."""
    from matplotlib import pyplot

    if Path(path).suffix.lower() not in _SUFFIXES or "://" in os.fspath(path):
        raise ValueError(f"{path} must be a local file that ends in one of {', '.join(_SUFFIXES)}")
    output = Folder.at(path)
    with claimed(output, data, overwrite=overwrite) as work:
        Files(work, [Product([output.path], Path.touch)]).check()
        figure = draw()
        try:
            Files(work, [Product([output.path], partial(figure.savefig, dpi=120))]).write({})
        finally:
            pyplot.close(figure)
