"""A CSV table with a row for each point and a column for each date, as a series of displacements.

A date's column is named like 20210105, 2021-01-05, D20210105 or d_20210105. StaMPS's export has no
names: its first row holds the reference's place and MATLAB's day numbers.
"""

import csv
import io
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xunwrap.data import schema
from xunwrap.data.dates import parse_date
from xunwrap.data.decoding import METRES_PER_UNIT
from xunwrap.data.table import delimiter_of
from xunwrap.data.text import cell_text, text_of
from xunwrap.read.facts import AWAY, UNKNOWN_SIGN
from xunwrap.read.files import File
from xunwrap.read.match import listed

_LARGEST = 2**31  # bytes. A table is read whole.
_DAY = r"(\d{4}-?\d\d-?\d\d)"
_HEADER = re.compile(rf"^.*(export_res|{_DAY}.*{_DAY}.*{_DAY})", re.MULTILINE)
_WORD = re.compile(r"(?!(nan|inf|n/a)$)[a-z](?!.*\d{4}).*")
_PLACES = {
    "lat": ("lat", "latitude", "pnt_lat"),
    "lon": ("lon", "long", "longitude", "pnt_lon"),
    "y": ("y", "northing"),
    "x": ("x", "easting"),
    "name": ("name", "pnt_id", "pid", "id"),
}
_MATLAB_1970 = 719_529


class Table(NamedTuple):
    series: xr.Dataset
    warnings: list[str]


def open_table(file: File, units: Any) -> Table:
    """Read a table whose displacements are in `units`, or else in those that its kind implies."""
    if units is not None and units not in METRES_PER_UNIT:
        raise ValueError(f"for the table {file}, units= is 'm', 'cm' or 'mm', not {units!r}")
    table = _cells(file)
    if is_stamps := str(table.columns[0]).startswith("export_res"):
        table = _named_from_first_row(table, file)
    days = {name: m[1] for name in table if (m := re.fullmatch(f"(?:d_?)?{_DAY}", str(name)))}
    found = {key: next((n for n in names if n in table), None) for key, names in _PLACES.items()}
    if len(days) < 2 or not len(table):
        raise ValueError(
            f"{file} is no series: it needs a row for each point, and a column for each date that "
            "is named like 20210105"
        )
    if not ((found["lat"] and found["lon"]) or (found["y"] and found["x"])):
        raise ValueError(
            f"{file} does not place its points; name two columns lat and lon, or y and x"
        )
    table = _placed_rows(
        table,
        [found[key] for key in (("lat", "lon") if found["lat"] and found["lon"] else "yx")],
        list(days),
        file,
    )
    times = np.array([parse_date(day, str(file)) for day in days.values()], "M8[ns]")
    if np.unique(times).size < times.size:
        raise ValueError(f"{file} has two columns for one date; remove one")
    coords: dict[str, Any] = {"time": times}
    for key, name in found.items():
        if name:
            values = (
                table[name].to_numpy(str) if key == "name" else _numbers(table, [name], file)[0]
            )
            coords[key] = "point", values
    if set(heights := [f"h2ph_{day}" for day in days.values()]) <= set(table):
        coords["h2ph"] = "time", np.nanmedian(_numbers(table, heights, file), axis=1)
    # stmtools writes metres. StaMPS and xunwrap write millimetres, as most services do.
    is_stmtools, is_own = "pnt_lat" in table, "positive" in table
    unit = units or ("m" if is_stmtools else "mm")
    guess = f"{file}: the displacements are taken as millimetres; state that with units="
    values = (_numbers(table, list(days), file) * METRES_PER_UNIT[unit]).astype(np.float32)
    sign = AWAY if is_own and (table["positive"] == "away").all() else UNKNOWN_SIGN
    attrs = {**schema.DISPLACEMENT, "sign_convention": sign}
    series = xr.Dataset(
        {"displacement": (("time", "point"), values, attrs)},
        coords,
        {"source_format": "csv", "sign_convention": sign},
    )
    warnings = [guess] * (not (units or is_stamps or is_stmtools or is_own))
    return Table(series.sortby("time"), warnings + _lost_dates(table, list(days), file))


def _placed_rows(
    table: pd.DataFrame, places: list[Any], days: list[Any], file: File
) -> pd.DataFrame:
    """Drop rows of mere text, such as a footer. A row of numbers must have its place."""
    lacks_place = ~np.isfinite(_numbers(table, places, file)).all(axis=0)
    lost = table[lacks_place]
    if (has_numbers := np.isfinite(_numbers(lost, days, file)).any(axis=0)).any():
        row = ", ".join(map(str, lost[has_numbers].iloc[0, :4]))
        raise ValueError(f"{file}: the row '{row}, ...' lacks {' or '.join(places)}; remove it")
    return table[~lacks_place]


def _lost_dates(table: pd.DataFrame, days: list[Any], file: File) -> list[str]:
    """Return a warning for filled columns that may be dates which a spreadsheet has
    spelled otherwise.
    """
    names = list(table)
    first, last = names.index(days[0]), names.index(days[-1])
    lost = [
        repr(name)
        for at, name in enumerate(names)
        if not re.fullmatch(rf"\w*?{_DAY}", name)
        and (first < at < last or (at and not _WORD.fullmatch(name)))
        and table.iloc[:, at].notna().any()
    ]
    warning = f"{file}: the column {listed(lost)} is not read; name a date's column like 20210105"
    return [warning] * bool(lost)


def _cells(file: File) -> pd.DataFrame:
    with file.open() as stream:
        text = text_of(stream, str(file), min(file.size(), _LARGEST))
    text = text.replace("\N{MINUS SIGN}", "-")
    if found := _HEADER.search(text[: 2**14]):  # A title may stand above the header.
        text = text[found.start() :]
    header = (text := text.lstrip()).partition("\n")[0]
    delimiter = delimiter_of(header)
    has_commas = delimiter != "," and re.search(r"\d,\d", text[: 2**16])
    try:
        names = [cell_text(name) for name in next(csv.reader([header], delimiter=delimiter), [])]
        table = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            decimal="," if has_commas else ".",
            header=None,
            skiprows=1,
            skipinitialspace=True,
            low_memory=False,
        )
        table.columns = pd.Index(names)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{file} is not a table with a name for each column: {error}") from None
    if (twice := [name for name in table.columns[table.columns.duplicated()] if name]) != []:
        raise ValueError(f"{file} has two columns called {twice[0]!r}; remove one")
    return table.dropna(how="all")


def _named_from_first_row(table: pd.DataFrame, file: File) -> pd.DataFrame:
    numbers = _numbers(table[:1], list(table)[3:], file)[:, 0]
    if not (np.abs(numbers - _MATLAB_1970) < 10**5).all():
        raise ValueError(f"the first row of {file} lacks StaMPS's day numbers; export it again")
    days = np.datetime_as_string((numbers - _MATLAB_1970).astype(int).astype("M8[D]"))
    return table[1:].set_axis(["lon", "lat", "velocity", *days], axis=1)


def _numbers(table: pd.DataFrame, names: list[Any], file: File) -> np.ndarray:
    """Return these columns as numbers on (column, row), with NaN for an empty cell."""
    try:
        return table[names].to_numpy(float).T
    except ValueError as error:
        raise ValueError(f"{file} has text where a number belongs: {error}") from None
