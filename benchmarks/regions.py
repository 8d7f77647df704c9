"""How often a whole region is on the wrong cycle, and how often that hides inside a component.

    python -m benchmarks.regions

Such a region is right or wrong as a whole, so scenes are counted, not pixels.
"""

import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module

import numpy as np
from scipy import ndimage

from benchmarks.compare import processes, publish, table
from xunwrap import simulate
from xunwrap.simulate.scenes import atmosphere, fractal, observed

SEEDS, SHAPE = range(100, 130), (256, 256)


def islets(seed: int) -> simulate.Scene:
    """An archipelago with narrow masked channels, under a rough atmosphere."""
    rng = np.random.default_rng(seed)
    land = ndimage.binary_opening(np.abs(fractal(rng, SHAPE, 4, 50)) > 0.25)
    return observed(rng, atmosphere(rng, SHAPE, 0.6), 0.75, 6, land)


def crossing(seed: int) -> simulate.Scene:
    """A fault from border to border. Its step of 1 to 4 cycles decorrelates the pixels on it."""
    rng = np.random.default_rng(seed)
    y, x = np.indices(SHAPE) / SHAPE[0] - 0.5
    place = (x + 1j * y) * np.exp(2j * np.pi * rng.random())
    away = SHAPE[0] * (place.imag + 0.2 * rng.normal() * place.real**2 + rng.uniform(-0.1, 0.1))
    slip = np.pi * (rng.uniform(2, 3) + rng.choice([-1, 1]) * rng.uniform(1, 2) * place.real)
    truth = slip * np.sign(away) / (1 + np.abs(away) / 80) + atmosphere(rng, SHAPE, 0.1)
    return observed(rng, truth, np.where(np.abs(away) < 0.7, 0.25, 0.7), 6)


SCENES: dict[str, Callable[[int], simulate.Scene]] = {
    **{
        kind: partial(lambda kind, seed: simulate.scene(kind, seed=seed), kind)
        for kind in ("fault", "rupture", "river")
    },
    "islets": islets,
    "crossing": crossing,
}


def unwrapped(name: str, scene: simulate.Scene) -> tuple[np.ndarray, np.ndarray]:
    """The phase and the labels, at each tool's defaults."""
    layers = scene.interferogram, scene.coherence, float(scene.nlooks)
    return import_module(name.lower()).unwrap(*layers, mask=scene.mask)[:2]


def outcome(kind: str, name: str, seed: int) -> tuple[bool, bool]:
    """Whether over 10% of the scene is wrong, and whether over 1% is so inside a component."""
    warnings.simplefilter("ignore")
    scene = SCENES[kind](seed)
    phase, labels = unwrapped(name, scene)
    wrong = [
        ndimage.uniform_filter(
            (~scene.on_component_cycle(phase, own) & (own > 0) & scene.scored) * 1.0, 7
        )
        > 0.5
        for own in (np.ones_like(labels), labels)
    ]
    return wrong[0][scene.scored].mean() > 0.1, wrong[1][scene.scored].mean() > 0.01


def main() -> None:
    names = ["xunwrap", "whirlwind", "SNAPHU"]
    with processes(None) as pool:
        found = {
            kind: np.array([list(pool.map(partial(outcome, kind, name), SEEDS)) for name in names])
            for kind in SCENES
        }
    titles = "scenes with a wrong region", "scenes that hide an error"
    tables = [
        table(
            [f"{title}, of {len(SEEDS)}", *names],
            [[kind, *map(str, found[kind][..., k].sum(axis=1))] for kind in SCENES],
        )
        for k, title in enumerate(titles)
    ]
    publish("regions", "\n\n".join(tables))


if __name__ == "__main__":
    main()
