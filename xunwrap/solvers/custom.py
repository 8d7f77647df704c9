"""A solver that calls a user's function with the signature of `snaphu.unwrap`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from xunwrap.solvers.protocol import Solution, Tile


@dataclass(frozen=True)
class Custom:
    """Unwrap each tile by a function of your own.

    Parameters
    ----------
    function
        `function(igram, corr, nlooks)` gets a complex64 tile that is 0 where there is no data,
        its float32 coherence and the looks. It returns radians, NaN where it failed, or
        `(radians, conncomp)`. Several threads call it at once, and a cluster must pickle it.
    """

    function: Callable[[np.ndarray, np.ndarray, float], Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"function must be callable as f(igram, corr, nlooks), not {self.function!r}"
            )

    def solve(self, tile: Tile) -> Solution:
        """Call the function on copies of the tile, and check its answer."""
        answer = self.function(tile.interferogram.copy(), tile.coherence.copy(), tile.nlooks)
        paired = isinstance(answer, tuple) and len(answer) == 2
        phase = _checked(answer[0] if paired else answer, "unwrapped phase", "f", tile)
        solved = np.isfinite(phase) & (tile.interferogram != 0)
        phase = np.where(solved, phase, np.nan).astype(np.float32, order="C")
        if not paired:
            return Solution(phase)
        labels = _checked(answer[1], "components", "iub", tile).astype(np.int64)
        return Solution(phase, np.where(_inside_component(labels), tile.quality, np.float32(0)))


def _checked(values: Any, role: str, kinds: str, tile: Tile) -> np.ndarray:
    """Return the returned array, with masked values as NaN or 0.

    `kinds` are the allowed dtype kinds.
    """
    array, shape = np.asanyarray(values), tile.interferogram.shape
    if array.dtype.kind not in kinds:
        raise TypeError(
            f"the solver returned {type(values).__name__} of {array.dtype} as its {role}; return "
            "a floating-point array of radians, or that and an integer array of labels"
        )
    if array.shape != shape:
        raise ValueError(
            f"the solver returned its {role} with the shape {array.shape}; return the tile's "
            f"shape, {shape}"
        )
    return np.ma.filled(array, np.nan if kinds == "f" else 0)


def _inside_component(labels: np.ndarray) -> np.ndarray:
    """Return False on label 0, and next to a higher label, so that touching components
    stay apart.
    """
    return (labels > 0) & (labels == ndimage.maximum_filter(labels, 3))
