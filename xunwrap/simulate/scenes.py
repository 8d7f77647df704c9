"""Simulated interferograms with a known true phase, and the scoring of unwrapping errors.

Phase is in radians, and lengths are in pixels. The numbers in each kind of scene define it:
changing one changes every benchmark's figures for that scene.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, special

Shape = tuple[int, int]
Random = np.random.Generator

# A convention: below this true coherence a pixel is nearly pure noise, and is not scored.
_MIN_SCORED_COHERENCE = 0.2


@dataclass(frozen=True)
class Scene:
    """An interferogram as a processor would deliver it, and its truth. Arrays are (y, x)."""

    interferogram: np.ndarray
    """complex64, and 0 where masked."""
    coherence: np.ndarray
    """The sample coherence, float32."""
    nlooks: int
    mask: np.ndarray
    """True where the data are valid."""
    truth: np.ndarray
    """The unwrapped phase without noise, in float32 radians."""
    scored: np.ndarray
    """True where errors are counted: at valid pixels that are coherent enough to unwrap."""
    ground_coherence: np.ndarray
    """The true coherence, before fringes within a pixel lower it. It is 0 in open water."""

    def wrong(self, unwrapped: np.ndarray) -> np.ndarray:
        """Return True at scored pixels with an unwrapping error: NaN, or not at the
        commonest offset.
        """
        return self.scored & ~self.on_component_cycle(unwrapped, self.scored)

    def on_component_cycle(self, unwrapped: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return True at labelled pixels (`labels` > 0) whose offset is the commonest of
        their label.

        A pixel's offset is round((unwrapped - truth) / 2π), in cycles.
        """
        cycles = np.rint((unwrapped - self.truth) / (2 * np.pi))
        counted = (labels > 0) & np.isfinite(cycles)
        pairs, counts = np.unique(labels[counted] + 1j * cycles[counted], return_counts=True)
        commonest = np.full(int(labels.max()) + 1, np.nan)
        for pair in pairs[np.argsort(counts, kind="stable")]:
            commonest[int(pair.real)] = pair.imag
        return cycles == commonest[labels.astype(int)]

    def errors(self, unwrapped: np.ndarray) -> tuple[float, float]:
        """Return the percent of scored pixels that are wrong, and that are wrong in patches.

        A wrong pixel is in a patch if most scored pixels within 3 rows and columns are wrong too.
        """
        wrong = self.wrong(unwrapped)
        majority = ndimage.uniform_filter(2.0 * wrong - self.scored, 7) > 1e-6
        return 100 * wrong[self.scored].mean(), 100 * (wrong & majority)[self.scored].mean()


def scene(kind: str, shape: Shape = (512, 512), seed: int = 0) -> Scene:
    """Simulate a scene of one of the `KINDS`. The same seed gives the same scene."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {list(KINDS)}, not {kind!r}")
    return KINDS[kind](np.random.default_rng([seed, *kind.encode()]), shape)


def fractal(rng: Random, shape: Shape, exponent: float, scale: float) -> np.ndarray:
    """Return a Gaussian random surface of mean 0 and variance 1.

    Its power spectrum is (1 + (scale k)²)^(-exponent / 2), with k in cycles per pixel: a power law
    at wavelengths below `scale` pixels, and flat above.
    """
    rows, cols = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    amplitude = (1 + scale**2 * (rows**2 + cols**2)) ** (-exponent / 4)
    spectrum = amplitude * (rng.normal(size=rows.shape) + 1j * rng.normal(size=rows.shape))
    surface = fft.irfft2(spectrum, shape)
    surface -= surface.mean()
    return surface / (surface.std() or 1)


def speckle(
    rng: Random, phase: np.ndarray, coherence: np.ndarray | float, nlooks: int
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate two circular Gaussian SLCs, and return their interferogram and sample coherence.

    Each pixel averages `nlooks` independent looks, with the given true `phase` and `coherence`.
    One look always has a sample coherence of 1, so then it is estimated over 5 x 5 pixels.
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
    """Return tropospheric phase with a Kolmogorov spectrum, and `step` radians rms
    between neighbours.
    """
    return _scaled_to_rms_step(fractal(rng, shape, 11 / 3, 600), step)


def observed(
    rng: Random,
    truth: np.ndarray,
    coherence: np.ndarray | float,
    nlooks: int,
    mask: np.ndarray | bool = True,
) -> Scene:
    """Return the `Scene` of a true phase and a true coherence, with speckle.

    A phase gradient of f cycles per pixel lowers the coherence by sinc(f) along each axis, to 0
    from one cycle per pixel.
    """
    ground = np.broadcast_to(coherence, truth.shape).astype("f4")
    for axis in (0, 1):
        if truth.shape[axis] > 1:
            cycles = np.abs(np.gradient(truth, axis=axis)) / (2 * np.pi)
            coherence = coherence * np.sinc(cycles.clip(max=1)).clip(min=0)
    mask = np.broadcast_to(mask, truth.shape).copy()
    interferogram, sample = speckle(rng, truth, coherence, nlooks)
    scored = mask & (coherence >= _MIN_SCORED_COHERENCE)
    return Scene(
        interferogram * mask, sample * mask, nlooks, mask, truth.astype("f4"), scored, ground
    )


def _scaled_to_rms_step(surface: np.ndarray, step: float) -> np.ndarray:
    steps = np.concatenate([np.diff(surface, axis=axis).ravel() for axis in (0, 1)])
    return surface * step / (np.sqrt(np.mean(steps**2)) if steps.any() else 1)


def _coherence_map(
    rng: Random, shape: Shape, low: float, high: float, scale: float = 120
) -> np.ndarray:
    """Return random coherence, spread evenly from `low` to `high`, in patches up to
    `scale` pixels.
    """
    return low + (high - low) * special.ndtr(fractal(rng, shape, 3, scale))


def _line_coordinates(rng: Random, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's distance along and across a winding line through the centre."""
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    heading = rng.uniform(0, np.pi)
    along = y * np.sin(heading) + x * np.cos(heading)
    return along, y * np.cos(heading) - x * np.sin(heading) + 12 * np.sin(along / 70)


def _score_mainland_only(full: Scene, land: np.ndarray) -> Scene:
    """Score only the largest connected area of land, since the data cannot tie islands to it."""
    labels = ndimage.label(ndimage.binary_erosion(land, iterations=2, border_value=1))[0]
    mainland = labels == 1 + np.bincount(labels.ravel(), minlength=2)[1:].argmax()
    return replace(full, scored=full.scored & mainland)


def _everyday(rng: Random, shape: Shape) -> Scene:
    """Simulate an easy scene: tropospheric phase, fair to high coherence, and 12 looks."""
    return observed(rng, atmosphere(rng, shape, 0.25), _coherence_map(rng, shape, 0.35, 0.9), 12)


def _fields(rng: Random, shape: Shape) -> Scene:
    """Simulate farmland: low, patchy coherence at 4 looks, and a phase ramp."""
    truth = atmosphere(rng, shape, 0.25) + rng.uniform(-0.4, 0.4) * np.arange(shape[1])
    return observed(rng, truth, _coherence_map(rng, shape, 0.08, 0.55, 60), 4)


def _single_look(rng: Random, shape: Shape) -> Scene:
    return observed(rng, atmosphere(rng, shape, 0.2), _coherence_map(rng, shape, 0.4, 0.75), 1)


def _subsidence(rng: Random, shape: Shape) -> Scene:
    """Simulate Gaussian bowls, 170 pixels apart, with slopes up to 2 to 4.2 radians per pixel."""
    truth, (y, x) = atmosphere(rng, shape, 0.15), np.indices(shape)
    for row, column in np.ndindex(-(-shape[0] // 170), -(-shape[1] // 170)):
        width, steepest = rng.uniform(12, 26), rng.uniform(2, 4.2)
        distance = np.hypot(y - 170 * row - 85, x - 170 * column - 85) / width
        truth += steepest * width * np.exp(0.5 - distance**2 / 2)
    return observed(rng, truth, _coherence_map(rng, shape, 0.5, 0.85), 8)


def _fault(rng: Random, shape: Shape) -> Scene:
    """Simulate a fault whose slip tapers to two tips, and whose trace is decorrelated."""
    along, across = _line_coordinates(rng, shape)
    size = min(shape)
    slip = 0.06 * size * np.cos((along / (0.38 * size)).clip(-1, 1) * np.pi / 2) ** 2
    truth = slip * np.sign(across) * np.exp(-np.abs(across) / (0.1 * size))
    intact = 1 - (1 - np.exp(-slip / 4)) * np.exp(-((across / 3) ** 2))
    coherence = intact * _coherence_map(rng, shape, 0.3, 0.75)
    return observed(rng, truth + atmosphere(rng, shape, 0.15), coherence, 8)


def _mountains(rng: Random, shape: Shape) -> Scene:
    """Simulate topographic phase with sharp ridges and 1.4 radians rms between neighbours."""
    ridges = -np.abs(fractal(rng, shape, 4.2, 90)) + 0.6 * np.abs(fractal(rng, shape, 3.8, 150))
    ruggedness = 1 + 0.25 * fractal(rng, shape, 6, 500)
    return observed(rng, _scaled_to_rms_step(ridges * ruggedness, 1.4), 0.75, 5)


def _islands(rng: Random, shape: Shape) -> Scene:
    """Simulate land divided by masked channels and sea, under a phase ramp."""
    y, x = np.indices(shape)
    land = (np.abs(_line_coordinates(rng, shape)[1]) > 9) & (fractal(rng, shape, 4.5, 300) > -0.7)
    land &= np.abs(_line_coordinates(rng, shape)[1] - 0.2 * min(shape)) > 6
    truth = atmosphere(rng, shape, 0.1) + 0.35 * y - 0.2 * x
    return observed(rng, truth, _coherence_map(rng, shape, 0.4, 0.85), 8, land)


def _lakes(rng: Random, shape: Shape) -> Scene:
    """Simulate land with unmasked lakes, which are pure noise."""
    land = fractal(rng, shape, 4, 200) > -0.5
    coherence = land * _coherence_map(rng, shape, 0.35, 0.8)
    return _score_mainland_only(observed(rng, atmosphere(rng, shape, 0.25), coherence, 8), land)


def _glacier(rng: Random, shape: Shape) -> Scene:
    """Simulate fast ice between two shear margins. Its speed rises from 0 upstream."""
    along, across = _line_coordinates(rng, shape)
    speed = 50 * special.ndtr(along / (0.15 * min(shape)))
    margin = (0.15 * min(shape) - np.abs(across)) / 5
    coherence = _coherence_map(rng, shape, 0.5, 0.8) * (1 - 0.5 * np.exp(-(margin**2)))
    return observed(rng, speed * special.ndtr(margin) + atmosphere(rng, shape, 0.1), coherence, 8)


def _rupture(rng: Random, shape: Shape) -> Scene:
    """Simulate a fault that stays coherent, so that the phase jumps by a few cycles across it."""
    along, across = _line_coordinates(rng, shape)
    size = min(shape)
    slip = rng.uniform(8, 18) * np.cos((along / (0.42 * size)).clip(-1, 1) * np.pi / 2) ** 2
    truth = slip * np.sign(across) / (1 + np.abs(across) / (0.1 * size))
    intact = observed(rng, atmosphere(rng, shape, 0.12), _coherence_map(rng, shape, 0.45, 0.8), 6)
    moved = (intact.interferogram * np.exp(1j * truth)).astype(np.complex64)
    return replace(intact, interferogram=moved, truth=(intact.truth + truth).astype("f4"))


def _river(rng: Random, shape: Shape) -> Scene:
    """Simulate ponds and an unmasked river of 40 pixels. Score by component: both banks count."""
    land = (np.abs(_line_coordinates(rng, shape)[1]) > 20) & (fractal(rng, shape, 4, 80) > -1)
    truth = atmosphere(rng, shape, 0.3) + 0.1 * np.arange(shape[1])
    return observed(rng, truth, land * _coherence_map(rng, shape, 0.35, 0.8), 8)


def _points(rng: Random, shape: Shape) -> Scene:
    """One pixel in twenty is a bright, stable scatterer, and the rest is noise."""
    stable = rng.random(shape) < 0.05
    raw = observed(rng, atmosphere(rng, shape, 0.15), 0.9 * stable, 4)
    return replace(raw, interferogram=raw.interferogram * np.float32(1 + 4 * stable))


def _corridors(rng: Random, shape: Shape) -> Scene:
    """Only a net of roads, three pixels wide, is not masked."""
    y, x = np.indices(shape)
    roads = ((y + 4 * np.sin(x / 30) + 4) % 45 < 3) | ((x + 4 * np.sin(y / 40) + 4) % 61 < 3)
    return observed(
        rng, atmosphere(rng, shape, 0.35), _coherence_map(rng, shape, 0.55, 0.85), 8, roads
    )


KINDS: dict[str, Callable[[Random, Shape], Scene]] = {
    make.__name__.removeprefix("_"): make
    for make in (
        *(_everyday, _fields, _single_look, _subsidence, _fault, _mountains, _islands, _lakes),
        *(_glacier, _rupture, _river, _points, _corridors),
    )
}
