"""Simulated phase histories, one wrapped phase for each date, as from phase linking or scatterers.

The default noise is that of Sentinel-1 scatterers in Houston: a median coherence of 0.78 against
their neighbours, on dates of very different quality.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xunwrap.simulate.scenes import Random, Shape, atmosphere, fractal

_REVISIT = 12  # days
_RADIANS_PER_SQUARE_METRE = 4.2e-4  # of height and baseline: 4π / (λ R sin θ) for Sentinel-1


@dataclass(frozen=True)
class Histories:
    """The arrays are (date, point), and relative to the first date."""

    days: np.ndarray
    baselines: np.ndarray
    """(date,), in metres."""
    pixels: np.ndarray
    """(point, 2): the row and the column."""
    phase: np.ndarray
    truth: np.ndarray
    """Motion, delay and height together, unwrapped and without noise."""
    is_signal: np.ndarray


def histories(
    motion: str = "bowl",
    shape: Shape = (128, 128),
    dates: int = 30,
    share: float = 1.0,
    noise: float = 0.7,
    seed: int = 0,
) -> Histories:
    """Simulate one of the `MOTIONS`, with a median `noise` in radians.

    With a `share` below 1, about that share of the pixels are scatterers. They stand in clusters,
    have heights of their own, and one in twenty is only noise. Otherwise all pixels are linked
    phases, and a third of them lie in fields that are noise for six weeks each summer.
    """
    if motion not in MOTIONS:
        raise ValueError(f"motion must be one of {list(MOTIONS)}, not {motion!r}")
    rng = np.random.default_rng([seed, *motion.encode()])
    days, baselines = _REVISIT * np.arange(dates), rng.normal(0, 80, dates).round()
    towns = np.exp(1.2 * fractal(rng, shape, 3, 50))
    kept = rng.random(shape) < (1 if share >= 1 else share * towns / towns.mean())
    pixels = np.argwhere(kept)
    y, x = (pixels - np.array(shape) / 2).T
    truth = MOTIONS[motion](rng, days[:, None], y, x, min(shape)).astype(np.float32)
    for own in truth:
        own += atmosphere(rng, shape, 0.07 * rng.lognormal(0, 0.4))[kept]
    level = noise * np.exp(0.2 * fractal(rng, shape, 2, 30)[kept]).astype(np.float32)
    sigma = np.outer(rng.lognormal(0, 0.2, dates).astype(np.float32), level)
    if share >= 1:
        is_summer = np.abs(days % 365.25 - 200) < 21
        is_noise = np.outer(is_summer, fractal(rng, shape, 3.5, 50)[kept] > 0.45)
    else:
        is_noise = np.broadcast_to(rng.random(len(pixels)) < 0.05, truth.shape)
        heights = rng.laplace(0, 8, len(pixels))
        truth -= np.outer(_RADIANS_PER_SQUARE_METRE * baselines, heights).astype(np.float32)
    noisy = truth + np.where(is_noise, 9, sigma) * rng.standard_normal(truth.shape, np.float32)
    phase = (noisy - noisy[0] + np.pi) % (2 * np.pi) - np.pi
    return Histories(days, baselines - baselines[0], pixels, phase, truth - truth[0], ~is_noise)


def _bowl(_: Random, days: np.ndarray, y: np.ndarray, x: np.ndarray, side: int) -> np.ndarray:
    """Simulate an aquifer that sinks by 13 cm a year, and rises and falls with the seasons."""
    history = 0.08 * days + 3 * np.sin(2 * np.pi * days / 365.25)
    return history * np.exp(-(y**2 + 0.6 * x**2) / (0.2 * side) ** 2)


def _earthquake(
    rng: Random, days: np.ndarray, y: np.ndarray, x: np.ndarray, side: int
) -> np.ndarray:
    """Simulate a buried fault, with five cycles between its sides."""
    strike = rng.uniform(0, np.pi)
    across = y * np.cos(strike) + x * np.sin(strike)
    field = 10 * np.arctan(across / (0.08 * side)) * np.exp(-(y**2 + x**2) / (0.45 * side) ** 2)
    return (days > days[-1] * rng.uniform(0.3, 0.7)) * field


def _mine(_: Random, days: np.ndarray, y: np.ndarray, x: np.ndarray, side: int) -> np.ndarray:
    """Simulate a trough that follows the working face, at up to 5 cm from one date to the next."""
    face = (days / max(days[-1, 0], 1) - 0.5) * 0.6 * side
    return np.cumsum(11 * np.exp(-(y**2 + (x - face) ** 2 / 2) / (0.09 * side) ** 2), axis=0)


def _slide(_: Random, days: np.ndarray, y: np.ndarray, x: np.ndarray, side: int) -> np.ndarray:
    """Simulate a landslide that creeps, and then speeds up."""
    late = (days / max(days[-1, 0], 1) - 0.6).clip(0)
    return (0.01 * days + 300 * late**2) * np.exp(-(y**2 + 2 * x**2) / (0.15 * side) ** 2)


MOTIONS: dict[str, Callable[..., np.ndarray]] = {
    "bowl": _bowl,
    "earthquake": _earthquake,
    "mine": _mine,
    "slide": _slide,
}
