"""Raw rasters: ROI_PAC, ISCE2, SNAP, GAMMA, and those with no header."""

import numpy as np
import pytest

from tests.read.samples import (
    AMPLITUDE,
    COHERENCE,
    COLUMNS,
    INTERFEROGRAM,
    LONLAT,
    PAIRS,
    PHASE,
    ROWS,
    UNWRAPPED,
    edit,
    gdal,
    holed,
    pairs_of,
    same,
    save,
    truncate,
)
from xunwrap.api.opening import open_stack


def test_roipac(tmp_path):
    for pair in ("200101-200113", "200113-200125"):
        gdal(tmp_path / f"{pair}.int", -INTERFEROGRAM, driver="ROI_PAC")
        gdal(tmp_path / f"filt_{pair}-sim_HDR.int", INTERFEROGRAM, driver="ROI_PAC")
        gdal(tmp_path / f"{pair}.cor", AMPLITUDE, COHERENCE, driver="ROI_PAC")
        gdal(tmp_path / f"filt_{pair}.unw", AMPLITUDE, holed(UNWRAPPED, 0), driver="ROI_PAC")
    stack = open_stack(tmp_path)
    assert pairs_of(stack) == PAIRS
    same(stack.interferogram, [INTERFEROGRAM] * 2)
    same(stack.coherence, [COHERENCE] * 2)
    same(open_stack(tmp_path, kind="unwrapped").unwrapped_phase, [holed(UNWRAPPED)] * 2)


def test_a_roipac_file_of_half_the_size_is_reported_as_truncated(tmp_path):
    truncate(gdal(tmp_path / "a.unw", AMPLITUDE, UNWRAPPED, driver="ROI_PAC"))
    with pytest.raises(ValueError, match="truncated"):
        open_stack(tmp_path)


def test_dates_that_disagree_are_reported(tmp_path):
    save(
        tmp_path / f"{PAIRS[0]}.int.rsc",
        f"WIDTH {COLUMNS}\nFILE_LENGTH {ROWS}\nDATE12 100101-100113",
    )
    with pytest.warns(UserWarning, match="the header has others"):
        assert pairs_of(open_stack(save(tmp_path / f"{PAIRS[0]}.int", INTERFEROGRAM))) == PAIRS[:1]


@pytest.mark.parametrize("scheme", ["BIL", "BIP", "BSQ"])
def test_isce2_single_pair(tmp_path, scheme):
    gdal(tmp_path / "topophase.flat", -INTERFEROGRAM, driver="ISCE")
    gdal(tmp_path / "filt_topophase.flat", INTERFEROGRAM, driver="ISCE")
    gdal(tmp_path / "filt_topophase.flat.geo", INTERFEROGRAM[:30], driver="ISCE", **LONLAT)
    gdal(tmp_path / "phsig.cor", COHERENCE**0.1, driver="ISCE")
    gdal(tmp_path / "topophase.cor", AMPLITUDE, COHERENCE, driver="ISCE", scheme=scheme)
    gdal(tmp_path / "topophase.cor.geo", COHERENCE[:30], driver="ISCE", **LONLAT)
    gdal(tmp_path / "los.rdr", AMPLITUDE, AMPLITUDE, driver="ISCE")
    save(tmp_path / "filt_topophase.flat.vrt", "<VRTDataset rasterXSize=“300”>")
    for source in (
        tmp_path,
        tmp_path / "filt_topophase.flat",
        tmp_path / "filt_topophase.flat.vrt",
    ):
        stack = open_stack(source)
        same(stack.interferogram, INTERFEROGRAM)
        same(stack.coherence, COHERENCE)
    mapped = open_stack(tmp_path, select="*.geo")
    assert mapped.rio.transform().almost_equals(LONLAT["transform"], 1e-9)
    same(mapped.coherence, COHERENCE[:30])


def test_isce2_stack(tmp_path):
    merged = tmp_path / "merged" / "interferograms"
    for pair in PAIRS:
        gdal(merged / pair / "filt_fine.int", INTERFEROGRAM, driver="ISCE")
        gdal(merged / pair / "filt_fine.cor", COHERENCE, driver="ISCE")
        for burst in ("fine_01.int", "fine_02.int"):
            gdal(
                tmp_path / "interferograms" / pair / "IW1" / burst, INTERFEROGRAM[:9], driver="ISCE"
            )
    for pair, bperp in (("20200101_20200113", 10), ("20200101_20200125", 40)):
        text = f"swath: IW1\nBperp (average): {bperp}\nswath: IW2\nBperp (average): {bperp + 2}\n"
        save(tmp_path / "baselines" / pair / f"{pair}.txt", text)
    burst = '<property name="radarwavelength"><value>0.0555</value></property>'
    save(tmp_path / "reference" / "IW1.xml", f"<a><component>{burst}</component></a>")
    for source in (merged, tmp_path):
        stack = open_stack(source)
        assert (pairs_of(stack), list(stack.bperp), stack.wavelength) == (PAIRS, [11, 30], 0.0555)
        same(stack.coherence, [COHERENCE] * 2)


def snap_band(path, values, stored=">f4"):
    gdal(path, values, driver="ENVI", **LONLAT)
    edit(path.with_suffix(".hdr"), "byte order = 0", "byte order = 1")
    return save(path, values.astype(stored))


def test_snap(tmp_path):
    save(tmp_path / "a.dim", "<Dimap_Document/>")
    with pytest.raises(ValueError, match=r"a\.data is missing"):
        open_stack(tmp_path / "a.dim")
    layers = {
        "i_ifg": INTERFEROGRAM.real,
        "q_ifg": INTERFEROGRAM.imag,
        "coh": COHERENCE,
        "Intensity_ifg": AMPLITUDE,
        "topo_phase": UNWRAPPED,
    }
    for name, values in layers.items():
        snap_band(tmp_path / "a.data" / f"{name}_IW2_VV_31Jul2018_19Jul2018.img", values)
    snap_band(tmp_path / "a.data" / "tie_point_grids" / "slant_range_time.img", AMPLITUDE[:3])
    for source in (tmp_path, tmp_path / "a.dim", tmp_path / "a.data", *tmp_path.glob("*/i_*.img")):
        stack = open_stack(source)
        assert (pairs_of(stack), stack.rio.crs) == (("20180731_20180719",), "EPSG:4326")
        assert stack.rio.transform().almost_equals(LONLAT["transform"], 1e-9)
        same(stack.interferogram, INTERFEROGRAM)
        same(stack.coherence, COHERENCE)


def test_snap_export_under_a_header_with_the_wrong_byte_order(tmp_path):
    snap_band(tmp_path / "Phase_ifg_19Jul2018_31Jul2018.snaphu.img", holed(PHASE, 0), "<f4")
    save(tmp_path / "snaphu.conf", "LAMBDA \t0.0554658\nNLOOKSRANGE 4\nNLOOKSAZ 1\nNCORRLOOKS 23.8")
    stack = open_stack(tmp_path)
    same(stack.phase, holed(PHASE))
    assert (stack.wavelength, stack.range_looks) == (0.0554658, 4)
    assert "nlooks" not in stack.attrs


def test_bytes_that_make_sense_only_in_the_other_order(tmp_path):
    snap_band(tmp_path / "Phase_ifg_19Jul2018_31Jul2018.img", holed(PHASE, 0), "<f4")
    with pytest.warns(UserWarning, match="read as little-endian"):
        same(open_stack(tmp_path).phase, holed(PHASE))


@pytest.fixture
def gamma(tmp_path):
    save(tmp_path / f"{PAIRS[0]}.diff", INTERFEROGRAM.astype(">c8"))
    save(tmp_path / f"{PAIRS[0]}.cc", COHERENCE.astype(">f4"))
    geometry = "incidence_angle: 30\nearth_radius_below_sensor: 6.3e6\nsar_to_earth_center: 7e6\n"
    sizes = "range_samples: 560\nazimuth_lines: 80\nradar_frequency: 5.405e9 Hz\n"
    save(tmp_path / "20200101.slc.par", sizes + geometry)
    save(tmp_path / f"{PAIRS[0]}.base", "initial_baseline(TCN): 0 100 10 m m m\n")
    return tmp_path


def test_gamma_takes_the_par_that_fits(gamma):
    with pytest.raises(ValueError, match=r"\.diff has .* fits no \.par.*slc\.par has 80 x 560"):
        open_stack(gamma)
    save(gamma / "x.off", f"interferogram_width: {COLUMNS}\ninterferogram_azimuth_lines: {ROWS}")
    stack = open_stack(gamma)
    same(stack.interferogram, INTERFEROGRAM)
    same(stack.coherence, COHERENCE)
    same([stack.bperp[0], stack.wavelength], [100 * np.sqrt(1 - 0.45**2) - 4.5, 0.055466], 1e-6)


def test_gamma_with_two_pars_that_fit(gamma):
    save(gamma / "a.par", f"range_samples: {COLUMNS}\nazimuth_lines: {ROWS}")
    save(gamma / "b.par", f"range_samples: {ROWS}\nazimuth_lines: {COLUMNS}")
    with pytest.raises(ValueError, match=r"fits both a\.par .* and b\.par"):
        open_stack(gamma)
    stack = open_stack(gamma, width=COLUMNS)
    same(stack.interferogram, INTERFEROGRAM)
    assert stack.source_format == "gamma"


def test_gamma_utm_corner_is_a_pixel_centre(gamma):
    text = f"""DEM_projection: UTM\nwidth: {COLUMNS}\nnlines: {ROWS}\ncorner_north: 6e6 m
        corner_east: 4e5 m
        post_north: -20\npost_east: 20\nprojection_zone: 56\nfalse_northing: 1e7"""
    save(gamma / "dem_par", text)
    stack = open_stack(gamma)
    assert (stack.rio.crs, stack.x[0], stack.y[0]) == ("EPSG:32756", 4e5, 6e6)


def test_no_header(tmp_path):
    file = save(tmp_path / "a.int", INTERFEROGRAM)
    save(tmp_path / "a.cor", COHERENCE)
    with pytest.raises(ValueError, match=r"a\.int has no header.*width="):
        open_stack(file)
    with pytest.raises(ValueError, match="not a whole number of rows of 57"):
        open_stack(file, width=57)
    stack = open_stack(tmp_path, width=COLUMNS)
    same(stack.interferogram, INTERFEROGRAM)
    same(stack.coherence, COHERENCE)


def test_a_raw_file_with_an_unknown_suffix_needs_dtype(tmp_path):
    file = save(tmp_path / "data", PHASE.astype(">f8"))
    with pytest.raises(ValueError, match="dtype="):
        open_stack(file, width=COLUMNS)
    same(open_stack(file, width=COLUMNS, dtype=">f8").phase, PHASE)


def test_npy_files_without_a_whole_image_are_refused(tmp_path):
    file = tmp_path / "a.npy"
    for values, cause in (
        (PHASE[0], "not an image"),
        (PHASE.astype(object), "not an image"),
        (PHASE, "truncated"),
    ):
        np.save(file, values)
        truncate(file)
        with pytest.raises(ValueError, match=rf"a\.npy.*{cause}"):
            open_stack(file)
