"""Finding where the phase has no residues, and so needs neither a filter nor a cut."""

import numpy as np

from xunwrap.estimate.pointwise import cycles
from xunwrap.jit import kernel


def charged_loops(phase: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """True at the upper left corner of each residue whose four corners are valid."""
    charged = np.zeros(phase.shape, bool)
    _charged(phase, valid, charged)
    return charged


@kernel
def _charged(phase: np.ndarray, valid: np.ndarray, out: np.ndarray) -> None:
    for y in range(phase.shape[0] - 1):
        for x in range(phase.shape[1] - 1):
            a, b, c, d = phase[y, x], phase[y, x + 1], phase[y + 1, x], phase[y + 1, x + 1]
            whole = valid[y, x] & valid[y, x + 1] & valid[y + 1, x] & valid[y + 1, x + 1]
            out[y, x] = whole & (cycles(b - a) + cycles(d - b) != cycles(c - a) + cycles(d - c))
