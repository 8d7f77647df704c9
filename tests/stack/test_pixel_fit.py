import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from xunwrap.stack.cycle_fit import fit_cycles
from xunwrap.stack.pixel_fit import adjacency_of, fit_fractions


def random_network(rng):
    dates = rng.integers(2, 12)
    first = rng.integers(dates, size=rng.integers(1, 40))
    second = (first + rng.integers(1, dates, first.size)) % dates
    return first, second, np.eye(dates)[second] - np.eye(dates)[first]


@given(st.integers(0, 10**6))
def test_the_l1_cost_equals_that_of_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    first, second, design = random_network(rng)
    pairs, dates = design.shape
    weights = rng.integers(0, 9, (pairs, 4)) / 4
    given_errors = rng.integers(-5, 6, (pairs, 4)) * (weights > 0)
    found = fit_cycles(adjacency_of(first, second), given_errors, weights)
    for weight, start, errors in zip(weights.T, given_errors.T, found.T):
        best = linprog(
            np.concatenate([np.zeros(dates), weight, weight]),
            A_eq=np.hstack([design, np.eye(pairs), -np.eye(pairs)]),
            b_eq=start,
            bounds=[(None, None)] * dates + [(0, None)] * 2 * pairs,
        )
        np.testing.assert_allclose(weight @ np.abs(errors), best.fun, atol=1e-6)
        moves = np.linalg.lstsq(design, start - errors)[0]
        np.testing.assert_allclose(design @ moves, start - errors, atol=1e-6)


@given(st.integers(0, 10**6))
def test_a_pixel_is_fitted_alike_whichever_pixels_share_its_batch(seed):
    rng = np.random.default_rng(seed)
    first, second, _ = random_network(rng)
    errors, weights = rng.integers(-2, 3, (first.size, 250)), rng.integers(0, 3, (first.size, 250))
    graph, order = adjacency_of(first, second), rng.permutation(250)
    shuffled = fit_cycles(graph, errors[:, order], weights[:, order])
    np.testing.assert_array_equal(shuffled, fit_cycles(graph, errors, weights)[:, order])


@given(st.integers(0, 10**6))
def test_noise_free_misfits_are_integers_despite_errors_and_no_data(seed):
    rng = np.random.default_rng(seed)
    first, second, design = random_network(rng)
    cycles = design @ rng.uniform(-20, 20, (design.shape[1], 8))
    cycles += rng.integers(-2, 3, cycles.shape)
    weights = rng.uniform(0.1, 5, cycles.shape) * (rng.random(cycles.shape) > 0.3)
    misfit = fit_fractions(adjacency_of(first, second), np.where(weights, cycles, np.nan), weights)
    np.testing.assert_allclose(misfit, np.rint(misfit), atol=1e-4)
    assert not misfit[weights == 0].any()
