"""Residues before and after the phase-locked loop of Kahyaoglu and Datcu (2013).

python -m benchmarks.papers.pll [--real INTERFEROGRAM] [--maps PICTURE.png]
"""

import argparse

import numpy as np
import xarray as xr
from scipy import ndimage

import xunwrap
from benchmarks.papers.coarse_and_fine import image, print_table
from xunwrap.estimate.residues import residues, wrap
from xunwrap.simulate.scenes import fractal, speckle
from xunwrap.solvers import PhaseLockedLoop

HURST = 0.8
NLOOKS = 4
CASES = [(0.3, 0.7), (0.3, 0.5), (0.6, 0.7), (1.2, 0.9)]
"""The rms step in radians, and the coherence."""


def brownian(step: float, coherence: float, side: int = 256) -> tuple[xr.Dataset, np.ndarray]:
    """A noisy fractional Brownian surface, and its true phase."""
    rng = np.random.default_rng(0)
    truth = fractal(rng, (side, side), 2 * HURST + 2, side)
    truth *= step / np.diff(truth).std()
    signal, sample = speckle(rng, truth, coherence, NLOOKS)
    layers = {"interferogram": image(signal), "coherence": image(sample)}
    return xr.Dataset(layers, attrs={"nlooks": NLOOKS}), truth


def coherent_part(path: str) -> xr.Dataset:
    """A real interferogram with pure noise masked, since there the pipeline overrides a solver."""
    data = xunwrap.open_stack(path).isel(pair=0).load()
    coherence = data.unwrap.coherence(window=9).fillna(0).compute()
    return data.assign(mask=coherence.copy(data=ndimage.uniform_filter(coherence, 9) > 0.4))


def track(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray, float]:
    """The raw phase, the loop's phase, and the percent of pixels that `mask_aliasing` drops."""
    out = data.unwrap.coarse_fine(fine="pll", extras=True).compute()
    masked = data.unwrap.coarse_fine(fine=PhaseLockedLoop(mask_aliasing=True)).unwrapped_phase
    dropped = 100 * (1 - float(masked.count() / out.unwrapped_phase.count()))
    return out.unwrapped_phase.values, out.filtered_phase.values, dropped


def count(phase: np.ndarray) -> int:
    return np.count_nonzero(residues(phase))


def draw(maps: dict[str, tuple[np.ndarray, np.ndarray]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((12, 3 * len(maps)), layout="constrained")
    for axes, (name, phases) in zip(figure.subplots(len(maps), 4), maps.items()):
        axes[0].set_ylabel(name)
        for left, right, phase, when in zip(axes[::2], axes[1::2], phases, ("before", "after")):
            left.imshow(wrap(phase), cmap="twilight", interpolation="nearest")
            right.imshow(residues(phase), cmap="bwr", vmin=-1, vmax=1)
            left.set(title=f"phase {when}", xticks=[], yticks=[])
            right.set(title=f"residues {when}", xticks=[], yticks=[])
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", help="one wrapped interferogram that open_stack reads")
    parser.add_argument("--maps", help="where to save the residue maps")
    args = parser.parse_args()
    rows, maps = {}, {}
    for step, coherence in CASES:
        data, truth = brownian(step, coherence)
        raw, tracked, dropped = track(data)
        name = f"{step}, {coherence}"
        maps[name] = raw, tracked
        errors = [wrap(raw - truth).std(), (tracked - truth).std()]
        rows[name] = [count(truth), count(raw), count(tracked), *errors, dropped]
    head = ["true residues", "before", "after", "rms before", "rms after", "% masked"]
    print_table(["step, coherence", *head], rows)
    if args.real:
        raw, tracked, dropped = track(coherent_part(args.real))
        maps["real"] = raw, tracked
        row = [count(raw), count(tracked), dropped]
        print_table(["", "residues before", "after", "% masked"], {"real": row})
    if args.maps:
        draw(maps, args.maps)


if __name__ == "__main__":
    main()
