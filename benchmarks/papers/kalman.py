"""The terrain-aware Kalman filter against its simpler forms, after Yan and Hu (2014).

python -m benchmarks.papers.kalman [--real INTERFEROGRAM]
"""

import argparse
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import xarray as xr

from benchmarks.papers.coarse_and_fine import image, print_table
from benchmarks.papers.pll import coherent_part
from xunwrap.estimate import chirp_z
from xunwrap.estimate.residues import wrap, wrapped_differences
from xunwrap.solvers import Kalman

SNR = 10 ** (0.39 / 10)
SOLVERS = {
    "Kalman()": Kalman(),
    "without chirp-Z": Kalman(),
    "linear update": Kalman(update="linear"),
    "no frequency input": Kalman(terrain=False),
    "quality-guided": "quality_guided",
}
MEASURES = ["discontinuities", "gradient misfit", "rewrap error"]


def steep_surface(seed: int, side: int = 100) -> tuple[xr.Dataset, np.ndarray]:
    """A peak of 50 radians beside a hill and a pit, in white noise, and its true phase."""
    y, x = np.indices((side, side))
    hills = [(50, 42, 38, 15), (22, 74, 76, 11), (-18, 22, 80, 10)]
    truth = sum(h * np.exp(-((y - r) ** 2 + (x - c) ** 2) / (2 * w**2)) for h, r, c, w in hills)
    noise = np.random.default_rng(seed).normal(0, np.sqrt(0.5 / SNR), (side, 2 * side))
    layers = {
        "interferogram": image(np.exp(1j * truth) + noise.view(complex)),
        "coherence": image(np.full(truth.shape, np.sqrt(SNR / (1 + SNR)))),
    }
    return xr.Dataset(layers, attrs={"nlooks": 1}), truth


def fft_peaks(patches: np.ndarray, coarse: np.ndarray, _: np.ndarray) -> np.ndarray:
    """What `chirp_z._refine` returns, but at the FFT's own peak: the paper's nearest rival."""
    size = chirp_z.FFT_SIZE
    power = np.abs(np.fft.fft2(patches, (size, size))).max(axis=(1, 2)) ** 2
    return power * np.exp(2j * np.pi * np.array(np.divmod(coarse, size)) / size)


def measures(data: xr.Dataset, name: str) -> tuple[np.ndarray, list[float]]:
    """The solver's filtered phase, and its `MEASURES`.

    They are the steps above π, the mean |step - wrapped input step|, and the rms wrapped difference
    from the input. The paper names three such measures; the formulas are the usual ones.
    """
    with patch.object(chirp_z, "_refine", fft_peaks) if "chirp-Z" in name else nullcontext():
        out = data.unwrap.coarse_fine(fine=SOLVERS[name], extras=True).compute()
    own, raw = out.filtered_phase.values, out.unwrapped_phase.values
    steps = np.concatenate([np.diff(own, axis=axis).ravel() for axis in (0, 1)])
    seen = np.concatenate([step.ravel() for step in wrapped_differences(raw)])
    rewrapped = np.sqrt(np.nanmean(wrap(own - raw) ** 2))
    return own, [np.sum(np.abs(steps) > np.pi), np.nanmean(np.abs(steps - seen)), rewrapped]


def on_steep_surface(name: str, seeds: int = 10) -> np.ndarray:
    """Over some seeds: how often the peak is reached, the mean rms error, and the measures."""
    rows = []
    for seed in range(seeds):
        data, truth = steep_surface(seed)
        phase, found = measures(data, name)
        error = phase - truth - np.median(phase - truth)
        rows.append([abs(error.flat[truth.argmax()]) < np.pi, error.std(), *found])
    return np.mean(rows, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", help="one wrapped interferogram that open_stack reads")
    args = parser.parse_args()
    rows = {name: list(on_steep_surface(name)[:3]) for name in SOLVERS}
    print_table(["steep surface", "share that reach the peak", "rms error", MEASURES[0]], rows)
    if args.real:
        data = coherent_part(args.real)
        print_table(["real", *MEASURES], {name: measures(data, name)[1] for name in SOLVERS})


if __name__ == "__main__":
    main()
