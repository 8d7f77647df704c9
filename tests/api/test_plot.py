import numpy as np
import pytest
import xarray as xr

import xunwrap


@pytest.fixture(scope="module")
def stack():
    return xunwrap.simulate_stack((40, 60), dates=4)


def panels(figure):
    return [axes for axes in figure.axes if axes.images]


def titles(figure):
    return [axes.get_xlabel() for axes in figure.axes if not axes.images]


def test_one_pair_shows_four_maps(stack):
    out = stack.unwrap.coarse_fine().isel(pair=1)
    figure = out.unwrap.plot()
    wrapped, coherence, unwrapped, _ = (axes.images[0] for axes in panels(figure))
    land = stack.mask.values
    np.testing.assert_allclose(
        wrapped.get_array()[land], np.angle(stack.interferogram[1])[land], atol=1e-5
    )
    np.testing.assert_array_equal(coherence.get_array()[land], stack.coherence[1].values[land])
    np.testing.assert_array_equal(unwrapped.get_array().filled(np.nan), out.unwrapped_phase)
    left, bottom, right, top = stack.rio.bounds()
    assert wrapped.get_extent() == pytest.approx([left, right, bottom, top])
    assert wrapped.axes.get_xlabel() == "easting [m]"
    assert wrapped.axes.get_ylabel().startswith("2024-01-06 – 2024-02-23")


def test_a_stack_is_drawn_as_small_multiples(stack):
    figure = stack.unwrap.plot(max_pairs=3)
    assert len(panels(figure)) == 3 * 2
    assert figure.get_suptitle() == "3 of 6 pairs"


def test_without_coherence_reliability_is_shown(stack):
    figure = stack.interferogram[0].unwrap.coarse_fine().unwrap.plot()
    assert titles(figure)[1] == "reliability"


def test_a_large_image_is_thinned():
    phase = xr.DataArray(np.broadcast_to(np.float32(1), (3000, 6000)), dims=("y", "x"))
    assert panels(phase.unwrap.plot())[0].images[0].get_array().shape == (300, 600)


@pytest.mark.parametrize("shape", [(1, 1), (1, 50)])
def test_tiny_and_empty_images_draw(shape):
    out = xr.DataArray(np.full(shape, np.nan), dims=("y", "x")).unwrap.coarse_fine()
    figure = out.unwrap.plot()
    figure.canvas.draw()
    assert len(panels(figure)) == 4


def test_a_pairs_name_stays_text(stack):
    one = stack.isel(pair=[0]).drop_vars("reference_date").assign_coords(pair=["$\\oops{$"])
    figure = one.unwrap.plot()
    figure.canvas.draw()
    assert "$\\oops{$" in panels(figure)[0].get_ylabel()
