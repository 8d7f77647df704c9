import dask
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr

import xunwrap
from xunwrap.api.conversions import (
    height_of_ambiguity,
    remove_flat_earth,
    to_displacement,
    to_height,
)

ERS = {"wavelength": 0.056, "slant_range": 850e3, "incidence": 23}


def result(**coords):
    phase = xr.DataArray(np.full((2, 3, 4), 2 * np.pi, np.float32), dims=("pair", "y", "x"))
    coords |= {"y": [3.0, 2, 1], "x": [1.0, 2, 3, 4]}
    return xr.Dataset({"unwrapped_phase": phase}, coords, {"wavelength": 0.056})


def test_the_height_of_ambiguity_of_ers():
    assert height_of_ambiguity(100, **ERS) == pytest.approx(93, abs=0.01)
    heights = height_of_ambiguity(xr.DataArray([-200, 0]), **ERS)
    np.testing.assert_allclose(heights, [-46.5, np.inf], atol=0.01)
    assert heights.units == "m"


def test_one_fringe_is_half_a_wavelength_or_one_height_of_ambiguity():
    out = result(bperp=("pair", [-100, 0])).rio.write_crs(32614).chunk(pair=1)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        motion, height = to_displacement(out), to_height(out, slant_range=850e3, incidence=23)
        flat = remove_flat_earth(out, slant_range=850e3, incidence=23, range_spacing=8)
    np.testing.assert_allclose(motion, 0.028, rtol=1e-6)
    np.testing.assert_allclose(height[:, 0, 0], [93, np.nan], atol=0.01)
    for layer, units in [(motion, "m"), (height, "m"), (flat, "radian")]:
        assert (layer.units, layer.dtype, layer.rio.crs) == (units, np.float32, out.rio.crs)


@pytest.mark.parametrize("varying", [False, True])
def test_signs_and_sizes_match_the_ranges_from_two_orbits(varying):
    columns = 4000 if varying else 12
    look, bperp, spacing = np.deg2rad(23), 5, 7.9
    altitude = 850e3 * np.cos(look)
    ranges = 850e3 + spacing * np.arange(columns)
    heights = np.array([[0.0], [40.0]])
    ground = np.sqrt(ranges**2 - (altitude - heights) ** 2)
    secondary = np.hypot(ground - bperp * np.cos(look), altitude + bperp * np.sin(look) - heights)
    phase = xr.DataArray(4 * np.pi / 0.056 * (secondary - ranges), dims=("y", "x"))
    geometry = ERS | {"bperp": bperp}
    if varying:
        angles = xr.DataArray(np.arccos(altitude / ranges), dims="x")
        geometry |= {
            "slant_range": xr.DataArray(ranges, dims="x"),
            "incidence": np.rad2deg(angles),
            "bperp": bperp * np.cos(angles - look),
        }
    flat = remove_flat_earth(phase, range_spacing=spacing, **geometry)
    np.testing.assert_allclose(to_height(flat - flat[0, 0], **geometry) - heights, 0, atol=0.1)
    interferogram = remove_flat_earth(np.exp(1j * phase), range_spacing=spacing, **geometry)
    np.testing.assert_allclose(interferogram, np.exp(1j * flat), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bperp": None}, ValueError, "pass bperp= in metres"),
        ({"bperp": 0}, ValueError, "bperp is 0"),
        ({"bperp": np.nan}, ValueError, "not nan"),
        ({"bperp": [1, 2]}, TypeError, "number or a DataArray"),
        ({"wavelength": 5.6}, ValueError, "wavelength must be in metres"),
        ({"wavelength": "C"}, TypeError, "number of metres"),
        ({"incidence": 0.4}, ValueError, "incidence must be in degrees"),
        ({"incidence": xr.DataArray([23], dims="t")}, ValueError, "dimensions"),
        ({"incidence": xr.DataArray([23] * 4, {"x": range(4)})}, ValueError, "align"),
    ],
)
def test_bad_geometry_is_named(options, error, message):
    with pytest.raises(error, match=message):
        to_height(result(), **ERS | {"bperp": 100} | options)


def test_wrapped_input_is_refused():
    with pytest.raises(ValueError, match="unwrap first"):
        to_displacement(result().rename(unwrapped_phase="phase"))


def test_displacements_can_be_referenced():
    stack = xunwrap.simulate_stack((24, 30), dates=4)
    phase = stack.true_phase + xr.DataArray(np.linspace(-9, 9, 6), dims="pair")
    closed = stack.assign(unwrapped_phase=phase).unwrap.close_loops(reference=(2, 25))
    scale = stack.wavelength / (4 * np.pi)
    expected = scale * (phase - phase[:, 2, 25].variable)
    for reference in (True, (2, 25), {"y": float(stack.y[2]), "x": float(stack.x[25])}):
        found = closed.unwrap.to_displacement(reference=reference)
        np.testing.assert_allclose(found, expected, atol=1e-6)
    plain = closed.unwrap.to_displacement()
    np.testing.assert_allclose(plain, scale * closed.unwrapped_phase, atol=1e-7)
    with pytest.raises(ValueError, match="close_loops"):
        phase.unwrap.to_displacement(wavelength=0.05, reference=True)
