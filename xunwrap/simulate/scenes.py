"""Interferograms whose true phase is known."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, special

Shape = tuple[int, int]
Random = np.random.Generator

_USABLE = 0.2  # the true coherence from which a pixel is scored


@dataclass(frozen=True)
class Scene:
    """What a processor would deliver, with the truth behind it."""

    interferogram: np.ndarray
    coherence: np.ndarray
    nlooks: int
    mask: np.ndarray
    truth: np.ndarray
    """Unwrapped radians, without noise."""
    scored: np.ndarray
    """Where the data can decide the cycle."""
    ground_coherence: np.ndarray
    """The true coherence, before fringes within a pixel lower it. It is 0 in open water."""

    def wrong(self, unwrapped: np.ndarray) -> np.ndarray:
        """The scored pixels that are missing, or off the cycle that most are on."""
        return self.scored & ~self.on_component_cycle(unwrapped, self.scored)

    def on_component_cycle(self, unwrapped: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The labelled pixels that are on the cycle that most with their label are on."""
        cycles = np.rint((unwrapped - self.truth) / (2 * np.pi))
        counted = (labels > 0) & np.isfinite(cycles)
        pairs, counts = np.unique(labels[counted] + 1j * cycles[counted], return_counts=True)
        commonest = np.full(int(labels.max()) + 1, np.nan)
        for pair in pairs[np.argsort(counts, kind="stable")]:
            commonest[int(pair.real)] = pair.imag
        return cycles == commonest[labels.astype(int)]

    def errors(self, unwrapped: np.ndarray) -> tuple[float, float]:
        """The percent of scored pixels that are wrong, and that are wrong in patches.

        A wrong pixel is in a patch if most scored pixels within 3 rows and columns are wrong too.
        """
        wrong = self.wrong(unwrapped)
        majority = ndimage.uniform_filter(2.0 * wrong - self.scored, 7) > 1e-6
        return 100 * wrong[self.scored].mean(), 100 * (wrong & majority)[self.scored].mean()


def scene(kind: str, shape: Shape = (512, 512), seed: int = 0) -> Scene:
    """One of the `KINDS` of difficulty."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {list(KINDS)}, not {kind!r}")
    return KINDS[kind](np.random.default_rng([seed, *kind.encode()]), shape)


def fractal(rng: Random, shape: Shape, exponent: float, scale: float) -> np.ndarray:
    """A random surface of unit variance whose power falls as k**-exponent below `scale` pixels."""
    rows, cols = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    amplitude = (1 + scale**2 * (rows**2 + cols**2)) ** (-exponent / 4)
    spectrum = amplitude * (rng.normal(size=rows.shape) + 1j * rng.normal(size=rows.shape))
    surface = fft.irfft2(spectrum, shape)
    surface -= surface.mean()
    return surface / (surface.std() or 1)


def speckle(
    rng: Random, phase: np.ndarray, coherence: np.ndarray | float, nlooks: int
) -> tuple[np.ndarray, np.ndarray]:
    """The interferogram and sample coherence of two circular Gaussian images, multilooked.

    A single look has no coherence of its own, so there it is estimated over 5 x 5 pixels.
    """

    def scatterers() -> np.ndarray:
        return rng.standard_normal((*phase.shape, 2), np.float32).view(np.complex64)[..., 0]

    shared = np.float32(coherence)
    cross = np.zeros(phase.shape, np.complex64)
    powers = np.zeros((2, *phase.shape), np.float32)
    for _ in range(nlooks):
        first = scatterers()
        second = shared * first + np.sqrt(1 - shared**2) * scatterers()
        cross += first * second.conj()
        powers += np.abs([first, second]) ** 2
    window = 5 if nlooks == 1 else 1
    mean_powers = ndimage.uniform_filter(powers, (1, window, window))
    sample = np.abs(ndimage.uniform_filter(cross, window)) / np.sqrt(mean_powers.prod(axis=0))
    interferogram = cross * np.exp(1j * phase) / (2 * nlooks)
    return interferogram.astype(np.complex64), np.minimum(sample, 1).astype(np.float32)


def atmosphere(rng: Random, shape: Shape, step: float) -> np.ndarray:
    """Turbulent delay that changes by `step` radians rms from pixel to pixel."""
    return _with_step(fractal(rng, shape, 11 / 3, 600), step)


def observed(
    rng: Random,
    truth: np.ndarray,
    coherence: np.ndarray | float,
    nlooks: int,
    mask: np.ndarray | bool = True,
) -> Scene:
    """The scene of a true phase and coherence. A fringe within a pixel decorrelates it."""
    ground = np.broadcast_to(coherence, truth.shape).astype("f4")
    for axis in (0, 1):
        if truth.shape[axis] > 1:
            cycles = np.abs(np.gradient(truth, axis=axis)) / (2 * np.pi)
            coherence = coherence * np.sinc(cycles.clip(max=1)).clip(min=0)
    mask = np.broadcast_to(mask, truth.shape).copy()
    interferogram, sample = speckle(rng, truth, coherence, nlooks)
    scored = mask & (coherence >= _USABLE)
    return Scene(
        interferogram * mask, sample * mask, nlooks, mask, truth.astype("f4"), scored, ground
    )


def _with_step(surface: np.ndarray, step: float) -> np.ndarray:
    steps = np.concatenate([np.diff(surface, axis=axis).ravel() for axis in (0, 1)])
    return surface * step / (np.sqrt(np.mean(steps**2)) if steps.any() else 1)


def _cover(rng: Random, shape: Shape, low: float, high: float, scale: float = 120) -> np.ndarray:
    return low + (high - low) * special.ndtr(fractal(rng, shape, 3, scale))


def _across(rng: Random, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Pixels along and across a gently winding line through the centre."""
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    heading = rng.uniform(0, np.pi)
    along = y * np.sin(heading) + x * np.cos(heading)
    return along, y * np.cos(heading) - x * np.sin(heading) + 12 * np.sin(along / 70)


def _on_mainland(whole: Scene, land: np.ndarray) -> Scene:
    labels = ndimage.label(ndimage.binary_erosion(land, iterations=2, border_value=1))[0]
    mainland = labels == 1 + np.bincount(labels.ravel(), minlength=2)[1:].argmax()
    return replace(whole, scored=whole.scored & mainland)


def _everyday(rng: Random, shape: Shape) -> Scene:
    return observed(rng, atmosphere(rng, shape, 0.25), _cover(rng, shape, 0.35, 0.9), 12)


def _fields(rng: Random, shape: Shape) -> Scene:
    truth = atmosphere(rng, shape, 0.25) + rng.uniform(-0.4, 0.4) * np.arange(shape[1])
    return observed(rng, truth, _cover(rng, shape, 0.08, 0.55, 60), 4)


def _single_look(rng: Random, shape: Shape) -> Scene:
    return observed(rng, atmosphere(rng, shape, 0.2), _cover(rng, shape, 0.4, 0.75), 1)


def _subsidence(rng: Random, shape: Shape) -> Scene:
    truth, (y, x) = atmosphere(rng, shape, 0.15), np.indices(shape)
    for row, column in np.ndindex(-(-shape[0] // 170), -(-shape[1] // 170)):
        width, steepest = rng.uniform(12, 26), rng.uniform(2, 4.2)
        distance = np.hypot(y - 170 * row - 85, x - 170 * column - 85) / width
        truth += steepest * width * np.exp(0.5 - distance**2 / 2)
    return observed(rng, truth, _cover(rng, shape, 0.5, 0.85), 8)


def _fault(rng: Random, shape: Shape) -> Scene:
    along, across = _across(rng, shape)
    size = min(shape)
    slip = 0.06 * size * np.cos((along / (0.38 * size)).clip(-1, 1) * np.pi / 2) ** 2
    truth = slip * np.sign(across) * np.exp(-np.abs(across) / (0.1 * size))
    intact = 1 - (1 - np.exp(-slip / 4)) * np.exp(-((across / 3) ** 2))
    coherence = intact * _cover(rng, shape, 0.3, 0.75)
    return observed(rng, truth + atmosphere(rng, shape, 0.15), coherence, 8)


def _mountains(rng: Random, shape: Shape) -> Scene:
    ridges = -np.abs(fractal(rng, shape, 4.2, 90)) + 0.6 * np.abs(fractal(rng, shape, 3.8, 150))
    ruggedness = 1 + 0.25 * fractal(rng, shape, 6, 500)
    return observed(rng, _with_step(ridges * ruggedness, 1.4), 0.75, 5)


def _islands(rng: Random, shape: Shape) -> Scene:
    y, x = np.indices(shape)
    land = (np.abs(_across(rng, shape)[1]) > 9) & (fractal(rng, shape, 4.5, 300) > -0.7)
    land &= np.abs(_across(rng, shape)[1] - 0.2 * min(shape)) > 6
    truth = atmosphere(rng, shape, 0.1) + 0.35 * y - 0.2 * x
    return observed(rng, truth, _cover(rng, shape, 0.4, 0.85), 8, land)


def _lakes(rng: Random, shape: Shape) -> Scene:
    land = fractal(rng, shape, 4, 200) > -0.5
    coherence = land * _cover(rng, shape, 0.35, 0.8)
    return _on_mainland(observed(rng, atmosphere(rng, shape, 0.25), coherence, 8), land)


def _glacier(rng: Random, shape: Shape) -> Scene:
    """Fast ice between two shear margins, which start from rest upstream."""
    along, across = _across(rng, shape)
    speed = 50 * special.ndtr(along / (0.15 * min(shape)))
    margin = (0.15 * min(shape) - np.abs(across)) / 5
    coherence = _cover(rng, shape, 0.5, 0.8) * (1 - 0.5 * np.exp(-(margin**2)))
    return observed(rng, speed * special.ndtr(margin) + atmosphere(rng, shape, 0.1), coherence, 8)


def _rupture(rng: Random, shape: Shape) -> Scene:
    """A fault that keeps its coherence, and steps by a few cycles between two tips."""
    along, across = _across(rng, shape)
    size = min(shape)
    slip = rng.uniform(8, 18) * np.cos((along / (0.42 * size)).clip(-1, 1) * np.pi / 2) ** 2
    truth = slip * np.sign(across) / (1 + np.abs(across) / (0.1 * size))
    intact = observed(rng, atmosphere(rng, shape, 0.12), _cover(rng, shape, 0.45, 0.8), 6)
    moved = (intact.interferogram * np.exp(1j * truth)).astype(np.complex64)
    return replace(intact, interferogram=moved, truth=(intact.truth + truth).astype("f4"))


def _river(rng: Random, shape: Shape) -> Scene:
    """Unmasked water, 40 pixels wide, and ponds. Both banks are scored, so judge by component."""
    land = (np.abs(_across(rng, shape)[1]) > 20) & (fractal(rng, shape, 4, 80) > -1)
    truth = atmosphere(rng, shape, 0.3) + 0.1 * np.arange(shape[1])
    return observed(rng, truth, land * _cover(rng, shape, 0.35, 0.8), 8)


def _points(rng: Random, shape: Shape) -> Scene:
    """One pixel in twenty is a bright, stable scatterer, and the rest is noise."""
    stable = rng.random(shape) < 0.05
    raw = observed(rng, atmosphere(rng, shape, 0.15), 0.9 * stable, 4)
    return replace(raw, interferogram=raw.interferogram * np.float32(1 + 4 * stable))


def _corridors(rng: Random, shape: Shape) -> Scene:
    """Only a net of roads, three pixels wide, is not masked."""
    y, x = np.indices(shape)
    roads = ((y + 4 * np.sin(x / 30) + 4) % 45 < 3) | ((x + 4 * np.sin(y / 40) + 4) % 61 < 3)
    return observed(rng, atmosphere(rng, shape, 0.35), _cover(rng, shape, 0.55, 0.85), 8, roads)


KINDS: dict[str, Callable[[Random, Shape], Scene]] = {
    make.__name__.removeprefix("_"): make
    for make in (
        *(_everyday, _fields, _single_look, _subsidence, _fault, _mountains, _islands, _lakes),
        *(_glacier, _rupture, _river, _points, _corridors),
    )
}
