import errno
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import xunwrap
from tests.store.stand_in import files
from xunwrap.store.commit.folder import Folder


def same(path, expected):
    stored = xr.open_zarr(path)
    assert stored.xunwrap_status == "finished"
    for name in ("unwrapped_phase", "conncomp", "reliability"):
        xr.testing.assert_equal(stored[name], expected[name])
    return stored


def test_no_option_but_the_output(folder, stack, xunwrap_says):
    status, out, errors = xunwrap_says("run in -o out.zarr")
    assert (status, errors) == (0, [])
    assert out.startswith(f"out.zarr: {stack.sizes['pair']} pairs, ")
    stored = same("out.zarr", xunwrap.open_stack("in").unwrap.coarse_fine())
    np.testing.assert_array_equal(stored.coherence, stack.coherence)
    assert (stored.rio.crs, stored.rio.transform()) == (stack.rio.crs, stack.rio.transform())
    assert xunwrap_says("run in -o out.zarr")[0] == 1
    assert xunwrap_says("run in -o out.zarr --overwrite --quiet") == (0, "", [])


def test_options_reach_the_method_and_the_store(folder, xunwrap_says):
    flags = (
        "--method multigrid --nlooks 7 --tile 64,128 --fine flow --filter goldstein --strength 0.3"
    )
    assert (
        xunwrap_says(f"run in -o out {flags} --zarr-format 2 --overviews 2,4 --threads 1")[0] == 0
    )
    stored = xr.open_zarr("out", zarr_format=2)
    options = json.loads(stored.options)
    assert (stored.method, options["nlooks"], options["fine"]) == ("multigrid", 7, "flow")
    assert options["tile"][0] == 64
    assert "0.3" in options["filter"]
    assert xr.open_zarr("out", group="overviews/4").sizes["x"] == 20


def test_closing_loops_gives_what_python_gives(folder, xunwrap_says):
    status, out, _ = xunwrap_says("run in -o out.zarr --close-loops --reference 5,70")
    expected = xunwrap.open_stack("in").unwrap.coarse_fine()
    expected["coherence"] = xunwrap.open_stack("in").coherence
    expected = expected.unwrap.close_loops(reference=(5, 70)).compute()
    same("out.zarr", expected)
    assert status == 0
    assert f"-> {int(expected.closure_errors_after.sum()):,}, " in out
    assert sorted(path.name for path in Path().iterdir()) == ["in", "out.zarr"]
    before = files("out.zarr")
    for flags, words in [("", "exists"), ("--append", "needs its unwrapped pairs")]:
        status, _, errors = xunwrap_says(f"run in -o out.zarr --close-loops {flags}")
        assert status == 1
        assert words in errors[0]
    assert files("out.zarr") == before


def test_only_closing_loops_corrects_another_tools_stack(folder, stack, xunwrap_says):
    unwrapped = stack.true_phase.copy()
    unwrapped[2, :10, :20] += 2 * np.pi
    unwrapped.to_dataset(name="unwrapped_phase").to_netcdf("other.nc")
    y, x = float(stack.y[30]), float(stack.x[60])
    status, out, _ = xunwrap_says(f"run other.nc -o out --only-close-loops --reference y={y},x={x}")
    stored = xr.open_zarr("out")
    assert (status, float(stored.reference_y), float(stored.reference_x)) == (0, y, x)
    assert "-> 0, " in out
    assert float((stored.unwrapped_phase - stack.true_phase).std(["y", "x"]).max()) < 1e-3


def test_exports(folder, stack, xunwrap_says):
    expected = xunwrap.open_stack("in").unwrap.coarse_fine().unwrapped_phase
    assert xunwrap_says("run in -o out.nc")[0] == 0
    with xr.open_dataset("out.nc") as stored:
        np.testing.assert_array_equal(stored.unwrapped_phase, expected)
    assert xunwrap_says("run in -o out.nc")[0] == 1
    assert xunwrap_says("run in -o tifs --format cog --close-loops")[0] == 0
    with rasterio.open(min(Path("tifs").glob("*.unw.tif"))) as raster:
        assert (raster.crs, raster.shape) == (stack.rio.crs, (64, 80))
    assert sorted(path.name for path in Path().iterdir()) == ["in", "out.nc", "tifs"]


@pytest.mark.parametrize("flags", ["", "--close-loops"])
@pytest.mark.parametrize("kept", [0.001, 0.6], ids=["header", "pixels"])
def test_an_unreadable_pair_is_reported_and_added_later(folder, xunwrap_says, flags, kept):
    victim = max(folder.glob("*pha.tif"))
    whole = victim.read_bytes()
    victim.write_bytes(whole[: int(len(whole) * kept)])
    status, out, errors = xunwrap_says(f"run in -o out.zarr {flags}")
    assert status == 3
    assert "5 of 6 pairs" in out
    assert victim.name[:17] in errors[0]
    victim.write_bytes(whole)
    status, out, _ = xunwrap_says(f"run in -o out.zarr {flags} --append")
    assert status == 0
    assert "6 pairs (5 already there)" in out
    xunwrap_says(f"run in -o whole.zarr {flags}")
    same("out.zarr", xr.open_zarr("whole.zarr"))


def test_a_full_disk_in_loop_closure_keeps_the_unwrapping(folder, xunwrap_says, monkeypatch):
    put = Folder._put

    def full(target, name, value):
        if "out.zarr/conncomp/c/" in (target.path / name).as_posix():
            raise OSError(errno.ENOSPC, "No space left on device")
        put(target, name, value)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "_put", full)
        status, _, errors = xunwrap_says("run in -o out.zarr --close-loops")
    assert (status, len(errors)) == (4, 1)
    assert "No space left" in errors[0]
    status, _, errors = xunwrap_says("run in -o out.zarr --close-loops --nlooks 2")
    assert status == 1
    assert "nlooks is 2.0 here" in errors[0]
    status, out, _ = xunwrap_says("run in -o out.zarr --close-loops")
    assert status == 0
    assert "(6 already there)" in out
    xunwrap_says("run in -o whole.zarr --close-loops")
    assert files("out.zarr") == files("whole.zarr")


def test_a_real_geotiff(sample_data, tmp_path, xunwrap_says, monkeypatch):
    monkeypatch.chdir(sample_data / "licsar_sierra_negra")
    source = next(Path().glob("*.tif"))
    assert xunwrap_says(f"run {source} -o {tmp_path}/out.zarr")[0] == 0
    stored = xr.open_zarr(tmp_path / "out.zarr")
    with rasterio.open(source) as raster:
        assert stored.rio.crs == raster.crs
        assert stored.rio.transform().almost_equals(raster.transform, 1e-12)
