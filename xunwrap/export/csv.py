"""The histories of a series as a table, with a row for each point and a column for each date.

Lengths are in millimetres. Dates are named D20210105, as the time series plug-ins of QGIS expect.
An unwrapped list of points has a column for each variable and date, such as conncomp_20210105.
"""

import csv
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data import schema
from xunwrap.data.places import Pixel, Point, axis_values, degrees_at, listed, locate, name_of
from xunwrap.export.images import label
from xunwrap.plan.lazy import selected
from xunwrap.plan.parts import labels_of
from xunwrap.read.facts import says_away_is_positive
from xunwrap.store.commit.file_set import Product

_VALUES_AT_A_TIME = 2**22
_UNITS = {"m": "_mm", "m/year": "_mm_per_year"}
_FIGURES = ("temporal_coherence", "pair_count", "gap_count", "joined")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def products(
    series: xr.Dataset, path: Path, points: Sequence[Point] | None = None
) -> list[Product]:
    """Return the given points, or all with a velocity.

    A `.csvt` file tells QGIS the columns' types.
    """
    dims = schema.ground_dims(series.get("velocity", schema.main_image(series)))
    named = [(locate(series, dims, point, "points"), name_of(point)) for point in listed(points)]
    write = partial(_write, series.transpose(..., *dims), dims, named)
    return [Product([path, path.with_suffix(".csvt")], write)]


def _write(
    series: xr.Dataset,
    dims: Sequence[Hashable],
    points: list[tuple[Pixel, Any]],
    path: Path,
    types: Path,
) -> None:
    sign = "away" if says_away_is_positive(series.attrs.get("sign_convention")) else "as the phase"
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        for number, (pixels, columns) in enumerate(_pieces(series, dims, [p for p, _ in points])):
            texts = {"name": [_as_text(points[number][1])]} if points else {}
            degrees = degrees_at(series, dims, pixels)
            places = dict(zip(("lon", "lat"), degrees[::-1])) if degrees else {}
            for dim, at in zip(dims, pixels):
                for name in schema.place_names(series, dim) or [dim] if len(dims) == 1 else [dim]:
                    places.setdefault(str(name), axis_values(series, name)[at])
            if not points and "name" in series.coords and series["name"].dims == tuple(dims):
                texts = {"name": [*map(_as_text, series["name"].values[pixels[0]])]}
            cells = texts | {name: _numbers(values, ".10g") for name, values in places.items()}
            cells["positive"] = [sign] * len(pixels[0])
            cells |= {name: _numbers(values, ".6g") for name, values in columns.items()}
            if not number:
                writer.writerow(map(_as_text, cells))
                kinds = ("String" if name in (*texts, "positive") else "Real" for name in cells)
                types.write_text(",".join(kinds) + "\n")
            writer.writerows(zip(*cells.values()))


def _pieces(
    series: xr.Dataset, dims: Sequence[Hashable], pixels: list[Pixel]
) -> Iterator[tuple[list[np.ndarray], dict[str, np.ndarray]]]:
    """Yield the rows, the columns and the table's numbers for each point, or each strip."""
    names = [name for name in (*schema.FITTED, *_FIGURES, "displacement") if name in series]
    names = names or [name for name in schema.LAYERS if name in series.data_vars]
    if any(series[name].dtype.kind == "c" for name in names):
        raise ValueError("a table cannot hold a complex phase; unwrap it first")
    shape, size = [series.sizes[dim] for dim in dims], max(series[name].size for name in names)
    rows = max(_VALUES_AT_A_TIME * shape[0] // size, 1)
    strips = [
        (np.s_[at : at + rows], *(np.s_[0:n] for n in shape[1:])) for at in range(0, shape[0], rows)
    ]
    for window in [[np.s_[at : at + 1] for at in pixel] for pixel in pixels] or strips:
        part = selected(series[names], dict(zip(dims, window))).compute(scheduler="sync")
        kept = np.ones([part.sizes[dim] for dim in dims], bool)
        if "velocity" in part and not pixels:
            kept = np.isfinite(part["velocity"].values)
        columns = {}
        for name, layer in part.data_vars.items():
            unit = _UNITS.get(layer.attrs.get("units", "m" if name == "displacement" else ""), "")
            values = layer.values[..., kept] * (1000 if unit else 1)
            if layer.ndim == len(dims):
                columns[f"{name}{unit}"] = values
                continue
            lead = layer.dims[0]
            is_pairs = "secondary_date" in layer.coords
            for own, row in zip(
                labels_of(series, [lead])[str(lead)]
                if is_pairs
                else map(label, layer[lead].values),
                values,
            ):
                columns[f"D{own}" if name == "displacement" else f"{name}_{own}{unit}"] = row
        yield [at + span.start for at, span in zip(np.nonzero(kept), window)], columns


def _numbers(values: np.ndarray, form: str) -> list[str]:
    """An empty cell is no data."""
    return [format(value, form) if value == value else "" for value in values.tolist()]


def _as_text(name: Any) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    return "'" * str(name).lstrip(" ").startswith(_FORMULA_STARTS) + str(name)
