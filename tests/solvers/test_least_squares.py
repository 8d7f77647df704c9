import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.estimate.residues import wrapped_differences
from xunwrap.simulate.scenes import fractal
from xunwrap.solvers.least_squares import LeastSquares, residue_mask
from xunwrap.solvers.protocol import Guide, Tile

INTEGRATIONS = ["reweighted", "weighted", "dct"]


def tile_of(phase, quality=1.0, valid=True):
    signal = (np.exp(1j * phase) * valid).astype(np.complex64)
    quality = (quality * (signal != 0)).astype(np.float32)
    return Tile(signal, quality, 1.0, np.angle(signal), quality, weight=quality**2)


def cycles_off(phase, truth):
    cycles = (phase - truth) / (2 * np.pi)
    return np.abs(cycles - np.rint(np.nanmedian(cycles)))


def fault(side=96):
    """A step of two cycles that dies out at both ends, and the low quality along it."""
    y, x = np.mgrid[:side, :side] - side / 2 + 0.5
    slip = 2 * np.pi * np.clip(1 - (x / 40) ** 2, 0, None)
    return slip * np.sign(y) * np.exp(-np.abs(y) / 30), np.where(
        (np.abs(y) < 1) & (slip > 0), 0.2, 1
    )


@given(
    st.sampled_from(INTEGRATIONS),
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.integers(0, 99),
)
def test_clean_phase_comes_back_exactly(integration, shape, seed):
    rng = np.random.default_rng(seed)
    truth = np.add.outer(*(rng.uniform(-3.1, 3.1, size).cumsum() for size in shape))
    solution = LeastSquares(integration=integration).solve(tile_of(truth))
    assert solution.phase.dtype == np.float32
    assert cycles_off(solution.phase, truth).max() < 0.01


@pytest.mark.parametrize("integration", ["reweighted", "weighted"])
def test_each_island_is_congruent_with_its_input(integration):
    truth = 4 * fractal(np.random.default_rng(0), (64, 64), 5, 60)
    valid = np.abs(np.arange(64) - 30) > 2
    phase = LeastSquares(integration=integration).solve(tile_of(truth, valid=valid)).phase
    for island in (np.s_[:, :28], np.s_[:, 33:]):
        assert cycles_off(phase[island], truth[island]).max() < 0.01


def test_reweighting_keeps_a_fault_that_plain_least_squares_smears():
    truth, quality = fault()
    errors = {
        name: cycles_off(LeastSquares(integration=name).solve(tile_of(truth, quality)).phase, truth)
        for name in INTEGRATIONS
    }
    assert errors["reweighted"][quality == 1].max() < 1e-3
    assert errors["dct"].mean() > errors["weighted"].mean() > 0.05


@pytest.mark.parametrize("integration", INTEGRATIONS)
def test_steering_puts_the_tile_on_the_pinned_cycles(integration):
    truth = np.add.outer(0.2 * np.arange(49), 0.9 * np.arange(57)) + 6 * np.pi
    # The wrapped phase shows nothing of this step of one cycle, but the guide does.
    truth[:, 28:] += 2 * np.pi
    pinned = np.zeros(truth.shape, bool)
    pinned[::8, [0, -1]] = True
    solver = LeastSquares(integration=integration)
    tile = tile_of(truth, np.where(np.arange(57) == 28, 0.03, 1))
    steered = solver.steer(tile, solver.solve(tile), Guide(truth.astype(np.float32), pinned)).phase
    checked = pinned if integration == "dct" else np.tile(np.arange(57) != 28, (49, 1))
    np.testing.assert_allclose(steered[checked], truth[checked], atol=0.3)


def test_the_residue_mask_joins_near_residues_and_not_far_ones():
    y, x = np.mgrid[:20, :40]
    first, near, far = (x - col + 1j * (y - 9.5) for col in (8.5, 13.5, 30.5))
    steps = wrapped_differences(np.angle(first / near * far))
    expected = np.zeros((20, 40), bool)
    expected[9:11, 8:15] = expected[9:11, 30:32] = True
    np.testing.assert_array_equal(residue_mask(steps, np.ones((20, 40), bool)), expected)


@pytest.mark.parametrize("options", [{"gradient": "x"}, {"integration": "x"}, {"window": 2}])
def test_nonsense_options_are_refused(options):
    with pytest.raises(ValueError, match=r"not 2|'x'"):
        LeastSquares(**options)
