"""What processors do to an interferogram before it is unwrapped: window, filter and resample."""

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
    """The scene as one of the `CHAINS` delivers it."""
    if chain not in CHAINS:
        raise ValueError(f"chain must be one of {list(CHAINS)}, not {chain!r}")
    window, *steps = CHAINS[chain]
    if window:
        scene = from_slcs(np.random.default_rng([seed, 1]), scene, window)
    for step in steps:
        scene = step(scene)
    return scene


def from_slcs(rng: Random, scene: Scene, window: int) -> Scene:
    """Observe the scene anew with a radar whose resolution is coarser than its samples.

    Two single-look images are multilooked by 3 x 3, which leaves about 5 independent looks.
    Coherence is estimated over `window` pixels with the fringes in, so steep phase lowers it.
    """

    def fine(image: np.ndarray, order: int) -> np.ndarray:
        return ndimage.zoom(image, 3, order=order, mode="nearest", grid_mode=True)

    def looked(image: np.ndarray) -> np.ndarray:
        return image.reshape(len(image) // 3, 3, -1, 3).mean(axis=(1, 3))

    def scatterers() -> np.ndarray:
        white = rng.standard_normal((*gamma.shape, 2), np.float32).view(np.complex64)[..., 0]
        return ndimage.gaussian_filter(white, 0.55)

    gamma = fine(scene.ground_coherence, 0)
    first = scatterers()
    second = (gamma * first + np.sqrt(1 - gamma**2) * scatterers()) / np.exp(
        1j * fine(scene.truth, 1)
    )
    brightness = np.where(scene.ground_coherence > 0, 1, 0.4) * scene.mask
    products = (first * second.conj(), np.abs(first) ** 2, np.abs(second) ** 2)
    cross, *powers = (brightness * looked(product) for product in products)
    mean = partial(ndimage.uniform_filter, size=window)
    coherence = np.abs(mean(cross)) / np.sqrt(np.abs(mean(powers[0]) * mean(powers[1])) + 1e-20)
    coherence = (coherence.clip(max=1) * scene.mask).astype(np.float32)
    return replace(scene, interferogram=cross.astype(np.complex64), coherence=coherence, nlooks=5)


def goldstein(scene: Scene, strength: float) -> Scene:
    """Filter the phase, and drop the amplitude."""
    return replace(scene, interferogram=np.sign(Goldstein(strength).apply(scene.interferogram)))


def low_pass(scene: Scene, sigma: float) -> Scene:
    """Smooth by a Gaussian of `sigma` pixels, without decimating."""
    smooth = ndimage.gaussian_filter(scene.interferogram, sigma)
    return replace(scene, interferogram=smooth * scene.mask)


def coherence_of_phase(scene: Scene) -> Scene:
    """Replace the coherence by that of the phase as it now is, which flatters filtered noise."""
    return replace(scene, coherence=phase_coherence(scene.interferogram, 5, True) * scene.mask)


def resampled(scene: Scene, factor: float, degrees: float, order: int) -> Scene:
    """Turn onto a grid `factor` times as fine, by nearest neighbour (order 0) or bilinearly (1).

    The image keeps its size, and so shows the middle of the scene.
    """
    turn, centre = np.radians(degrees), np.array(scene.mask.shape) / 2
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / factor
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
"""The window of `from_slcs`, or 0 for independent pixels, and then the steps."""
