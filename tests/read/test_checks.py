import numpy as np
import pytest

from tests.read.samples import (
    AMPLITUDE,
    COHERENCE,
    COLUMNS,
    HOLE,
    INTERFEROGRAM,
    PHASE,
    SHAPE,
    UNWRAPPED,
    gdal,
    holed,
    same,
    save,
)
from xunwrap.api.opening import open_stack


@pytest.mark.parametrize(
    ("fill", "tag"),
    [(np.nan, None), (np.nan, 0), (0, 0), (-9999, -9999), (-9999, None), (-9999, np.nan),
     (-3.4028235e38, None), (np.inf, None), (77, 77)],
)  # fmt: skip
def test_no_data_becomes_nan(tmp_path, fill, tag):
    file = gdal(tmp_path / "phase.tif", holed(PHASE, fill), nodata=tag)
    same(open_stack(file).phase, holed(PHASE))


@pytest.mark.parametrize("tag", [None, np.nan, -9999])
def test_undeclared_zero_fill_is_no_data(tmp_path, tag):
    file = gdal(tmp_path / "phase.tif", holed(PHASE, 0), nodata=tag)
    with pytest.warns(UserWarning, match=r"phase\.tif: areas of exactly 0"):
        same(open_stack(file).phase, holed(PHASE))
    same(open_stack(file, nodata=np.nan).phase, holed(PHASE, 0))


def test_a_phase_of_zero_is_kept_where_it_is_not_fill(tmp_path):
    scattered = np.where(COHERENCE > 0.9, 0, PHASE)
    same(open_stack(gdal(tmp_path / "a_phase.tif", scattered)).phase, scattered)
    plain = np.maximum(np.indices(SHAPE)[1] - 20, 0).astype("f4") * 0.08
    same(open_stack(gdal(tmp_path / "b_phase.tif", plain)).phase, plain)
    np.save(tmp_path / "c.npy", holed(PHASE, 0))
    same(open_stack(tmp_path / "c.npy").phase, holed(PHASE, 0))


def test_zero_fill_is_found_in_a_large_image(tmp_path):
    phase = np.tile(PHASE, (20, 20))
    phase[-200:, -300:] = 0
    with pytest.warns(UserWarning, match="exactly 0"):
        stack = open_stack(gdal(tmp_path / "phase.tif", phase))
    assert stack.phase.isnull().sum() == 200 * 300


@pytest.mark.parametrize(
    ("stored", "units"),
    [
        (np.degrees(PHASE), "degrees"),
        (np.degrees(PHASE) % 360, "degrees"),
        (np.degrees(PHASE).round().astype("i2"), "degrees"),
        ((PHASE * 128 / np.pi).round().astype(int).astype("i1"), "bytes"),
        ((PHASE * 128 / np.pi).round().astype(int).astype("u1"), "bytes"),
    ],
)
def test_degrees_and_bytes(tmp_path, stored, units):
    file = gdal(tmp_path / "phase.tif", stored)
    with pytest.warns(UserWarning, match=f"read as {units}"):
        guessed = open_stack(file).phase.values
    same(np.angle(np.exp(1j * (guessed - PHASE))), 0, atol=0.013)
    same(open_stack(file, units=units).phase, guessed[0])


def test_declared_degrees_need_no_guess(tmp_path):
    file = gdal(tmp_path / "phase.tif", np.degrees(PHASE) / 9, tags={"units": "Degrees"})
    same(open_stack(file).phase, PHASE / 9, atol=1e-6)


def test_only_areas_of_byte_zero_are_no_data(tmp_path):
    stored = holed((PHASE * 128 / np.pi).astype("i1"), 0)
    stored[30, 30] = 0
    with pytest.warns(UserWarning, match="exactly 0|bytes"):
        phase = open_stack(save(tmp_path / "a.pha", stored), width=COLUMNS, dtype="int8").phase
    same(phase.isnull(), HOLE)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (AMPLITUDE, "amplitude"),
        (AMPLITUDE / 40, "amplitude"),
        (COHERENCE, "coherence"),
        ((COHERENCE * 255).astype("u1"), "do not look like phase"),
        (AMPLITUDE.astype("u2"), "do not look like phase"),
    ],
)
def test_other_content_passed_as_phase(tmp_path, stored, cause):
    file = gdal(tmp_path / "phase.tif", stored)
    with pytest.raises(ValueError, match=rf"phase\.tif.*{cause}.*units="):
        open_stack(file)
    same(open_stack(file, units="radians").phase, stored)


def test_a_few_pixels_are_not_judged(tmp_path):
    phase = np.linspace(0.1, 0.9, 81, dtype="f4").reshape(9, 9)
    same(open_stack(gdal(tmp_path / "phase.tif", phase)).phase, phase)


def test_phase_from_zero_to_two_pi(tmp_path):
    noise = (COHERENCE - 0.2) / 0.75 * 2 * np.pi
    same(open_stack(gdal(tmp_path / "phase.tif", noise)).phase, noise)


def test_displacement_is_not_phase(tmp_path):
    with pytest.raises(ValueError, match="is in m, so it is not phase"):
        open_stack(gdal(tmp_path / "a.tif", UNWRAPPED / 100, tags={"units": "m"}))


def test_many_cycles_are_unwrapped_phase(tmp_path):
    file = gdal(tmp_path / "ifg.tif", UNWRAPPED)
    with pytest.warns(UserWarning, match="read as unwrapped"):
        same(open_stack(file).unwrapped_phase, UNWRAPPED)
    same(open_stack(file, kind="wrapped").phase, UNWRAPPED)


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_coherence_scaled_to_255_is_rescaled(tmp_path, dtype):
    gdal(tmp_path / "phase.tif", PHASE)
    gdal(tmp_path / "coh.tif", (COHERENCE * 255).round().astype(dtype))
    same(open_stack(tmp_path).coherence, COHERENCE, atol=0.002)


def test_coherence_in_percent_needs_its_scale(tmp_path):
    gdal(tmp_path / "phase.tif", PHASE)
    gdal(tmp_path / "coh.tif", COHERENCE * 100)
    with pytest.raises(ValueError, match=r"coh\.tif runs from .* coherence_scale="):
        open_stack(tmp_path)
    same(open_stack(tmp_path, coherence_scale=100).coherence, COHERENCE, atol=1e-6)


def test_zero_coherence_does_not_remove_valid_phase(tmp_path):
    gdal(tmp_path / "phase.tif", PHASE)
    gdal(tmp_path / "coh.tif", holed(COHERENCE, 0), nodata=0)
    same(open_stack(tmp_path).coherence, holed(COHERENCE, 0))


@pytest.mark.parametrize("values", [INTERFEROGRAM, PHASE, holed(PHASE)])
def test_the_wrong_byte_order_is_noticed(tmp_path, values):
    file = gdal(tmp_path / "a.int", values, driver="ISCE")
    save(file, values.byteswap())
    name = "interferogram" if values.dtype.kind == "c" else "phase"
    with pytest.warns(UserWarning, match=r"a\.int: read as big-endian"):
        same(open_stack(file)[name], values)
    same(open_stack(file, byte_order="big")[name], values)


def test_bytes_that_are_floats_in_neither_order(tmp_path):
    file = save(tmp_path / "a.int", np.random.default_rng(0).integers(0, 256, 8000, "u1"))
    with pytest.raises(ValueError, match=r"a\.int does not hold complex64"):
        open_stack(file, width=10)
