import numpy as np
from matplotlib.colors import to_hex

from tests.stack.stacks import clean_stack, neighbours, spoiled
from xunwrap import select_pairs
from xunwrap.api.network_plot import plot_network


def test_baselines_are_relative_to_the_first_date_of_each_piece():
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


def test_without_baselines_pairs_are_arcs():
    lines = plot_network(clean_stack(neighbours(4, 2))).axes[0].collections[0]
    assert [arc[:, 1].max() for arc in lines.get_segments()] == [12, 24, 12, 24, 12]


def test_pairs_are_coloured_by_their_verdict():
    figure = plot_network(spoiled(clean_stack(), (4, np.s_[:9], 1), (10, np.s_[:2], 1)))
    colours = [to_hex(colour) for colour in figure.axes[0].collections[0].get_colors()]
    legend = figure.legends[0]
    keys = {t.get_text(): k.get_color() for t, k in zip(legend.texts, legend.legend_handles)}
    assert list(keys) == ["good: 13", "doubtful: 1", "bad: 1"]
    assert [colours[0], colours[10], colours[4]] == list(keys.values())
