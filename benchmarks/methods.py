"""Every method on the same simulated scenes: errors and time.

python -m benchmarks.methods [--side 512] [--seeds 1]
"""

import argparse
import time
from importlib.util import find_spec

import numpy as np
import xarray as xr

from benchmarks.papers.coarse_and_fine import image, print_table
from xunwrap.simulate.scenes import Scene, scene

KINDS = (
    "everyday",
    "fields",
    "single_look",
    "subsidence",
    "fault",
    "mountains",
    "islands",
    "lakes",
)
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
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    shape = (args.side, args.side)
    cases = [[scene(kind, shape, seed) for seed in range(args.seeds)] for kind in KINDS]
    rows = {}
    for name, options in METHODS.items():
        if name.startswith("snaphu") and not find_spec("snaphu"):
            continue
        unwrap(scene("islands", (128, 128)), options)  # compiles
        runs = [[(case, *unwrap(case, options)) for case in seeds] for seeds in cases]
        errors = [np.mean([case.errors(phase)[1] for case, phase, _ in kind]) for kind in runs]
        seconds = np.mean([elapsed for kind in runs for *_, elapsed in kind])
        rows[name] = [*errors, seconds * 1e6 / args.side**2]
    print_table(["% in wrong patches", *KINDS, "s/megapixel"], rows)


if __name__ == "__main__":
    main()
