"""The main claim of each paper, on the experiment that its benchmark prints."""

import numpy as np
import xarray as xr

from benchmarks.papers import kalman, pll, settings


def test_the_kalman_filter_needs_its_frequency_input_to_reach_a_steep_peak():
    reached, error, jumps, *_ = kalman.on_steep_surface("Kalman()", seeds=3)
    assert (reached, jumps) == (1, 0)
    assert error < 0.6
    for rival in ("no frequency input", "quality-guided"):
        assert kalman.on_steep_surface(rival, seeds=3)[1] > 3 * error


def test_the_rival_without_chirp_z_is_limited_to_the_bins_of_the_fft():
    signal = kalman.image(np.exp(0.5j * np.arange(40)) * np.ones((20, 1)))
    ramp = xr.Dataset({"interferogram": signal, "coherence": 0.5 * abs(signal)}, {}, {"nlooks": 1})
    refined, binned = (
        kalman.measures(ramp, name)[1][2] for name in ("Kalman()", "without chirp-Z")
    )
    assert binned > 0.05
    assert refined < 0.01


def test_the_loop_removes_the_residues_of_noise_and_keeps_the_surface():
    data, truth = pll.brownian(step=0.3, coherence=0.5)
    raw, tracked, _ = pll.track(data)
    assert pll.count(tracked) < 0.02 * pll.count(raw)
    assert np.std(tracked - truth) < 0.7 * np.angle(np.exp(1j * (raw - truth))).std()


def test_the_loop_removes_most_residues_of_a_real_interferogram(sample_data):
    path = next((sample_data / "licsar_sierra_negra").glob("*.tif"))
    raw, tracked, _ = pll.track(pll.coherent_part(path))
    assert pll.count(tracked) < 0.1 * pll.count(raw)


def test_branch_cuts_depend_on_the_filter_and_the_flow_solver_on_the_threshold():
    area = settings.area(
        settings.towns(400, 300, 1),
        fine=["branch_cut", "flow"],
        filter="goldstein",
        strength=[0, 0.6, 0.9],
        threshold=[0.1, 0.4],
        seed="coherent",
    ).squeeze()
    assert (area.sel(fine="branch_cut", threshold=0.1).diff("strength") > 2).all()
    flow = area.sel(fine="flow")
    assert (flow.diff("strength") == 0).all()
    assert (flow.diff("threshold") < -20).all()


def test_a_coherent_seed_helps_and_long_pairs_lose_area():
    def area(days, metres, seed):
        options = {"fine": "branch_cut", "filter": None, "strength": 0, "threshold": 0.4}
        return settings.area(settings.towns(days, metres, 2), seed=seed, **options).item()

    assert area(270, 250, "coherent") > area(270, 250, "centre") + 5
    short = area(90, 80, "coherent")
    assert short > max(area(450, 80, "coherent"), area(90, 450, "coherent")) + 5
