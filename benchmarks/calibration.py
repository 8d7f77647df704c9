"""How well `reliability` matches the share of pixels that really are on their component's cycle.

python -m benchmarks.calibration [--plot FILE.png]    check, on seeds 10 to 12
python -m benchmarks.calibration --fit                new coefficients, from seeds 0 and 1
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from scipy import ndimage, optimize

import xunwrap
from xunwrap import simulate
from xunwrap.estimate import reliability
from xunwrap.pipeline import fine

WELL_FILLED = 1000


def scenes(seeds: range) -> Iterator[simulate.Scene]:
    """Every kind through every chain, and relief that is steep enough to alias in places."""
    for seed in seeds:
        for kind in simulate.KINDS:
            ground = simulate.scene(kind, seed=seed)
            # Scattered points and thin roads are not filtered or resampled as images.
            for chain in ("white",) if kind in ("points", "corridors") else simulate.CHAINS:
                yield simulate.delivered(ground, chain, seed)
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
    # An unlabelled pixel is judged as if it belonged to the component nearest to it.
    labels = out.conncomp.values
    nearest = ndimage.distance_transform_edt(
        labels == 0, return_distances=False, return_indices=True
    )
    right = scene.on_component_cycle(out.unwrapped_phase.values, labels[tuple(nearest)])
    patch = ndimage.uniform_filter(np.where(right, 1.0, -1.0) * scene.mask, 5) > 0
    weight = np.where(right & patch, 200, 10)
    chosen = (out.reliability.values > 0) & (rng.random(right.shape) * weight < 1)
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


def check(picture: Path | None) -> None:
    """Print, and draw, the true share against the stated chance in each tenth of the range."""
    counts, stated, right = totals = np.zeros((3, 10))
    for kind in simulate.KINDS:
        for seed in range(10, 13):
            scene = simulate.scene(kind, seed=seed)
            out = unwrapped(scene)
            labelled = out.conncomp.values > 0
            chance = out.reliability.values[labelled]
            truth = scene.on_component_cycle(out.unwrapped_phase.values, out.conncomp.values)
            tenth = np.minimum(10 * chance, 9).astype(int)
            totals += [np.bincount(tenth, values, 10) for values in (None, chance, truth[labelled])]
    filled = np.flatnonzero(counts >= WELL_FILLED)
    stated, right = stated[filled] / counts[filled], right[filled] / counts[filled]
    print("| reliability | pixels | mean stated | share on the cycle |\n|---|--:|--:|--:|")
    for tenth, said, found in zip(filled, stated, right):
        span = f"{tenth / 10:.1f} to {(tenth + 1) / 10:.1f}"
        print(f"| {span} | {counts[tenth]:,.0f} | {said:.3f} | {found:.3f} |")
    if picture:
        draw(stated, right, picture)


def draw(stated: np.ndarray, right: np.ndarray, path: Path) -> None:
    """The calibration plot."""
    from matplotlib.figure import Figure

    axes = Figure((4.2, 4), layout="constrained").subplots()
    line = np.array([0.3, 1])
    axes.fill_between(line, line - 0.05, line + 0.05, color="0.9", label="within 0.05")
    axes.plot(line, line, color="0.5", linewidth=0.8)
    axes.plot(stated, right, "o-", label="measured", clip_on=False)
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
