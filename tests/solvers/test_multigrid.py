import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from xunwrap.simulate.scenes import fractal
from xunwrap.solvers.multigrid import integrate


def direct_solve(dy, dx, wy, wx, anchor, anchor_weight):
    """The exact minimiser, and a label for each connected part without an anchor (else -1)."""
    index = np.arange(anchor.size).reshape(anchor.shape)
    eye = sparse.eye_array(anchor.size, format="csr")
    ends = np.r_[index[1:].ravel(), index[:, 1:].ravel()]
    starts = np.r_[index[:-1].ravel(), index[:, :-1].ravel()]
    difference = eye[ends] - eye[starts]
    weighted = difference.T @ sparse.diags_array(np.r_[wy.ravel(), wx.ravel()])
    laplacian = weighted @ difference
    laplacian.eliminate_zeros()
    _, part = connected_components(laplacian)
    part[np.isin(part, part[anchor_weight.ravel() > 0])] = -1
    labels, firsts = np.unique(part, return_index=True)
    diagonal = anchor_weight.ravel().copy()
    diagonal[firsts[labels >= 0]] = 1
    right = weighted @ np.r_[dy.ravel(), dx.ravel()] + (anchor_weight * anchor).ravel()
    phase = spsolve((laplacian + sparse.diags_array(diagonal)).tocsc(), right)
    return phase.reshape(anchor.shape), part.reshape(anchor.shape)


def problem(rng, weight):
    wy, wx = np.minimum(weight[1:], weight[:-1]), np.minimum(weight[:, 1:], weight[:, :-1])
    return rng.normal(0.3, 1, wy.shape), rng.normal(-0.2, 1, wx.shape), wy, wx


def worst_error(phase, exact, part):
    error = phase - exact
    offsets = ndimage.mean(error, part + 1, np.arange(part.max() + 2))
    return np.abs(error - np.where(part < 0, 0, offsets[part + 1])).max()


@pytest.mark.filterwarnings("ignore:invalid value")
@given(
    shape=st.tuples(st.integers(1, 24), st.integers(1, 24)),
    decades=st.integers(0, 6),
    holes=st.sampled_from([0, 0.2, 0.5, 1]),
    anchors=st.sampled_from([0, 0.02, 1]),
    seed=st.integers(0, 99),
)
def test_equals_a_sparse_direct_solve(shape, decades, holes, anchors, seed):
    rng = np.random.default_rng(seed)
    terms = problem(rng, 10 ** rng.uniform(-decades, 0, shape) * (rng.random(shape) >= holes))
    anchor = rng.normal(0, 5, shape)
    anchor_weight = 10 ** rng.uniform(-3, 6, shape) * (rng.random(shape) < anchors)
    phase = integrate(*terms, anchor=anchor, anchor_weight=anchor_weight, tolerance=1e-8)
    assert worst_error(phase, *direct_solve(*terms, anchor, anchor_weight)) < 1e-5


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("sea", [1, 1e-4, 1e-6, 0])
def test_weakly_connected_islands_converge_in_20_iterations(sea):
    rng = np.random.default_rng(1)
    terms = problem(rng, np.where(fractal(rng, (120, 131), 4, 30) > 0.3, 1.0, sea))
    nothing = np.zeros((120, 131))
    exact = direct_solve(*terms, nothing, nothing)
    assert worst_error(integrate(*terms, max_iterations=20), *exact) < 0.01


def test_a_warm_start_is_used_and_left_unchanged():
    rng = np.random.default_rng(2)
    terms = problem(rng, rng.random((40, 50)))
    exact = integrate(*terms, tolerance=1e-9) + 7
    start = exact.copy()
    np.testing.assert_allclose(integrate(*terms, start=start, max_iterations=1), exact, atol=1e-6)
    np.testing.assert_array_equal(start, exact)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_tolerance_of_zero_gives_the_exact_solution():
    rng = np.random.default_rng(3)
    terms = problem(rng, 1.0 * (rng.random((30, 30)) > 0.4))
    phase, nothing = integrate(*terms, tolerance=0), np.zeros((30, 30))
    assert worst_error(phase, *direct_solve(*terms, nothing, nothing)) < 1e-6
    # The free constants must not drift either.
    np.testing.assert_allclose(phase, integrate(*terms, tolerance=1e-7), atol=1e-4)


def test_differences_without_weight_are_not_read():
    dx, wx, none = np.array([[1, np.nan, 2]]), np.array([[1, 0, 1]]), np.empty((0, 4))
    np.testing.assert_allclose(np.diff(integrate(none, dx, none, wx))[0, ::2], [1, 2])
    with pytest.raises(ValueError, match="not finite"):
        integrate(none, dx, none, np.ones((1, 3)))


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match="dy and wy must be"):
        integrate(*[np.ones((3, 3))] * 4)
