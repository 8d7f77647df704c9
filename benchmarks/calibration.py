"""How well `reliability` matches the share of pixels that really are on their component's cycle.

python -m benchmarks.calibration [--plot FILE.png]    check, on seeds from 10
python -m benchmarks.calibration --fit                new coefficients, from seeds 0 and 1
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from scipy import ndimage, optimize

import xunwrap
from benchmarks import closure, regions
from benchmarks.compare import publish, table
from xunwrap import simulate
from xunwrap.estimate import reliability
from xunwrap.pipeline import fine

WELL_FILLED = 1000


def scenes(seeds: range) -> Iterator[simulate.Scene]:
    """Every kind through every chain, islets, crossing faults, and relief that aliases."""
    for seed in seeds:
        for kind in simulate.KINDS:
            ground = simulate.scene(kind, seed=seed)
            # Scattered points and thin roads are not filtered or resampled as images.
            for chain in ("white",) if kind in ("points", "corridors") else simulate.CHAINS:
                yield simulate.delivered(ground, chain, seed)
        for make, number in product((regions.islets, regions.crossing), range(3)):
            yield make(10 * seed + number)
        for steepness in (1.2, 1.4, 1.6):
            truth = steepness * simulate.scene("mountains", seed=seed).truth
            yield simulate.observed(np.random.default_rng(seed), truth, 0.75, 5)


def unwrapped(scene: simulate.Scene, tile: int = 256) -> xr.Dataset:
    """The default result for a scene."""
    layers = {"interferogram": scene.interferogram, "coherence": scene.coherence}
    ds = xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()})
    return xunwrap.UnwrapAccessor(ds).coarse_fine(tile=tile).compute()


def samples(scene: simulate.Scene, rng: np.random.Generator) -> np.ndarray:
    """Rows of evidence, pixel right, patch right and weight. Plain cases are thinned out."""
    with mock.patch.object(fine, "assess", wraps=fine.assess) as assess:
        out = unwrapped(scene, tile=max(scene.mask.shape))
    (maps,) = assess.call_args.args
    # A pixel just outside a component is judged as if it belonged to it.
    labels = out.conncomp.values
    distance, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    right = scene.on_component_cycle(out.unwrapped_phase.values, labels[tuple(nearest)])
    patch = ndimage.uniform_filter(np.where(right, 1.0, -1.0) * scene.mask, 5) > 0
    weight = np.where(right & patch, 200, 10)
    if (~patch & (labels > 0)).mean() > 0.2:
        # No local evidence shows a fault that crosses the whole image with a step of whole cycles.
        return np.empty((len(maps) + 3, 0), np.float32)
    chosen = (out.reliability.values > 0) & (distance < 3) & (rng.random(right.shape) * weight < 1)
    return np.array([image[chosen] for image in (*maps, right, patch, weight)], np.float32)


def fit() -> None:
    """Print the coefficients under which both the pixels' and the patches' fates are likeliest."""
    rng = np.random.default_rng(0)
    *maps, right, patch, weight = np.hstack([samples(scene, rng) for scene in scenes(range(2))])

    def surprise(coefficients: np.ndarray) -> float:
        stated = np.array(
            reliability.chances(reliability.Evidence(*maps), tuple(coefficients)), np.float64
        )
        likelihood = np.where([right, patch], stated, 1 - stated)
        return -1e3 * np.average(np.log(likelihood + 1e-6).sum(axis=0), weights=weight)

    found = optimize.minimize(
        surprise, reliability.COEFFICIENTS, options={"eps": 1e-3, "gtol": 2e-3}
    )
    print("COEFFICIENTS =", tuple(found.x.round(2).tolist()))


def tenths(scene: simulate.Scene, out: xr.Dataset) -> np.ndarray:
    """For each tenth of the range: the labelled pixels, their stated chances, and those right."""
    labelled = out.conncomp.values > 0
    chance = out.reliability.values[labelled]
    right = scene.on_component_cycle(out.unwrapped_phase.values, out.conncomp.values)[labelled]
    tenth = np.minimum(10 * chance, 9).astype(int)
    return np.array([np.bincount(tenth, values, 10) for values in (None, chance, right)])


def closed_stacks(seeds: range) -> Iterator[tuple[simulate.Scene, xr.Dataset]]:
    """The pairs of the stacks in `benchmarks.closure`, after `close_loops`."""
    for seed, ground in product(seeds, (closure.landslide, closure.fields)):
        rng = np.random.default_rng(seed)
        stack = closure.simulate(rng, closure.regular(12), ground(rng))
        closed = stack.unwrap.coarse_fine().unwrap.close_loops().compute()
        for pair, truth in enumerate(stack.truth.values):
            yield simulate.observed(rng, truth, 1.0, 1), closed.isel(pair=pair)


def check(picture: Path | None) -> None:
    """Print, and draw, the true share against the stated chance in each tenth of the range."""
    cases = {
        "single pairs": ((scene, unwrapped(scene)) for scene in scenes(range(10, 11))),
        "after close_loops": closed_stacks(range(10, 13)),
    }
    curves, rows = {}, [[f"{k / 10:.1f} to {(k + 1) / 10:.1f}"] for k in range(5, 10)]
    for name, results in cases.items():
        counts, stated, right = sum(tenths(*result) for result in results)[:, 5:]
        curves[name] = np.where(counts >= WELL_FILLED, [stated, right] / counts.clip(1), np.nan)
        for row, count, (said, found) in zip(rows, counts, curves[name].T):
            row += [f"{count:,.0f}", "" if np.isnan(said) else f"{said:.3f} / {found:.3f}"]
    header = [cell for name in cases for cell in (f"pixels, {name}", "stated / found")]
    publish("calibration", table(["reliability", *header], rows))
    if picture:
        draw(curves, picture)


def draw(curves: dict[str, np.ndarray], path: Path) -> None:
    """The calibration plot."""
    from matplotlib.figure import Figure

    axes = Figure((4.2, 4), layout="constrained").subplots()
    line = np.array([0.3, 1])
    axes.fill_between(line, line - 0.05, line + 0.05, color="0.9", label="within 0.05")
    axes.plot(line, line, color="0.5", linewidth=0.8)
    for name, curve in curves.items():
        axes.plot(*curve, "o-", label=name, clip_on=False)
    axes.set(
        xlim=line, ylim=line, xlabel="stated reliability", ylabel="share on the component's cycle"
    )
    axes.legend(loc="upper left")
    axes.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fit", action="store_true")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    if arguments.fit:
        fit()
    else:
        check(arguments.plot)
