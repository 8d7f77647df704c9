"""The surface that is fitted to the stable area at each date, and subtracted from all pixels.

It is a constant, with a plane or a quadric in the two coordinates if asked for, and a term in
proportion to the height. The fit is by least squares, so the area's mean becomes 0.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from xunwrap.series.histories import Columns

_NARROW = 0.05
"""The least standard deviation of the area in any direction, over the image's extent, for a ramp
to go without a warning. The ramp's error at the far side is then ten times that at the area."""


@dataclass(frozen=True, eq=False)
class Surface:
    ramp: int
    by_height: bool
    extent: np.ndarray
    """(2, 2): the least and the greatest of each of the two coordinates in the layer "position"."""

    def design(self, layers: Columns) -> np.ndarray:
        """Return the design matrix, (term, pixel).

        The coordinates run from -1/2 to 1/2, and the height is in kilometres.
        """
        size = np.ptp(self.extent, axis=1, keepdims=True).clip(1e-30)
        v, u = (layers["position"] - self.extent.mean(axis=1, keepdims=True)) / size
        terms = [np.ones_like(u), v, u, v * v, u * v, u * u][: (1, 3, 6)[self.ramp]]
        return np.array([*terms, *([layers["height"][0] / 1000] if self.by_height else [])])

    def sums(self, layers: Columns, history: np.ndarray) -> np.ndarray:
        """Sum the normal equations of these pixels beside their right side, as (date, term, term +
        1).
        """
        design = self.design(layers)
        known, design = np.isfinite(history + design.sum(axis=0)), np.nan_to_num(design)
        left = known @ (design[:, None] * design).reshape(-1, design.shape[1]).T
        right = np.where(known, history, 0) @ design.T
        return np.dstack([left.reshape(-1, len(design), len(design)), right])

    def solved(self, sums: np.ndarray) -> np.ndarray:
        """Solve for the coefficients, (date, term).

        They are NaN at a date that the area does not determine.
        """
        left, right = sums[..., :-1], sums[..., -1:]
        is_determined = np.linalg.matrix_rank(left, rtol=1e-11, hermitian=True) == left.shape[1]
        if not left.any():
            raise ValueError(
                "the reference area has no pixel that is trusted and joined to the rest of it; "
                "choose another with reference="
            )
        if not is_determined.any():
            raise ValueError(
                "the trusted pixels of the reference area do not spread enough, in place or in "
                "height, to fit the correction; give a larger area, or leave that out"
            )
        if self.ramp:
            moments = left.sum(axis=0)[:3, :3] / left[:, 0, 0].sum()
            spread = np.linalg.eigvalsh(moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]))
            if spread.min() < _NARROW**2:
                warnings.warn(
                    "the reference area is narrow beside the image, so the ramp is extrapolated "
                    "far; give stable ground on all sides",
                    stacklevel=1,
                )
        found = np.full(right.shape, np.nan)
        found[is_determined] = np.linalg.solve(left[is_determined], right[is_determined])
        return found[..., 0]
