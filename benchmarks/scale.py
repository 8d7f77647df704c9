"""How time and memory grow with the image and with the number of pairs.

python -m benchmarks.scale [--large]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import xunwrap

BLOCK = 1024
CLUSTER = ("--workers", "2", "--memory-limit", "1.5GB")
RUNS = (  # dates, blocks a side, flags
    (2, 4, ()),
    (2, 8, ()),
    (2, 8, CLUSTER),
    (5, 1, ()),
    (14, 1, ()),
    (14, 1, ("--close-loops",)),
)
LARGE_RUNS = ((2, 13, ()), (2, 13, CLUSTER))


def write_input(path: Path, dates: int, blocks: int) -> int:
    """A simulated stack, enlarged by reflection so that the phase has no seams."""
    stack = xunwrap.simulate_stack((BLOCK // 2, BLOCK // 2), dates)
    stack = stack[["interferogram", "coherence"]].drop_vars(["y", "x", "spatial_ref"])
    for dim in ("y", "x"):
        stack = stack.chunk(pair=1)
        stack = xr.concat([stack, stack.isel({dim: slice(None, None, -1)})] * blocks, dim)
    stack = stack.drop_encoding().chunk(y=BLOCK, x=BLOCK)
    small = {name: v.compute() for name, v in stack.variables.items() if v.dims == ("pair",)}
    stack.assign_coords(small).to_zarr(path, zarr_format=2)
    return stack.sizes["pair"]


def measure(*arguments: str | Path) -> tuple[float, float]:
    return watched([sys.executable, "-m", "xunwrap", "run", "--quiet", *arguments])


def watched(command: list[str | Path]) -> tuple[float, float]:
    """The seconds of a command, and the most gigabytes that its processes held together."""
    started, peak = time.perf_counter(), 0
    run = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while run.poll() is None:
        with suppress(psutil.Error):
            family = [run, *run.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        time.sleep(0.05)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, run.args)
    return time.perf_counter() - started, peak / 1e9


def print_runs(folder: Path, runs: tuple) -> None:
    print("| pairs | image | options | seconds | peak GB |\n|--:|---|---|--:|--:|")
    pairs = {}
    for dates, blocks, flags in runs:
        source = folder / f"{dates}-{blocks}.zarr"
        if source not in pairs:
            pairs[source] = write_input(source, dates, blocks)
        seconds, peak = measure(source, "-o", folder / "out.zarr", "--overwrite", *flags)
        side, options = blocks * BLOCK, f"`{' '.join(flags)}`" if flags else ""
        print(f"| {pairs[source]} | {side:,} × {side:,} | {options} | {seconds:.1f} | {peak:.2f} |")


def print_long_stacks(folder: Path) -> None:
    """Pairs so small that the time is that of the plan and the store."""
    print("| dates | pairs | `run`, s | with `--timeseries`, s |\n|--:|--:|--:|--:|")
    one = xunwrap.simulate_stack((64, 64), 2)[["interferogram", "coherence"]].load()
    for dates in (60, 600):
        pairs = xunwrap.select_pairs(
            one.reference_date.values + 12 * np.arange(dates, dtype="m8[D]"), max_days=36
        )
        layers = {
            name: (v.dims, v.values.repeat(pairs.sizes["pair"], 0)) for name, v in one.items()
        }
        stack = pairs.assign(layers).assign_attrs(one.attrs).chunk(pair=1)
        stack.to_zarr(source := folder / f"{dates}.zarr", zarr_format=2)
        output = "-o", folder / f"{dates}-out.zarr", "--overwrite"
        seconds = (measure(source, *output, *flags)[0] for flags in ([], ["--timeseries"]))
        print(f"| {dates} | {pairs.sizes['pair']:,} |", *(f"{s:.1f} |" for s in seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="add an image of 177 megapixels")
    runs = RUNS + LARGE_RUNS * parser.parse_args().large
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_input(folder / "warm-up.zarr", 3, 1)
        measure(folder / "warm-up.zarr", "-o", folder / "out.zarr", "--timeseries", "--tile=512")
        print_runs(folder, runs)
        print()
        print_long_stacks(folder)


if __name__ == "__main__":
    main()
