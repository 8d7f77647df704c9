import numpy as np
import pytest
from matplotlib import pyplot

from tests.stack.stacks import clean_stack, neighbours, spoiled
from xunwrap import select_pairs
from xunwrap.api.network_plot import plot_network


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_dates_stand_at_their_baselines_from_the_first_of_each_piece():
    table = {
        "2024-01-01": 5,
        "2024-01-13": 45,
        "2024-01-25": -20,
        "2025-01-01": 90,
        "2025-01-13": 0,
    }
    axes = plot_network(select_pairs(table, max_days=30)).axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [0, 40, -25, 0, -90], atol=1e-9)
    dashed = [dashes is not None for _, dashes in axes.collections[0].get_linestyles()]
    assert dashed == [False, False, False, True]
    assert "2 pieces" in axes.get_title()


def test_without_baselines_pairs_are_arcs_coloured_by_their_errors():
    closed = spoiled(clean_stack(neighbours(4, 2)), (0, np.s_[:5, :6], 1)).unwrap.close_loops()
    lines = plot_network(closed).axes[0].collections[0]
    assert [arc[:, 1].max() for arc in lines.get_segments()] == [12, 24, 12, 24, 12]
    assert lines.get_array().tolist() == [30, 30, 30, 0, 0]
