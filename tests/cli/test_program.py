import shutil
import subprocess
import sys
import sysconfig

import pytest
import xarray as xr

import xunwrap
from xunwrap.api.timeseries import WEIGHTS
from xunwrap.cli import flags, info_command, main, run_command
from xunwrap.estimate.filters import FILTERS
from xunwrap.export import dispatch
from xunwrap.solvers.registry import SOLVERS


def test_version_and_help(xunwrap_says):
    assert xunwrap_says("--version") == (0, f"xunwrap {xunwrap.__version__}\n", [])
    for command, word in [
        ("", "exit status"),
        ("run", "--nlooks"),
        ("info", "--width"),
        ("demo", "-o"),
        ("export", "--displacement"),
        ("plot", "--network"),
        ("timeseries", "--weights"),
    ]:
        status, out, _ = xunwrap_says(f"{command} --help")
        assert status == 0
        assert word in out


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("", 2, "required"),
        ("run in", 2, "--output"),
        ("run in -o out --tile big", 2, "whole number"),
        ("run in -o out --workers 0", 2, "whole number"),
        ("run in -o out --workers 1 --memory-limit lots", 2, "such as 4GB"),
        ("run in -o out --memory-limit 1GB", 2, "add --workers"),
        ("run in -o out --overwrite --append", 2, "not allowed"),
        ("run in -o out --reference 1,2", 2, "add --close-loops"),
        ("run in -o out --close-loops --reference here", 2, "ROW,COLUMN"),
        ("run in -o out --only-close-loops --nlooks 4", 2, "--nlooks has no use"),
        ("run in -o out.nc --overviews 2", 2, "--overviews is for Zarr"),
        ("run in -o memory://out.nc", 2, "only Zarr"),
        ("run in -o out --storage-options secret", 2, "expected JSON"),
        ("info in --input-storage {secret", 2, "expected JSON"),
        ("run absent -o out", 1, "absent"),
        ("run in -o out --nlooks 0", 1, "at least 1"),
        ("run in -o out --close-loops --reference 999,0", 1, "outside the image"),
        ("run in -o out --only-close-loops", 1, "wrapped phase"),
        ("run in -o . --overwrite", 1, "holds the input"),
        ("run in -o out --weights equal", 2, "add --timeseries"),
        ("run in -o out --drop bad", 2, "add --close-loops"),
        (
            "run in -o out --close-loops --drop 20240106_20240131",
            1,
            "in date are 20240106_20240130",
        ),
        (
            "run in -o out --timeseries --min-temporal-coherence 2",
            1,
            "--min-temporal-coherence must",
        ),
        ("run in -o out --timeseries --wavelength 0.05 --format isce2", 1, "a time series is"),
        ("run in -o out --prior absent", 1, "absent"),
        ("export in -o out", 2, "add --format"),
        ("export in -o out.nc --reference 1,2", 2, "add --displacement"),
        ("export in -o out.nc --displacement", 1, "wrapped phase"),
        ("timeseries in -o out", 1, "unwrap it first with xunwrap run"),
        ("plot in -o out.txt", 1, ".png"),
        ("plot in -o out.png --point 1,2", 1, "--point is for a time series"),
        ("info in --report", 1, "wrapped phase"),
    ],
)
def test_a_mistake_prints_one_line_and_writes_nothing(folder, xunwrap_says, command, status, words):
    got, out, errors = xunwrap_says(command)
    assert (got, out, len(errors)) == (status, "", 1)
    assert words in errors[0]
    assert "secret" not in errors[0]
    assert list(folder.parent.iterdir()) == [folder]


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (KeyboardInterrupt(), 130, "xunwrap: interrupted"),
        (MemoryError(), 1, "xunwrap: error: out of memory"),
        (KeyError("lost"), 70, "xunwrap: error: KeyError: 'lost' (--debug"),
        (OSError("a\nb\x1b[2J"), 1, "xunwrap: error: a b [2J"),
    ],
)
def test_exceptions_give_their_exit_status_and_one_line(
    monkeypatch, xunwrap_says, error, status, line
):
    def fail(*_):
        raise error

    monkeypatch.setattr(info_command, "describe", fail)
    got, _, errors = xunwrap_says("info anything")
    assert (got, len(errors)) == (status, 1)
    assert errors[0].startswith(line)


def test_debug_shows_the_traceback(tmp_path, capsys):
    assert main(["info", str(tmp_path / "absent"), "--debug"]) == 1
    assert "Traceback" in capsys.readouterr().err


def test_info(folder, xunwrap_says):
    status, out, _ = xunwrap_says("info in --wavelength 0.236")
    assert status == 0
    assert "0.236" in out
    assert "coherence" in out


def test_the_demo_runs_twice(tmp_path, monkeypatch, xunwrap_says):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        status, out, errors = xunwrap_says("demo")
        assert (status, errors) == (0, [])
        assert "closure errors" in out
    assert xr.open_zarr("xunwrap-demo/stack.zarr").xunwrap_status == "finished"
    assert xr.open_zarr("xunwrap-demo/series.zarr").velocity.max() > 0.5
    for name in ("stack", "velocity"):
        assert (tmp_path / f"xunwrap-demo/{name}.png").read_bytes().startswith(b"\x89PNG")


def test_a_plain_run_does_not_import_what_it_does_not_need(folder):
    command = [sys.executable, "-X", "importtime", "-m", "xunwrap", "run", "in", "-o", "out.zarr"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "zarr" in imported
    assert not imported & {"distributed", "matplotlib", "h5py"}


def test_help_imports_none_of_the_slow_libraries():
    command = [
        sys.executable,
        "-X",
        "importtime",
        shutil.which("xunwrap", path=sysconfig.get_path("scripts")),
        "--help",
    ]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "xunwrap.cli.commands" in run.stderr and "numpy" not in run.stderr


def test_the_choices_of_the_flags_are_the_librarys():
    assert ("zarr", *dispatch.FORMATS, dispatch.CSV) == flags.FORMATS
    assert (tuple(SOLVERS), tuple(FILTERS)) == (flags.SOLVERS, flags.FILTERS)
    assert (WEIGHTS, tuple(run_command._METHODS)) == (flags.WEIGHTS, flags.METHODS)
