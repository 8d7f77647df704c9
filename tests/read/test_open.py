import argparse
import functools
import http.server
import inspect
import pickle
import re
import threading

import dask
import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from tests.read.samples import (
    COHERENCE,
    INTERFEROGRAM,
    LONLAT,
    PAIRS,
    PHASE,
    UNWRAPPED,
    UTM,
    gdal,
    pairs_of,
    same,
    save,
)
from xunwrap.api.opening import open_stack
from xunwrap.cli import input_flags
from xunwrap.read.describe import describe
from xunwrap.read.options import Options


def test_coordinates_and_crs_are_those_of_rioxarray(tmp_path):
    file = gdal(tmp_path / "phase.tif", PHASE, **UTM)
    stack, expected = open_stack(file), rioxarray.open_rasterio(file)
    assert stack.phase.dims == ("pair", "y", "x")
    assert (stack.phase.rio.crs, stack.rio.transform()) == (expected.rio.crs, UTM["transform"])
    same(stack.x, expected.x)
    same(stack.y, expected.y)


def test_given_position(tmp_path):
    stack = open_stack(gdal(tmp_path / "phase.tif", PHASE, **LONLAT), **UTM)
    assert (stack.rio.crs, stack.rio.transform()) == (UTM["crs"], UTM["transform"])


def test_a_rotated_grid_keeps_its_transform(tmp_path):
    turned = Affine(80, 8, 400_000, 8, -80, 3_800_000)
    stack = open_stack(gdal(tmp_path / "phase.tif", PHASE, **UTM | {"transform": turned}))
    assert stack.rio.transform() == turned


def test_each_chunk_is_one_small_task_that_pickles(tmp_path):
    phase = np.tile(PHASE, (30, 20))
    for pair in PAIRS:
        gdal(tmp_path / f"{pair}_phase.tif", phase)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        data = open_stack(tmp_path).phase.data
    tasks = dict(data.dask)
    assert len(tasks) == data.npartitions == 8
    assert PAIRS[1].encode() not in pickle.dumps(tasks[data.name, 0, 1, 1])
    same(pickle.loads(pickle.dumps(data)), [phase] * 2)


def test_a_huge_stack_opens_without_building_its_tasks(tmp_path):
    for day in range(10, 30):
        with (tmp_path / f"20200101_202002{day}.int").open("wb") as stream:
            stream.truncate(20_000**2 * 8)
    data = open_stack(tmp_path, width=20_000).interferogram.data
    assert not any(layer.is_materialized() and len(layer) for layer in data.dask.layers.values())
    assert not data[-1, -3:, -3:].compute().any()


def test_one_file_opened_with_two_options_gives_distinct_dask_arrays(tmp_path):
    file = gdal(tmp_path / "phase.tif", PHASE)
    both = open_stack(file).phase - open_stack(file, units="degrees").phase
    np.testing.assert_allclose(both[0], PHASE - np.deg2rad(PHASE), atol=1e-6)


@given(
    st.integers(1, 9),
    st.integers(1, 9),
    st.sampled_from(["<c8", ">c8", ">f8", "<f2"]),
    st.booleans(),
)
def test_any_small_array(tmp_path_factory, rows, columns, dtype, by_column):
    values = (INTERFEROGRAM if "c" in dtype else PHASE)[:rows, :columns].astype(dtype)
    cube = np.stack([values, -values]).astype(dtype, order="F" if by_column else "C")
    np.save(file := tmp_path_factory.mktemp("npy") / "a.npy", cube)
    (found,) = open_stack(file).data_vars.values()
    np.testing.assert_array_equal(found, cube)


@pytest.fixture
def web(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_web_addresses(tmp_path, web):
    gdal(tmp_path / "phase.tif", PHASE, **UTM)
    gdal(tmp_path / "a.int", PHASE, driver="ISCE")
    stored = xr.Dataset({"phase": (("y", "x"), PHASE)})
    stored.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    stored.to_zarr(tmp_path / "a.zarr")
    for name in ("phase.tif", "phase.tif?key=secret", "a.int", "a.nc", "a.zarr"):
        same(pickle.loads(pickle.dumps(open_stack(f"{web}/{name}"))).phase, PHASE)
    assert "secret" not in describe(f"{web}/phase.tif?key=secret")
    with pytest.raises(FileNotFoundError, match=r"absent\.tif"):
        open_stack(f"{web}/absent.tif")


def test_a_folder_in_an_object_store(tmp_path):
    import fsspec

    for pair in PAIRS:
        gdal(tmp_path / pair / "phase.tif", PHASE, **UTM)
        gdal(tmp_path / pair / "fine.cor", COHERENCE, driver="ISCE")
    fsspec.filesystem("memory").put(str(tmp_path), f"/{tmp_path.name}", recursive=True)
    for source in (f"memory://{tmp_path.name}", f"memory://{tmp_path.name}/*/phase.tif"):
        stack = open_stack(source)
        assert pairs_of(stack) == PAIRS
        same(stack.phase, [PHASE] * 2)
        same(stack.coherence, [COHERENCE] * 2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"widht": 3}, "unknown keyword 'widht'"),
        ({"width": 0}, "above 0"),
        ({"width": 2.5}, "whole number"),
        ({"width": "3"}, "must be a number"),
        ({"units": "gon"}, "not one of"),
        ({"input_format": "jpeg"}, "not one of"),
        ({"dtype": "U3"}, "not numeric"),
        ({"select": "absent"}, "matches none"),
        ({"transform": (1, 2)}, "six terms"),
        ({"transform": (0,) * 6}, "no grid"),
        ({"coherence": COHERENCE}, "expected a path"),
    ],
)
def test_bad_keywords(tmp_path, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        open_stack(gdal(tmp_path / "phase.tif", PHASE), **keywords)


def test_nothing_to_open(tmp_path):
    for source in (tmp_path, tmp_path / "absent.tif", f"{tmp_path}/*.tif", []):
        with pytest.raises(FileNotFoundError):
            open_stack(source)
    with pytest.raises(ValueError, match=r"no image in a known format.*notes\.txt"):
        open_stack(save(tmp_path / "notes.txt", "none").parent)


def test_describe(tmp_path):
    gdal(tmp_path / f"{PAIRS[0]}_phase.tif", np.degrees(PHASE), **UTM)
    gdal(tmp_path / f"{PAIRS[0]}_coh.tif", (COHERENCE * 255).astype("u1"), **UTM)
    gdal(tmp_path / f"{PAIRS[0]}_\x1b[2J_unw.tif", UNWRAPPED, **UTM)
    text = describe(tmp_path, bperp=[12])
    for part in (
        "geotiff",
        "40 x 56 pixels",
        "EPSG:32611",
        "2020-01-01 to 2020-01-13, bperp 12.0 m",
        "_coh.tif: divided by 255",
        "read as degrees",
        "Not used",
        "?[2J_unw.tif",
    ):
        assert part in text


def test_every_keyword_has_a_flag_and_is_documented():
    input_flags.add_arguments(parser := argparse.ArgumentParser())
    flags = {name.removeprefix("read_") for name in vars(parser.parse_args(["a"]))}
    assert flags - {"inputs"} == set(Options.__annotations__) - {"skip_unreadable"}
    headings = re.findall(r"^\w+(?:, \w+)*$", inspect.getdoc(open_stack), re.MULTILINE)
    assert set(Options.__annotations__) <= set(", ".join(headings).split(", "))
    args = parser.parse_args(
        ["a", "b", "--coherence", "none", "--mask", "m", "--units", "0.5", "--bperp=-1,2"]
    )
    assert args.inputs == ["a", "b"]
    assert input_flags.keywords(args) == {
        "coherence": False,
        "mask": ["m"],
        "units": 0.5,
        "bperp": [-1, 2],
    }
