"""How time, memory and the graph grow with the image and with the number of pairs.

python -m benchmarks.scale [--large]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import dask
import dask.array as da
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
    stack.drop_encoding().chunk(y=BLOCK, x=BLOCK).to_zarr(path, zarr_format=2)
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


def write_empty(path: Path, pairs: int, side: int) -> None:
    shape, types = (pairs, side, side), {"interferogram": "complex64", "coherence": "float32"}
    layers = {
        name: (("pair", "y", "x"), da.empty(shape, dtype=dtype, chunks=-1))
        for name, dtype in types.items()
    }
    encoding = {name: {"chunks": (1, BLOCK, BLOCK)} for name in layers}
    xr.Dataset(layers).to_zarr(
        path, mode="w", zarr_format=2, compute=False, safe_chunks=False, encoding=encoding
    )


def print_graphs(folder: Path, side: int = 20_000) -> None:
    print("| pairs | seconds to call | tasks of one pair | seconds to make them |")
    print("|--:|--:|--:|--:|")
    for pairs in (2, 20, 200):
        write_empty(folder / "empty.zarr", pairs, side)
        started = time.perf_counter()
        result = xr.open_zarr(folder / "empty.zarr").unwrap.coarse_fine()
        called = time.perf_counter()
        arrays = [array.data for array in result.isel(pair=[0]).values()]
        keys = [array.__dask_keys__() for array in arrays]
        graph = dask.highlevelgraph.HighLevelGraph.merge(*(array.dask for array in arrays))
        tasks = len(da.optimize(graph, keys))
        made = time.perf_counter()
        print(f"| {pairs} | {called - started:.2f} | {tasks:,} | {made - called:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="add an image of 177 megapixels")
    runs = RUNS + LARGE_RUNS * parser.parse_args().large
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_input(folder / "warm-up.zarr", 3, 1)
        measure(folder / "warm-up.zarr", "-o", folder / "out.zarr", "--close-loops", "--tile=512")
        print_runs(folder, runs)
        print()
        print_graphs(folder)


if __name__ == "__main__":
    main()
