"""Each producer's masks, their polarity, and what the user is told about them."""

import json

import h5py
import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from tests.read import chains
from tests.read.chains import LATITUDE, LONGITUDE, NETWORK, isce
from tests.read.samples import HOLE, LONLAT, PHASE, SHAPE, UNWRAPPED, UTM, gdal, same, save
from xunwrap import open_stack
from xunwrap.cli import main
from xunwrap.read.describe import describe

ROW, COLUMN = np.indices(SHAPE)
WATER, SHADOW = COLUMN >= 42, ROW >= 30


def test_isce2_water_and_shadow_both_apply(tmp_path, capsys):
    geometry = chains.tops_stack(tmp_path, NETWORK[:2]) / "merged" / "geom_reference"
    isce(geometry / "waterMask.rdr", (~WATER).astype("u1"))
    isce(geometry / "shadowMask.rdr", (SHADOW * (1 + COLUMN % 3)).astype("u1"))
    stack = open_stack(tmp_path)
    same(stack.mask, ~WATER & ~SHADOW)
    assert stack.masks_leave == pytest.approx(0.75**2, abs=1e-3)
    assert "shadowMask.rdr, waterMask.rdr: 56% of the sampled pixels" in describe(tmp_path)
    assert "mask" not in open_stack(tmp_path, mask=False)
    assert open_stack(tmp_path, bbox=(28, 0, 56, 30)).masks_leave == 0.5
    assert main(["run", str(tmp_path), "-o", str(tmp_path / "out.nc")]) == 0
    assert "masked by shadowMask.rdr, waterMask.rdr: 56%" in capsys.readouterr().out


def test_the_water_body_of_alos_stack_is_zero_on_land(tmp_path):
    folder = chains.alos_stack(tmp_path, NETWORK[:2]) / "dates_resampled" / "200101" / "insar"
    codes = np.select([WATER, SHADOW], [-1, -2]).astype("i1").view("u1")
    isce(folder / "200101_2rlks_4alks.wbd", np.zeros((160, 224), "u1"))
    named = isce(folder / "200101_8rlks_16alks.wbd", codes)
    same(open_stack(tmp_path).mask, ~WATER & ~SHADOW)
    same(open_stack(tmp_path / "pairs", mask=named).mask, ~WATER & ~SHADOW)


def test_gmtsar_has_three_masks_and_one_has_its_own_spacing(tmp_path):
    folder = chains.gmtsar(tmp_path, NETWORK[:1]) / "intf" / chains.gmtsar_folder(NETWORK[0])
    chains.grd(folder / "mask.grd", np.where(HOLE, np.nan, 1))
    chains.grd(folder / "mask_def.grd", np.where(SHADOW, np.nan, 1))
    chains.grd(folder / "landmask_ra.grd", np.where(WATER, np.nan, 1)[::2, ::2], step=2)
    chains.grd(folder / "mask2_patch.grd", np.full(SHAPE, np.nan))
    same(open_stack(tmp_path).mask, ~HOLE & ~SHADOW & ~WATER)
    chains.gmtsar(tmp_path, NETWORK[:1], suffix="_ll")
    assert "mask" not in open_stack(tmp_path, select="phasefilt_ll")


def test_the_land_mask_of_a_licsar_frame(tmp_path):
    chains.licsar(tmp_path / "interferograms", NETWORK[:2])
    gdal(tmp_path / "metadata" / "128D.geo.landmask.tif", (~WATER).astype("u1"), **LONLAT)
    same(open_stack(tmp_path).mask, ~WATER)


@pytest.mark.parametrize("name", ["maskConnComp.h5", "maskTempCoh.h5"])
def test_a_mask_from_an_earlier_unwrapping_applies_only_if_named(tmp_path, name):
    with h5py.File(tmp_path / "ifgramStack.h5", "w") as file:
        file["unwrapPhase"], file["date"] = UNWRAPPED[None], np.array([NETWORK[0].split("_")], "S8")
    with h5py.File(tmp_path / name, "w") as file:
        file["mask"], file.attrs["FILE_TYPE"] = ~WATER, "mask"
    assert "mask" not in open_stack(tmp_path)
    same(open_stack(tmp_path, mask=tmp_path / name).mask, ~WATER)


def test_all_named_masks_apply_and_nodata_affects_only_the_phase(tmp_path):
    phase = gdal(tmp_path / "in" / "phase.tif", np.where(HOLE, 1, PHASE), **UTM)
    masks = [
        gdal(tmp_path / f"{n}.tif", 1 - m.astype("u1"), **UTM)
        for n, m in zip("ab", (WATER, SHADOW))
    ]
    stack = open_stack(phase, mask=masks, nodata=1)
    same(stack.mask, ~WATER & ~SHADOW)
    same(stack.phase.isnull(), HOLE)


def test_a_mask_that_leaves_almost_nothing_is_warned_of(tmp_path):
    mask = gdal(tmp_path / "a.tif", (ROW == 0).astype("u1"))
    with pytest.warns(UserWarning, match="a.tif: [23]% of the sampled.*invert_mask"):
        open_stack(gdal(tmp_path / "phase.tif", PHASE), mask=mask)


@given(
    west=st.sampled_from([170.0, 179.0, -181.0, 190.0, -10.0, 350.0]),
    start=st.sampled_from([-180, 0]),
)
def test_a_global_mask_fits_longitudes_shifted_by_360_degrees(tmp_path_factory, west, start):
    def is_land(longitude):
        return np.broadcast_to(longitude % 360 // 1 % 3 > 0, (40, longitude.size))

    folder = tmp_path_factory.mktemp("turns")
    world = is_land(start + np.arange(360) + 0.5).astype("u1")
    mask = gdal(folder / "a.tif", world, crs=4326, transform=Affine(1, 0, start, 0, -1, 20))
    phase = gdal(folder / "phase.tif", PHASE, crs=4326, transform=Affine(0.25, 0, west, 0, -0.1, 5))
    stack = open_stack(phase, mask=mask)
    same(stack.mask, is_land(stack.x.values))


def ring(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def geojson(path, *rings):
    polygon = {"type": "Polygon", "coordinates": rings}
    features = [{"type": "Feature", "properties": {}, "geometry": polygon}]
    return save(path, json.dumps({"type": "FeatureCollection", "features": features}))


@pytest.mark.parametrize("invert", [False, True])
def test_a_polygon_with_a_hole(tmp_path, invert):
    def within(west, south, east, north):
        return (west < LONGITUDE) & (east > LONGITUDE) & (south < LATITUDE) & (north > LATITUDE)

    outer, inner = (-99.24, 19.47, -99.2, 19.49), (-99.23, 19.475, -99.22, 19.48)
    area = geojson(tmp_path / "area.geojson", ring(*outer), ring(*inner))
    stack = open_stack(gdal(tmp_path / "phase.tif", PHASE, **LONLAT), mask=area, invert_mask=invert)
    same(stack.mask, (within(*outer) & ~within(*inner)) ^ invert)


def test_a_polygon_in_degrees_on_a_projected_store(tmp_path):
    import pyproj

    stack = open_stack(gdal(tmp_path / "phase.tif", PHASE, **UTM))
    stack.unwrap.export(tmp_path / "a.nc")
    area = geojson(tmp_path / "area.json", ring(-118.06, 34.2, -118, 34.4))
    to_degrees = pyproj.Transformer.from_crs(UTM["crs"], 4326, always_xy=True)
    longitude, _ = to_degrees.transform(*np.meshgrid(stack.x, stack.y))
    clear = abs(longitude + 118.06) > 1e-4
    same(open_stack(tmp_path / "a.nc", mask=area).mask.values[clear], (longitude > -118.06)[clear])


@pytest.mark.parametrize(
    "text", ["{", "[]", '{"type": "Point", "coordinates": [0, 0]}', '{"type": "Polygon"}']
)
def test_geojson_without_a_valid_polygon_is_refused(tmp_path, text):
    phase = gdal(tmp_path / "phase.tif", PHASE, **LONLAT)
    with pytest.raises(ValueError, match=r"a\.geojson as a GeoJSON mask"):
        open_stack(phase, mask=save(tmp_path / "a.geojson", text))


def test_coordinates_may_be_text_but_must_be_numbers(tmp_path):
    phase = gdal(tmp_path / "phase.tif", PHASE, **LONLAT)
    area = geojson(tmp_path / "a.geojson", ring("-99.24", "19.47", "-99.2", "19.49"))
    assert open_stack(phase, mask=area).mask.sum() == 40 * 20
    with pytest.raises(ValueError, match="not a number"):
        open_stack(phase, mask=geojson(area, ring(None, 19.47, -99.2, 19.49)))


def test_a_polygon_needs_a_georeferenced_stack(tmp_path):
    area = geojson(tmp_path / "a.geojson", ring(0, 0, 1, 1))
    with pytest.raises(ValueError, match="only a georeferenced stack"):
        open_stack(gdal(tmp_path / "phase.tif", PHASE), mask=area)


@pytest.mark.parametrize("tile", [None, 64])
def test_a_fault_trace_lets_the_unwrapped_phase_jump(tmp_path, tile):
    row, column = np.indices((160, 200))
    slip = 5 * np.pi * np.cos(((column - 100) / 90).clip(-1, 1) * np.pi / 2) ** 2
    truth = slip * np.sign(row - 80.5) / (1 + np.abs(row - 80.5) / 20)
    noise = np.random.default_rng(0).normal(0, 0.4, truth.shape)
    place = {"crs": "EPSG:4326", "transform": Affine(0.001, 0, 30, 0, -0.001, 40)}
    phase = gdal(tmp_path / "phase.tif", np.angle(np.exp(1j * (truth + noise))), **place)
    line = {"type": "MultiLineString", "coordinates": [[[30.01, 39.9191], [30.19, 39.9191]]]}
    stack = open_stack(phase, mask=save(tmp_path / "fault.geojson", json.dumps(line)))
    assert "mask" not in stack
    assert stack.fault_trace[80, 11:189].all()
    assert stack.fault_trace.sum() < 190
    cycles = (stack.unwrap.coarse_fine(tile=tile).unwrapped_phase[0].values - truth) / (2 * np.pi)
    wrong = np.abs(cycles - np.median(cycles)) > 0.5
    assert not wrong[np.abs(row - 80.5) > 3].any()


def test_a_line_beside_a_polygon(tmp_path):
    area = geojson(tmp_path / "area.geojson", ring(-99.24, 19.47, -99.2, 19.49))
    line = {"type": "LineString", "coordinates": [[-99.24, 19.47], [-99.2, 19.49]]}
    masks = [area, save(tmp_path / "fault.geojson", json.dumps(line))]
    stack = open_stack(gdal(tmp_path / "phase.tif", PHASE, **LONLAT), mask=masks)
    assert stack.mask.sum() == 40 * 20
    assert 40 <= stack.fault_trace.sum() < 80
