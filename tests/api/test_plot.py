from itertools import combinations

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
    assert wrapped.axes.get_title("left") == "2024-01-06 – 2024-02-23"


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


def test_a_pair_name_is_not_parsed_as_mathtext(stack):
    one = stack.isel(pair=[0]).drop_vars("reference_date").assign_coords(pair=["$\\oops{$"])
    figure = one.unwrap.plot()
    figure.canvas.draw()
    assert "$\\oops{$" in panels(figure)[0].get_title("left")


def bowl(peak):
    y, x = np.mgrid[-700:700, -100:100]
    return xr.DataArray(peak * np.exp(-((x - 1) ** 2 + (y - 1) ** 2) / 50), dims=("y", "x"))


def test_a_narrow_peak_is_shown_or_marked():
    ramp = xr.DataArray(np.linspace(0, 10, 200), dims="x")
    shown, marked = (
        panels((bowl(peak) + ramp).rename("unwrapped_phase").unwrap.plot())[1].images[0]
        for peak in (80, 8000)
    )
    assert (shown.get_clim()[1], shown.colorbar.extend) == (pytest.approx(85, abs=0.2), "neither")
    assert (marked.get_clim()[1] < 1000, marked.colorbar.extend) == (True, "max")


def test_unlabelled_pixels_are_grey_and_do_not_set_the_colour_range():
    phase = xr.DataArray(np.tile(np.arange(10.0), (4, 1)), dims=("y", "x"))
    out = xr.Dataset({"unwrapped_phase": phase, "conncomp": (phase < 6).astype("u4")})
    image, grey = panels(out.unwrap.plot())[1].images
    assert (image.get_clim(), image.colorbar.extend) == ((0, 5), "max")
    np.testing.assert_array_equal(grey.get_array().mask, phase < 6)


def test_metres_are_drawn_as_metres(stack):
    metres = stack.true_phase[0].unwrap.to_displacement(wavelength=0.05)
    figure = metres.unwrap.plot()
    assert titles(figure) == ["line-of-sight displacement [m]"]
    np.testing.assert_array_equal(panels(figure)[0].images[0].get_array().filled(np.nan), metres)


@pytest.fixture(scope="module")
def series(stack):
    return stack.true_phase.unwrap.timeseries(reference=(2, 3), wavelength=0.05).compute()


def test_a_time_series_is_a_velocity_map_and_histories(series):
    series = series.copy(deep=True)
    series.velocity[10, 50] = np.nan
    points = [(20, 30), {"y": float(series.y[10]), "x": float(series.x[50])}]
    on_map, histories = series.unwrap.plot(points=points).axes[:2]
    image, grey = on_map.images
    np.testing.assert_allclose(image.get_array().filled(np.nan), 1000 * series.velocity)
    assert np.argwhere(~grey.get_array().mask).tolist() == [[10, 50]]
    assert sum(image.get_clim()) == 0
    np.testing.assert_allclose(
        histories.lines[0].get_ydata(), 1000 * series.displacement[:, 20, 30]
    )
    assert histories.lines[2].get_label() == "row 10, column 50: not trusted"


def test_a_point_outside_the_image_is_named_by_its_option(series):
    with pytest.raises(ValueError, match=r"^points=\(99, 0\) is outside"):
        series.unwrap.plot(points=[(99, 0)])


def test_the_default_history_is_of_the_fastest_point(series):
    row, column = np.unravel_index(np.nanargmax(abs(series.velocity)), series.velocity.shape)
    assert (
        series.unwrap.plot().axes[1].lines[0].get_label().startswith(f"row {row}, column {column}")
    )


def test_labels_do_not_collide(stack, series):
    for figure in (stack.unwrap.coarse_fine().unwrap.plot(max_pairs=2), series.unwrap.plot()):
        figure.canvas.draw()
        boxes = [axes.get_tightbbox() for axes in figure.axes]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
