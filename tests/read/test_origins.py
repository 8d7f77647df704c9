"""`xunwrap info` says how each fact is known, and what disagrees or is passed over is told."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xunwrap
from tests.read import chains
from tests.read.formats.test_hdf5 import nisar
from tests.read.samples import LONLAT, UTM, gdal, pairs_of, save
from xunwrap.read.describe import describe
from xunwrap.stack.network import Network

WRAPPED = chains.wrapped(chains.NETWORK[0])
PHASE = np.angle(WRAPPED)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def origins(*source, **keywords):
    text = describe(*source, **keywords).replace(f"{Path.cwd()}/", "")
    return dict(re.findall(r"^(\w+(?: taken)?) .*\n {18}(.*)", text, re.M))


def roipac(name, **keys):
    np.ones((8, 8), "<c8").tofile(f"{name}.int")
    lines = {"WIDTH": 8, "FILE_LENGTH": 8, **keys}.items()
    save(Path(f"{name}.int.rsc"), "".join(f"{key} {value}\n" for key, value in lines))


def test_each_fact_is_read_given_or_assumed():
    chains.licsar(Path("GEOC"), [pair := chains.NETWORK[0]])
    file = f"GEOC/{pair}/{pair}.geo.diff_pha.tif"
    assert origins("GEOC") == {
        "grid": f"read from {file}",
        "dates": f"read from the name of {file}",
        "baselines": "read from GEOC/baselines",
        "wavelength": "assumed: no file states it, so it is taken to be Sentinel-1's",
        "sign": "read from the format licsar",
        "incidence": "read from frame.geo.U.tif",
    }
    save(Path("GEOC/metadata.txt"), "radar_freq=1.2e9\ncenter_time=03:04:24.5\nheading=-10.5\n")
    gdal("land.tif", np.ones(PHASE.shape, "u1"), **LONLAT)
    found = origins("GEOC", bperp=[3], incidence=31, mask="land.tif")
    assert found["wavelength"] == "read from GEOC/metadata.txt"
    for label, keyword in {"baselines": "bperp", "incidence": "incidence", "masks": "mask"}.items():
        assert found[label] == f"given by {keyword}="
    stack = xunwrap.open_stack("GEOC")
    assert (float(stack.CENTER_LINE_UTC), float(stack.HEADING)) == (11064, -10.5)


def test_an_assumption_stays_one_in_a_store():
    xunwrap.open_stack(chains.licsar(Path("GEOC"))).unwrap.coarse_fine().unwrap.to_zarr("a.zarr")
    found = origins("a.zarr")
    assert found["wavelength"].startswith("assumed") and found["baselines"] == "read from a.zarr"
    assert origins(gdal("phase.tif", PHASE))["sign"].startswith("assumed")


@pytest.mark.parametrize(
    ("other", "warning"),
    [
        ({"WAVELENGTH": 0.24, "ALOOKS": 4, "RLOOKS": 8}, r"disagree on the looks \(2 x 8, 4 x 8\)"),
        ({"ALOOKS": 2, "RLOOKS": 8}, "240113-240125.int: no file gives the wavelength, and that"),
    ],
)
def test_pairs_that_disagree_are_named(other, warning):
    roipac("240101-240113", WAVELENGTH=0.24, ALOOKS=2, RLOOKS=8)
    roipac("240113-240125", **other)
    with pytest.warns(UserWarning, match=warning):
        xunwrap.open_stack(".")


def test_pairs_from_different_kinds_of_file_are_told():
    roipac("240101-240113")
    gdal("20240113_20240125.unw.tif", 9 * np.add.outer(*[np.arange(8, dtype="f4") / 30] * 2) + 1)
    with pytest.warns(UserWarning, match="different kinds of file: wrapped roipac.*unwrapped geo"):
        xunwrap.open_stack(".", units="radians")


@given(st.lists(st.floats(-900, 900), min_size=5, max_size=5), st.integers(0, 6))
def test_baselines_close_unless_one_is_wrong(per_date, wrong):
    first, second = np.array([[0, 1, 2, 3, 0, 1, 2], [1, 2, 3, 4, 2, 3, 4]])
    network = Network(np.arange(5).astype("M8[D]"), first, second)
    baselines = np.round(np.take(per_date, second) - np.take(per_date, first))
    assert network.misclosure(baselines) is None
    baselines[wrong] += 300
    assert network.name(wrong) in network.misclosure(baselines)


def test_baselines_that_cannot_close_are_told_where_they_are_used():
    stack = xunwrap.simulate_stack((24, 24), dates=5).rename(true_phase="unwrapped_phase")
    stack = stack.assign_coords(bperp=stack.bperp * 0 + np.resize([40, 55], stack.sizes["pair"]))
    stack[["unwrapped_phase"]].unwrap.export("out", format="cog")
    with pytest.warns(UserWarning, match="baselines do not close"):
        stack = xunwrap.open_stack("out", incidence=39, slant_range=8e5)
    stack.unwrap.timeseries(reference=(1, 1))
    with pytest.warns(UserWarning, match="dem_error= is not to be trusted"):
        stack.unwrap.timeseries(reference=(1, 1), dem_error=True)


@pytest.mark.parametrize(
    ("make", "name", "text"),
    [
        (chains.licsar, "frame.geo.hgt.tif", "no raster"),
        (chains.licsar, "baselines", "19990101 19990113 5.0 12"),
        (chains.gmtsar, "baseline_table.dat", "a 1999001.5 0 1.0 2.0"),
        (chains.stripmap_stack, "baselines/19990101_19990113.txt", "nothing"),
        (chains.tops_stack, "baselines/19990101_19990113/19990101_19990113.txt", "nothing"),
    ],
)
def test_a_file_that_is_not_understood_is_named(make, name, text):
    make(Path("in"))
    for own in Path("in").rglob("baseline.txt"):
        own.unlink()
    save(Path("in", name), text)
    with pytest.warns(UserWarning, match=f"{name}: not used.*, since"):
        xunwrap.open_stack("in")


def test_nisar_pairs_must_share_their_radar_grid():
    rows, columns = PHASE.shape
    layers = {"wrappedInterferogram": WRAPPED}
    for pair in chains.NETWORK[:2]:
        groups = {f"interferogram/HH/{name}": image for name, image in layers.items()}
        groups["interferogram/zeroDopplerTime"] = 22_200 + 0.01 * np.arange(rows)
        groups["interferogram/slantRange"] = 9e5 + 30.0 * np.arange(columns)
        with h5py.File(nisar(Path(f"{pair}.h5"), "RIFG/swaths", pair, groups), "a") as root:
            root["science/LSAR/identification/orbitPassDirection"] = "Descending"
            cubes = root.create_group("science/LSAR/RIFG/metadata/geolocationGrid")
            cubes.update(alongTrackUnitVectorX=[-0.5], alongTrackUnitVectorY=[-(0.75**0.5)])
    attrs = xunwrap.open_stack(".").attrs
    track = [attrs[key] for key in ("ORBIT_DIRECTION", "CENTER_LINE_UTC", "HEADING")]
    assert track == ["DESCENDING", "22200.0", "-150.0000"]
    with h5py.File(f"{pair}.h5", "a") as root:
        root["science/LSAR/RIFG/swaths/frequencyA/interferogram/slantRange"][:] += 90
    with pytest.raises(ValueError, match="3 pixels apart in slant range"):
        xunwrap.open_stack(".")


def test_hyp3_bursts_across_midnight_keep_one_date_for_each_pass():
    name = "S1_064_000000s1n00-136231s2n02-000000s3n00_IW_20200604_20200617_VV_INT80_77F1"
    gdal(f"{name}_wrapped_phase.tif", PHASE, **UTM)
    with pytest.warns(UserWarning, match="both sides of midnight"):
        xunwrap.open_stack(".")
    burst = "S1_13623{}_IW2_202006{}_VV_7C85-BURST".format
    lines = [
        f"Reference Granule: {burst(1, '04T235958')}, {burst(2, '05T000001')}",
        f"Secondary Granule: {burst(1, '16T235958')}, {burst(2, '17T000001')}",
    ]
    save(Path(f"{name}.txt"), "\n".join(lines))
    assert pairs_of(xunwrap.open_stack(".")) == ("20200604_20200616",)


@pytest.mark.parametrize("time", ["T140501", "140501", "T1405"])
def test_dolphins_names_may_have_a_time(time):
    name = f"20200101{time}_20200113{time}"
    gdal(f"work/interferograms/{name}.int.tif", WRAPPED, **LONLAT)
    stack = xunwrap.open_stack("work")
    assert (stack.source_format, pairs_of(stack)) == ("dolphin", ("20200101_20200113",))
    stack.unwrap.coarse_fine().unwrap.export("work", format="source")
    assert Path(f"work/unwrapped/{name}.unw.tif").exists()


def test_no_date_or_point_of_a_typed_table_is_lost_in_silence():
    def opened(*lines):
        save(Path("a.csv"), "\n".join(["Levelling, in mm", "", *lines]))
        return xunwrap.open_stack("a.csv", units="mm")

    header, row = "id;lat;lon;20210105;20210117;20210129", "a;19,5;-99;0;\N{MINUS SIGN}1,5;2"
    np.testing.assert_allclose(opened(header, row, "The end").displacement.T, [[0, -15e-4, 2e-3]])
    with pytest.raises(ValueError, match=r"the row 'Total.* lacks lat or lon"):
        opened(header, row, "Total;;;0;-1,5;2")
    with pytest.warns(UserWarning, match="the column '2,021021e.07' is not read"):
        opened(header + ";2,021021E+07", row + ";3")
