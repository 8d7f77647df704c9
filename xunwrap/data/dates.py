"""Parsing and formatting dates in file names, table cells and coordinates."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from xunwrap.data.text import cell_text

Dates = tuple[date, date]
"""The reference and the secondary date. Either may be the earlier.

They are datetimes in a stack that has several acquisitions on one day.
"""

# Spelled out, because strptime's %b follows the locale.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEARS = range(1978, 2078)
"""Years accepted in file names: from Seasat on, and one century, so that YY is unambiguous."""
_CLOCK = r"(?:[01]\d|2[0-3])[0-5]\d(?:[0-5]\d)?"
_FULL = re.compile(rf"(?<!\d)(\d{{4}})(-?)(\d\d)\2(\d\d)(T\d{{4,6}}|{_CLOCK})?(?!\d)", re.I | re.A)
IN_A_NAME = rf"\d{{8}}(?:T?{_CLOCK})?"
"""A regular expression for YYYYMMDD, which a time of day may follow, with or without a T."""
_NAMED = re.compile(rf"(?<!\d)(\d\d)({'|'.join(_MONTHS)})(\d{{4}})(?!\d)", re.I | re.A)
_ORDINAL = re.compile(r"(?<!\d)(?=(\d{4})(\d{3})[-_](\d{4})(\d{3})(?!\d))", re.A)
_SHORT = re.compile(r"(?<!\d)(?=(\d{6})(?:T\d{4})?[-_](\d{6})(?!\d))", re.A)
_ANY = re.compile(rf"{_NAMED.pattern}|\d{{4}}-\d\d-\d\d|\d{{6,8}}(T\d+)?", re.I | re.A)
_TIMED = re.compile(r"(?<!\d)\d{4}-?\d\d-?\d\dT\d\d:?\d\d(?::?\d\d)?(?!\d)", re.A)
_ONE_PASS = timedelta(minutes=5)
"""Times that are closer than this count as one acquisition.

The frames of one pass start seconds apart. A shorter time would split them, and a longer one would
merge repeated airborne passes. The value is a judgement.
"""
_TIME = r"(?:[t ]\s*\d\d?:?\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d)(?:\.0)?)" + _TIME)
_YEAR_LAST = re.compile(r"(\d\d?|[a-z]{3,9})[-/., ]*(\d\d?|[a-z]{3,9})[-/., ]*(\d{4})" + _TIME)


def parse_date(cell: Any, place: str) -> date:
    """Return the date in a value of any common type or spelling.

    `place` starts the error message.
    """
    readings = possible_dates(cell)
    if len(readings) > 1:
        raise ValueError(
            f"{place}: {cell!r} may have its day or its month first; write dates as YYYY-MM-DD"
        )
    if not readings or not (day := _day(*readings[0], range(1901, 2200))):
        raise ValueError(f"{place}: {cell!r} is no date; write dates as YYYY-MM-DD")
    return day


def possible_dates(cell: Any) -> list[tuple[int, int, int]]:
    """Return each (year, month, day) that a value could mean: two for "03/04/2020", or none."""
    text = cell_text(cell)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(group) for group in match.groups() if group)
        return [(year, month, day)]
    if text.isdigit() or not (match := _YEAR_LAST.fullmatch(text)):
        return []
    readings = set()
    for days, months in (match.group(1, 2), match.group(2, 1)):
        named = months[:3] in _MONTHS
        if days.isdigit() and (named or (months.isdigit() and int(months) <= 12)):
            month = _MONTHS.index(months[:3]) + 1 if named else int(months)
            readings.add((int(match[3]), month, int(days)))
    return sorted(readings)


def pair_in(text: str, january_first: int = 1) -> Dates | None:
    """Return the pair of dates in `text`, in the order written.

    It tries the spellings of `days_in`, then YYYYDDD_YYYYDDD (year and day of the year), then
    YYMMDD_YYMMDD. `january_first` is the DDD of 1 January: 0 or 1.
    """
    days = days_in(text)
    # NISAR gives the start and the end of each acquisition.
    if len(days) == 4 and len(re.findall(r"\dT\d", text)) == 4:
        days = days[::2]
    if len(days := list(dict.fromkeys(days))) >= 2:
        return days[0], days[1]
    candidates = [
        (_from_day_of_year(year, day, january_first), _from_day_of_year(year2, day2, january_first))
        for year, day, year2, day2 in _ORDINAL.findall(text)
    ] + [(_from_yymmdd(first), _from_yymmdd(second)) for first, second in _SHORT.findall(text)]
    return next(((first, second) for first, second in candidates if first and second), None)


def days_in(text: str) -> list[date]:
    """Return each date in `text` that is written as 20180719, 2018-07-19 or 19Jul2018,
    with any time.
    """
    full = [(int(y), int(m), int(d)) for y, _, m, d, _ in _FULL.findall(text)]
    named = [(int(y), _MONTHS.index(m.lower()) + 1, int(d)) for d, m, y in _NAMED.findall(text)]
    # SNAP's names can hold both spellings. The pair is then the two dates like 19Jul2018.
    return [day for parts in (named if len(named) > 1 else full + named) if (day := _day(*parts))]


def first_pair(texts: Iterable[str], january_first: int = 1) -> Dates | None:
    """Return the pair of dates in the first of `texts` that has one."""
    return next((pair for text in texts if (pair := pair_in(text, january_first))), None)


def times_in(text: str) -> Dates | None:
    """Return the datetimes in `text`, if it has exactly two, as [YY]YYMMDD[T]HHMM[SS] or
    in ISO form.
    """
    text = re.sub(r"(?<!\d)(\d{6})(?=T\d)", lambda day: str(_from_yymmdd(day[1])), text, flags=re.A)
    text = re.sub(rf"(?<!\d)(\d{{8}})({_CLOCK})(?!\d)", r"\1T\2", text, flags=re.A)
    try:
        first, second = map(datetime.fromisoformat, _TIMED.findall(text))
    except ValueError:
        return None
    return first, second


def share_a_day(pairs: Sequence[Dates | None]) -> bool:
    """Tell whether these pairs of datetimes include two different acquisitions on one day."""
    times = sorted({time for pair in pairs for time in pair or ()})
    steps = zip(times, times[1:])  # noqa: RUF007
    return any(a.toordinal() == b.toordinal() and b - a > _ONE_PASS for a, b in steps)


def is_ordinal(text: str) -> bool:
    """Tell whether `text` has a pair written as YYYYDDD_YYYYDDD."""
    return bool(_ORDINAL.search(text))


def without_dates(text: str) -> str:
    """Return `text` with "#" in place of everything that looks like a date."""
    return _ANY.sub("#", text)


def given_pair(value: Any) -> Dates:
    """Parse one entry of `dates=`: text that holds both dates, or two dates of any common type."""
    text = value if isinstance(value, str) else "_".join(map(str, np.atleast_1d(value)))
    if (pair := pair_in(text)) is None:
        raise ValueError(
            f"dates= has {value!r}, which is not a pair of dates like '20200101_20200113'"
        )
    return pair


def label(dates: Dates, pattern: str = "{:%Y%m%d}_{:%Y%m%d}") -> str:
    """Return the pair as text. Datetimes get THHMM after the day."""
    if isinstance(dates[0], datetime):
        pattern = pattern.replace("%d}", "%dT%H%M}")
    return pattern.format(*dates)


def named_day(day: date) -> str:
    """Return the date as SNAP writes it: 19Jul2018."""
    return f"{day.day:02}{_MONTHS[day.month - 1].title()}{day.year}"


def _day(year: int, month: int, day: int, years: range = _YEARS) -> date | None:
    try:
        return date(year, month, day) if year in years else None
    except ValueError:
        return None


def _from_yymmdd(digits: str) -> date | None:
    """Return the date of YYMMDD."""
    year = _YEARS.start + (int(digits[:2]) - _YEARS.start) % 100
    return _day(year, int(digits[2:4]), int(digits[4:]))


def _from_day_of_year(year: str, day: str, january_first: int) -> date | None:
    """Return the date of a year and a day of that year."""
    start = _day(int(year), 1, 1)
    found = start and start + timedelta(int(day) - january_first)
    return found if found and found.year == int(year) else None
