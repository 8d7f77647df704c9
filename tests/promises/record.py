"""Record what a release promises: its signatures and flags, and stores that it wrote.

Run it once for each release, with that release installed: `python -m tests.promises.record`.
"""

import contextlib
import inspect
import io
import json
import re
import shutil
import tempfile
from pathlib import Path
from typing import get_args

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr

import xunwrap
from xunwrap.cli import main

HERE = Path(__file__).parent
PAIRS = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]
KEPT_UP = {
    "kept_closed.zarr": ["--append", "--close-loops"],
    "kept_series.zarr": ["--append", "--timeseries"],
    "tifs": ["--append", "--format", "cog"],
}
"""The outputs that `run --append` keeps up with the help of their work areas, and their flags."""


def ramps():
    """A stack of clean ramps, from arithmetic that every processor does alike."""
    y, x = np.indices((20, 24))
    first, second = np.transpose(PAIRS)
    days = np.datetime64("2021-03-01", "ns") + np.timedelta64(12, "D") * np.arange(4)
    phase = np.multiply.outer(second - first, x / 4 + y / 8).astype("f4")
    cube = ("pair", "y", "x")
    return xr.Dataset(
        {
            "phase": (cube, phase),
            "coherence": (cube, np.broadcast_to(0.5 + x / 64, phase.shape).astype("f4")),
            "mask": (cube[1:], x + y > 3),
        },
        {
            "reference_date": ("pair", days[first]),
            "secondary_date": ("pair", days[second]),
            "bperp": ("pair", 10.0 * (second - first)),
            "y": 2_000_000 - 30.0 * np.arange(20),
            "x": 500_000 + 30.0 * np.arange(24),
        },
        {"wavelength": 0.055, "nlooks": 4},
    ).rio.write_crs(32614)


def points():
    """The same ramps as one phase for each date, at a list of points."""
    stack = ramps().isel(pair=0, drop=True)[["phase"]].stack(point=["y", "x"]).reset_index("point")
    dates = np.unique([ramps().reference_date, ramps().secondary_date])
    return (stack * xr.DataArray(np.arange(4, dtype="f4"), {"time": dates})).assign_attrs(
        wavelength=0.055
    )


def interface():
    """Each public callable's parameters, and each command's flags."""
    callables = {name: getattr(xunwrap, name) for name in xunwrap.__all__}
    callables |= {f"solvers.{n}": getattr(xunwrap.solvers, n) for n in xunwrap.solvers.__all__}
    accessor = xr.Dataset().unwrap
    callables |= {f"unwrap.{n}": getattr(accessor, n) for n in dir(accessor) if n[0] != "_"}
    found = {name: _parameters(thing) for name, thing in callables.items()}
    for command in re.search(r"\{([\w,]+)\}", _help())[1].split(","):
        flags = re.findall(r"(?<![\w-])--?[a-z][\w-]*", _help(command))
        found[f"xunwrap {command}"] = dict.fromkeys(sorted(flags), "flag")
    return found


def _parameters(thing):
    found = {}
    parameters = inspect.signature(thing).parameters if callable(thing) else {}
    for place, (name, parameter) in enumerate(parameters.items()):
        default = "required" if parameter.default is parameter.empty else repr(parameter.default)
        if parameter.kind == parameter.VAR_KEYWORD:
            found |= dict.fromkeys(get_args(parameter.annotation)[0].__annotations__, "keyword")
        else:
            found[name] = default + f" at {place}" * (parameter.kind != parameter.KEYWORD_ONLY)
    return found


def _help(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main([*command, "--help"])
    return text.getvalue()


def write_complex(folder, pairs):
    """ROI_PAC's files of `ramps`, in which multiplying by the mask has left some zeros negative."""
    stack = ramps()
    folder.mkdir(exist_ok=True)
    for phase, (first, second) in zip(stack.phase.values[:pairs], PAIRS):
        name = f"2103{1 + 7 * first:02}-2103{1 + 7 * second:02}"
        waves = np.round(np.exp(1j * (phase + 3)) * 64).astype("<c8")
        (waves * stack.mask.values).tofile(folder / f"{name}.int")
        (folder / f"{name}.int.rsc").write_text(f"WIDTH 24\nFILE_LENGTH 20\nDATE12 {name}\n")
    return ["run", str(folder), "-o", str(folder.parent / "complex.zarr"), "--append"]


def write_stores(folder):
    """Outputs of the first three pairs. Each store has its values beside it, as NumPy read them."""

    def unreadable_last_pair(block, block_id):
        if block_id[0] == 2:
            raise OSError("the file is cut short")
        return block

    stack = ramps().isel(pair=slice(3))
    out = stack.unwrap.coarse_fine(tile=16)
    out.unwrap.to_zarr(folder / "plain.zarr", overviews=[2])
    out.unwrap.to_zarr(folder / "version_2.zarr", zarr_format=2)
    stack.unwrap.coarse_fine(tile=16, extras=True).unwrap.to_zarr(folder / "extras.zarr")
    out.isel(x=slice(2, 22)).unwrap.to_zarr(folder / "cropped.zarr")
    out.unwrap.close_loops().unwrap.to_zarr(folder / "closed.zarr")
    out.unwrap.close_loops().unwrap.timeseries().unwrap.to_zarr(folder / "series.zarr")
    points().unwrap.space_time().unwrap.to_zarr(folder / "points.zarr")
    phase = stack.phase.chunk(pair=1).data
    stack["phase"] = stack.phase.copy(data=phase.map_blocks(unreadable_last_pair, meta=phase))
    broken = stack.unwrap.coarse_fine(tile=16)
    for name, result in {"unfinished": broken, "unclosed": broken.unwrap.close_loops()}.items():
        with contextlib.suppress(xunwrap.FailedPairsError):
            result.unwrap.to_zarr(folder / f"{name}.zarr")
    ramps().isel(pair=slice(3)).to_zarr(folder / "input.zarr", zarr_format=2)
    for name, flags in {"command.zarr": [], **KEPT_UP}.items():
        assert main(["run", str(folder / "input.zarr"), "-o", str(folder / name), *flags]) == 0
    assert main(write_complex(folder / "raw", 3)) == 0
    shutil.rmtree(folder / "raw")
    shutil.rmtree(folder / "input.zarr")
    for store in folder.glob("*.zarr"):
        stored = xr.open_zarr(store, consolidated=False)
        stored = stored.drop_vars("source_file", errors="ignore")  # NumPy would pickle it.
        np.savez(store.with_suffix(".npz"), **{k: v.values for k, v in stored.variables.items()})
    # An export is recognised by its files' times, which a zip file rounds.
    times = {f"tifs/{path.name}": path.stat().st_mtime_ns for path in folder.glob("tifs/*")}
    (folder / "times.json").write_text(json.dumps(times))


if __name__ == "__main__":
    release = HERE / xunwrap.__version__
    release.mkdir()
    (release / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        write_stores(Path(scratch))
        shutil.make_archive(release / "stores", "zip", scratch)
