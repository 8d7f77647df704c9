import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.stack.stacks import clean_stack
from xunwrap.kernels.smooth import stack_mean
from xunwrap.kernels.windows import local_mean
from xunwrap.stack.closure_phase import unclosed_loops
from xunwrap.stack.network import Network


def noisy_cycles(seed):
    rng = np.random.default_rng(seed)
    cycles = rng.normal(0, 0.2, (15, *rng.integers(1, 12, 2))) + (rng.random((15, 1, 1)) < 0.2)
    return np.where(rng.random(cycles.shape) < 0.05, np.nan, cycles).astype("f4")


@given(st.integers(0, 10**6))
def test_the_counts_of_unclosed_loops_equal_a_numpy_version(seed):
    network, cycles = Network.of(clean_stack()), noisy_cycles(seed)
    closures = (network.loops @ cycles.reshape(15, -1)).reshape(-1, *cycles.shape[1:])
    miss = np.sign(np.nan_to_num(np.rint(closures)))
    votes = ndimage.convolve(miss, np.ones((1, 3, 3)), mode="constant")
    counts = (miss != 0) & ((np.abs(votes) > 5) | (np.abs(closures - np.rint(closures)) <= 0.05))
    members = np.tensordot(np.abs(network.loops.toarray()).T, counts, 1) > 0
    is_open, per_pixel, per_pair = unclosed_loops(network, cycles)
    np.testing.assert_array_equal(is_open, ~(np.abs(closures) <= 0.5).all(axis=0))
    np.testing.assert_array_equal(per_pixel, counts.sum(axis=0))
    np.testing.assert_array_equal(per_pair, members.sum(axis=(1, 2)))


@given(st.integers(0, 10**6))
def test_the_compiled_mean_is_the_local_mean(seed):
    cycles = noisy_cycles(seed)
    expected = local_mean(cycles, np.isfinite(cycles), 5)
    np.testing.assert_allclose(stack_mean(cycles, cycles), expected, atol=1e-5)
