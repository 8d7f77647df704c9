"""`space_time()`: its errors and its time beside spurt, its calibration, and large stacks.

python -m benchmarks.spacetime [peer] [calibration] [sizes]

The last takes about half an hour, and 10 GB of temporary files.
"""

import argparse
import logging
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import xarray as xr

import xunwrap
from benchmarks.compare import publish, table
from benchmarks.scale import measure
from xunwrap.simulate.motion import MOTIONS

GROUNDS = {"linked": {"shape": (160, 160)}, "scatterers": {"shape": (320, 320), "scatterers": 0.15}}
BINS = (0.9, 0.97, 0.99, 0.999, 1.001)


def columns(layer: xr.DataArray) -> np.ndarray:
    """(later date, point)."""
    return layer.values.reshape(layer.sizes["time"], -1)[1:]


def off_cycle(phase: np.ndarray, truth: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """True where a value is off the commonest cycle of its date and its label."""
    cycles, wrong = np.rint((phase - truth) / (2 * np.pi)), np.zeros(phase.shape, bool)
    for date, own in enumerate(labels):
        for label in np.unique(own):
            kinds, counts = np.unique(cycles[date, own == label], return_counts=True)
            wrong[date, own == label] = cycles[date, own == label] != kinds[counts.argmax()]
    return wrong


def spurt(data: xr.Dataset) -> np.ndarray:
    """Each date's phase from spurt's pairs of up to three intervals, by least squares."""
    from spurt import graph, io, mcf
    from spurt.workflows import emcf

    # In this process, so that its processor time is counted.
    emcf._solver.ProcessPoolExecutor = lambda **_: ThreadPoolExecutor(1)
    logging.getLogger("spurt").setLevel(logging.ERROR)
    places = np.column_stack([axis.values.ravel() for axis in xr.broadcast(data.y, data.x)])
    wrapped = data.phase.values.reshape(data.sizes["time"], -1)
    dates, points = graph.Hop3Graph(len(wrapped)), graph.DelaunayGraph(places - places.min(axis=0))
    settings = emcf.SolverSettings(t_worker_count=1, s_worker_count=1)
    solver = emcf.Solver(mcf.ORMCFSolver(points), mcf.ORMCFSolver(dates), settings)
    pairs = solver.unwrap_cube(io.Irreg3DInput(np.exp(1j * wrapped), points.points))
    design = np.diff(np.eye(len(wrapped))[dates.links], axis=1)[:, 0, 1:]
    fitted = np.linalg.lstsq(design, pairs - pairs.mean(axis=1, keepdims=True))[0]
    fitted += np.angle(np.exp(1j * (wrapped[1:] - fitted)).sum(axis=1, keepdims=True))
    return fitted + np.angle(np.exp(1j * (wrapped[1:] - fitted)))


def peer() -> str:
    rows = []
    xunwrap.simulate_dates((32, 32), motion="mine").unwrap.space_time().compute()
    for (ground, options), motion in product(GROUNDS.items(), MOTIONS):
        data = xunwrap.simulate_dates(motion=motion, seed=11, **options)
        truth, scored = columns(data.true_phase), columns(data.is_signal)
        clock = [time.process_time()]
        out = data.unwrap.space_time().compute()
        clock.append(time.process_time())
        theirs = spurt(data)
        ours, others = np.diff([*clock, time.process_time()])
        phase, labels = columns(out.unwrapped_phase), columns(out.conncomp)
        shares = [off_cycle(own, truth, scored * 1) for own in (phase, theirs)]
        shares += [off_cycle(phase, truth, labels) & (labels > 0), labels > 0]
        cells = [f"{100 * share[scored].mean():.1f}" for share in shares]
        rows.append([f"{ground}, {motion}", *cells, f"{ours:.2f}", f"{others:.0f}"])
    header = ["ground", "wrong, %", "spurt's", "wrong yet labelled", "labelled", "seconds"]
    return table([*header, "spurt's"], rows)


def calibration() -> str:
    rows = []
    for name, motions in {"all but the mine": {*MOTIONS} - {"mine"}, "the mine": {"mine"}}.items():
        stated, right = [], []
        for options, motion, noise in product(GROUNDS.values(), sorted(motions), (0.4, 0.7, 0.9)):
            data = xunwrap.simulate_dates(motion=motion, noise=noise, seed=12, **options)
            out = data.unwrap.space_time().compute()
            labels = columns(out.conncomp)
            wrong = off_cycle(columns(out.unwrapped_phase), columns(data.true_phase), labels)
            stated.append(columns(out.reliability)[labels > 0])
            right.append(~wrong[labels > 0])
        chance, is_right = np.concatenate(stated), np.concatenate(right)
        bins = [(low <= chance) & (chance < high) for low, high in pairwise(BINS)]
        rows.append([name, *(f"{chance[at].mean():.4f}: {is_right[at].mean():.4f}" for at in bins)])
    return table(["stated: found", *(f"from {low}" for low in BINS[:-1])], rows)


def write_grid(path: Path, side: int) -> None:
    """A simulated stack, enlarged by reflection so that the phase has no seams."""
    data = xunwrap.simulate_dates((512, 512), noise=0.4)[["phase"]].drop_vars(
        ["y", "x", "spatial_ref"]
    )
    data = data.drop_encoding()
    for dim in ("y", "x"):
        data = data.chunk(time=1)
        data = xr.concat([data, data.isel({dim: slice(None, None, -1)})] * (side // 1024), dim)
    data.assign_coords(bperp=data.bperp.compute()).chunk(y=512, x=512).to_zarr(path, zarr_format=2)


def write_points(path: Path, copies: int) -> None:
    """As many reflected `copies` of 125,000 points along each side, in random order."""
    data = xunwrap.simulate_dates((1024, 1024), dates=100, scatterers=0.14, noise=0.4)
    data = data.isel(point=np.linspace(0, data.sizes["point"] - 1, 125_000).astype(int))
    copy, at = np.divmod(np.random.default_rng(0).permutation(125_000 * copies**2), 125_000)
    places = {}
    for name, k in zip("yx", np.divmod(copy, copies)):
        own, side = data[name].values[at] - data[name].values.min(), np.ptp(data[name].values) + 40
        places[name] = "point", side * k + np.where(k % 2, side - 40 - own, own)
    dates = data.phase.chunk(time=1).data
    phase = dates.map_blocks(lambda date: date[:, at], chunks=(1, at.size), meta=dates)
    coords = {"time": data.time, "bperp": data.bperp, **places}
    large = xr.Dataset({"phase": (("time", "point"), phase.rechunk((1, 2**18)))}, coords)
    large.to_zarr(path, zarr_format=2)


def sizes() -> str:
    stacks = [(f"{n:,} × {n:,} pixels, 30 dates", write_grid, n, 30 * n**2) for n in (2048, 4096)]
    stacks += [
        (f"{125_000 * n**2:,} points, 100 dates", write_points, n, 12.5e6 * n**2) for n in (2, 4)
    ]
    rows = []
    for name, write, size, values in stacks:
        with tempfile.TemporaryDirectory() as folder:
            write(source := Path(folder, "in.zarr"), size)
            seconds, peak = measure(source, "-o", Path(folder, "out.zarr"), "--space-time")
        rows.append([name, f"{seconds:.0f}", f"{1e6 * seconds / values:.2f}", f"{peak:.2f}"])
        print(rows[-1], flush=True)
    return table(["from store to store", "seconds", "µs a value", "peak GB"], rows)


PARTS = {"peer": peer, "calibration": calibration, "sizes": sizes}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts or PARTS:
        publish(f"space and time: {part}", PARTS[part]())
