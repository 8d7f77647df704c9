"""`export` to each general format, read back by `open_stack` and by GDAL."""

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import xunwrap
from tests.read.samples import (
    HOLE,
    INTERFEROGRAM,
    LONLAT,
    PAIRS,
    UNWRAPPED,
    UTM,
    gdal,
    holed,
    pairs_of,
    same,
)
from xunwrap.api.opening import open_stack
from xunwrap.api.saving import export
from xunwrap.export.dispatch import format_of

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
LABELS = holed(1 + (UNWRAPPED > 5).astype("u4"), 0)
TARGETS = {"cog": "out", "netcdf": "out.nc", "isce2": "out", "roipac": "out"}
MAIN = {
    "cog": f"{PAIRS[1]}.unw.tif",
    "isce2": f"{PAIRS[1]}/filt_fine.unw",
    "roipac": "200113-200125.unw",
}


def result_on(folder, position):
    for number, pair in enumerate(PAIRS, 1):
        gdal(folder / "in" / f"{pair}.unw.tif", holed(UNWRAPPED) * number, **position)
        gdal(folder / "in" / f"{pair}.conncomp.tif", LABELS, **position)
    return open_stack(folder / "in", bperp=[10, -20], wavelength=0.055).chunk(y=16, x=25)


@pytest.fixture
def result(tmp_path):
    return result_on(tmp_path, LONLAT)


@pytest.mark.parametrize("position", [LONLAT, UTM, UTM | {"crs": "EPSG:3031"}, {}])
@pytest.mark.parametrize("format", TARGETS)
def test_open_stack_reads_it_back(tmp_path, format, position):
    result = result_on(tmp_path, position)
    files = export(result, path := tmp_path / TARGETS[format], format=format)
    assert set(files) == {f for f in tmp_path.rglob("*") if f.is_file() and f.parent.name != "in"}
    stack = open_stack(path)
    same(stack.unwrapped_phase, result.unwrapped_phase)
    same(stack.conncomp, result.conncomp)
    assert (pairs_of(stack), stack.rio.crs) == (PAIRS, position.get("crs"))
    assert stack.rio.transform().almost_equals(result.rio.transform(), 1e-9)
    if format != "isce2":
        assert (list(stack.bperp), stack.wavelength) == ([10, -20], 0.055)


@pytest.mark.parametrize(
    ("format", "suffix", "driver"),
    [
        ("isce2", "", "ISCE"),
        ("isce2", ".vrt", "VRT"),
        ("roipac", "", "ROI_PAC"),
        ("roipac", ".vrt", "VRT"),
    ],
)
def test_gdal_reads_the_unw(tmp_path, result, format, suffix, driver):
    export(result, tmp_path / "out", format=format)
    main = tmp_path / "out" / MAIN[format]
    with rasterio.open(f"{main}{suffix}", driver=driver) as raster:
        assert raster.crs == LONLAT["crs"]
        assert raster.transform.almost_equals(LONLAT["transform"], 1e-9)
        same(raster.read(), [~HOLE, holed(2 * UNWRAPPED, 0)])
    with rasterio.open(f"{main}.conncomp{'.vrt' if format == 'roipac' else suffix}") as raster:
        same(raster.read(), LABELS)


def test_gdal_reads_the_cog(tmp_path):
    phase = np.tile(holed(UNWRAPPED), (15, 11))
    result = open_stack(gdal(tmp_path / "a.unw.tif", phase, **UTM)).assign_attrs(note="<&\0\n")
    export(result, tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert raster.overviews(1)
        assert raster.tags()["note"].startswith("<&")
        assert (raster.crs, raster.transform) == (UTM["crs"], UTM["transform"])
        assert np.isnan(raster.nodata)
        same(raster.read(), phase)


def test_gdal_reads_the_netcdf(tmp_path):
    result = result_on(tmp_path, UTM).assign_attrs(
        flag=True, none=None, nested={"a": [1]}, names=["a"]
    )
    export(result, tmp_path / "out.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'out.nc'}:unwrapped_phase") as raster:
        assert (raster.crs, raster.transform) == (UTM["crs"], UTM["transform"])
        same(raster.read(), result.unwrapped_phase)


@pytest.mark.parametrize("format", TARGETS)
def test_a_slice_keeps_its_georeferencing(tmp_path, result, format):
    part = result.isel(pair=1, y=slice(4, None, 2), x=slice(20, None)).transpose("x", "y")
    export(part, path := tmp_path / TARGETS[format], format=format)
    stack = open_stack(path)
    same(stack.unwrapped_phase, part.unwrapped_phase.T)
    assert stack.rio.transform().almost_equals(Affine(0.001, 0, -99.23, 0, -0.002, 19.4965), 1e-9)


@pytest.mark.parametrize("format", TARGETS)
def test_large_labels_never_overflow(tmp_path, result, format, recwarn):
    labels = np.where(LABELS == 2, 65_536 + 257, LABELS * 255)
    result["conncomp"] = result.conncomp.copy(data=np.stack([labels] * 2))
    export(result, path := tmp_path / TARGETS[format], format=format)
    is_narrow = format in ("isce2", "roipac")
    same(open_stack(path).conncomp[0], np.where(is_narrow & (labels > 255), 0, labels))
    assert any("labels above 255" in str(warning.message) for warning in recwarn) == is_narrow


@pytest.mark.parametrize("format", TARGETS)
def test_zero_phase_stays_valid(tmp_path, format):
    phase = xr.DataArray(holed(UNWRAPPED, 0), dims=("y", "x"))
    phase[-1, -1] = -1e-15
    export(phase, path := tmp_path / TARGETS[format], format=format)
    same(open_stack(path).unwrapped_phase, phase, atol=1e-9)
    same(open_stack(path).unwrapped_phase[..., -1, -1], phase[-1, -1])


@pytest.mark.parametrize("format", TARGETS)
def test_each_block_is_computed_once(tmp_path, result, format):
    calls = []
    shared = da.map_blocks(
        lambda b: calls.append(1) or b, result.unwrapped_phase.data, meta=np.empty((0,) * 3, "f4")
    )
    result["unwrapped_phase"].data, result["conncomp"].data = shared + 1, (shared > 0).astype("u4")
    result["total"] = ("pair", shared.sum(axis=(1, 2)))
    export(result, tmp_path / TARGETS[format], format=format)
    assert len(calls) == shared.npartitions


@pytest.mark.parametrize("format", TARGETS)
def test_a_refused_or_failed_export_keeps_the_old_files(tmp_path, result, format):
    export(result, path := tmp_path / TARGETS[format], format=format)

    def contents():
        return {file: file.is_file() and file.read_bytes() for file in tmp_path.rglob("*")}

    before = contents()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        export(result, path, format=format)
    broken = result.copy()
    broken["conncomp"].data = result.conncomp.data.map_blocks(
        lambda _: 1 / 0, meta=np.empty((0,) * 3, "u4")
    )
    with pytest.raises(ZeroDivisionError):
        export(broken, path, format=format, overwrite=True)
    assert contents() == before
    stack = open_stack(path)
    negated = stack.assign(unwrapped_phase=-stack.unwrapped_phase)
    with pytest.raises(ValueError, match="itself"):
        export(negated, path, format=format, overwrite=True)
    assert contents() == before
    export(negated.compute(), path, format=format, overwrite=True)
    same(open_stack(path).unwrapped_phase, -result.unwrapped_phase)


def test_an_interferogram_goes_to_cog_and_netcdf(tmp_path):
    gdal(tmp_path / "in" / "mask.tif", HOLE.astype("u1"))
    stack = open_stack(gdal(tmp_path / "in" / "a.int.tif", INTERFEROGRAM))
    for name in ("b.tif", "b.nc"):
        export(stack, tmp_path / name)
        same(open_stack(tmp_path / name).interferogram, INTERFEROGRAM)
    same(open_stack(tmp_path / "b.nc").mask, HOLE)


def test_a_single_cog_reopens_with_its_labels(tmp_path, result):
    export(result.isel(pair=0), tmp_path / "a.tif")
    same(open_stack(tmp_path / "a.tif").conncomp, LABELS)


def test_a_mintpy_stack_reopens_with_its_dates_grid_and_labels(tmp_path, result):
    result = result.assign(coherence=xr.full_like(result.unwrapped_phase, 0.5))
    with pytest.warns(UserWarning, match="nlooks=LOOKS"):
        export(result, tmp_path / "a.h5")
    stack = open_stack(tmp_path / "a.h5")
    assert (pairs_of(stack), stack.source_format, stack.rio.crs) == (PAIRS, "mintpy", LONLAT["crs"])
    assert stack.rio.transform().almost_equals(LONLAT["transform"], 1e-9)
    same(stack.conncomp, result.conncomp)


def test_bad_arguments_are_refused_with_their_cause(tmp_path, result):
    assert format_of("a.unw") is None
    for data, path, format, cause in [
        (result, tmp_path / "a.unw", None, "give format="),
        (result, tmp_path / "a.tif", None, "one image, not 2"),
        (result, "s3://bucket/a.nc", None, "local files"),
        (result[["conncomp"]], tmp_path, "isce2", "needs the variable unwrapped_phase"),
        (result.isel(pair=[]), tmp_path, "cog", "is empty"),
    ]:
        with pytest.raises(ValueError, match=cause):
            export(data, path, format=format)


@pytest.mark.parametrize("format", ["cog", "isce2", "roipac", "snap", "gmtsar", "dolphin"])
def test_overwriting_removes_the_rest_of_our_earlier_export_and_nothing_else(tmp_path, format):
    out = xunwrap.simulate_stack((20, 24), dates=3).unwrap.coarse_fine().compute()
    old = export(out, tmp_path, format=format)
    theirs = tmp_path / old[0].relative_to(tmp_path).as_posix().replace("24", "19")
    theirs.parent.mkdir(exist_ok=True)
    theirs.write_bytes(b"another tool's")
    fewer = out.isel(pair=[0, 2]).drop_vars("reliability")
    new = export(fewer, tmp_path, format=format, overwrite=True)
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == {*new, theirs}
    with pytest.warns(UserWarning, match="also holds .* of an earlier export"):
        export(out.isel(pair=[1]), tmp_path, format=format, overwrite=True)
    assert all(path.exists() for path in new)
