"""Real relief at several heights of ambiguity, with and without a smoothed DEM as the prior.

python -m benchmarks.relief N27E086.hgt
"""

import sys

import numpy as np
import xarray as xr
from scipy import ndimage

import xunwrap
from benchmarks.compare import publish, table
from xunwrap import simulate

SIDE = 1201  # of an SRTM tile at 3 arcseconds
VOID = -1000


def row(height: np.ndarray, ambiguity: int, with_prior: bool) -> list[str]:
    """The percent of scored pixels in wrong patches, wrong yet labelled, and labelled."""
    rng, relief = np.random.default_rng(0), 2 * np.pi * height / ambiguity
    scene = simulate.observed(rng, relief + simulate.atmosphere(rng, height.shape, 0.1), 0.75, 5)
    layers = {
        "interferogram": scene.interferogram,
        "coherence": scene.coherence,
        "smooth": ndimage.gaussian_filter(relief, 2),
    }
    ds = xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()})
    out = xunwrap.UnwrapAccessor(ds).coarse_fine(prior="smooth" if with_prior else None).compute()
    phase, labels = out.unwrapped_phase.values, out.conncomp.values
    silent = (labels > 0) & ~scene.on_component_cycle(phase, labels)
    shares = (100 * pixels[scene.scored].mean() for pixels in (silent, labels > 0))
    return [
        f"{ambiguity} m" + ", with the prior" * with_prior,
        *(f"{share:.1f}" for share in (scene.errors(phase)[1], *shares)),
    ]


if __name__ == "__main__":
    height = np.fromfile(sys.argv[1], ">i2").reshape(SIDE, SIDE).astype(float)
    nearest = ndimage.distance_transform_edt(height < VOID, None, False, True)
    cases = [(ambiguity, False) for ambiguity in (200, 150, 120)] + [(150, True), (120, True)]
    header = ["a fringe", "% in wrong patches", "% wrong yet labelled", "% labelled"]
    publish("relief", table(header, [row(height[tuple(nearest)], *case) for case in cases]))
