import numba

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
