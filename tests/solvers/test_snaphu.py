import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pytest

from tests.solvers.tiles import hill, rms_error, tile_of
from xunwrap.solvers.snaphu import Snaphu

needs_snaphu = pytest.mark.skipif(not find_spec("snaphu"), reason="the snaphu extra is missing")


@needs_snaphu
def test_any_shape_from_several_threads_in_silence(capfd):
    truths = [hill(shape) for shape in [(1, 1), (1, 30), (3, 5), (64, 64)]]
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(Snaphu().solve, map(tile_of, truths)))
    for solution, truth in zip(solutions, truths):
        assert np.std(solution.phase - truth) < 1e-3
    assert solutions[-1].quality.min() == 1
    assert capfd.readouterr() == ("", "")


@needs_snaphu
def test_a_gap_stays_nan_with_the_defo_cost_and_mst():
    truth = hill((64, 64))
    valid = np.ones(truth.shape, bool)
    valid[20:30, 10:40] = False
    phase = Snaphu("defo", "mst").solve(tile_of(truth, coherence=0.9, valid=valid)).phase
    np.testing.assert_array_equal(np.isfinite(phase), valid)
    assert rms_error(phase, truth) < 0.3


def test_the_options_reach_snaphu_and_its_failure_is_reported(tmp_path, monkeypatch):
    fake = "def unwrap(igram, corr, *options, mask):\n    raise SystemExit(str(options))\n"
    (tmp_path / "snaphu.py").write_text(fake)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(RuntimeError, match=r"tile of 9 x 8 .*\(7.0, 'defo', 'mst'\)"):
        Snaphu("defo", "mst").solve(tile_of(hill((9, 8)), nlooks=7))


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "snaphu", None)
    with pytest.raises(ImportError, match=r"xunwrap\[snaphu\]"):
        Snaphu()


@pytest.mark.parametrize("option", ["cost", "init"])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"^{option} must"):
        Snaphu(**{option: "topo"})
