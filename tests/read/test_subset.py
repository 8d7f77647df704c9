"""`bbox=`, `start=` and `end=`."""

import h5py
import numpy as np
import pytest
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from tests.read import chains
from tests.read.chains import NETWORK
from tests.read.samples import (
    COLUMNS,
    LONLAT,
    PHASE,
    ROWS,
    UNWRAPPED,
    UTM,
    gdal,
    pairs_of,
    same,
    truncate,
)
from xunwrap import open_stack
from xunwrap.cli import main


def spans(side):
    return st.lists(st.integers(0, side), min_size=2, max_size=2, unique=True).map(sorted)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    places = {"degrees": LONLAT, "metres": UTM, "radar": {}}
    return [(gdal(folder / n / "phase.tif", PHASE, **p), p) for n, p in places.items()]


@given(rows=spans(ROWS), columns=spans(COLUMNS), which=st.integers(0, 2))
def test_a_box_on_the_edges_of_pixels_takes_just_those(images, rows, columns, which):
    file, place = images[which]
    t = place.get("transform", Affine.identity())
    (west, east), (south, north) = t.c + t.a * np.array(columns), sorted(t.f + t.e * np.array(rows))
    part = open_stack(file, bbox=(west, south, east, north))
    np.testing.assert_array_equal(part.phase[0], PHASE[slice(*rows), slice(*columns)])
    same([part.x[0], part.y[0]], [west + t.a / 2, t.f + t.e * (rows[0] + 0.5)], atol=1e-9)


def test_degrees_on_a_projected_stack(images):
    import pyproj

    to_degrees = pyproj.Transformer.from_crs(UTM["crs"], 4326, always_xy=True)
    x, y = to_degrees.transform(401_000, 3_799_000)
    part = open_stack(images[1][0], bbox=(x - 1e-5, y - 1e-5, x + 1e-5, y + 1e-5))
    same(part.phase, PHASE[12, 12])


@pytest.mark.parametrize("shape", [(3, 4), (3, 4, 5)])
def test_other_variables_do_not_decide_which_dimensions_are_cropped(tmp_path, shape):
    table = (("a", "b", "c")[: len(shape)], np.ones(shape))
    stored = xr.Dataset({"table": table, "phase": (("y", "x"), PHASE)})
    stored.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    part = open_stack(tmp_path / "a.nc", bbox=(1, 2, 30, 20))
    same(part.phase, PHASE[2:20, 1:30])
    assert part.table.shape == shape


def test_a_box_across_the_date_line(tmp_path):
    file = gdal(tmp_path / "phase.tif", PHASE, crs=4326, transform=Affine(0.1, 0, 178, 0, -0.1, 4))
    same(open_stack(file, bbox=(179, 0, -179, 4)).phase, PHASE[:, 10:30])


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"bbox": (19.47, -89, 19.49, -88)}, "holds no pixel"),
        ({"bbox": (1, 2, 3)}, "four numbers"),
        ({"bbox": "west"}, "four numbers"),
        ({"start": "spring"}, "no date"),
        ({"start": "2020-01-01"}, "need the dates"),
    ],
)
def test_bad_boxes_and_dates_are_refused(images, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        open_stack(images[0][0], **keywords)


def test_pairs_outside_the_period_are_not_read(tmp_path):
    folder = chains.licsar(tmp_path / "in")
    open_stack(folder).unwrap.export(tmp_path / "all.nc")
    truncate(folder / NETWORK[0] / f"{NETWORK[0]}.geo.diff_pha.tif")
    for source in (folder, tmp_path / "all.nc"):
        stack = open_stack(source, start="2020-02-06", end=np.datetime64("2020-04-18"))
        assert pairs_of(stack) == ("20200206_20200313", "20200206_20200418", "20200313_20200418")
        with pytest.raises(ValueError, match="runs from 2020-01-01 to 2020-06-29"):
            open_stack(source, start="2021-01-01")


def test_the_command_line(tmp_path):
    flags = ["--bbox=-99.24,19.47,-99.2,19.49", "--start", "2020-04-18", "--end", "2020-05-31"]
    assert main(["run", str(chains.licsar(tmp_path / "in")), "-o", f"{tmp_path}/a.nc", *flags]) == 0
    result = open_stack(tmp_path / "a.nc")
    assert pairs_of(result) == ("20200418_20200524",)
    same(result.rio.bounds(), [-99.24, 19.47, -99.2, 19.49], atol=1e-9)


def test_the_reference_point_and_the_near_range_follow_the_box(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["unwrapPhase"], file["date"] = UNWRAPPED[None], np.array([NETWORK[0].split("_")], "S8")
        file.attrs.update(REF_Y="20", REF_X="30", STARTING_RANGE="8e5", RANGE_PIXEL_SIZE="20")
    part = open_stack(tmp_path / "a.h5", bbox=(10, 5, 50, 35))
    assert (part.REF_Y, part.REF_X, float(part.STARTING_RANGE)) == ("15", "20", 800_200)
    assert "REF_Y" not in open_stack(tmp_path / "a.h5", bbox=(0, 0, 10, 10)).attrs
