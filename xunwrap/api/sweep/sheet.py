"""The sweep's contact sheet: a column for each filter, and a row for each other setting."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xunwrap.data.schema import image_dims

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

_MOST_PANELS = 240  # a judgement: more would be slow to draw, and too many to compare
_THUMBNAIL_SIDE = 256  # pixels; a little more than a panel shows
_PANEL_INCHES = 2.1


class Setting(NamedTuple):
    """One combination of the swept options, by their coordinate labels."""

    fine: str
    filter: str
    strength: float | None
    threshold: float
    seed: str


def check_sheet(sheet: bool | str | os.PathLike[str], panels: int, overwrite: bool) -> None:
    """Raise before the runs, not after them, if the sheet cannot be drawn or saved."""
    if sheet and panels > _MOST_PANELS:
        raise ValueError(
            f"the contact sheet would have {panels} panels, and {_MOST_PANELS} is the most; "
            "try fewer pairs or settings, or pass sheet=False"
        )
    if isinstance(sheet, bool) or sheet is None:
        return
    path = Path(sheet)
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise ValueError(f"sheet must name a .png, .jpg, .pdf or .svg file, not {str(path)!r}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the sheet's folder {path.parent} does not exist; create it")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")


def thumbnail(out: xr.Dataset) -> xr.Dataset:
    """Return the unwrapped phase and components, decimated to at most `_THUMBNAIL_SIDE` pixels."""
    dims = image_dims(out["unwrapped_phase"])
    step = -(-max(out.sizes[dim] for dim in dims) // _THUMBNAIL_SIDE)
    return out[["unwrapped_phase", "conncomp"]].thin(dict.fromkeys(dims, step))


def draw_sheet(
    measures: Mapping[Setting, xr.Dataset],
    pictures: Mapping[Setting, xr.Dataset],
    path: str | os.PathLike[str] | None,
) -> None:
    """Save the sheet, or without a path make it pyplot's current figure."""
    from matplotlib.figure import Figure

    from xunwrap.api.figures import new_figure

    columns = list(dict.fromkeys(map(_column_title, pictures)))
    rows = list(dict.fromkeys(map(_row_title, pictures)))
    first = next(iter(pictures.values()))["unwrapped_phase"]
    *stack, y, x = first.dims
    places = [dict(zip(stack, index)) for index in np.ndindex(first.shape[:-2])]
    height = _PANEL_INCHES * np.clip(first.sizes[y] / first.sizes[x], 0.6, 1.5) + 0.45
    inches = (_PANEL_INCHES * len(columns) + 1.6, height * len(rows) * len(places) + 0.5)
    figure = new_figure(inches) if path is None else Figure(inches, layout="constrained")
    grid = figure.subplots(len(places) * len(rows), len(columns), squeeze=False)
    for place, axes in zip(places, np.split(grid, len(places))):
        images = [
            _panel(
                axes[rows.index(_row_title(run)), columns.index(_column_title(run))],
                picture.isel(place),
                measures[run].isel(place),
            )
            for run, picture in pictures.items()
        ]
        _share_colours(images)
        figure.colorbar(images[0], ax=axes, label="radians", aspect=15 * len(rows))
        where = "".join(f"{dim} {first[dim].values[index]}\n" for dim, index in place.items())
        for axis, title in zip(axes[:, 0], rows):
            axis.set_ylabel(where + title, fontsize=9, parse_math=False)
        for axis, title in zip(axes[0], columns):
            axis.set_title(title, fontsize=10)
    figure.suptitle("pale: not trusted; grey: not unwrapped", fontsize=9)
    if path is not None:
        figure.savefig(Path(path), dpi=100)


def _column_title(run: Setting) -> str:
    return "no filter" if run.strength is None else f"{run.filter} {run.strength:g}"


def _row_title(run: Setting) -> str:
    seed = "" if run.seed == "none" else f"\nseed {run.seed}"
    solver = run.fine.replace(", ", ",\n").replace("(", "(\n", 1)
    return f"{solver}\nthreshold {run.threshold:g}{seed}"


def _panel(axis: "Axes", picture: xr.Dataset, found: xr.Dataset) -> "AxesImage":
    phase = np.ma.masked_invalid(picture["unwrapped_phase"].values)
    opacity = np.where(picture["conncomp"].values > 0, 1, 0.4)
    centred = phase - np.ma.median(phase) if phase.count() else phase
    axis.imshow(phase.mask * 0.45, cmap="Greys", vmin=0, vmax=1, interpolation="nearest")
    image = axis.imshow(centred, alpha=opacity, interpolation="nearest")
    axis.set(xticks=[], yticks=[])
    axis.set_xlabel(
        f"area {found['area'].item():.0%}, components {found['components'].item()}\n"
        f"residues {found['residues'].item():,}, jumps {found['discontinuities'].item():,}",
        fontsize=8,
    )
    return image


def _share_colours(images: list["AxesImage"]) -> None:
    """Give all panels one colour range, which spans at least -π to π."""
    values = np.concatenate([np.ma.array(image.get_array()).compressed() for image in images])
    low, high = np.percentile(values, [0.5, 99.5]) if values.size else (0, 0)
    for image in images:
        image.set_clim(min(low, -np.pi), max(high, np.pi))
