"""The unwrapping errors that `close_loops` corrects, and its time and memory.

    python -m benchmarks.closure [SEED ...]

A pixel is wrong if its integer ambiguity differs from the truth's, after one free offset for each
pair. Decorrelated pixels are not scored.
"""

import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import xarray as xr
import zarr

import xunwrap
from xunwrap.simulate.scenes import atmosphere, fractal, observed

CUBE = ("pair", "y", "x")
SHAPE = (192, 256)
LOOKS = 6
START = np.datetime64("2020-01-01")


def regular(dates: int) -> xr.Dataset:
    """A date every 12 days, each paired with the next four."""
    return xunwrap.select_pairs(START + 12 * np.arange(dates), max_days=48)


def irregular(rng: np.random.Generator) -> xr.Dataset:
    """20 dates with missed passes and scattered perpendicular baselines."""
    dates = START + 6 * np.sort(rng.choice(45, 20, replace=False))
    baselines = dict(zip(dates, rng.normal(0, 100, dates.size)))
    return xunwrap.select_pairs(baselines, max_days=72, max_baseline=200)


def landslide(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The rate in radians a day, and the decorrelation time in days. Long pairs alias."""
    y, x = np.indices(SHAPE) / np.reshape(SHAPE, (2, 1, 1)) - 0.5
    tongue = np.abs(y + 0.03 * fractal(rng, SHAPE, 4, 100)) < 0.15
    return 0.11 * tongue * np.exp(-((x / 0.3) ** 2)), np.full(SHAPE, 200.0)


def fields(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """As `landslide`, for smooth motion. In long pairs, decorrelated fields isolate the towns."""
    towns = fractal(rng, SHAPE, 4, 80) > 0.3
    return 0.2 * fractal(rng, SHAPE, 5, 150), np.where(towns, 300.0, 14.0)


def simulate(rng: np.random.Generator, pairs: xr.Dataset, ground: tuple) -> xr.Dataset:
    rate, decorrelation_days = ground
    ends = np.stack([pairs.reference_date, pairs.secondary_date], axis=1)
    delays = {date: atmosphere(rng, SHAPE, 0.12) for date in np.unique(ends)}
    scenes = []
    for first, second in ends:
        days = (second - first) / np.timedelta64(1, "D")
        truth = rate * days + delays[second] - delays[first]
        scenes.append(observed(rng, truth, 0.8 * np.exp(-days / decorrelation_days), LOOKS))
    names = ("interferogram", "coherence", "truth", "scored")
    return pairs.assign({n: (CUBE, np.stack([getattr(s, n) for s in scenes])) for n in names})


def percent_wrong(result: xr.Dataset, stack: xr.Dataset) -> float:
    cycles = np.rint((result.unwrapped_phase - stack.truth).values / (2 * np.pi))
    right = sum(
        np.unique(pair[scored], return_counts=True)[1].max()
        for pair, scored in zip(cycles, stack.scored.values)
    )
    return 100 * (1 - right / stack.scored.values.sum())


def accuracy(seeds: list[int]) -> None:
    print("| ground | network | wrong before, % | wrong after, % | closing, ns a pixel and pair |")
    print("|---|---|---:|---:|---:|")
    for ground in (landslide, fields):
        for name in ("regular", "irregular"):
            rows = []
            for seed in seeds:
                rng = np.random.default_rng(seed)
                pairs = regular(12) if name == "regular" else irregular(rng)
                stack = simulate(rng, pairs, ground(rng))
                unwrapped = stack.unwrap.coarse_fine(nlooks=LOOKS).compute()
                start = time.process_time()
                closed = unwrapped.unwrap.close_loops().compute(scheduler="sync")
                nanoseconds = 1e9 * (time.process_time() - start) / stack.truth.size
                rows.append(
                    (percent_wrong(unwrapped, stack), percent_wrong(closed, stack), nanoseconds)
                )
            before, after, _ = np.mean(rows, axis=0)
            nanoseconds = min(row[2] for row in rows)
            print(
                f"| {ground.__name__} | {name} | {before:.2f} | {after:.2f} | {nanoseconds:.0f} |"
            )


def stored_stack(folder: str, dates: int, side: int) -> xr.Dataset:
    """A store whose first 512 x 512 pixels are noise, the worst case, and the rest unwritten."""
    pairs = regular(dates)
    shape = (pairs.sizes["pair"], side, side)
    group = zarr.open_group(folder, mode="w")
    for name in ("unwrapped_phase", "reliability", "conncomp", "coherence"):
        dtype = "u4" if name == "conncomp" else "f4"
        group.create_array(
            name, shape=shape, chunks=(1, 256, 256), dtype=dtype, fill_value=1, dimension_names=CUBE
        )
    noise = np.random.default_rng(0).uniform(-4, 4, (shape[0], 512, 512))
    group["unwrapped_phase"][:, :512, :512] = noise
    return xr.open_zarr(folder, consolidated=False).assign_coords(pairs.coords)


def scale() -> None:
    print("| pairs | side | block | tasks | graph, s | peak for one block, MB |")
    print("|---:|---:|---:|---:|---:|---:|")
    for dates, side in ((15, 20_000), (53, 20_000)):
        with tempfile.TemporaryDirectory() as folder:
            stack = stored_stack(folder, dates, side)
            start = time.perf_counter()
            closed = stack.unwrap.close_loops()
            seconds = time.perf_counter() - start
            pairs, block, _ = closed.unwrapped_phase.data.chunksize
            cubes = closed[["unwrapped_phase", "reliability", "conncomp", "coherence"]]
            first = cubes.isel(y=slice(block), x=slice(block))
            tracemalloc.start()
            first.compute(scheduler="sync")
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        tasks = len(closed.__dask_graph__())
        print(f"| {pairs} | {side:,} | {block} | {tasks:,} | {seconds:.1f} | {peak:.0f} |")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".* pairs of .* dates in")
    accuracy([int(seed) for seed in sys.argv[1:]] or [3, 4, 5])
    print()
    scale()
