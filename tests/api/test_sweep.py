import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import xunwrap
from xunwrap.solvers import BranchCut


def wrapped_as_it_is(igram, corr, nlooks):
    return np.angle(igram)


@pytest.fixture
def ramp():
    """Two radians a column, with a poor strip between two good ones, and a row of no-data."""
    phase = np.tile(2.0 * np.arange(60), (41, 1))
    phase[0] = np.nan
    coherence = np.tile(np.repeat([0.9, 0.3, 0.6], [15, 15, 30]), (41, 1))
    return xr.Dataset({"phase": (("y", "x"), phase), "coherence": (("y", "x"), coherence)})


def test_unwrapped_area_follows_the_threshold_and_the_seed(ramp):
    trial = ramp.unwrap.sweep(
        fine=["flow", "branch_cut"],
        filter=None,
        strength=0.5,
        threshold=[0, 0.5, 1],
        seed=["centre", "coherent", (3, 59)],
        sheet=False,
    ).squeeze()
    assert list(trial.seed.values) == ["centre", "coherent", "(3, 59)"]
    np.testing.assert_allclose(trial.area.sel(threshold=0), 1)
    np.testing.assert_allclose(trial.area.sel(threshold=0.5), [[0.75] * 3, [0.5, 0.25, 0.5]])
    np.testing.assert_array_equal(trial.components.sel(threshold=0.5), [[2] * 3, [1] * 3])
    np.testing.assert_array_equal(trial.area.sel(threshold=1), 0)
    assert trial.rewrap_error.sel(threshold=1).isnull().all()
    for name in ("residues", "discontinuities", "gradient_misfit", "rewrap_error"):
        np.testing.assert_allclose(trial[name].sel(threshold=[0, 0.5]), 0, atol=1e-3)


def test_the_measures_equal_those_of_a_separate_run():
    pair = xunwrap.simulate_stack((64, 80)).isel(pair=2)
    options = {"fine": "kalman", "filter": "adaptive", "strength": 0.2}
    trial = pair.unwrap.sweep(sheet=False, **options).squeeze()
    out = pair.unwrap.coarse_fine(extras=True, **options).compute()
    raw, own = out.unwrapped_phase.values, out.filtered_phase.values
    raw_steps, own_steps = (
        np.r_[np.diff(phase).ravel(), np.diff(phase.T).ravel()] for phase in (raw, own)
    )
    expected = {
        "trusted_area": (out.conncomp > 0).sum() / pair.mask.sum(),
        "residues": np.count_nonzero(pair.unwrap.adaptive_filter(strength=0.2).unwrap.residues()),
        "discontinuities": np.sum(np.abs(raw_steps) > np.pi),
        "gradient_misfit": np.nanmean(np.abs(own_steps - np.angle(np.exp(1j * raw_steps)))),
        "rewrap_error": np.sqrt(np.nanmean((own - raw) ** 2)),
    }
    for name, value in expected.items():
        assert 0 < trial[name].item() == pytest.approx(float(value), rel=1e-3)


def test_a_stack_keeps_its_coordinates_and_gets_a_panel_for_each_distinct_run(tmp_path):
    stack = xunwrap.simulate_stack((32, 40), dates=3).transpose("x", "pair", "y")
    fine = [BranchCut(threshold=0.2), wrapped_as_it_is]
    trial = stack.drop_vars("coherence").unwrap.sweep(fine=fine, strength=[0.3, 0.9])
    assert trial.area.dims == ("fine", "filter", "strength", "threshold", "seed", "pair")
    assert trial.fine[1] == "wrapped_as_it_is"
    xr.testing.assert_equal(trial.reference_date, stack.reference_date)
    assert sum(bool(axis.images) for axis in pyplot.gcf().axes) == 3 * 2 * 3
    pyplot.close()
    trial.to_netcdf(tmp_path / "trial.nc")


def test_a_saved_sheet_is_replaced_only_on_request(ramp, tmp_path):
    path = tmp_path / "sheet.png"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ramp.unwrap.sweep(sheet=path)
    figures = pyplot.get_fignums()
    ramp.unwrap.sweep(fine="flow", filter=None, threshold=[0, 1], sheet=path, overwrite=True)
    assert pyplot.imread(path).std() > 0.1
    assert pyplot.get_fignums() == figures


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fine": []}, "one or more"),
        ({"fine": ["flow", "flow"]}, "distinct"),
        ({"fine": "best"}, "fine must be"),
        ({"filter": "boxcar"}, "filter must be"),
        ({"strength": [0.5, 2]}, "strength must be"),
        ({"threshold": 40}, "threshold must be"),
        ({"seed": "middle"}, "seed must be"),
        ({"seed": [0, 1, 2]}, "seed must be"),
        ({"seed": (41, 0)}, "outside the image"),
        ({"sheet": "sheet.doc"}, "must name"),
        ({"threshold": np.linspace(0, 1, 99)}, "panels"),
    ],
)
def test_bad_options_are_named(ramp, options, message):
    with pytest.raises(ValueError, match=message):
        ramp.unwrap.sweep(**options)
