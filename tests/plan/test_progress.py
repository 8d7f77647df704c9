import itertools
import sys
from types import SimpleNamespace

import numba
import pytest

from xunwrap.plan.progress import CompileNotice, Progress, announce_compiling


def compile_in(module):
    def function():
        return 1

    function.__module__ = module
    numba.njit(function)()


def test_compiling_is_announced_once_and_only_for_our_kernels(capsys, monkeypatch):
    monkeypatch.setattr(CompileNotice, "said", False)
    with announce_compiling(False):
        compile_in("xunwrap.kernels.jit")
    with announce_compiling(True):
        compile_in("numpy")
        assert capsys.readouterr().err == ""
        compile_in("xunwrap.kernels.jit")
        compile_in("xunwrap.kernels.jit")
    assert capsys.readouterr().err.count("Compiling") == 1


def test_the_bar_starts_after_skipped_pairs_and_claims_no_more_than_is_done(capsys):
    with Progress("unwrapping", 4, 1, show=True) as bar:
        bar.advance(1.0)
        bar.finish(1)
    first, *_, last = capsys.readouterr().err.strip().split("\r")
    assert "25%" in first
    assert "50%" in last
    assert "2/4 pairs" in last


@pytest.mark.parametrize("is_cached", [True, False])
def test_the_notice_says_if_the_kernels_cannot_be_kept(capsys, monkeypatch, is_cached):
    monkeypatch.setattr(CompileNotice, "said", False)
    kernel = SimpleNamespace(
        py_func=announce_compiling,
        stats=SimpleNamespace(cache_path="cache" if is_cached else None),
    )
    CompileNotice().on_start(SimpleNamespace(data={"dispatcher": kernel}))
    assert ("NUMBA_CACHE_DIR" not in capsys.readouterr().err) == is_cached


def test_a_log_file_gets_no_line_for_each_task(capsys, monkeypatch):
    seconds = itertools.count()
    monkeypatch.setattr("tqdm.std.time", lambda: float(next(seconds)))
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with Progress("unwrapping", 300, 0, show=True) as bar:
        for _ in range(300):
            bar.advance(1)
    minutes = next(seconds) / 60
    assert minutes < capsys.readouterr().err.count("unwrapping") <= 2 * minutes + 2
