"""Simulated processing chains: the multilooking, filtering and resampling before unwrapping.

These steps correlate the noise of neighbouring pixels, and bias the coherence. Their parameters
are meant to be typical, and copy no one processor. `python -m benchmarks.delivered` runs them all.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from xunwrap.estimate.coherence import phase_coherence
from xunwrap.estimate.filters import Goldstein
from xunwrap.simulate.scenes import Random, Scene

Step = Callable[[Scene], Scene]


def delivered(scene: Scene, chain: str, seed: int = 0) -> Scene:
    """Return the scene after the processing chain of this name, one of `CHAINS`."""
    if chain not in CHAINS:
        raise ValueError(f"chain must be one of {list(CHAINS)}, not {chain!r}")
    window, *steps = CHAINS[chain]
    if window:
        scene = from_slcs(np.random.default_rng([seed, 1]), scene, window)
    for step in steps:
        scene = step(scene)
    return scene


def from_slcs(rng: Random, scene: Scene, window: int) -> Scene:
    """Simulate the interferogram and coherence again, from two oversampled SLCs.

    The SLCs have 3 x 3 correlated samples to a pixel, so multilooking leaves about 5 independent
    looks. Open water has 0.4 of the power of land. Coherence is estimated over `window` x `window`
    pixels without removing the fringes, so steep phase lowers it.
    """

    def upsampled(image: np.ndarray, order: int) -> np.ndarray:
        return ndimage.zoom(image, 3, order=order, mode="nearest", grid_mode=True)

    def multilooked(image: np.ndarray) -> np.ndarray:
        return image.reshape(len(image) // 3, 3, -1, 3).mean(axis=(1, 3))

    def scatterers() -> np.ndarray:
        white = rng.standard_normal((*gamma.shape, 2), np.float32).view(np.complex64)[..., 0]
        return ndimage.gaussian_filter(white, 0.55)

    gamma = upsampled(scene.ground_coherence, 0)
    first = scatterers()
    second = (gamma * first + np.sqrt(1 - gamma**2) * scatterers()) / np.exp(
        1j * upsampled(scene.truth, 1)
    )
    brightness = np.where(scene.ground_coherence > 0, 1, 0.4) * scene.mask
    products = (first * second.conj(), np.abs(first) ** 2, np.abs(second) ** 2)
    cross, *powers = (brightness * multilooked(product) for product in products)
    mean = partial(ndimage.uniform_filter, size=window)
    coherence = np.abs(mean(cross)) / np.sqrt(np.abs(mean(powers[0]) * mean(powers[1])) + 1e-20)
    coherence = (coherence.clip(max=1) * scene.mask).astype(np.float32)
    return replace(scene, interferogram=cross.astype(np.complex64), coherence=coherence, nlooks=5)


def goldstein(scene: Scene, strength: float) -> Scene:
    """Apply the Goldstein-Werner filter, and set the amplitude to 1."""
    return replace(scene, interferogram=np.sign(Goldstein(strength).apply(scene.interferogram)))


def low_pass(scene: Scene, sigma: float) -> Scene:
    """Smooth by a Gaussian of `sigma` pixels, without decimating."""
    smooth = ndimage.gaussian_filter(scene.interferogram, sigma)
    return replace(scene, interferogram=smooth * scene.mask)


def coherence_of_phase(scene: Scene) -> Scene:
    """Estimate the coherence from the filtered phase, which overstates it in noise."""
    return replace(scene, coherence=phase_coherence(scene.interferogram, 5, True) * scene.mask)


def resampled(scene: Scene, factor: float, degrees: float, order: int) -> Scene:
    """Rotate by `degrees` and resample onto a grid that is `factor` times finer, as geocoding does.

    `order` is 0 for nearest neighbour and 1 for bilinear. The image keeps its shape, and so shows
    the middle of the scene.
    """
    angle, centre = np.radians(degrees), np.array(scene.mask.shape) / 2
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / factor
    orders = {"interferogram": order, "coherence": order, "truth": order}
    images = {
        name: ndimage.affine_transform(
            image, matrix, centre - matrix @ centre, order=orders.get(name, 0)
        )
        for name, image in vars(scene).items()
        if np.ndim(image)
    }
    images["interferogram"] *= images["mask"]
    return replace(scene, **images)


CHAINS: dict[str, tuple] = {
    "white": (0,),
    "multilooked": (5,),
    "mild_filter": (3, partial(goldstein, strength=0.6), coherence_of_phase),
    "strong_filter": (3, partial(goldstein, strength=1), partial(goldstein, strength=0.4)),
    "few_looks_filtered": (1, partial(goldstein, strength=1)),
    "low_pass": (5, partial(low_pass, sigma=1.2), partial(goldstein, strength=0.4)),
    "nearest": (3, partial(resampled, factor=2, degrees=9, order=0)),
    "bilinear": (3, partial(resampled, factor=1.8, degrees=-14, order=1)),
    "filtered_nearest": (
        5,
        partial(goldstein, strength=0.9),
        partial(resampled, factor=1.4, degrees=11, order=0),
    ),
}
"""For each chain, the coherence window of `from_slcs` and then the steps to apply.

A window of 0 keeps the scene's own noise, which is independent from pixel to pixel.
"""
