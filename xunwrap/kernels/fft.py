"""Complex FFTs of length 8 or 32, on many signals at once and in place, for use inside kernels.

A complex value is `LANES` real SIMD lanes, then as many imaginary ones. The forward transform is by
decimation in frequency, and leaves its bins in bit-reversed order. They are never sorted, since
the filter treats all bins alike. Eight points fit into the registers; 32 take one more pass, of
radix 4.

The reason not to call `scipy.fft` is speed: `python -m benchmarks.fft` measures the gain, and
benchmarks/README.md records it.
"""

from typing import Any

import numpy as np

from xunwrap.kernels.jit import inline
from xunwrap.kernels.lanes import LANES, load, spread, store

Complex = tuple[Any, Any]
_ROOT_HALF = 0.5**0.5


@inline
def get(block: np.ndarray, at: int) -> Complex:
    return load(block, at), load(block, at + LANES)


@inline
def put(block: np.ndarray, at: int, re: Any, im: Any) -> None:
    store(block, at, re)
    store(block, at + LANES, im)


@inline
def forward(block: np.ndarray, start: int, step: int, length: int, twiddles: np.ndarray) -> None:
    """Transform the `length` values at `start`, `start + step`, ... of the flat array `block`.

    `twiddles`, of shape (2, length / 2), holds the cosine and the sine of −2πk / length.
    """
    far = 8 * step
    for k in range(8 if length == 32 else 0):
        at = start + k * step
        a, c = _split(get(block, at), get(block, at + 2 * far), _twiddle(twiddles, k))
        b, d = _split(get(block, at + far), get(block, at + 3 * far), _twiddle(twiddles, k + 8))
        _put_two(block, at, far, _split(a, b, _twiddle(twiddles, 2 * k)))
        _put_two(block, at + 2 * far, far, _split(c, d, _twiddle(twiddles, 2 * k)))
    turn = spread(_ROOT_HALF), spread(-_ROOT_HALF)
    for at in range(start, start + length * step, far):
        a, e = _both(get(block, at), get(block, at + 4 * step))
        b, f = _split(get(block, at + step), get(block, at + 5 * step), turn)
        c, g = _split_by_quarter(get(block, at + 2 * step), get(block, at + 6 * step))
        d, h = _split(get(block, at + 3 * step), get(block, at + 7 * step), (turn[1], turn[1]))
        _forward_four(block, at, step, (a, b, c, d))
        _forward_four(block, at + 4 * step, step, (e, f, g, h))


@inline
def inverse(block: np.ndarray, start: int, step: int, length: int, twiddles: np.ndarray) -> None:
    """Invert `forward`, without the division by the length."""
    far = 8 * step
    turn = spread(_ROOT_HALF), spread(-_ROOT_HALF)
    for at in range(start, start + length * step, far):
        a, b, c, d = _inverse_four(block, at, step)
        e, f, g, h = _inverse_four(block, at + 4 * step, step)
        _put_two(block, at, 4 * step, _both(a, e))
        _put_two(block, at + step, 4 * step, _join(b, f, turn))
        _put_two(block, at + 2 * step, 4 * step, _join_by_quarter(c, g))
        _put_two(block, at + 3 * step, 4 * step, _join(d, h, (turn[1], turn[1])))
    for k in range(8 if length == 32 else 0):
        at, inner = start + k * step, _twiddle(twiddles, 2 * k)
        a, b = _join(get(block, at), get(block, at + far), inner)
        c, d = _join(get(block, at + 2 * far), get(block, at + 3 * far), inner)
        _put_two(block, at, 2 * far, _join(a, c, _twiddle(twiddles, k)))
        _put_two(block, at + far, 2 * far, _join(b, d, _twiddle(twiddles, k + 8)))


@inline
def _forward_four(block: np.ndarray, at: int, step: int, values: tuple[Complex, ...]) -> None:
    (a, c), (b, d) = _both(values[0], values[2]), _split_by_quarter(values[1], values[3])
    _put_two(block, at, step, _both(a, b))
    _put_two(block, at + 2 * step, step, _both(c, d))


@inline
def _inverse_four(block: np.ndarray, at: int, step: int) -> tuple[Complex, ...]:
    a, b = _both(get(block, at), get(block, at + step))
    c, d = _both(get(block, at + 2 * step), get(block, at + 3 * step))
    (a, c), (b, d) = _both(a, c), _join_by_quarter(b, d)
    return a, b, c, d


@inline
def _twiddle(twiddles: np.ndarray, k: int) -> Complex:
    return spread(twiddles[0, k]), spread(twiddles[1, k])


@inline
def _put_two(block: np.ndarray, at: int, step: int, values: tuple[Complex, Complex]) -> None:
    put(block, at, values[0][0], values[0][1])
    put(block, at + step, values[1][0], values[1][1])


@inline
def _both(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """Return a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _split(a: Complex, b: Complex, w: Complex) -> tuple[Complex, Complex]:
    """Return a + b and (a - b) w."""
    total, (re, im) = _both(a, b)
    return total, (re * w[0] - im * w[1], re * w[1] + im * w[0])


@inline
def _join(a: Complex, b: Complex, w: Complex) -> tuple[Complex, Complex]:
    """Return a ± b conj(w)."""
    return _both(a, (b[0] * w[0] + b[1] * w[1], b[1] * w[0] - b[0] * w[1]))


@inline
def _split_by_quarter(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """Do as `_split` does, for w = -i."""
    return (a[0] + b[0], a[1] + b[1]), (a[1] - b[1], b[0] - a[0])


@inline
def _join_by_quarter(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """Do as `_join` does, for w = -i."""
    return (a[0] - b[1], a[1] + b[0]), (a[0] + b[1], a[1] - b[0])
