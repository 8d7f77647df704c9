"""Fitting steady motion and a height to a series of phasors, without unwrapping it.

The model's phase is `terms @ design`: a constant, a velocity, a term in proportion to the baseline
and a yearly cycle, as far as there are dates for them. Each row of the design has an rms of 1, so
the terms are in radians, and neither the wavelength nor the geometry is needed. The fit maximises
the likelihood of the coherence γ = |Σ z exp(−i model)| / Σ |z|, times a prior that favours small
terms.
"""

from typing import NamedTuple, Self

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import angle, cosine_and_sine, f32, wrapped

CONSTANT, VELOCITY, HEIGHT, YEARLY = 0, 1, 2, slice(3, 5)
_TERMS = 5
_LEAST_DATES = (1, 5, 8, 16, 16)
"""For each term. With fewer dates, noise would fit as well as a scatterer does."""
_USUAL = (np.inf, 1.0, 1.0, 0.3, 0.3)
"""Radians: the scale of each term's prior, a Student's t, for the difference between neighbours."""
_HIGHEST = 12
"""Radians rms: the largest height that is searched. In C band, with baselines of 150 m rms, it is
190 m above a neighbour."""
_STEP = 0.6  # radians rms between the values that are searched


class Model(NamedTuple):
    """All arrays are float32. A term that is left out has a row of zeros."""

    design: np.ndarray
    """(term, date)."""
    inverse: np.ndarray
    """(term, date): it gives the least-squares terms of an unwrapped series."""
    scales: np.ndarray
    """(term,): 1 / `_USUAL`."""
    velocities: np.ndarray
    heights: np.ndarray
    """The values that are searched. Velocities reach half a cycle in the usual interval."""
    velocity_waves: np.ndarray
    height_waves: np.ndarray
    height_steps: np.ndarray
    """(2, date, value): the cosine and sine of their phases, and of the change in an interval."""
    sidelobe: float
    """The highest γ² that a wrong velocity can give. It is high if the dates have a gap."""

    @classmethod
    def of(cls, years: np.ndarray, baselines: np.ndarray | None) -> Self:
        """Build the model for ascending `years`, with a height term if there are `baselines`."""
        yearly = (np.ptp(years) > 0.9) * np.exp(2j * np.pi * years)
        given = 0 * years if baselines is None else baselines
        design = np.array([0 * years, years, given, yearly.real, yearly.imag])
        design -= design.mean(axis=1, keepdims=True)
        spread = design.std(axis=1)
        is_used = (spread > 1e-6) & (years.size >= np.array(_LEAST_DATES))
        design *= (is_used / spread.clip(1e-6))[:, None]
        design[CONSTANT] = 1
        interval = np.median(np.diff(design[VELOCITY])) if is_used[VELOCITY] else np.inf
        velocities, heights = (
            _STEP * np.arange(-(top // _STEP), top // _STEP + 1)
            for top in (min(np.pi / interval, years.size), _HIGHEST * is_used[HEIGHT])
        )
        rows = design[VELOCITY], design[HEIGHT], np.diff(design[HEIGHT], prepend=0)
        phases = map(np.outer, rows, (velocities, heights, heights))
        # The ridge keeps terms that the dates can hardly tell apart from growing together.
        inverse = np.linalg.solve(design @ design.T + 0.01 * np.eye(_TERMS), design)
        arrays = design, inverse, 1 / np.array(_USUAL), velocities, heights
        waves = ([np.cos(phase), np.sin(phase)] for phase in phases)
        far = np.exp(1j * np.outer(velocities[velocities > 1.5], design[VELOCITY])).mean(axis=1)
        tables = [np.array(array, f32, order="C") for array in (*arrays, *waves)]
        return cls._make([*tables, float(np.max(abs(far) ** 2, initial=0.25))])

    def phase(self, terms: np.ndarray) -> np.ndarray:
        """Return the model's phase on (point, date), for `terms` on (point, term)."""
        return np.einsum("pk,kd->pd", terms, self.design)

    def removed(self, series: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Return `series`, complex64 (point, date), times exp(−i model)."""
        out = np.empty(series.shape, np.complex64)
        _remove(np.ascontiguousarray(series).view(f32), terms, self.design, out.view(f32))
        return out

    def fit(self, series: np.ndarray, start: np.ndarray | None = None, clear: float = 1) -> "Fit":
        """Search anew only where the `start`, by default 0, does not lead to a clear peak.

        A γ above `clear` counts as such, however few the dates.
        """
        terms = np.zeros((len(series), _TERMS), f32) if start is None else start.astype(f32)
        found = Fit(terms, *np.empty((2, len(series)), f32))
        _fit(np.ascontiguousarray(series).view(f32), self, f32(clear), *found)
        return found


class Fit(NamedTuple):
    terms: np.ndarray
    coherence: np.ndarray
    score: np.ndarray
    """The log odds of these terms against the next best peak that was tried, or against noise."""


@inline
def _model_phase(terms: np.ndarray, design: np.ndarray, date: int) -> np.float32:
    phase = f32(0)
    for k in range(_TERMS):
        phase += terms[k] * design[k, date]
    return phase


@kernel
def _remove(series: np.ndarray, terms: np.ndarray, design: np.ndarray, out: np.ndarray) -> None:
    for point in range(len(series)):
        own, given, turned = terms[point], series[point], out[point]
        for date in range(design.shape[1]):
            c, s = cosine_and_sine(_model_phase(own, design, date))
            re, im = given[2 * date], given[2 * date + 1]
            turned[2 * date], turned[2 * date + 1] = re * c + im * s, im * c - re * s


@kernel
def _turn(z: np.ndarray, terms: np.ndarray, design: np.ndarray, out: np.ndarray) -> complex:
    """Fill `out` with `z` times exp(−i model), both as (2, date), and return its sum."""
    real = imaginary = f32(0)
    for date in range(design.shape[1]):
        c, s = cosine_and_sine(_model_phase(terms, design, date))
        re, im = z[0, date] * c + z[1, date] * s, z[1, date] * c - z[0, date] * s
        out[0, date], out[1, date] = re, im
        real += re
        imaginary += im
    return complex(real, imaginary)


@kernel
def _peak(z: np.ndarray, waves: np.ndarray, values: np.ndarray, sums: np.ndarray) -> np.float32:
    """Return the value whose wave agrees best with `z`.

    Of peaks nearly alike, the one nearest to 0.
    """
    re, im = sums[0, : values.size], sums[1, : values.size]
    re[:], im[:] = 0, 0
    for date in range(z.shape[1]):
        a, b, c, s = z[0, date], z[1, date], waves[0, date], waves[1, date]
        for k in range(values.size):
            re[k] += a * c[k] + b * s[k]
            im[k] += b * c[k] - a * s[k]
    best, top = f32(0), f32(0)
    for k in range(values.size):
        power = (re[k] * re[k] + im[k] * im[k]) / (f32(1) + f32(0.01) * abs(values[k]))
        if power > top:
            best, top = values[k], power
    return best


@kernel
def _climb(z: np.ndarray, terms: np.ndarray, model: Model, turned: np.ndarray) -> np.float32:
    """Move `terms` up their peak by Gauss-Newton steps. Returns γ, if `z` has a mean size of 1."""
    dates = z.shape[1]
    for step in range(3):
        total = _turn(z, terms, model.design, turned)
        size = f32(abs(total)) + f32(1e-9)
        c, s = f32(total.real) / size, f32(total.imag) / size
        terms[CONSTANT] += angle(c, s)
        if step == 2:
            break
        gain = f32(1) / max(size / f32(dates), f32(0.6))
        for k in range(_TERMS):
            change, row = f32(0), model.inverse[k]
            for date in range(dates):
                change += row[date] * (turned[1, date] * c - turned[0, date] * s)
            terms[k] += gain * change
    return size / f32(dates)


@kernel
def _follow(z: np.ndarray, terms: np.ndarray, model: Model, turned: np.ndarray) -> None:
    """Add the terms that fit the series once it is smoothed in time and unwrapped."""
    _turn(z, terms, model.design, turned)
    phase, last = f32(0), z.shape[1] - 1
    for date in range(last + 1):
        re = im = f32(0)
        for near in range(max(date - 2, 0), min(date + 2, last) + 1):
            re += f32(3 - abs(near - date)) * turned[0, near]
            im += f32(3 - abs(near - date)) * turned[1, near]
        phase += wrapped(angle(re, im) - phase)
        for k in range(_TERMS):
            terms[k] += model.inverse[k, date] * phase


@kernel
def _fit(
    series: np.ndarray,
    model: Model,
    clear: f32,
    terms: np.ndarray,
    coherence: np.ndarray,
    scores: np.ndarray,
) -> None:
    dates, has_height = model.design.shape[1], model.heights.size > 1
    z, steps, turned = np.zeros((3, 2, dates), f32)
    sums = np.empty((2, max(model.velocities.size, model.heights.size)), f32)
    trial = np.empty(_TERMS, f32)
    for row in range(len(series)):
        total, power = f32(1e-9), f32(1e-9)
        for date in range(dates):
            z[0, date], z[1, date] = series[row, 2 * date], series[row, 2 * date + 1]
            square = z[0, date] ** 2 + z[1, date] ** 2
            total += np.sqrt(square)
            power += square
        count, scale = total * total / power, f32(dates) / total
        for date in range(dates):
            z[0, date] *= scale
            z[1, date] *= scale
        scores[row], coherence[row], rival = -np.inf, 0, 0.0
        # The starts: as given; the velocity's peak; the series followed in time; and those two
        # again with the height's peak in the series, and with its peak from date to date.
        height = f32(0)
        for start in range(7 if has_height else 3):
            if start == 3:
                height = _peak(z, model.height_waves, model.heights, sums)
            elif start == 5:
                for date in range(1, dates):
                    a, b, c, d = z[0, date], z[1, date], z[0, date - 1], z[1, date - 1]
                    steps[0, date], steps[1, date] = a * c + b * d, b * c - a * d
                height = _peak(steps, model.height_steps, model.heights, sums)
            for k in range(_TERMS):
                trial[k] = 0 if start else terms[row, k]
            if start:
                trial[HEIGHT] = height
                if start % 2:
                    _turn(z, trial, model.design, turned)
                    trial[VELOCITY] = _peak(turned, model.velocity_waves, model.velocities, sums)
                else:
                    _follow(z, trial, model, turned)
            found = min(_climb(z, trial, model, turned), f32(0.98))
            score = count * (found * found - np.log(1 - found * found)) / 2
            for k in range(_TERMS):
                score -= 1.5 * np.log(1 + (trial[k] * model.scales[k]) ** 2)
            if abs(trial[VELOCITY]) > model.velocities[-1] + _STEP:
                continue  # An alias of a slower velocity would fit just as well.
            apart = abs(trial[VELOCITY] - terms[row, VELOCITY])
            if apart + abs(trial[HEIGHT] - terms[row, HEIGHT]) > 1:
                rival = max(rival, min(score, scores[row]))
            if score > scores[row]:
                scores[row], coherence[row] = score, found
                for k in range(_TERMS):
                    terms[row, k] = trial[k]
            if coherence[row] > clear:
                break
            is_plain = np.hypot(terms[row, 3], terms[row, 4]) < 2 * _USUAL[3]
            if is_plain and coherence[row] ** 2 > min(model.sidelobe + 6 / count, 0.95):
                break
        scores[row] -= rival
