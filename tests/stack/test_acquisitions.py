from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.stack.acquisitions import read_acquisitions

DAYS = ["2024-01-13", "2024-01-25", "2024-02-18"]
BASELINES = [0, -83.5, 1405]
TABLE = "date,bperp\n2024-01-13,0\n2024-01-25,-83.5\n2024-02-18,1405\n"


def check(source):
    dates, baselines = read_acquisitions(source)
    np.testing.assert_array_equal(dates, np.array(DAYS, "M8[ns]"))
    assert baselines.tolist() == BASELINES


@pytest.mark.parametrize(
    "content",
    [
        TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        f"Órbitas, año 2024\n{TABLE}".encode("latin-1"),
        TABLE.replace("\n", "\n\n,\n# note\n"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "   "),
        TABLE.replace(",", " , ").replace("\n", ",\n"),
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace("date,bperp", '"DATE","Bperp [m]"'),
        TABLE.replace("date,bperp\n", ""),
        TABLE.replace("-83", "\N{MINUS SIGN}83"),
        "# date bperp\n20240113 0\n20240125 -83.5\n20240218 1405",
        "orbit,baseline,date\n7,1405,18Feb2024\n5,0,13/01/2024\n6,-83.5,2024-01-25T23:59:01Z\n",
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(content, tmp_path):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    check(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "source",
    [
        pd.DataFrame({"Date": DAYS, "bperp_m": BASELINES}),
        pd.DataFrame({"date": [20240113, 20240125, 20240218], "bperp": BASELINES}),
        pd.DataFrame({"bperp": BASELINES}, pd.to_datetime(DAYS)),
        pd.Series(BASELINES, pd.to_datetime(DAYS)),
        xr.DataArray(BASELINES, {"time": pd.to_datetime(DAYS)}),
        xr.Dataset({"bperp": ("date", BASELINES)}, {"date": pd.to_datetime(DAYS)}),
        {"date": DAYS, "bperp": BASELINES},
        dict(zip(map(date.fromisoformat, DAYS), BASELINES)),
        list(zip(np.array(DAYS, "M8[ns]"), BASELINES)),
    ],
)
def test_tables_in_memory(source):
    check(source)


@pytest.mark.parametrize(
    "source", [DAYS, pd.Series(DAYS), pd.to_datetime(DAYS), np.array(DAYS, "M8")]
)
def test_dates_alone(source):
    dates, baselines = read_acquisitions(source)
    np.testing.assert_array_equal(dates, np.array(DAYS, "M8[ns]"))
    assert baselines is None


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("2024-01-25", "01/02/2024", "line 3: '01/02/2024' may have its day or its month first"),
        ("2024-01-25", "2024-02-30", "line 3: '2024-02-30' is no date"),
        ("2024-01-25", "240125", "line 3: '240125' is no date"),
        ("2024-01-25", "2024-01-13", "line 3: 2024-01-13 is also in .*line 2"),
        ("-83.5", "", "line 3: the baseline '' is not a number"),
        ("-83.5", "nan", "line 3: the baseline 'nan' is not a number"),
        ("-83.5", "-83,5", "line 3 has 3 cells"),
        ("1405", '"1,405"', "line 4: the comma in '1,405' may mark decimals or thousands"),
        ("-83.5\n2024-02-18,1405", "-83\n2024-02-18,1.405", "line 4: the point in '1.405'"),
        ("bperp", "bperp,baseline", "line 1: .* all name baselines"),
        (TABLE, "a,b\n1,2\n", "no column of dates"),
        (TABLE, "date,bperp\n", "needs two acquisitions"),
        (TABLE, "2024-01-13,7,0\n", "line 1 has 3 columns"),
        (TABLE, "240101,5\n2024-01-13,0\n2024-01-25,1\n", "line 1: '240101' is no date"),
    ],
)
def test_an_ambiguous_table_names_line_and_cause(old, new, message, tmp_path):
    (tmp_path / "t.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_acquisitions(tmp_path / "t.csv")


@given(st.integers(0, len(TABLE)), st.text(',;\t" \n#-./0129aT', min_size=1, max_size=6))
def test_a_damaged_table_is_read_whole_or_refused(tmp_path_factory, place, junk):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_text(TABLE[:place] + junk + TABLE[place:])
    with suppress(ValueError):
        assert read_acquisitions(path)[0].size >= 3 - ("#" in junk)
