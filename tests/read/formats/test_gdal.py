"""GeoTIFF, and the products that consist of GeoTIFFs."""

import pytest
import rasterio

from tests.read.samples import (
    AMPLITUDE,
    COHERENCE,
    COLUMNS,
    HOLE,
    LONLAT,
    PAIRS,
    PHASE,
    ROWS,
    UNWRAPPED,
    UTM,
    gdal,
    holed,
    pairs_of,
    same,
    save,
)
from xunwrap.api.opening import open_stack


def test_the_last_of_two_bands(tmp_path):
    gdal(tmp_path / "a_phase.tif", AMPLITUDE, PHASE)
    gdal(tmp_path / "a_cor.tif", AMPLITUDE, COHERENCE)
    stack = open_stack(tmp_path)
    same(stack.phase, PHASE)
    same(stack.coherence, COHERENCE)


@pytest.mark.parametrize(
    ("bands", "names"),
    [
        ((PHASE, COHERENCE), ()),
        ((COHERENCE, AMPLITUDE, PHASE), ("coherence", "amplitude", "phase")),
    ],
)
def test_phase_and_coherence_in_one_file(tmp_path, bands, names):
    stack = open_stack(gdal(tmp_path / "a.tif", *bands, names=names))
    same(stack.phase, PHASE)
    same(stack.coherence, COHERENCE)


def test_two_bands_that_cannot_be_told_apart(tmp_path):
    file = gdal(tmp_path / "a.tif", PHASE, -PHASE)
    with pytest.raises(ValueError, match=r"a\.tif has two unnamed bands"):
        open_stack(file)
    same(open_stack(file, select="band 2").phase, -PHASE)


def test_bands_that_are_pairs(tmp_path):
    stack = open_stack(gdal(tmp_path / "phase.tif", PHASE, -PHASE, names=PAIRS))
    assert pairs_of(stack) == PAIRS
    same(stack.phase, [PHASE, -PHASE])


def test_scale_and_mask_band(tmp_path):
    file = gdal(tmp_path / "phase.tif", (PHASE * 1000).round().astype("i2"), **UTM)
    with rasterio.open(file, "r+") as raster:
        raster.scales = [0.001]
        raster.write_mask(~HOLE)
    same(open_stack(file).phase, holed(PHASE), atol=0.00051)


def test_a_huge_size_in_a_tiny_file(tmp_path):
    size = {"width": 3_000_000, "height": 1, "count": 1, "dtype": "float32", "sparse_ok": True}
    rasterio.open(tmp_path / "a.tif", "w", **size, **UTM).close()
    with pytest.raises(ValueError, match=r"a\.tif.*out of range"):
        open_stack(tmp_path / "a.tif")


def test_a_vrt_by_itself(tmp_path):
    save(tmp_path / "values", PHASE)
    band = '<SourceFilename relativeToVRT="1">values</SourceFilename></VRTRasterBand></VRTDataset>'
    head = f'<VRTDataset rasterXSize="{COLUMNS}" rasterYSize="{ROWS}"><VRTRasterBand band="1" '
    save(tmp_path / "phase.vrt", head + 'dataType="Float32" subClass="VRTRawRasterBand">' + band)
    same(open_stack(tmp_path).phase, PHASE)


def test_hyp3(tmp_path):
    names = (
        "S1AA_20200101T150004_20200113T150005_VVP012_INT80_G_ueF_74C2",
        "S1_213524_IW1_20200113_20200125_VV_INT80_8E81",
    )
    layers = {
        "wrapped_phase": holed(PHASE, 0),
        "unw_phase": UNWRAPPED,
        "corr": COHERENCE,
        "water_mask": (COHERENCE > 0.3).astype("u1"),
        "lv_phi": PHASE,
        "color_phase": PHASE,
    }
    for number, name in enumerate(names, 1):
        for layer, values in layers.items():
            gdal(tmp_path / name / f"{name}_{layer}.tif", values, **UTM)
        text = f"UTC time: 15:00\nBaseline: -{number}.5\nRange looks: 20\nAzimuth looks: 4\n"
        save(tmp_path / name / f"{name}.txt", text)
    stack = open_stack(tmp_path)
    assert (pairs_of(stack), list(stack.bperp), stack.source_format) == (
        PAIRS,
        [-1.5, -2.5],
        "hyp3",
    )
    assert stack.nlooks == pytest.approx(47.2)
    same(stack.phase, [holed(PHASE)] * 2)
    same(stack.coherence, [COHERENCE] * 2)
    same(stack.mask, [COHERENCE > 0.3] * 2)


def test_licsar(tmp_path):
    layers = {
        "diff_pha": holed(PHASE, 0),
        "diff_unfiltered_pha": -PHASE,
        "unw": UNWRAPPED,
        "cc": (COHERENCE * 255).round().astype("u1"),
    }
    for pair in PAIRS:
        for layer, values in layers.items():
            gdal(tmp_path / "interferograms" / pair / f"{pair}.geo.{layer}.tif", values, **LONLAT)
    gdal(tmp_path / "metadata" / "128D_09016_110500.geo.E.tif", PHASE, **LONLAT)
    save(tmp_path / "metadata" / "baselines", "20200113 20200101 -30 -12\n20200113 20200125 7 12\n")
    stack = open_stack(tmp_path)
    assert (pairs_of(stack), list(stack.bperp)) == (PAIRS, [30, 7])
    same(stack.phase, [holed(PHASE)] * 2)
    same(stack.coherence, [COHERENCE] * 2, atol=0.002)
    same(open_stack(tmp_path, select="unfiltered").phase, [-PHASE] * 2)
