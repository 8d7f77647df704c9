import dask
import numpy as np
import pytest
import xarray as xr

from xunwrap.api.filtering import adaptive_filter, goldstein_filter
from xunwrap.estimate.filters import Adaptive, Goldstein
from xunwrap.plan import mapping


@pytest.mark.parametrize(
    ("method", "kind"), [(goldstein_filter, Goldstein), (adaptive_filter, Adaptive)]
)
def test_a_masked_stack_is_filtered_lazily_and_without_seams(method, kind, monkeypatch):
    monkeypatch.setattr(mapping, "BLOCK_SIZE", 50)
    rng = np.random.default_rng(0)
    phase, mask = rng.normal(size=(2, 140, 90)), rng.random((140, 90)) > 0.1
    ds = xr.Dataset({"phase": (("pair", "y", "x"), phase), "mask": (("y", "x"), mask)})
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        result = method(ds.transpose("x", "pair", "y").chunk(x=37), strength=0.7)
    assert result.dims == ("x", "pair", "y")
    expected = kind(0.7).apply((np.exp(1j * phase[1]) * mask).astype(np.complex64))
    np.testing.assert_allclose(result.isel(pair=1).T, expected, atol=1e-5)
