import dask
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from scipy import ndimage

from benchmarks.papers.coarse_and_fine import coarse_share, coherences, image, relief, slc_pair
from xunwrap.api.interferogram import form_interferogram
from xunwrap.plan import mapping
from xunwrap.slc import flattening


def ramp(slope, shape=(64, 128)):
    return np.tile(slope * np.arange(float(shape[1])), (shape[0], 1))


def test_the_filter_restores_the_coherence_that_a_slope_costs():
    plain, flattened, filtered = coherences(slc_pair(ramp(2), coherence=0.9))
    assert plain < 0.2
    assert flattened == pytest.approx(0.9 * (1 - 2 / (2 * np.pi * 0.85)), abs=0.03)
    assert filtered > 0.85


def test_the_coarse_phase_holds_most_of_the_relief():
    phase = relief(None, 192) * 2 * np.pi / 600
    share, left = coarse_share(phase, "multiresolution")
    assert share == pytest.approx(1, abs=0.1)
    assert left < 0.2 * phase.std()


def test_a_real_pair_is_flattened_and_loses_no_coherence(sample_data):
    paths = [sample_data / "dlr_phinet" / name for name in ("master.npy", "slave.npy")]
    pair = xr.Dataset(dict(zip(("reference", "secondary"), (image(np.load(p)) for p in paths))))
    plain, _, filtered = coherences(pair)
    assert filtered > plain
    # Uncorrected, its correlated speckle puts a false ramp of 50 radians into the coarse phase.
    formed = form_interferogram(pair, looks=4).compute()
    left = formed.interferogram
    assert np.angle(ndimage.gaussian_filter(left.values, 3) / left.values.mean()).std() < 0.3


@pytest.mark.parametrize("looks", [1, (3, 5)])
def test_chunks_and_blocks_do_not_matter(looks, monkeypatch):
    pair = slc_pair(ramp(1, (70, 150)))
    whole = form_interferogram(pair, looks=looks).compute()
    xr.testing.assert_identical(form_interferogram(pair.chunk(41), looks=looks).compute(), whole)
    monkeypatch.setattr(mapping, "BLOCK_SIZE", 51)
    xr.testing.assert_allclose(form_interferogram(pair, looks=looks), whole, atol=0.01)


def test_the_wider_cells_of_a_large_scene_still_flatten_it(monkeypatch):
    pair = slc_pair(ramp(2), coherence=0.9)
    usual = form_interferogram(pair).compute()
    monkeypatch.setattr(flattening, "_MOST_CELLS", 64)
    wider = form_interferogram(pair).compute()
    assert not wider.equals(usual)
    assert wider.coherence.mean() == pytest.approx(usual.coherence.mean().item(), abs=0.02)


def test_a_stack_stays_lazy_and_gets_the_grid_of_its_looks():
    pair = slc_pair(ramp(1, (21, 32)))
    stack = pair.assign(secondary=xr.concat([pair.secondary, pair.reference], "pair"))
    stack = stack.assign_coords(y=95.0 - 10 * np.arange(21), x=5.0 + 10 * np.arange(32))
    stack = stack.rio.write_crs(32614).rio.write_transform()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        formed = form_interferogram(stack.chunk(), looks=(2, 4))
    assert formed.interferogram.sizes == {"pair": 2, "y": 10, "x": 8}
    assert formed.rio.crs == stack.rio.crs
    assert formed.coherence.rio.transform()[:6] == (40, 0, 0, 0, -20, 100)
    assert stack.rio.transform()[:6] == (10, 0, 0, 0, -10, 100)
    assert formed.attrs["nlooks"] == 8
    np.testing.assert_allclose(formed.coherence[1], 1, atol=1e-4)
    alone = form_interferogram(pair, looks=(2, 4))
    np.testing.assert_allclose(formed.interferogram[0], alone.interferogram, atol=1e-5)


def test_no_data_stays_no_data_and_hidden_values_do_not_count():
    pair = slc_pair(ramp(1, (32, 32))).assign(mask=image(np.ones((32, 32), bool)))
    pair.mask[8:16, 8:16] = False
    formed = form_interferogram(pair).compute()
    assert formed.coherence.isnull().sum() == (formed.interferogram == 0).sum() == 4
    holed = pair.assign(secondary=pair.secondary.where(pair.mask)).drop_vars("mask")
    xr.testing.assert_identical(form_interferogram(holed).compute(), formed)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (3, 5)])
def test_tiny_images(shape):
    formed = form_interferogram(slc_pair(ramp(0.5, shape)), looks=1).compute()
    assert formed.coherence.shape == shape
    assert np.isfinite(formed.to_dataarray()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "first"}, "names no complex variable"),
        ({"secondary": "other"}, "co-register"),
        ({"looks": 0}, "looks must be"),
        ({"looks": (2, 99)}, "looks must be"),
        ({"looks": 2.5}, "looks must be"),
        ({"bandwidth": 56e6}, "share of the sampling rate"),
    ],
)
def test_bad_options_fail_before_computing(options, message):
    pair = slc_pair(ramp(0, (8, 8))).assign(other=(("a", "b"), np.ones((4, 4), complex)))
    with pytest.raises(ValueError, match=message):
        form_interferogram(pair, **options)


def test_the_flattening_phase_goes_with_its_own_interferogram_only(tmp_path):
    ground = np.random.default_rng(0).normal(size=(32, 128)).view(complex)
    images = {"reference": ground * np.exp(2j * np.arange(64)), "secondary": ground}
    pair = xr.Dataset({name: (("y", "x"), image) for name, image in images.items()})
    formed = pair.unwrap.form_interferogram(bandwidth=None).compute()
    formed.unwrap.to_zarr(tmp_path, progress=False)
    as_released = formed.reset_coords().drop_attrs()

    def slope(data, **names):
        return float(data.unwrap.coarse_fine(**names).unwrapped_phase.diff("x").mean())

    for data, names in [
        (formed.interferogram, {}),
        (formed.unwrap.goldstein_filter(), {}),
        (formed.rename(interferogram="ifg"), {"interferogram": "ifg"}),
        (formed.assign(smooth=formed.unwrap.adaptive_filter()), {"interferogram": "smooth"}),
        (xr.open_zarr(tmp_path), {}),
        (as_released.assign(interferogram=as_released.unwrap.goldstein_filter()), {}),
    ]:
        assert slope(data, **names) == pytest.approx(8, abs=0.05)
    for data in (formed, as_released):
        assert slope(data.assign(mine=0 * data.coherence), phase="mine") == 0
