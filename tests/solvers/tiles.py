"""Tiles for testing a solver on its own."""

import numpy as np

from xunwrap.simulate.scenes import speckle
from xunwrap.solvers.protocol import Tile


def tile_of(phase, *, coherence=1.0, nlooks=4, valid=True, seed=0, **fields):
    """A tile of `phase` in speckle. It has no denoised phase, which these solvers must not use."""
    signal, sample = speckle(np.random.default_rng(seed), phase, coherence, nlooks)
    valid = np.broadcast_to(valid, phase.shape)
    quality = (coherence * valid).astype(np.float32)
    arrays = [signal * valid, sample * valid, np.full_like(sample, np.nan), quality]
    for array in arrays:
        array.flags.writeable = False
    return Tile(*arrays[:2], nlooks, *arrays[2:], weight=quality, **fields)


def hill(shape, height=20):
    rows, cols = np.indices(shape)
    return height * np.exp(-((rows - 30) ** 2 + (cols - 34) ** 2) / 450) + 0.5 * cols - 0.3 * rows


def vortex(shape, row, col):
    """The phase of one residue, in the loop below and to the right of a pixel."""
    rows, cols = np.indices(shape)
    return np.arctan2(rows - row - 0.5, cols - col - 0.5)


def rms_error(phase, truth):
    return np.nanstd(phase - truth)
