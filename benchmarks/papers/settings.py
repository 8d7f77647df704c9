"""What decides the unwrapped area, after Covarrubias Calderón (2016), on a simulated town.

python -m benchmarks.papers.settings [--sheet PICTURE.png]
"""

import argparse

import numpy as np
import xarray as xr

from benchmarks.papers.coarse_and_fine import image, print_table
from xunwrap.simulate.scenes import atmosphere, fractal, observed

PAIRS = {
    "A1": (70, 133),
    "A2": (175, 224),
    "A3": (140, 335),
    "B1": (280, 74),
    "B2": (210, 235),
    "B3": (350, 335),
    "C1": (490, 128),
    "C2": (453, 223),
    "C3": (383, 310),
}
"""Days and metres of perpendicular baseline of the thesis's trial pairs (its table 5-3)."""
CRITICAL_BASELINE = 1100  # metres
NLOOKS = 5
STRENGTHS = [0.3, 0.6, 0.9]


def town(days: float, baseline: float, seed: int = 0, side: int = 256) -> xr.Dataset:
    """A subsiding town off the centre keeps its coherence, and the fields lose theirs."""
    rng, shape = np.random.default_rng(seed), (side, side)
    y, x = np.indices(shape) / side
    built = np.exp(-((y - 0.3) ** 2 + (x - 0.3) ** 2) / 0.03)
    decay_days = 260 * np.exp(0.8 * fractal(rng, shape, 3, 60) + 3 * built)
    coherence = 0.85 * np.exp(-days / decay_days) * (1 - abs(baseline) / CRITICAL_BASELINE)
    scene = observed(rng, atmosphere(rng, shape, 0.15) + built * days / 25, coherence, NLOOKS)
    layers = {"interferogram": image(scene.interferogram), "coherence": image(scene.coherence)}
    return xr.Dataset(layers, attrs={"nlooks": NLOOKS})


def towns(days: float, baseline: float, count: int) -> xr.Dataset:
    return xr.concat([town(days, baseline, seed) for seed in range(count)], "scene")


def area(data: xr.Dataset, **options: object) -> xr.DataArray:
    """The percent unwrapped, as the mean over scenes that are each given their own seed."""
    trials = [scene.unwrap.sweep(sheet=False, **options) for _, scene in data.groupby("scene")]
    return 100 * xr.concat([trial.area.squeeze("scene") for trial in trials], "scene").mean("scene")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sheet", help="where to save the contact sheet of one pair")
    args = parser.parse_args()

    options = {
        "fine": ["branch_cut", "flow"],
        "filter": [None, "goldstein", "adaptive"],
        "strength": STRENGTHS,
        "threshold": [0.1, 0.4],
        "seed": ["centre", "coherent"],
    }
    data = towns(270, 250, 4)
    found = area(data, **options)
    filters = [("none", 0.3)] + [(name, s) for name in options["filter"][1:] for s in STRENGTHS]
    columns = {
        "cuts 0.1": ("branch_cut", 0.1, "coherent"),
        "cuts 0.4": ("branch_cut", 0.4, "coherent"),
        "cuts 0.1, centre": ("branch_cut", 0.1, "centre"),
        "cuts 0.4, centre": ("branch_cut", 0.4, "centre"),
        "flow 0.1": ("flow", 0.1, "centre"),
        "flow 0.4": ("flow", 0.4, "centre"),
    }
    rows = {
        name + f" {strength}" * (name != "none"): [
            float(found.loc[fine, name, strength, threshold, seed])
            for fine, threshold, seed in columns.values()
        ]
        for name, strength in filters
    }
    print_table(["filter", *columns], rows, 0)
    if args.sheet:
        data.isel(scene=0).unwrap.sweep(sheet=args.sheet, **options)

    rows = {}
    for name, (days, metres) in PAIRS.items():
        options |= {"filter": "goldstein", "strength": 0.6, "seed": "coherent"}
        rows[name] = [days, metres, *area(towns(days, metres, 2), **options).values.ravel()]
    solvers = [f"{fine} {t}" for fine in ("cuts", "flow") for t in options["threshold"]]
    print_table(["class", "days", "metres", *solvers], rows, 0)


if __name__ == "__main__":
    main()
