"""Simulated snapshots and full disks at file operations, for each format and combination of flags.

An audit hook takes a snapshot of the folder before each operation, and in every snapshot the old
result must be intact. The command is then run again from a random snapshot, and must complete the
job. So must a run after one whose disk became full at a random operation.
With XUNWRAP_FAULT_STEP=1 it is run from every snapshot, which takes hours.
"""

import errno
import json
import os
import random
import shutil
import sys
import threading
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import pytest

import xunwrap
from tests.store.stand_in import files

STEP = int(os.environ.get("XUNWRAP_FAULT_STEP", 0))
OUTPUTS = {
    "zarr": "out",
    "netcdf": "out.nc",
    "mintpy": "out.h5",
    "cog": "out",
    "isce2": "out",
    "roipac": "out",
}
ONE_FLAG_EACH = {"snap": "", "gmtsar": "--append", "dolphin": "--overwrite"}
"""These differ from the others only in their files, and are tried with one flag each."""
_listeners, _lock = [], threading.RLock()


def _audit(event, args):
    if _listeners and (
        event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")
        or (event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR))
    ):
        path = str(args[0])
        elsewhere = path.startswith("/") and not path.startswith(str(Path.cwd()))
        if not elsewhere and not (event == "os.mkdir" and Path(path).exists()):
            with _lock:
                for listener in _listeners:
                    listener()


sys.addaudithook(_audit)


@contextmanager
def before_each_operation(listener):
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.clear()


def state():
    """A snapshot of the working directory, as a kill would leave it."""
    found = {}
    for folder, _, names in os.walk("."):
        found[folder] = None
        for path in (Path(folder, name) for name in names):
            try:
                found[str(path)] = path.read_bytes(), path.stat().st_mtime_ns
            except FileNotFoundError:
                continue
    return found


def restore(found):
    for path in Path().iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    for name, file in found.items():
        if file is None:
            Path(name).mkdir(exist_ok=True)
        else:
            Path(name).write_bytes(file[0])
            os.utime(name, ns=(file[1], file[1]))


def result():
    return {name: data for name, data in files(".").items() if ".work/" not in name}


def is_swapping(output):
    """Whether the new result is complete, and its swap into the output has been recorded."""
    record = Path(f"{output}.work/xunwrap-record.json")
    return record.exists() and json.loads(record.read_text())["ended"] is not None


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    stack = xunwrap.simulate_stack((16, 16), dates=3)[["interferogram"]]
    stack = stack.drop_vars(["bperp", "spatial_ref", "y", "x"]).drop_encoding()
    stack.to_netcdf(folder / "all.nc", engine="h5netcdf")
    stack.isel(pair=[0, 1]).to_netcdf(folder / "some.nc", engine="h5netcdf")
    return folder


@pytest.mark.filterwarnings("ignore:.*with no loops", "ignore:export to MintPy")
@pytest.mark.parametrize(
    ("format", "flag", "closing"),
    [
        *product(OUTPUTS, ["", "--overwrite", "--append"], ["", "--close-loops"]),
        *((format, flag, "") for format, flag in ONE_FLAG_EACH.items()),
    ],
)
def test_the_same_command_finishes_the_job(
    inputs, tmp_path, monkeypatch, xunwrap_says, format, flag, closing
):
    monkeypatch.chdir(tmp_path)
    output, rng = OUTPUTS.get(format, "out"), random.Random(format + flag + closing)
    options = f"-o {output} --format {format} {flag} {closing} --nlooks 4 --threads 1 -q"
    command = f"run {inputs}/all.nc {options}"
    if flag:
        assert xunwrap_says(f"run {inputs}/some.nc {options}")[0] == 0
    start, old, snapshots, losses = state(), result(), [], []

    def take_snapshot():
        snapshots.append(now := state())
        lost = [name for name, data in old.items() if now.get(name, [None])[0] != data]
        if lost and not is_swapping(output):
            losses.append((len(snapshots), {name: now.get(name, [None])[0] for name in lost}))

    with before_each_operation(take_snapshot):
        assert xunwrap_says(command)[0] == 0
    expected, left = result(), set(state())
    assert expected != old
    assert not [
        at for at, lost in losses if any(expected.get(n) != data for n, data in lost.items())
    ]
    assert any(".work" in name for name in left) == (
        flag == "--append" and bool(closing or format != "zarr")
    )

    def assert_resumes(at):
        ended = result() == expected and not Path(f"{output}.work/xunwrap-record.json").exists()
        status, _, errors = xunwrap_says(command)
        assert status == 0 or (ended and "exists" in errors[-1]), (at, errors)
        assert result() == expected, at
        assert {n for n in state() if "ledger" not in n} == {
            n for n in left if "ledger" not in n
        }, at

    places = range(rng.randrange(STEP), len(snapshots), STEP) if STEP else []
    for at in places or [rng.randrange(len(snapshots) // 2, len(snapshots))]:
        restore(snapshots[at])
        assert_resumes(at)

    for at in places or [rng.randrange(len(snapshots))]:
        restore(start)
        operations = iter(range(at))

        def fail(operations=operations):
            if next(operations, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")

        with before_each_operation(fail):
            status, _, errors = xunwrap_says(command)
        errors = [line for line in errors if "warning" not in line]
        assert next(operations, None) is None, "the disk never became full"
        assert (status, len(errors)) == (4, 1) or (status, result()) == (0, expected), (at, errors)
        assert is_swapping(output) or result() == expected or old.items() <= result().items(), at
        assert_resumes(at)
