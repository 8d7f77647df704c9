"""What decides the unwrapped area (Covarrubias Calderón 2016), on a simulated town among fields.

python -m benchmarks.papers.settings [--acquisitions TABLE.csv] [--sheet PICTURE.png]
"""

import argparse

import numpy as np
import xarray as xr

import xunwrap
from benchmarks.papers.coarse_and_fine import image, print_table
from xunwrap.simulate.scenes import atmosphere, fractal, observed

SPANS = {"A": 181, "B": 364, "C": 548}
"""The longest time span of each class, in days."""
BASELINES = {"1": 165, "2": 332, "3": 500}
"""The longest perpendicular baseline of each class, in metres."""
CRITICAL_BASELINE = 1100
NLOOKS = 5
STRENGTHS = [0.3, 0.6, 0.9]


def town(days: float, baseline: float, seed: int = 0, side: int = 256) -> xr.Dataset:
    """A subsiding town off the centre keeps its coherence, and the fields lose theirs."""
    rng, shape = np.random.default_rng(seed), (side, side)
    y, x = np.indices(shape) / side
    built = np.exp(-((y - 0.3) ** 2 + (x - 0.3) ** 2) / 0.03)
    memory = 260 * np.exp(0.8 * fractal(rng, shape, 3, 60) + 3 * built)
    coherence = 0.85 * np.exp(-days / memory) * (1 - abs(baseline) / CRITICAL_BASELINE)
    scene = observed(rng, atmosphere(rng, shape, 0.15) + built * days / 25, coherence, NLOOKS)
    layers = {"interferogram": image(scene.interferogram), "coherence": image(scene.coherence)}
    return xr.Dataset(layers, attrs={"nlooks": NLOOKS})


def towns(days: float, baseline: float, count: int) -> xr.Dataset:
    return xr.concat([town(days, baseline, seed) for seed in range(count)], "scene")


def area(data: xr.Dataset, **options: object) -> xr.DataArray:
    """The percent unwrapped, as the mean over scenes that are each given their own seed."""
    trials = [scene.unwrap.sweep(sheet=False, **options) for _, scene in data.groupby("scene")]
    return 100 * xr.concat([trial.area.squeeze("scene") for trial in trials], "scene").mean("scene")


def pair_of_each_class(acquisitions: str | None) -> dict[str, tuple[float, float]]:
    """The days and metres of the real pair nearest each class's middle, or that middle."""
    middles = {
        span + orbit: (days - 91, metres - 83)
        for span, days in SPANS.items()
        for orbit, metres in BASELINES.items()
    }
    if acquisitions is None:
        return middles
    pairs = xunwrap.select_pairs(acquisitions, max_days=SPANS["C"], max_baseline=BASELINES["3"])
    days = ((pairs.secondary_date - pairs.reference_date) / np.timedelta64(1, "D")).values
    metres = np.abs(pairs.bperp.values)
    print(f"{days.size} pairs\n")
    nearest = {
        name: np.maximum(np.abs(days - span) / 91, np.abs(metres - orbit) / 83).argmin()
        for name, (span, orbit) in middles.items()
    }
    return {name: (days[index], metres[index]) for name, index in nearest.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--acquisitions", help="a table of dates and baselines to take pairs from")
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
    runs = [("branch_cut", "centre"), ("branch_cut", "coherent"), ("flow", "centre")]
    rows = {
        f"{fine}, threshold {threshold}" + f", {seed} seed" * (fine != "flow"): [
            float(found.loc[fine, name, strength, threshold, seed]) for name, strength in filters
        ]
        for fine, seed in runs
        for threshold in options["threshold"]
    }
    print_table(["% unwrapped", "no filter", *(f"{f} {s}" for f, s in filters[1:])], rows, 0)
    if args.sheet:
        data.isel(scene=0).unwrap.sweep(sheet=args.sheet, **options)

    rows = {}
    for name, (days, metres) in pair_of_each_class(args.acquisitions).items():
        options |= {"filter": "goldstein", "strength": 0.6, "seed": "coherent"}
        rows[name] = [days, metres, *area(towns(days, metres, 2), **options).values.ravel()]
    solvers = [f"{fine} {t}" for fine in options["fine"] for t in options["threshold"]]
    print_table(["class", "days", "metres", *solvers], rows, 0)


if __name__ == "__main__":
    main()
