"""The solvers on the scenes of `benchmarks.compare`: errors, and time relative to the default.

python -m benchmarks.methods [--side 384] [--seeds 20 21] [--snaphu]
"""

import argparse
import time
from itertools import chain

import numpy as np
import xarray as xr

from benchmarks.papers.coarse_and_fine import image, print_table
from xunwrap.simulate.scenes import Scene, scene

KINDS = ("fields", "single_look", "subsidence", "fault", "mountains")
GOLDSTEIN = {"filter": "goldstein", "strength": 0.9}
METHODS = {
    "flow": {},
    "multigrid()": None,
    "least_squares": {"fine": "least_squares"},
    "kalman": {"fine": "kalman"},
    "pll": {"fine": "pll"},
    "quality_guided": {"fine": "quality_guided"},
    "quality_guided, filtered": {"fine": "quality_guided", **GOLDSTEIN},
    "branch_cut": {"fine": "branch_cut"},
    "branch_cut, filtered": {"fine": "branch_cut", **GOLDSTEIN},
    "snaphu": {"fine": "snaphu"},
    "snaphu, filtered": {"fine": "snaphu", **GOLDSTEIN},
}


def unwrap(case: Scene, options: dict | None) -> tuple[np.ndarray, float]:
    """The unwrapped phase, and the seconds that it took on one thread."""
    layers = {name: image(getattr(case, name)) for name in ("interferogram", "coherence", "mask")}
    accessor = xr.Dataset(layers, attrs={"nlooks": case.nlooks}).unwrap
    start = time.perf_counter()
    out = accessor.multigrid() if options is None else accessor.coarse_fine(**options)
    phase = out.compute(scheduler="synchronous").unwrapped_phase.values
    return phase, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=384)
    parser.add_argument("--seeds", type=int, nargs="+", default=[20, 21])
    parser.add_argument("--snaphu", action="store_true", help="add SNAPHU, which takes minutes")
    args = parser.parse_args()
    cases = [[scene(kind, (args.side, args.side), seed) for seed in args.seeds] for kind in KINDS]
    rows = {}
    for name, options in METHODS.items():
        if name.startswith("snaphu") and not args.snaphu:
            continue
        for case in chain(*cases):
            unwrap(case, options)  # compiles every kernel that these scenes need
        runs = [[(case, *unwrap(case, options)) for case in seeds] for seeds in cases]
        errors = [np.mean([case.errors(phase)[1] for case, phase, _ in kind]) for kind in runs]
        seconds = np.mean([elapsed for kind in runs for *_, elapsed in kind])
        rows[name] = [*errors, seconds]
    rows = {name: [*row[:-1], row[-1] / rows["flow"][-1]] for name, row in rows.items()}
    print_table(["% in wrong patches", *KINDS, "time"], rows)


if __name__ == "__main__":
    main()
