"""Exports carry the metadata of the input's headers, and the geometry that MintPy needs."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.read import chains
from tests.read.chains import COHERENT, HEIGHT, INCIDENCE, LATITUDE, LONGITUDE, NETWORK
from tests.read.samples import LONLAT, UNWRAPPED, UTM, gdal, same, save
from xunwrap import open_stack, simulate_stack

KNOWN = {"PLATFORM": "Alos", "HEADING": "-10.5", "HEIGHT": "700000", "REF_Y": "20", "REF_X": "30"}
ON_A_MAP = {"X_FIRST": "-99.25", "Y_FIRST": "19.5", "X_STEP": "0.001", "Y_STEP": "-0.001"}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mintpy_stack(**more):
    with h5py.File("in.h5", "w") as file:
        file["unwrapPhase"], file["coherence"] = UNWRAPPED[None], COHERENT[None]
        file["date"] = np.array([NETWORK[0].split("_")], "S8")
        file.attrs.update(KNOWN | {"WAVELENGTH": "0.236", "ALOOKS": "4", "RLOOKS": "2"} | more)
    return open_stack("in.h5")


def read(path):
    with h5py.File(path) as file:
        return {name: file[name][()] for name in file} | dict(file.attrs)


def for_mintpy(source, **keywords):
    result = open_stack(source, **keywords).unwrap.coarse_fine(nlooks=9)
    return [read(file) for file in result.unwrap.export("inputs/ifgramStack.h5")]


@pytest.mark.parametrize("place", [{}, ON_A_MAP])
@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("a.h5", None),
        ("a.nc", None),
        ("a", "cog"),
        ("a", "roipac"),
        ("a", "isce2"),
        ("a", "dolphin"),
    ],
)
def test_the_headers_metadata_come_back(name, format, place):
    mintpy_stack(**place).unwrap.coarse_fine().unwrap.export(name, format=format)
    back = open_stack(name)
    assert {key: back.attrs.get(key) for key in KNOWN} == KNOWN
    assert (back.wavelength, back.azimuth_looks, back.range_looks) == (0.236, 4, 2)


def test_the_reference_point_stays_in_its_place_or_is_dropped():
    mintpy_stack(**ON_A_MAP).isel(y=slice(None, 3, -1), x=slice(10, None)).unwrap.export("a.h5")
    assert (read("a.h5")["REF_Y"], read("a.h5")["REF_X"]) == ("16", "20")
    same(read("a.h5")["unwrapPhase"], UNWRAPPED[4:, 10:])
    with pytest.warns(UserWarning, match="reference point"):
        mintpy_stack().isel(x=slice(10, None)).unwrap.export("b.h5")
    assert "REF_X" not in read("b.h5")


def test_text_cannot_add_a_line_to_a_header():
    mintpy_stack().assign_attrs(PLATFORM="é\nWIDTH 1").unwrap.export("a.unw", format="roipac")
    entries = [line.split() for line in Path("a.unw.rsc").read_text().splitlines()]
    assert [entry for entry in entries if entry[0] == "WIDTH"] == [["WIDTH", "56"]]
    assert ["PLATFORM", "__WIDTH_1"] in entries
    same(open_stack("a.unw").unwrapped_phase, UNWRAPPED)


def test_our_geotiffs_reopen_with_all_their_layers():
    result = simulate_stack((20, 30), dates=3).unwrap.coarse_fine().compute()
    result.unwrap.export("a", format="cog")
    back = open_stack("a")
    assert set(back.data_vars) == {name for name in result.data_vars if result[name].ndim == 3}
    same(back.reliability, result.reliability)


def test_the_radar_geometry_of_tops_stack():
    source = chains.tops_stack(Path("in"), NETWORK[:1]) / "merged" / "interferograms"
    stack, geometry = for_mintpy(source, bbox=(20, 5, 50, 30))
    layers = {"height": HEIGHT, "latitude": LATITUDE, "longitude": LONGITUDE}
    for name, image in (layers | {"incidenceAngle": INCIDENCE}).items():
        same(geometry[name], image[5:30, 20:50], atol=1e-5)
    # The law of cosines, in the triangle of the Earth's centre, the pixel and the satellite.
    earth, distance = 6_378_137, geometry["slantRangeDistance"].astype(float)
    inner = 2 * earth * distance * np.cos(np.radians(geometry["incidenceAngle"]))
    same(np.sqrt(earth**2 + distance**2 + inner), earth + 700_000, atol=1)
    assert (geometry["FILE_TYPE"], geometry["WIDTH"], stack["PROCESSOR"]) == (
        "geometry",
        "30",
        "isce",
    )


def test_the_map_geometry_of_licsar():
    with pytest.warns(UserWarning, match="no header gives the orbit's height.*693 km"):
        _, geometry = for_mintpy(chains.licsar(Path("in"), NETWORK[:1]))
    same(geometry["height"], HEIGHT)
    same(geometry["incidenceAngle"], INCIDENCE, atol=1e-4)
    assert (geometry["Y_FIRST"], geometry["PLATFORM"]) == ("19.5", "Sen")


def test_the_geometry_in_a_hyp3_zip():
    name = "S1AA_20200101T150004_20200113T150005_VVP012_INT80_G_ueF_74C2"
    layers = {"unw_phase": UNWRAPPED, "corr": COHERENT, "dem": HEIGHT}
    for layer, image in (layers | {"lv_theta": np.radians(90 - INCIDENCE)}).items():
        gdal(f"open/{name}/{name}_{layer}.tif", image, **UTM)
    save(Path(f"open/{name}/{name}.txt"), "Spacecraft height: 700000\n")
    _, geometry = for_mintpy(shutil.make_archive(f"zips/{name}", "zip", "open", name))
    same(geometry["height"], HEIGHT)
    same(geometry["incidenceAngle"], INCIDENCE, atol=1e-4)


def test_a_dem_on_another_grid_is_resampled_and_rows_run_from_north_to_south():
    chains.gmtsar(Path("in"), NETWORK[:1], suffix="_ll")
    coarse = HEIGHT.reshape(20, 2, 28, 2).mean(axis=(1, 3))
    chains.grd(Path("in/topo/dem_ll.grd"), coarse, step=2).rename("in/topo/dem.grd")
    with pytest.warns(UserWarning, match="lacks the incidence.*topographicResidual"):
        stack, geometry = for_mintpy("in")
    same(geometry["height"][1:-1, 1:-1], HEIGHT[1:-1, 1:-1], atol=0.01)
    chains.assert_unwrapped(stack["unwrapPhase"][0], NETWORK[0])
    same([float(stack["Y_FIRST"]), float(stack["Y_STEP"])], [19.5, -0.001], atol=1e-9)


def test_a_geometry_file_that_cannot_be_read_is_named():
    stack = mintpy_stack(**ON_A_MAP)
    save(Path("dem.tif"), "cut short")
    with pytest.warns(UserWarning, match="export to MintPy") as caught:
        stack.unwrap.export("a/ifgramStack.h5")
    assert any("dem.tif: not used, since" in str(warning.message) for warning in caught)


def test_missing_geometry_is_named_and_can_be_assigned():
    stack = mintpy_stack()
    gdal("dem.tif", HEIGHT, **LONLAT)
    with pytest.warns(
        UserWarning, match="geometryRadar.h5, and no height or latitude or longitude"
    ):
        assert len(stack.unwrap.export("a/ifgramStack.h5")) == 1
    given = {"height": HEIGHT, "latitude": LATITUDE, "longitude": LONGITUDE}
    stack = stack.assign({name: (("y", "x"), image) for name, image in given.items()})
    _, file = stack.assign(incidence=38.0).unwrap.export("b/ifgramStack.h5")
    same(read(file)["height"], HEIGHT)
    same(read(file)["incidenceAngle"], 38)


def test_mintpys_own_geometry_file_is_copied_and_never_replaced():
    stack = mintpy_stack(**ON_A_MAP, INCIDENCE_ANGLE="38")
    with h5py.File("geometryGeo.h5", "w") as file:
        file["height"] = HEIGHT
        file.attrs.update(ON_A_MAP | {"LENGTH": "40", "WIDTH": "56"})
    theirs = Path("geometryGeo.h5").read_bytes()
    with pytest.warns(UserWarning, match="incidence at the frame's centre, 38 degrees"):
        same(read(stack.unwrap.export("a/ifgramStack.h5")[1])["height"], HEIGHT)
    stack.unwrap.export("ifgramStack.h5")
    with pytest.warns(UserWarning, match="of another size"):
        stack.isel(x=slice(40)).unwrap.export("ifgramStack.h5", overwrite=True)
    assert Path("geometryGeo.h5").read_bytes() == theirs
