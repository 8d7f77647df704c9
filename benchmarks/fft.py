"""What the hand-written vector FFT gains over scipy's. Writes a table of README.md here.

python -m benchmarks.fft
"""

import timeit
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from benchmarks.compare import publish, table
from xunwrap.estimate.shrinkage import shrink

SHAPE = (1024, 1024)


def transforms(rows_of_patches: list[np.ndarray]) -> None:
    """Only the two transforms, in batches that fit the cache, on patches that are already cut."""
    for patches in rows_of_patches:
        fft.ifft2(fft.fft2(patches), overwrite_x=True)


def row(planes: np.ndarray, size: int) -> list[str]:
    image, half = planes[0] + 1j * planes[1], size // 2
    patches = [row.copy() for row in sliding_window_view(image, (size, size))[::half, ::half]]
    calls = (
        partial(transforms, patches),
        partial(shrink, planes, size, 3, np.empty((3, *SHAPE), "f4")),
    )
    # Taking turns gives both the same share of a machine whose speed drifts.
    times = [[timeit.timeit(call, number=1) for call in calls] for _ in range(15)]
    theirs, ours = 1e9 * np.median(times, axis=0) / image.size
    return [f"{size} × {size}", f"{theirs:.0f} ns", f"{ours:.0f} ns", f"{theirs / ours:.1f}"]


if __name__ == "__main__":
    planes = np.random.default_rng(0).standard_normal((2, *SHAPE), np.float32)
    header = ["patch", "scipy's FFTs alone", "our whole filter", "gain"]
    publish("fft", table(header, [row(planes, size) for size in (8, 32)]))
