"""Facts about the data are read or given, or else their assumption is told."""

import h5py
import numpy as np
import pytest
import rioxarray
import xarray as xr

import xunwrap
from tests.read import chains
from xunwrap.cli import main
from xunwrap.data.table import baselines_of, rows_of

STACK = xunwrap.simulate_stack((40, 48), dates=3)
UNWRAPPED = STACK.rename(true_phase="unwrapped_phase").drop_vars("interferogram")


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_licsar_has_its_own_wavelength_or_is_said_to_assume_one(tmp_path):
    chains.licsar(tmp_path / "GEOC", chains.NETWORK[:3])
    about = tmp_path / "GEOC/metadata.txt"
    about.write_text("center_time=03:04:24\n")
    stack = xunwrap.open_stack("GEOC").unwrap.coarse_fine()
    with pytest.warns(UserWarning, match="wavelength of 0.0555 m is assumed"):
        stack.unwrap.to_displacement()
    assert "wavelength_assumed" not in xunwrap.open_stack("GEOC", wavelength=0.0555).attrs
    about.write_text("radar_freq=1.239e9\n")
    stack = xunwrap.open_stack("GEOC")
    assert stack.wavelength == pytest.approx(0.24196, abs=1e-5) and "PLATFORM" not in stack.attrs


def test_wavelengths_that_differ_are_not_called_missing(tmp_path):
    for name, length in {"240101-240113": 0.0555, "240113-240125": 0.2384}.items():
        np.ones((8, 8), "<c8").tofile(f"{name}.int")
        (tmp_path / f"{name}.int.rsc").write_text(f"WIDTH 8\nFILE_LENGTH 8\nWAVELENGTH {length}\n")
    with pytest.raises(ValueError, match=r"wavelengths from 0\.0555 to 0\.2384"):
        xunwrap.open_stack(".").unwrap.coarse_fine().unwrap.to_displacement()
    with pytest.raises(ValueError, match="bperp= must be numbers"):
        xunwrap.open_stack(".", bperp=[np.inf, 1])


@pytest.mark.parametrize(
    "line", ["a 1 -2.5", "a,1,-2.5", '"a", "1", "−2.5"', "a;1;-2,5", "a\t1\t-2,5", "a 1 -2,5"]
)
def test_a_table_is_read_as_spreadsheets_save_it(line):
    ((place, (name, *numbers)),) = rows_of(line, "table")
    assert name == "a" and baselines_of([(place, cell) for cell in numbers]) == [1, -2.5]


@pytest.mark.filterwarnings("ignore:export to MintPy")
def test_mintpys_corrected_phase_is_read_and_its_ionosphere_is_not():
    for name in ("ifgramStack", "ionStack"):
        UNWRAPPED.unwrap.export(f"inputs/{name}.h5")
    with h5py.File("inputs/ifgramStack.h5", "a") as file:
        file["unwrapPhase_bridging"] = file["unwrapPhase"][()] + 100
        file["dropIfgram"][1] = False
    phase = xunwrap.open_stack("inputs").unwrapped_phase
    assert phase.sizes["pair"] == 2 and phase.min() > 50


@pytest.mark.filterwarnings("ignore:export to", "ignore:.*(guess|assum|no coherence)")
@pytest.mark.parametrize("format", ["cog", "mintpy", "isce2", "roipac", "gmtsar", "dolphin"])
def test_no_export_passes_on_what_is_masked(format):
    labelled = UNWRAPPED.assign(conncomp=xr.ones_like(UNWRAPPED.unwrapped_phase, "u4"))
    labelled.unwrap.export(name := "out.h5" if format == "mintpy" else "out", format=format)
    back = xunwrap.open_stack(name).sortby("y", ascending=False)
    is_land = np.broadcast_to(STACK["mask"], back.conncomp.shape)
    assert not is_land.all()
    assert (back.unwrapped_phase.notnull() == is_land).all() and (back.conncomp == is_land).all()


def test_coordinates_are_those_of_rioxarray_and_nearly_equal_ones_will_do():
    degrees = {"y": 19.43 - 7e-4 * np.arange(40) / 3, "x": -99.13 + 7e-4 * np.arange(48) / 3}
    UNWRAPPED.isel(pair=0).assign_coords(degrees).rio.write_crs(4326).unwrap.export("a.tif")
    stack = xunwrap.open_stack("a.tif")
    with rioxarray.open_rasterio("a.tif") as raster:
        theirs = raster[0].drop_vars("band").load()
    assert (stack.x.values == theirs.x.values).all() and (stack.y.values == theirs.y.values).all()
    near = stack.unwrap.coarse_fine(prior=theirs.assign_coords(x=theirs.x + 1e-9))
    assert (near.unwrapped_phase.isnull() == stack.unwrapped_phase.isnull()).all()
    with pytest.raises(ValueError, match="different 'x'"):
        stack.unwrap.coarse_fine(prior=theirs.assign_coords(x=theirs.x + 1e-4))


def test_a_box_is_drawn_the_same_way_up():
    np.save("pair.npy", STACK.interferogram[0])
    for box in (None, (5, 5, 30, 30)):
        assert xunwrap.open_stack("pair.npy", bbox=box).unwrap.plot().axes[0].yaxis_inverted()


def test_an_exported_velocity_opens_and_is_drawn():
    series = UNWRAPPED.unwrap.timeseries(reference=(1, 1)).compute()
    series.unwrap.export("rates.tif")
    np.testing.assert_array_equal(xunwrap.open_stack("rates.tif").velocity, series.velocity)
    assert main(["plot", "rates.tif", "-o", "rates.png"]) == 0


def test_a_vrt_without_a_source_is_refused(tmp_path):
    band = '<VRTRasterBand dataType="Float32" band="1"/>'
    text = f'<VRTDataset rasterXSize="999999" rasterYSize="999999">{band}</VRTDataset>'
    (tmp_path / "huge.phase.vrt").write_text(text)
    with pytest.raises(ValueError, match="names no file"):
        xunwrap.open_stack("huge.phase.vrt")
