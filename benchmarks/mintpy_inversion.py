"""MintPy's time series from a stack unwrapped by xunwrap, and from the same stack as delivered.

    python -m benchmarks.mintpy_inversion FOLDER MINTPY_PYTHON [--nlooks N]

FOLDER holds an unwrapped stack with coherence, which is wrapped again and unwrapped anew.
MINTPY_PYTHON is the interpreter of an environment that has MintPy.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

import xunwrap


def invert(stack: xr.Dataset, python: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Displacement (date, y, x) in mm, velocity in mm a year, and temporal coherence, by MintPy."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        stack.unwrap.export(folder / "ifgramStack.h5")
        for step, file in (
            ("ifgram_inversion", "ifgramStack"),
            ("timeseries2velocity", "timeseries"),
        ):
            command = [python, "-m", f"mintpy.cli.{step}", f"{file}.h5"]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        products = []
        for product, scale in (("timeseries", 1000), ("velocity", 1000), ("temporalCoherence", 1)):
            with h5py.File(folder / f"{product}.h5") as stored:
                products.append(scale * stored[product][()])
    return tuple(products)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("mintpy_python")
    parser.add_argument("--nlooks", type=float, default=8)
    args = parser.parse_args()

    given = xunwrap.open_stack(args.folder).compute().assign_attrs(nlooks=args.nlooks)
    wrapped = given.drop_vars("unwrapped_phase")
    wrapped["phase"] = (given.unwrapped_phase + np.pi) % (2 * np.pi) - np.pi
    ours = wrapped.unwrap.coarse_fine().assign(coherence=given.coherence)
    ours = ours.unwrap.close_loops().compute()
    theirs = given.assign(ours[["reference_y", "reference_x"]].data_vars)

    python = str(Path(args.mintpy_python).absolute())
    found, expected = invert(ours, python), invert(theirs, python)
    solved = expected[2] > 0
    miss = np.abs(found[0] - expected[0]).max(axis=0)[solved]
    print("| | from xunwrap | from the producer |\n|---|---:|---:|")
    for name, measure in {
        "pixels inverted": lambda run: f"{np.count_nonzero(run[2]):,}",
        "velocities, mm a year": lambda run: f"{np.nanmin(run[1]):.1f} to {np.nanmax(run[1]):.1f}",
        "mean temporal coherence": lambda run: f"{run[2][solved].mean():.4f}",
    }.items():
        print(f"| {name} | {measure(found)} | {measure(expected)} |")
    print(
        f"\n{np.count_nonzero(miss < 0.01):,} of {miss.size:,} pixels agree to 0.01 mm on all "
        f"{len(found[0])} dates; the largest difference is {miss.max():.3g} mm."
    )


if __name__ == "__main__":
    main()
