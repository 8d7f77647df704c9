"""Angles and other functions of float32, in forms that LLVM vectorises, for use inside kernels."""

import numpy as np

from xunwrap.kernels.jit import inline

f32 = np.float32
PI, TAU = f32(np.pi), f32(2 * np.pi)
TINY = f32(1e-30)

# A Chebyshev fit of arctan(t) / t as a polynomial in t², from the highest power down. It is good
# to float32's rounding, where the C library's function keeps a loop scalar.
_ARCTAN = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 8, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .astype(f32)
)


@inline
def angle(re: np.float32, im: np.float32) -> np.float32:
    """Return the argument of re + i im; 0 for 0."""
    longer = max(abs(re), abs(im))
    ratio = min(abs(re), abs(im)) / longer if longer > 0 else f32(0)
    result = f32(0)
    for k in range(len(_ARCTAN)):
        result = result * ratio * ratio + _ARCTAN[k]
    result *= ratio
    result = PI / f32(2) - result if abs(im) > abs(re) else result
    result = PI - result if re < 0 else result
    return -result if im < 0 else result


@inline
def logistic(x: np.float32) -> np.float32:
    """Return 1 / (1 + exp(−x)), within 1e-6. exp(−x) is a Padé approximant at x / 16,
    squared 4 times.
    """
    t = clamp(x, -24, 24) / f32(16)
    even, odd = f32(1) + t * t / f32(10), t * (f32(0.5) + t * t / f32(120))
    above, below = even + odd, even - odd
    for _ in range(4):
        above, below = above * above, below * below
    return above / (above + below) if x == x else x


@inline
def cycles(phase: np.float32) -> np.float32:
    """Return the whole number of cycles nearest to a phase in radians."""
    return np.rint(phase / TAU)


@inline
def wrapped(phase: np.float32) -> np.float32:
    """Return the phase in radians, wrapped to −π..π."""
    return phase - TAU * cycles(phase)


@inline
def clamp(value: np.float32, low: float, high: float) -> np.float32:
    """Return `value` within `low..high`."""
    return min(max(value, f32(low)), f32(high))


@inline
def cosine_and_sine(phase: np.float32) -> tuple[np.float32, np.float32]:
    """Sum the Taylor series at half the wrapped angle, and double that.

    The error is under 1e-5 near the origin.
    """
    half = wrapped(phase) / f32(2)
    s = half * half
    cosine = sine = f32(1)
    for k in range(5, 0, -1):
        cosine = f32(1) - cosine * s * f32(1 / (2 * k * (2 * k - 1)))
        sine = f32(1) - sine * s * f32(1 / (2 * k * (2 * k + 1)))
    sine *= half
    return cosine * cosine - sine * sine, f32(2) * sine * cosine
