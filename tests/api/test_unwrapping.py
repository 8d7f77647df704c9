"""`coarse_fine` on awkward input."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import xunwrap
from xunwrap import simulate
from xunwrap.solvers.registry import SOLVERS

TAU = 2 * np.pi
RESULTS = ["unwrapped_phase", "conncomp", "reliability"]


def image(**layers):
    return xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()})


def assert_recovered(out, truth, where=True):
    difference = (out.unwrapped_phase.values - truth)[np.broadcast_to(where, truth.shape)]
    offset = TAU * np.rint(difference[0] / TAU)
    np.testing.assert_allclose(difference, offset, atol=1e-5 + 2e-7 * np.abs(truth).max())


def rough(shape, seed):
    """A phase whose steps between neighbours are random, and up to 3.1 radians."""
    rng = np.random.default_rng(seed)
    rows, columns = (np.cumsum(rng.uniform(-2.1, 2.1, size)) for size in shape)
    return rows[:, None] + columns + rng.uniform(-0.5, 0.5, shape)


@pytest.fixture(scope="module")
def noisy():
    scene = simulate.scene("islands", (150, 170))
    return image(interferogram=scene.interferogram, coherence=scene.coherence, mask=scene.mask)


@given(
    st.sampled_from([1, 2, 3, 5, 33, 97]),
    st.sampled_from([1, 2, 5, 64, 131]),
    st.sampled_from([None, 16, (23, 50)]),
    st.sampled_from([None, 0.0, 1.0]),
    st.integers(0, 99),
)
def test_noise_free_phase_comes_back_exactly(rows, columns, tile, coherence, seed):
    truth = rough((rows, columns), seed)
    ds = image(phase=truth % TAU)
    if coherence is not None:
        ds["coherence"] = xr.full_like(ds.phase, coherence)
    out = ds.unwrap.coarse_fine(tile=tile).compute()
    assert_recovered(out, truth)
    assert (out.conncomp == (coherence != 0)).all()


@pytest.mark.parametrize("width", [1, 3, 10])
def test_noise_free_phase_comes_back_along_a_winding_corridor(width):
    truth = rough((200, 190), 1)
    y, x = np.indices(truth.shape)
    ends = np.where((y - 3) // 24 % 2, x < width, x >= 190 - width)
    mask = ((y - 3) % 24 < width) | ends
    out = image(phase=truth, mask=mask).unwrap.coarse_fine(tile=48).compute()
    assert_recovered(out, truth, mask)


def test_a_sharp_edge_survives_beside_noise():
    y, x = np.indices((128, 192))
    truth = 0.2 * y + 3.1 * (np.hypot(y - 64, x - 50) < 20)
    truth[:, :100] -= 0.2 * y[:, :100]
    phase = np.where(x < 95, truth, np.random.default_rng(0).uniform(0, TAU, truth.shape))
    assert_recovered(image(phase=phase).unwrap.coarse_fine().compute(), truth, x < 85)


@pytest.mark.parametrize("shape", [(3, 40_000), (40_000, 1)])
def test_sides_above_32767(shape):
    truth = 0.05 * np.indices(shape).sum(axis=0)
    assert_recovered(image(phase=truth).unwrap.coarse_fine().compute(), truth)


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1, 1e20])
def test_what_lies_under_the_mask_changes_nothing(noisy, junk):
    spoilt = noisy.copy(deep=True)
    for name in ("interferogram", "coherence"):
        spoilt[name].values[~noisy.mask.values] = junk
    kept = spoilt.copy(deep=True)
    out = spoilt.unwrap.coarse_fine(tile=64).compute()
    xr.testing.assert_identical(out[RESULTS], noisy.unwrap.coarse_fine(tile=64)[RESULTS])
    xr.testing.assert_identical(spoilt, kept)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("interferogram", 0),
        ("interferogram", np.nan),
        ("interferogram", np.inf),
        ("coherence", np.nan),
    ],
)
def test_no_data_acts_as_a_mask(noisy, name, value):
    filled = noisy.drop_vars("mask").where(noisy.mask, 1).astype(noisy.dtypes["interferogram"])
    filled["coherence"] = filled.coherence.real
    filled[name] = filled[name].where(noisy.mask, value)
    out = filled.unwrap.coarse_fine().compute()
    xr.testing.assert_identical(out[RESULTS], noisy.unwrap.coarse_fine()[RESULTS])
    np.testing.assert_array_equal(out.unwrapped_phase.notnull(), noisy.mask)
    assert not out.conncomp.values[~noisy.mask.values].any()


def test_an_all_masked_image_is_all_nan(noisy):
    out = noisy.assign(mask=noisy.mask & False).unwrap.coarse_fine(tile=64, extras=True).compute()
    for name, variable in out.drop_vars("coherence").items():
        assert variable.isnull().all() if name.endswith("phase") else not variable.any()


def test_empty_tiles_are_not_solved():
    seen = []
    mask = np.zeros((400, 400), bool)
    mask[:20, :20] = True
    ds = image(phase=np.zeros(mask.shape), mask=mask)
    ds.unwrap.coarse_fine(tile=100, fine=lambda z, c, n: seen.append(z) or np.angle(z)).compute()
    assert len(seen) == 1


def test_type_and_byte_order_do_not_matter(noisy):
    odd = noisy.copy()
    for name, dtype in {"interferogram": ">c16", "coherence": ">f8", "mask": ">i2"}.items():
        odd[name] = noisy[name].copy(data=np.asfortranarray(noisy[name].values.astype(dtype)))
    out = odd.unwrap.coarse_fine().compute()
    xr.testing.assert_identical(out[RESULTS], noisy.unwrap.coarse_fine()[RESULTS])
    assert [str(dtype) for dtype in out[RESULTS].dtypes.values()] == [
        "float32",
        "uint32",
        "float32",
    ]


def test_dimensions_may_come_in_any_order_under_any_name():
    ds = xunwrap.simulate_stack((40, 50), dates=3).rename(y="lat", x="lon")
    expected = ds.unwrap.coarse_fine().expand_dims(band=2).transpose("lon", "band", "lat", "pair")
    ds["interferogram"] = ds.interferogram.expand_dims(band=2).transpose(
        "lon", "band", "lat", "pair"
    )
    xr.testing.assert_equal(ds.unwrap.coarse_fine()[RESULTS], expected[RESULTS])


def test_the_result_keeps_the_grid_and_records_the_call():
    ds = xunwrap.simulate_stack((40, 50), dates=3)
    out = ds.unwrap.coarse_fine(nlooks=3, tile=32, filter="goldstein", strength=0.3)
    xr.testing.assert_identical(xr.Dataset(coords=out.coords), xr.Dataset(coords=ds.coords))
    assert (out.rio.crs, out.rio.transform()) == (ds.rio.crs, ds.rio.transform())
    assert out.conncomp.encoding["grid_mapping"] == "spatial_ref"
    assert out.attrs["method"] == "coarse_fine"
    assert out.attrs["wavelength"] == ds.attrs["wavelength"]
    options = json.loads(out.attrs["options"])
    assert (options["nlooks"], options["tile"], options["fine"]) == (3, [32, 32], "flow")
    assert "0.3" in options["filter"]


def test_other_names_and_data_arrays(noisy):
    expected = noisy.unwrap.coarse_fine().compute()
    renamed = noisy.rename(interferogram="z", coherence="cc", mask="land")
    out = renamed.unwrap.coarse_fine(interferogram="z", coherence="cc", mask="land")
    xr.testing.assert_identical(out.compute(), expected)
    out = renamed.z.unwrap.coarse_fine(coherence=renamed.cc, mask=renamed.land)
    xr.testing.assert_identical(out.compute(), expected)


def test_extras_are_smoother_than_the_result():
    scene = simulate.scene("single_look", (200, 200))
    out = (
        image(interferogram=scene.interferogram).unwrap.coarse_fine(extras=True, tile=96).compute()
    )
    errors = {name: float((out[name] - scene.truth).std()) for name in out if "phase" in name}
    assert errors["filtered_phase"] < errors["coarse_phase"] < 0.5 * errors["unwrapped_phase"]


def test_the_number_of_looks_is_estimated_for_solvers_that_need_it():
    scene = simulate.observed(np.random.default_rng(0), np.zeros((100, 100)), 0.5, 10)
    seen = []
    ds = image(interferogram=scene.interferogram, coherence=scene.coherence)
    ds.unwrap.coarse_fine(fine=lambda z, c, n: seen.append(n) or np.angle(z)).compute()
    assert 6 < seen[0] < 16


@pytest.mark.parametrize(("given_looks", "expected"), [(None, 7), (3, 3)])
def test_the_solver_gets_the_given_number_of_looks_or_else_the_attribute(given_looks, expected):
    seen = []
    ds = image(phase=np.zeros((20, 20))).assign_attrs(nlooks=7)
    ds.unwrap.coarse_fine(
        nlooks=given_looks, fine=lambda z, c, n: seen.append(n) or np.angle(z)
    ).compute()
    assert seen == [expected]


@pytest.mark.parametrize("fine", sorted(SOLVERS.keys() - {"snaphu"}))
def test_the_number_of_looks_changes_only_the_solvers_that_are_said_to_use_it(noisy, fine):
    few, many = (
        noisy.isel(y=slice(64), x=slice(64)).unwrap.coarse_fine(fine=fine, nlooks=n, extras=True)
        for n in (1, 100)
    )
    assert few.compute().equals(many.compute()) == (fine not in ("kalman", "pll"))


@given(st.sampled_from([0.03, 0.3, 0.7]), st.integers(0, 99))
def test_any_input_stays_congruent(share, seed):
    rng = np.random.default_rng(seed)
    phase = rng.uniform(-np.pi, np.pi, (70, 90))
    mask = ndimage.uniform_filter(rng.random(phase.shape), seed % 9 + 1)
    mask = mask > np.quantile(mask, share)
    out = image(phase=phase, mask=mask).unwrap.coarse_fine(tile=32).compute()
    assert np.abs(np.sin((out.unwrapped_phase.values - phase)[mask] / 2)).max() < 1e-4
    assert ((out.reliability >= 0) & (out.reliability <= 1)).all()


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds.drop_vars("interferogram"), {}, "name yours with"),
        (lambda ds: ds.assign(coherence=ds.coherence * 100), {}, "rescale"),
        (lambda ds: ds.assign(coherence=(ds.coherence * 255).astype("u1")), {}, "1/255"),
        (lambda ds: ds.assign(coherence=(("v", "u"), np.ones((3, 3)))), {}, "one grid"),
        (lambda ds: ds.assign(interferogram=ds.coherence), {}, "phase="),
        (lambda ds: ds.isel(y=0), {}, "needs two"),
        (lambda ds: ds.isel(y=slice(0)), {}, "empty"),
        (lambda ds: ds, {"coherence": "cc"}, "names no variable"),
        (lambda ds: ds, {"mask": np.ones((150, 170))}, "DataArray"),
        (lambda ds: ds, {"nlooks": 0}, "at least 1"),
        (lambda ds: ds, {"nlooks": np.nan}, "at least 1"),
        (lambda ds: ds, {"nlooks": "9"}, "at least 1"),
        (lambda ds: ds, {"tile": -5}, "at least 16"),
        (lambda ds: ds, {"tile": 64.5}, "whole number"),
        (lambda ds: ds, {"tile": (64, 64, 64)}, "pair"),
        (lambda ds: ds, {"fine": "mcf"}, "'flow'"),
        (lambda ds: ds, {"filter": "lee"}, "'goldstein'"),
        (lambda ds: ds, {"strength": 0.5}, "needs a filter"),
        (lambda ds: ds, {"extras": "coarse"}, "True or False"),
        (lambda ds: ds, {"looks": 4}, "unknown option"),
    ],
)
def test_mistakes_are_refused_at_the_call(noisy, change, options, message, chunked):
    ds = change(noisy)
    with pytest.raises((ValueError, TypeError), match=message):
        (ds.chunk(64) if chunked else ds).unwrap.coarse_fine(**options)


def test_a_shifted_grid_is_refused():
    ds = xunwrap.simulate_stack((20, 20), dates=2)
    with pytest.raises(ValueError, match="different 'x' coordinates"):
        ds.unwrap.coarse_fine(coherence=ds.coherence.assign_coords(x=ds.x + 1))


def test_lazy_coherence_is_checked_when_it_is_read(noisy):
    lazy = noisy.chunk()
    out = lazy.assign(coherence=lazy.coherence * 100).unwrap.coarse_fine()
    with pytest.raises(ValueError, match="rescale"):
        out.compute()
