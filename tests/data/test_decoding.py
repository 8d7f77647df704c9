"""The accessor reads an array as its attributes say, however it was opened."""

from functools import partial

import numpy as np
import pytest
import rioxarray
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xunwrap


@pytest.fixture(scope="module")
def plain():
    stack = xunwrap.simulate_stack((30, 40), dates=3)
    span = (stack.secondary_date - stack.reference_date).dt.days / 48
    phase = stack.true_phase.where(stack.mask) / 8 + 0.3 * span * xr.DataArray(range(40), dims="x")
    return xr.Dataset({"unwrapped_phase": phase.astype("f4"), "coherence": stack.coherence})


def packed(array, dtype, fill, fill_name, units, per_unit, span):
    """Within -span..span, with the given number of the array's own units to one of `units`."""
    step, offset = (1.0, 0.0) if dtype == "f4" else (span / per_unit / 15000, -2 * span / per_unit)
    values = (array / per_unit - offset) / step
    values = (values if dtype == "f4" else values.round()).fillna(fill).astype(dtype)
    attrs = {fill_name: fill, "units": units, "scale_factor": step, "add_offset": offset}
    return values.drop_attrs(deep=False).assign_attrs(attrs)


@given(
    st.sampled_from(["f4", "i4", "u2"]),
    st.sampled_from([0, 9999]),
    st.sampled_from(["_FillValue", "missing_value", "nodata"]),
    st.sampled_from([("rad", 1), ("Degrees", np.pi / 180), ("cycles", 2 * np.pi)]),
    st.booleans(),
)
def test_every_call_sees_radians_and_no_data(plain, dtype, fill, fill_name, units, lazy):
    stored = plain.assign(
        unwrapped_phase=packed(plain.unwrapped_phase, dtype, fill, fill_name, *units, 20),
        coherence=packed(plain.coherence, dtype, 9999, fill_name, "%", 0.01, 1),
    )
    stored = stored.chunk(x=17) if lazy else stored
    for call in (
        lambda data: data.unwrap.coarse_fine().unwrapped_phase,
        lambda data: data.unwrap.coarse_fine().coherence,
        lambda data: data.unwrapped_phase.unwrap.local_frequency().frequency_x,
        lambda data: data.unwrap.close_loops(reference=(5, 30)).unwrapped_phase,
        lambda data: data.unwrap.to_displacement(wavelength=1.0),
    ):
        found = call(stored)
        xr.testing.assert_allclose(found, call(plain), atol=5e-3)
        assert not {"scale_factor", fill_name} & set(found.attrs)


@pytest.mark.parametrize(
    "opener",
    [
        rioxarray.open_rasterio,
        partial(rioxarray.open_rasterio, masked=True),
        partial(rioxarray.open_rasterio, mask_and_scale=True),
        partial(rioxarray.open_rasterio, chunks=16),
    ],
)
def test_a_packed_geotiff_by_any_opener(plain, tmp_path, opener):
    pair = plain.unwrapped_phase[0]
    packed(pair, "i4", 0, "_FillValue", "radian", 1, 20).rio.to_raster(tmp_path / "a.tif")
    with opener(tmp_path / "a.tif") as opened:
        out = opened.unwrap.coarse_fine().compute()
    expected = pair.unwrap.coarse_fine()
    np.testing.assert_allclose(out.unwrapped_phase[0], expected.unwrapped_phase, atol=2e-3)
    assert not {"scale_factor", "_FillValue", "units"} & set(out.attrs)


def test_signed_bytes_that_stand_for_unsigned_ones(plain):
    counts = np.full((30, 40), 204, "u1")
    counts[0] = 255
    attrs = {"_Unsigned": "true", "_FillValue": np.int8(-1), "scale_factor": 1 / 255}
    out = plain.assign(coherence=(("y", "x"), counts.view("i1"), attrs)).unwrap.coarse_fine()
    np.testing.assert_allclose(out.coherence[1:], 0.8)
    assert out.unwrapped_phase[:, 0].isnull().all()


def test_metres_are_not_taken_for_phase(plain):
    metres = plain.unwrap.to_displacement(wavelength=0.05)
    for call in (metres.unwrap.coarse_fine, metres.unwrap.close_loops):
        with pytest.raises(ValueError, match="units 'm', a length"):
            call()


@pytest.mark.parametrize(
    "listed",
    [
        lambda cube: cube.stack(pixel=("y", "x")),
        lambda cube: cube[0].stack(pixel=("y", "x")),
        lambda cube: cube.rename(y="lat", x="lon").stack(id=("lat", "lon")).reset_index("id").T,
        lambda cube: xr.DataArray(cube.values[0], dims=("ifg", "point")),
        lambda cube: cube.isel(y=3),
    ],
)
def test_a_list_of_points_is_refused(plain, listed):
    with pytest.raises(ValueError, match=r"is a list of .*points"):
        listed(plain.unwrapped_phase).unwrap.coarse_fine()
