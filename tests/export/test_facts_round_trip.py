"""A stack with unusual facts comes back from every export with the same facts."""

import json

import numpy as np
import pytest
import xarray as xr

import xunwrap
from xunwrap.export.dispatch import FORMATS
from xunwrap.read.facts import AWAY, SENTINEL_1, UNKNOWN_SIGN

pytestmark = pytest.mark.filterwarnings("ignore:export to MintPy")
NAMES = {"zarr": "out.zarr", "netcdf": "out.nc", "mintpy": "out.h5"}
EVERY = ["zarr", *(name for name in FORMATS if name != "source")]
L_BAND = {"wavelength": 0.2384, "azimuth_looks": 7, "range_looks": 3, "nlooks": 12.5}
TRACK = {"HEADING": "-12.5", "CENTER_LINE_UTC": "86399.0", "PLATFORM": "ALOS"}


@pytest.fixture
def stack():
    """In the south-west, before 2000, with negative baselines, a mask and unlabelled noise."""
    data = xunwrap.simulate_stack((40, 48), dates=3).rename(true_phase="unwrapped_phase")
    data = data[["unwrapped_phase", "coherence", "mask"]].drop_attrs(deep=False)
    data["conncomp"] = xr.ones_like(data.unwrapped_phase, "u4").where(data.x > data.x[4], 0)
    days = np.array(["1996-02-29", "1999-12-31", "2000-01-01"], "M8[ns]")
    return data.assign_coords(
        y=-43.5 - np.arange(40) / 3600,
        x=-179.9 + np.arange(48) / 1800,
        reference_date=("pair", days[[0, 0, 1]]),
        secondary_date=("pair", days[[1, 2, 2]]),
        bperp=("pair", [-1405.25, -5.25, 1400.0]),
    ).rio.write_crs(4326)


def back_from(format, stack, folder):
    path = folder / NAMES.get(format, "out")
    if format == "zarr":
        stack.unwrap.to_zarr(path, progress=False)
    else:
        stack.unwrap.export(path, format=format)
    return xunwrap.open_stack(path).sortby("y", ascending=False)


@pytest.mark.parametrize("format", EVERY)
def test_the_facts_come_back(format, stack, tmp_path):
    stack.attrs = {**L_BAND, **TRACK, "sign_convention": AWAY}
    back = back_from(format, stack, tmp_path)
    assert {key: back.attrs.get(key) for key in stack.attrs} == stack.attrs
    assert "wavelength_assumed" not in back.attrs and back.rio.crs.is_geographic
    for name in ("reference_date", "secondary_date", "bperp"):
        np.testing.assert_array_equal(back[name], stack[name])
    for name in ("y", "x"):
        np.testing.assert_allclose(back[name], stack[name], rtol=0, atol=1e-7)
    is_kept = stack["mask"] & ((stack.conncomp > 0) | ("conncomp" in back))
    phase = back.unwrapped_phase.where(back["mask"]) if "mask" in back else back.unwrapped_phase
    np.testing.assert_allclose(phase, stack.unwrapped_phase.where(is_kept), atol=1e-6)
    if format == "licsbas":
        assert "radar_freq=12575" in (tmp_path / "out/metadata.txt").read_text()


@pytest.mark.parametrize("format", EVERY)
def test_what_was_not_known_does_not_come_back_as_a_fact(format, stack, tmp_path):
    doubts = {"wavelength_assumed": "no file states it", "sign_convention": UNKNOWN_SIGN}
    stack.attrs = {"wavelength": SENTINEL_1.wavelength, **doubts}
    back = back_from(format, stack.drop_vars("bperp"), tmp_path)
    assert back.sign_convention == UNKNOWN_SIGN and "bperp" not in back.coords
    with pytest.warns(UserWarning, match="wavelength of 0.0555 m is assumed"):
        back.unwrap.to_displacement()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_is_strict_json_whatever_the_attributes(zarr_format, stack, tmp_path):
    stack.attrs = {"height": np.float32("nan"), "range": np.array([0, np.inf])}
    stack["coherence"].attrs = {"missing_value": np.nan, "valid_range": [np.nan, 1]}
    store = tmp_path / "a.zarr"
    stack.unwrap.to_zarr(store, zarr_format=zarr_format, overviews=[2], progress=False)
    for file in (*store.rglob("*.json"), *store.rglob(".z*")):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    back = xunwrap.open_stack(store)
    assert back.attrs["range"] == [0, "Infinity"]
    np.testing.assert_array_equal(back.coherence, stack.coherence)
    level = xr.open_zarr(store, group="overviews/2", consolidated=False)
    assert [one["name"] for one in level.zarr_conventions] == ["proj", "spatial"]
