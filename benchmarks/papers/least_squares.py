"""Least-squares unwrapping (Ghiglia and Pritt, 1998) with each gradient estimator.

python -m benchmarks.papers.least_squares [--dem TILE.hgt]
"""

import argparse
from functools import partial

import numpy as np

from benchmarks.papers.coarse_and_fine import image, print_table, relief, share_reached
from xunwrap.api.unwrapping import multigrid
from xunwrap.estimate.frequency_peak import peak_frequency
from xunwrap.simulate.scenes import speckle
from xunwrap.solvers.least_squares import LeastSquares

textbook = partial(LeastSquares, denoise=False, remainder=False, integration="weighted")
SET_UPS = {
    "difference + DCT": textbook("difference", integration="dct"),
    "maximum likelihood + multigrid": textbook("maximum_likelihood"),
    "multiresolution + multigrid": textbook("multiresolution"),
    "the same, and the remainder": textbook("multiresolution", remainder=True),
    "the defaults, not snapped": LeastSquares(),
}


def recovered(phase: np.ndarray, coherence: float, nlooks: int, name: str) -> list[float]:
    """The share of the relief that a set-up recovers, and its rms error in radians."""
    noisy = image(speckle(np.random.default_rng(0), phase, coherence, nlooks)[0])
    result = multigrid(noisy, nlooks=nlooks, fine=SET_UPS[name], snap=False)
    estimate = result.unwrapped_phase.values
    return [share_reached(estimate, phase), float((estimate - phase).std())]


def aliased_peak(steepest: float = 4.0, width: float = 10, side: int = 128) -> np.ndarray:
    """A Gaussian hill whose flanks reach `steepest` radians a pixel."""
    y, x = np.mgrid[:side, :side] - side / 2
    return steepest * width * np.exp(0.5 - (x**2 + y**2) / (2 * width**2))


def over_cramer_rao(decibels: float, window: int = 7, trials: int = 4000) -> float:
    """The rms error of the maximum-likelihood frequency of a tone in noise, over its bound."""
    rng, snr = np.random.default_rng(0), 10 ** (decibels / 10)
    truth = rng.uniform(-2.5, 2.5, (2, trials))
    tones = np.exp(1j * np.einsum("at,ayx->tyx", truth, np.indices((window, window))))
    noise = rng.normal(0, np.sqrt(0.5 / snr), (trials, window, 2 * window)).view(complex)
    error = peak_frequency((tones + noise).astype(np.complex64)) - truth
    bound = 6 / (snr * window**2 * (window**2 - 1))
    return float(np.sqrt(np.mean(np.angle(np.exp(1j * error)) ** 2) / bound))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dem", help="an SRTM .hgt tile; fractal mountains without it")
    heights = relief(parser.parse_args().dem)
    scenes = {
        "noisy relief": (heights * 2 * np.pi / 400, 0.6, 2),
        "aliased relief": (heights * 2 * np.pi / 200, 0.85, 4),
        "aliased hill": (aliased_peak(), 0.85, 4),
    }
    results = {name: [recovered(*scene, name) for scene in scenes.values()] for name in SET_UPS}
    for index, measure in enumerate(("share of the relief", "rms error in radians")):
        rows = {name: [result[index] for result in row] for name, row in results.items()}
        print_table([measure, *scenes], rows)

    levels = (-10, -5, -3, 0, 10, 20)
    ratios = {"rms error over the bound": [over_cramer_rao(level) for level in levels]}
    print_table(["SNR in dB", *map(str, levels)], ratios)


if __name__ == "__main__":
    main()
