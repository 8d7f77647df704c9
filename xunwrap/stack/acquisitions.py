"""Reading acquisition dates and perpendicular baselines from a text file or a table."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xunwrap.data.dates import parse_date, possible_dates
from xunwrap.data.table import baselines_of, delimiter_of, lines_of, split
from xunwrap.data.text import cell_text, read_text

Acquisitions: TypeAlias = (
    str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping[Any, float] | Iterable[Any]
)

Row = tuple[str, Sequence[Any]]
"""A row's location for error messages, such as "file, line 3", and its cells."""

_DATE_COLUMN = re.compile(r"(acq(uisition)?|scene|start)?(date(time)?s?|time|day)|yyyymmdd")
_BASELINE_COLUMN = re.compile(
    r"(b_?perp|pbase|bp|(perp(endicular)?)?baselines?)(in)?(m|met(er|re)s)?"
)


def read_acquisitions(source: Acquisitions) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the dates in ascending order, and their baselines in metres if there are any."""
    rows = _rows(source)
    if len(rows) < 2:
        raise ValueError(f"a pair needs two acquisitions, but {len(rows)} were given")
    places: dict[date, str] = {}
    for place, cells in rows:
        if (day := parse_date(cells[0], place)) in places:
            raise ValueError(f"{place}: {day} is also in {places[day]}; keep one of the two")
        places[day] = place
    order = np.argsort(days := np.array(list(places), "M8[ns]"))
    baselines = baselines_of([(place, cells[1]) for place, cells in rows if len(cells) > 1])
    return days[order], np.array(baselines)[order] if baselines else None


def _rows(source: Acquisitions) -> list[Row]:
    """Return rows of a date, or of a date and a baseline."""
    if isinstance(source, str | os.PathLike):
        return _file_rows(source)
    if isinstance(source, xr.Dataset):
        source = source.to_dataframe().reset_index()
    elif isinstance(source, xr.DataArray) and source.dtype.kind in "fiu":
        source = source.to_series()
    if isinstance(source, pd.DataFrame):
        dated = any(_DATE_COLUMN.fullmatch(_letters(name)) for name in source.columns)
        table = source if dated else source.rename_axis("date").reset_index()
        if not dated and isinstance(source.index, pd.RangeIndex):
            raise ValueError(f"found no column 'date' among {list(source.columns)}; rename yours")
        cells = table.iloc[:, _columns(list(table.columns), "the table")].itertuples(index=False)
    elif isinstance(source, pd.Series) and isinstance(source.index, pd.RangeIndex):
        cells = zip(source)
    elif isinstance(source, Mapping) and any(np.ndim(value) for value in source.values()):
        return _rows(pd.DataFrame(source))
    elif isinstance(source, Mapping | pd.Series):
        cells = source.items()
    elif isinstance(source, Iterable):
        items = np.asarray(source) if hasattr(source, "__array__") else source
        cells = (item if np.ndim(item) else [item] for item in items)
    else:
        raise TypeError(f"acquisitions must be a file, a table or dates, not {source!r}")
    rows: list[Row] = [(f"row {number}", row) for number, row in enumerate(cells)]
    if any(len(row) != len(rows[0][1]) or len(row) not in (1, 2) for _, row in rows):
        raise ValueError("each acquisition must be a date, or else each a (date, baseline)")
    return rows


def _file_rows(path: str | os.PathLike[str]) -> list[Row]:
    """Return the rows of a text file.

    Lines before the header, or before the first date, are skipped.
    """
    lines = lines_of(read_text(path), os.fspath(path))
    for skipped, (place, line) in enumerate(lines):
        delimiter = delimiter_of(line)
        cells = split(line.lstrip("# "), delimiter, place)
        if any(_DATE_COLUMN.fullmatch(_letters(cell)) for cell in cells):
            columns, body = _columns(cells, place), lines[skipped + 1 :]
        elif not line.lstrip().startswith("#") and cells and _starts_with_date(cells):
            if len(cells) > 2:
                raise ValueError(
                    f"{place} has {len(cells)} columns and no header; "
                    "add a header line that names the columns 'date' and 'bperp'"
                )
            columns, body = list(range(len(cells))), lines[skipped:]
        else:
            continue
        return [
            (place, _pick(split(line, delimiter, place), columns, len(cells), place))
            for place, line in body
            if not line.lstrip().startswith("#")
        ]
    raise ValueError(f"{os.fspath(path)} has no column of dates; name one 'date' in a header line")


def _starts_with_date(cells: list[str]) -> bool:
    """Tell whether the first cell looks like a date, so that a malformed one is refused,
    not skipped.
    """
    return bool(possible_dates(cells[0]) or re.fullmatch(r"[\d./-]{5,}", cell_text(cells[0])))


def _pick(cells: list[str], columns: list[int], width: int, place: str) -> list[str]:
    if len(cells) > width:
        raise ValueError(
            f"{place} has {len(cells)} cells, where the table has {width} columns; "
            "write decimals with a point, and no separator of thousands"
        )
    return [cells[column] if column < len(cells) else "" for column in columns]


def _columns(names: Sequence[Any], place: str) -> list[int]:
    """Return the position of the dates, then that of the baselines if there are any."""
    columns = []
    for role, pattern in (("dates", _DATE_COLUMN), ("baselines", _BASELINE_COLUMN)):
        matches = [i for i, name in enumerate(names) if pattern.fullmatch(_letters(name))]
        if len(matches) > 1:
            raise ValueError(f"{place}: {[names[i] for i in matches]} all name {role}; keep one")
        columns += matches
    return columns


def _letters(name: Any) -> str:
    return re.sub("[^a-z]", "", cell_text(name))
