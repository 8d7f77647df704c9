from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.data.dates import given_pair, pair_in

JULY = (date(2018, 7, 19), date(2018, 7, 31))


@pytest.mark.parametrize(
    "name",
    [
        "geo_180719-180731.unw",
        "20180719_20180731.geo.cc.tif",
        "2018200_2018212",
        "2018-07-19_2018-07-31.nc",
        "Phase_ifg_IW2_VV_19Jul2018_31JUL2018.img",
        "subset_20180719_Orb_coh_19jul2018_31jul2018",
        "S1AA_20180719T150004_20180731T150005_VVP012_INT80_G_ueF_74C2_corr.tif",
        "S1_213524_IW1_20180719_20180731_VV_INT80_8E81_corr.tif",
        "track_999999_180719_180731.int",
        "NISAR_L2_GUNW_20180719T235950_20180720T000020_20180731T235950_20180801T000020_D.h5",
    ],
)
def test_spellings(name):
    assert pair_in(name) == JULY


def test_every_month_name():
    names = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
    for month, name in enumerate(names.split(), 1):
        assert pair_in(f"03{name}2019_14{name}2020") == (
            date(2019, month, 3),
            date(2020, month, 14),
        )


def test_two_digit_years_span_the_century():
    assert pair_in("991220-000124") == (date(1999, 12, 20), date(2000, 1, 24))


def test_days_of_the_year_may_count_from_zero():
    assert pair_in("2018199_2018211", january_first=0) == JULY


@pytest.mark.parametrize("name", ["psp_11176_21540_ort", "20180719.slc", "20181341_20181342", ""])
def test_other_numbers_are_not_dates(name):
    assert pair_in(name) is None


days = st.dates(date(1980, 1, 1), date(2070, 1, 1))


@given(
    st.lists(days, min_size=2, max_size=2, unique=True),
    st.sampled_from(["%y%m%d", "%Y%m%d", "%Y%j"]),
)
def test_the_order_is_kept(pair, style):
    assert pair_in(f"filt_{pair[0]:{style}}-{pair[1]:{style}}_4rlks.int") == tuple(pair)


def test_given_dates_of_any_type():
    assert given_pair(JULY) == given_pair(("2018-07-19", 20180731)) == JULY
    with pytest.raises(ValueError, match="not a pair"):
        given_pair("July")
