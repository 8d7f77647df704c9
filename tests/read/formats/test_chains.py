"""Whole folders of processors: what is a pair, and where dates, baselines and looks are kept."""

import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from affine import Affine

from tests.read import chains
from tests.read.chains import BASELINES, COHERENT, NETWORK, WAVELENGTH, isce, wrapped
from tests.read.samples import (
    COLUMNS,
    HOLE,
    LONLAT,
    PHASE,
    ROWS,
    UNWRAPPED,
    UTM,
    edit,
    gdal,
    holed,
    pairs_of,
    same,
    save,
    truncate,
)
from xunwrap import open_stack

SOME = NETWORK[1:4]
AWAY = "positive is motion away"


@pytest.mark.parametrize(
    ("chain", "inside", "wavelength", "looks"),
    [
        (chains.tops_stack, "merged/interferograms", WAVELENGTH, (3, 9)),
        (chains.stripmap_stack, "Igrams", None, (None, None)),
        (chains.alos_stack, "pairs", 0.2424, (16, 8)),
        (chains.gmtsar, "intf", WAVELENGTH, (None, None)),
    ],
)
def test_metadata_is_found_outside_the_folder_of_pairs(tmp_path, chain, inside, wavelength, looks):
    for source in (chain(tmp_path, SOME), tmp_path / inside):
        stack = open_stack(source)
        assert pairs_of(stack) == tuple(SOME)
        same(stack.bperp, [BASELINES[pair[9:]] - BASELINES[pair[:8]] for pair in SOME])
        found = [stack.attrs.get(key) for key in ("wavelength", "azimuth_looks", "range_looks")]
        assert found == [wavelength, *looks]
        assert stack.sign_convention.startswith(AWAY)
        same(stack.coherence, [COHERENT] * 3)


def test_tops_app_has_its_dates_and_its_orbit_in_the_swath_files(tmp_path):
    stack = open_stack(chains.tops_app(tmp_path) / "merged")
    assert (pairs_of(stack), stack.wavelength) == ((NETWORK[0],), WAVELENGTH)
    assert (stack.HEIGHT, stack.ORBIT_DIRECTION) == ("700000", "ASCENDING")


def test_by_products_of_isce2_are_passed_over(tmp_path):
    pair = SOME[0]
    for band in ("lower", "upper"):
        isce(tmp_path / "a" / "ion" / pair / band / "merged" / "fine.int", -wrapped(pair))
    same(open_stack(chains.tops_stack(tmp_path / "a", [pair])).interferogram, wrapped(pair))
    folder = next(chains.alos_stack(tmp_path / "b", [pair]).glob("pairs/*/insar"))
    for end, phase in (("", UNWRAPPED), ("_msk", holed(UNWRAPPED, 0))):
        isce(folder / f"filt_{folder.parent.name}_8rlks_16alks{end}.unw", COHERENT, phase)
    same(open_stack(folder, kind="unwrapped").unwrapped_phase, UNWRAPPED)


def test_dolphins_other_dated_files_are_not_taken_for_pairs(tmp_path):
    span = "20200101_20200629"
    chains.dolphin(tmp_path, SOME)
    for name, image in {
        f"interferograms/closure_phase_{NETWORK[0]}_20200313.tif": PHASE,
        f"interferograms/temporal_coherence_average_{span}.tif": COHERENT / 2,
        f"interferograms/similarity_{span}.tif": COHERENT,
        f"linked_phase/compressed_{span}.tif": wrapped(SOME[0]),
        f"timeseries/{span}.tif": UNWRAPPED,
        f"unwrapped/{SOME[0]}.unw.tif": holed(UNWRAPPED, 0),
        f"unwrapped/{SOME[0]}.unw.conncomp.tif": np.where(HOLE, 65535, 2).astype("u2"),
    }.items():
        gdal(tmp_path / name, image, **LONLAT)
    stack = open_stack(tmp_path)
    assert (pairs_of(stack), stack.source_format) == (tuple(SOME), "dolphin")
    same(stack.coherence, [COHERENT] * 3)
    same(open_stack(tmp_path, kind="unwrapped").conncomp, 2 * ~HOLE)
    for file in tmp_path.glob("interferograms/*.cor.tif"):
        file.unlink()
    same(open_stack(tmp_path).coherence, [COHERENT / 2] * 3)


def test_hyp3_zips(tmp_path):
    for number, pair in enumerate(SOME[:2]):
        name = f"S1AA_{pair[:8]}T150004_{pair[9:]}T150005_VVP012_INT80_G_ueF_74C{number}"
        layers = {"unw_phase": UNWRAPPED + number, "corr": COHERENT, "dem": chains.HEIGHT}
        layers["water_mask"] = (~HOLE).astype("u1")
        for layer, image in layers.items():
            gdal(tmp_path / "open" / name / f"{name}_{layer}.tif", image, **UTM)
        save(tmp_path / "open" / name / f"{name}.txt", f"Baseline: {number}.5\nHeading: -167.9\n")
        last = shutil.make_archive(tmp_path / "zips" / name, "zip", tmp_path / "open", name)
        gdal(tmp_path / "open" / name / f"{name}_unw_phase_clipped.tif", UNWRAPPED[:9], **UTM)
    for source in (tmp_path / "zips", tmp_path / "open"):
        stack = open_stack(source)
        assert (pairs_of(stack), list(stack.bperp)) == (tuple(SOME[:2]), [0.5, 1.5])
        assert (stack.HEADING, stack.rio.transform()) == ("-167.9", UTM["transform"])
        same(stack.unwrapped_phase, [UNWRAPPED, UNWRAPPED + 1])
        same(stack.mask, [~HOLE] * 2)
    for source in (
        last,
        f"zip://::{last}",
        f"zip://{name}::{last}",
        f"zip://*/*_phase.tif::{last}",
    ):
        same(open_stack(source).coherence, COHERENT)
    truncate(tmp_path / last)
    with pytest.raises(ValueError, match="truncated or is not a zip"):
        open_stack(tmp_path / "zips")
    assert pairs_of(open_stack(tmp_path / "zips", skip_unreadable=True)) == tuple(SOME[:1])


def test_aria_products_keep_the_later_date_as_the_reference(tmp_path):
    file = tmp_path / "S1-GUNW-D-R-042-tops-20200113_20200101-140000-36N_35N-PP-0000-v3_0_1.nc"
    axes = {"latitude": chains.LATITUDE[:, 0], "longitude": chains.LONGITUDE[0]}
    layers = {"unwrappedPhase": holed(UNWRAPPED, 0), "coherence": COHERENT}
    layers |= {"unfilteredCoherence": COHERENT / 2, "connectedComponents": (~HOLE).astype("i2")}
    groups = {
        "grids/data": xr.Dataset({k: (tuple(axes), v) for k, v in layers.items()}, axes),
        "grids/imagingGeometry": xr.Dataset(
            {"perpendicularBaseline": ("h", [-41.0, -42, -43]), "azimuthAngle": -9.0}
        ),
        "radarMetaData": xr.Dataset({"wavelength": 0.0555}),
    }
    for name, group in groups.items():
        group.to_netcdf(file, "a", group=f"science/{name}", engine="h5netcdf")
    stack = open_stack(tmp_path)
    assert (pairs_of(stack), stack.bperp, stack.wavelength) == (("20200113_20200101",), -42, 0.0555)
    track = stack.ORBIT_DIRECTION, float(stack.CENTER_LINE_UTC), float(stack.HEADING)
    assert track == ("DESCENDING", 14 * 3600, -171)
    assert stack.rio.transform().almost_equals(LONLAT["transform"], 1e-9)
    same(stack.unwrapped_phase, holed(UNWRAPPED))
    same(stack.coherence, COHERENT / 2)
    same(stack.conncomp, ~HOLE)

    assert "wavelength_assumed" not in stack.attrs
    bare = tmp_path / file.name.replace("PP", "QQ")
    groups["grids/data"].to_netcdf(bare, group="science/grids/data", engine="h5netcdf")
    assert "Sentinel-1" in open_stack(bare).wavelength_assumed


def test_an_aria_tools_folder(tmp_path):
    import rasterio.shutil

    pairs, bands = ("20200113_20200101", "20200125_20200113"), ""
    for number, pair in enumerate(pairs, 1):
        for name, image in {"unwrappedPhase": number * UNWRAPPED, "coherence": COHERENT}.items():
            raster = gdal(tmp_path / name / pair, image, driver="ENVI", **LONLAT)
            rasterio.shutil.copy(raster, f"{raster}.vrt", driver="VRT")
        items = {"Dates": pair, "perpendicularBaseline": 10 * number, "Wavelength (m)": 0.0555}
        tags = "".join(f'<MDI key="{key}">{value}</MDI>' for key, value in items.items())
        source = f"<SourceFilename>{tmp_path}/unwrappedPhase/{pair}.vrt</SourceFilename>"
        bands += f"""<VRTRasterBand dataType="Float32" band="{number}">
            <Metadata domain="unwrappedPhase">{tags}</Metadata>
            <SimpleSource>{source}</SimpleSource></VRTRasterBand>"""
    size = f'rasterXSize="{COLUMNS}" rasterYSize="{ROWS}"'
    save(tmp_path / "stack" / "unwrapStack.vrt", f"<VRTDataset {size}>{bands}</VRTDataset>")
    stack = open_stack(tmp_path)
    assert (pairs_of(stack), list(stack.bperp), stack.wavelength) == (pairs, [10, 20], 0.0555)
    same(stack.unwrapped_phase, [UNWRAPPED, 2 * UNWRAPPED])
    same(stack.coherence, [COHERENT] * 2)


def test_licsbas_geocml(tmp_path):
    corner = "corner_lat: 19.4995\ncorner_lon: -99.2495\npost_lat: -1e-3\npost_lon: 1e-3\n"
    save(tmp_path / "EQA.dem_par", f"width: {COLUMNS}\nnlines: {ROWS}\n{corner}")
    size = f"range_samples: {COLUMNS}\nazimuth_lines: {ROWS}\n"
    save(tmp_path / "slc.mli.par", f"{size}radar_frequency: 5.405e9 Hz\n")
    save(tmp_path / "baselines", f"1 {SOME[0].replace('_', ' ')} -25 72 0 72 10 -15\n")
    save(tmp_path / SOME[0] / f"{SOME[0]}.unw", holed(UNWRAPPED))
    save(tmp_path / SOME[0] / f"{SOME[0]}.cc", np.rint(255 * COHERENT).astype("u1"))
    stack = open_stack(tmp_path)
    assert (stack.source_format, stack.bperp, round(stack.wavelength, 4)) == (
        "licsbas",
        -25,
        0.0555,
    )
    assert stack.rio.transform().almost_equals(LONLAT["transform"], 1e-9)
    same(stack.unwrapped_phase, holed(UNWRAPPED))
    same(stack.coherence, COHERENT, atol=0.002)
    with pytest.raises(ValueError, match="to a new folder"):
        stack.unwrap.export(tmp_path)


@pytest.mark.parametrize(("sensor", "first"), [(5, "20200205"), (12, "20200206"), (14, "20200206")])
def test_gmtsar_counts_days_by_the_sensor(tmp_path, sensor, first):
    edit(next(chains.gmtsar(tmp_path, SOME[1:2]).rglob("*.PRM")), "= 10", f"= {sensor}")
    assert pairs_of(open_stack(tmp_path))[0][:8] == first


@pytest.mark.parametrize("shift", [0.03, 0.5])
def test_grids_that_differ_by_hundredths_of_a_pixel_are_one(tmp_path, shift):
    gdal(tmp_path / f"{SOME[0]}.int.tif", wrapped(SOME[0]), **UTM)
    moved = Affine(80, 0, 400_000 + 80 * shift, 0, -80, 3_800_000)
    gdal(tmp_path / f"{SOME[1]}.int.tif", wrapped(SOME[1]), **UTM | {"transform": moved})
    if shift < 0.1:
        assert open_stack(tmp_path).interferogram.shape == (2, ROWS, COLUMNS)
    else:
        with pytest.raises(ValueError, match="different grids"):
            open_stack(tmp_path)


def test_acquisitions_on_one_day_keep_their_times_through_closure_and_export(tmp_path):
    times = ("20200610T1430", "20200610T1510", "20200611T1430")
    names = [f"{times[i]}_{times[j]}" for i, j in ((0, 1), (0, 2), (1, 2))]
    for name, pair in zip(names, NETWORK):
        isce(tmp_path / "Igrams" / name / f"filt_{name}.int", wrapped(pair))
    closed = open_stack(tmp_path).unwrap.coarse_fine().unwrap.close_loops().compute()
    for name, format in (("a.h5", None), ("a", "cog"), ("b", "isce2"), ("c", "roipac")):
        with warnings.catch_warnings(action="ignore"):
            closed.unwrap.export(tmp_path / name, format=format)
        back = open_stack(tmp_path / name)
        ends = (
            back[f"{end}_date"].dt.strftime("%Y%m%dT%H%M") for end in ("reference", "secondary")
        )
        assert list(map("_".join, zip(*(end.values for end in ends)))) == names, format
