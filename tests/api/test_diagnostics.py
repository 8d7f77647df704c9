from functools import partial

import dask
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr

from xunwrap.api.diagnostics import coherence, local_frequency, residues
from xunwrap.plan import mapping
from xunwrap.simulate.scenes import fractal, speckle

ESTIMATES = [
    residues,
    coherence,
    partial(local_frequency, method="difference"),
    partial(local_frequency, method="maximum_likelihood"),
    partial(local_frequency, method="multiresolution", window=15),
]


def scene(shape):
    rng = np.random.default_rng(0)
    values = speckle(rng, 8 * fractal(rng, shape, 4, 30), 0.6, 2)[0]
    coords = {"y": -30.0 * np.arange(shape[0]), "x": 30.0 * np.arange(shape[1])}
    layers = {"interferogram": values, "mask": rng.random(shape) > 0.05}
    ds = xr.Dataset({name: (("y", "x"), layer) for name, layer in layers.items()}, coords)
    return ds.rio.write_crs(32614)


@pytest.mark.parametrize("estimate", ESTIMATES)
def test_blocks_leave_no_seams(estimate, monkeypatch):
    ds = scene((100, 111))
    whole = estimate(ds).compute()
    monkeypatch.setattr(mapping, "BLOCK_SIZE", 37)
    xr.testing.assert_allclose(estimate(ds.chunk(50)), whole, atol=1e-4)


@pytest.mark.parametrize("estimate", ESTIMATES)
def test_results_are_lazy_keep_the_grid_and_ignore_masked_values(estimate):
    ds = scene((20, 30)).expand_dims(pair=2).transpose("x", "pair", "y")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        result = estimate(ds.chunk())
    layer = result if isinstance(result, xr.DataArray) else result.frequency_x
    assert layer.dims == ("x", "pair", "y")
    assert (layer.rio.crs, layer.rio.transform()) == (ds.rio.crs, ds.rio.transform())
    spoilt = ds.assign(interferogram=ds.interferogram.where(ds.mask, 1e30))
    xr.testing.assert_equal(estimate(spoilt), result)


@pytest.mark.parametrize("estimate", ESTIMATES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (3, 5)])
def test_tiny_images(estimate, shape):
    assert estimate(scene(shape)).compute().sizes == {"y": shape[0], "x": shape[1]}


@pytest.mark.parametrize("estimate", ESTIMATES)
@pytest.mark.parametrize("scale", [2.0**-90, 2.0**90])
def test_the_unit_of_amplitude_does_not_matter(estimate, scale):
    image = scene((20, 30)).interferogram
    xr.testing.assert_allclose(estimate(image * np.float32(scale)), estimate(image), atol=1e-5)


def test_compensated_coherence_does_not_fall_on_slopes():
    def mean_coherence(slope, true, **options):
        phase = slope * np.add.outer(0.5 * np.arange(100), np.arange(100))
        image = xr.DataArray(speckle(np.random.default_rng(0), phase, true, 1)[0], dims=("y", "x"))
        return float(coherence(image, **options).mean())

    flat = mean_coherence(0, 0.8, compensate=False)
    assert mean_coherence(2, 0.8) == pytest.approx(flat, abs=0.03)
    assert mean_coherence(2, 0.8, compensate=False) < 0.3
    assert mean_coherence(2, 0) < 0.3


def test_no_data_is_nan():
    ds = scene((20, 30))
    assert (coherence(ds).notnull() == ds.mask).all()
    both_ends = ds.mask & ds.mask.shift(x=-1, fill_value=False)
    assert (local_frequency(ds).frequency_x.notnull() == both_ends).all()


@pytest.mark.parametrize(
    ("estimate", "options", "message"),
    [
        (coherence, {"window": 4}, "odd number"),
        (coherence, {"window": 5.0}, "odd number"),
        (local_frequency, {"window": 0}, "odd number"),
        (local_frequency, {"method": "fft"}, "choose from"),
        (local_frequency, {"method": "difference", "window": 5}, "no window"),
    ],
)
def test_nonsense_options_fail_at_the_call(estimate, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(scene((4, 4)), **options)
