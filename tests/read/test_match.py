import numpy as np
import pytest
from affine import Affine

from tests.read.samples import (
    AMPLITUDE,
    COHERENCE,
    HOLE,
    INTERFEROGRAM,
    PAIRS,
    PHASE,
    UNWRAPPED,
    UTM,
    gdal,
    holed,
    pairs_of,
    same,
    save,
    truncate,
)
from xunwrap.api.opening import open_stack


@pytest.fixture
def folder(tmp_path):
    root = tmp_path / "São João [2020] (v1)"
    for number, pair in enumerate(PAIRS, 1):
        gdal(root / pair / f"{pair}_phase.tif", PHASE / number, **UTM)
        gdal(root / pair / f"{pair}_coh.TIF", COHERENCE / number, **UTM)
    return root


def check(stack):
    assert pairs_of(stack) == PAIRS
    same(stack.phase, [PHASE, PHASE / 2])
    same(stack.coherence, [COHERENCE, COHERENCE / 2])


def test_folder_glob_and_list_agree(folder):
    files = sorted(folder.glob("*/*phase.tif"), reverse=True)
    for source in (folder, f"{folder}/*/*phase.tif", f"{folder}/**/*", files, folder.as_uri()):
        check(open_stack(source))


def test_stray_files_change_nothing(folder):
    pair = PAIRS[0]
    for name in (
        "README",
        "notes.txt",
        "Thumbs.db",
        "x.nc",
        "junk.tif",
        "old.h5",
        ".DS_Store",
        f"._{pair}_phase.tif",
        f"{pair}_phase.tif.aux.xml",
        f"{pair}_phase.png",
        f"{pair}_phase.tif~",
        f"{pair}_phase.tif.part",
        "20190101_20190113.log",
    ):
        save(folder / pair / name, "nothing")
    gdal(folder / "dem.tif", AMPLITUDE)
    gdal(folder / "map.tif", AMPLITUDE[:5])
    gdal(folder / pair / f"{pair}_amp.tif", AMPLITUDE, **UTM)
    gdal(folder / pair / f"{pair}_unw.tif", UNWRAPPED, **UTM)
    (folder / "loop").symlink_to(folder)
    check(open_stack(folder))


def test_unwrapped_products_on_request_or_when_alone(folder):
    for pair in PAIRS:
        gdal(folder / pair / f"{pair}_unw.tif", UNWRAPPED, **UTM)
        gdal(folder / pair / f"{pair}_conncomp.tif", (HOLE + 1).astype("u2"), **UTM)
    asked = open_stack(folder, kind="unwrapped")
    for file in folder.glob("*/*phase.tif"):
        file.unlink()
    assert asked.identical(open_stack(folder))
    same(asked.unwrapped_phase, [UNWRAPPED] * 2)
    same(asked.conncomp, [HOLE + 1] * 2)


def test_complex_and_real_pairs_mix(tmp_path):
    gdal(tmp_path / f"{PAIRS[0]}_ifg.tif", INTERFEROGRAM)
    gdal(tmp_path / f"{PAIRS[1]}_phase.tif", holed(PHASE))
    same(open_stack(tmp_path).interferogram[1], holed(np.exp(1j * PHASE), 0), atol=1e-6)


def test_a_later_first_date_keeps_its_order_and_sign(tmp_path):
    stack = open_stack(gdal(tmp_path / "20200113_20200101_phase.tif", PHASE))
    assert pairs_of(stack) == ("20200113_20200101",)
    same(stack.phase, PHASE)


def test_files_without_dates(tmp_path):
    files = [gdal(tmp_path / f"{name}_phase.tif", PHASE / n) for n, name in ((1, "b"), (2, "a"))]
    for n, name in ((1, "b"), (2, "a")):
        gdal(tmp_path / f"{name}_coh.tif", COHERENCE / n)
    stack = open_stack(files)
    assert "reference_date" not in stack.coords
    assert list(stack.source) == ["b_phase.tif", "a_phase.tif"]
    stack = open_stack(files, dates=PAIRS, bperp=[5, -7], wavelength=0.24)
    check(stack)
    assert (list(stack.bperp), stack.wavelength) == ([5, -7], 0.24)
    with pytest.raises(ValueError, match="1 entries, but there are 2"):
        open_stack(files, dates=PAIRS[:1])


@pytest.mark.parametrize("twin", ["20200101_20200113", "20200113_20200101"])
def test_a_duplicate_pair_names_both_files(tmp_path, twin):
    gdal(tmp_path / "a" / f"{PAIRS[0]}_phase.tif", PHASE)
    gdal(tmp_path / "b" / f"{twin}_phase.tif", -PHASE)
    with pytest.raises(ValueError, match=r"a/2020.* and .*b/2020.* both hold the pair"):
        open_stack(tmp_path)
    same(open_stack(tmp_path, select="*/b/*").phase, -PHASE)


def test_a_duplicate_with_an_odd_name_gives_a_warning(folder):
    gdal(folder / f"{PAIRS[0]}_phase copy.tif", -PHASE, **UTM)
    with pytest.warns(UserWarning, match=r"phase copy\.tif also holds"):
        check(open_stack(folder))


def test_a_pair_without_coherence_gets_an_estimate(folder):
    next(folder.glob(f"{PAIRS[0]}/*coh*")).unlink()
    with pytest.warns(UserWarning, match=f"{PAIRS[0]}_phase.tif: no coherence"):
        coherence = open_stack(folder).coherence.values
    # Gaussian phase noise of 0.2 rad has the coherence exp(-0.2**2 / 2).
    assert coherence[0].mean() == pytest.approx(np.exp(-0.02), abs=0.005)
    assert coherence[0].min() > 0.9
    same(coherence[1], COHERENCE / 2)


def test_given_coherence(folder, tmp_path):
    assert "coherence" not in open_stack(folder, coherence=False)
    one = gdal(tmp_path / "average.tif", COHERENCE / 4)
    same(open_stack(folder, coherence=one).coherence, [COHERENCE / 4] * 2)
    two = gdal(tmp_path / "another.tif", COHERENCE / 8)
    same(open_stack(folder, coherence=[one, two]).coherence, [COHERENCE / 4, COHERENCE / 8])
    with pytest.raises(ValueError, match="no pair has those dates"):
        open_stack(folder, coherence=gdal(tmp_path / "20100101_20100113_coh.tif", COHERENCE))
    with pytest.raises(ValueError, match=r"small\.tif has 5 x 56 pixels"):
        open_stack(folder, coherence=gdal(tmp_path / "small.tif", COHERENCE[:5]))


def test_two_coherences_for_a_pair(folder):
    for name in "ab":
        gdal(folder / f"{PAIRS[0]}_{name}_coh.tif", COHERENCE, **UTM)
    next(folder.glob(f"{PAIRS[0]}/*coh*")).unlink()
    with pytest.raises(ValueError, match=r"a_coh\.tif and .*b_coh\.tif could be the coherence"):
        open_stack(folder)


def test_a_file_named_as_something_else(tmp_path):
    file = gdal(tmp_path / "a_corr.tif", PHASE)
    with pytest.raises(ValueError, match=r"found no interferogram.*a_corr\.tif"):
        open_stack(file)
    same(open_stack(file, kind="wrapped").phase, PHASE)


@pytest.mark.parametrize("victim", ["*phase*", "*coh*"])
@pytest.mark.parametrize("keep", [0, 0.01, 0.9])
def test_a_truncated_file_stops_or_is_skipped(folder, victim, keep):
    truncate(file := next(folder.glob(f"{PAIRS[0]}/{victim}")), keep)
    with pytest.raises((ValueError, OSError), match=file.name):
        open_stack(folder)
    stack = open_stack(folder, skip_unreadable=True)
    assert pairs_of(stack) == PAIRS[1:]
    (cause,) = stack.attrs["skipped"]
    assert file.name in cause


def test_extents_on_one_grid_are_aligned(tmp_path):
    shifted = UTM | {"transform": Affine(80, 0, 400_000 - 3 * 80, 0, -80, 3_800_000 - 2 * 80)}
    for pair, position in zip(PAIRS, (UTM, shifted)):
        gdal(tmp_path / f"{pair}_phase.tif", PHASE, **position)
        gdal(tmp_path / f"{pair}_coh.tif", COHERENCE, **position)
    stack = open_stack(tmp_path)
    assert stack.rio.transform() == Affine(80, 0, 400_000 - 3 * 80, 0, -80, 3_800_000)
    for name, values in (("phase", PHASE), ("coherence", COHERENCE)):
        same(stack[name][0], np.pad(values, ((0, 2), (3, 0)), constant_values=np.nan))
        same(stack[name][1], np.pad(values, ((2, 0), (0, 3)), constant_values=np.nan))


@pytest.mark.parametrize(
    "other",
    [
        UTM | {"transform": Affine(80, 0, 400_040, 0, -80, 3_800_000)},
        UTM | {"transform": Affine(40, 0, 400_000, 0, -40, 3_800_000)},
        UTM | {"transform": Affine(80, 0, 800_000, 0, -80, 3_000_000)},
        UTM | {"crs": "EPSG:32612"},
    ],
)
def test_different_grids_name_the_files(tmp_path, other):
    for pair, position in zip(PAIRS, (UTM, other)):
        gdal(tmp_path / f"{pair}_phase.tif", PHASE, **position)
    with pytest.raises(ValueError, match=f"{PAIRS[0]}_phase.tif.*{PAIRS[1]}_phase.tif"):
        open_stack(tmp_path)


def test_a_mask_applies_to_all_pairs_in_a_folder_with_dates_in_its_name(tmp_path):
    root = tmp_path / "20200101_20201231"
    for pair in PAIRS:
        gdal(root / "pairs" / f"{pair}_phase.tif", PHASE)
    mask = gdal(root / "mask.tif", HOLE.astype("u1"))
    same(open_stack(root).mask, HOLE)
    same(open_stack(root / "pairs", mask=mask.rename(root / "good.tif")).mask, HOLE)


def test_coherence_that_matches_nothing_is_reported(tmp_path):
    gdal(tmp_path / "north_phase.tif", PHASE)
    gdal(tmp_path / "south_coh.tif", COHERENCE)
    with pytest.warns(UserWarning, match=r"south_coh\.tif does not seem to belong"):
        assert "coherence" not in open_stack(tmp_path)
