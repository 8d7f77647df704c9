import numpy as np
import pytest

from tests.solvers.tiles import hill, tile_of
from xunwrap.solvers.custom import Custom

TRUTH = hill((6, 8))
TILE = tile_of(TRUTH, valid=np.arange(8) > 0)


def test_the_function_gets_copies_and_gaps_stay_gaps():
    def overwrites_its_input(igram, corr, nlooks):
        igram[:], corr[:] = 1, 1
        return np.ma.masked_where(np.indices(igram.shape)[1] == 7, TRUTH + nlooks)

    phase = Custom(overwrites_its_input).solve(TILE).phase
    np.testing.assert_allclose(phase[:, 1:7], TRUTH[:, 1:7] + 4, rtol=1e-6)
    assert np.isnan(phase[:, [0, 7]]).all()


def test_label_zero_and_borders_between_labels_get_zero_quality():
    labels = np.tile([1, 1, 1, 1, 2, 2, 0, 0], (6, 1))
    quality = Custom(lambda *_: (TRUTH, labels)).solve(TILE).quality
    np.testing.assert_array_equal(quality[0], [0, 1, 1, 0, 1, 1, 0, 0])


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (None, TypeError, "NoneType"),
        (TILE.interferogram, TypeError, "complex64"),
        (TRUTH.T, ValueError, r"shape \(8, 6\)"),
        ((TRUTH, TRUTH), TypeError, "components"),
        ((TRUTH, TRUTH, TRUTH), ValueError, "shape"),
    ],
)
def test_a_result_of_the_wrong_type_or_shape_is_refused(answer, error, message):
    with pytest.raises(error, match=message):
        Custom(lambda *_: answer).solve(TILE)


def test_it_must_be_callable():
    with pytest.raises(TypeError, match="must be callable"):
        Custom("snaphu")
