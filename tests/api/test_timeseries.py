import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xunwrap
from tests.stack.stacks import CUBE, TAU, clean_stack, neighbours, spoiled, with_layer
from xunwrap.series import solver
from xunwrap.stack.network import Network

WAVELENGTH = 0.05
SCALE = WAVELENGTH / (2 * TAU)
ORIGIN = (0, 0)


def inverted(stack, **options):
    return stack.unwrap.timeseries(**{"reference": ORIGIN, "wavelength": WAVELENGTH, **options})


def moving(history, pairs, shape=(2, 3)):
    """Every pixel but the reference has this history of radians, at steps of 12 days."""
    stack, (first, second) = clean_stack(pairs, shape), np.transpose(pairs)
    stack.unwrapped_phase[:] = (history[second] - history[first])[:, None, None]
    stack.unwrapped_phase[:, 0, 0] = 0
    return stack


@given(st.integers(0, 999), st.sampled_from(["equal", "coherence"]), st.sampled_from([0, 0.3]))
def test_each_pixel_is_the_weighted_least_squares_solution(seed, weights, lacking):
    rng = np.random.default_rng(seed)
    dates = int(rng.integers(3, 9))
    extra = [tuple(rng.choice(dates, 2, replace=False)) for _ in range(rng.integers(12))]
    stack = clean_stack(neighbours(dates, 1) + extra, (2, 3), seed)
    shape = stack.unwrapped_phase.shape
    phase = stack.unwrapped_phase.values + rng.normal(0, 0.3, shape)
    phase[dates - 1 :, 1][rng.random(phase[dates - 1 :, 1].shape) < lacking] = np.nan
    gamma, chance = rng.uniform(0.1, 0.95, (2, *shape))
    layers = {"unwrapped_phase": phase, "coherence": gamma, "reliability": chance}
    stack = stack.assign({name: (CUBE, values) for name, values in layers.items()})
    found = inverted(stack, weights=weights, min_temporal_coherence=0).compute()

    design, years = Network.of(stack).incidence.T.toarray(), np.arange(dates) * 12 / 365.25
    weight = gamma**2 / (1 - gamma**2) / (1 + TAU**2 * (1 - chance))
    root = np.sqrt(weight) if weights == "coherence" else np.ones(shape)
    for pixel in [(0, 1), (1, 0), (1, 2)]:
        seen = phase[:, *pixel] - phase[:, 0, 0]
        used, at = np.isfinite(seen), found.isel(y=pixel[0], x=pixel[1])
        rows, w = design[used, 1:], root[used, *pixel]
        solution = np.linalg.lstsq(w[:, None] * rows, w * seen[used])[0]
        history = SCALE * np.r_[0, solution]
        np.testing.assert_allclose(at.displacement, history, atol=1e-7)
        np.testing.assert_allclose(at.velocity, np.polyfit(years, history, 1)[0], atol=1e-5)
        closure = abs(np.exp(1j * (seen[used] - rows @ solution)).mean())
        assert (at.temporal_coherence, at.pair_count) == (
            pytest.approx(closure, abs=1e-4),
            used.sum(),
        )


def test_from_wrapped_pairs_to_the_true_velocity():
    stack = xunwrap.simulate_stack((48, 64), dates=6)
    lazy = stack.unwrap.coarse_fine().unwrap.close_loops(reference=(4, 4)).unwrap.timeseries()
    assert lazy.velocity.chunks
    series = lazy.compute()
    truth = stack.true_phase.unwrap.timeseries(reference=(4, 4), wavelength=stack.wavelength)
    error = (series.velocity - truth.velocity).compute()
    assert float(abs(error - error.median()).median()) < 0.02 < float(truth.velocity.max()) / 4
    assert series.velocity.notnull().where(stack.mask).mean() > 0.8
    assert series.velocity.where(~stack.mask).isnull().all()
    assert not series.displacement[:, 4, 4].any()
    assert not series.displacement[0].fillna(0).any()
    assert series.rio.crs == stack.rio.crs
    np.testing.assert_allclose(series.bperp[1:4], stack.bperp[:3], atol=1e-9)


def test_the_default_reference_is_a_pixel_with_data_in_all_pairs():
    stack = clean_stack()
    stack.unwrapped_phase[3, :20] = np.nan
    found = stack.unwrap.timeseries(wavelength=WAVELENGTH).compute()
    point = int(found.reference_y), int(found.reference_x)
    assert point[0] >= 20
    xr.testing.assert_allclose(found, inverted(stack, reference=point), atol=1e-5)


@pytest.mark.parametrize("layer", ["conncomp", "mask"])
def test_what_is_unlabelled_or_masked_is_left_out(layer):
    clean = clean_stack()
    found = inverted(with_layer(spoiled(clean, (4, np.s_[5:], 3.3)), layer, 1, (4, np.s_[5:], 0)))
    np.testing.assert_allclose(found.displacement, inverted(clean).displacement, atol=1e-6)
    assert found.pair_count[4:6, 0].values.tolist() == [15, 14]


def test_noise_gets_no_velocity_even_where_few_pairs_fit_it():
    stack = clean_stack(neighbours(12, 3))
    stack.unwrapped_phase[:, 12:] = np.random.default_rng(0).uniform(-9, 9, (30, 12, 30))
    long = np.flatnonzero(Network.of(stack).days > 12)
    found = inverted(with_layer(stack, "conncomp", 1, *((at, np.s_[18:], 0) for at in long)))
    assert found.temporal_coherence[18:].min() > 0.999
    assert found.velocity[12:].isnull().all()
    assert found.velocity[:12].notnull().all()


def test_a_date_without_pairs_has_no_displacement():
    history = np.array([0, 1, 3, 4, 4, 6.0])
    stack = moving(history, pairs := neighbours(6, 3))
    stack.unwrapped_phase[[2 in pair for pair in pairs], 1] = np.nan
    found = inverted(stack).isel(y=1, x=1)
    np.testing.assert_allclose(found.displacement / SCALE, [0, 1, np.nan, 4, 4, 6], atol=1e-4)


def test_a_network_in_pieces_is_joined_by_each_pixels_velocity():
    history = 0.5 * np.arange(9)
    with pytest.warns(UserWarning, match="2 pieces.*velocity is assumed"):
        found = inverted(moving(history, [(0, 1), (1, 2), (0, 2), (6, 7), (7, 8)]))
    np.testing.assert_allclose(
        found.displacement[:, 1, 1], SCALE * history[[0, 1, 2, 6, 7, 8]], 1e-5
    )
    assert float(found.velocity[1, 1]) == pytest.approx(SCALE * 0.5 * 365.25 / 12, 1e-5)


@pytest.mark.parametrize(("step", "placed"), [(2, True), (9, False)])
def test_unlabelled_pairs_span_a_gap_only_if_they_agree_with_steady_motion(step, placed):
    steady = 0.5 * np.arange(10)
    stack = moving(steady + step * (np.arange(10) > 4), pairs := neighbours(10, 2))
    across = [(at, np.s_[1:], 0) for at, (a, b) in enumerate(pairs) if a <= 4 < b]
    found = inverted(with_layer(stack, "conncomp", 1, *across)).isel(y=1, x=1)
    expected = steady + placed * step * (np.arange(10) > 4)
    np.testing.assert_allclose(found.displacement / SCALE, expected, atol=1e-3)
    assert (bool(found.velocity.notnull()), int(found.pair_count)) == (placed, 14)


def test_pairs_that_the_reference_lacks_are_left_out_or_refused():
    stack = clean_stack()
    expected = inverted(stack).displacement.compute()
    stack.unwrapped_phase[1, 0, 0] = np.nan
    with pytest.warns(UserWarning, match="left out: 20240101_20240125"):
        np.testing.assert_allclose(inverted(stack).displacement, expected, atol=1e-6)
    stack.unwrapped_phase[:, 0, 0] = np.nan
    with pytest.raises(ValueError, match="15 of 15 pairs; choose another"):
        inverted(stack)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": "var"}, "weights must be"),
        ({"min_temporal_coherence": 70}, "from 0 to 1"),
        ({"wavelength": None}, "no 'wavelength'"),
        ({"wavelength": 5.6}, "metres"),
        ({"reference": (99, 0)}, "outside the image"),
    ],
)
def test_mistakes_are_refused_at_the_call(options, words):
    with pytest.raises(ValueError, match=words):
        inverted(clean_stack(), **options)


@pytest.fixture
def wide(monkeypatch):
    """A stack of four blocks."""
    monkeypatch.setattr("xunwrap.stack.blocks._BLOCK_VALUES", 1)
    return clean_stack(neighbours(4, 2), (70, 80))


def test_chunks_and_the_order_of_dimensions_change_nothing(wide):
    turned = wide.transpose("x", "pair", "y").chunk(pair=2, x=33)
    xr.testing.assert_equal(inverted(turned).compute(), inverted(wide).compute())


def test_an_interrupted_write_resumes_with_the_remaining_blocks(wide, tmp_path, monkeypatch):
    expected, solve, calls = inverted(wide).compute(), solver.Solver.__call__, []

    def counted(self, block, survey):
        pixels = block.layers["unwrapped_phase"][0].size
        if is_broken and pixels == 6 * 16:
            raise OSError("cut short")
        calls.append(pixels)
        return solve(self, block, survey)

    monkeypatch.setattr(solver.Solver, "__call__", counted)
    is_broken = True
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="cut short"):
        inverted(wide).unwrap.to_zarr(tmp_path / "out", progress=False)
    is_broken = False
    summary = inverted(wide).unwrap.to_zarr(tmp_path / "out", progress=False)
    assert calls.count(64 * 64) == calls.count(6 * 16) == 1
    assert "4 dates" in str(summary)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out").load(), expected)


def test_the_subsidence_of_mexico_city(sample_data):
    """The figures are those of MintPy 1.6.4 with `-w fim`, whose sign is the opposite."""
    stack = xunwrap.open_stack(sample_data / "pyrate_mexico_s1/cropA/geotiffs")
    series = stack.unwrap.timeseries(reference=(5, 5)).isel(y=30, x=80)
    assert float(series.displacement[-1]) == pytest.approx(0.117667, abs=1e-6)
    assert float(series.velocity) == pytest.approx(0.21740, abs=1e-5)
