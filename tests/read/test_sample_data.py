"""Files that real processors wrote."""

import shutil

import numpy as np
import pytest
import rasterio

from tests.read.samples import (
    PHASE,
    gdal,
    pairs_of,
    same,
)
from xunwrap.api.opening import open_stack
from xunwrap.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("path", "keywords", "name", "shape", "missing"),
    [
        ("licsar_sierra_negra", {}, "phase", (1, 500, 500), 0),
        ("gipht", {"width": 1420, "dtype": "int8"}, "phase", (1, 1230, 1420), 0.329),
        ("psps_s1_stack", {"width": 600}, "interferogram", (2, 600, 600), 0),
        ("pyrate_mexico_s1", {}, "unwrapped_phase", (30, 60, 100), 0.017),
        ("pyrate_mexico_s1/cropB", {}, "unwrapped_phase", (1, 189, 226), 0.039),
        ("mintpy_sim_bridging", {}, "interferogram", (1, 300, 300), 0),
        ("mintpy_sim_bridging/snf.unw", {}, "unwrapped_phase", (1, 300, 300), 0),
        ("gmtsar_grd", {}, "phase", (1, 50, 100), 0.526),
    ],
)
def test_each_sample_opens(sample_data, path, keywords, name, shape, missing):
    values = open_stack(sample_data / path, **keywords)[name].values
    assert values.shape == shape
    assert np.isnan(values).mean() == pytest.approx(missing, abs=0.001)


def test_sydney_is_the_same_from_roipac_and_gamma(sample_data):
    folder = sample_data / "pyrate_sydney_envisat"
    roipac, gamma = open_stack(folder / "roipac_obs"), open_stack(folder, input_format="gamma")
    assert len(pairs_of(roipac)) == 17
    assert pairs_of(roipac) == pairs_of(gamma)
    same(roipac.unwrapped_phase, gamma.unwrapped_phase)
    with rasterio.open(folder / "roipac_obs" / "geo_060619-061002.unw") as raster:
        same(roipac.unwrapped_phase[0].fillna(0), raster.read(2))
        assert roipac.rio.transform().almost_equals(raster.transform, 1e-9)
    beside = open_stack(folder / "gamma_obs", coherence=folder / "coherence")
    same(beside.coherence, gamma.coherence)


def sparse(path, size):
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as stream:
        stream.truncate(size)
    return path


def test_gamma_headers(sample_data, tmp_path):
    shutil.copytree(
        sample_data / "gamma_headers", folder := tmp_path / "g", copy_function=shutil.copyfile
    )
    folder.chmod(0o700)
    radar = open_stack(sparse(folder / "20180127-20151127.int", 8630 * 7900 * 8))
    assert radar.interferogram.shape == (1, 7900, 8630)
    assert (radar.azimuth_looks, radar.range_looks) == (2, 8)
    assert radar.nlooks == pytest.approx(9.44, abs=0.01)
    mapped = open_stack(sparse(folder / "20180127-20151127_eqa.unw", 11982 * 9293 * 4))
    same([mapped.x[0], mapped.y[0]], [149.2333335, -31.0436114], atol=1e-9)


def test_isce2_header(sample_data, tmp_path):
    (header,) = (sample_data / "isce_headers").glob("*.xml")
    shutil.copyfile(header, tmp_path / header.name)
    stack = open_stack(sparse(tmp_path / header.stem, 2551 * 2108 * 8))
    assert (stack.interferogram.shape, stack.rio.crs) == ((1, 2108, 2551), None)
    assert pairs_of(stack) == ("20150405_20150503",)


def test_snap_header(sample_data, tmp_path):
    (header,) = (sample_data / "snap_dim_headers").glob("*.dim")
    shutil.copyfile(header, tmp_path / "a.dim")
    gdal(tmp_path / "a.data" / "Phase_ifg_VV_02Sep2019_14Sep2019.img", PHASE, driver="ENVI")
    stack = open_stack(tmp_path / "a.dim")
    same([stack.bperp[0], stack.wavelength], [10.542634, 0.055466], atol=1e-6)
    assert (stack.azimuth_looks, stack.range_looks) == (2, 6)


def test_the_command_unwraps_mexico_as_its_producer_did(sample_data, tmp_path):
    folder = sample_data / "pyrate_mexico_s1"
    assert main(["run", str(folder), "-o", str(tmp_path / "out.zarr"), "--quiet"]) == 0
    theirs, ours = (
        open_stack(path).unwrapped_phase.values for path in (folder, tmp_path / "out.zarr")
    )
    cycles = np.round((ours - theirs) / (2 * np.pi))
    agree = cycles == np.nanmedian(cycles, axis=(1, 2), keepdims=True)
    assert agree[np.isfinite(theirs)].mean() >= 0.999
