import pickle

import numpy as np
import pytest
import xarray as xr

from tests.read.samples import (
    AMPLITUDE,
    COHERENCE,
    COLUMNS,
    HOLE,
    INTERFEROGRAM,
    PAIRS,
    PHASE,
    ROWS,
    UNWRAPPED,
    UTM,
    gdal,
    holed,
    pairs_of,
    same,
    truncate,
)
from xunwrap.api.opening import open_stack
from xunwrap.api.saving import to_zarr
from xunwrap.read.describe import describe

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
WRITERS = {
    "a.zarr": lambda data, path: data.to_zarr(path),
    "version 2": lambda data, path: data.to_zarr(path, zarr_format=2),
    "a.nc": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda data, path: data.to_netcdf(path, engine="scipy"),
}


@pytest.fixture
def stored():
    cube = np.stack([holed(PHASE, 0), holed(PHASE), -PHASE], axis=-1)
    return xr.Dataset(
        {
            "phase": (("lat", "lon", "time"), cube),
            "coherence": (("lat", "lon"), COHERENCE),
            "mask": (("lat", "lon"), HOLE),
            "height": (("lat", "lon"), AMPLITUDE),
            "weight": ("time", [1.0, 2.0, 3.0]),
        },
        {"lat": np.linspace(19, 18, ROWS), "lon": np.linspace(-99, -98, COLUMNS)},
        {"wavelength": 0.055},
    )


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_with_xunwraps_variable_names_opens_unchanged(tmp_path, stored, name):
    WRITERS[name](stored, tmp_path / name)
    for source in (tmp_path / name, tmp_path):
        stack = pickle.loads(pickle.dumps(open_stack(source)))
        assert stack.phase.chunks[2] == (1, 1, 1)
        xr.testing.assert_equal(stack, stored)
        assert stack.wavelength == 0.055
    assert "lat: 40" in describe(tmp_path)


def test_declared_units_and_scales_still_apply(tmp_path, stored):
    changed = stored.assign(
        phase=np.degrees(stored.phase).assign_attrs(units="degrees"),
        coherence=(stored.coherence * 255).round().astype("u1"),
    )
    changed.to_zarr(tmp_path / "a.zarr")
    stack = open_stack(tmp_path / "a.zarr")
    xr.testing.assert_allclose(stack, stored, atol=0.002)
    assert stack.phase.units == "radian"


def test_given_layers(tmp_path, stored):
    stored.to_zarr(tmp_path / "a.zarr")
    stack = open_stack(
        tmp_path / "a.zarr", coherence=False, mask=gdal(tmp_path / "m.tif", 1 - HOLE.astype("u1"))
    )
    assert "coherence" not in stack
    same(stack.mask, ~HOLE)


def test_a_changed_store_is_not_taken_for_the_old_one(tmp_path, stored):
    stored.to_zarr(path := tmp_path / "a.zarr")
    old = open_stack(path).phase.persist()
    (stored[["phase"]] / 2).to_zarr(path, mode="r+")
    np.testing.assert_allclose(old - open_stack(path).phase, old / 2)


def test_a_result_opens_again(tmp_path):
    for pair in PAIRS:
        gdal(tmp_path / f"{pair}.unw.tif", holed(UNWRAPPED), **UTM)
        gdal(tmp_path / f"{pair}.conncomp.tif", (~HOLE).astype("u4"), **UTM)
    result = open_stack(tmp_path)
    to_zarr(result, tmp_path / "out.zarr", progress=False)
    stack = open_stack(tmp_path / "out.zarr")
    xr.testing.assert_equal(stack, result)
    assert open_stack(tmp_path).identical(result)
    assert (stack.rio.crs, stack.rio.transform()) == (UTM["crs"], UTM["transform"])


@pytest.mark.parametrize(
    ("attrs", "cause"),
    [({"xunwrap_status": "unfinished"}, "unfinished"), ({"xunwrap_format": 99}, "later")],
)
def test_unfinished_stores_and_later_formats_are_refused(tmp_path, stored, attrs, cause):
    stored.assign_attrs(attrs).to_zarr(tmp_path / "a.zarr")
    with pytest.raises(ValueError, match=cause):
        open_stack(tmp_path / "a.zarr")


@pytest.mark.parametrize("name", ["a.nc", "classic.nc"])
def test_a_truncated_file(tmp_path, stored, name):
    WRITERS[name](stored, tmp_path / name)
    truncate(tmp_path / name, 0.9)
    with pytest.raises(ValueError, match=f"{name}, which is truncated"):
        open_stack(tmp_path / name)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_one_file_for_each_pair_with_other_names(tmp_path, stored, suffix):
    layers = {"real": INTERFEROGRAM.real, "imag": INTERFEROGRAM.imag, "corr": COHERENCE}
    data = xr.Dataset({name: (("lon", "lat"), v.T) for name, v in layers.items()}, stored.coords)
    for pair in PAIRS:
        WRITERS[f"a{suffix}"](data, tmp_path / f"{pair}{suffix}")
    stack = open_stack(tmp_path)
    assert (pairs_of(stack), stack.rio.crs) == (PAIRS, "EPSG:4326")
    same(stack.interferogram, [INTERFEROGRAM] * 2)
    same(stack.coherence, [COHERENCE] * 2)
    same(stack.y, stored.lat, atol=1e-9)


def test_select_names_a_variable(tmp_path):
    layers = {"a": (("y", "x"), PHASE), "b": (("y", "x"), -PHASE)}
    xr.Dataset(layers).to_netcdf(file := tmp_path / "x.nc", engine="h5netcdf")
    same(open_stack(file, select="b").phase, -PHASE)
    with pytest.raises(ValueError, match="select="):
        open_stack(file)


def test_a_damaged_pair_does_not_affect_the_others(tmp_path):
    data = xr.Dataset({"phase": (("pair", "y", "x"), [PHASE, -PHASE])})
    data.to_zarr(path := tmp_path / "a.zarr", encoding={"phase": {"chunks": (1, ROWS, COLUMNS)}})
    truncate(path / "phase/c/0/0/0")
    phase = open_stack(path).phase
    same(phase[1], -PHASE)
    with pytest.raises(OSError, match=r"cannot read .*a\.zarr"):
        phase[0].compute()
