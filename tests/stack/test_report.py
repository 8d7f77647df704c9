import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xunwrap
from tests.stack.stacks import clean_stack, neighbours, spoiled, with_layer

ALL = np.s_[:]


def test_the_statistics_cover_the_valid_pixels_of_all_blocks(monkeypatch):
    monkeypatch.setattr("xunwrap.stack.blocks._BLOCK_VALUES", 1)
    stack = clean_stack(neighbours(3, 2), (100, 70))
    stack = with_layer(stack, "conncomp", 1, (1, np.s_[60:80], 7), (1, np.s_[80:], 0))
    stack = with_layer(stack, "coherence", 0.5, (1, np.s_[:20], 0.1), (1, np.s_[60:], 0.9))
    stack.unwrapped_phase[1, :20] = np.nan
    row = with_layer(stack, "reliability", 0.75).unwrap.report().loc["20240101_20240125"]
    expected = {"days": 24, "valid": 0.8, "labelled": 0.75, "coherence": 0.7, "reliability": 0.75}
    expected |= {"components": 2, "loops": 1, "closure_errors": 0, "agreement": 1}
    assert row[list(expected)].to_dict() == pytest.approx(expected, abs=1e-4)


@given(st.integers(0, 14), st.integers(0, 99))
def test_a_pair_of_noise_is_the_only_bad_one_even_without_labels(pair, seed):
    stack = clean_stack(seed=seed)
    stack.unwrapped_phase[pair] = np.random.default_rng(seed).uniform(-3, 3, (24, 30))
    assert np.flatnonzero(stack.unwrap.report().verdict == "bad").tolist() == [pair]


def test_each_verdict_has_its_reason():
    stack = spoiled(clean_stack(), (4, np.s_[:3], 1))
    stack = with_layer(stack, "conncomp", 1, (7, ALL, 0), (9, np.s_[12:], 0))
    stack.unwrapped_phase[13] = np.nan
    table = stack.unwrap.report().reset_index()
    assert table.loc[table.verdict != "good", ["verdict", "reason"]].T.to_dict("list") == {
        4: ["doubtful", "loops put 12% of its pixels on a wrong cycle"],
        7: ["bad", "only 0% of its pixels are labelled"],
        9: ["doubtful", "only 50% of its pixels are labelled"],
        13: ["bad", "it has no data"],
    }
    assert stack.unwrap.close_loops().unwrap.report().verdict.iloc[4] == "good"


def test_an_area_unlabelled_in_every_pair_lowers_no_verdict():
    stack = with_layer(clean_stack(), "conncomp", 1, (ALL, np.s_[:, 8:], 0))
    assert set(stack.unwrap.report().verdict) == {"good"}


def test_without_labels_or_loops_pairs_are_unchecked():
    stack = clean_stack(neighbours(3, 1))
    assert set(stack.unwrap.report().verdict) == {"unchecked"}
    assert stack.isel(pair=1).unwrap.report().index.tolist() == ["20240113_20240125"]
    assert stack.reset_coords(drop=True).unwrap.report().index.tolist() == ["0", "1"]


def test_the_summary_of_a_write_names_a_pair_of_noise(tmp_path):
    stack = xunwrap.simulate_stack((48, 64), dates=3)
    stack.interferogram[1] = np.exp(1j * np.random.default_rng(0).uniform(-np.pi, np.pi, (48, 64)))
    summary = stack.unwrap.coarse_fine().unwrap.to_zarr(tmp_path / "out", progress=False)
    _, line = str(summary).splitlines()
    assert line.startswith("  20240106_20240223 is bad: only")
