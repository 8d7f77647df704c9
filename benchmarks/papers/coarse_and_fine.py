"""The claims of Davidson and Bamler (1999): slope bias, coarse phase, spectral shift filter.

python -m benchmarks.papers.coarse_and_fine [--dem TILE.hgt] [--pair FIRST.npy SECOND.npy]
"""

import argparse
from numbers import Integral

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from xunwrap.api.diagnostics import local_frequency
from xunwrap.api.interferogram import form_interferogram
from xunwrap.simulate.scenes import fractal, speckle

METHODS = ("difference", "maximum_likelihood", "multiresolution")
BANDWIDTH = 0.85
OVERSAMPLING = 4


def image(values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, dims=("y", "x"))


def slope_bias(method: str, slope: float, side: int = 256) -> float:
    """The mean frequency error in rad/pixel on a ramp along x, in one look of coherence 0.7."""
    phase = np.tile(slope * np.arange(side), (side, 1))
    noisy = image(speckle(np.random.default_rng(0), phase, 0.7, 1)[0])
    return float(local_frequency(noisy, method=method).frequency_x.mean()) - slope


def slc_pair(phase: np.ndarray, coherence: float = 0.9) -> xr.Dataset:
    """Two band-limited SLCs of one white reflectivity; the slope of `phase` shifts their bands."""
    rng, (rows, cols) = np.random.default_rng(0), phase.shape
    places = np.mgrid[:rows, : cols * OVERSAMPLING] / np.array([1, OVERSAMPLING])[:, None, None]
    half = np.exp(0.5j * ndimage.map_coordinates(phase, places, order=1, mode="nearest"))
    ground, change = rng.normal(size=(2, rows, 2 * cols * OVERSAMPLING)).view(complex)
    later = coherence * ground + np.sqrt(1 - coherence**2) * change
    band = np.abs(fft.fftfreq(cols * OVERSAMPLING, 1 / OVERSAMPLING)) <= BANDWIDTH / 2
    views = fft.ifft(fft.fft([ground * half, later / half]) * band)[..., ::OVERSAMPLING]
    return xr.Dataset({"reference": image(views[0]), "secondary": image(views[1])})


def relief(dem: str | None, side: int = 384) -> np.ndarray:
    """Heights in metres: the middle of an SRTM tile, or else fractal mountains."""
    if dem is None:
        return 900 * fractal(np.random.default_rng(0), (side, side), 4, 200)
    heights = np.fromfile(dem, ">i2").astype(float)
    size = round(heights.size**0.5)
    middle = slice((size - side) // 2, (size + side) // 2)
    return heights.reshape(size, size)[middle, middle]


def share_reached(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The regression slope of the estimate on the truth: 1 if all of the relief is recovered."""
    return float(np.polyfit(truth.ravel(), estimate.ravel(), 1)[0])


def coarse_share(phase: np.ndarray, gradient: str) -> tuple[float, float]:
    """The share of the relief in the coarse phase, and the rms radians that it leaves."""
    formed = form_interferogram(slc_pair(phase), looks=1, gradient=gradient)
    coarse = formed.flattening_phase.values
    return share_reached(coarse, phase), float((coarse - phase).std())


def coherences(pair: xr.Dataset, looks: int = 8) -> tuple[float, float, float]:
    """Mean coherence when plainly multilooked, when flattened first, and when filtered too."""

    def looked(values: xr.DataArray) -> xr.DataArray:
        return values.coarsen(y=looks, x=looks, boundary="trim").mean()

    powers = looked(abs(pair.reference) ** 2) * looked(abs(pair.secondary) ** 2)
    plain = abs(looked(pair.reference * pair.secondary.conj())) / np.sqrt(powers)
    flattened, filtered = (
        form_interferogram(pair, looks=looks, bandwidth=bandwidth).coherence
        for bandwidth in (None, BANDWIDTH)
    )
    return float(plain.mean()), float(flattened.mean()), float(filtered.mean())


def print_table(head: list[str], rows: dict[str, list[float]], digits: int = 2) -> None:
    print("| " + " | ".join(head) + " |\n" + "|---" * len(head) + "|")
    for name, values in rows.items():
        places = (
            0 if isinstance(value, Integral) or abs(value) >= 50 else digits for value in values
        )
        cells = (f"{value:z.{n}f}" for value, n in zip(values, places))
        print(f"| {name} | " + " | ".join(cells) + " |")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dem", help="an SRTM .hgt tile; fractal mountains without it")
    parser.add_argument("--pair", nargs=2, help="two co-registered complex .npy images")
    args = parser.parse_args()

    slopes = (0, 1, 2, 3)
    biases = {method: [slope_bias(method, slope) for slope in slopes] for method in METHODS}
    print_table(["bias at a slope of", *map(str, slopes)], biases)

    phase = relief(args.dem) * 2 * np.pi / 400
    shares = {method: list(coarse_share(phase, method)) for method in METHODS}
    print_table(["gradient", "share of the relief", f"rms left, of {phase.std():.1f} rad"], shares)

    pairs = {
        f"slope of {slope} rad a pixel": slc_pair(np.tile(slope * np.arange(256.0), (256, 1)))
        for slope in (0, 1, 2, 3)
    }
    pairs["mountains"] = slc_pair(phase)
    if args.pair:
        reference, secondary = (image(np.load(path)) for path in args.pair)
        pairs["real pair"] = xr.Dataset({"reference": reference, "secondary": secondary})
    rows = {name: list(coherences(pair)) for name, pair in pairs.items()}
    print_table(["coherence", "multilooked", "flattened first", "and filtered"], rows, 3)


if __name__ == "__main__":
    main()
