"""The cells and numbers of a text table, as a program wrote it or as a spreadsheet saved it.

A `place`, such as "file, line 3", starts each error message.
"""

import csv
import math
import re
from collections.abc import Sequence
from typing import Any

from xunwrap.data.text import cell_text

_WITH_DECIMAL_COMMA = re.compile(r"[-+\N{MINUS SIGN}]?\d{1,7},\d+([eE][-+]?\d+)?")
_MARKS = {",": "comma", ".": "point"}


def lines_of(text: str, name: object) -> list[tuple[str, str]]:
    """Return the place and the text of each line that has a cell."""
    return [
        (f"{name}, line {number}", line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(',;|"\t \xa0')
    ]


def delimiter_of(line: str) -> str:
    """Return the sign that parts the cells of a line. In `a 1,5 2,25` that is the space."""
    words = line.split()
    if len(words) > 1 and all(_WITH_DECIMAL_COMMA.fullmatch(w) for w in words if "," in w):
        line = line.replace(",", "")
    return next((mark for mark in "\t;|," if mark in line.strip()), " ")


def split(line: str, delimiter: str, place: str) -> list[str]:
    """Return the cells of a line, without the empty ones at its end."""
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"{place} is not a row of a table: {error}") from None
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def rows_of(text: str, name: object) -> list[tuple[str, list[str]]]:
    """Return the place and the filled cells of each line, for a processor's table without
    a header.
    """
    rows = ((place, split(line, delimiter_of(line), place)) for place, line in lines_of(text, name))
    return [
        (place, [word for cell in cells for word in cell_text(cell).split()])
        for place, cells in rows
        if cells and not cells[0].lstrip().startswith("#")
    ]


def baselines_of(column: Sequence[tuple[str, Any]]) -> list[float]:
    """Return the metres in a column of (place, cell), with a decimal point or comma.

    A number such as 1,405 is refused if its sign may separate thousands: if no other cell shows
    that the sign marks decimals, and it is a comma or there are also whole numbers such as 948.
    """
    texts = [cell_text(cell).removesuffix("m").replace(" ", "") for _, cell in column]
    typed = [(place, t) for (place, cell), t in zip(column, texts) if isinstance(cell, str)]
    has_whole = any(re.fullmatch(r"[-+]?[1-9]\d*", text) for _, text in typed)
    for mark, word in _MARKS.items():
        marked = [(place, text) for place, text in typed if mark in text]
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}").fullmatch
        if marked and all(grouped(text) for _, text in marked) and (has_whole or mark == ","):
            raise ValueError(
                f"{marked[0][0]}: the {word} in {marked[0][1]!r} may mark decimals or thousands; "
                "write decimals with a point in every baseline, and no separator of thousands"
            )
    if commas := [place for place, text in typed if "," in text]:
        for place, text in ((place, text) for place, text in typed if "." in text):
            raise ValueError(
                f"{commas[0]} has a comma in its baseline, which may mark decimals or thousands, "
                f"as {place} has {text!r}; write decimals with a point, and no other separator"
            )
    return [_metres(text, *entry) for text, entry in zip(texts, column)]


def _metres(text: str, place: str, cell: Any) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{place}: the baseline {cell!r} is not a number; give it in metres")
    return value
