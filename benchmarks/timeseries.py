"""`timeseries()` compared with MintPy's SBAS inversion: their differences, and their times.

    python -m benchmarks.timeseries FOLDER MINTPY_PYTHON [--side N]

FOLDER holds an unwrapped stack with coherence, on which the results are compared. The times are for
a simulated stack of N x N pixels. MINTPY_PYTHON is the interpreter of an environment with MintPy.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

import xunwrap

WEIGHTS = {"equal": "no", "coherence": "fim"}
"""MintPy's `-w` for each value of `weights`."""
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def seconds(command: list[str], folder: Path) -> float:
    """Run a command, and return its CPU time, which depends little on the machine's load."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    settings = {"cwd": folder, "env": os.environ | ONE_THREAD, "stdout": subprocess.DEVNULL}
    subprocess.run(command, check=True, **settings)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def mintpy(python: str, folder: Path, step: str, *words: str) -> float:
    return seconds([python, "-m", f"mintpy.cli.{step}", *words], folder)


def read(folder: Path, product: str) -> np.ndarray:
    with h5py.File(folder / f"{product}.h5") as file:
        return file[product][()]


def agreement(stack: xr.Dataset, python: str, work: Path) -> None:
    print("| weights | MintPy's | pixels | displacement, mm | velocity, mm a year |", end="")
    print(" temporal coherence |\n|---|---|---:|---:|---:|---:|")
    point = stack.unwrap.timeseries()[["reference_y", "reference_x"]].compute()
    reference = {"y": float(point.reference_y), "x": float(point.reference_x)}
    complete = np.isfinite(stack.unwrapped_phase).all("pair").values
    for weights, name in WEIGHTS.items():
        ours, theirs = work / weights, work / name
        options = {"reference": reference, "weights": weights, "min_temporal_coherence": 0}
        stack.unwrap.timeseries(**options).unwrap.export(ours / "timeseries.h5")
        stack.assign(point).unwrap.export(theirs / "ifgramStack.h5")
        mintpy(python, theirs, "ifgram_inversion", "ifgramStack.h5", "-w", name)
        mintpy(python, theirs, "timeseries2velocity", "timeseries.h5")
        solved = complete & (read(theirs, "temporalCoherence") > 0)
        cells = [
            f"{scale * np.abs(read(ours, product) - read(theirs, product))[..., solved].max():.1g}"
            for product, scale in (("timeseries", 1e3), ("velocity", 1e3), ("temporalCoherence", 1))
        ]
        print(f'| `"{weights}"` | `-w {name}` | {solved.sum():,} | {" | ".join(cells)} |')
    mintpy(python, ours, "timeseries2velocity", "timeseries.h5", "-o", "again/velocity.h5")
    miss = 1e3 * np.abs(read(ours / "again", "velocity") - read(ours, "velocity"))[complete].max()
    print(f"\nMintPy's velocity from our timeseries.h5 is within {miss:.1g} mm a year of ours.\n")


def speed(side: int, python: str, work: Path) -> None:
    stack = xunwrap.simulate_stack((side, side), dates=24)
    noise = xr.ufuncs.angle(stack.interferogram * np.exp(-1j * stack.true_phase))
    stack = stack[["coherence"]].assign(unwrapped_phase=(stack.true_phase + noise).astype("f4"))
    stack = stack.assign(reference_y=float(stack.y[5]), reference_x=float(stack.x[5]))
    stack.unwrap.export(work / "ifgramStack.h5")
    command = [
        sys.executable,
        "-m",
        "xunwrap",
        "timeseries",
        "ifgramStack.h5",
        "--reference",
        "5,5",
    ]
    command += ["-o", "ours/timeseries.h5", "--overwrite", "--threads", "1"]
    seconds(command, work)  # The first run on a machine compiles.
    times = {"`xunwrap timeseries`": seconds(command, work)}
    for _ in range(2):
        started = time.process_time()
        stack.unwrap.timeseries(reference=(5, 5)).compute(scheduler="synchronous")
        times["`timeseries()`, from memory to memory"] = time.process_time() - started
    for name in ("fim", "no"):
        taken = mintpy(python, work, "ifgram_inversion", "ifgramStack.h5", "-w", name)
        times[f"`ifgram_inversion.py -w {name}`"] = taken
    print(f"{stack.sizes['pair']} pairs of 24 dates and {side} x {side} pixels\n")
    print("| | processor time, s | times as fast as `-w fim` |\n|---|---:|---:|")
    for name, taken in times.items():
        print(f"| {name} | {taken:.2f} | {times['`ifgram_inversion.py -w fim`'] / taken:.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("mintpy_python")
    parser.add_argument("--side", type=int, default=1000)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*pixels lack some date")
    python = str(Path(args.mintpy_python).absolute())
    with tempfile.TemporaryDirectory() as work:
        stack = xunwrap.open_stack(args.folder).compute().assign_attrs(nlooks=8)
        agreement(stack, python, Path(work))
        speed(args.side, python, Path(work))


if __name__ == "__main__":
    main()
