"""Exporting into the input folder, under the names that the processor's next step reads."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

from tests.read import chains
from tests.read.chains import NETWORK, assert_unwrapped
from tests.read.samples import (
    AMPLITUDE,
    COLUMNS,
    HOLE,
    LONLAT,
    ROWS,
    SHAPE,
    UNWRAPPED,
    UTM,
    edit,
    gdal,
    holed,
    same,
)
from xunwrap import open_stack
from xunwrap.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PAIR = NETWORK[0]
ALOS = "pairs/200101-200206/insar/filt_200101-200206_8rlks_16alks"


def with_headers(stem, *more):
    names = (f"{stem}.unw", f"{stem}.unw.conncomp", *more)
    return [name + end for name in names for end in ("", ".xml", ".vrt")]


EXPECTED = {
    chains.tops_stack: with_headers(f"merged/interferograms/{PAIR}/filt_fine"),
    chains.tops_app: with_headers("merged/filt_topophase"),
    chains.stripmap_stack: with_headers(f"Igrams/{PAIR}/filt_{PAIR}_snaphu"),
    chains.alos_stack: with_headers(ALOS, f"{ALOS}_msk.unw"),
    chains.snaphu_export: ["UnwPhase_ifg_IW2_VV_01Jan2020_06Feb2020.snaphu.img"],
    chains.gmtsar: [f"intf/2020000_2020036/{name}.grd" for name in ("unwrap", "conncomp")],
    chains.licsar: [f"{PAIR}/{PAIR}.geo.unw.tif"],
    chains.dolphin: [f"unwrapped/{PAIR}.unw.tif", f"unwrapped/{PAIR}.unw.conncomp.tif"],
}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(folder="in"):
    files = (file for file in Path(folder).rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def bands_of(file):
    if Path(file).suffix == ".grd":
        return xr.load_dataset(file, engine="h5netcdf").z.values[None]
    with rasterio.open(file) as raster:
        return raster.read()


def unwrapped(chain, **keywords):
    return open_stack(chain(Path("in"), [PAIR]), **keywords).unwrap.coarse_fine()


@pytest.mark.parametrize("chain", EXPECTED)
def test_a_run_into_its_own_folder(chain, capsys):
    before = contents(chain(Path("in"), [PAIR]))
    assert main(["run", "in", "-o", "in", "-q"]) == 0
    assert not capsys.readouterr().err
    after = contents()
    assert before.items() <= after.items()
    assert (set(after) - set(before), list(Path().iterdir())) == (
        set(EXPECTED[chain]),
        [Path("in")],
    )
    *amplitude, phase = bands_of(f"in/{EXPECTED[chain][0]}")
    assert_unwrapped(phase, PAIR)
    assert len(amplitude) == EXPECTED[chain][0].endswith(".unw")
    for band in amplitude:
        same(band, AMPLITUDE * ~HOLE, atol=1e-4)
    same(open_stack("in", kind="unwrapped").unwrapped_phase, holed(phase))

    assert main(["run", "in", "-o", "in", "-q"]) == 1
    assert main(["run", "in", "-o", "in", "-q", "--overwrite"]) == 0
    assert contents() == after


def test_later_pairs_are_added_in_place():
    for count in (1, 2):
        chains.licsar(Path("in"), NETWORK[:count])
        assert main(["run", "in", "-o", "in", "--append", "-q"]) == 0
    for pair in NETWORK[:2]:
        assert_unwrapped(bands_of(f"in/{pair}/{pair}.geo.unw.tif")[0], pair)


def test_a_stored_result_is_exported_to_a_link_to_the_input_folder():
    unwrapped(chains.stripmap_stack).unwrap.to_zarr("a.zarr", progress=False)
    Path("link").symlink_to("in")
    files = open_stack("a.zarr").unwrap.export("link")
    assert files == [Path("link", name) for name in EXPECTED[chains.stripmap_stack]]
    same(bands_of(files[0])[0], AMPLITUDE * ~HOLE, atol=1e-4)
    assert f"<value>{files[0].resolve()}</value>" in files[1].read_text()


def test_dolphins_folder_of_results_lies_beside_its_interferograms():
    files = unwrapped(chains.dolphin).unwrap.export("in/interferograms")
    assert files == [Path("in", name) for name in EXPECTED[chains.dolphin]]
    # dolphin opens them for update.
    with rasterio.open(files[0], "r+") as phase, rasterio.open(files[1]) as labels:
        assert (phase.nodata, labels.nodata, labels.dtypes) == (0, 65535, ("uint16",))
        assert (phase.crs, phase.transform) == (LONLAT["crs"], LONLAT["transform"])
        same(labels.read() == 65535, HOLE)


def test_the_masked_copy_of_alos_stack_has_only_labelled_pixels():
    result = unwrapped(chains.alos_stack).compute()
    result.conncomp[0, 20:] = 0
    result.unwrap.export("in")
    same(bands_of(f"in/{ALOS}_msk.unw"), bands_of(f"in/{ALOS}.unw") * (result.conncomp.values > 0))


def test_the_amplitude_comes_from_the_input_or_a_variable_or_is_one():
    result = unwrapped(chains.tops_app, bbox=(20, 5, 50, 30)).compute()
    same(bands_of(result.unwrap.export("a.unw")[0])[0], AMPLITUDE[5:30, 20:50], atol=1e-4)
    again = open_stack("a.unw").unwrap.coarse_fine()
    same(bands_of(again.unwrap.export("b.unw")[0])[0], AMPLITUDE[5:30, 20:50], atol=1e-4)
    with pytest.warns(UserWarning, match="next step will not take it"):
        result.unwrap.export("in")
    given = result.assign(amplitude=xr.full_like(result.unwrapped_phase, 7))
    same(bands_of(given.unwrap.export("c.unw")[0])[0], 7)
    shutil.rmtree("in")
    same(bands_of(result.unwrap.export("d.unw", format="roipac")[0])[0], 1)


def test_snaps_header_decides_the_byte_order_and_the_size():
    result = unwrapped(chains.snaphu_export).compute()
    edit(next(Path("in").glob("Unw*.hdr")), "byte order = 0", "byte order = 1")
    with pytest.raises(ValueError, match="needs the whole image"):
        result.isel(x=slice(9)).unwrap.export("in")
    (file,) = result.unwrap.export("in")
    assert_unwrapped(np.fromfile(file, ">f4").reshape(SHAPE), PAIR)
    assert_unwrapped(bands_of(result.unwrap.export("a.img")[0])[0], PAIR)


@pytest.mark.parametrize("place", [LONLAT, UTM, {}])
@pytest.mark.parametrize(
    ("format", "name"),
    [
        ("snap", "UnwPhase_ifg_01Jan2020_06Feb2020.snaphu.img"),
        ("gmtsar", f"{PAIR}/unwrap.grd"),
        ("dolphin", f"unwrapped/{PAIR}.unw.tif"),
        ("licsbas", f"{PAIR}/{PAIR}.geo.unw.tif"),
    ],
)
def test_any_result_goes_to_a_new_folder_and_reopens(format, name, place):
    gdal(f"in/{PAIR}.cor.tif", chains.COHERENT, **place)
    result = open_stack(gdal(f"in/{PAIR}.unw.tif", holed(UNWRAPPED), **place))
    if format == "licsbas" and place is not LONLAT:
        with pytest.raises(ValueError, match="longitude and latitude"):
            result.unwrap.export("out", format=format)
        return
    assert result.unwrap.export("out", format=format)[0] == Path("out", name)
    back = open_stack("out")
    back = back.sortby("y", ascending=False) if place else back
    same(back.unwrapped_phase, holed(UNWRAPPED))
    assert back.rio.crs == place.get("crs")
    if place:
        same([back.x[0], back.y[0]], [result.x[0], result.y[0]], atol=1e-9)
    if format == "licsbas":
        same(back.coherence, chains.COHERENT, atol=0.002)
    if format == "snap":
        assert b".work" not in contents("out")[name.replace(".img", ".hdr")]


def test_a_geocoded_grid_keeps_gmts_longitudes():
    chains.gmtsar(Path("in"), [PAIR], suffix="_ll")
    file, _ = open_stack("in").unwrap.coarse_fine().unwrap.export("in")
    assert file.name == "unwrap_ll.grd"
    grid = xr.load_dataset(file, engine="h5netcdf")
    assert (grid.node_offset, grid.z.dims, grid.z.shape) == (1, ("lat", "lon"), (ROWS, COLUMNS))
    same([grid.lon.actual_range, grid.lat.actual_range], [[260.75, 260.806], [19.46, 19.5]], 1e-9)
    assert_unwrapped(grid.z.values[::-1], PAIR)


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        *((f"-o out{suffix}", 0) for suffix in (".grd", ".img", ".unw", ".TIF", ".nc4")),
        *((f"-o out{suffix}", 2) for suffix in (".vrt", ".int", ".he5", ".png", ".npy")),
        ("-o out.tif --format zarr", 2),
    ],
)
def test_a_raster_suffix_never_becomes_a_store(flags, status):
    assert main(f"run {chains.tops_app(Path('in'))} {flags} -q".split()) == status
    assert [path.name for path in Path().iterdir() if path.is_dir()] == ["in"]
    if not status:
        assert_unwrapped(open_stack(flags[3:], kind="unwrapped").unwrapped_phase.values[0], PAIR)


def test_input_from_no_known_processor_needs_a_format(capsys):
    Path("in").mkdir()
    np.save("in/phase.npy", chains.wrapped(PAIR))
    for output in ("in", "a.unw"):
        assert main(["run", "in", "-o", output]) == 1
        assert "from input in npy" in capsys.readouterr().err
    assert list(contents(".")) == ["in/phase.npy"]
